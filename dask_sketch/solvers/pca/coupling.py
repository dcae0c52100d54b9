"""Coupled modes of two sets of variables, from their joint covariance."""

from dataclasses import dataclass

import numpy as np

_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix; a smaller one is rounding


@dataclass(frozen=True)
class Modes:
    """Pairs of directions, strongest first. Each of the weights has a column for each pair."""

    x_weights: np.ndarray
    y_weights: np.ndarray
    singular_values: np.ndarray


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """W with Wᵀ C W = I, on the range of C. The variables' units do not affect its precision."""
    deviations = np.sqrt(np.diagonal(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    kept = values > _LEAST_EIGENVALUE
    return vectors[:, kept] / np.sqrt(values[kept]) / deviations[:, None]


def coupled_modes(covariance: np.ndarray, n_first: int, maximize: str) -> Modes:
    """Every mode between the first `n_first` variables and the rest. None may be constant.

    For "covariance" the weights are orthonormal. For "correlation" the scores have unit variance.
    """
    x, y = slice(n_first), slice(n_first, None)
    if maximize == "covariance":
        left, values, right = np.linalg.svd(covariance[x, y], full_matrices=False)
        return Modes(left, right.T, values)
    for_x, for_y = _whitening(covariance[x, x]), _whitening(covariance[y, y])
    left, values, right = np.linalg.svd(for_x.T @ covariance[x, y] @ for_y, full_matrices=False)
    return Modes(for_x @ left, for_y @ right.T, np.minimum(values, 1.0))


def chance_correlation(n_first: int, n_second: int, n_rows: float) -> float:
    """About the largest canonical correlation of unrelated variables, in independent rows."""
    p, q = n_first / (n_rows - 1), n_second / (n_rows - 1)
    return 1.0 if p + q >= 1 else float(np.sqrt(p * (1 - q)) + np.sqrt(q * (1 - p)))
