"""Fixed buckets for each column's values. Their counts add exactly, and give quantiles.

A value that is u scales from its column's centre goes to a bucket by u / (1 + |u|). So buckets are
narrow among the typical values and widen in the tails, and no value falls outside them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dask_sketch.kernels import csr
from dask_sketch.limits import LARGEST_VALUE

_MOST_BUCKETS = 512  # none then holds more than about 0.3% of a smooth distribution
_FEWEST_BUCKETS = 8
_MOST_COUNTS = 3 * 10**7  # over all groups and columns
_PILOT_ROWS = 2048  # enough to place the buckets
_STRIP_VALUES = 2**20  # bounds the copies that sorting takes
_SCALE_IN_DEVIATIONS = 3  # median absolute deviations
# The centre moves by this share of the scale. A median is often a value that repeats, and such a
# value should lie inside a bucket, and not on the edge between two.
_NUDGE = 0.00137


@dataclass(frozen=True, eq=False)
class Buckets:
    """Where the buckets of each column lie. Both arrays have the shape (d,)."""

    center: np.ndarray
    scale: np.ndarray

    @classmethod
    def around(cls, rows: np.ndarray | scipy.sparse.csr_array) -> Buckets:
        """Buckets that suit these rows. Zeros and gaps are counted apart, so they have no say."""
        if scipy.sparse.issparse(rows):
            rows = csr.canonical(rows)
            center, deviation = _sparse_medians(rows[:: rows.nnz // _STRIP_VALUES + 1])
        else:
            some = rows[:: len(rows) // _PILOT_ROWS + 1]
            strips = np.array_split(some, some.size // _STRIP_VALUES + 1, axis=1)
            center, deviation = np.hstack([_dense_medians(strip) for strip in strips])
        # A column that showed one value, or none, is taken to be like the other columns.
        center = np.where(np.isnan(center), 0.0, center)
        known = deviation[~np.isnan(deviation)]
        usual = np.median(known) if known.size else 1.0
        deviation = np.where(np.isnan(deviation), np.where(center, abs(center), usual), deviation)
        scale = np.maximum(_SCALE_IN_DEVIATIONS * deviation, 1 / LARGEST_VALUE)
        return cls(center + _NUDGE * scale, scale)

    def same_as(self, other: Buckets) -> bool:
        return np.array_equal(self.center, other.center) and np.array_equal(self.scale, other.scale)

    def count_for(self, n_groups: int) -> int:
        """How many buckets each column has. More groups halve them, which loses no count."""
        n_columns = len(self.center)
        count = min(_MOST_BUCKETS, _MOST_COUNTS // n_columns)
        count = count // 64 * 64 if count >= 64 else 2 ** int(np.log2(count))
        while count * n_groups * n_columns > _MOST_COUNTS and count > _FEWEST_BUCKETS:
            if count % 2:
                break
            count //= 2
        return count

    def edge(self, columns: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
        """The lower edge of bucket `index` of `count`, in each of `columns`."""
        squashed = 2 * index / count - 1
        with np.errstate(divide="ignore"):
            return self.center[columns] + self.scale[columns] * (squashed / (1 - abs(squashed)))

    def index(self, columns: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """Which of `count` buckets holds each value, in each of `columns`."""
        scaled = (values - self.center[columns]) / self.scale[columns]
        place = (scaled / (1 + abs(scaled)) + 1) * count / 2
        return np.clip(place, 0, count - 1).astype(np.int64)


def _dense_medians(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median, and the median distance of its other values from that; NaN if none."""

    def median(values: np.ndarray) -> np.ndarray:
        values = np.where((values != 0) & (abs(values) < LARGEST_VALUE), values, np.nan)
        middle = np.count_nonzero(~np.isnan(values), axis=0) // 2
        values.sort(axis=0)
        return values[middle, np.arange(len(middle))]

    center = median(rows)
    return center, median(np.where(rows == 0, 0.0, abs(rows - center)))


def _sparse_medians(rows: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """As `_dense_medians`, from the stored values."""

    def median(values: np.ndarray) -> np.ndarray:
        usable = (rows.data != 0) & (values != 0) & (abs(values) < LARGEST_VALUE)
        values, columns = values[usable], rows.indices[usable]
        counts = np.bincount(columns, minlength=rows.shape[1])
        # This is `np.lexsort`, several times as quickly: short integers are sorted by radix.
        order = np.argsort(values)
        columns = columns.astype(np.min_scalar_type(rows.shape[1]))[order]
        ordered = np.append(values[order[np.argsort(columns, kind="stable")]], np.nan)
        return np.where(counts > 0, ordered[np.cumsum(counts) - counts + counts // 2], np.nan)

    center = median(rows.data)
    return center, median(abs(rows.data - center[rows.indices]))
