"""`update`: bringing a sketch or a scan up to date with an archive that has grown."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, TypedDict, Unpack, overload

from dask_sketch import engine
from dask_sketch.core.loading import load
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.reducers import Summaries
from dask_sketch.errors import warn_unused
from dask_sketch.features.base import Request
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.rows import spot_checks
from dask_sketch.rows.blocks import ChunkCounts, Rows
from dask_sketch.scanning.reading import Selection, read_like
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching import adapting, passes
from dask_sketch.sketching.options import Missing, Options, generator
from dask_sketch.sources import origin
from dask_sketch.store.locations import PathLike
from dask_sketch.typing import Data


class _Keywords(TypedDict, total=False):
    """The arguments of `update` that do not change the type of its result."""

    weights: Any
    by: Data | None
    missing: Missing
    storage_options: dict[str, Any] | None


@overload
def update(sketch: Sketch, data: Data, **keywords: Unpack[_Keywords]) -> Sketch: ...
@overload
def update(sketch: Scan, data: Data, **keywords: Unpack[_Keywords]) -> Scan: ...
@overload
def update(sketch: PathLike, data: Data, **keywords: Unpack[_Keywords]) -> Any: ...
def update(
    sketch: Sketch | Scan | PathLike,
    data: Data,
    *,
    weights: Any = None,
    by: Data | None = None,
    missing: Missing = "skip",
    storage_options: dict[str, Any] | None = None,
) -> Sketch | Scan:
    """Bring a sketch or a scan up to date with an archive that has grown, reading the new rows.

    Parameters
    ----------
    sketch : Sketch, Scan or path
        The sketch or the scan of the archive as it was.
    data : array, DataArray, Dataset, frame or path
        The whole archive, old rows included.
    weights : array or str, optional
        A weight for each row of the whole archive, if the sketch was made with weights.
    by : array or str, optional
        A group label for each row of the whole archive, if the scan was made with an array of them.
        A name is remembered.
    missing : {"skip", "raise", "available"}
        What to do about rows with NaN or infinity. A sketch that was made with "available" keeps
        to it, and no other can take it.
    storage_options : dict, optional
        For fsspec, when `sketch` or `data` is a URL.

    Returns
    -------
    Sketch or Scan
        The sketch or the scan of all of `data`.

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
    if not isinstance(old, Sketch | Scan):
        raise TypeError(
            f"update takes a Sketch or a Scan, and then the data, not {type(old).__name__}."
        )
    was = _checked_origin(old, weights)
    given, data = data, opened(data, storage_options, keep_ids=False)
    if data is given and storage_options and old is sketch:
        warn_unused(["storage_options"], "on data that is already open")
    of_rows = {"sample_dims": was["dims"] if hasattr(data, "dims") else None, "weights": weights}
    if isinstance(old, Scan):
        by = old._by or None if by is None else by
        if (by is None) != (old._by is None):
            need = "Leave it out" if old._by is None else "Pass by for all the rows"
            raise ValueError(f"The scan was made with{'out' * (old._by is None)} by. {need}.")
        rows = open_rows(data, by=by, like=old._design.layout, annotations=True, **of_rows)
        return _extended_scan(old, replace(rows.unmasked, tall=True))
    if by is not None:
        raise ValueError("by is for a scan that has groups, and this is a sketch. Leave it out.")
    options = Options(
        Request(),
        old.features,
        was["subsample"],
        was["sampling"],
        missing,
        generator(0),
        lazy=False,
    )
    rows = open_rows(data, like=old.features.layout, **of_rows)
    options.check(rows)
    return _extended_sketch(old, rows.unmasked, options)


def _checked_origin(old: Sketch | Scan, weights: Any) -> dict[str, Any]:
    """What `old` records of the rows that it holds, if it can be updated."""
    if isinstance(old, Sketch) and old.privacy is not None:
        raise ValueError(
            "A private sketch cannot be updated: that would be a second release. Sketch the new "
            "rows privately with features=sketch.features, and merge the two."
        )
    if old.privacy is not None:
        raise ValueError("A private scan cannot be updated. Scan anew, for a new charge.")
    was = old._origin
    if was is None and isinstance(old, Scan):
        raise ValueError(
            "This scan does not record which rows it holds: it is partial, or a sum of scans, or "
            "was read from chunks of unknown length. Scan the new rows with like=, and add the two."
        )
    if was is None:
        raise ValueError(
            "This sketch does not record which rows it holds: it was merged, subtracted, grouped, "
            "or read from chunks of unknown length. Sketch the new rows with "
            "features=sketch.features, and add the two."
        )
    if was["weighted"] != (weights is not None):
        need = "Pass weights for all the rows" if was["weighted"] else "Leave them out"
        name = type(old).__name__.lower()
        raise ValueError(
            f"The {name} was made with{'' if was['weighted'] else 'out'} weights. {need}."
        )
    return was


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


