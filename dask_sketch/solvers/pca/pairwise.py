"""Principal components of rows with gaps, from a pairwise sketch."""

from dataclasses import replace

import numpy as np

from dask_sketch.features.pairwise import PairwiseFeatures
from dask_sketch.solvers.pca.covariance import decode_nystrom, decode_whole
from dask_sketch.solvers.pca.spectrum import Observed, Spectrum

# Dividing by a column's coverage magnifies its errors, so none is divided by much less than most.
_LEAST_COVERAGE = 1 / 4  # of the median
_PATTERNS = 32  # of gaps that come together, such as a season's ice
_PATCHY = 1.25  # a component that such gaps inflate by more than this is also bent by them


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
