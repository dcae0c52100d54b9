"""Principal components from a covariance sketch: whole or Nyström, with or without gaps."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from dask_sketch.features.covariance import CovarianceFeatures
from dask_sketch.features.pairwise import PairwiseFeatures
from dask_sketch.solvers.pca.spectrum import Observed, Spectrum, leading, relative

# The usual solvers are off by about 1e-16 of the largest variance, which is a millionth of this.
DWARFED = 1e-10
# Dividing by a column's coverage magnifies its errors, so none is divided by much less than most.
_LEAST_COVERAGE = 1 / 4  # of the median
_PATTERNS = 32  # of gaps that come together, such as a season's ice
_PATCHY = 1.25  # a component that such gaps inflate by more than this is also bent by them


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


def decode_pairwise(
    features: PairwiseFeatures,
    seen: Observed,
    coverage: np.ndarray,
    k: int,
    rng: np.random.Generator,
) -> Spectrum:
    """Leading eigenpairs. `coverage` is the share of the rows that have each column."""
    if features.probes is None:
        return _from_pairs(features, seen, k)
    return _from_probes(features, seen, coverage, k, rng)


def _from_pairs(features: PairwiseFeatures, seen: Observed, k: int) -> Spectrum:
    """Each covariance is that of the rows that have both columns, as in pandas."""
    d, n_rows = features.n_columns, float(seen.rows[0])
    means = np.zeros((2 * d, 2 * d))
    means[~np.tri(2 * d, k=-1, dtype=bool)] = seen.values
    products, sums, shares = means[:d, :d], means[:d, d:], means[d:, d:]  # upper triangles count
    known = shares * n_rows > 1.5
    counts = np.where(known, shares * n_rows, 2.0)
    covariance = (products - sums * sums.T * (n_rows / counts)) * (n_rows - 1) / (counts - 1)
    covariance *= known
    upper = ~np.tri(d, k=-1, dtype=bool)
    seen = replace(
        seen,
        values=covariance[upper],
        shift=np.zeros(d),
        variance=np.diagonal(covariance) * (features.space.spread / seen.units) ** 2,
    )
    found, filled = decode_whole(features, seen, k), np.diagonal(known)
    if apart := np.count_nonzero(upper & ~known & np.outer(filled, filled)):
        caveat = (
            f"{apart:,} pair(s) of columns have values in fewer than two of the same rows, so they "
            "count as uncorrelated. Leave out the columns that have few values."
        )
        return replace(found, caveat=caveat, trace=seen.trace)
    return replace(found, trace=seen.trace)


def _from_probes(
    features: PairwiseFeatures,
    seen: Observed,
    coverage: np.ndarray,
    k: int,
    rng: np.random.Generator,
) -> Spectrum:
    """There is no room for a count of each pair, so it is taken as the product of the coverages.

    Gaps that come together make the true counts larger, which the sketch of the gaps then shows.
    """
    assert features.probes is not None
    d, count = features.n_columns, features.probes.count
    values, marks = seen.values.reshape(2, d, count)
    shares = np.maximum(coverage, _LEAST_COVERAGE * np.median(coverage[coverage > 0]))
    scaled = replace(seen, values=values / shares[:, None], shift=seen.shift * coverage / shares)
    found = decode_nystrom(features, scaled, k, rng, shares)

    # The covariance of the marks, as a few patterns and what they leave of its diagonal.
    own = coverage * (1 - coverage)
    of_marks = replace(seen, values=marks, shift=coverage, units=np.ones(d), variance=own)
    patterns = decode_nystrom(features._parts[1], of_marks, min(count, _PATTERNS), rng)
    alone = np.maximum(own - patterns.variances @ patterns.directions**2, 0.0)
    squares = found.directions**2 / shares
    inflation = 1 + (squares @ patterns.directions.T) ** 2 @ patterns.variances
    excess = squares @ (alone / shares * (seen.variance + (seen.shift / seen.units) ** 2))
    variances = np.maximum(found.variances - excess, 0.0) / inflation
    order, caveat = np.argsort(-variances, kind="stable"), None
    if variances @ inflation > _PATCHY * variances.sum():
        caveat = (
            "The gaps come in large patches, which bend components that are found by probes. "
            'Use method="exact" on up to 2,896 columns, or leave out the patchy columns.'
        )
    elif scarce := np.count_nonzero((coverage > 0) & (coverage < shares)):
        caveat = (
            f"{scarce:,} column(s) have values in far fewer rows than the others, so their entries "
            "in the components are too small. Leave them out."
        )
    return replace(
        found, directions=found.directions[order], variances=variances[order], caveat=caveat
    )
