"""Weighted k-means and k-medians on a cloud of points small enough to stay in cache.

scikit-learn has no k-medians, and its set-up for each start costs more than these loops do.
`points` is float32 (n, r), and `tiles` holds the same numbers as (⌈n / 64⌉, r, 64).
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.atoms import TILE
from dask_sketch.kernels.compare import where_less
from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import LANES, fma, load, single, store


@inline
def _keep_nearer(squares: Any, labels: Any, at: int, found: Any, label: Any) -> None:
    best = load(squares, at)
    store(labels, at, where_less(found, best, label, load(labels, at)))
    store(squares, at, where_less(found, best, found, best))


@kernel
def _assign(
    tiles: np.ndarray, centers: np.ndarray, squares: np.ndarray, labels: np.ndarray
) -> None:
    """Each point's nearest centre (as a float) and the squared distance to it."""
    rank = tiles.shape[1]
    for at in range(0, squares.size, LANES):
        store(squares, at, single(np.inf))
        store(labels, at, single(0.0))
    for tile in range(tiles.shape[0]):
        for k in range(len(centers)):
            a = b = c = d = single(0.0)
            for p in range(rank):
                at, center = (tile * rank + p) * TILE, single(centers[k, p])
                w, x = load(tiles, at) - center, load(tiles, at + LANES) - center
                y, z = load(tiles, at + 2 * LANES) - center, load(tiles, at + 3 * LANES) - center
                a, b, c, d = fma(w, w, a), fma(x, x, b), fma(y, y, c), fma(z, z, d)
            label, at = single(k), tile * TILE
            _keep_nearer(squares, labels, at, a, label)
            _keep_nearer(squares, labels, at + LANES, b, label)
            _keep_nearer(squares, labels, at + 2 * LANES, c, label)
            _keep_nearer(squares, labels, at + 3 * LANES, d, label)


@kernel
def seed_centers(
    tiles: np.ndarray, points: np.ndarray, weights: np.ndarray, draws: np.ndarray, medians: bool
) -> np.ndarray:
    """Greedy k-means++. `draws` (k, trials) are uniform in [0, 1)."""
    count, rank = points.shape
    centers, trial = np.empty((len(draws), rank)), np.empty((1, rank))
    squares, labels = (
        np.empty(len(tiles) * TILE, np.float32),
        np.empty(len(tiles) * TILE, np.float32),
    )
    costs, kept, tried, running = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for k in range(len(draws)):
        total = 0.0
        for i in range(count):
            costs[i] = kept[i] if k else np.inf
            total += kept[i] if k else weights[i]
            running[i] = total
        lowest = np.inf
        for attempt in range(draws.shape[1] if k else 1):
            pick, high = 0, count - 1
            while pick < high:
                middle = (pick + high) // 2
                if running[middle] > draws[k, attempt] * total:
                    high = middle
                else:
                    pick = middle + 1
            for p in range(rank):
                trial[0, p] = points[pick, p]
            _assign(tiles, trial, squares, labels)
            loss = 0.0
            for i in range(count):
                tried[i] = min(
                    costs[i], weights[i] * (np.sqrt(squares[i]) if medians else squares[i])
                )
                loss += tried[i]
            if attempt == 0 or loss < lowest:
                lowest, kept, tried = loss, tried, kept
                for p in range(rank):
                    centers[k, p] = trial[0, p]
    return centers


@kernel
def lloyd(
    tiles: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    steps: int,
    medians: bool,
    rest: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Move `centers` in place. Returns cluster weights, mean squared radii, and the loss."""
    k, rank = centers.shape
    squares, labels = (
        np.empty(len(tiles) * TILE, np.float32),
        np.empty(len(tiles) * TILE, np.float32),
    )
    previous = np.inf
    step = 0
    while True:
        _assign(tiles, centers, squares, labels)
        mass, spreads, pulls, sums = np.zeros(k), np.zeros(k), np.zeros(k), np.zeros((k, rank))
        loss = 0.0
        for i in range(len(points)):
            label, pull, cost = np.uint64(labels[i]), weights[i], squares[i] + rest
            mass[label] += pull
            spreads[label] += pull * squares[i]
            if medians:
                cost = np.sqrt(cost)
                # Without a floor on the distance, a centre that sits on a point would never leave.
                pull /= max(cost, 0.03 * previous + 1e-30) if step else 1.0
            loss += weights[i] * cost
            pulls[label] += pull
            for p in range(rank):
                sums[label, p] += pull * points[i, p]
        if step == steps or (step > medians and previous - loss <= 5e-5 * loss):
            for j in range(k):
                spreads[j] /= max(mass[j], 1e-300)
            return mass, spreads, loss
        for j in range(k):
            if pulls[j] > 0:
                for p in range(rank):
                    centers[j, p] = sums[j, p] / pulls[j]
        previous, step = loss, step + 1
