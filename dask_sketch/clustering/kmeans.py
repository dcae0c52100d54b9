"""The search for the best k centres of weighted points, within a budget of work.

Several starts, and then rounds that add centres where the loss is and merge the cheapest away, run
on a sample of the points. Lloyd's algorithm on all of them finishes the best. The budget counts
work and not time, so a seed gives the same centres on any number of cores.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from dask_sketch.clustering.lloyd import Objective, Solution, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import Index
from dask_sketch.clustering.seeding import chances, d2_seeds, draw, members, merged
from dask_sketch.clustering.shortlists import Shortlists
from dask_sketch.progress import progress
from dask_sketch.threads import in_parallel

_BUDGET = 4e8  # cycles for starts and repairs: about a tenth of a second of one core
_GOOD_REPAIR, _OVERTIME = 0.005, 4e10  # repairs that take this share off go on, up to these cycles
_PRICE = 5e-12  # the share of the loss that a cycle must save: a percent for half a second
_STEP_CYCLES = 3e5  # what NumPy's calls cost in a step, however few the points
# Restarts need only tell one optimum from another, which a few points can.
_SEARCH_POINTS, _SEARCH_PER_CLUSTER = 2**13, 48
# Caps for small problems, where the budget of work would allow thousands of tries.
_MOST_STARTS, _MOST_FAILURES, _MOST_REPAIRS, _FINALISTS = 8, 5, 30, 4
_FINISH_STEPS = 25  # about what finishing one result takes
_SAME = 2e-4  # losses this close count as one minimum
_FLAT = 2.5e-3  # where all starts end this close, as in noise, there is no better minimum to find
_APART = 6  # deviations, along the line that joins them, between clusters that do not overlap
_MOST_COMPARED = 64  # centres, each with each, to spare further starts
_CLOSE = 1.03  # a sample may have the order of losses within this ratio wrong
_REGION = 512  # centres in a region, where all together would be too slow
# k × the cycles in a step. Borders between regions cost some loss, but less the more centres.
_REGIONS_FROM = 4e13
_LONGEST_FINISH = 1e11  # cycles


Start = Callable[[Points, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Effort:
    """How hard to search. `starts` is the fewest to try.

    With `init`, which gives starting centres, there is no search: just Lloyd's algorithm. With
    `plain_steps` that uses neither Hartigan's rule nor shortlists, and so follows scikit-learn.
    """

    starts: int = 1
    max_steps: int = 300
    tolerance: float = 1e-4
    init: Start | None = None
    budget: float = _BUDGET
    plain_steps: bool = False


def kmeans(
    points: Points, k: int, objective: Objective, rng: np.random.Generator, effort: Effort
) -> Solution:
    """The best `k` centres that were found. Some have no mass if there are too few points."""
    step_cycles, steps, tolerance = points.cycles(k), effort.max_steps, effort.tolerance
    # Where steps are cheap they go on until no point moves, and more than one result is finished.
    spare_steps = int(effort.budget / (step_cycles + _STEP_CYCLES))
    if effort.init is not None:
        starts = [effort.init(points, rng) for _ in range(effort.starts)]
    else:
        starts = _searched(points, k, objective, rng, effort)[: 1 + spare_steps // _FINISH_STEPS]
        # Where steps are dear there are fewer, and each must gain more.
        steps = min(steps, max(int(_LONGEST_FINISH / step_cycles), 1))
        tolerance = np.clip(_PRICE * step_cycles, tolerance, 10 * tolerance)

    def finished(start: np.ndarray) -> Solution:
        lists = None if effort.plain_steps else points.shortlists(k)
        hartigan = not effort.plain_steps
        return lloyd(points, start, objective, steps, tolerance, spare_steps, hartigan, lists)

    return min(map(finished, starts), key=lambda solution: solution.loss)


def _searched(
    points: Points, k: int, objective: Objective, rng: np.random.Generator, effort: Effort
) -> list[np.ndarray]:
    """Sets of `k` centres that are worth finishing, the best first."""
    if k > 2 * _REGION and k * points.cycles(k) > _REGIONS_FROM:
        return [_by_regions(points, k, objective, rng, effort)]
    size = max(_SEARCH_POINTS, _SEARCH_PER_CLUSTER * k)
    if len(points) > 2 * size:
        points = points.take(*subsample(points, size, k, objective, rng))
    return _Search(points, k, objective, rng, effort).finalists()


def subsample(
    points: Points, size: int, k: int, objective: Objective, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of about `size` of the points, and weights with which they stand for all."""
    _, labels, losses = d2_seeds(points, min(k, 64), objective, rng, rounds=2)
    mass = np.bincount(labels, points.weights)
    odds = chances(size, points.weights, losses, labels, mass, losses.sum())
    chosen = np.flatnonzero(rng.random(len(points)) < odds)
    return chosen, points.weights[chosen] / odds[chosen]


