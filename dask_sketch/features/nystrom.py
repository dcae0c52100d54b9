"""The directions along which a Nyström sketch measures the covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from dask_sketch.features.frozen import Frozen
from dask_sketch.features.space import Pilot, Space
from dask_sketch.kernels import products
from dask_sketch.kernels.csr import Matrix

ROW_BITS = 30  # a rounded row's entries may reach 2^30
_LENGTH = 2.0 ** (53 - ROW_BITS)  # so with this ℓ₁ length, a projection is exact in float64
_LARGEST_GAIN = 2.0 ** (products.MAX_BITS - 53)
_AIMED_SHARE = 0.85  # the others are random, and find what the pilot did not show


@dataclass(frozen=True, eq=False)
class Probes(Frozen):
    """The matrix `entries` × `gains`. Whole entries make a row's projection the same anywhere."""

    entries: np.ndarray  # int32 (d, count)
    gains: np.ndarray  # float64 (count,)

    def __post_init__(self) -> None:
        if not (
            self.entries.ndim == 2
            and self.entries.dtype.kind == "i"
            and self.gains.shape == self.entries.shape[1:]
            and ((self.gains > 0) & (self.gains <= _LARGEST_GAIN)).all()
            and np.abs(self.entries).sum(axis=0, dtype=np.int64).max() <= _LENGTH
        ):
            raise ValueError("The probes' arrays do not describe a matrix.")
        super().__post_init__()

    @classmethod
    def draw(cls, count: int, space: Space, pilot: Pilot, rng: np.random.Generator) -> Probes:
        """The pilot's leading directions, which are worth a further pass, and random ones."""
        rows = space.scaled(pilot.rows).astype(np.float32)
        rows = rows * np.sqrt(pilot.weights, dtype=np.float32)[:, None]
        rows = rows.tocsr() if pilot.is_sparse else rows
        aimed = _leading(rows, int(_AIMED_SHARE * count), rng)
        random = rng.standard_normal((count - len(aimed), space.n_columns), np.float32)
        to_spreads = (space.spread / space.scale).astype(np.float32)
        deviations = np.zeros(count)
        deviations[: len(aimed)] = np.linalg.norm(rows @ aimed.T, axis=0)
        return cls.along(np.vstack([aimed, random]), to_spreads, deviations)

    @classmethod
    def along(cls, directions: np.ndarray, spreads: np.ndarray, deviations: np.ndarray) -> Probes:
        """Probes along `directions` (count, d), for columns whose spreads are `spreads`.

        `deviations` has the standard deviation of the rows' products with each, or 0 if unknown.
        """
        entries = directions * spreads
        # Cutting towards zero keeps the length within its bound.
        factors = 0.999 * _LENGTH / np.abs(entries).sum(axis=1, dtype=np.float64)
        entries *= factors[:, None]
        np.trunc(entries, out=entries)
        # Gains leave each projection about as large as one column, so both are rounded alike.
        typical = np.maximum(np.linalg.norm(entries, axis=1), deviations * factors)
        gains = 1 / np.maximum(typical, 1 / _LARGEST_GAIN)
        return cls(np.ascontiguousarray(entries.T, np.int32), gains)

    @property
    def count(self) -> int:
        return self.gains.size

    def matrix(self) -> np.ndarray:
        """(d, count), for rows that are measured in each column's spread."""
        return self.entries * self.gains

    @cached_property
    def _floats(self) -> np.ndarray:
        return self.entries.astype(np.float64)

    def project(self, rounded: np.ndarray) -> products.Limbs:
        """The rounded projections of rounded rows. Their last column is carried along."""
        result = np.empty((len(rounded), self.count + 1))
        result[:, :-1] = np.rint((rounded[:, :-1] @ self._floats) * self.gains)
        result[:, -1] = rounded[:, -1]
        return products.Limbs.split(result, np.einsum("ij,ij->j", result, result))


def _leading(rows: Matrix, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` leading right singular vectors of `rows`, roughly, as rows of any length."""
    n_rows, n_columns = rows.shape
    if n_rows <= 2 or not (count and abs(rows).max()):  # two rows stand in for private data
        return np.empty((0, n_columns), np.float32)
    if n_rows > 4 * count or not isinstance(rows, np.ndarray):
        span = rng.standard_normal((n_rows, count + 8), np.float32)
        for _ in range(2):  # LU keeps the columns apart, at a fraction of the cost of QR
            span = scipy.linalg.lu(rows @ (rows.T @ span), permute_l=True, check_finite=False)[0]
        span = scipy.linalg.qr(rows @ (rows.T @ span), mode="economic", check_finite=False)[0]
        rows = span.T @ rows
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    count = min(count, int(np.sum(values > 1e-10 * values[-1])))
    found = vectors[:, ::-1][:, :count].T.astype(np.float32) @ rows
    return found[found.any(axis=1)]
