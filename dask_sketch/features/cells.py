"""Cell sketches: the weight, sums and squares of the rows in each cell of a partition of space."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch import limits
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import canonical, scaled
from dask_sketch.clustering.tree import Tree
from dask_sketch.features.base import NO_ROWS, FeatureMap, Request
from dask_sketch.features.clipped_cells import ClippedCells
from dask_sketch.features.projected import weight_classes
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels import cells as loop
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import read_only
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.store import Record

# A cell that straddles two clusters adds to the loss, so cells must be many.
_FEWEST_ANCHORS, _ANCHORS_PER_CLUSTER = 1024, 16
_ANCHOR_VALUES = 2**21  # anchors × columns, past which there are fewer anchors for each cluster
# A few rows for each anchor, within 256 MB of float64.
_PILOT_ROWS, _PILOT_PER_CLUSTER, _PILOT_VALUES = 2**15, 64, 2**25
_TREE_ARRAYS = "parents", "anchors", "starts", "radii", "reach", "beacons"
_BLURRED = 4.0  # a cell whose rows are twice as spread as its parent's were holds unlike rows


@dataclass(frozen=True)
class Cells:
    """The cells that hold rows: their numbers and shares, and their rows' means and variances."""

    index: np.ndarray
    weights: np.ndarray
    means: np.ndarray  # (cells, d), in the data's units
    variances: np.ndarray  # (cells, d)


