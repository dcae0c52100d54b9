"""Working coordinates: centred, scaled, and in high dimension reduced."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_sketch import limits
from dask_sketch.errors import check_count
from dask_sketch.features.frozen import Frozen
from dask_sketch.store import Record


@dataclass(frozen=True)
class Pilot:
    """Finite rows spread over the data, and the best known mean and variance of each column."""

    rows: np.ndarray  # float64 (n, d)
    weights: np.ndarray  # (n,), summing to one
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray | None = None) -> Pilot:
        """A pilot whose moments are those of its rows."""
        weights = np.ones(len(rows)) if weights is None else weights / weights.max()
        weights = weights / weights.sum()
        offsets = rows - rows[0]  # so that a constant column has exactly no variance
        shift = weights @ offsets
        offsets -= shift
        return cls(rows, weights, rows[0] + shift, weights @ np.square(offsets, out=offsets))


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
        """Centre on the pilot's mean, and divide by one overall standard deviation."""
        overall = float(np.sqrt(pilot.variance.mean())) or 1.0
        deviation = np.sqrt(pilot.variance)
        if standardize:
            spread = np.where(deviation > 0, deviation, 1.0)
            return cls(pilot.mean, spread, spread, standardized=True)
        spread = np.where(deviation > 1e-12 * overall, deviation, overall)
        return cls(pilot.mean, np.full(len(spread), overall), spread)

    @property
    def n_columns(self) -> int:
        return self.center.size

    @property
    def rank(self) -> int:
        """The number of working coordinates."""
        return self.n_columns if self.basis is None else self.basis.shape[1]

    def to_working(self, rows: np.ndarray) -> np.ndarray:
        """(n, d) in the data's units to (n, rank)."""
        scaled = (rows - self.center) / self.scale
        return scaled if self.basis is None else scaled @ self.basis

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
