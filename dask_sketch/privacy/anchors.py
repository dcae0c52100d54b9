"""Anchors for a private cell sketch, found by noisy steps of Lloyd's algorithm and paid for.

Most anchors follow the rows: each step moves them to their cells' noisy means, and divides the
cells that hold the most loss. Remote anchors stay in shells about the rows, to catch small clusters
that lie far out. Every choice here is made from public numbers and released sums alone.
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
from dask_sketch.features.noisy_cells import WIDE, NoisySums, divided, estimate, sigmas
from dask_sketch.features.space import Space
from dask_sketch.privacy.cells import Anchors, CellSums, emphasis, radius_of
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.sensitivity import Bound
from dask_sketch.privacy.survey import Survey

MOST = 0.8  # of a release's budget, that the survey and these steps take together
_LEAST_SHARE, _USUAL_SHARE = 0.03, 0.1  # of the budget, for one step
# Many weak steps average their noise as they go, and beat a few strong ones where noise is large.
_STEPS, _NOISY_STEPS = 4, 8
# The squared distance, in radii, that a cell's mean is expected to lie from its anchor.
_FIRST_SHIFT, _FINAL_SHIFT = 1.0, 0.2
# These three are errors of a cell's mean, in that cell's radii.
_AIMED_ERROR = 0.1  # a step takes the share of the budget that gives this
_STEP_ERROR = 0.3  # a step has as many cells as stay within this
_SKETCH_ERROR = 0.15  # and the sketch as many as stay within this
_FALSE_REMOTE = 2e-4  # the chance that noise alone seems to fill a remote cell, in each step
_FIRST_SHELL, _MOST_SHELLS = 2.5, 6  # the first lies this many root mean square distances out
_LARGEST_GRID = 4096
_EXCESS = 0.001  # of the loss, that the noise of having more cells than clusters may add
_MERGE_CYCLES = 1e8  # for k-means on the cells, which is a few hundredths of a second


def most_cells(k: int, d: int) -> int:
    """With few columns, cells are cheap, and the borders between clusters need more of them."""
    if d > WIDE:  # drawing the cells' noise takes most of a fit's time
        return math.ceil(2.5 * k)
    return k * int(np.clip(48 // d, 3, 16))


def cells_in(request: Request, d: int) -> int:
    """The most cells that a sketch may have, the remote ones included."""
    size = request.size or limits.MAX_SIZE // 2  # a step may have two cells for each anchor
    if size < request.k * (d + 2):
        raise ValueError(
            f"A size of {size:,} is too small for {request.k:,} clusters: each cell takes "
            f"{d + 2:,} values. Ask for fewer, or pass a size of at least {request.k * (d + 2):,}."
        )
    return min(size, limits.MAX_SIZE // 2) // (d + 2)


def cell_noise(budget: Budget, d: int, share: float) -> float:
    """The length of the noise on a cell's sum of offsets, if `share` of the budget pays for it.

    It is in the cell's radii, so a cell of this many rows has a mean that is one radius off.
    """
    _, offset_factor, _ = emphasis(d, budget.gaussian, np.array([False]))[0]
    bound = Bound(l1=1.0, l2=1.0, peak=1.0, entries=d + 2, rounding=0.0, opposed=True)
    return budget.deviation(bound, share) * math.sqrt(d) / offset_factor


def rows_wanted(budget: Budget, k: int, d: int, share: float = _USUAL_SHARE) -> float:
    """The rows on which a step of three cells for each cluster is precise, at this `share`."""
    return 3 * k * cell_noise(budget, d, share) / _AIMED_ERROR


def affordable_cells(
    budget: Budget, k: int, d: int, rows: float, share: float, error: float
) -> int:
    """As many cells as keep their means within `error`, and k if noise would not drown so many."""
    precise = min(rows * error / cell_noise(budget, d, share), most_cells(k, d))
    visible = min(rows / cell_noise(budget, d, 0.3), k)
    return int(max(precise, visible, 1))


def public_anchors(
    domain: Domain, space: Space, budget: Budget, k: int, rows: float, rng: np.random.Generator
) -> Anchors:
    """Cells from public limits alone: a grid, or in many columns, directions from the middle."""
    d, farthest = space.n_columns, domain.about(space.center, space.scale).radius
    # Most of a grid is empty, so its other cells hold several times the rows that noise hides.
    count = int(np.clip(rows / cell_noise(budget, d, 1.0), 2 * k, max(_LARGEST_GRID, 2 * k)))
    if d * math.log(3) > math.log(count):  # a grid could not have three cells a side
        count = affordable_cells(budget, k, d, rows, 1.0, _SKETCH_ERROR)
        directions = divided(np.zeros((1, d)), np.array([math.sqrt(d)]), np.array([count]), rng)
        return Anchors(directions, np.full(count, farthest / 2), np.zeros(count))
    low, high = (np.clip(side, -domain.norm, domain.norm) for side in (domain.low, domain.high))
    low, high = space.to_working(low), space.to_working(high)
    sides = _grid_sides(high - low, count)
    steps = (high - low) / sides
    points = low + (np.indices(tuple(sides)).reshape(d, -1).T + 0.5) * steps
    return Anchors(points, np.full(len(points), np.linalg.norm(steps) / 2), np.zeros(len(points)))


def _grid_sides(widths: np.ndarray, most: int) -> np.ndarray:
    """The cells along each column, for a grid of at most `most` cells that are nearly cubes."""
    sides = np.ones(len(widths), np.int64)
    while True:
        finer = sides.copy()
        finer[np.argmax(widths / sides)] += 1
        if np.prod(finer) > most:
            return sides
        sides = finer


def _remote_anchors(domain: Domain, space: Space, rng: np.random.Generator) -> Anchors:
    """Anchors in shells about the rows, out to the limits, to catch small remote clusters."""
    d, farthest = space.n_columns, domain.about(space.center, space.scale).radius
    n_axes = min(d, 3)
    directions = np.vstack([np.eye(n_axes), -np.eye(n_axes)])
    # `growth` leads from one shell to the next, and `width` is a cell's radius over its shell's.
    if d <= 3:
        corners = np.array(list(itertools.product([-1, 1], repeat=d))) / math.sqrt(d)
        directions = np.unique(np.vstack([directions, corners]), axis=0)
        growth, width = 2.0, 0.7
    else:  # the rows nearest to a remote anchor lie mostly to its side, and far beyond it
        growth, width = 3.0, 1.2 * math.sqrt(d - 1)
    random_axes, _ = np.linalg.qr(rng.standard_normal((d, n_axes)))
    directions = directions @ random_axes.T
    shells = _FIRST_SHELL * math.sqrt(d) * growth ** np.arange(_MOST_SHELLS)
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
    """Cells that follow the rows, from one about the survey's centre. Call `run`, then `finish`."""

    def __init__(
        self,
        look: Survey,
        budget: Budget,
        space: Space,
        k: int,
        most: int,
        rng: np.random.Generator,
    ) -> None:
        self._most = most  # cells that the sketch may have
        self._look, self._budget, self._space, self._k, self._rng = look, budget, space, k, rng
        self._domain: Domain = look.domain.uncut()
        self._d = d = space.n_columns
        # The cells that are believed to hold rows. A spread is a root mean square distance.
        self._means, self._weights = np.zeros((1, d)), np.array([look.weight])
        self._spreads = np.array([math.sqrt(d)])
        self._remote = _remote_anchors(self._domain, space, rng)
        # Each remote cell's noisy counts, added over the steps so far, and the variance of that.
        self._remote_counts = np.zeros(len(self._remote.radii))
        self._remote_variances = np.zeros(len(self._remote.radii))

    def run(self, spare: float) -> None:
        """Take the steps, for at most `spare` of the budget."""
        budget, k, d, rows = self._budget, self._k, self._d, self._look.weight
        is_noisy = cell_noise(budget, d, spare / _STEPS) * k / rows > 2 * _AIMED_ERROR
        n_steps = _NOISY_STEPS if is_noisy and self._look.held else _STEPS
        # Gaussian noise falls as the root of the share, and Laplace noise as the share itself.
        precise_share = (rows_wanted(budget, k, d, 1.0) / rows) ** (2 if budget.gaussian else 1)
        share = min(max(precise_share, _LEAST_SHARE), spare / n_steps)
        counts = [affordable_cells(budget, k, d, rows, share, _STEP_ERROR)] * n_steps
        # In two of the steps, each anchor has a second cell for the rows far outside its first.
        overflowing = (1, n_steps - 2) if d > 3 else ()
        if d > WIDE:  # save the draws that tell least
            counts[0] = min(counts[0], k)  # the first cells are only random directions
            if not len(self._remote.radii):  # the limits leave no room for far rows
                overflowing = ()
        for step, shift in enumerate(np.geomspace(_FIRST_SHIFT, _FINAL_SHIFT, n_steps)):
            self._step(counts[step], share, shift, overflow=step in overflowing)

    def finish(self, budget: Budget, rows: float) -> Anchors:
        """The sketch's cells, for what is left of `budget`, and for this many rows."""
        k, noise = self._k, cell_noise(budget, self._d, budget.left)
        # A centre made of c cells has the noise of them all, which adds c times this to the loss.
        excess = (noise * k / rows) ** 2
        count = affordable_cells(budget, k, self._d, rows, budget.left, _SKETCH_ERROR)
        count = min(count, max(k, int(k * _EXCESS / excess)))
        if max(count, k) < 0.8 * len(self._means):
            self._merge(max(count, k))
        noise *= self._look.weight / rows  # the cells' weights are of the surveyed rows alone
        # A remote cell in which a survey of every row saw nothing could only add a false cluster.
        seen = self._remote_counts >= 0.3 * np.sqrt(self._remote_variances)
        cells, _ = self._cells(count, noise, _SKETCH_ERROR, seen | (self._look.share < 1))
        return cells

    def _merge(self, count: int) -> None:
        """Join the cells into `count`, by k-means on their means."""
        points = Points(self._means, self._weights)
        found = kmeans(points, count, Objective(), self._rng, Effort(budget=_MERGE_CYCLES))
        moves = self._means - found.centers[found.labels]
        squares = self._spreads**2 + np.square(moves).sum(axis=1)
        losses, used = np.bincount(found.labels, self._weights * squares, count), found.mass > 0
        self._means, self._weights = found.centers[used], found.mass[used]
        self._spreads = np.sqrt(losses[used] / self._weights)

    def _cells(
        self, count: int, noise: float, error: float, candidates: np.ndarray
    ) -> tuple[Anchors, np.ndarray]:
        """The cells divided into about `count`, then those remote `candidates` that lie clear.

        `noise` is as from `cell_noise`, and `error` is what it may do to a divided cell's mean.
        The second result says which of the remote anchors are used.
        """
        kept = np.argsort(-self._weights)[: self._most]
        weights, spreads, d = self._weights[kept], self._spreads[kept], self._d
        count = min(count, self._most)
        least_weight = min(noise / error, weights.sum() / count / 2)
        counts = _children(weights * spreads**2, weights / least_weight, count, d)
        points = divided(self._means[kept], spreads, counts, self._rng)
        weights, spreads = np.repeat(weights / counts, counts), np.repeat(spreads, counts)
        # Clipping biases a mean, and a wider radius adds noise to it. So heavy cells are wider.
        radii = spreads * np.clip((0.3 * weights / noise) ** 0.12, 1, radius_of(d))
        remote = self._remote
        used = candidates & (cdist(remote.points, points) > 1.5 * spreads).all(axis=1)
        used &= np.cumsum(used) <= self._most - len(points)
        cells = Anchors(
            points=np.vstack([points, remote.points[used]]),
            radii=np.concatenate([radii, remote.radii[used]]),
            shares=np.concatenate([weights / weights.sum(), remote.shares[used]]),
        )
        return cells, used

    def _step(self, count: int, share: float, shift: float, *, overflow: bool) -> None:
        """Release the sums of about `count` cells, and move to what they show."""
        budget, all_remote = self._budget, np.ones(len(self._remote.radii), bool)
        cells, used = self._cells(
            count, cell_noise(budget, self._d, share), _STEP_ERROR, all_remote
        )
        features = cells.map(self._space, self._k, budget.gaussian, overflow=overflow)
        statistic, shares = CellSums(features, "anchors"), features.shares
        exact = self._look.source.sums(self._domain, [statistic])
        noisy, deviation = budget.release(statistic, exact, share)
        sums = features._unpacked(noisy[0], deviation, budget.gaussian)
        sums = self._judge_remote(sums, shares, np.flatnonzero(cells.shares == 0), used)
        found = estimate(features._origins, features.radii, shares, sums, shift)
        box = (self._space.to_working(side) for side in (self._domain.low, self._domain.high))
        self._means = np.clip(found.means, *box)
        self._weights, self._spreads = found.weights, found.spreads

    def _judge_remote(
        self, sums: NoisySums, shares: np.ndarray, places: np.ndarray, used: np.ndarray
    ) -> NoisySums:
        """`sums`, with each remote cell's count averaged over the steps, or zero if it is doubtful.

        `places` are the remote cells' places in `sums`, and `used` marks their remote anchors.
        """
        counts, deviations = sums.counts.copy(), sums.deviations.copy()
        count_noise = deviations[:, 0]  # a view
        self._remote_counts[used] += counts[places]
        self._remote_variances[used] += count_noise[places] ** 2
        n_steps = self._remote_variances[used] / count_noise[places] ** 2
        counts[places] = self._remote_counts[used] / n_steps
        count_noise[places] /= np.sqrt(n_steps)
        is_doubtful = counts < sigmas(_FALSE_REMOTE, sums.gaussian) * count_noise
        counts[(shares == 0) & is_doubtful] = 0
        # The rows of a believed cell get an ordinary anchor, so its remote one starts again.
        believed = np.flatnonzero(used)[counts[places] > 0]
        self._remote_counts[believed] = self._remote_variances[believed] = 0
        return sums._replace(counts=counts, deviations=deviations)
