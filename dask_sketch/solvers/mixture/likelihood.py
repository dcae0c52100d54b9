"""The likelihood of rows under a Gaussian mixture, and EM on weighted points."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import issparse

from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix

_MOST_CANCELLATION = 1e6  # an expanded square may be this much larger than what is left of it
_SLICE_VALUES = 2**17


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

    def _joint(self, rows: Matrix, variances: np.ndarray | None = None) -> np.ndarray:
        """log(weight × density), shape (k, n). Diagonal mixtures take CSR rows too.

        With `variances`, a row stands for rows so spread about it, and gets their mean.
        """
        with np.errstate(all="ignore"):
            if self.whiten.ndim == 3:
                squares, direct = np.empty((len(self.means), rows.shape[0])), range(len(self.means))
            else:
                squares, direct = self._expanded(rows)
            apply = np.matmul if self.whiten.ndim == 3 else np.multiply
            for part, dense in _dense_slices(rows) if len(direct) else ():
                for j in direct:
                    white = apply(dense - self.means[j], self.whiten[j])
                    squares[j, part] = np.einsum("nd,nd->n", white, white)
            if variances is not None:
                squares += self.whiten**2 @ variances.T
        return self.peaks[:, None] - np.fmin(squares, 1e300) / 2

    def _expanded(self, rows: Matrix) -> tuple[np.ndarray, Any]:
        """Squared whitened distances by matrix products, and the components that they fail for."""
        origin = 0.0 if issparse(rows) else self.means[self.weights.argmax()]
        rows, means = rows if issparse(rows) else rows - origin, self.means - origin
        precisions = self.whiten**2
        sizes = np.einsum("kd,kd,kd->k", means, means, precisions)
        squares = precisions @ (rows * rows).T - 2 * means * precisions @ rows.T + sizes[:, None]
        return squares, np.flatnonzero(~(sizes < _MOST_CANCELLATION))

    def posterior(
        self, rows: Matrix, variances: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log density (n,), and each component's share of it (k, n)."""
        joint = self._joint(rows, variances)
        top = joint.max(axis=0)
        joint -= top
        shares = np.exp(np.maximum(joint, -600, out=joint), out=joint)
        total = shares.sum(axis=0)
        shares /= total
        return top + np.log(total), shares

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self._joint(rows).argmax(axis=0)

    def probabilities(self, rows: np.ndarray) -> np.ndarray:
        return self.posterior(rows)[1].T

    def log_densities(self, rows: np.ndarray) -> np.ndarray:
        return self.posterior(rows)[0]

    def of_any_rows(self, method: str, values: Matrix) -> np.ndarray:
        """One of the three methods above, for dense or CSR rows. Those not finite get -1 or NaN."""
        (n, d), k = values.shape, len(self.weights)
        result = np.full((n, k) if method == "probabilities" else n, np.nan)
        step = max(256, _SLICE_VALUES // (k if issparse(values) else max(d, k)))
        for start in range(0, n, step):
            rows = values[start : start + step].astype(np.float64)
            with np.errstate(invalid="ignore"):
                finite = np.flatnonzero(np.isfinite(rows @ np.full(d, 1e-20)))
            if len(finite):
                rows = rows if len(finite) == rows.shape[0] else rows[finite]
                result[start + finite] = getattr(self, method)(rows)
        return np.nan_to_num(result, nan=-1).astype(np.int32) if method == "labels" else result

    def sample(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`n` rows in random order, and the component of each."""
        labels = rng.choice(len(self.weights), n, p=self.weights / self.weights.sum())
        rows = rng.standard_normal((n, self.means.shape[1]))
        for j, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            white = rows[labels == j]
            rows[labels == j] = mean + (white @ root.T if root.ndim == 2 else white * root)
        return rows, labels


def _dense_slices(rows: Matrix) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(256, _SLICE_VALUES // rows.shape[1])
    for start in range(0, rows.shape[0], step):
        part = slice(start, start + step)
        yield part, csr.dense(rows[part])


def maximize(
    points: Matrix,
    shares: np.ndarray,
    dimensions: int,
    floor: np.ndarray,
    variances: np.ndarray | None = None,
    tied: bool = False,
) -> Likelihood:
    """The M step, for weighted `shares` (k, n), with `floor` (d,) added to the variances.

    `dimensions` is that of the array of covariances: 1, 2 or 3. `tied` ones are all alike.
    """
    # A component with no points becomes the whole cloud.
    shares = shares + (shares.sum(axis=1, keepdims=True) < 1e-200) * 1e-15 / points.shape[0]
    weights = shares.sum(axis=1)
    shares /= weights[:, None]
    means, weights = shares @ points, weights / weights.sum()
    if dimensions == 3:
        covariances = np.zeros((len(means), len(floor), len(floor)))
        for part, dense in _dense_slices(points):
            for mean, each, total in zip(means, shares[:, part], covariances, strict=True):
                near = np.flatnonzero(each > 1e-100)
                offsets = (dense[near] - mean) * np.sqrt(each[near])[:, None]
                total += offsets.T @ offsets
        if tied:
            covariances[:] = np.tensordot(weights, covariances, 1)
        # The second term keeps each matrix positive definite in floating point.
        covariances += (floor + 1e-12 * np.einsum("kdd->kd", covariances))[..., None] * np.eye(
            len(floor)
        )
        return Likelihood(weights, means, covariances)
    covariances = np.maximum(shares @ (points * points) - means**2, 0)
    for j in np.flatnonzero((means**2 > _MOST_CANCELLATION * (covariances + floor)).any(axis=1)):
        parts = (shares[j, at] @ (dense - means[j]) ** 2 for at, dense in _dense_slices(points))
        covariances[j] = sum(parts)
    covariances += floor if variances is None else floor + shares @ variances
    return Likelihood(weights, means, covariances.mean(axis=1) if dimensions == 1 else covariances)


class Fit(NamedTuple):
    """A model, the mean log density before its last step, and how EM ended."""

    model: Likelihood
    score: float
    n_steps: int
    converged: bool


def expect_maximize(
    model: Likelihood,
    points: Matrix,
    weights: np.ndarray,
    floor: np.ndarray,
    steps: int,
    tolerance: float = 1e-3,
    variances: np.ndarray | None = None,
    tied: bool = False,
    score: float = -np.inf,
) -> Fit:
    """Up to `steps` of EM, for `weights` that sum to one.

    scikit-learn's takes no weights, without which light, remote points would be lost.
    `score` is that of an earlier fit which this one continues.
    """
    for step in range(1, steps + 1):
        logs, shares = model.posterior(points, variances)
        previous, score = score, float(weights @ logs)
        model = maximize(points, shares * weights, model.covariances.ndim, floor, variances, tied)
        if abs(score - previous) < tolerance:
            return Fit(model, score, step, True)
    return Fit(model, score, steps, False)
