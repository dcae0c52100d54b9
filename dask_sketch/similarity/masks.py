"""The rows to keep, in the kind of container that the data came in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from dask_sketch import engine
from dask_sketch.engine.spill import return_free_memory
from dask_sketch.kernels import linear
from dask_sketch.rows.blocks import Rows, flatten
from dask_sketch.rows.partitions import Recipe, recipe_of, with_all_columns
from dask_sketch.similarity.candidates import Scorer
from dask_sketch.similarity.corpus import ChangedDataError, Chunk, Survey
from dask_sketch.similarity.metrics import Metric
from dask_sketch.sources.columns import as_floats
from dask_sketch.sources.frames import is_frame
from dask_sketch.sources.matching import in_index_order

_NAME = "keep"
_AS_IT_IS = {"enforce_metadata": False, "transform_divisions": False}
# The classes of dask's steps that decide which rows a partition has.
_MOVE_ROWS = {
    "Filter",
    "FilterAlign",
    "Merge",
    "Repartition",
    "SetIndex",
    "ShuffleBase",
    "SortValues",
}


def _fingerprints(digests: np.ndarray, scores: np.ndarray | None) -> np.ndarray:
    """A hash of all that decided a row's fate, apart from its position."""
    if scores is None:
        return digests
    bits = np.where(np.isnan(scores), -np.inf, scores + 0.0).astype(np.float64).view(np.uint64)
    return linear.words(np.uint64(0), digests ^ linear.words(np.uint64(0), bits))


@dataclass(frozen=True)
class _FrameMask:
    """Finds the mask of a partition from its content.

    When the user computes a frame, dask may join its partitions or number them otherwise, and a
    shuffle may give their rows in another order. So a chunk is known by its length and the sum of
    its fingerprints, and its mask is stored in the order of those.
    """

    metric: Metric
    scorer: Scorer | None
    convert: Callable[[Any], np.ndarray]
    starts: np.ndarray  # the first row of each chunk that has rows, and then the number of rows
    sums: np.ndarray  # of the fingerprints before each of those rows
    bits: list[np.ndarray]

    def _first_chunk(self, fingerprints: np.ndarray, first_row: int | None) -> int:
        """Where the run of chunks begins that holds these rows."""
        stops = self.starts + len(fingerprints)
        ends = np.minimum(np.searchsorted(self.starts, stops), len(self.starts) - 1)
        fits = (self.starts[ends] == stops) & (self.sums[ends] - self.sums == fingerprints.sum())
        if first_row is not None:
            fits &= self.starts == first_row
        if fits.sum() != 1:
            raise ChangedDataError
        return int(fits.argmax())

    def of(
        self, part: pd.Series, scores: pd.Series | None, counted: pd.Series | None
    ) -> np.ndarray:
        keep = np.zeros(len(part), bool)
        if not len(part):
            return keep
        values = flatten(self.convert(part), 1)
        own = None if self.scorer is None else self.scorer(values)
        if scores is not None:
            own = as_floats(in_index_order(scores, part.index, _NAME))
        fingerprints = _fingerprints(Chunk(values).digests(self.metric), own)
        chunk = self._first_chunk(fingerprints, None if counted is None else counted.iloc[0] - 1)
        at = 0
        while at < len(keep):
            length = self.starts[chunk + 1] - self.starts[chunk]
            if fingerprints[at : at + length].sum() != np.diff(self.sums[chunk : chunk + 2])[0]:
                raise ChangedDataError
            order = np.argsort(fingerprints[at : at + length], kind="stable")
            keep[at + order] = np.unpackbits(self.bits[chunk], count=length)
            at, chunk = at + length, chunk + 1
        return keep


def _mask_partition(
    part: pd.Series, mask: _FrameMask, scores: pd.Series | None, counted: pd.Series | None
) -> pd.Series:
    keep = mask.of(part, scores, counted)
    return_free_memory()
    return pd.Series(keep, part.index, name=_NAME)


