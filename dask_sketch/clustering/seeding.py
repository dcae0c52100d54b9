"""Starting centres: too many by D² sampling, and then Ward's merges down to the right number.

That spends centres where they save most, which k-means++ alone does only on average.
"""

import math

import numpy as np
import scipy.sparse

from dask_sketch.clustering.lloyd import Objective, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.shortlists import Shortlists
from dask_sketch.kernels import ward

_GROUP = 128  # centres in a typical group, where there are too many to compare each with each
_LARGEST_GROUP = 768  # Ward's merges cost the square of a group's size


def draw(scores: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` distinct indices, each drawn in proportion to its score."""
    count = min(count, int(np.count_nonzero(scores)))
    if not count:
        return np.empty(0, np.int64)
    keys = scores / (rng.standard_exponential(len(scores), np.float32) + 1e-30)
    return np.sort(np.argpartition(keys, -count)[-count:])


def d2_seeds(
    points: Points,
    count: int,
    objective: Objective,
    rng: np.random.Generator,
    rounds: int = 8,
    shortlists: Shortlists | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`count` points, or all the distinct ones; and each point's nearest, and its weighted loss.

    They are drawn in `rounds`, each in proportion to the loss that the earlier ones leave. Any
    `shortlists` are filled on the way.
    """
    seeds: list[np.ndarray] = []
    labels, losses, taken = np.zeros(len(points), np.int32), points.weights, 0
    best = np.full(len(points), np.inf)
    while taken < count:
        # The first round goes by weight alone, so it is small.
        wanted = math.ceil(count / rounds) if taken else max(count // (4 * rounds), 1)
        chosen = draw(losses, min(wanted, count - taken), rng)
        if not len(chosen):
            break
        seeds.append(points.rows(chosen))
        found, squares = points.nearest(seeds[-1], shortlists=shortlists, first=taken)
        squares[chosen] = 0.0
        np.putmask(labels, squares < best, found + taken)
        best = np.minimum(squares, best)
        losses, taken = points.weights * objective.losses(best), taken + len(chosen)
    return np.concatenate(seeds), labels, losses


def rates(size: float, mass: np.ndarray, loss: float) -> tuple[float, np.ndarray]:
    """The chance for each unit of loss, and in each cell for each unit of weight.

    A third of the sample follows the loss, so that far rows are in it; a third follows the weight;
    and a third is shared among the cells.
    """
    inverses = 1 / np.maximum(np.r_[loss, mass.sum(), len(mass) * mass], 1e-290)
    return size / 3 * inverses[0], size / 3 * (inverses[1] + inverses[2:])


def chances(
    size: float,
    weights: np.ndarray,
    losses: np.ndarray,
    labels: np.ndarray,
    mass: np.ndarray,
    loss: float,
) -> np.ndarray:
    """Each row's chance to be among about `size`. Its entry of `losses` is weighted."""
    by_loss, by_weight = rates(size, mass, loss)
    return np.minimum(by_loss * losses + by_weight[labels] * weights, 1.0)


def merged(
    centers: np.ndarray, mass: np.ndarray, k: int, objective: Objective, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`k` centres, from the merges that add least to the loss; and which each of these went to."""
    is_used, numbers = mass > 0, np.zeros(len(mass), np.int64)
    centers, mass = centers[is_used], mass[is_used]
    if len(centers) <= k:
        numbers[is_used] = np.arange(len(centers))
        return np.resize(centers, (k, centers.shape[1])), numbers
    # A light cluster costs its mass times the distance to move a median, and hardly moves it.
    mass = np.maximum((mass / mass.max()) ** (2 if objective.medians else 1), 1e-150)
    pairs, costs = [], []
    for group in _groups(centers, rng):
        found, cost = np.empty((len(group) - 1, 2), np.int64), np.empty(len(group) - 1)
        ward.merges(centers[group], mass[group], found, cost)
        pairs.append(group[found])
        costs.append(cost)
    cheapest = np.argsort(np.concatenate(costs), kind="stable")[: len(centers) - k]
    kept, gone = np.concatenate(pairs)[cheapest].T
    # Each merge points from the centre that goes to the one that is kept. Follow those to the end.
    roots = np.arange(len(centers))
    roots[gone] = kept
    while not np.array_equal(further := roots[roots], roots):
        roots = further
    survivors, labels = np.unique(roots, return_inverse=True)
    numbers[is_used] = labels
    shares = mass / np.bincount(labels, mass)[labels]
    by_cluster = scipy.sparse.csc_array(
        (shares, labels, np.arange(len(labels) + 1)), (len(survivors), len(labels))
    )
    return by_cluster @ centers, numbers


def _groups(centers: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Groups of centres that are near each other."""
    if len(centers) <= _LARGEST_GROUP:
        return [np.arange(len(centers))]
    leaders = centers[rng.choice(len(centers), len(centers) // _GROUP, replace=False)]
    labels = lloyd(Points(centers), leaders, Objective(), 3, 0.0).labels
    return [
        part
        for group in members(labels, len(leaders))
        for part in np.array_split(group, len(group) // _LARGEST_GROUP + 1)
        if len(part)
    ]


def members(labels: np.ndarray, k: int) -> list[np.ndarray]:
    """The indices of each of `k` clusters' points."""
    order = np.argsort(labels.astype(np.min_scalar_type(k)), kind="stable")  # a radix sort if short
    return np.split(order, np.cumsum(np.bincount(labels, minlength=k))[:-1])
