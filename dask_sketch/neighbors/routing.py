"""Even cells of a few hundred rows, grown from a sample, and each row's nearest cells."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dask_sketch.clustering.lloyd import Objective, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.seeding import members
from dask_sketch.kernels.csr import Matrix
from dask_sketch.neighbors.compare import (
    LIKELY_ERROR,
    Piece,
    compare,
    no_nearest,
    suits_bytes,
)

# Smaller cells save comparisons, but each visit has a fixed cost. A cell has about this many
# values, counting the fixed cost of a comparison as so many more columns.
_CELL_VALUES, _FIXED_COLUMNS, _FEWEST_CELL_ROWS = 120_000, 64, 200
_SAMPLE_PER_CELL, _FEWEST_PER_CELL = 48, 8
_SAMPLE_VALUES = 2**26  # past this the driver's sample stops growing, and the cells grow instead
FOLDED_COLUMNS = 512  # what sparse or very wide rows are hashed to, to find their cells
_MOST_BRANCHES = 1024  # of one k-means
_CELLS_IN_BRANCH = 128  # where one k-means cannot make all the cells
_OVERFULL = 1.6  # a cluster with rows for more cells than this is split again
_STEPS = 4  # of Lloyd's algorithm
_MOST_FLAT = 2048  # cells that a row is compared with directly
# More cells are found through cells of their own. Each centre is in a few of those.
_PARENT_CELLS, _PARENT_HOMES, _PARENT_VISITS = 64, 3, 4
_ADJACENT = 8  # cells that count as next to each, when they are put in order


def folded(values: Matrix) -> np.ndarray:
    """Rows that suit 8-bit products, as they are. Others get a CountSketch of their columns."""
    if isinstance(values, np.ndarray) and suits_bytes(values):
        return values
    return _count_sketch(values)


def _count_sketch(values: Matrix) -> np.ndarray:
    rows = scipy.sparse.csr_array(values)
    # Saved cells depend on this hash of a column's number, so it must never change.
    hashes = (rows.indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (hashes ^ hashes >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93) >> np.uint64(32)
    signed = np.where(hashes >> np.uint64(31), rows.data, -rows.data)
    columns = (hashes % np.uint64(FOLDED_COLUMNS)).astype(rows.indices.dtype)
    shape = rows.shape[0], FOLDED_COLUMNS
    return scipy.sparse.csr_array((signed, columns, rows.indptr), shape).toarray()


def copy_numbers(values: Matrix) -> np.ndarray:
    """For each row, how many earlier rows are equal to it."""
    rng = np.random.default_rng(0)
    if isinstance(values, np.ndarray):
        words = values.view(np.uint32)
        factors = rng.integers(2**63, size=words.shape[1], dtype=np.uint64) * 2 + 1
        hashes = np.einsum("nd,d->n", words, factors)
    else:
        terms = values.data.astype(np.float64).view(np.uint64)
        for factor in rng.integers(2**63, size=3, dtype=np.uint64) * 2 + 1:
            terms = (terms ^ terms >> np.uint64(32)) * factor + values.indices.astype(np.uint64)
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(terms ^ terms >> np.uint64(32))])
        hashes = np.diff(sums[values.indptr])
    # Equal rows have equal hashes. Among the sorted hashes, count from the start of each run.
    order, places = np.argsort(hashes, kind="stable"), np.arange(len(hashes))
    is_first = np.ones(len(hashes), bool)
    is_first[1:] = np.diff(hashes[order]) != 0
    result = np.empty(len(hashes), np.int32)
    result[order] = places - np.maximum.accumulate(places * is_first)
    return result


def cell_rows(n_columns: int) -> int:
    """How many `folded` rows a cell should have."""
    return max(_CELL_VALUES // (n_columns + _FIXED_COLUMNS), _FEWEST_CELL_ROWS)


def sample_size(n_rows: int, n_columns: int) -> int:
    """How many `folded` rows `Router.grown` wants."""
    wanted = n_rows * _SAMPLE_PER_CELL // cell_rows(n_columns)
    return min(n_rows, wanted, _SAMPLE_VALUES // n_columns)


@dataclass(frozen=True)
class Router:
    """The centres of cells. Cells with close numbers are mostly close in space."""

    centers: Piece  # whose routes are their cells in `parent`
    parent: Router | None = None

    @classmethod
    def grown(
        cls, sample: np.ndarray, n_rows: int, rng: np.random.Generator, finest: float = 0.0
    ) -> Router:
        """Cells for `n_rows` rows, from a `folded` sample of them.

        Rows are not split whose mean squared distance from their centre is under `finest`.
        """
        per_cell = max(len(sample) * cell_rows(sample.shape[1]) / n_rows, _FEWEST_PER_CELL)
        if not (is_new := copy_numbers(sample) == 0).all():
            sample = sample[is_new]
        return cls._of(sample, per_cell, finest, rng)

    @classmethod
    def _of(
        cls, sample: np.ndarray, per_cell: float, finest: float, rng: np.random.Generator
    ) -> Router:
        centers = np.array(_even_centers(sample, per_cell, finest, rng), sample.dtype)
        router = cls(Piece.of(centers))
        if len(centers) > _MOST_FLAT:
            parent = cls._of(centers, _PARENT_CELLS, 0.0, rng)
            router = cls(Piece.of(centers, routes=parent.route(centers, _PARENT_HOMES)), parent)
        order = _nearby_order(router.route(centers, _ADJACENT))
        return replace(router, centers=Piece.of(centers[order], None, router.centers.routes[order]))

    def __len__(self) -> int:
        return len(self.centers)

    def route(self, values: Matrix, width: int) -> np.ndarray:
        """About the `width` nearest cells of each row, nearest first, and then -1."""
        if values.shape[1] != self.centers.values.shape[1]:
            values = _count_sketch(values)
        elif not isinstance(values, np.ndarray):
            values = values.toarray()
        rows, centers, cells = Piece.of(values), self.centers.in_one_cell(), range(1)
        visits = max(_PARENT_VISITS, width // 4)
        if self.parent is not None and visits * _PARENT_HOMES < len(self.parent):
            rows = replace(rows, routes=self.parent.route(values, visits))
            centers, cells = self.centers, range(len(self.parent))
        found = no_nearest(len(rows), width)
        compare(found, rows, centers, cells, error=LIKELY_ERROR)
        return found.ids.astype(np.int32)

    def route_further(self, values: Matrix, width: int, depth: int) -> np.ndarray:
        """`depth` cells for each row, beginning with those that `route` gives for `width`.

        A wider `route` looks in more of the parent's cells, so it may begin with nearer cells than
        a row really gets. A plan that was made from those would miss its recall.
        """
        further = self.route(values, depth)
        if self.parent is None:
            return further
        first = self.route(values, width)
        further[(further[:, :, None] == first[:, None, :]).any(axis=2)] = -1
        both = np.hstack([first, further])
        return np.take_along_axis(both, np.argsort(both < 0, axis=1, kind="stable")[:, :depth], 1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        above = {} if self.parent is None else self.parent.to_arrays()
        own = {"centers": np.asarray(self.centers.values), "routes": self.centers.routes}
        return own | {f"parent_{name}": array for name, array in above.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Router:
        centers, routes = arrays["centers"], arrays["routes"].astype(np.int32)
        is_table = centers.ndim == routes.ndim == 2 and centers.dtype in (np.float32, np.float64)
        if not (is_table and len(centers) == len(routes) and centers.size):
            raise ValueError("The cells do not match their routes.")
        prefix = "parent_"
        above = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        return cls(Piece.of(centers, routes=routes), cls.from_arrays(above) if above else None)


def _even_centers(
    sample: np.ndarray, per_cell: float, finest: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Run k-means, and run it again within each cluster that has rows for several cells."""
    centers, waiting = [], [np.arange(len(sample))]
    while waiting:
        chosen = waiting.pop()
        rows = sample if len(chosen) == len(sample) else sample[chosen]
        k = max(round(len(rows) / per_cell), 1)
        if k > _MOST_BRANCHES:
            k = min(k // _CELLS_IN_BRANCH, _MOST_BRANCHES)
        # Starting from random rows puts the centres where the rows are.
        starts = rows[rng.choice(len(rows), k, replace=False)]
        found = lloyd(Points(rows), starts, Objective(), _STEPS, 0.0, hartigan=False)
        groups = members(found.labels, k)
        largest = max(map(len, groups))
        is_fine = np.bincount(found.labels, found.losses, k) < finest * found.mass
        for center, group, fine in zip(found.centers, groups, is_fine, strict=True):
            # A cluster that took nearly all the rows would do so again, and again.
            if _OVERFULL * per_cell < len(group) < 0.98 * len(rows) and not fine:
                waiting.append(chosen[group])
            # The rows of a nearly empty cluster are left to the cells around it.
            elif len(group) >= min(per_cell / 8, largest) and not fine:
                centers.append(center)
        centers += _thinned(found.centers[is_fine], finest)
    return centers


def _thinned(centers: np.ndarray, square: float) -> list[np.ndarray]:
    """Enough of `centers` that each of the others is within a squared distance of one."""
    kept = []
    while len(centers):
        kept.append(centers[0])
        centers = centers[np.square(centers - centers[0]).sum(axis=1) > square]
    return kept


def _nearby_order(adjacent: np.ndarray) -> np.ndarray:
    """An order in which most of the cells that are `adjacent` to a run of cells lie within it.

    Each group of cells joins the one that it has most links to, for their sizes, again and again.
    """
    cells, ranks = np.nonzero(adjacent >= 0)
    ends = np.stack([cells, adjacent[cells, ranks]])
    levels = [np.arange(len(adjacent))]
    while (is_between := np.not_equal(*levels[-1][ends])).any():
        sizes, pairs = np.bincount(levels[-1]), levels[-1][ends[:, is_between]]
        weights = 1 / ((1 + ranks[is_between]) * sizes[pairs].prod(axis=0))
        links = scipy.sparse.csr_array((weights, tuple(pairs)), (len(sizes),) * 2)
        links = links + links.T
        linked = np.flatnonzero(np.diff(links.indptr))
        joins = np.ones(len(linked)), (linked, np.ravel(links.argmax(axis=1))[linked])
        groups = connected_components(scipy.sparse.csr_array(joins, links.shape))[1]
        levels.append(groups[levels[-1]])
    return np.lexsort(levels)
