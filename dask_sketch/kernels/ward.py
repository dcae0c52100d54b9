"""Ward's agglomeration of weighted points. SciPy's takes no weights."""

import numpy as np

from dask_sketch.kernels.distances import squared_distance
from dask_sketch.kernels.jit import kernel


def merges(points: np.ndarray, mass: np.ndarray, pairs: np.ndarray, costs: np.ndarray) -> None:
    """All n − 1 merges, by the nearest-neighbour chain, and what each adds to the loss.

    `points` and `mass`, which is positive, are used up. `pairs` gets a member of each side.
    """
    n, d = points.shape  # allocating in a kernel costs a third of a second to compile
    _merge(points, mass, pairs, costs, np.ones(d), np.zeros(n + 1, np.int64))


@kernel
def _merge(
    points: np.ndarray,
    mass: np.ndarray,
    pairs: np.ndarray,
    costs: np.ndarray,
    ones: np.ndarray,
    chain: np.ndarray,
) -> None:
    (n, d), depth = points.shape, 0
    for done in range(n - 1):
        while True:
            if depth == 0 or depth > n:  # rounding can send a chain round in a circle
                chain[0], depth = 0, 1
            last, before = chain[depth - 1], chain[depth - 2] if depth > 1 else -1
            partner, best = -1, np.inf
            for other in range(n):
                if other != last and mass[other] > 0:
                    joint = 1 / (1 / mass[last] + 1 / mass[other])
                    cost = joint * squared_distance(points, last, ones, points, other)
                    if cost < best or partner < 0 or (cost == best and other == before):
                        partner, best = other, cost
            if partner == before:
                break
            chain[depth], depth = partner, depth + 1
        kept, gone = (last, partner) if last < partner else (partner, last)
        share = mass[gone] / (mass[kept] + mass[gone])
        for j in range(d):
            points[kept, j] += share * (points[gone, j] - points[kept, j])
        mass[kept], mass[gone] = mass[kept] + mass[gone], 0.0
        pairs[done, 0], pairs[done, 1], costs[done] = kept, gone, best
        depth -= 2
        for place in range(depth):
            if chain[place] == gone:
                depth = 0
