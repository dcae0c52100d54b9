"""Moments up to the fourth, in the leading directions, for ICA."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketch import limits
from dask_sketch.features.base import Request
from dask_sketch.features.covariance import CovarianceFeatures, whole_size
from dask_sketch.features.lifted import LiftedFeatures, dense_rows, unpacked
from dask_sketch.features.nystrom import Probes
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import as_floats, read_only
from dask_sketch.kernels.lifting import monomials
from dask_sketch.store import Record

_SPARE_DIRECTIONS = 2  # so that the whole pass, and not the pilot, picks the last components
_SPARE_PROBES = 8  # these show a direction that the pilot missed
_WHOLE_UP_TO = 2**20  # values, which is 52 directions; past that, random features cost far less
_PROBES_PER_DIRECTION = 8  # the error in the components falls as the root of this
_MONOMIAL_SPREAD = 4.0  # keeps the products of typical rows within one float64
_FLOOR = 1e-8  # of a column's variance: a fainter direction is magnified no more, being rounding
_SHORTFALL = 0.8  # the share of a principal variance that the directions must hold


def _count_probes(request: Request, rank: int) -> int | None:
    """Random quadratics to multiply the monomials by; None if all their products fit."""
    length = whole_size(rank + 1) - 1
    size = request.size or max(_WHOLE_UP_TO, _PROBES_PER_DIRECTION * rank * length)
    if size >= whole_size(length):
        return None
    count = min(size, limits.MAX_SIZE // 2) // length
    if count < rank:
        remedy = f"Leave size out, or pass at least {rank * length:,}"
        raise ValueError(
            f"Fourth moments for {request.k:,} components do not fit in {count * length:,} values. "
            f"{remedy if rank * length <= limits.MAX_SIZE // 2 else 'Ask for fewer components'}."
        )
    return count


@dataclass(frozen=True, eq=False, repr=False)
class QuarticFeatures(LiftedFeatures):
    """Products of the monomials ψ, of degree one and two, of u = (x − origin) `directions`.

    Φ(x) is the upper triangle of ψψᵀ, or where that is too large, ψ times each of some random
    quadratics in u. Then comes ψ itself, and then a covariance sketch of x.
    """

    kind = "quartic"
    _wants_tall_blocks = True
    _privacy_refusal = (
        "ICA's sketch of fourth moments has no proven sensitivity, so it cannot be made "
        "private. Leave privacy out, or use PCA, which can."
    )

    origin: np.ndarray  # float64 (d,). Unlike the centre it is not rounded off the rows' span
    directions: np.ndarray  # float64 (d, rank), which whiten the pilot

    def __post_init__(self) -> None:
        if not (
            self.directions.shape == (self.n_columns, self.rank)
            and self.inner.n_columns == whole_size(self.rank + 1) - 1
            and self.origin.shape == (self.n_columns,)
            and np.isfinite(self.origin).all()
            and np.isfinite(self.directions).all()
        ):
            raise ValueError("The directions do not fit the columns and the monomials.")
        super().__post_init__()

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> QuarticFeatures:
        d = pilot.mean.size
        rank = min(d, request.k + _SPARE_DIRECTIONS)
        count = _count_probes(request, rank)
        size = min((2 * rank + _SPARE_PROBES) * d, whole_size(d))
        linear = CovarianceFeatures._design(replace(request, k=rank, size=size), pilot, rng)
        space, (rows, weights) = linear.space, dense_rows(pilot, rng)
        points = (rows - pilot.mean) * np.sqrt(weights)[:, None]
        # Columns of any scale are made alike first, or the small ones would be lost to rounding.
        spread = space.spread[:, None]
        span = np.eye(d) if rank == d else np.linalg.qr(_leading(linear, points, rank) * spread)[0]
        directions = span / spread
        scores = points @ directions
        variances, axes = np.linalg.eigh(scores.T @ scores)
        directions = directions @ axes / np.sqrt(np.maximum(variances, _FLOOR))

        zeros = np.zeros(whole_size(rank + 1) - 1)
        lifted = Space(zeros, zeros + _MONOMIAL_SPREAD, zeros + _MONOMIAL_SPREAD)
        probes = count and Probes.draw(count, lifted, Pilot.of(zeros[None]), rng)
        inner = CovarianceFeatures(lifted, None, request.k, probes or None)
        return cls(space, None, request.k, inner, linear, pilot.mean, directions)

    @property
    def rank(self) -> int:
        """The number of directions."""
        return self.directions.shape[-1]

    @property
    def size(self) -> int:
        return self.inner.size + self.inner.n_columns + self.linear.size

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to (n, m)."""
        rows = as_floats(self._check_rows(X))
        lifted = self._lift(rows)
        parts = self.inner.transform(lifted), lifted / _MONOMIAL_SPREAD, self.linear.transform(rows)
        return np.hstack(parts)

    def _lift(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), self.inner.n_columns))
        monomials(rows, read_only(self.origin), read_only(self.directions), out)
        return out

    def _sums(self, inner: Totals, linear: Totals) -> Exact:
        first = Exact(inner.columns.digits[:, : self.inner.n_columns], inner.columns.lowest)
        return Exact.joined([inner.sums, first, linear.sums])

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """E ψψᵀ or E ψψᵀΩ, E ψ, and the values of `linear`."""
        length = self.inner.n_columns
        products, mean, linear = np.split(values, np.cumsum([self.inner.size, length]))
        products = unpacked(self.inner, products) * _MONOMIAL_SPREAD**2
        return products, mean * _MONOMIAL_SPREAD, linear

    def _cross_covariance(self, totals: Totals) -> tuple[np.ndarray, np.ndarray]:
        """Cov(x, x Ω) and Ω, which is `linear.matrix()`. Its span holds the directions."""
        space, matrix = self.space, self.linear.matrix()
        products = unpacked(self.linear, self._split(self._values(totals))[2])
        shift = totals.moments(space).mean - space.center  # type: ignore[union-attr]
        return products * space.spread[:, None] - np.outer(shift, shift @ matrix), matrix

    def _loadings(self, totals: Totals) -> np.ndarray:
        """Cov(x, u), of shape (d, rank)."""
        cross, matrix = self._cross_covariance(totals)
        spread = self.space.spread[:, None]
        return cross @ np.linalg.lstsq(matrix * spread, self.directions * spread, rcond=None)[0]

    def _misses_directions(self, totals: Totals, count: int) -> bool:
        """Whether the rows have `count` leading directions that the map's do not span."""
        if self.rank == self.n_columns:
            return False
        scale = self.space.scale[:, None]
        cross, matrix = self._cross_covariance(totals)
        whole = _explained(cross / scale, matrix.T @ cross)[:count]
        loadings = self._loadings(totals)
        held = _explained(loadings / scale, self.directions.T @ loadings)[:count]
        return bool((held < _SHORTFALL * whole - 1e-6 * whole[0]).any())

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        if totals.moments(self.space) is None:
            return False
        # Moments are right at any scale that their grid resolves.
        mean = self._split(self._values(totals))[1]
        squares = mean[np.equal(*np.triu_indices(self.rank + 1))[:-1]]
        coarse = squares.max() < 2.0**-6 and pilot.variance.any()
        return bool(coarse or self._misses_directions(totals, self.k))

    def _own_record(self) -> Record:
        record = super()._own_record()
        record.arrays.update(origin=self.origin, directions=self.directions)
        return record

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        return super()._own_fields(record) | {k: record.arrays[k] for k in ("origin", "directions")}


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 1.0)


def _leading(linear: CovarianceFeatures, points: np.ndarray, rank: int) -> np.ndarray:
    """The directions of most variance among those that `linear` measures, in the data's units."""
    scale = linear.space.scale[:, None]
    basis = np.linalg.qr(linear.matrix() * scale)[0] / scale
    scores = points @ basis
    return basis @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1][:, :rank]


def _explained(cross: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The principal variances of the part of x that y predicts, from Cov(x, y) and Cov(y)."""
    units = np.sqrt(_positive(np.diagonal(covariance)))
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    white = axes / np.sqrt(np.maximum(variances, 1e-9)) * (variances > 1e-9)
    return np.linalg.svd(cross / units @ white, compute_uv=False) ** 2
