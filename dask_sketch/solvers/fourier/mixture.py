"""Gaussian mixtures from a Fourier sketch alone.

If k Gaussians explain the sketch to within its noise, their least-squares fit is the answer. On
real data they seldom do, and least squares then gives narrow components that ignore the tails. So
a richer density is fitted instead, and EM on points drawn from it finds the k of most likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.errors import check_choice
from dask_sketch.features.base import Sketched
from dask_sketch.solvers.fourier import diagnostics
from dask_sketch.solvers.fourier.density import Density, fit_density
from dask_sketch.solvers.fourier.growth import GrowthEffort, finish, grow
from dask_sketch.solvers.fourier.kmeans import measurements_for
from dask_sketch.solvers.fourier.measurements import (
    Measurements,
    left_out_variance,
    off_basis,
    to_data,
)
from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.fourier.partition import Cloud
from dask_sketch.solvers.fourier.resolution import resolved_centers
from dask_sketch.solvers.mixture.gaussians import Diagonal, Full, Mixture, Spherical
from dask_sketch.solvers.mixture.likelihood import Fit, Likelihood, expect_maximize, maximize
from dask_sketch.threads import one_blas_thread

# The number of dimensions of each type's array of covariances.
COVARIANCE_TYPES = {"spherical": 1, "diag": 2, "full": 3}
_DOUBT = 1.5  # standard errors below which a variance is not believed
_STARTS = 4  # a mixture's misfit has many local optima
_ACCEPT = 2.0  # a squared residual within this multiple of the noise means that the model is right
_MOST_ENTRIES = 2**25  # features × parameters of one atom, in a least-squares fit


@dataclass(frozen=True)
class FittedMixture:
    """A mixture in the data's units, heaviest component first, with residuals as for k-means."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    residual: float
    expected_residual: float
    n_steps: int  # of the last run of EM on the decoded density
    converged: bool