@dataclass(frozen=True)
class _Appends:
    """The rows that each append brought, and what a pass found in them.

    An append resizes first and writes after. So rows that may not be written yet are provisional
    until chunks have been written beyond them, and each update reads them again.
    """

    rows: list[Rows]
    found: list[Summaries]
    n_settled: int  # the first so many are not provisional
    has_grown: bool  # since the last update
    origin: dict[str, Any]  # of all the rows


def _read_appends(
    rows: Rows, was: dict[str, Any], read: Callable[[Rows, int], Summaries]
) -> _Appends:
    """Check the old rows, and `read` each later run, given the count of all rows up to its end."""
    origin.check_covers(rows, was)
    hashes = _check_spots(rows, was)
    shapes = [*was.get("provisional", ()), was["shape"]]
    if has_grown := list(rows.shape) != was["shape"]:
        shapes.append(list(map(int, rows.shape)))
    added = [origin.between(rows, before, after) for before, after in pairwise(shapes)]
    found = [read(part, math.prod(shape)) for part, shape in zip(added, shapes[1:], strict=True)]

    counts = [summaries["chunks"] for summaries in found]
    written = [at for at, chunks in enumerate(counts) if chunks.absent < chunks.read]
    in_doubt = (at for at in range(max(written, default=0), len(found)) if counts[at].padded)
    n_settled = next(in_doubt, len(found))
    advice = "In case an append is under way, the next update reads them again."
    passes.warn_unwritten(sum(counts[n_settled:], ChunkCounts()), advice)

    hashes = sum((summaries["spots"] for summaries in found[:n_settled]), hashes)
    count = spot_checks.MOST_CHUNKS if rows.in_memory else spot_checks.count_looks(rows.n_chunks)
    now = origin.describe(replace(rows, groups=None), was["subsample"], was["sampling"]) or {}
    now = origin.with_spots(now, hashes, spot_checks.spread(list(hashes.of), max(count, 2)))
    now["provisional"] = shapes[n_settled:-1]
    return _Appends(added, found, n_settled, has_grown, now)


def _extended_sketch(old: Sketch, rows: Rows, options: Options) -> Sketch:
    """`old` with the rows that it lacks, and with its provisional ones read again."""
    features = old.features

    def read(added: Rows, n_rows: int) -> Summaries:
        sampling, checks = options.sampling(features, n_rows), features._needs_every_column
        sketching = passes.SketchReducer(
            features, sampling, options.missing, checks_rounding=checks
        )
        return passes.sketching_pass(added, sketching).run(added, "sketching")

    appends = _read_appends(rows, old._origin or {}, read)
    if not appends.found:
        return old
    tallies = [summaries["sketch"] for summaries in appends.found]
    every, in_doubt = reduce(add, tallies), tallies[appends.n_settled :]
    passes.warn_unmasked(every)
    adapting.warn_blurred_columns(features, every)
    if appends.has_grown:
        passes.warn_skipped(tallies[-1].overall.n_skipped, tallies[-1].overall.n_rows, features)
    totals = old._totals if old._provisional is None else old._totals - old._provisional
    provisional = reduce(add, in_doubt).overall if in_doubt else None
    return Sketch(
        features, totals + every.overall, _origin=appends.origin, _provisional=provisional
    )


def _extended_scan(old: Scan, rows: Rows) -> Scan:
    """The same for a scan. It cannot subtract, so it keeps a copy without the provisional rows."""

    def read(added: Rows, n_rows: int) -> Summaries:
        return read_like(old._design, old._contents, Selection(added, 1), seed=n_rows)

    appends = _read_appends(rows, old._origin or {}, read)
    if not appends.found:
        return old
    scans = [old._settled or old]
    for added, found in zip(appends.rows, appends.found, strict=True):
        scans.append(scans[-1] + Scan._of(old._design, Selection(added, 1), found, old._by))
    settled = scans[appends.n_settled] if appends.n_settled < len(appends.found) else None
    return replace(scans[-1], _origin=appends.origin, _settled=settled)
