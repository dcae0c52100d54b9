"""Distances from rows to cluster centres."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist


@dataclass(frozen=True)
class Centers:
    """Points in the data's units. With `units`, each column is divided by its own first."""

    points: np.ndarray  # (k, d)
    units: np.ndarray | None = None

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        """`rows` in coordinates where distance is Euclidean and the centres are near zero."""
        offsets = rows - np.median(self.points, axis=0)
        return offsets if self.units is None else offsets / self.units

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """The index of the centre nearest to each row."""
        points = self.scaled(self.points)
        scores = self.scaled(rows) @ points.T
        scores -= 0.5 * np.einsum("ij,ij->i", points, points)
        return scores.argmax(axis=1)

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """(n, k) distances."""
        return cdist(self.scaled(rows), self.scaled(self.points))

    def losses(self, rows: np.ndarray, power: int = 2) -> np.ndarray:
        """The distance to the nearest centre, to this power."""
        offsets = rows - self.points[self.nearest(rows)]
        offsets = offsets if self.units is None else offsets / self.units
        return np.einsum("ij,ij->i", offsets, offsets) ** (power / 2)
