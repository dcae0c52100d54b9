"""Scanning with privacy: refusals, a paid survey, one pass, and the release on the driver."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from dask_sketch import engine
from dask_sketch.engine.reducers import Summaries
from dask_sketch.privacy.scan import ScanRelease
from dask_sketch.privacy.terms import Privacy
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.scanning.private_result import PrivateScan
from dask_sketch.sketching import private
from dask_sketch.sketching.gathering import Gather, Selection
from dask_sketch.sketching.surveying import SurveyedRows

_COLUMNS = "columns"


def scan_privately(
    rows: Rows, k: int, privacy: Privacy, by: str | None, rng: np.random.Generator
) -> PrivateScan:
    """The private scan of `rows`, for one charge to the ledger."""
    privacy = private.terms_for(rows, privacy)
    release = ScanRelease(privacy, k, rows.n_columns, rows.layout)
    max_weight = None if rows.weights is None else privacy.max_weight
    rows = private.with_cap(rows, privacy, takes_gaps=True)
    pooled = Selection(max_weight or 1.0, privacy.groups, pooled=True)
    source = SurveyedRows(rows, pooled, private.read_guarded)
    release.adapt(source, rng, weighted=max_weight is not None)

    gathers = {
        kind: Gather(part.domain, list(part.statistics.values()), pooled)
        for kind, part in release.parts.items()
    }
    grouped = Selection(max_weight or 1.0, privacy.groups)
    columns = Gather(release.domain, list(release.statistics.values()), grouped)
    sums = engine.Reduction(rows, partial(_gathered, gathers | {_COLUMNS: columns}), name="scan")
    found = private.read_guarded(partial(sums.compute, "scanning"))

    n_groups = len(privacy.groups or [None])
    described, sketches, receipt = release.finish(
        [columns.of_group(found[_COLUMNS], place) for place in range(n_groups)],
        {kind: gather.of_group(found[kind], 0) for kind, gather in gathers.items()},
        max_weight,
    )
    name = None if privacy.groups is None else by or ""
    return PrivateScan(described, sketches, receipt, privacy.groups, name)


def _gathered(gathers: Mapping[str, Gather], block: Block) -> Summaries:
    return Summaries({name: gather(block) for name, gather in gathers.items()})
