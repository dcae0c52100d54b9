"""Principal components from the whole covariance, or from a Nyström sketch of it."""

import numpy as np
import scipy.linalg

from dask_sketch.features.covariance import CovarianceFeatures
from dask_sketch.solvers.pca.spectrum import Observed, Spectrum, leading, relative

# The usual solvers are off by about 1e-16 of the largest variance, which is a millionth of this.
DWARFED = 1e-10


def has_dwarfed_column(variances: np.ndarray, largest: float) -> bool:
    """Whether one of the columns' `variances` is lost in the rounding of the `largest`."""
    return bool(((variances > 0) & (variances < DWARFED * largest)).any())


def _graded_eigenpairs(
    covariance: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All the directions and variances, each as precise as the columns that it is made of.

    `columns` has the columns' variances. The correlations are factored, which no unit affects, and
    Jacobi's SVD of the rescaled factor keeps its small singular values (Demmel and Veselić, 1992).
    """
    deviations = np.sqrt(columns)
    inverses = np.divide(1.0, deviations, out=np.zeros_like(deviations), where=deviations > 0)
    values, vectors = np.linalg.eigh(covariance * inverses * inverses[:, None])
    values[values < len(values) * np.finfo(np.float64).eps * values[-1]] = 0.0
    factor = (vectors * np.sqrt(values)).T * deviations
    # The options ask for accuracy under any scaling of columns, and for right vectors alone.
    singular, _, right, work, _, failed = scipy.linalg.lapack.dgejsv(
        factor, joba=0, jobu=3, jobv=0, jobr=0, jobt=0, jobp=0
    )
    if failed:
        raise np.linalg.LinAlgError("The SVD did not converge. Pass standardize=True.")
    return right.T, np.square(singular * (work[0] / work[1]))


def decode_whole(features: CovarianceFeatures, seen: Observed, k: int) -> Spectrum:
    """The eigenpairs of the covariance, which noise may have left indefinite."""
    d = features.n_columns
    ratio, shift = features.space.spread / seen.units, seen.shift / seen.units
    covariance = np.zeros((d, d))
    covariance[~np.tri(d, k=-1, dtype=bool)] = seen.values
    covariance += np.triu(covariance, 1).T
    covariance *= np.outer(ratio, ratio)
    covariance -= np.outer(shift, shift)
    values, vectors = scipy.linalg.eigh(covariance, subset_by_index=(d - k, d - 1))
    directions, variances = vectors[:, ::-1].T, np.maximum(values[::-1], 0.0)
    lost = variances[-1] < DWARFED * variances[0]
    if lost and not seen.noise and has_dwarfed_column(seen.variance, variances[0]):
        directions, variances = (part[:k] for part in _graded_eigenpairs(covariance, seen.variance))

    level = seen.level(variances)
    misfit = covariance - (directions.T * (variances - level)) @ directions
    misfit.flat[:: d + 1] -= level
    noise = seen.noise * np.sum(ratio**2) ** 2
    sampling = (seen.trace**2 + np.vdot(covariance, covariance)) / seen.rows[0]
    return Spectrum(
        directions,
        variances,
        relative(np.vdot(misfit, misfit), covariance),
        relative(sampling + noise, covariance),
        noise_floor=2 * float(np.sqrt(noise / d)),  # the largest eigenvalue of the noise alone
    )


def decode_nystrom(
    features: CovarianceFeatures,
    seen: Observed,
    k: int,
    rng: np.random.Generator,
    factors: np.ndarray | float = 1.0,
) -> Spectrum:
    """The eigenpairs of Y (Ωᵀ Y)⁺ Yᵀ, where Y = C Ω is the sketch of the covariance C.

    Ω is the probes, with each column's entries times its one of `factors`.
    """
    assert features.probes is not None
    d, count = features.n_columns, features.probes.count
    ratio, shift = features.space.spread / seen.units, seen.shift / seen.units
    probes = features.probes.matrix()
    probes *= (factors / ratio)[:, None]
    image = seen.values.reshape(d, count) * ratio[:, None]
    image -= np.outer(shift, shift @ probes)
    core = probes.T @ image
    # The true core is symmetric, so its skew part shows how much rounding and noise it holds.
    error = np.linalg.norm(core - core.T, 2) / 2
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    kept = values > max(2 * error, 1e-12 * values[-1], 0.0)
    directions, found = leading(image @ (vectors[:, kept] / np.sqrt(values[kept])), k, rng)
    variances = found[:k]

    level = seen.level(variances)
    misfit = (directions.T * (variances - level)) @ (directions @ probes)
    misfit -= image
    misfit += level * probes
    noise = seen.noise * np.sum(ratio**2) * count
    sampling = (seen.trace * np.trace(core) + np.vdot(image, image)) / seen.rows[0]
    # Variance that the sketch missed may hide in directions as strong as the weakest it found.
    missed = max(seen.trace - found.sum(), 0.0)
    return Spectrum(
        directions,
        variances,
        relative(np.vdot(misfit, misfit), image),
        relative(sampling + noise, image),
        noise_floor=float(np.sqrt(noise * d / count / np.vdot(probes, probes))),
        size_floor=float(min(missed / count, 2 * found[-1])) if kept.all() else 0.0,
    )
