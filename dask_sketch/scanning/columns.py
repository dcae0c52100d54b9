"""Counts, means, deviations, extremes and bucket counts, for each group and column."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from dask_sketch import limits
from dask_sketch.engine.reducers import Reducer, SharedBlock
from dask_sketch.features.groups import numbered
from dask_sketch.kernels import columns as kernels
from dask_sketch.kernels import csr
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.reading import Source, readable
from dask_sketch.kernels.simd import LANES, aligned, padded, round_up
from dask_sketch.scanning.buckets import Buckets

NONZERO, ZERO, MISSING = range(3)  # along the last axis of `ColumnStats.counts`
# Sparse rows get this many times fewer counts, or clearing and adding tables would be all the work.
_SPARSE_THRIFT = 8
_SMALL_TABLE = 2**20  # counts. Larger tables are kept in 16 bits for as long as they fit


@dataclass(frozen=True)
class Spread:
    """The weight and the mean of some values, and their weighted squares about that mean."""

    weight: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    def __add__(self, other: Spread) -> Spread:
        weight = self.weight + other.weight
        share = np.divide(other.weight, weight, out=np.zeros_like(weight), where=weight > 0)
        step = other.mean - self.mean
        mean = np.where(self.weight > 0, self.mean + share * step, other.mean)
        return Spread(weight, mean, self.squares + other.squares + self.weight * share * step**2)

    def __sub__(self, part: Spread) -> Spread:
        weight = np.maximum(self.weight - part.weight, 0.0)
        ratio = np.divide(part.weight, weight, out=np.zeros_like(weight), where=weight > 0)
        step = self.mean - part.mean
        squares = self.squares - part.squares - self.weight * ratio * step**2
        return Spread(weight, self.mean + ratio * step, np.maximum(squares, 0.0))

    def pooled(self) -> Spread:
        """The sum along the first axis, which is kept."""
        weight = self.weight.sum(axis=0, keepdims=True)
        origin = np.take_along_axis(self.mean, self.weight.argmax(axis=0)[None], axis=0)
        offsets = (self.weight * (self.mean - origin)).sum(axis=0)
        mean = origin + offsets / np.where(weight > 0, weight, 1.0)
        squares = self.squares + self.weight * (self.mean - mean) ** 2
        return Spread(weight, mean, squares.sum(axis=0, keepdims=True))


@dataclass(frozen=True)
class ColumnStats:
    """What some rows hold. Each array begins with the axes (groups, columns).

    The group None has the rows with no label, which without `by` is all of them.
    """

    buckets: Buckets
    labels: tuple[Hashable, ...]
    counts: np.ndarray  # int64: how many values are nonzero, zero and missing
    table: np.ndarray  # the weight in each bucket, then that of the zeros, and that of the gaps
    low: np.ndarray
    high: np.ndarray
    values: Spread
    # If only some chunks were read: the spread of their means, each weighted by the square of its
    # weight, and how many of them had values. Otherwise these are zero.
    chunk_means: Spread
    n_chunks: np.ndarray

    @property
    def n_buckets(self) -> int:
        return self.table.shape[2] - kernels.EXTRA_SLOTS

    @property
    def group_sizes(self) -> np.ndarray:
        """How many rows each group has."""
        return self.counts[:, 0].sum(axis=1)

    @property
    def count(self) -> np.ndarray:
        """How many values there are, gaps apart."""
        return self.counts[..., NONZERO] + self.counts[..., ZERO]

    @property
    def mean(self) -> np.ndarray:
        within = np.minimum(np.maximum(self.values.mean, self.low), self.high)
        return np.where(self.count > 0, within, np.nan)

    @property
    def variance(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            variance = self.values.squares / self.values.weight
        return np.where(self.count > 0, np.where(self.low == self.high, 0.0, variance), np.nan)

    @property
    def mean_error(self) -> np.ndarray:
        """The standard error of a ratio estimate from a sample of chunks; NaN from just one."""
        chunks, count = self.chunk_means, self.n_chunks
        squares = chunks.squares + chunks.weight * (chunks.mean - self.values.mean) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.sqrt(squares * count / (count - 1)) / self.values.weight
        return np.where(count == 1, np.nan, abs(error))

    def described(self, *, with_errors: bool) -> dict[str, np.ndarray]:
        """The variables of `Scan.describe`, by name."""
        found = {
            "count": self.count,
            "missing": self.counts[..., MISSING],
            "nonzero": self.counts[..., NONZERO],
            "mean": self.mean,
            "std": np.sqrt(self.variance),
            "min": np.where(self.count > 0, self.low, np.nan),
            "max": np.where(self.count > 0, self.high, np.nan),
        }
        if with_errors:
            found["mean_error"] = self.mean_error
        return found

    def __add__(self, other: ColumnStats) -> ColumnStats:
        labels = tuple(dict.fromkeys(self.labels + other.labels))
        check_size(len(labels), len(self.buckets.center))
        n_buckets = min(self.n_buckets, other.n_buckets, self.buckets.count_for(len(labels)))
        first, second = (part.coarsened(n_buckets).arranged(labels) for part in (self, other))
        counts = first.counts + second.counts
        weighted = "f" in (first.table.dtype.kind, second.table.dtype.kind)
        most = counts[:, 0].sum(axis=1).max(initial=0)
        dtype = np.float64 if weighted else np.min_scalar_type(max(most, 2**8))
        is_partial = second.n_chunks.any()
        return ColumnStats(
            self.buckets,
            labels,
            counts,
            np.add(first.table, second.table, dtype=dtype, casting="unsafe"),
            np.minimum(first.low, second.low),
            np.maximum(first.high, second.high),
            first.values + second.values,
            first.chunk_means + second.chunk_means if is_partial else first.chunk_means,
            first.n_chunks + second.n_chunks if is_partial else first.n_chunks,
        )

    def __sizeof__(self) -> int:
        """For dask, which spills and places a result by its size."""
        return self.table.nbytes + 12 * self.low.nbytes

    def _mapped(
        self,
        function: Callable[[np.ndarray, float], np.ndarray],
        labels: tuple[Hashable, ...],
        buckets: Buckets,
    ) -> ColumnStats:
        """With `function` of each array, and of the value that the array has for no rows."""

        def of_spread(spread: Spread) -> Spread:
            return Spread(*(function(array, 0) for array in vars(spread).values()))

        return ColumnStats(
            buckets,
            labels,
            function(self.counts, 0),
            function(self.table, 0),
            function(self.low, np.inf),
            function(self.high, -np.inf),
            of_spread(self.values),
            of_spread(self.chunk_means),
            function(self.n_chunks, 0),
        )

    def coarsened(self, n_buckets: int) -> ColumnStats:
        """With at most `n_buckets` for each column."""
        return replace(self, table=_coarsened(self.table, min(n_buckets, self.n_buckets)))

    def arranged(self, labels: Sequence[Hashable]) -> ColumnStats:
        """These groups, in this order. One that had no rows is empty."""
        if tuple(labels) == self.labels:
            return self
        known = {label: place for place, label in enumerate(self.labels)}
        places = np.array([known.get(label, -1) for label in labels], np.int64)

        def moved(array: np.ndarray, empty: float) -> np.ndarray:
            if not len(array):
                return np.full((len(places), *array.shape[1:]), empty, array.dtype)
            result = array.take(places, axis=0)
            result[places < 0] = empty
            return result

        return self._mapped(moved, tuple(labels), self.buckets)

    def selected(self, keep: np.ndarray | None) -> ColumnStats:
        """The columns that `keep` marks, or all."""
        if keep is None:
            return self
        buckets = Buckets(self.buckets.center[keep], self.buckets.scale[keep])
        return self._mapped(lambda array, _: array.compress(keep, axis=1), self.labels, buckets)

    def pooled(self) -> ColumnStats:
        """All the rows, as the one group None."""
        if self.labels == (None,):
            return self
        totals = self._mapped(lambda a, _: a.sum(axis=0, keepdims=True), (None,), self.buckets)
        return replace(
            totals,
            low=self.low.min(axis=0, keepdims=True),
            high=self.high.max(axis=0, keepdims=True),
            values=self.values.pooled(),
            chunk_means=self.chunk_means.pooled(),
            n_chunks=self.n_chunks.max(axis=0, keepdims=True),
        )

    def standing_for(self, n_rows: int) -> ColumnStats:
        """The statistics of a weighted sample, with counts estimated for `n_rows` rows."""
        weights = _coarsened(self.table, 1)
        counts = np.rint(weights * (n_rows / weights[:, 0].sum())).astype(np.int64)
        return replace(self, counts=counts)

    def of_the_others(self) -> ColumnStats:
        """For each group, the rows of all the other groups. The extremes are those of all."""
        whole = self.pooled()
        return replace(
            self,
            counts=whole.counts - self.counts,
            table=np.maximum(whole.table - self.table, 0),
            low=np.broadcast_to(whole.low, self.low.shape),
            high=np.broadcast_to(whole.high, self.low.shape),
            values=whole.values - self.values,
            chunk_means=whole.chunk_means - self.chunk_means,
            n_chunks=np.broadcast_to(whole.n_chunks, self.low.shape),
        )


def check_size(n_groups: int, n_columns: int) -> None:
    """Refuse more groups and columns than memory should hold."""
    if n_groups > limits.MAX_GROUPS or n_groups * n_columns > limits.MAX_SCANNED:
        most = min(limits.MAX_GROUPS, limits.MAX_SCANNED // n_columns)
        raise ValueError(
            f"by has more than {most:,} distinct labels, which is the limit for a scan of "
            f"{n_columns:,} columns. Pass fewer groups, or scan fewer columns."
        )


def _last_axis_sum(table: np.ndarray) -> np.ndarray:
    """In the table's own type. `sum` takes several times as long on a short axis."""
    return np.einsum("...i->...", table)


