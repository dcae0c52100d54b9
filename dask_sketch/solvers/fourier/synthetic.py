"""Synthetic rows from a sketch: for the user, and to stand in for the data in a fit."""

from __future__ import annotations

import numpy as np

from dask_sketch.features.base import Sketched
from dask_sketch.features.categories import with_drawn
from dask_sketch.solvers.cells import sample_cells
from dask_sketch.solvers.fourier.density import fit_density
from dask_sketch.solvers.fourier.growth import GrowthEffort, grow, single
from dask_sketch.solvers.fourier.measurements import (
    Measurements,
    off_basis,
    public_bounds,
    to_data,
)
from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.fourier.partition import Cloud
from dask_sketch.solvers.mixture.gaussians import Full, Mixture
from dask_sketch.threads import one_blas_thread

_MEMBERS = 6  # densities that each explain the sketch. Their errors differ, and average out
_MOST_ENTRIES = 2**22  # features × the numbers in one full Gaussian
_DOUBT = 0.3  # standard errors added to each variance. More would flatten the slopes
_CLOUD = 30_000  # rows in all, which keeps their sampling error under 1% of a deviation
_MOST_NOISE = 0.01  # the share of the sketch's power that noise may put into a model


def sample(sketch: Sketched, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` rows (n, d) in the data's units, drawn from a mixture fitted to `sketch`."""
    rows = (sample_cells if sketch.features._has_cells else _sample_density)(sketch, n, rng)
    if (bounds := public_bounds(sketch)) is not None:
        return np.clip(rows, *bounds)
    if (norm := getattr(sketch.privacy, "norm", None)) is not None:
        norm *= 1 - 1e-12  # so that no rounding leaves a row outside
        rows *= norm / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), norm)
    return rows


def _sample_density(sketch: Sketched, n: int, rng: np.random.Generator) -> np.ndarray:
    measurements = Measurements.of(sketch, "sample")
    with one_blas_thread():
        density = fit_density(measurements, max(sketch.features.k, 2), rng)
    mixture = density.mixture
    atoms = rng.choice(len(mixture), n, p=mixture.weights)
    white = rng.standard_normal((n, measurements.rank))
    points = mixture.means[atoms] + white * np.sqrt(mixture.variances)[atoms]
    points = points @ density.frame.T
    if measurements.mean is not None and measurements.variance is not None:
        # A column too narrow for the sketch to see is still known by its exact variance.
        offsets = mixture.means @ density.frame.T - measurements.mean
        spread = mixture.weights @ (offsets**2 + mixture.variances @ density.frame.T**2)
        wide = spread > 1.05 * measurements.variance
        share = np.divide(measurements.variance, spread, out=np.ones_like(spread), where=wide)
        points = measurements.mean + np.sqrt(share) * (points - measurements.mean)
    rows = to_data(sketch, points)
    if sketch.features.space.basis is not None:
        rows += off_basis(sketch, rng.standard_normal(rows.shape))
    if blocks := sketch.features._category_blocks:
        rows = with_drawn(
            rows, to_data(sketch, mixture.means @ density.frame.T)[atoms], blocks, rng
        )
    return rows


def is_drowned(measurements: Measurements, unknowns: int) -> bool:
    """Whether privacy noise leaves too little of the sketch to learn `unknowns` numbers from."""
    added = np.mean(measurements.noise - measurements.sampling)
    power = np.sum(np.abs(measurements.values) ** 2 - added)
    return bool(added * unknowns > _MOST_NOISE * power)


def stand_in_rows(
    sketch: Sketched, measurements: Measurements, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted rows in the data's units, with detail enough for `k` components."""
    rank, size = measurements.rank, measurements.size
    unknowns = 1 + rank + rank * (rank + 1) // 2
    parts = []
    for _ in range(_MEMBERS if unknowns * size <= _MOST_ENTRIES // 4 else 2):
        if unknowns * size <= _MOST_ENTRIES:
            misfit = Misfit(measurements, Full(rank))
            most = min(4 * k + 8, max(3 * size // unknowns, k), measurements.n_rows + 2)
            found = grow(misfit, single(misfit), int(most), GrowthEffort(renewals=0), rng)
            doubt = np.minimum(_DOUBT * misfit.resolution(found), found.moments()[1].mean())
            roots = misfit.form.from_covariances(
                found.covariances + doubt[:, None, None] * np.eye(rank)
            )
            mixture, frame = Mixture(found.weights, found.means, roots, found.form), np.eye(rank)
        else:
            density = fit_density(measurements, k, rng)
            mixture, frame = density.mixture, density.frame
        cloud = Cloud(mixture, int(min(_CLOUD // _MEMBERS, 20 * measurements.n_rows)), rng)
        parts.append(((cloud.points + cloud.origin) @ frame.T, cloud.weights))
    points, weights = map(np.concatenate, zip(*parts, strict=True))
    rows = to_data(sketch, points)
    return rows + off_basis(sketch, rng.standard_normal(rows.shape)), weights
