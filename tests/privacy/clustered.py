"""Clustered rows for the tests of private fits, and the loss by which a fit is judged."""

import numpy as np
from scipy.spatial.distance import cdist, pdist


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


def covered(fit, rows: np.ndarray, labels: np.ndarray, releases: int) -> tuple[float, float]:
    """How often two standard errors reach each cluster's exact mean, and its exact share.

    `fit` makes a new private `KMeans` of the rows at each call.
    """
    shares = np.bincount(labels) / len(labels)
    means = np.array([rows[labels == label].mean(axis=0) for label in range(len(shares))])
    of_centers, of_shares = [], []
    for _ in range(releases):
        model = fit()
        nearest = cdist(means, model.cluster_centers_).argmin(axis=1)
        centers, errors = model.cluster_centers_[nearest], model.cluster_center_errors_[nearest]
        of_centers.append(abs(centers - means) <= 2 * errors)
        of_shares.append(abs(model.weights_[nearest] - shares) <= 2 * model.weight_errors_[nearest])
    return float(np.mean(of_centers)), float(np.mean(of_shares))


def unequal_clusters(n: int, k: int, d: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows from unit Gaussians of unequal sizes that are at least 10 apart, and their labels."""
    rng = np.random.default_rng(seed)
    centers, sizes = rng.standard_normal((k, d)), np.arange(2, k + 2)
    labels = rng.choice(k, n, p=sizes / sizes.sum())
    return 10 / pdist(centers).min() * centers[labels] + rng.standard_normal((n, d)), labels
