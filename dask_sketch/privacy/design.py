"""Feature maps, their size and their subsampling, from public or paid numbers alone."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dask_sketch import limits
from dask_sketch.features.base import FeatureMap, Request, class_of
from dask_sketch.features.design import draw_radii
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.operators import block_width
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.kernels.simd import round_up
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.sensitivity import Mask, check_provable, wave_bound
from dask_sketch.threads import one_blas_thread

TYPICAL_POWER = 0.25  # the mean of |value|² in a Fourier sketch at the right scale
_BAND = 1.2, 3.5  # the lengths of most frequencies; the top rises with the number of clusters
_LOWEST, _LOW_SHARE = 0.1, 0.18  # the others lie from here up to that band
_ROBUST_BAND = 0.3, 15.0
_QUIET = 2e-4  # the variance of each value up to which a larger sketch is worth more Laplace noise
_NEGLIGIBLE = 1e-5  # a variance from subsampling that no decoder notices


def count_share(size: int, gaussian: bool) -> float:
    """The share of the budget for the row count that minimises the noise-to-signal ratio.

    The ratio is A / (1 − s)^p + B / s^p, with p = 1 for Gaussian noise and 2 for Laplace noise,
    so s / (1 − s) = (B / A)^(1 / (p + 1)). It does not depend on the number of rows.
    """
    if gaussian:
        odds = math.sqrt(TYPICAL_POWER / (2 * size))
    else:
        odds = (TYPICAL_POWER / (4 * size**2)) ** (1 / 3)
    return max(odds / (1 + odds), 0.005)  # the floor keeps `n_samples` useful


def wave_variance(budget: Budget, share: float, mask: Mask, n_rows: float) -> float:
    """The variance that noise and subsampling add to each value of a Fourier sketch."""
    deviation = budget.deviation(wave_bound(mask), share)
    return (1 / mask.chance - 1) / n_rows + 2 * (deviation / (mask.chance * n_rows)) ** 2


def wave_size(request: Request, n_columns: int, budget: Budget, n_rows: float) -> int:
    """m: as for an exact sketch where the noise allows, and never too small for the model."""
    if request.size is not None:
        return request.size
    unknowns = request.k * (n_columns + 1)
    least, most = max(2 * unknowns, 96), max(512, 8 * request.k * min(n_columns, 32))
    # With Gaussian noise each value's variance grows as m, so more values lose nothing. With
    # Laplace noise it grows as m².
    variance = wave_variance(budget, budget.left, Mask(1.0, 1), n_rows)
    affordable = most if budget.gaussian else math.sqrt(_QUIET / variance)
    size = int(max(least, min(affordable, most)))
    return min(round_up(size, block_width(request.operator, n_columns)), limits.MAX_SIZE)


def wave_subsample(size: int, width: int, scheme: str, budget: Budget, n_rows: float) -> int | None:
    """Features for each row: halved for as long as that adds next to no error."""
    full = wave_variance(budget, budget.left, Mask(1.0, size), n_rows)
    chosen, trial = None, size // 2
    while trial >= width:
        mask = Mask.of(Sampling(trial, scheme), size, width)
        if wave_variance(budget, budget.left, mask, n_rows) > 1.05 * full + _NEGLIGIBLE:
            break
        chosen, trial = trial, trial // 2
    return chosen


def _stand_in(center: np.ndarray, variance: np.ndarray) -> Pilot:
    """Two rows with this mean and variance."""
    return Pilot(center + np.outer([-1, 1], np.sqrt(variance)), np.full(2, 0.5), center, variance)


def public_space(center: np.ndarray, variance: np.ndarray, standardize: bool) -> Space:
    """Working coordinates for rows of this mean and variance."""
    return replace(Space.of(_stand_in(center, variance), standardize=standardize), public=True)


def public_map(
    request: Request,
    center: np.ndarray,
    variance: np.ndarray,
    rng: np.random.Generator,
    *,
    doubt: float = 1.0,
) -> FeatureMap:
    """A map for rows of this mean and variance, or `doubt` times narrower. Sinusoids need a size.

    It has no basis, since principal directions would have to be paid for.
    """
    check_provable(request.kind)
    maker = class_of(request.kind)
    if issubclass(maker, FourierFeatures):
        space = public_space(center, variance, request.standardize)
        return maker._drawn(request, space, _radii(request, center.size, doubt, rng), rng)
    with one_blas_thread():
        features = maker._design(request, _stand_in(center, variance), rng)
    return replace(features, space=replace(features.space, public=True))


def _radii(request: Request, d: int, doubt: float, rng: np.random.Generator) -> np.ndarray:
    """The lengths of the frequencies, for columns of unit variance.

    No trial clustering is paid for, so the main band covers the widths that k clusters usually
    have. A few longer sinusoids see remote clusters, and lead a decoder to the others.
    """
    assert request.size is not None
    narrowing = request.k ** (1 / d)
    if request.kind == "robust":  # heavy tails swell the variance, so the laws are far narrower
        band = _ROBUST_BAND[0], _ROBUST_BAND[1] * doubt * narrowing
        return draw_radii("multiscale", request.size, d, band, rng)
    band = _BAND[0], _BAND[1] * doubt * narrowing
    low = int(_LOW_SHARE * request.size) * (request.radii == "auto")
    main = draw_radii(request.radii, request.size - low, d, band, rng)
    return rng.permutation(np.r_[main, draw_radii("multiscale", low, d, (_LOWEST, band[0]), rng)])
