"""Each column's exact mean, variance and extremes, with no pilot and no histogram."""

from __future__ import annotations

from dataclasses import dataclass

import dask.array as da
import numpy as np

from dask_sketch.engine.reducers import Pass
from dask_sketch.rows.blocks import Rows
from dask_sketch.scanning.buckets import Buckets
from dask_sketch.scanning.columns import ColumnReducer, ColumnStats

_ATTRIBUTE = "dask_sketch_moments"


class _BySign(Buckets):
    """The fewest buckets that the kernels take."""

    def count_for(self, n_groups: int) -> int:
        return 2


def moments_reducer(n_columns: int) -> ColumnReducer:
    """Gives `ColumnStats` in which only the quantiles are of no use."""
    return ColumnReducer(_BySign(np.zeros(n_columns), np.ones(n_columns)))


@dataclass(frozen=True)
class KnownMoments:
    """What a read found in a lazy array. dask gives other values another name."""

    array_name: str
    stats: ColumnStats

    def are_of(self, rows: Rows) -> bool:
        """Whether `rows` are that very array, with no weights and no groups."""
        return [array.name for array in rows.arrays] == [self.array_name]


def note_moments(array: da.Array, stats: ColumnStats) -> None:
    """Leave the moments of a lazy array on it, which spares `column_moments` its read."""
    setattr(array, _ATTRIBUTE, KnownMoments(array.name, stats))


def column_moments(rows: Rows) -> ColumnStats:
    """The moments of every column of `rows`, masked or not, from one read at most."""
    known = getattr(rows.parts[0], _ATTRIBUTE, None)
    if known is not None and known.are_of(rows):
        return known.stats
    reading = Pass({"moments": moments_reducer(rows.unmasked.n_columns)})
    return reading.run(rows, "measuring columns")["moments"]
