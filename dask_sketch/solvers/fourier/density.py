"""A flexible model of the data's density, from which centres and synthetic rows are drawn."""

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.features.design import check_decodable
from dask_sketch.solvers.fourier.growth import GrowthEffort, grow, renew, single
from dask_sketch.solvers.fourier.measurements import Measurements
from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.mixture.gaussians import Diagonal, Mixture

_ATOMS_PER_CLUSTER = 3  # real clusters are not Gaussian, so each takes several
_SPARE_ATOMS = 8  # for outliers, whatever k is
_EFFORT = GrowthEffort(renewals=0)  # in a noisy sketch, renewal drops small, remote clusters
# For a few rows.
_LIGHT_EFFORT = GrowthEffort(steps=15, final_steps=40, candidates=64, renewals=1)
_MOST_ENTRIES = 2**26  # atoms × features
_VISIBLE = 5  # standard errors by which a light atom must show in a noisy sketch
_HEAVY = 0.02  # more weight than an error in the count explains
_STIFF = 1e5  # the variance of all the data over that which the frequencies look for
_TIGHT = 500  # past this ratio, growth alone leaves enough blur to merge clusters


@dataclass(frozen=True)
class Density:
    """A mixture over the rotated rows u @ `frame`, and the values that it leaves unexplained."""

    mixture: Mixture
    frame: np.ndarray
    residual: np.ndarray


def fit_density(
    measurements: Measurements, k: int, rng: np.random.Generator, *, thorough: bool = True
) -> Density:
    """Fit enough diagonal Gaussians to place `k` centres by. If not `thorough`, only split."""
    size = measurements.size
    check_decodable(k, size)
    frame = principal_axes(measurements)
    misfit = Misfit(measurements.rotated(frame), Diagonal())
    # Each atom has 2r + 1 unknowns, and each feature gives two equations.
    affordable = max(k, min(size // (2 * measurements.rank + 1), _MOST_ENTRIES // size))
    wanted = min(_ATOMS_PER_CLUSTER * k + _SPARE_ATOMS, 3 * k // 2 + 64)
    most = min(wanted, affordable, measurements.n_rows + 2)
    effort = _LIGHT_EFFORT if measurements.n_rows <= 100 and measurements.rank <= 10 else _EFFORT
    if most * size > _MOST_ENTRIES // 8:
        effort = replace(effort, final_steps=80)
    effort = effort if thorough else replace(effort, candidates=0, renewals=0)
    mixture = grow(misfit, single(misfit), int(most), effort, rng)
    if misfit.mean is not None and misfit.knee * misfit.variance.sum() > _STIFF:
        # Outliers so far away tie the bulk to their slightest error, through the exact moments.
        # Now that they are found, let it go.
        misfit = Misfit(replace(misfit.measurements, mean=None, variance=None), Diagonal())
        mixture = grow(misfit, mixture, int(most), replace(effort, candidates=0, renewals=6), rng)
    if measurements.variance is not None and misfit.knee * measurements.variance.sum() > _TIGHT:
        mixture = renew(misfit, mixture, effort, rng)
    # An atom far lighter than one row fits rounding errors, but if remote it would claim a centre.
    mixture = mixture.take(
        mixture.weights >= min(0.02 / measurements.n_rows, mixture.weights.max())
    )
    if measurements.mean is None:
        mixture = _drop_spurious_atoms(misfit, mixture)
    return Density(mixture, frame, misfit.residual(mixture))


def _drop_spurious_atoms(misfit: Misfit, mixture: Mixture) -> Mixture:
    """A noisy count that is too high leaves spare weight, which hides in faint or remote atoms."""
    atoms = misfit.atoms(mixture.means, mixture.roots) * misfit.root_precision
    seen = mixture.weights * np.linalg.norm(atoms, axis=1) > _VISIBLE
    if (box := misfit.measurements.box) is not None:
        places, margin = mixture.means @ misfit.axes, (box[1] - box[0]).max() / 4
        seen &= ((places > box[0] - margin) & (places < box[1] + margin)).all(axis=1)
    return mixture.take(seen | (mixture.weights >= min(_HEAVY, mixture.weights.max())))


def principal_axes(measurements: Measurements) -> np.ndarray:
    """Rough eigenvectors of the covariance, along which diagonal Gaussians fit best.

    At low frequencies −2 log |value| is ωᵀΣω, which is linear in Σ. A few steps of conjugate
    gradients solve that in the least-squares sense.
    """
    power = np.clip(np.abs(measurements.values) ** 2, 1e-12, 1.0)
    decay = -np.log(power)
    squares = (measurements.frequencies**2).sum(axis=0) + 1e-300
    # The error in `decay`: noise, and the departure from a Gaussian, which grows with it.
    typical = squares * np.quantile(decay / squares, 0.75)
    error = 2 * measurements.noise / power + 0.01 * typical**2 * (1 + typical**2) + 1e-300
    weights = squares**2 / error
    weights = (weights / weights.max()).astype(np.float32)
    directions = (measurements.frequencies / np.sqrt(squares)).astype(np.float32)
    slopes = decay / squares
    slopes = (slopes - weights @ slopes / weights.sum()) / (slopes.max() or 1.0)
    covariance = np.zeros((measurements.rank,) * 2, np.float32)
    left = step = (directions * (weights * slopes.astype(np.float32))) @ directions.T
    first = norm = np.sum(left**2)
    for _ in range(8):
        image = (
            directions * (weights * (step @ directions * directions).sum(axis=0))
        ) @ directions.T
        curvature = np.sum(step * image)
        if not (curvature > 0 and norm > 1e-6 * first):
            break
        covariance += norm / curvature * step
        left = left - norm / curvature * image
        previous, norm = norm, np.sum(left**2)
        step = left + norm / previous * step
    return np.linalg.eigh(covariance.astype(float))[1][:, ::-1]
