"""`update`: bringing a sketch up to date with an archive that has grown."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any

from dask_sketch import engine
from dask_sketch.core.loading import load
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import warn_unused
from dask_sketch.features.base import Request
from dask_sketch.io.inputs import open_rows
from dask_sketch.io.opening import is_openable, open_data
from dask_sketch.rows import spot_checks
from dask_sketch.rows.blocks import ChunkCounts, Rows
from dask_sketch.sketching import adapting, passes
from dask_sketch.sketching.options import Missing, Options, generator
from dask_sketch.sources import origin
from dask_sketch.store.locations import PathLike
from dask_sketch.typing import Data


def update(
    sketch: Sketch | PathLike,
    data: Data,
    *,
    weights: Any = None,
    missing: Missing = "skip",
    storage_options: dict[str, Any] | None = None,
) -> Sketch:
    """Bring a sketch up to date with an archive that has grown, reading the new rows.

    Parameters
    ----------
    sketch : Sketch or path
        The sketch of the archive as it was.
    data : array, DataArray, Dataset, frame or path
        The whole archive, old rows included.
    weights : array or str, optional
        A weight for each row of the whole archive, if the sketch was made with weights.
    missing : {"skip", "raise", "available"}
        What to do about rows with NaN or infinity. A sketch that was made with "available" keeps
        to it, and no other can take it.
    storage_options : dict, optional
        For fsspec, when `sketch` or `data` is a URL.

    Returns
    -------
    Sketch
        The sketch of all of `data`.

    Raises
    ------
    ValueError
        If the old rows have another shape or other labels, or differ in a spot check of a few
        chunks. A change elsewhere in them goes unnoticed.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> x = np.random.default_rng(0).normal(size=(1000, 3))
    >>> dsk.update(dsk.sketch(x[:600], k=2), x).n_samples
    1000
    """
    old = (
        load(sketch, storage_options=storage_options)
        if isinstance(sketch, str | os.PathLike)
        else sketch
    )
    if not isinstance(old, Sketch):
        raise TypeError(f"update takes a Sketch and then the data, not {type(old).__name__}.")
    if old.privacy is not None:
        raise ValueError(
            "A private sketch cannot be updated: that would be a second release. Sketch the new "
            "rows privately with features=sketch.features, and merge the two."
        )
    was = old._origin
    if was is None:
        raise ValueError(
            "This sketch does not record which rows it holds: it was merged, subtracted, grouped, "
            "or read from chunks of unknown length. Sketch the new rows with "
            "features=sketch.features, and add the two."
        )
    if was["weighted"] != (weights is not None):
        need = "Pass weights for all the rows" if was["weighted"] else "Leave them out"
        raise ValueError(
            f"The sketch was made with{'' if was['weighted'] else 'out'} weights. {need}."
        )
    features = old.features
    options = Options(
        Request(), features, was["subsample"], was["sampling"], missing, generator(0), lazy=False
    )
    if is_openable(data):
        data = open_data(data, storage_options=storage_options)
    elif storage_options and old is sketch:
        warn_unused(["storage_options"], "on data that is already open")
    dims = was["dims"] if hasattr(data, "dims") else None
    rows = open_rows(data, sample_dims=dims, weights=weights, like=features.layout)
    options.check(rows)
    origin.check_covers(rows, was)
    return _extended(old, rows.unmasked, options, _check_spots(rows.unmasked, was))


def _check_spots(rows: Rows, was: dict[str, Any]) -> spot_checks.Hashes:
    """The hashes of the spots that `was` records, if they have not changed."""
    chosen = list(map(spot_checks.from_json, was.get("spots", ())))
    if not chosen:
        return spot_checks.Hashes()
    parts = []
    for spot in chosen:
        around = replace(rows, window=tuple(range(span[0], span[-1] + 1) for span in spot))
        parts.append(
            engine.reduce(around, partial(spot_checks.hash_spots, [spot]), name="spot-check")
        )
    found = engine.compute(engine.tree(parts, name="spot-check"), "checking", local=rows.in_memory)
    if found.digest(chosen) != was["digest"]:
        raise ValueError(
            "The data no longer begins with the rows that were sketched: some of them, or their "
            f"weights, were changed or moved, or this is other data. {origin.AGAIN}"
        )
    return found


def _extended(old: Sketch, rows: Rows, options: Options, hashes: spot_checks.Hashes) -> Sketch:
    """`old` with the rows that it lacks, and with its provisional ones read again.

    An append resizes first and writes after. So rows that may not be written yet are provisional
    until chunks have been written beyond them.
    """
    was, features = old._origin or {}, old.features
    shapes = [*was.get("provisional", ()), was["shape"]]
    if grown := list(rows.shape) != was["shape"]:
        shapes.append(list(map(int, rows.shape)))
    appends = []
    for before, after in pairwise(shapes):
        sketching = passes.SketchReducer(
            features,
            options.sampling(features, math.prod(after)),
            options.missing,
            checks_rounding=features._needs_every_column,
        )
        added = origin.between(rows, before, after)
        appends.append(passes.sketching_pass(added, sketching).run(added, "sketching"))
    if not appends:
        return old

    counts, tallies = ([found[name] for found in appends] for name in ("chunks", "sketch"))
    written = [at for at, chunks in enumerate(counts) if chunks.absent < chunks.read]
    in_doubt = (at for at in range(max(written, default=0), len(appends)) if counts[at].padded)
    settled = next(in_doubt, len(appends))
    chunks = sum(counts[settled:], ChunkCounts())
    passes.warn_unwritten(
        chunks, "In case an append is under way, the next update reads them again."
    )
    every = reduce(add, tallies)
    passes.warn_unmasked(every)
    adapting.warn_blurred_columns(features, every)
    if grown:
        passes.warn_skipped(tallies[-1].overall.n_skipped, tallies[-1].overall.n_rows, features)

    hashes = sum((found["spots"] for found in appends[:settled]), hashes)
    count = spot_checks.MOST_CHUNKS if rows.in_memory else spot_checks.count_looks(rows.n_chunks)
    now = origin.describe(rows, was["subsample"], was["sampling"]) or {}
    now = origin.with_spots(now, hashes, spot_checks.spread(list(hashes.of), max(count, 2)))
    totals = old._totals if old._provisional is None else old._totals - old._provisional
    provisional = reduce(add, tallies[settled:]).overall if tallies[settled:] else None
    now["provisional"] = shapes[settled:-1]
    return Sketch(features, totals + every.overall, _origin=now, _provisional=provisional)
