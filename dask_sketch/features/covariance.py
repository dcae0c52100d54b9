"""Second moments for PCA: the whole covariance, or its product with a few probes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from dask_sketch import limits
from dask_sketch.features import suitability
from dask_sketch.features.base import FeatureMap, Request
from dask_sketch.features.nystrom import ROW_BITS, Probes
from dask_sketch.features.projected import weight_classes
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space, varies
from dask_sketch.features.totals import Totals
from dask_sketch.features.weights import weight_roots
from dask_sketch.kernels import csr, int16, narrow, products, sparse
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import as_floats
from dask_sketch.kernels.reading import readable
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.store import Record

GRID_BITS = 19  # a row is rounded to 2^-19 of each column's spread
WHOLE_UP_TO = 2048  # columns, when no size is given
PROBES_PER_COMPONENT = 5  # a Nyström sketch needs spare directions where the spectrum decays slowly
_FEWEST_PROBES = 64  # when no size is given
_SQUARE_BITS = 30  # squared weights count in units of 2^-30
_SHRINK_STEP = 4  # a far row is halved a multiple of this many times
_NARROW = 128  # with this few columns, reading the rows costs more than multiplying them
# The values in the rows of one product: if they are narrow, if they meet probes, and at most.
_CACHED_VALUES, _PROBED_VALUES, _MOST_VALUES = 2**17, 2**21, 2**23

_Products = products.Accumulator | sparse.Products


def whole_size(n_columns: int) -> int:
    """The size of a sketch that holds the whole covariance."""
    return n_columns * (n_columns + 1) // 2


def _count_probes(request: Request, n_columns: int) -> int | None:
    """How many probes `request` calls for; None if the whole covariance fits."""
    size = request.size
    if size is None:
        if n_columns <= WHOLE_UP_TO:
            return None
        wanted = max(PROBES_PER_COMPONENT * request.k, _FEWEST_PROBES) * n_columns
        size = min(wanted, limits.MAX_SIZE)
    if size >= whole_size(n_columns):
        return None
    needed = min(request.k * n_columns, whole_size(n_columns))
    if needed > limits.MAX_SIZE:
        raise ValueError(
            f"{request.k:,} components of {n_columns:,} columns need a sketch of {needed:,} "
            f"numbers, past the limit of {limits.MAX_SIZE:,}. Ask for fewer, or coarsen the data."
        )
    if size < needed:
        raise ValueError(
            f"size={size:,} is too small for {request.k:,} components of {n_columns:,} columns. "
            f"Leave size out, or pass at least {needed:,}."
        )
    return size // n_columns


def _gridded(space: Space, pilot: Pilot) -> Space:
    """`space` with a binary grid through zero, so that whole-number data is not rounded at all."""
    spread = np.ldexp(0.5, np.frexp(space.spread)[1])
    step = np.ldexp(spread, -GRID_BITS)
    resolved = np.sqrt(pilot.variance) > step
    center = np.where(resolved, np.rint(space.center / step) * step, space.center)
    dense = not pilot.is_sparse and len(pilot.rows) > 2
    if dense and (np.abs(np.rint(center) - center) <= 2 * spread).all():
        whole = all(np.array_equal(row, np.rint(row)) for row in pilot.rows[:64])
        center = np.rint(center) if whole else center  # so that `_small_units` applies
    return replace(space, center=center, spread=spread)


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceFeatures(FeatureMap):
    """Φ(x) is the upper triangle of v vᵀ, row by row, with v = (x − center) / spread.

    With `probes` it is the matrix v (x − center)ᵀ Ω, row by row: a Nyström sketch.

    A row of weight w ≤ 1 is rounded to whole numbers, r = round(2^19 √w) and q = round(r v), and
    its projections to p = round(q `probes`). It adds exactly q qᵀ / 2^38, or q pᵀ / 2^38.
    """

    kind = "covariance"
    _kind_for_gaps = "pairwise"
    _wants_tall_blocks = True
    _privacy_refusal = None

    probes: Probes | None = None

    def __post_init__(self) -> None:
        if self.probes is not None and len(self.probes.entries) != self.n_columns:
            raise ValueError("The probes need one row for each column.")
        if self.space.basis is not None or self.size > limits.MAX_SIZE:
            raise ValueError("The arrays do not describe a covariance sketch within the limits.")
        super().__post_init__()

    @classmethod
    def _design(
        cls, request: Request, pilot: Pilot, rng: np.random.Generator
    ) -> CovarianceFeatures:
        count = _count_probes(request, pilot.mean.size)
        space = _gridded(Space.of(pilot, standardize=request.standardize), pilot)
        metric = space
        if request.column_weights is not None:
            roots = weight_roots(request.column_weights, pilot.variance / space.scale**2)
            metric = replace(space, scale=space.scale * (roots.max() / roots))
        probes = None if count is None else Probes.draw(count, metric, pilot, rng)
        return cls(space, None, request.k, probes)

    @property
    def size(self) -> int:
        d = self.n_columns
        return whole_size(d) if self.probes is None else d * self.probes.count

    @property
    def _working_unit(self) -> np.ndarray:
        return self.space.spread

    def _falls_short(self, pilot: Pilot, whole: Pilot, in_memory: bool) -> bool:
        if self.probes is None or in_memory:
            return False
        return suitability.misses_components(self.space, self.k, pilot, whole)

    def matrix(self) -> np.ndarray:
        """Ω in the data's units, with a column for each probe; (d, d) if there are none."""
        probes = np.eye(self.n_columns) if self.probes is None else self.probes.matrix()
        return probes / self.space.spread[:, None]

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to (n, m)."""
        scaled = (self._check_rows(X) - self.center) / self.space.spread
        if self.probes is None:
            first, second = np.triu_indices(self.n_columns)
            return scaled[:, first] * scaled[:, second]
        outer = scaled[:, :, None] * (scaled @ self.probes.matrix())[:, None, :]
        return outer.reshape(len(scaled), self.size)

    def _values(self, totals: Totals) -> np.ndarray:
        mass = totals.mass.to_floats()[0]
        return totals.sums.to_floats() / mass if mass > 0 else np.zeros(len(totals.sums))

    @property
    def _needs_every_column(self) -> bool:
        return True

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        moments = totals.moments(self.space)
        if self.probes is not None or moments is None:
            return super()._misled(pilot, totals)
        # The whole covariance is right at any scale that the grid resolves.
        varying = varies(moments.mean, moments.variance, totals.n_rows)
        spreads = (np.sqrt(moments.variance) / self.space.spread)[varying]
        finest = spreads.min(initial=1) if self.space.standardized else spreads.max(initial=0) or 1
        return bool(finest < 2.0**-6 or spreads.max(initial=0) > 2.0**16)

    def _accumulate(
        self, rows: Matrix, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        """Every row reaches every feature, so `keys` and `sampling` play no part."""
        if weights is None or not weights.any():
            return reduce(
                add, self._class_runs(rows if weights is None else rows[:0], None, None, 0)
            )
        classes = weight_classes(weights)
        return reduce(add, (part for one in classes for part in self._class_runs(rows, *one)))

    def _class_runs(
        self, rows: Matrix, chosen: np.ndarray | None, weights: Any, exponent: int
    ) -> Iterator[Totals]:
        """Totals of `rows[chosen]`, or of all of them with unit weights if `chosen` is None."""
        count = rows.shape[0] if chosen is None else len(chosen)
        weights = None if weights is None else weights.astype(np.float64)
        if self.probes is not None or self.n_columns > narrow.WIDEST:
            if chosen is None:
                chosen, weights = np.arange(count), np.ones(count)
            yield from self._runs(rows, chosen, weights, exponent, 0)
            return
        for start in range(0, max(count, 1), narrow.MAX_ROWS):
            part = slice(start, start + narrow.MAX_ROWS)
            values = readable(
                rows[part] if chosen is None else _taken(rows, chosen[part]), narrow.WIDEST
            )
            own = np.broadcast_to(1.0, len(values)) if weights is None else weights[part]
            roots = 2.0**GRID_BITS if weights is None else _roots(own)
            outer, diagonal, aside = narrow.products(
                values, roots, self.center, 1 / self.space.spread
            )
            n_fit = len(values) - len(aside)
            squares = n_fit << _SQUARE_BITS if weights is None else _squares(np.delete(own, aside))
            yield self._totals(outer, diagonal, squares, (n_fit, 0), exponent, 0)
            if aside.size:
                yield from self._runs(values, aside, own[aside], exponent, 0)

    @property
    def _limit(self) -> float:
        return 2.0 ** (products.MAX_BITS if self.probes is None else ROW_BITS)

    @property
    def _step(self) -> int:
        """Rows in one product: few enough to stay in cache, unless its result is the larger."""
        d = self.n_columns
        if d <= _NARROW:
            wanted = _CACHED_VALUES // d
        elif self.probes is None:
            wanted = products.MAX_ROWS
        else:
            wanted = max(_PROBED_VALUES // d, 2 * self.probes.count)
        return min(wanted, products.MAX_ROWS, _MOST_VALUES // d)

    @cached_property
    def _small_units(self) -> np.ndarray | None:
        """The rounded row that offsets of one give, if whole offsets land on the grid."""
        units = 2.0**GRID_BITS / np.append(self.space.spread, 1.0)
        on_grid = (np.frexp(units)[0] == 0.5).all() and units.min() >= 1
        within = units.max() * 2.0**int16.BITS <= self._limit
        worthwhile = self.probes is None and self.n_columns > _NARROW
        return units if on_grid and within and worthwhile else None

    def _runs(
        self, rows: Matrix, chosen: np.ndarray, weights: np.ndarray, exponent: int, shrink: int
    ) -> Iterator[Totals]:
        """Totals of `rows[chosen]`, with `weights` × 2^`exponent`, halved `shrink` times."""
        skips_zeros = csr.stays_sparse(rows, self.center)
        most = sparse.MAX_ROWS if skips_zeros else self._step * products.MAX_PRODUCTS
        multiply = self._sparse_products if skips_zeros else self._dense_products
        for start in range(0, max(len(chosen), 1), most):
            part, factors = chosen[start : start + most], weights[start : start + most]
            outer, diagonal, levels = multiply(rows, part, _roots(factors), shrink)
            squares = _squares(factors[levels == 0])
            counts = int(np.sum(levels == 0)), int(np.sum(levels < 0))  # rows added, and skipped
            yield self._totals(outer, diagonal, squares, counts, exponent, shrink)
            for level in np.unique(levels[levels > 0]).tolist():
                far = levels == level
                yield from self._runs(rows, part[far], factors[far], exponent, level)

    def _sparse_products(
        self, rows: Matrix, chosen: np.ndarray, roots: np.ndarray, shrink: int
    ) -> tuple[_Products, _Products, np.ndarray]:
        """As `_dense_products`, from the stored values alone."""
        d, probes = self.n_columns, self.probes
        factors = np.ldexp(1 / self.space.spread, -shrink)
        outer = sparse.Products(d + 1, 1 + (d if probes is None else probes.count))
        diagonal, levels = sparse.Products(d + 1), np.zeros(len(chosen), np.int64)
        for part, offsets in csr.centred_slices(_taken(rows, chosen), self.center):
            entries, root = csr.Entries.of(offsets), roots[part]
            rounded, fits = np.empty(len(entries.values)), np.empty(len(root), bool)
            sparse.round_rows(
                entries, root, factors, self._limit, rounded, fits, diagonal.low, diagonal.rough
            )
            entries = entries._replace(values=rounded)  # zero in a row that does not fit
            if probes is None:
                sparse.add_outer(entries, root, outer.low, outer.rough)
            else:
                sparse.add_probed(entries, root, probes.entries, probes.gains, outer)
            if not fits.all():
                levels[part][~fits] = self._halvings(offsets[~fits], shrink)
        return outer, diagonal, levels

    def _dense_products(
        self, rows: Matrix, chosen: np.ndarray, roots: np.ndarray, shrink: int
    ) -> tuple[_Products, _Products, np.ndarray]:
        """The products and squares of the rows that fit the grid, and `_halvings` for the rest."""
        d, step = self.n_columns, self._step
        factors = np.ldexp(1 / self.space.spread, -shrink)
        outer = products.Accumulator(d + 1, 1 + (d if self.probes is None else self.probes.count))
        diagonal = products.Accumulator(d + 1)
        work = np.empty((min(step, len(chosen)), d + 1))
        fits, levels = np.empty(len(chosen), bool), np.zeros(len(chosen), np.int64)
        units = self._small_units if not shrink and (roots == 2.0**GRID_BITS).all() else None
        gram = int16.Gram(self.center) if units is not None and int16.are_quick() else None
        for start in range(0, max(len(chosen), 1), step):
            part = slice(start, start + step)
            values = as_floats(_taken(rows, chosen[part]))
            if gram is not None and len(values) and gram.add(values):
                fits[part] = True
                continue
            rounded, squares = work[: len(values)], np.zeros(d + 1)
            products.round_rows(
                values, roots[part], self.center, factors, self._limit, rounded, squares, fits[part]
            )
            projected = None if self.probes is None else self.probes.project(rounded)
            limbs = products.Limbs.split(rounded, squares)
            outer.add_product(limbs, projected or limbs)
            diagonal.add_squares(limbs, squares)
            if not fits[part].all():
                offsets = self.space.offsets(values[~fits[part]])
                levels[part][~fits[part]] = self._halvings(offsets, shrink)
        if units is not None and gram is not None and gram.n_rows:
            small = gram.upper() * np.outer(units, units)
            outer.add_whole(small)
            diagonal.add_whole(np.diagonal(small))
        return outer, diagonal, levels

    def _totals(
        self,
        outer: _Products,
        diagonal: _Products,
        weight_squares: int,
        counts: tuple[int, int],
        exponent: int,
        shrink: int,
    ) -> Totals:
        d, unit = self.n_columns, exponent - 2 * GRID_BITS
        mass = diagonal.exact(np.s_[d:], unit)
        squares = Exact.from_integers(np.array(weight_squares), 2 * exponent - _SQUARE_BITS)
        return Totals(
            sums=outer.exact(self._kept(), unit + 2 * shrink),
            mass=mass,
            weight=Exact.joined([mass, squares]),
            counts=Exact.from_integers(np.array(counts)),
            columns=Exact.joined(
                [
                    outer.exact(np.s_[:d, -1], unit + shrink),
                    diagonal.exact(np.s_[:d], unit + 2 * shrink),
                ]
            ),
            reduced=Exact.zeros(0),
        )

    def _kept(self) -> Any:
        """Which entries of the product of the extended rows are features."""
        if self.probes is not None:
            return np.s_[:-1, :-1]
        upper = ~np.tri(self.n_columns + 1, k=-1, dtype=bool)
        upper[:, -1] = False
        return upper

    def _halvings(self, offsets: Matrix, shrink: int) -> np.ndarray:
        """How often to halve each centred row so that it fits the grid; −1 if it is not finite."""
        reach = csr.largest(offsets, self.space.spread)
        with np.errstate(over="ignore", invalid="ignore"):
            finite = np.maximum(reach, csr.largest(offsets)) < LARGEST_VALUE
            steps = np.ceil(np.log2(reach * 2.0**GRID_BITS / self._limit) / _SHRINK_STEP)
        return np.where(finite, np.maximum(steps * _SHRINK_STEP, shrink + _SHRINK_STEP), -1)

    def _own_record(self) -> Record:
        if self.probes is None:
            return Record(self.kind)
        return Record(self.kind, {}, {"probes": self.probes.entries, "gains": self.probes.gains})

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        arrays = record.arrays
        return {"probes": Probes(arrays["probes"], arrays["gains"]) if "probes" in arrays else None}


def _roots(weights: np.ndarray) -> np.ndarray:
    """A row is scaled by the root of its weight, which rides along as one more column."""
    return np.rint(np.sqrt(weights) * 2.0**GRID_BITS)


def _squares(weights: np.ndarray) -> int:
    return int(np.rint(np.square(weights) * 2.0**_SQUARE_BITS).astype(np.int64).sum())


def _taken(rows: Matrix, indices: np.ndarray) -> Matrix:
    """The rows at ascending `indices`."""
    consecutive = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return rows[indices[0] : indices[-1] + 1] if consecutive else rows[indices]
