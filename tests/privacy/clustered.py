"""Clustered rows for the tests of private fits, and the loss by which a fit is judged."""

import numpy as np
from scipy.spatial.distance import cdist


def gaussians(n: int, k: int, d: int, seed: int) -> np.ndarray:
    """`n` rows from `k` well separated unit Gaussians of equal weight."""
    rng = np.random.default_rng([seed, 1])  # not the stream of a fit with `random_state=seed`
    centers = 2.5 * k ** (1 / d) * rng.standard_normal((k, d))
    return centers[rng.integers(k, size=n)] + rng.standard_normal((n, d))


def kmeans_loss(rows: np.ndarray, centers: np.ndarray) -> float:
    """The mean squared distance from a row to its nearest centre."""
    return float(cdist(rows, centers, "sqeuclidean").min(axis=1).mean())


def loose_bounds(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice the range of each column."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    return low - (high - low) / 2, high + (high - low) / 2
