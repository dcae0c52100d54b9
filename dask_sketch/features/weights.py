"""Weights of columns, as the factors that the columns are multiplied by."""

import numpy as np

_NEGLIGIBLE = 1e-18  # of the largest weighted variance


def weight_roots(weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The roots of `weights`, for columns that have these `variances`.

    A zero becomes a factor too small to sway any model. The column can then be divided by it
    again, so centres and reconstructions have their proper values there too.
    """
    variances = np.nan_to_num(variances)
    largest = float((weights * variances).max()) or float(weights.max())
    floors = _NEGLIGIBLE * largest / np.maximum(variances, largest / weights.max())
    return np.sqrt(np.where(weights > 0, weights, floors))


def weighted_factors(
    factors: np.ndarray | None, weights: np.ndarray | None, variances: np.ndarray
) -> np.ndarray | None:
    """What multiplies each column: any `factors` that standardize, and then any `weights`."""
    if weights is None:
        return factors
    if factors is None:
        return weight_roots(weights, variances)
    return factors * weight_roots(weights, variances * factors**2)
