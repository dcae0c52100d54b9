"""Fourier features for heavy tails, at a scale that no mean or variance decides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_sketch import limits
from dask_sketch.features.base import Request
from dask_sketch.features.design import check_decodable, draw_radii
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.lifted import dense_rows
from dask_sketch.features.operators import block_width
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.simd import round_up

_TRIAL_ROWS = 4096  # enough for the quantiles that set the scale
_LEAST_SIZE = 1024
# For each component: five for each number in its location and shape, or without correlations four.
_FEATURES_PER_COLUMN = 48, 8
_ROOMY = 2**20  # columns × features, up to which decoding takes seconds
_NEAR = 0.25  # the share of a component's pairs of rows whose gap sets a column's scale
_FAR = 0.95  # the share of the rows across which the longest wave turns by under half a radian
_FADED = 0.01  # of the power that k equal components have at frequency zero
_OCTAVES = 12  # searched for the frequency at which the power has faded
_UNLIKE = 0.08  # a difference in a value that well over 4% of the rows must cause


def check_width(n_columns: int, size: int) -> None:
    """Refuse a sketch whose frequencies are too many to decode stable laws with."""
    remedy = "Use fewer columns, or fewer components."
    limits.check_product(limits.MAX_STABLE_ENTRIES, remedy, columns=n_columns, features=size)


def _column_scales(rows: np.ndarray, k: int) -> np.ndarray:
    """A short gap between two rows, in each column: a component's width, and not the data's."""
    gaps = np.abs(np.concatenate([rows - np.roll(rows, shift, axis=0) for shift in (1, 2, 3)]))
    return np.array([np.quantile(g[g > 0], _NEAR / k) * k if g.any() else 1.0 for g in gaps.T])


def _faded_radius(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.Generator
) -> float:
    """The length of frequency past which the characteristic function holds next to nothing."""
    directions = rng.standard_normal((points.shape[1], 32))
    angles = (points @ (directions / np.linalg.norm(directions, axis=0))).astype(np.float32)
    noise = float(weights @ weights)
    for radius in 2.0 ** np.arange(-3, _OCTAVES - 3, 0.5, dtype=np.float32):
        power = (weights @ np.cos(radius * angles)) ** 2 + (weights @ np.sin(radius * angles)) ** 2
        if power.mean() < max(_FADED / k**2, noise) + noise:
            break
    return float(radius)


@dataclass(frozen=True, eq=False, repr=False)
class RobustFeatures(FourierFeatures):
    """Fourier features about the median, from sinusoids that span the rows to ones that fade."""

    kind = "robust"
    _sees_outliers = False  # its scale is chosen so that far rows do not matter

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> RobustFeatures:
        rows, weights = (part[:_TRIAL_ROWS] for part in dense_rows(pilot, rng))
        weights, d = weights / weights.sum(), rows.shape[1]
        center = np.quantile(rows, 0.5, axis=0, weights=weights, method="inverted_cdf")
        typical = rng.choice(len(rows), len(rows), p=weights)  # far rows may have been favoured
        scale = _column_scales(rows[typical], request.k)
        space = Space(center, scale, scale, standardized=True)
        points = np.clip(space.to_working(rows), -1e12, 1e12)
        top = _faded_radius(points, weights, request.k, rng)
        reach = np.quantile(np.sqrt(np.mean(points[typical] ** 2, axis=1)), _FAR)
        band = float(np.clip(0.5 / (reach or 1.0), top * 1e-5, top / 30)), top
        most, fewest = (count * request.k * d for count in _FEATURES_PER_COLUMN)
        wanted = max(min(most, _ROOMY // d), fewest, _LEAST_SIZE)
        wanted = min(wanted, limits.MAX_SIZE)
        size = request.size or round_up(wanted, block_width(request.operator, d))
        check_decodable(request.k, size)
        check_width(d, size)
        radii = draw_radii(
            "multiscale" if request.radii == "auto" else request.radii, size, d, band, rng
        )
        return cls._drawn(request, space, radii, rng)

    @property
    def _needs_every_column(self) -> bool:
        return False  # heavy tails have no moments to check

    def _falls_short(self, pilot: Pilot, whole: Pilot, in_memory: bool) -> bool:
        return False

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        """Whether the pilot's own sketch is unlike that of all the rows."""
        rows, weights = (part[:_TRIAL_ROWS] for part in dense_rows(pilot, np.random.default_rng(0)))
        weights, some = weights / weights.sum(), slice(64)
        angles = self.space.to_working(rows) @ self.operator.matrix()[:, some]
        gaps = np.abs(weights @ np.exp(1j * angles) - self._values(totals)[some])
        return bool(gaps.max() > max(_UNLIKE, 4 * np.linalg.norm(weights)))