def count_unknowns(k: int, rank: int, covariance_type: str) -> int:
    """The free numbers in `k` Gaussians."""
    spread = (1, rank, rank * (rank + 1) // 2)[COVARIANCE_TYPES[covariance_type] - 1]
    return k * (1 + rank + spread)


def size_for_full(k: int, rank: int) -> int:
    """A number of features that resolves `k` full covariances, within the decoder's memory."""
    per_atom = count_unknowns(1, rank, "full")
    return max(1024, min(4 * k * per_atom, _MOST_ENTRIES // per_atom))


def decode_mixture(
    sketch: Sketched, k: int, covariance_type: str, reg_covar: float, rng: np.random.Generator
) -> FittedMixture:
    """`k` Gaussians for the rows behind `sketch`, with `reg_covar` added to every variance."""
    dimensions = COVARIANCE_TYPES[
        check_choice("covariance_type", covariance_type, COVARIANCE_TYPES)
    ]
    measurements = measurements_for(sketch, k, "A Gaussian mixture")
    space, rank = sketch.features.space, measurements.rank
    # A form survives the way back to the data's units only if the axes and their ratios do.
    working = 3 if space.basis is not None else max(dimensions, 1 + space.standardized)
    form = (Spherical(), Diagonal(), Full(rank))[working - 1]
    with one_blas_thread():
        density = fit_density(measurements, k, rng)
        mixture, residual, em = _fit(measurements, density, k, form, working, rng)
        mixture = _resolved(measurements, density, mixture)
    diagnostics.check_fit(
        measurements,
        mixture.weights,
        mixture.means,
        mixture.variances.sum(axis=1),
        unknowns=count_unknowns(k, rank, covariance_type) // 3,
        private=sketch.privacy is not None,
    )
    mixture = mixture.take(np.argsort(-mixture.weights, kind="stable"))
    return FittedMixture(
        mixture.weights,
        to_data(sketch, mixture.means),
        _covariances_in_data(sketch, mixture.covariances, dimensions, reg_covar),
        diagnostics.root_mean_square(residual),
        diagnostics.expected_residual(measurements),
        em.n_steps,
        em.converged,
    )


def _resolved(measurements: Measurements, density: Density, mixture: Mixture) -> Mixture:
    """`mixture`, with differences between means that the sketch cannot resolve put into spread."""
    weights = mixture.weights
    within = float(weights @ mixture.variances.sum(axis=1))
    means = resolved_centers(measurements, density, mixture.means, weights, within)
    lost = np.diag(weights @ (mixture.means - means) ** 2)
    return _in_form(weights, means, mixture.covariances + lost, mixture.form)


def _fit(
    measurements: Measurements,
    density: Density,
    k: int,
    form: Diagonal,
    dimensions: int,
    rng: np.random.Generator,
) -> tuple[Mixture, np.ndarray, Fit]:
    """The mixture in working coordinates, the residual of its density, and how EM ended."""
    rotated = Misfit(measurements.rotated(density.frame), Diagonal())
    rotated.reweigh(density.mixture)
    likely, em = _most_likely(
        measurements, _trusted(rotated, density.mixture, density.frame), k, form, dimensions, rng
    )
    per_atom = 1 + measurements.rank + len(form.products(np.eye(measurements.rank, 1)))
    affordable = int(min(2 * measurements.size // per_atom, measurements.n_rows))
    if affordable < k or per_atom * measurements.size > _MOST_ENTRIES:
        return likely, density.residual, em

    misfit, best = Misfit(measurements, form), density.residual
    for attempt in range(2):
        misfit.reweigh(likely)
        direct = finish(misfit, likely, 300)
        residual = misfit.residual(direct)
        if np.mean(np.abs(residual) ** 2 / measurements.noise) < _ACCEPT:
            trusted = _trusted(misfit, direct)
            return _in_form(trusted.weights, trusted.means, trusted.covariances, form), residual, em
        if attempt:
            break
        richer = grow(misfit, direct, max(k, min(2 * k + 2, affordable // 2)), GrowthEffort(), rng)
        if misfit.level > rotated.level:
            break
        best = misfit.residual(richer)
        likely, em = _most_likely(measurements, _trusted(misfit, richer), k, form, dimensions, rng)
    return likely, best, em


def _in_form(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, form: Diagonal
) -> Mixture:
    return Mixture(weights, means, form.from_covariances(covariances), form)


def _trusted(misfit: Misfit, mixture: Mixture, frame: np.ndarray | None = None) -> Mixture:
    """`mixture` with no variance below what the sketch resolves, and with the exact moments.

    Too small a variance costs far more likelihood than too large a one. The result has full
    covariances, and is turned back from `frame`.
    """
    whole = mixture.moments()[1].mean()
    doubt = np.minimum(_DOUBT * misfit.resolution(mixture), whole)
    values, vectors = np.linalg.eigh(mixture.covariances)
    means = mixture.means
    if frame is not None:
        means, vectors = means @ frame.T, frame @ vectors
    factors = vectors * np.sqrt(np.hypot(values, doubt[:, None]))[:, None]
    form = Full(misfit.rank)
    result = Mixture(mixture.weights, means, factors.reshape(len(means), -1), form)
    if misfit.mean is None:
        return result
    mean, variance = result.moments()
    stretch = np.sqrt(misfit.variance / np.maximum(variance, 1e-300))
    roots = (stretch[:, None] * factors).reshape(len(means), -1)
    return replace(result, means=mean + stretch * (means - mean), roots=roots)


def _most_likely(
    measurements: Measurements,
    density: Mixture,
    k: int,
    form: Diagonal,
    dimensions: int,
    rng: np.random.Generator,
) -> tuple[Mixture, Fit]:
    """The `k` Gaussians under which points from `density` are most likely."""
    count = int(min(2000 + 100 * k, 10 * measurements.n_rows + k))
    small, large = Cloud(density, count, rng), Cloud(density, 5 * count, rng)
    points = small.points.astype(float)
    floor = 1e-6 * density.moments()[1] + 1e-30
    fits = []
    for _ in range(_STARTS if k > 1 else 1):
        partitions = (small.settle(small.seeds(k, rng, False), 10, False) for _ in range(3))
        centers = min(partitions, key=lambda found: found.loss).centers - small.origin
        labels = (np.sum(centers**2, axis=1) - 2 * points @ centers.T).argmin(axis=1)
        start = maximize(points, np.eye(k)[labels].T * small.weights, dimensions, floor)
        fits.append(expect_maximize(start, points, small.weights, floor, 30))
    model: Likelihood = max(fits, key=lambda fit: fit[1])[0]
    last = expect_maximize(model, large.points.astype(float), large.weights, floor, 15)
    model = last.model
    roots = model.roots.reshape(k, -1) if dimensions == 3 else form.from_deviations(model.roots)
    return Mixture(model.weights, model.means + large.origin, roots, form), last


def _covariances_in_data(
    sketch: Sketched, covariances: np.ndarray, dimensions: int, reg_covar: float
) -> np.ndarray:
    """Working covariances (k, r, r) in the data's units, as (k,), (k, d) or (k, d, d)."""
    space = sketch.features.space
    back = space.scale[:, None] * (np.eye(space.rank) if space.basis is None else space.basis)
    variances = np.stack([np.sum(back @ each * back, axis=1) for each in covariances])
    variances += left_out_variance(sketch)
    # The last two terms keep each matrix positive definite in floating point.
    floor = reg_covar + 1e-10 * variances + (1e-15 * space.spread) ** 2
    if dimensions < 3:
        return variances + floor if dimensions == 2 else (variances + floor).mean(axis=1)
    identity = np.eye(space.n_columns)
    rest = off_basis(sketch, identity)
    full = back @ covariances @ back.T + rest.T @ rest
    return (full + full.mT) / 2 + floor[:, :, None] * identity