def _coarsened(table: np.ndarray, n_buckets: int) -> np.ndarray:
    """`table` with neighbouring buckets joined, so that `n_buckets` are left."""
    fine, extra = table[..., : -kernels.EXTRA_SLOTS], table[..., -kernels.EXTRA_SLOTS :]
    if fine.shape[2] == n_buckets:
        return table
    runs = fine.reshape(*fine.shape[:2], n_buckets, fine.shape[2] // n_buckets)
    return np.concatenate([_last_axis_sum(runs), extra], axis=2)


def group_codes(groups: np.ndarray | None, n_rows: int) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Each row's group as a number, and the labels of those numbers. No label counts as None."""
    if groups is None:
        return np.zeros(n_rows, np.int64), (None,)
    codes, labels = numbered(groups)
    if (codes < 0).any():
        return np.where(codes < 0, len(labels), codes), (*labels, None)
    return codes, labels


@dataclass(frozen=True)
class ColumnReducer(Reducer):
    """Gives the `ColumnStats` of a block. `fraction` is the share of the chunks that are read."""

    buckets: Buckets
    fraction: float = 1.0

    @property
    def n_bytes(self) -> float:
        return 2 * len(self.buckets.center) * self.buckets.count_for(1)

    def summarise(self, shared: SharedBlock) -> ColumnStats:
        block, chunks = shared.weighty.raw, shared.weighty.chunk_of_row
        values, weights, n_columns = block.values, block.weights, block.values.shape[1]
        codes, labels = group_codes(block.groups, len(block))
        check_size(len(labels), n_columns)
        if scipy.sparse.issparse(values):
            sweep, n_buckets = _sweep_sparse, self.buckets.count_for(len(labels) * _SPARSE_THRIFT)
        else:
            sweep, n_buckets = _sweep_dense, self.buckets.count_for(len(labels))
        table, low, high, spread = sweep(
            values, codes, len(labels), weights, self.buckets, n_buckets
        )
        if weights is None:
            counts = _coarsened(table, 1).astype(np.int64)
        else:
            plain = sweep(values, codes, len(labels), None, self.buckets, 2)[0]
            counts = _coarsened(plain, 1).astype(np.int64)
        nothing = np.zeros(low.shape)
        stats = ColumnStats(
            self.buckets,
            labels,
            counts,
            table,
            low,
            high,
            spread,
            Spread(nothing, nothing, nothing),
            nothing,
        )
        if chunks is None or not len(block):
            return stats
        n_chunks = int(chunks[-1]) + 1
        cells, shape = chunks * len(labels) + codes, (n_chunks, *low.shape)
        each = sweep(values, cells, n_chunks * len(labels), weights, self.buckets, 2)[3]
        weight, mean = each.weight.reshape(shape), each.mean.reshape(shape)
        # The factor 1 − fraction corrects for drawing the chunks without replacement.
        pooled = Spread(weight**2 * (1 - self.fraction), mean, np.zeros(shape)).pooled()
        means = Spread(pooled.weight[0], pooled.mean[0], pooled.squares[0])
        return replace(stats, chunk_means=means, n_chunks=(weight > 0).sum(axis=0, dtype=float))


_Swept = tuple[np.ndarray, np.ndarray, np.ndarray, Spread]  # the table, the extremes, the spread


def _empty_table(shape: tuple[int, int, int], n_rows: int, weighted: bool) -> np.ndarray:
    if weighted:
        return np.zeros(shape)
    narrow = n_rows < 2**16 and math.prod(shape) > _SMALL_TABLE
    return np.zeros(shape, np.uint16 if narrow else np.uint32)


def _empty_sums(origin: np.ndarray) -> kernels.Sums:
    zeros, ends = np.zeros(origin.shape), np.full(origin.shape, np.inf)
    return kernels.Sums(np.ascontiguousarray(origin), zeros, zeros.copy(), ends, -ends)


def _spread(
    weight: np.ndarray, origin: np.ndarray, offsets: np.ndarray, squares: np.ndarray
) -> Spread:
    """From the weighted sums of offsets from `origin`, and of their squares."""
    shift = offsets / np.where(weight > 0, weight, 1.0)
    mean = np.where(weight > 0, origin + shift, 0.0)
    return Spread(weight, mean, np.maximum(squares - offsets * shift, 0.0))


def _sweep_dense(
    values: np.ndarray,
    codes: np.ndarray,
    n_groups: int,
    weights: np.ndarray | None,
    buckets: Buckets,
    n_buckets: int,
) -> _Swept:
    (n_rows, d), n_slots = values.shape, n_buckets + kernels.EXTRA_SLOTS
    starts = np.array([0, n_rows])
    if n_groups != 1:
        order = np.argsort(codes.astype(np.min_scalar_type(n_groups)), kind="stable")  # by radix
        values, weights = values[order], None if weights is None else weights[order]
        starts = np.r_[0, np.cumsum(np.bincount(codes, minlength=n_groups))]
    values = readable(values, most_bands=0)
    firsts = np.minimum(starts[:-1], n_rows - 1)  # a group may have no rows
    origin = values[firsts].astype(np.float64) if n_rows else np.zeros((n_groups, d))
    origin = np.where(abs(origin) < limits.LARGEST_VALUE, origin, buckets.center)
    table = _empty_table((n_groups, d, n_slots), n_rows, weights is not None)

    def sweep(rows: np.ndarray, first: int, fold: int) -> np.ndarray:
        """Add `rows`, `fold` at a time. Gives their offsets, squares, least and greatest."""
        width = round_up(fold * d)
        sums = _empty_sums(np.pad(np.tile(origin, fold), ((0, 0), (0, width - fold * d))))
        kernels.add_dense(
            Source.of(rows.reshape(-1, fold * d)),
            np.clip(starts - first, 0, len(rows)) // fold,
            read_only(np.empty(0) if weights is None else weights[first:]),
            padded(np.tile(buckets.center, fold), width, np.float64),
            padded(np.tile(1 / buckets.scale, fold), width, np.float64),
            padded(np.tile(np.arange(d) * n_slots, fold), width, np.int32),
            limits.LARGEST_VALUE,
            sums,
            table,
            aligned(kernels.TILE * LANES, np.int32),
        )
        return np.stack(sums[1:])[..., : fold * d].reshape(4, n_groups, fold, d)

    # Narrow rows are read several at a time, so that they fill whole vectors.
    fold = LANES // math.gcd(d, LANES) if n_groups == 1 and weights is None and d < 64 else 1
    # The kernel reads whole vectors, so the last rows are copied to where it may read past them.
    body = max(n_rows - math.ceil(LANES / d), 0) // fold * fold
    tail = padded(values[body:], (n_rows - body) * d + LANES, values.dtype)[:-LANES]
    parts = [sweep(values[:body], 0, fold), sweep(tail.reshape(-1, d), body, 1)]
    offsets, squares, low, high = np.concatenate(parts, axis=2)
    weight = _last_axis_sum(table[..., :-1]).astype(np.float64)
    spread = _spread(weight, origin, offsets.sum(axis=1), squares.sum(axis=1))
    return table, low.min(axis=1), high.max(axis=1), spread


def _sweep_sparse(
    values: scipy.sparse.csr_array,
    codes: np.ndarray,
    n_groups: int,
    weights: np.ndarray | None,
    buckets: Buckets,
    n_buckets: int,
) -> _Swept:
    n_rows, d = values.shape
    shape = n_groups, d, n_buckets + kernels.EXTRA_SLOTS
    table = _empty_table(shape, n_rows, weights is not None)
    sums = np.tile([0.0, 0.0, np.inf, -np.inf], n_groups * d).reshape(n_groups, d, 4)
    kernels.add_sparse(
        csr.Entries.of(csr.canonical(values)),
        np.argsort(codes, kind="stable"),
        read_only(codes.astype(np.int64)),
        read_only(np.empty(0) if weights is None else weights),
        np.column_stack([buckets.center, 1 / buckets.scale]),
        limits.LARGEST_VALUE,
        sums,
        table,
    )
    stored = _last_axis_sum(table[..., :n_buckets]).astype(np.float64)
    whole = np.bincount(codes, weights, n_groups)[:, None]
    zeros = whole - stored - table[..., -1]
    zeros = np.where(zeros > 1e-12 * whole, zeros, 0.0)  # sums of weights are rounded
    table[..., -2] = zeros
    nothing = np.zeros((1, 1))
    offsets, squares, low, high = np.moveaxis(sums, 2, 0)
    spread = _spread(stored, buckets.center, offsets, squares)
    low = np.minimum(low, np.where(zeros > 0, 0.0, np.inf))
    high = np.maximum(high, np.where(zeros > 0, 0.0, -np.inf))
    return table, low, high, spread + Spread(zeros, nothing, nothing)
