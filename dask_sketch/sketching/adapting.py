"""Fitting a new feature map to the data: from a pilot, and again if the pilot misled."""

from dataclasses import replace

import numpy as np

from dask_sketch.engine import pilot
from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap, Request, class_of
from dask_sketch.features.projected import LARGEST_VALUE
from dask_sketch.features.space import Pilot
from dask_sketch.kernels import csr
from dask_sketch.sketching.passes import Tally
from dask_sketch.sources.frames import listed
from dask_sketch.sources.rows import Rows, kept
from dask_sketch.threads import one_blas_thread


def _usable(sample: pilot.Sample, rows: Rows, *, mask: bool) -> tuple[Pilot | None, np.ndarray]:
    """The finite rows of `sample`, and the columns that they keep."""
    values, weights = sample.stacked(rows.n_columns)
    if (weights < 0).any():
        raise ValueError("Some weights are negative. Weights must be zero or more.")
    keep = np.ones(rows.n_columns, bool)
    if mask:
        gaps = (abs(values) >= LARGEST_VALUE) + (values != values)
        keep = gaps.sum(axis=0) < len(weights)
    if not keep.any():
        return None, keep
    values = values if keep.all() else kept(values, keep)
    good = (csr.largest(values) < LARGEST_VALUE) & (weights > 0) & np.isfinite(weights)
    if not good.any():
        return None, keep
    return Pilot.of(values if good.all() else values[good], weights[good]), keep


def first_pilot(rows: Rows, sample: pilot.Sample, missing: str) -> tuple[Rows, Pilot]:
    """The pilot, and `rows` without the labelled columns that are missing throughout."""
    mask = rows.layout is not None and missing == "skip"
    found, keep = _usable(sample, rows, mask=mask)
    if found is None and (missing == "skip" or not sample.n_seen):
        found, keep = _usable(pilot.search(rows), rows, mask=mask)
    if found is None:
        raise ValueError(
            "There are no rows to sketch: the data is empty, or its rows hold NaN or infinity, or "
            "have no weight. Check the selection, or leave out the columns with gaps."
        )
    if keep.all():
        return rows, found
    if rows.layout is not None and rows.layout.container == "table":
        empty = [name for name, used in zip(rows.layout.names, keep, strict=True) if not used]
        warn(f"Left out columns that hold no values: {listed(empty)}.")
    return rows.masked(keep), found


def design(request: Request, rows: Rows, found: Pilot, rng: np.random.Generator) -> FeatureMap:
    """A feature map for data like `found`, with the labels of `rows`."""
    with one_blas_thread():
        features = class_of(request.kind)._design(request, found, rng)
    return replace(features, layout=rows.layout)


def better_pilot(features: FeatureMap, rows: Rows, first: Pilot, result: Tally) -> Pilot | None:
    """A pilot drawn from the whole pass, with exact moments, if `first` misled."""
    moments = result.overall.moments(features.space) if result.groups else None
    if moments is None or not features._misled(first, result.overall):
        return None
    found, _ = _usable(result.sample, rows, mask=False)
    return replace(found or first, mean=moments.mean, variance=moments.variance)
