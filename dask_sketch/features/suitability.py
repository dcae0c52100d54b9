"""Whether features that were chosen from a pilot suit the whole data.

`whole` is a sample that the pass drew from every chunk, with the exact moments. Each check allows
for chance, so that rows in random order are not read twice.
"""

import numpy as np

from dask_sketch.features import design
from dask_sketch.features.design import rough_clusters
from dask_sketch.features.space import Pilot, Space

# On real tables, frequencies chosen for three times the clusters' variance add 0.01 to 0.02 to the
# loss. Tight clusters are more delicate.
_SPREAD_RATIO = 1.6
_TRIALS = 3
_LOST_SHARE = 0.01  # of the loss, that a better basis may have saved
_WELL_AIMED = (
    0.9  # of the components' variance; the pass itself recovers nearly all of a smaller loss
)
_MOST_COMPARED = 16  # components, which keeps the check far cheaper than the pass
_FEWEST_ROWS = 64  # to compare two samples by
FAR = 16  # a far row's squared distance from the mean, over the total variance
_RARE = 0.005  # a far cluster with less weight is lost in the noise of subsampling
_WORTH_FINDING = 0.02  # of the loss


def falls_short(space: Space, k: int, first: Pilot, whole: Pilot) -> bool:
    """Whether features for `k` clusters, chosen from `first`, are at the wrong scale or aim."""
    if whole.rows.shape[0] < _FEWEST_ROWS or not whole.variance.any():
        return False
    rng = np.random.default_rng(0)
    old, new = (_points(space, pilot) for pilot in (first, whole))
    expected, found = [], []
    for _ in range(_TRIALS):  # a gap that chance could close is no gap
        expected.append(_spread(old, first.weights, k, rng))
        found.append(_spread(new, whole.weights, k, rng))
        if max(min(found) / max(expected), min(expected) / max(found)) < _SPREAD_RATIO:
            return space.basis is not None and _misses_directions(space, whole, found[0], rng)
    return True


def hides_far_rows(space: Space, k: int, whole: Pilot) -> bool:
    """Whether rare, far rows deserve some of `k` centres. Subsampling would hide them."""
    points, weights = _points(space, whole), whole.weights
    squares = np.square(points, dtype=float).sum(axis=1)
    bulk = squares <= FAR * (weights @ squares)  # the farthest may be most of the variance
    far = squares > FAR * (weights[bulk] @ squares[bulk])
    if k < 2 or not far.any() or np.count_nonzero(~far) < _FEWEST_ROWS:
        return False
    rng = np.random.default_rng(0)
    within = _spread(points[~far], weights[~far], k, rng)
    price = 2 * within / (k * space.rank)  # about what the others lose with each centre
    points, weights, alone = points[far], weights[far], float(weights[far] @ squares[far])
    count = 1
    while count <= min(k // 2, len(points)):
        centers, mass, loss = rough_clusters(points, weights, count, rng)
        rare = float((mass * (mass < _RARE)) @ np.square(centers).sum(axis=1))
        if min(rare, alone - loss) - count * price > _WORTH_FINDING * (within + loss):
            return True
        count *= 2
    return False


def _points(space: Space, pilot: Pilot) -> np.ndarray:
    return (space.to_working(pilot.rows) - space.to_working(pilot.mean)).astype(np.float32)


def _spread(points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.Generator) -> float:
    variance = float(weights @ np.square(points, dtype=float).sum(axis=1)) or points.shape[1]
    return design.cluster_spread(points, weights, k, variance, rng)


def _misses_directions(space: Space, whole: Pilot, within: float, rng: np.random.Generator) -> bool:
    assert space.basis is not None
    inside, possible = _variances_held(space, whole, space.basis, rng)
    loss = within + max(float(np.sum(whole.variance / space.scale**2)) - inside, 0.0)
    return possible - inside > _LOST_SHARE * loss


def misses_components(space: Space, k: int, first: Pilot, whole: Pilot) -> bool:
    """Whether probes aimed by `first` are far from the `k` leading directions of all the rows."""
    if whole.rows.shape[0] < _FEWEST_ROWS:
        return False
    rng, rank = np.random.default_rng(0), min(k, _MOST_COMPARED, space.n_columns)
    rows = space.scaled(first.rows).astype(np.float32)
    basis = design.leading_directions(rows, first.weights, rank, rng)
    inside, possible = _variances_held(space, whole, basis, rng)
    return inside < _WELL_AIMED * possible


def _variances_held(
    space: Space, whole: Pilot, basis: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """The variance along `basis`, and along one that the sample gives.

    A basis flatters the rows that it came from, so each half is measured by the other's.
    """
    rows = space.scaled(whole.rows).astype(np.float32)
    shift = ((whole.mean - space.center) / space.scale).astype(np.float32)

    def held(basis: np.ndarray, part: slice) -> float:
        points = rows[part] @ basis - shift @ basis
        return float(np.square(points, dtype=float).sum(axis=1) @ whole.weights[part])

    # Alternate rows, so that a small batch reaches both halves.
    halves, possible = (slice(0, None, 2), slice(1, None, 2)), 0.0
    for one, other in halves, halves[::-1]:
        found = design.leading_directions(rows[one], whole.weights[one], basis.shape[1], rng)
        possible += held(found, other)
    return held(basis, slice(None)), possible