@dataclass(frozen=True, eq=False, repr=False)
class CellFeatures(FeatureMap):
    """Φ(x) = one-hot(the cell of x) ⊗ (1, v, v²), with v = (x − center) / spread.

    A cell of few rows shows those rows, and the anchors of the cells are means of a few rows.
    """

    kind = "cells"
    _max_k = limits.MAX_CLUSTERS
    _max_size = limits.MAX_CELL_VALUES
    _has_cells = True
    _wants_tall_blocks = True
    _privacy_refusal = None

    tree: Tree

    def __post_init__(self) -> None:
        if self.tree.parents.shape[1] != self.n_columns or self.size > limits.MAX_CELL_VALUES:
            raise ValueError("The cells do not fit the columns.")
        super().__post_init__()

    @classmethod
    def _pilot_rows(cls, request: Request, n_columns: int) -> int:
        _counts(request, n_columns)  # which refuses too many, before anything is read
        wanted = max(_PILOT_ROWS, _PILOT_PER_CLUSTER * request.k)
        return max(min(wanted, _PILOT_VALUES // n_columns), 8 * request.k)

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> CellFeatures:
        space = Space.of(pilot, standardize=request.standardize)
        if not pilot.is_sparse:
            # Sums are rounded in these units, which one far row must not coarsen.
            some = pilot.rows[:: len(pilot.rows) // 1024 + 1]
            center = np.median(some, axis=0)
            spread = np.quantile(np.abs(some - center), 0.9, axis=0)
            space = replace(space, center=center, spread=np.where(spread > 0, spread, space.spread))
        factors = 1 / space.scale if space.standardized else None
        points = Points(scaled(pilot.rows, factors), pilot.weights)
        n_anchors, overflow = _counts(request, space.n_columns)
        tree = Tree.grown(points, request.k, n_anchors, overflow, factors, rng)
        return cls(space, None, request.k, tree)

    @property
    def n_cells(self) -> int:
        """The number of cells. Each has 1 + 2d values."""
        return len(self.tree)

    @property
    def size(self) -> int:
        return self.n_cells * (1 + 2 * self.n_columns)

    @property
    def _summary(self) -> str:
        return f"{self.n_cells:,} cells (a cell of few rows shows those rows)"

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to (n, m), which is zero outside the row's own cell."""
        rows = self._check_rows(X)
        cells, values = self.tree.cells(rows), (rows - self.center) / self.space.spread
        result = np.zeros((len(rows), self.n_cells, 1 + 2 * self.n_columns))
        result[np.arange(len(rows)), cells] = np.c_[np.ones(len(rows)), values, values**2]
        result[cells < 0] = np.nan
        return result.reshape(len(rows), self.size)

    def _accumulate(
        self, rows: Matrix, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        rows, gains = canonical(rows), 1 / self.space.spread
        cells = self.tree.cells(rows)
        source: tuple[Any, ...]
        if scipy.sparse.issparse(rows):
            centred = csr.centred(rows, self.center)
            sizes = csr.largest(centred, self.space.spread)
            add, source = loop.add_sparse, (csr.Entries.of(centred),)
        else:
            add, source, sizes = loop.add_dense, (rows, read_only(self.center)), np.empty(len(rows))
            loop.largest(*source, gains, sizes)
        given = np.ones(len(cells)) if weights is None else weights
        finite = (cells >= 0) & (sizes < LARGEST_VALUE / max(1.0, self.space.spread.max()))
        counts = [np.count_nonzero((given > 0) & side) for side in (finite, ~finite)]
        # A row's own size and weight decide the unit that it is rounded in.
        shrinks = np.maximum(np.frexp(sizes)[1] - 1, 0) // loop.RANGE_BITS * loop.RANGE_BITS
        used = np.flatnonzero(np.bincount(cells[finite], minlength=self.n_cells))
        slots, width = np.zeros(self.n_cells, np.int64), 1 + 2 * self.n_columns
        slots[used] = np.arange(len(used))

        sums, squared_weights = Exact.zeros(len(used) * width), Exact.zeros(2)
        for alike, factors, exponent in weight_classes(np.where(finite, given, 0.0)):
            for shrink in np.flatnonzero(np.bincount(shrinks[alike])).tolist():
                among = np.flatnonzero(shrinks[alike] == shrink)
                for at in np.split(among, range(loop.MAX_ROWS, len(among), loop.MAX_ROWS)):
                    found = np.zeros((len(used), 3, 1 + self.n_columns), np.int64)
                    chosen, each = alike[at], factors[at].astype(np.float64)
                    add(
                        *source, np.ldexp(gains, -shrink), chosen, slots[cells[chosen]], each, found
                    )
                    sums += _exact(found, exponent, shrink)
                    squares = np.rint(each**2 * 2.0**loop.VALUE_BITS).astype(np.int64).sum()
                    squared_weights += Exact.from_integers(
                        np.array([0, squares]), 2 * exponent - loop.VALUE_BITS
                    )
        return self._totals(sums, used, squared_weights, np.array(counts))

    def _totals(self, sums: Exact, used: np.ndarray, squares: Exact, counts: np.ndarray) -> Totals:
        """From the `sums` of the `used` cells alone."""
        places, width = len(sums.digits), 1 + 2 * self.n_columns
        compact = sums.digits.reshape(places, len(used), width)
        digits = np.zeros((places, self.n_cells, width), np.int32)
        digits[:, used] = compact
        overall = compact.sum(axis=1, dtype=np.int64)

        def total(columns: np.ndarray) -> Exact:
            terms = (Exact.from_integers(c, 32 * at) for at, c in enumerate(columns, sums.lowest))
            return sum(terms, Exact.zeros(columns.shape[1]))

        return Totals(
            sums=Exact(digits.reshape(places, self.size), sums.lowest),
            mass=total(overall[:, :1]),
            weight=total(overall[:, :1] * np.array([1, 0])) + squares,
            counts=Exact.from_integers(counts),
            columns=total(overall[:, 1:]),
            reduced=Exact.zeros(0),
        )

    def _values(self, totals: Totals) -> np.ndarray:
        return totals.sums.to_floats() / (totals.mass.to_floats()[0] or np.inf)

    def _is_possible(self, totals: Totals) -> bool:
        return bool((totals.sums.to_floats().reshape(self.n_cells, -1)[:, 0] >= 0).all())

    def _cells(self, values: np.ndarray) -> Cells:
        """What the `values` of a sketch say of each cell."""
        table = values.reshape(self.n_cells, -1)
        index = np.flatnonzero(table[:, 0] > 0)
        weights, spread = table[index, 0], self.space.spread
        first, second = np.split(table[index, 1:] / weights[:, None], 2, axis=1)
        variances = np.maximum(second - first**2, 0.0)
        variances[variances < 1e-15 * second] = 0.0  # which is rounding alone
        return Cells(index, weights, self.center + first * spread, variances * spread**2)

    @cached_property
    def _metric(self) -> np.ndarray:
        """The weight of each column in a squared distance."""
        return np.ones(self.n_columns) if self.tree.factors is None else self.tree.factors**2

    def _blur(self, cells: Cells) -> float:
        """The loss for each row that lies in cells far more spread than the pilot foresaw."""
        tree, overflow = self.tree, self.n_cells - len(self.tree.anchors)
        foreseen = np.r_[tree.radii[tree.parent_of], np.full(overflow, np.median(tree.radii))]
        excess = cells.variances @ self._metric - _BLURRED * foreseen[cells.index]
        return float(cells.weights @ np.maximum(excess, 0.0))

    def _by_parent(self, cells: Cells) -> tuple[np.ndarray, float]:
        """The share of each parent and each overflow cell, and the loss about their own means."""
        tree = self.tree
        above = np.r_[tree.parent_of, len(tree.parents) + np.arange(len(tree) - len(tree.anchors))]
        labels = above[cells.index]
        shares = np.bincount(labels, cells.weights, above[-1] + 1)
        entries = cells.weights / shares[labels], (labels, np.arange(len(labels)))
        offsets = cells.means - (scipy.sparse.csr_array(entries) @ cells.means)[labels]
        return shares, float(cells.weights @ (offsets**2 + cells.variances) @ self._metric)

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        if pilot.rows.shape[0] >= totals.n_rows or not totals.n_rows:
            return False
        cells = self._cells(self._values(totals))
        shares, loss = self._by_parent(cells)
        seen = self._accumulate(pilot.rows, pilot.weights, np.empty(0), Sampling(None, "block"))
        expected, expected_loss = self._by_parent(self._cells(self._values(seen)))
        # Chance moves the shares by about this much, and parents flatter their own pilot.
        crowding = len(self.tree.parents) / seen.effective_rows
        moved = np.abs(shares - expected).sum() / 2 > 0.05 + np.sqrt(crowding)
        wider = loss > expected_loss * (1.1 + 8 * crowding)
        return bool(moved or wider or self._blur(cells) > 0.01 * loss)

    def _embedding(self, values: np.ndarray, totals: Totals) -> tuple[np.ndarray, float]:
        """The mean of a bounded map of the rows, for distances, and that mean's total variance.

        It is one-hot(cell), and then one-hot(parent) ⊗ (1, the offset from the parent in radii).
        """
        if not totals.effective_rows:
            raise ValueError(NO_ROWS)
        cells, tree = self._cells(values), self.tree
        shares, moments = np.zeros(self.n_cells), np.zeros((len(tree.parents), 1 + self.n_columns))
        shares[cells.index], inner = cells.weights, cells.index < len(tree.anchors)
        above, weights = tree.parent_of[cells.index[inner]], cells.weights[inner]
        gains = self._metric / tree.radii[above, None]
        offsets = (cells.means[inner] - tree.parents[above]) * np.sqrt(gains)
        np.add.at(moments, above, weights[:, None] * np.c_[np.ones(len(above)), offsets])
        mean = np.r_[shares, moments.ravel()]
        square = 1 + weights @ (1 + (offsets**2 + cells.variances[inner] * gains).sum(axis=1))
        return mean, max(float(square - mean @ mean), 0.0) / totals.effective_rows

    def _own_record(self) -> Record:
        arrays = {name: getattr(self.tree, name) for name in _TREE_ARRAYS}
        return Record(self.kind, {"octaves": self.tree.octaves}, arrays)

    @classmethod
    def _variant(cls, record: Record) -> type[FeatureMap]:
        return ClippedCells if record.attrs.get("clipped") else cls

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        space = Space.from_record(record.part("space"))
        arrays: dict[str, Any] = {name: record.arrays[name] for name in _TREE_ARRAYS}
        factors = 1 / space.scale if space.standardized else None
        return {"tree": Tree(**arrays, octaves=record.attrs["octaves"], factors=factors)}


def _counts(request: Request, d: int) -> tuple[int, tuple[int, int]]:
    """The number of anchors, and of the overflow cells' directions and octaves."""
    k, width = request.k, 1 + 2 * d
    wanted = max(min(max(_FEWEST_ANCHORS, _ANCHORS_PER_CLUSTER * k), _ANCHOR_VALUES // d), 2 * k)
    total = wanted + min(wanted // 4, 256) if request.size is None else request.size // width
    if total < k + 1:
        raise ValueError(
            f"size={request.size:,} is too small for {k:,} clusters: each cell takes {width:,} "
            f"values. Pass a size of at least {(k + 1) * width:,}, or leave it out."
        )
    remedy = "Ask for fewer clusters, or reduce the columns first."
    limits.check_product(limits.MAX_CELL_VALUES, remedy, cells=total, values_each=width)
    overflow = max(min(total // 5, total - k, 256), 1)
    octaves = int(np.clip(overflow // 16, 1, 8))
    return total - overflow, (overflow // octaves, octaves)


def _exact(found: np.ndarray, exponent: int, shrink: int) -> Exact:
    """The kernel's sums as (cells, 1 + 2d), for rows that were halved `shrink` times."""
    d = found.shape[2] - 1

    def placed(part: np.ndarray, start: int, bits: int) -> Exact:
        table = np.zeros((len(found), 1 + 2 * d), np.int64)
        table[:, start : start + part.shape[1]] = part
        return Exact.from_integers(table, exponent + bits)

    squares = placed(found[:, 1, 1:], 1 + d, 2 * shrink - loop.HIGH_BITS)
    squares += placed(found[:, 2, 1:], 1 + d, 2 * shrink - loop.LOW_BITS)
    if not shrink:
        return squares + placed(found[:, 0], 0, -loop.VALUE_BITS)
    squares += placed(found[:, 0, :1], 0, -loop.VALUE_BITS)
    return squares + placed(found[:, 0, 1:], 1, shrink - loop.VALUE_BITS)
