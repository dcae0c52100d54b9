"""Anchors for a private cell sketch, found by noisy steps of Lloyd's algorithm and paid for.

Every choice here is made from public numbers and released sums alone.
"""

from __future__ import annotations

import heapq
import itertools
import math

import numpy as np
from scipy.spatial.distance import cdist

from dask_sketch import limits
from dask_sketch.clustering.kmeans import Effort, kmeans
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.clustering.points import Points
from dask_sketch.features.base import Request
from dask_sketch.features.noisy_cells import NoisySums, divided, estimate, sigmas
from dask_sketch.features.space import Space
from dask_sketch.privacy.cells import Anchors, CellSums, emphasis, radius_of
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.sensitivity import Bound
from dask_sketch.privacy.survey import Survey

MOST = 0.8  # of a release's budget, that the survey and these steps take together
_LEAST_SHARE = 0.03  # for each step
# Many weak steps average their noise as they go, and beat a few strong ones where noise is large.
_STEPS, _NOISY_STEPS = 4, 8
_FIRST_SHIFT, _FINAL_SHIFT = 1.0, 0.2  # as for `estimate`: the first steps trust what they see
# The error of a cell's mean, in its radii: aimed for in a step, and the most at which there are
# more cells than clusters in a step and in the sketch.
_AIM, _STEP_ERROR, _SKETCH_ERROR = 0.1, 0.3, 0.15
_FALSE_PROBE = 2e-4  # the chance that noise alone makes an anchor of a probe, in each step
_FIRST_SHELL, _MOST_SHELLS = 2.5, 6  # in root mean square distances
_LARGEST_GRID = 4096
_EXCESS = 0.001  # of the loss, that the noise of having more cells than clusters may add
_MERGE_CYCLES = 1e8  # for k-means on the cells, which is a few hundredths of a second


