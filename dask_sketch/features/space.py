"""Working coordinates: centred, scaled, and in high dimension reduced."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch import limits
from dask_sketch.errors import check_count
from dask_sketch.features.frozen import Frozen
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.store import Record

# A sparse column that is stored in fewer rows than this is not centred, which would fill it. Its
# mean is then within 0.6 standard deviations of zero.
CENTRED_SHARE = 1 / 4
# scikit-learn allows a constant column one rounding error for each row. Among billions of rows that
# would take Unix times for a constant, so the allowance stops growing here.
_MOST_ROUNDINGS = 1024
# The least spread, as a share of the overall deviation. A pilot's rows may show only the rounding
# noise of a column that is large elsewhere, so they are trusted less far than exact moments.
_LEAST_SPREAD, _LEAST_EXACT_SPREAD = 1e-12, 1e-30


def varies(mean: np.ndarray, variance: np.ndarray, n_rows: int) -> np.ndarray:
    """Which columns differ from a constant by more than float64's rounding of their values."""
    roundings = min(n_rows, _MOST_ROUNDINGS)
    return np.sqrt(variance) > roundings * np.finfo(np.float64).eps * np.abs(mean)


def standard_units(mean: np.ndarray, variance: np.ndarray, n_rows: int) -> np.ndarray:
    """What standardizing divides each column by: its deviation, or 1 if it is constant.

    A constant so large that its rounding noise would still count is divided by more.
    """
    deviation = np.sqrt(variance)
    return np.where(varies(mean, variance, n_rows), deviation, np.maximum(1024 * deviation, 1.0))


@dataclass(frozen=True)
class Pilot:
    """Finite rows spread over the data, and the best known mean and variance of each column."""

    rows: Matrix  # float64 (n, d): a NumPy array, or a CSR array of more than 64 columns
    weights: np.ndarray  # (n,), summing to one
    mean: np.ndarray
    variance: np.ndarray
    is_exact: bool = False  # whether a pass measured the moments on all the rows

    @classmethod
    def of(cls, rows: Matrix, weights: np.ndarray | None = None) -> Pilot:
        """A pilot whose moments are those of its rows."""
        weights = np.ones(rows.shape[0]) if weights is None else weights / weights.max()
        weights = weights / weights.sum()
        if scipy.sparse.issparse(rows):
            rows = csr.canonical(rows)
            return cls(rows, weights, *_sparse_moments(rows, weights))
        offsets = rows - rows[0]  # so that a constant column has exactly no variance
        shift = weights @ offsets
        offsets -= shift
        return cls(rows, weights, rows[0] + shift, weights @ np.square(offsets, out=offsets))

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.rows)


def _stored_sums(
    rows: scipy.sparse.csr_array, weights: np.ndarray, values: Any = 1.0
) -> np.ndarray:
    """For each column, the weighted sum of `values`, of which each stored entry has one."""
    terms = np.repeat(weights, np.diff(rows.indptr)) * values
    return np.bincount(rows.indices, terms, rows.shape[1]).astype(np.float64)


