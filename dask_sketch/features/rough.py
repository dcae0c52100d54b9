"""A rough k-means of a few thousand points, from which feature maps take their scale.

It is plain NumPy: on so few points, a kernel would take longer to compile than it could ever save.
"""

import numpy as np

_TRIALS = 3  # for each seed
_STEPS = 3  # of Lloyd's algorithm: only the clusters' scale is wanted, and it settles first


def rough_clusters(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Greedy k-means++ and a few steps of Lloyd's: the centres, their weights, and the loss."""
    points = points.astype(np.float64)
    lengths = np.einsum("nd,nd->n", points, points)

    def squares(centers: np.ndarray) -> np.ndarray:
        found = (-2 * centers) @ points.T
        found += lengths
        found += np.einsum("kd,kd->k", centers, centers)[:, None]
        return np.maximum(found, 0.0, out=found)

    seeds, costs = [], np.full(len(points), np.inf)
    for index, draws in enumerate(rng.random((k, _TRIALS))):
        running = np.cumsum(costs if index else weights)
        picks = np.searchsorted(running[:-1], draws[: None if index else 1] * running[-1], "right")
        tried = np.minimum(costs, weights * squares(points[picks]))
        best = np.argmin(tried.sum(axis=1))
        seeds.append(picks[best])
        costs = tried[best]
    centers, each = points[seeds], np.arange(len(points))
    for step in range(_STEPS + 1):
        labels = squares(centers).argmin(axis=0)
        mass = np.bincount(labels, weights, k)
        if step < _STEPS:
            members = np.zeros((k, len(points)))
            members[labels, each] = weights
            np.divide(members @ points, mass[:, None], out=centers, where=mass[:, None] > 0)
    return centers, mass, float(weights @ np.square(points - centers[labels]).sum(axis=1))
