"""The likelihood of rows under a Gaussian mixture, and EM on weighted points."""

import numpy as np
from scipy.linalg import solve_triangular


class Likelihood:
    """A mixture, ready to score rows.

    `covariances` has shape (k,), (k, d) or (k, d, d), for spherical, diagonal or full ones.
    """

    def __init__(self, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        self.weights, self.means, self.covariances = weights, means, covariances
        k, d = means.shape
        if covariances.ndim == 3:
            self.roots = np.linalg.cholesky(covariances)
            deviations = np.diagonal(self.roots, axis1=1, axis2=2)
            self.whiten = np.stack(
                [solve_triangular(r, np.eye(d), lower=True).T for r in self.roots]
            )
        else:
            self.roots = deviations = np.broadcast_to(np.sqrt(covariances).reshape(k, -1), (k, d))
            self.whiten = 1 / deviations
        logs = np.log(np.maximum(weights, 1e-300))
        self.peaks = logs - np.log(deviations).sum(axis=1) - d / 2 * np.log(2 * np.pi)

    def _joint(self, rows: np.ndarray) -> np.ndarray:
        """log(weight × density), shape (k, n)."""
        apply = np.matmul if self.whiten.ndim == 3 else np.multiply
        squares = np.empty((len(self.means), len(rows)))
        for out, mean, whiten in zip(squares, self.means, self.whiten, strict=True):
            white = apply(rows - mean, whiten)
            np.einsum("nd,nd->n", white, white, out=out)
        return self.peaks[:, None] - np.minimum(squares, 1e300) / 2

    def posterior(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log density (n,), and each component's share of it (k, n)."""
        joint = self._joint(rows)
        top = joint.max(axis=0)
        shares = np.exp(np.maximum(joint - top, -600))
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self._joint(rows).argmax(axis=0)

    def probabilities(self, rows: np.ndarray) -> np.ndarray:
        return self.posterior(rows)[1].T

    def log_densities(self, rows: np.ndarray) -> np.ndarray:
        return self.posterior(rows)[0]

    def sample(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`n` rows in random order, and the component of each."""
        labels = rng.choice(len(self.weights), n, p=self.weights / self.weights.sum())
        rows = rng.standard_normal((n, self.means.shape[1]))
        for j, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            white = rows[labels == j]
            rows[labels == j] = mean + (white @ root.T if root.ndim == 2 else white * root)
        return rows, labels


def maximize(
    points: np.ndarray, shares: np.ndarray, dimensions: int, floor: np.ndarray
) -> Likelihood:
    """The M step, for weighted `shares` (k, n), with `floor` (d,) added to the variances.

    `dimensions` is that of the array of covariances: 1, 2 or 3.
    """
    shares = shares + 1e-15 / len(points)  # a component with no points becomes the whole cloud
    weights = shares.sum(axis=1)
    shares /= weights[:, None]
    means = shares @ points
    if dimensions == 3:
        offsets = ((points - m) * np.sqrt(s)[:, None] for m, s in zip(means, shares, strict=True))
        covariances = np.stack([part.T @ part for part in offsets]) + np.diag(floor)
    else:
        covariances = np.maximum(shares @ points**2 - means**2, 0) + floor
    covariances = covariances.mean(axis=1) if dimensions == 1 else covariances
    return Likelihood(weights / weights.sum(), means, covariances)


def expect_maximize(
    model: Likelihood, points: np.ndarray, weights: np.ndarray, floor: np.ndarray, steps: int
) -> tuple[Likelihood, float]:
    """Up to `steps` of EM, and the mean log density before the last.

    scikit-learn's takes no weights, without which light, remote atoms would be lost.
    """
    score = -np.inf
    for _ in range(steps):
        logs, shares = model.posterior(points)
        previous, score = score, float(weights @ logs)
        model = maximize(points, shares * weights, model.covariances.ndim, floor)
        if score - previous < 1e-3:
            break
    return model, score