def _sparse_moments(
    rows: scipy.sparse.csr_array, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    full = np.bincount(rows.indices, minlength=rows.shape[1]) == rows.shape[0]
    zeros = np.where(full, 0.0, np.maximum(1 - _stored_sums(rows, weights), 0.0))
    origin = rows[[0]].toarray()[0] * full  # so that a constant column has exactly no variance
    mean = origin + _stored_sums(rows, weights, rows.data - origin[rows.indices])
    squares = _stored_sums(rows, weights, np.square(rows.data - mean[rows.indices]))
    return mean, squares + zeros * mean**2


@dataclass(frozen=True, eq=False)
class Space(Frozen):
    """The map u = ((x − center) / scale) @ basis.

    `scale` is one number repeated, which keeps distances, unless `standardized`. `spread` is
    each column's rough standard deviation: the unit in which its moments are rounded.
    """

    center: np.ndarray  # float64 (d,)
    scale: np.ndarray  # float64 (d,)
    spread: np.ndarray  # float64 (d,)
    basis: np.ndarray | None = None  # float32 (d, rank), orthonormal columns
    standardized: bool = False
    public: bool = False  # made from public or paid-for numbers alone, so safe to release

    def __post_init__(self) -> None:
        check_count("The number of columns", self.center.size, high=limits.MAX_COLUMNS)
        shape = (self.center.size,)
        if not self.center.shape == self.scale.shape == self.spread.shape == shape:
            raise ValueError("center and scale need one value for each column.")
        units = np.concatenate([self.scale, self.spread])
        if not (np.isfinite(self.center).all() and np.isfinite(units).all() and units.min() > 0):
            raise ValueError("center must be finite, and scale finite and positive.")
        if self.basis is not None and (self.basis.ndim != 2 or len(self.basis) != shape[0]):
            raise ValueError("basis needs one row for each column.")
        super().__post_init__()

    @classmethod
    def of(cls, pilot: Pilot, *, standardize: bool = False) -> Space:
        """Centre on the pilot's mean, and divide by one overall standard deviation.

        The columns of a sparse pilot that are mostly zero are centred on zero.
        """
        overall = float(np.sqrt(pilot.variance.mean())) or 1.0
        center, deviation = pilot.mean, np.sqrt(pilot.variance)
        if pilot.is_sparse:
            stored = _stored_sums(pilot.rows, pilot.weights)
            center = np.where(stored > CENTRED_SHARE, center, 0.0)
        if standardize:
            spread = standard_units(pilot.mean, pilot.variance, pilot.rows.shape[0])
            return cls(center, spread, spread, standardized=True)
        least = _LEAST_EXACT_SPREAD if pilot.is_exact else _LEAST_SPREAD
        spread = np.where(deviation > least * overall, deviation, overall)
        if pilot.is_sparse:  # a rare column's values are far larger than its deviation
            spread = np.clip(overall, spread, spread / np.sqrt(np.clip(stored, 1e-12, 1)))
        return cls(center, np.full(len(spread), overall), spread)

    @property
    def n_columns(self) -> int:
        return self.center.size

    @property
    def rank(self) -> int:
        """The number of working coordinates."""
        return self.n_columns if self.basis is None else self.basis.shape[1]

    def offsets(self, rows: Matrix) -> Any:
        """x − center for each row. Sparse rows give a CSR array."""
        if scipy.sparse.issparse(rows):
            return csr.centred(rows, self.center)
        with np.errstate(over="ignore"):
            return rows - self.center

    def too_far(self, rows: Matrix) -> np.ndarray:
        """Which rows a sketch skips, as not finite or so large that squares could overflow."""
        units = np.minimum(np.minimum(self.spread, self.scale), 1.0)
        return ~(csr.largest(self.offsets(rows), units) < limits.LARGEST_VALUE)

    def scaled(self, rows: Matrix) -> Any:
        """(x − center) / scale for each row. Sparse rows give a CSR array."""
        offsets = self.offsets(rows)
        if not scipy.sparse.issparse(offsets):
            return offsets / self.scale
        parts = offsets.data / self.scale[offsets.indices], offsets.indices, offsets.indptr
        return scipy.sparse.csr_array(parts, shape=offsets.shape)

    def to_working(self, rows: Matrix) -> np.ndarray:
        """Dense or sparse (n, d) in the data's units to (n, rank)."""
        scaled = self.scaled(rows)
        if self.basis is not None:
            return scaled @ self.basis
        return csr.dense(scaled)

    def to_data(self, points: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
        """(n, rank) to (n, d). What the basis leaves out comes from `mean`, or from the centre."""
        if self.basis is None:
            return points * self.scale + self.center
        origin = self.center if mean is None else mean
        return ((points - self.to_working(origin)) @ self.basis.T) * self.scale + origin

    def to_record(self) -> Record:
        arrays = {"center": self.center, "scale": self.scale, "spread": self.spread}
        if self.basis is not None:
            arrays["basis"] = self.basis
        return Record("space", {"standardized": self.standardized, "public": self.public}, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Space:
        return cls(**record.arrays, **record.attrs)  # type: ignore[arg-type]
