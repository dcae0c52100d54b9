"""Importance sampling of rows that have been assigned to cells. No `weights` means all ones."""

import numpy as np

from dask_sketch.kernels.draws import GOLDEN, mix, unit
from dask_sketch.kernels.jit import as_int, kernel

_TILE = 256  # draws at a time


@kernel
def add_up(labels: np.ndarray, losses: np.ndarray, weights: np.ndarray, mass: np.ndarray) -> float:
    """Add each row's weight to its cell's `mass`, and return the weighted sum of the losses."""
    total = 0.0
    for i in range(len(labels)):
        if labels[i] >= 0:
            weight = weights[i] if weights.size else 1.0
            mass[np.uint64(labels[i])] += weight
            total += weight * losses[i]
    return total


@kernel
def choose(
    labels: np.ndarray,
    losses: np.ndarray,
    weights: np.ndarray,
    positions: np.ndarray,
    seed: np.uint64,
    by_loss: float,
    by_weight: np.ndarray,
    chosen: np.ndarray,
    draws: np.ndarray,
) -> int:
    """Write the rows whose draw is below their chance, and their draws; return how many.

    A draw is uniform in [0, 1), and the row's position and the seed alone decide it.
    """
    count = 0
    for start in range(0, len(labels), _TILE):
        keys, tile = positions[start : start + _TILE], draws[count:]
        for j in range(len(keys)):  # a loop of its own is vectorised
            tile[j] = unit(mix(np.uint64(keys[j]) ^ seed), as_int(0))
        for j in range(len(keys)):
            i = np.uint64(start + j)
            label, weight = labels[i], weights[i] if weights.size else 1.0
            if label < 0 or not weight > 0:
                continue
            if tile[j] < by_loss * (weight * losses[i]) + by_weight[np.uint64(label)] * weight:
                chosen[count], draws[count] = i, tile[j]
                count += 1
    return count


@kernel
def screen(
    bounds: np.ndarray,
    weights: np.ndarray,
    positions: np.ndarray,
    seed: np.uint64,
    by_loss: float,
    by_weight: float,
    chosen: np.ndarray,
) -> int:
    """As `choose`, for rows that are in no cell yet, with `bounds` in place of their losses.

    It meets every row of an archive, so its draw is cheaper, and it keeps none of the draws.
    """
    count = 0
    for i in range(len(bounds)):
        weight = weights[i] if weights.size else 1.0
        draw = as_int(mix(np.uint64(positions[i]) * GOLDEN + seed) >> np.uint64(11)) * 2.0**-53
        chosen[np.uint64(count)] = i
        count += draw < by_loss * (weight * bounds[i]) + by_weight * weight  # never, for NaN
    return count