class _Search:
    """Starts and repairs on some points. `spent` counts their work, in cycles."""

    def __init__(
        self, points: Points, k: int, objective: Objective, rng: np.random.Generator, effort: Effort
    ) -> None:
        self.points, self.k, self.objective, self.rng = points, k, objective, rng
        self.effort, self.spent = effort, 0.0

    def finalists(self) -> list[np.ndarray]:
        """The centres of the best few distinct minima, in order."""
        found, is_decided = self.starts()
        if is_decided:
            return [found[0].centers]
        found = self.repairs(found)
        losses = np.array([solution.loss for solution in found])
        distinct = np.r_[True, losses[1:] > losses[:-1] * (1 + _SAME)]
        close = np.flatnonzero(distinct & (losses <= losses[0] * _CLOSE))
        return [found[i].centers for i in close[:_FINALISTS]]

    def starts(self) -> tuple[list[Solution], bool]:
        """The results of some starts, best first, and whether more search would be wasted."""
        found: list[Solution] = []
        while True:
            found = sorted([*found, self.start()], key=lambda solution: solution.loss)
            if len(found) < self.effort.starts:
                continue
            if self.k == 1 or _agree(found) or _is_clear_cut(found[0], self.points, self.objective):
                return found, True
            after_another = self.spent * (1 + 1 / len(found))
            if len(found) >= _MOST_STARTS or after_another > self.effort.budget * 2 / 3:
                return found, False

    def repairs(self, found: list[Solution]) -> list[Solution]:
        """`found` and the results of repairing the best of them, again and again; best first."""
        failures, gain = 0, 1.0 if self.effort.budget else 0.0
        for _ in range(_MOST_REPAIRS):
            allowed = _OVERTIME if gain > _GOOD_REPAIR else self.effort.budget
            if self.spent > allowed or failures == _MOST_FAILURES or not found[0].loss:
                break
            other = self.repair(found[0])
            gain = 1 - other.loss / found[0].loss
            failures = failures + 1 if gain < _SAME else 0
            found = sorted([*found, other], key=lambda solution: solution.loss)
        return found

    def settle(self, centers: np.ndarray, steps: int, lists: Shortlists | None) -> Solution:
        """Lloyd's algorithm, to a looser tolerance than the finish has."""
        cost, least = self.points.cycles(len(centers)) + _STEP_CYCLES, 5 * self.effort.tolerance
        tolerance = np.clip(20 * _PRICE * cost, least, 10 * least)
        found = lloyd(self.points, centers, self.objective, steps, tolerance, shortlists=lists)
        self.spent += found.n_steps * cost
        return found

    def shrink(self, centers: np.ndarray, lists: Shortlists | None) -> Solution:
        """From too many centres: let them move a little, merge them down to k, and settle those."""
        many = self.settle(centers, 2, lists)
        fewer, numbers = merged(many.centers, many.mass, self.k, self.objective, self.rng)
        if lists is not None:
            lists.renumber(numbers)
        return self.settle(fewer, 20, lists)

    def start(self) -> Solution:
        """A result from new seeds: twice as many as are wanted, or more for a small k."""
        count = self.k + max(self.k, min(3 * self.k, 32))
        self.spent += self.points.cycles(count) + 8 * (self.points.cycles(0) + _STEP_CYCLES)
        lists = self.points.shortlists(self.k, renewable=False)
        seeds = d2_seeds(self.points, count, self.objective, self.rng, shortlists=lists)[0]
        return self.shrink(seeds, lists)

    def repair(self, best: Solution) -> Solution:
        """Add centres on badly served points and beside overloaded centres, and merge as many."""
        chosen = draw(best.losses, max(self.k // 4, 4), self.rng)
        added = self.points.rows(chosen)
        parents = best.centers[best.labels[chosen[::2]]]
        added[::2] = parents + (added[::2] - parents) / 16  # which cuts the cluster in half
        lists = self.points.shortlists(self.k, renewable=False)
        return self.shrink(np.vstack([best.centers, added]), lists)


def _agree(found: list[Solution]) -> bool:
    """Whether three starts reached the best minimum, or all reached minima that hardly differ."""
    if len(found) < 3:
        return False
    best = found[0].loss
    return found[2].loss <= best * (1 + _SAME) or found[-1].loss <= best * (1 + _FLAT)


def _is_clear_cut(found: Solution, points: Points, objective: Objective) -> bool:
    """Whether splitting one cluster could not pay for merging two, and no two of them overlap."""
    k, mass, labels = len(found.mass), found.mass, found.labels
    if objective.medians or k > _MOST_COMPARED or not mass.all():
        return False
    squares = squareform(pdist(found.centers, "sqeuclidean"))
    np.fill_diagonal(squares, np.inf)
    with np.errstate(over="ignore"):
        merging = squares / np.add.outer(1 / mass, 1 / mass)
    if not merging.min() > np.bincount(labels, found.losses, k).max():
        return False
    # Each point's offset from its centre toward each other one, as a share of the way there.
    to_centers = Index(found.centers).distances(points.values) ** 2
    to_own = to_centers[np.arange(len(points)), labels, None]
    toward = (1 + (to_own - to_centers) / squares[labels]) / 2
    sums = np.array([np.bincount(labels, points.weights * part**2, k) for part in toward.T])
    variances = (sums / mass)[~np.eye(k, dtype=bool)]
    return bool(_APART**2 * variances.max() < 1)


def _by_regions(
    points: Points, k: int, objective: Objective, rng: np.random.Generator, effort: Effort
) -> np.ndarray:
    """Starting centres from a coarse clustering, and then one of each coarse cluster alone."""
    count = math.ceil(k / _REGION)
    coarse = kmeans(points, count, objective, rng, Effort(max_steps=5, budget=0.0))
    groups, losses = members(coarse.labels, count), np.bincount(coarse.labels, coarse.losses, count)
    # A quarter more than are wanted, so that merges can mend a region's wrong share.
    shares = apportion(k + k // 4, losses, np.array([len(group) for group in groups]))
    streams, found = rng.spawn(count), {}
    local = replace(effort, starts=1, max_steps=5, budget=0.0)

    with progress("clustering") as report:

        def solve(start: int, stop: int) -> None:
            for i in filter(lambda i: shares[i], range(start, stop)):
                found[i] = kmeans(points.take(groups[i]), shares[i], objective, streams[i], local)
                report(len(found) / count)

        in_parallel(solve, count, points.cycles(_REGION))
    parts = [found[i] for i in sorted(found)]
    centers, mass = np.vstack([p.centers for p in parts]), np.hstack([p.mass for p in parts])
    return merged(centers, mass, k, objective, rng)[0]


def apportion(total: int, losses: np.ndarray, most: np.ndarray) -> np.ndarray:
    """About `total` centres shared among groups by their losses: at least one, and at `most`."""
    # In D dimensions the best shares follow the power D / (D + 2); this takes D to be 8.
    claims = (losses / (losses.max() or 1.0)) ** 0.8 + 1e-9
    low, high = 0.0, total * 1e9
    for _ in range(80):
        middle = (low + high) / 2
        enough = np.minimum(np.ceil(middle * claims), most).sum() >= total
        low, high = (low, middle) if enough else (middle, high)
    return np.minimum(np.ceil(high * claims), most).astype(np.int64)
