"""Gaussian mixtures in working coordinates, and the forms that their covariances can take."""

from dataclasses import dataclass
from typing import Self

import numpy as np


class Diagonal:
    """Covariances diag(s²). A form keeps roots, so that no step can make a variance negative."""

    def from_deviations(self, deviations: np.ndarray) -> np.ndarray:
        """Roots (atoms, ·) of Gaussians with these standard deviations (atoms, r)."""
        return deviations

    def from_covariances(self, covariances: np.ndarray) -> np.ndarray:
        """Roots of the Gaussians of this form nearest to `covariances` (atoms, r, r)."""
        return self.from_deviations(np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)))

    def products(self, frequencies: np.ndarray) -> np.ndarray:
        """The (q, m) array for which `coefficients @ products` is ωᵀΣω."""
        return frequencies**2

    def coefficients(self, roots: np.ndarray) -> np.ndarray:
        return roots**2

    def pull_back(self, roots: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the coefficients, as a gradient in the roots."""
        return 2 * roots * gradient

    def curvature(self, roots: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Second derivatives in the coefficients, as Gauss-Newton ones in the roots."""
        return 4 * roots**2 * second

    def variances(self, roots: np.ndarray, rank: int) -> np.ndarray:
        """The diagonals (atoms, r) of the covariances."""
        return np.broadcast_to(roots**2, (len(roots), rank))

    def factors(self, roots: np.ndarray, rank: int) -> np.ndarray:
        """Matrices L (atoms, r, r) with Σ = LLᵀ."""
        return np.sqrt(self.variances(roots, rank))[:, :, None] * np.eye(rank)

    def color(self, root: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Standard normal rows, as deviations from the mean of one Gaussian."""
        return white * root

    def narrowed(self, root: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The root of Σ − offset offsetᵀ, as nearly as the form allows."""
        return np.sqrt(np.maximum(root**2 - offset**2, root**2 / 10))


class Spherical(Diagonal):
    """Covariances s²I."""

    def from_deviations(self, deviations: np.ndarray) -> np.ndarray:
        return np.sqrt((deviations**2).mean(axis=1, keepdims=True))

    def products(self, frequencies: np.ndarray) -> np.ndarray:
        return (frequencies**2).sum(axis=0, keepdims=True)

    def narrowed(self, root: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return super().narrowed(root, np.sqrt((offset**2).mean(keepdims=True)))


class Full(Diagonal):
    """Covariances LLᵀ, with L any square matrix, kept flat."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.rows, self.columns = np.triu_indices(rank)
        self.place = np.empty((rank, rank), np.intp)
        self.place[self.rows, self.columns] = self.place[self.columns, self.rows] = np.arange(
            len(self.rows)
        )
        self.twice_diagonal = 1 + np.eye(rank)

    def from_deviations(self, deviations: np.ndarray) -> np.ndarray:
        return (deviations[:, :, None] * np.eye(self.rank)).reshape(len(deviations), -1)

    def from_covariances(self, covariances: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(covariances)
        factors = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
        return factors.reshape(len(covariances), -1)

    def products(self, frequencies: np.ndarray) -> np.ndarray:
        times = np.where(self.rows == self.columns, 1, 2).astype(frequencies.dtype)
        return times[:, None] * frequencies[self.rows] * frequencies[self.columns]

    def coefficients(self, roots: np.ndarray) -> np.ndarray:
        factors = self.factors(roots, self.rank)
        return (factors @ factors.mT)[:, self.rows, self.columns]

    def pull_back(self, roots: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        square = gradient[:, self.place] * self.twice_diagonal
        return (square @ self.factors(roots, self.rank)).reshape(roots.shape)

    def curvature(self, roots: np.ndarray, second: np.ndarray) -> np.ndarray:
        square = second[:, self.place] * self.twice_diagonal**2
        return (square @ self.factors(roots, self.rank) ** 2).reshape(roots.shape)

    def variances(self, roots: np.ndarray, rank: int) -> np.ndarray:
        return (self.factors(roots, rank) ** 2).sum(axis=2)

    def factors(self, roots: np.ndarray, rank: int) -> np.ndarray:
        return roots.reshape(-1, rank, rank)

    def color(self, root: np.ndarray, white: np.ndarray) -> np.ndarray:
        return white @ root.reshape(self.rank, self.rank).T

    def narrowed(self, root: np.ndarray, offset: np.ndarray) -> np.ndarray:
        factor = root.reshape(self.rank, self.rank)
        white = np.linalg.lstsq(factor, offset, rcond=1e-8)[0]
        length = max(float(white @ white), 1e-30)
        share = (1 - np.sqrt(max(1 - length, 0.1))) / length
        return (factor - share * np.outer(factor @ white, white)).ravel()


@dataclass(frozen=True)
class Mixture:
    """Weights (atoms,) that sum to one, means (atoms, r), and covariance roots in `form`."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    form: Diagonal

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def variances(self) -> np.ndarray:
        return self.form.variances(self.roots, self.means.shape[1])

    @property
    def covariances(self) -> np.ndarray:
        factors = self.form.factors(self.roots, self.means.shape[1])
        return factors @ factors.mT

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole mixture's mean and variance along each coordinate."""
        mean = self.weights @ self.means
        return mean, self.weights @ ((self.means - mean) ** 2 + self.variances)

    def take(self, chosen: np.ndarray) -> Self:
        """Only the `chosen` atoms, with their weights scaled to sum to one."""
        weights = self.weights[chosen]
        return type(self)(
            weights / weights.sum(), self.means[chosen], self.roots[chosen], self.form
        )

    def join(self, weights: np.ndarray, means: np.ndarray, roots: np.ndarray) -> Self:
        """This mixture and more atoms, with all the weights scaled to sum to one."""
        weights = np.concatenate([self.weights, weights])
        means, roots = np.vstack([self.means, means]), np.vstack([self.roots, roots])
        return type(self)(weights / weights.sum(), means, roots, self.form)
