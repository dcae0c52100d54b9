"""Ward's agglomeration of weighted points. SciPy's takes no weights."""

import numpy as np

from dask_sketch.kernels.distances import squared_distance
from dask_sketch.kernels.jit import kernel

_TILE = 8  # points that stay in the first-level cache while the others go by


def merges(points: np.ndarray, mass: np.ndarray, pairs: np.ndarray, costs: np.ndarray) -> None:
    """All n − 1 merges, by the nearest-neighbour chain, and what each adds to the loss.

    `mass` is positive, and is used up. `pairs` gets a member of each side.
    """
    n, d = points.shape  # allocating in a kernel costs a third of a second to compile
    _merge(points, mass, pairs, costs, np.ones(d), np.zeros((n, n)), np.zeros(n + 1, np.int64))


@kernel
def _merge(
    points: np.ndarray,
    mass: np.ndarray,
    pairs: np.ndarray,
    costs: np.ndarray,
    ones: np.ndarray,
    squares: np.ndarray,
    chain: np.ndarray,
) -> None:
    n, depth = len(points), 0
    for start in range(0, n, _TILE):
        for j in range(start + 1, n):
            for i in range(start, start + _TILE if start + _TILE < j else j):
                squares[i, j] = squares[j, i] = squared_distance(points, i, ones, points, j)
    for done in range(n - 1):
        while True:
            if depth == 0 or depth > n:  # rounding can send a chain round in a circle
                chain[0], depth = 0, 1
            last, before = chain[depth - 1], chain[depth - 2] if depth > 1 else -1
            partner, best = -1, np.inf
            for other in range(n):
                if other != last and mass[other] > 0:
                    cost = squares[last, other] / (1 / mass[last] + 1 / mass[other])
                    if cost < best or partner < 0 or (cost == best and other == before):
                        partner, best = other, cost
            if partner == before:
                break
            chain[depth], depth = partner, depth + 1
        kept, gone = (last, partner) if last < partner else (partner, last)
        # Lance and Williams's update. The pair are each other's cheapest, so what it takes away is
        # no more than what it leaves, and no digits are lost.
        whole = mass[kept] + mass[gone]
        own, share = mass[kept] / whole, mass[gone] / whole
        within = own * share * squares[kept, gone]
        for j in range(n):
            square = own * squares[kept, j] + share * squares[gone, j] - within
            squares[kept, j] = squares[j, kept] = square
        mass[kept], mass[gone] = whole, 0.0
        pairs[done, 0], pairs[done, 1], costs[done] = kept, gone, best
        depth -= 2
        for place in range(depth):
            if chain[place] == gone:
                depth = 0
