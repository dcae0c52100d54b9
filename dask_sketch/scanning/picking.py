"""Choosing rows from a weighted sample: uniformly, for diversity, or for being odd.

Each function gives the places of the chosen points, and the weight that each then stands for.
"""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from dask_sketch.clustering.points import Points
from dask_sketch.clustering.seeding import draw

Picked = tuple[np.ndarray, np.ndarray]

_TYPICAL_ROWS, _NEIGHBORS = 1024, 32  # so a group of under 3% of the rows can count as odd
_GROWTH = 4  # a round of diverse rows adds one for this many that are already chosen


def uniform(weights: np.ndarray, count: int, rng: np.random.Generator) -> Picked:
    """Each point's chance follows its weight, which undoes the sample's lean to far rows."""
    # The heaviest points may be due more than once. They are taken once, and keep their weight.
    order = np.argsort(-weights, kind="stable")
    rest = np.cumsum(weights[order][::-1])[::-1][:count]
    fits = weights[order[:count]] * (count - np.arange(count)) < rest * (1 - 1e-9)
    n_sure = int(np.argmax(fits)) if fits.any() else count
    sure, others = order[:n_sure], rng.permutation(order[n_sure:])
    step = weights[others].sum() / max(count - n_sure, 1)
    marks = (rng.random() + np.arange(count - n_sure)) * step
    drawn = others[np.searchsorted(np.cumsum(weights[others])[:-1], marks, "right")]
    chosen = np.concatenate([sure, drawn])
    stands_for = np.concatenate([weights[sure], np.full(len(drawn), step)])
    order = np.argsort(chosen)
    return chosen[order], stands_for[order]


def diverse(points: Points, count: int, rng: np.random.Generator) -> Picked:
    """Points far from those chosen before them. Each stands for the points nearest to it."""
    chosen = draw(points.weights, 1, rng)
    owners, squares = points.nearest(points.rows(chosen))
    while len(chosen) < count:
        squares[chosen] = 0.0
        wanted = min(len(chosen) // _GROWTH + 1, count - len(chosen))
        added = draw(squares, wanted, rng)
        if len(added):
            labels, found = points.nearest(points.rows(added))
            owners = np.where(found < squares, labels + len(chosen), owners)
            squares = np.minimum(found, squares)
        else:  # only copies of chosen points are left
            others = np.setdiff1d(np.arange(len(points)), chosen)
            added = rng.choice(others, count - len(chosen), replace=False)
        chosen = np.concatenate([chosen, added])
    owners[chosen] = np.arange(count)
    return chosen, np.bincount(owners, points.weights, count)


def odd(points: Points, count: int, rng: np.random.Generator) -> Picked:
    """The points that are farthest from the typical rows nearest to them, the oddest first."""
    typical = uniform(points.weights, min(_TYPICAL_ROWS, len(points)), rng)[0]
    # The search expands squared distances, which would lose the digits of a large common offset.
    values = points.values
    if not points.is_sparse:
        values = values - np.median(values[typical], axis=0)
    n_neighbors = min(max(len(typical) * _NEIGHBORS // _TYPICAL_ROWS, 3), len(typical))
    search = NearestNeighbors(n_neighbors=n_neighbors, algorithm="brute").fit(values[typical])
    distances = search.kneighbors(values)[0].mean(axis=1)
    chosen = np.argsort(-distances, kind="stable")[:count]
    return chosen, points.weights[chosen]
