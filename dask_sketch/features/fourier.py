"""Random Fourier features, plain and quantized."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dask_sketch.features import design, suitability
from dask_sketch.features.base import Request
from dask_sketch.features.operators import Operator
from dask_sketch.features.projected import ProjectedFeatures
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels import accumulate as loop
from dask_sketch.kernels.simd import aligned, padded
from dask_sketch.store import Record

_SQUARE_WAVE = 2 * np.sqrt(2) / np.pi  # the first harmonic of sign(cos t) / √2
_MAX_BOOST = 40  # so far out, float32 has no phase left to keep, and more could overflow


@dataclass(frozen=True, eq=False, repr=False)
class FourierFeatures(ProjectedFeatures):
    """Φ(x) = exp(i t), with t = (x − center) Ω.

    With a `dither` they are quantized: Φ(x) = (sign cos(t + dither) + i sign sin(t + dither)) / √2.
    """

    _options = (*ProjectedFeatures._options, "radii")
    _has_sinusoids = True

    dither: np.ndarray | None = None  # float32 (m,), radians

    def __post_init__(self) -> None:
        if self.dither is not None and not (
            self.dither.shape == (self.size,) and np.isfinite(self.dither).all()
        ):
            raise ValueError("dither needs one finite angle for each feature.")
        super().__post_init__()

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> FourierFeatures:
        return cls._drawn(request, *design.choose(request, pilot, rng), rng)

    @classmethod
    def _drawn(
        cls, request: Request, space: Space, radii: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """A map whose frequencies have these lengths, and random directions."""
        operator = Operator.draw(request.operator, space.rank, radii, rng)
        dither = None
        if request.kind == "quantized":
            dither = rng.uniform(0, 2 * np.pi, len(radii)).astype(np.float32)
        return cls(space, None, request.k, operator, dither)

    @property
    def kind(self) -> str:
        return "fourier" if self.dither is None else "quantized"

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to complex (n, m)."""
        angles = self._project(X).astype(np.float64)
        if self.dither is None:
            return np.exp(1j * angles)
        angles += self.dither
        real, imaginary = np.copysign(1, np.cos(angles)), np.copysign(1, np.sin(angles))
        return (real + 1j * imaginary) / np.sqrt(2)

    def _characteristic(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The estimate of E exp(i t) that `values` gives, and the factor that it took."""
        if self.dither is None:
            return values, 1.0
        return values * np.exp(-1j * self.dither.astype(float)) / _SQUARE_WAVE, 1 / _SQUARE_WAVE

    def _values(self, totals: Totals) -> np.ndarray:
        real, imaginary = self._means(totals)
        return (real + 1j * imaginary) / (1 if self.dither is None else np.sqrt(2))

    def _auto_subsample(self, n_rows: float) -> int | None:
        return design.features_per_row(self.size, n_rows)

    @property
    def _needs_every_column(self) -> bool:
        return self.space.standardized or self.k == 1  # a single centre is the columns' means

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        return (
            super()._misled(pilot, totals)
            or design.basis_misled(self.space, pilot, totals)
            or design.units_misled(self.space, totals)
        )

    def _falls_short(self, pilot: Pilot, whole: Pilot, in_memory: bool) -> bool:
        return suitability.falls_short(self.space, self.k, pilot, whole)

    @property
    def _sees_outliers(self) -> bool:
        return self.dither is None

    def _recipe(self, shrink: int) -> tuple[int, np.ndarray, np.ndarray]:
        length = self.operator.blocks.count * self.operator.width
        turns = 2.0 ** min(shrink, _MAX_BOOST) / (2 * np.pi)
        gains = padded(self.operator.gains * np.float32(turns), length)
        if self.dither is None:
            return loop.FOURIER, gains, aligned(0)
        return loop.QUANTIZED, gains, padded(self.dither / (2 * np.pi), length)

    def _own_record(self) -> Record:
        record = super()._own_record()
        if self.dither is not None:
            record.arrays["dither"] = self.dither
        return record

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        return {**super()._own_fields(record), "dither": record.arrays.get("dither")}
