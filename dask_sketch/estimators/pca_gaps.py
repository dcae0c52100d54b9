"""Scores and densities of rows with gaps, from the values that they have."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from dask_sketch.estimators.pca_model import Subspace

_LEAST_NOISE = 1e-9  # of the largest variance; it keeps each row's equations solvable
_SLICE_VALUES = 2**21  # rows × columns × components


def as_deviate(distances: np.ndarray, n_values: np.ndarray | int) -> np.ndarray:
    """χ² variables as nearly standard normal ones, by Wilson and Hilferty's cube root."""
    degrees = np.maximum(n_values, 1)
    variance = 2 / (9 * degrees)
    return (np.cbrt(distances / degrees) - 1 + variance) / np.sqrt(variance)


def _distances(
    offsets: np.ndarray, known: np.ndarray, loadings: np.ndarray, noise: float, latent: np.ndarray
) -> np.ndarray:
    """Squared Mahalanobis distances, in the columns that are known."""
    left = np.square((offsets - latent @ loadings.T) * known).sum(axis=1)
    return left / noise + np.square(latent).sum(axis=1)


@dataclass(frozen=True)
class Conditional:
    """Probabilistic PCA given some columns: y = W z + noise, with standard normal z.

    A column whose mean is NaN had no values in the fit, and is ignored.
    """

    model: Subspace

    def _posteriors(self, rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """For slices of rows: y, where it is known, W, the noise, Cov(z)⁻¹ × noise, and E z."""
        model = self.model
        noise = max(model.noise, _LEAST_NOISE * float(model.variances[0])) or 1.0
        loadings = model.directions.T * np.sqrt(np.maximum(model.variances - noise, 0.0))
        step = max(1, _SLICE_VALUES // loadings.size)
        for start in range(0, len(rows), step):
            offsets = (rows[start : start + step] - model.mean) / model.units
            known = np.isfinite(offsets)
            offsets[~known] = 0.0
            gram = (loadings.T * known[:, None, :]) @ loadings + noise * np.eye(loadings.shape[1])
            latent = np.linalg.solve(gram, (offsets @ loadings)[:, :, None])[:, :, 0]
            yield offsets, known, loadings, noise, gram, latent

    def project(self, rows: np.ndarray) -> np.ndarray:
        """The scores of `rows`, with each gap at its expected value."""
        filled = (
            np.where(known, offsets, latent @ loadings.T)
            for offsets, known, loadings, _, _, latent in self._posteriors(rows)
        )
        directions = self.model.directions / self.model.score_units
        return np.concatenate([part @ directions.T for part in filled])

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        """Of the values that each row has, in the data's units."""
        parts = []
        for offsets, known, loadings, noise, gram, latent in self._posteriors(rows):
            distances = _distances(offsets, known, loadings, noise, latent)
            volume = np.linalg.slogdet(gram / noise)[1]
            volume += known @ (np.log(2 * np.pi * noise) + 2 * np.log(self.model.units))
            parts.append(-(distances + volume) / 2)
        return np.concatenate(parts)

    def anomaly(self, rows: np.ndarray) -> np.ndarray:
        """How far out the values that each row has lie, as standard normal deviates."""
        parts = [
            as_deviate(_distances(offsets, known, loadings, noise, latent), known.sum(axis=1))
            for offsets, known, loadings, noise, _, latent in self._posteriors(rows)
        ]
        return np.concatenate(parts)
