"""Quantiles and histograms, from the exact counts in buckets.

Inside a bucket, values are taken to be evenly spread, unless the sample of rows shows that they
are not. So a repeated value, or a tight mode, is found wherever it lies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from dask_sketch.errors import check_count
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.scanning.columns import ColumnStats

_SLICE_COUNTS = 2**21  # bounds the running sums that are held at once
_FEWEST_INSIDE = 8  # sampled rows that a bucket should hold, for the sample to be asked
_UNEVEN = 1.5  # a Kolmogorov-Smirnov statistic that even values pass 98 times in 100


def checked_levels(q: float | Sequence[float]) -> np.ndarray:
    """The levels of some quantiles, if they are valid."""
    levels = np.asarray(q, np.float64)
    if levels.ndim > 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must be a number from 0 to 1, or a list of them, not {q!r}.")
    return levels


def bin_edges(bins: int | Sequence[float], low: float, high: float, is_whole: bool) -> np.ndarray:
    """The edges that `bins` lists, or those of so many bins from `low` to `high`."""
    if np.ndim(bins):
        edges = np.asarray(bins, np.float64)
        if edges.ndim > 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError("bins must be a number, or two or more edges that rise.")
        return edges
    if high - low < check_count("bins", bins) and is_whole:
        return np.arange(low, high + 2) - 0.5
    return np.histogram_bin_edges([low, high], bins)


@dataclass(frozen=True)
class Quantiles:
    """Arrays of shape (quantiles, groups, columns)."""

    values: np.ndarray
    errors: np.ndarray  # the true quantile is no farther away than this
    rough: np.ndarray  # where a bucket is too wide and too full to say much


@dataclass(frozen=True)
class Distributions:
    """The distribution of each column in each group of `stats`, helped by a sample of the rows."""

    stats: ColumnStats
    rows: np.ndarray | scipy.sparse.csr_array
    weights: np.ndarray
    groups: np.ndarray  # each sampled row's place among the groups of `stats`, or −1
    is_complete: bool  # whether the sample is all the rows

    @cached_property
    def _by_column(self) -> scipy.sparse.csc_array:
        return scipy.sparse.csc_array(self.rows)

    @cached_property
    def are_whole(self) -> np.ndarray:
        """Which columns hold whole numbers, as far as the sample and the extremes show."""
        if not isinstance(self.rows, np.ndarray):
            broken = self.rows.indices[self.rows.data % 1 > 0]
            whole = np.bincount(broken, minlength=self.rows.shape[1]) == 0
        elif self.rows.dtype.kind == "f":
            whole = ~(np.floor(self.rows) < self.rows).any(axis=0)
        else:
            whole = np.ones(self.rows.shape[1], bool)
        ends = np.concatenate([self.stats.low, self.stats.high])
        return whole & (np.floor(ends) == ends).all(axis=0)

    def _sampled(self, group: int, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The sample's nonzero values in one group and column, and their weights."""
        if scipy.sparse.issparse(self.rows):
            entries = slice(*self._by_column.indptr[column : column + 2])
            values, at = self._by_column.data[entries], self._by_column.indices[entries]
        else:
            values, at = self.rows[:, column], slice(None)
        mine = (self.groups[at] == group) & (values != 0)
        return values[mine].astype(np.float64), self.weights[at][mine]

    def _uneven(
        self, sampled: tuple[np.ndarray, np.ndarray], low: float, high: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The sampled values from `low` to `high` and their cumulative shares, unless even."""
        inside = (sampled[0] >= low) & (sampled[0] <= high)
        values, weights = sampled[0][inside], sampled[1][inside]
        if not len(values) or low == high:
            return None
        order = np.argsort(values)
        values, shares = values[order], np.cumsum(weights[order]) / weights.sum()
        n_effective = weights.sum() ** 2 / np.square(weights).sum()
        distance = np.abs(shares - (values - low) / (high - low)).max()
        repeats = len(values) > 1 and values[0] == values[-1]
        if self.is_complete or repeats or distance * np.sqrt(n_effective) > _UNEVEN:
            return values, shares
        return None

    def _ends(self, lines: np.ndarray, bucket: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a bucket of each line begins and ends. A line is a group's column."""
        stats, columns = self.stats, lines % self.stats.low.shape[1]
        low, high = stats.low.ravel()[lines], stats.high.ravel()[lines]
        start, stop = (stats.buckets.edge(columns, bucket + i, stats.n_buckets) for i in (0, 1))
        return np.clip(start, low, high), np.clip(stop, low, high)

    def _running(self, lines: np.ndarray) -> np.ndarray:
        """The weight of each line's nonzero values below each edge."""
        table = self.stats.table.reshape(-1, self.stats.table.shape[2])
        counts = table[lines, : self.stats.n_buckets]
        return np.pad(np.cumsum(counts, axis=1, dtype=np.float64), ((0, 0), (1, 0)))

    def _below(self, lines: np.ndarray, running: np.ndarray, value: float) -> np.ndarray:
        """The weight of each line's nonzero values below `value`, if buckets are evenly filled."""
        stats, each = self.stats, np.arange(len(lines))
        bucket = stats.buckets.index(lines % stats.low.shape[1], np.array(value), stats.n_buckets)
        start, stop = self._ends(lines, bucket)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(stop > start, (value - start) / (stop - start), value > start)
        before, after = running[each, bucket], running[each, bucket + 1]
        return before + np.clip(np.nan_to_num(share), 0, 1) * (after - before)

    def quantiles(self, levels: np.ndarray) -> Quantiles:
        """The quantiles at `levels`; NaN where a group has no value in a column."""
        stats = self.stats
        shape = (len(levels), *stats.low.shape)
        if self.is_complete and stats.table.dtype.kind != "f" and isinstance(self.rows, np.ndarray):
            exact = self._exact(levels)
            return Quantiles(exact, np.where(np.isnan(exact), np.nan, 0.0), np.zeros(shape, bool))
        values, errors = np.full((2, len(levels), stats.low.size), np.nan)
        rough = np.zeros(values.shape, bool)
        filled, step = np.flatnonzero(stats.count), max(_SLICE_COUNTS // stats.n_buckets, 1)
        for start in range(0, len(filled), step):
            lines = filled[start : start + step]
            found = self._of_lines(lines, levels)
            values[:, lines], errors[:, lines], rough[:, lines] = found
        return Quantiles(values.reshape(shape), errors.reshape(shape), rough.reshape(shape))

    def _exact(self, levels: np.ndarray) -> np.ndarray:
        """NumPy's `nanquantile` of every column at once, which it would take one by one."""
        result = np.full((len(levels), *self.stats.low.shape), np.nan)
        for group in np.flatnonzero(self.stats.group_sizes):
            rows = self.rows[self.groups == group].astype(np.float64)
            rows[~(abs(rows) < LARGEST_VALUE)] = np.nan
            rows.sort(axis=0)
            place = levels[:, None] * np.maximum(self.stats.count[group] - 1, 0)
            lower, upper = (
                np.take_along_axis(rows, near(place).astype(np.int64), axis=0)
                for near in (np.floor, np.ceil)
            )
            result[:, group] = lower + place % 1 * (upper - lower)
        return result

    def _of_lines(self, lines: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, ...]:
        """The fields of `Quantiles` for some lines, each of shape (levels, lines)."""
        stats, each = self.stats, np.arange(len(lines))
        groups, columns = np.divmod(lines, stats.low.shape[1])
        running = self._running(lines)
        zeros = stats.table[groups, columns, stats.n_buckets].astype(np.float64)
        negative, total = self._below(lines, running, 0.0), running[:, -1] + zeros

        # The wanted rank among all the values, and then among those that are not zero.
        rank = levels[:, None] * total
        is_zero = (zeros > 0) & (rank >= negative) & (rank <= negative + zeros)
        rank = np.clip(np.where(rank > negative, rank - zeros, rank), 1e-300, running[:, -1])
        bucket = np.stack([(running[:, 1:] < row[:, None]).sum(axis=1) for row in rank])
        before, held = running[each, bucket], running[each, bucket + 1] - running[each, bucket]
        share = np.clip((rank - before) / np.where(held > 0, held, 1.0), 0, 1)
        start, stop = self._ends(lines, bucket)
        values = start + share * (stop - start)

        n_sampled = np.bincount(self.groups + 1, minlength=len(stats.labels) + 1)[1:][groups]
        asked = ~is_zero & (self.is_complete | (held / total * n_sampled >= _FEWEST_INSIDE))
        for line in np.flatnonzero(asked.any(axis=0)):
            sampled = self._sampled(groups[line], columns[line])
            for level in np.flatnonzero(asked[:, line]):
                at = level, line
                if (found := self._uneven(sampled, start[at], stop[at])) is not None:
                    values[at] = found[0][np.searchsorted(found[1][:-1], share[at])]

        whole = self.are_whole[columns] & (np.ceil(start) <= np.floor(stop))
        start, stop = np.where(whole, np.ceil(start), start), np.where(whole, np.floor(stop), stop)
        values = np.where(whole, np.clip(np.rint(values), start, stop), values)
        errors = np.maximum(values - start, stop - values)
        values, errors = np.where(is_zero, 0.0, values), np.where(is_zero, 0.0, errors)
        for end, extremes in (0, stats.low), (1, stats.high):
            values[levels == end], errors[levels == end] = extremes[groups, columns], 0.0
        wide = errors > 0.1 * np.sqrt(stats.variance[groups, columns])
        return values, errors, wide & (held > 0.02 * total) & ~asked

    def histogram(self, column: int, edges: np.ndarray) -> np.ndarray:
        """Each group's weight in each bin. As in NumPy, the last bin holds its upper edge."""
        stats = self.stats
        limits = np.append(edges[:-1], np.nextafter(edges[-1], np.inf))
        buckets = stats.buckets.index(np.array(column), limits, stats.n_buckets)
        below = np.zeros((len(stats.labels), len(limits)))
        for group in np.flatnonzero(stats.count[:, column]).tolist():
            line = np.array([group * stats.low.shape[1] + column])
            running, sampled = self._running(line), self._sampled(group, column)
            for place, (limit, bucket) in enumerate(zip(limits, buckets, strict=True)):
                (start,), (stop,) = self._ends(line, bucket)
                if (found := self._uneven(sampled, start, stop)) is None:
                    below[group, place] = self._below(line, running, limit)[0]
                else:
                    share = np.r_[0.0, found[1]][np.searchsorted(found[0], limit)]
                    before, after = running[0, bucket : bucket + 2]
                    below[group, place] = before + share * (after - before)
            below[group, limits > 0] += stats.table[group, column, stats.n_buckets]
        if stats.table.dtype.kind == "f":
            return np.diff(below)
        return np.diff(np.rint(below)).astype(np.int64)