def most_cells(k: int, d: int) -> int:
    """With few columns, cells are cheap, and the borders between clusters need more of them."""
    return k * int(np.clip(48 // d, 3, 16))


def cells_in(request: Request, d: int) -> int:
    """The most cells that a sketch may have, its probes included."""
    size = request.size or limits.MAX_SIZE // 2  # a step may have two cells for each
    if size < request.k * (d + 2):
        raise ValueError(
            f"A size of {size:,} is too small for {request.k:,} clusters: each cell takes "
            f"{d + 2:,} values. Ask for fewer, or pass a size of at least {request.k * (d + 2):,}."
        )
    return min(size, limits.MAX_SIZE // 2) // (d + 2)


def _error(budget: Budget, d: int, share: float) -> float:
    """The length of the noise on a cell's sum of offsets."""
    factor = emphasis(d, budget.gaussian, np.array([False]))[0, 1]
    return budget.deviation(Bound(1.0, 1.0, 1.0, d + 2, 0.0, opposed=True), share) * d**0.5 / factor


def rows_wanted(budget: Budget, k: int, d: int) -> float:
    """The rows on which the steps are precise at their usual share."""
    return _error(budget, d, 0.1) * 3 * k / _AIM


def affordable_cells(
    budget: Budget, k: int, d: int, rows: float, share: float, error: float
) -> int:
    """As many cells as keep their means within `error`; but one for each cluster, if it shows."""
    fewest = min(k, rows / _error(budget, d, 0.3))
    return int(max(min(rows * error / _error(budget, d, share), most_cells(k, d)), fewest, 1))


def public_anchors(
    domain: Domain, space: Space, budget: Budget, k: int, rows: float, rng: np.random.Generator
) -> Anchors:
    """Cells from public limits alone: a grid, or in many columns, directions from the middle."""
    d, farthest = space.n_columns, domain.about(space.center, space.scale).radius
    # Most of a grid is empty, so its other cells hold several times the rows that noise hides.
    count = int(np.clip(rows / _error(budget, d, 1.0), 2 * k, max(_LARGEST_GRID, 2 * k)))
    if d * math.log(3) > math.log(count):
        count = affordable_cells(budget, k, d, rows, 1.0, _SKETCH_ERROR)
        directions = divided(np.zeros((1, d)), np.array([math.sqrt(d)]), np.array([count]), rng)
        return Anchors(directions, np.full(count, farthest / 2), np.zeros(count))
    low, high = (np.clip(side, -domain.norm, domain.norm) for side in (domain.low, domain.high))
    low, high = space.to_working(low), space.to_working(high)
    sides = np.ones(d, np.int64)
    while (
        np.prod(grown := sides + np.eye(d, dtype=np.int64)[np.argmax((high - low) / sides)])
        <= count
    ):
        sides = grown
    steps = (high - low) / sides
    points = low + (np.indices(tuple(sides)).reshape(d, -1).T + 0.5) * steps
    return Anchors(points, np.full(len(points), np.linalg.norm(steps) / 2), np.zeros(len(points)))


def _probes(domain: Domain, space: Space, rng: np.random.Generator) -> Anchors:
    """Anchors in shells about the rows, out to the limits, to catch small remote clusters."""
    d, farthest = space.n_columns, domain.about(space.center, space.scale).radius
    directions = np.vstack([np.eye(min(d, 3)), -np.eye(min(d, 3))])
    # In many dimensions, the rows nearest to a probe lie mostly to its side, and far beyond it.
    ratio, width = 3.0, 1.2 * math.sqrt(d - 1)
    if d <= 3:
        corners = np.array(list(itertools.product([-1, 1], repeat=d))) / math.sqrt(d)
        directions, ratio, width = np.unique(np.vstack([directions, corners]), axis=0), 2.0, 0.7
    directions = directions @ np.linalg.qr(rng.standard_normal((d, min(d, 3))))[0].T
    shells = _FIRST_SHELL * math.sqrt(d) * ratio ** np.arange(_MOST_SHELLS)
    shells = shells[shells < 0.7 * farthest]
    points = (shells[:, None, None] * directions).reshape(-1, d)
    radii = np.repeat(np.minimum(width * shells, farthest), len(directions))
    inside = np.clip(points, space.to_working(domain.low), space.to_working(domain.high))
    reached = np.linalg.norm(points - inside, axis=1) < radii / 2
    return Anchors(points[reached], radii[reached], np.zeros(reached.sum()))


def _children(losses: np.ndarray, most: np.ndarray, total: int, d: int) -> np.ndarray:
    """How many cells each becomes, up to `most`: each new one goes where it saves most loss."""
    counts, power = np.ones(len(losses), np.int64), min(2 / d, 1)
    queue = [(-loss / 2**power, at) for at, loss in enumerate(losses) if most[at] >= 2]
    heapq.heapify(queue)
    for _ in range(total - len(losses)):
        if not queue:
            break
        at = heapq.heappop(queue)[1]
        counts[at] += 1
        if most[at] >= counts[at] + 1:
            heapq.heappush(queue, (-losses[at] / counts[at] / (counts[at] + 1) ** power, at))
    return counts


class Search:
    """Cells that follow the rows, from one about the survey's centre."""

    def __init__(
        self,
        look: Survey,
        budget: Budget,
        space: Space,
        k: int,
        most: int,
        rng: np.random.Generator,
    ) -> None:
        self._most = most
        self._look, self._budget, self._space, self._k, self._rng = look, budget, space, k, rng
        self._domain: Domain = look.domain.uncut()
        self._d = d = space.n_columns
        self._means, self._weights = np.zeros((1, d)), np.array([look.weight])
        self._spreads = np.array([math.sqrt(d)])
        self._probes = _probes(self._domain, space, rng)
        self._seen = np.zeros((2, len(self._probes.radii)))  # counts so far, and their variances

    def run(self, spare: float) -> None:
        """Take the steps, for at most `spare` of the budget."""
        budget, k, d, rows = self._budget, self._k, self._d, self._look.weight
        noisy = _error(budget, d, spare / _STEPS) * k > 2 * _AIM * rows
        steps = _NOISY_STEPS if noisy and self._look.held else _STEPS
        excess = _error(budget, d, 1.0) * 3 * k / (_AIM * rows)
        share = min(max(excess ** (2 if budget.gaussian else 1), _LEAST_SHARE), spare / steps)
        count = affordable_cells(budget, k, d, rows, share, _STEP_ERROR)
        for step, shift in enumerate(np.geomspace(_FIRST_SHIFT, _FINAL_SHIFT, steps)):
            self._step(count, share, shift, overflow=step in (1, steps - 2) and d > 3)

    def finish(self, budget: Budget, rows: float) -> Anchors:
        """The sketch's cells, for what is left of `budget`, and for this many rows."""
        k, error = self._k, _error(budget, self._d, budget.left)
        # A centre made of c cells has the noise of them all, which adds c times this to the loss.
        excess = (error * k / rows) ** 2
        count = affordable_cells(budget, k, self._d, rows, budget.left, _SKETCH_ERROR)
        count = min(count, max(k, int(k * _EXCESS / excess)))
        if max(count, k) < 0.8 * len(self._means):
            self._merge(max(count, k))
        error *= self._look.weight / rows
        # A probe in which a survey of every row saw nothing would only add a chance of a ghost.
        counts, variances = self._seen
        hopeful = (counts >= 0.3 * np.sqrt(variances)) | (self._look.share < 1)
        return self._cells(count, error, _SKETCH_ERROR, hopeful)[0]

    def _merge(self, count: int) -> None:
        points = Points(self._means, self._weights)
        found = kmeans(points, count, Objective(), self._rng, Effort(budget=_MERGE_CYCLES))
        squares = self._spreads**2 + np.square(self._means - found.centers[found.labels]).sum(
            axis=1
        )
        losses, used = np.bincount(found.labels, self._weights * squares, count), found.mass > 0
        self._means, self._weights = found.centers[used], found.mass[used]
        self._spreads = np.sqrt(losses[used] / self._weights)

    def _cells(
        self, count: int, error: float, allowed: float, hopeful: np.ndarray
    ) -> tuple[Anchors, np.ndarray]:
        """The cells divided into about `count`, then the probes that lie clear of them."""
        kept = np.argsort(-self._weights)[: self._most]
        weights, spreads, d = self._weights[kept], self._spreads[kept], self._d
        count = min(count, self._most)
        least = min(error / allowed, weights.sum() / count / 2)
        counts = _children(weights * spreads**2, weights / least, count, d)
        points = divided(self._means[kept], spreads, counts, self._rng)
        weights, spreads = np.repeat(weights / counts, counts), np.repeat(spreads, counts)
        # Clipping biases a mean, and a wider radius adds noise to it.
        radii = spreads * np.clip((0.3 * weights / error) ** 0.12, 1, radius_of(d))
        probes = self._probes
        used = hopeful & (cdist(probes.points, points) > 1.5 * spreads).all(axis=1)
        used &= np.cumsum(used) <= self._most - len(points)
        shares = np.r_[weights / weights.sum(), probes.shares[used]]
        return Anchors(
            np.vstack([points, probes.points[used]]), np.r_[radii, probes.radii[used]], shares
        ), used

    def _step(self, count: int, share: float, shift: float, *, overflow: bool) -> None:
        budget, everywhere = self._budget, np.ones(len(self._probes.radii), bool)
        cells, used = self._cells(count, _error(budget, self._d, share), _STEP_ERROR, everywhere)
        features = cells.map(self._space, self._k, budget.gaussian, overflow=overflow)
        statistic, shares = CellSums(features, "anchors"), features.shares
        exact = self._look.source.sums(self._domain, [statistic])
        noisy, deviation = budget.release(statistic, exact, share)
        sums = features._unpacked(noisy[0], deviation, budget.gaussian)
        sums = self._tested(sums, shares, np.flatnonzero(cells.shares == 0), used)
        found = estimate(features._origins, features.radii, shares, sums, shift)
        box = (self._space.to_working(side) for side in (self._domain.low, self._domain.high))
        self._means = np.clip(found.means, *box)
        self._weights, self._spreads = found.weights, found.spreads

    def _tested(
        self, sums: NoisySums, shares: np.ndarray, probing: np.ndarray, used: np.ndarray
    ) -> NoisySums:
        """`sums` with each probe's count judged on all the steps so far."""
        counts, deviations, seen = sums.counts.copy(), sums.deviations.copy(), self._seen
        seen[:, used] += counts[probing], deviations[probing, 0] ** 2
        looks = seen[1, used] / deviations[probing, 0] ** 2
        counts[probing] = seen[0, used] / looks
        deviations[probing, 0] /= np.sqrt(looks)
        counts[
            (shares == 0) & (counts < sigmas(_FALSE_PROBE, sums.gaussian) * deviations[:, 0])
        ] = 0
        seen[:, np.flatnonzero(used)[counts[probing] > 0]] = 0  # an anchor now has its rows
        return sums._replace(counts=counts, deviations=deviations)
