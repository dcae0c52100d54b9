"""Distances from rows to cluster centres."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dask_sketch.kernels import assign


@dataclass(frozen=True)
class Centers:
    """Points in the data's units. With `units`, each column is divided by its own first."""

    points: np.ndarray  # (k, d)
    units: np.ndarray | None = None

    @property
    def factors(self) -> np.ndarray:
        """What each column is multiplied by, so that distance is Euclidean."""
        return np.ones(self.points.shape[1]) if self.units is None else 1.0 / self.units

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """The index of the centre nearest to each row."""
        return assign.nearest(rows, self.points, self.factors)[0]

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """(n, k) distances."""
        return cdist(rows * self.factors, self.points * self.factors)

    def losses(self, rows: np.ndarray, power: int = 2) -> np.ndarray:
        """The distance to the nearest centre, to this power."""
        return assign.nearest(rows, self.points, self.factors)[1] ** (power / 2)