def _ones(part: pd.Series) -> pd.Series:
    return pd.Series(np.ones(len(part), np.int64), part.index)


def _no_rows(part: Any) -> pd.Series:
    return pd.Series(False, part.index)


def _first(part: pd.Series, *_: Any) -> pd.Series:
    return part


def pinned(frame: Any) -> Any:
    """A dask frame whose partitions hold the same rows however it is used. Other data as it is.

    dask takes a mask for a function of single rows, so it would run `frame[mask]` ahead of a
    shuffle or a filter. It also sorts and joins differently for each choice of columns. It does
    neither to a step that has a second filter on all its columns, so each gets an empty one.
    """
    if not (is_frame(frame) and hasattr(frame, "npartitions")):
        return frame
    import dask.dataframe as dd

    pins, pending, seen = [], [frame.expr], set()
    while pending:
        step = pending.pop()
        if step.ndim == 0 or step._name in seen:
            continue
        seen.add(step._name)
        kinds = {kind.__name__ for kind in type(step).__mro__}
        if kinds & _MOVE_ROWS and step.npartitions == frame.npartitions:
            whole = dd.DataFrame(step) if step.ndim == 2 else dd.Series(step)
            pins.append(whole[whole.map_partitions(_no_rows, meta=(None, bool))])
        if "Blockwise" in kinds:
            pending += step.dependencies()
    if not pins:
        return frame
    meta = dd.utils.make_meta(frame)
    return frame.map_partitions(_first, *pins, meta=meta, align_dataframes=False, **_AS_IT_IS)


def _of_frame(
    recipe: Recipe,
    keep: np.ndarray,
    survey: Survey,
    metric: Metric,
    scorer: Scorer | None,
    scores: Any,
) -> Any:
    """A step of the user's own frame, so that `frame[mask]` needs no join on the index."""
    from dask.dataframe.utils import make_meta

    told_by_scores = scorer is not None or scores is not None
    fingerprints = _fingerprints(
        survey.digests[: survey.n_data], survey.scores if told_by_scores else None
    )
    starts = np.unique(survey.starts[: recipe.n_chunks + 1])
    sums = np.cumsum(np.append(np.uint64(0), fingerprints))[starts]
    bits = [
        np.packbits(keep[start:stop][np.argsort(fingerprints[start:stop], kind="stable")])
        for start, stop in pairwise(starts)
    ]
    mask = _FrameMask(metric, scorer, recipe.convert, starts, sums, bits)
    frame, counted = with_all_columns(recipe.frame), None
    empty = make_meta(frame)
    if len(np.unique(np.diff(sums))) < len(bits):
        # Only counting the rows before them tells equal partitions apart. It makes each wait for
        # the one before, so it is not done otherwise.
        counted = frame.map_partitions(_ones, meta=_ones(empty)).cumsum()
    return frame.map_partitions(
        _mask_partition,
        engine.shared(mask, name="keep-plan"),
        scores,
        counted,
        meta=_ones(empty).astype(bool).rename(_NAME),
        align_dataframes=False,
        **_AS_IT_IS,
    )


def as_mask(
    rows: Rows, keep: np.ndarray, survey: Survey, metric: Metric, scorer: Scorer | None
) -> Any:
    """`keep`, which is in the order of the first read, as a result for each of `rows`."""
    recipe = recipe_of(rows.parts[0])
    if recipe is not None:
        scores = None if rows.weights is None else recipe_of(rows.weights)
        return _of_frame(recipe, keep, survey, metric, scorer, scores and scores.frame)
    lengths = rows.chunks[0]
    if rows.n_rows is None:
        lengths = tuple(survey.lengths[: rows.n_chunks].tolist())
    lazy = da.from_array(keep, (lengths,), name=False)
    # dask lets a mask select from chunks of unknown length only if its own are unknown too.
    return rows.wrap(da.Array(lazy.dask, lazy.name, rows.chunks, meta=lazy), None, _NAME)
