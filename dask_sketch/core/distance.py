"""How far apart two data sets are, from their sketches."""

from __future__ import annotations

import numpy as np

from dask_sketch.features.base import Sketched
from dask_sketch.features.cells import CellFeatures
from dask_sketch.features.clipped_cells import ClippedCells


class Distance(float):
    """A distance between two sketches. It is a float, with its noise floor attached.

    `noise_floor` is the distance expected of two samples from one distribution.
    """

    noise_floor: float

    def __new__(cls, value: float, noise_floor: float = 0.0) -> Distance:
        distance = super().__new__(cls, value)
        distance.noise_floor = noise_floor
        return distance

    def __repr__(self) -> str:
        return f"Distance({float(self):.4g}, noise_floor={self.noise_floor:.4g})"

    __str__ = float.__repr__


def discrepancy(first: Sketched, second: Sketched) -> Distance:
    """The maximum mean discrepancy between two sketches that have the same map."""
    if isinstance(first.features, CellFeatures):
        (mine, my_noise), (theirs, their_noise) = (
            first.features._embedding(one.values, one._totals) for one in (first, second)
        )
        return Distance(float(np.linalg.norm(mine - theirs)), np.sqrt(my_noise + their_noise))
    if isinstance(first.features, ClippedCells):  # Φ is no longer than about 1
        variance = sum(
            1 / max(one._totals.effective_rows, 1) + one.values.size * one._noise_variance
            for one in (first, second)
        )
        return Distance(float(np.linalg.norm(first.values - second.values)), np.sqrt(variance))
    mine, my_errors = first._characteristic("distance")
    theirs, their_errors = second._characteristic("distance")
    value = np.sqrt(np.mean(np.abs(mine - theirs) ** 2))
    return Distance(value, float(np.sqrt(np.mean(my_errors + their_errors))))
