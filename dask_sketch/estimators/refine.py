"""Better centres from further passes over the rows: a coreset, and then Lloyd steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from dask_sketch import engine
from dask_sketch.estimators.coreset import Candidates
from dask_sketch.estimators.nearest import Centers
from dask_sketch.features.projected import LARGEST_VALUE
from dask_sketch.kernels import assign
from dask_sketch.kernels.atoms import tiled
from dask_sketch.kernels.jit import as_floats
from dask_sketch.kernels.nearest import lloyd, seed_centers
from dask_sketch.progress import progress
from dask_sketch.sources.rows import Block, Rows
from dask_sketch.threads import one_blas_thread

_CORESET_ROWS, _CORESET_VALUES = 2**15, 2**22
_FEWEST_PER_CLUSTER = 30
_SEARCH_WORK = 2**29  # rows × columns × centres × starts
_MOST_STARTS, _FINALISTS = 24, 3
_FARTHEST = 2.0**40  # in a cloud, whose float32 squares must not overflow


@dataclass(frozen=True)
class _Tally:
    """What some rows say about the centres."""

    mass: np.ndarray  # (k,), the weight of each cluster
    pulls: np.ndarray  # (k,), the same, or for medians the weight over the distance
    resting: np.ndarray  # (k,), for medians, the weight that lies on the centre itself
    offsets: np.ndarray  # (k, d), the sum of pull × (row − centre)
    loss: float
    sample: Candidates | None
    size: int

    def __add__(self, other: _Tally) -> _Tally:
        mass, loss, sample = self.mass + other.mass, self.loss + other.loss, None
        if self.sample is not None and other.sample is not None:
            sample = self.sample.kept(self.size, mass, loss)
            sample += other.sample.kept(self.size, mass, loss)
        pulls, resting = self.pulls + other.pulls, self.resting + other.resting
        return _Tally(mass, pulls, resting, self.offsets + other.offsets, loss, sample, self.size)

    def moved(self, centers: Centers) -> Centers:
        """The centres after a step of Lloyd's algorithm, or for medians of Weiszfeld's."""
        force = np.linalg.norm(self.offsets * centers.factors, axis=1)
        # Rows on a median hold it back by their weight (Vardi and Zhang's correction).
        free = np.maximum(force - self.resting, 0.0)
        pace = np.divide(free, force, out=np.zeros_like(free), where=free > 0)
        pace = np.divide(pace, self.pulls, out=pace, where=free > 0)
        return replace(centers, points=centers.points + pace[:, None] * self.offsets)


@dataclass(frozen=True)
class _Pass:
    """What a worker does with each chunk. With a `size`, it also samples for a coreset."""

    centers: Centers
    medians: bool
    size: int = 0
    seed: int = 0

    def __call__(self, block: Block) -> _Tally:
        weights = np.ones(len(block)) if block.weights is None else block.weights
        draws = assign.uniforms(block.positions(), np.uint64(self.seed)) if self.size else weights
        return reduce(add, (self.tally(rows, weights[at], draws[at]) for at, rows in block.dense()))

    def tally(self, rows: np.ndarray, weights: np.ndarray, draws: np.ndarray) -> _Tally:
        rows, points = as_floats(rows), np.array(self.centers.points, np.float64, order="C")
        labels, losses = assign.nearest(rows, points, self.centers.factors)
        usable = (losses < LARGEST_VALUE**2) & np.isfinite(weights)
        if not usable.all():
            weights, losses = np.where(usable, weights, 0.0), np.where(usable, losses, 0.0)
        k = len(points)
        mass: np.ndarray = np.bincount(labels, weights, k).astype(np.float64)
        pulls = mass
        each, resting = np.array(weights), np.zeros(k)
        if self.medians:
            losses = np.sqrt(losses)
            each = np.divide(weights, losses, out=np.zeros_like(losses), where=losses > 0)
            pulls = np.bincount(labels, each, k)
            resting += np.bincount(labels, weights * (losses == 0), k)
        offsets = np.zeros_like(points)
        assign.add_offsets(rows, points, labels, each, offsets)
        losses *= weights
        loss, sample = float(losses.sum()), None
        if self.size:
            sample = Candidates(rows, weights, losses, labels, draws).kept(self.size, mass, loss)
        return _Tally(mass, pulls, resting, offsets, loss, sample, self.size)


def refine(
    rows: Rows, centers: Centers, passes: int, objective: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and their shares of the rows, heaviest first, after exactly `passes` reads."""

    def read(task: _Pass, number: int) -> _Tally:
        lazy = engine.reduce(rows, task, name="refine")
        return engine.compute(lazy, f"refining {number}/{passes}", local=rows.in_memory)

    (k, d), medians = centers.points.shape, objective == "medians"
    size = max(min(_CORESET_ROWS, _CORESET_VALUES // d), _FEWEST_PER_CLUSTER * k)
    found = read(_Pass(centers, medians, size, int(rng.integers(2**63))), 1)
    with one_blas_thread():
        centers, mass = _best_on_coreset(found, centers, medians, rng)
    for number in range(2, passes + 1):
        found = read(_Pass(centers, medians), number)
        centers, mass = found.moved(centers), found.mass
    order = np.argsort(-mass, kind="stable")
    return centers.points[order], mass[order] / mass.sum()


def _best_on_coreset(
    found: _Tally, centers: Centers, medians: bool, rng: np.random.Generator
) -> tuple[Centers, np.ndarray]:
    """The best centres for the sample in `found`, and their weights."""
    sample = found.sample
    if sample is None or not len(sample.rows):
        raise ValueError("There are no rows to refine with. Pass the data that was sketched.")
    weights = sample.standing(found.size, found.mass, found.loss)
    stepped = found.moved(centers)
    searched = _search(sample.rows, weights, stepped, medians, rng)

    def tally(centers: Centers) -> _Tally:
        return _Pass(centers, medians).tally(sample.rows, weights, weights)

    searched = tally(searched).moved(searched)  # in float64, which the search was not
    before, after = tally(stepped), tally(searched)
    # Centres fitted to a sample flatter themselves on it, unlike those that all the rows placed.
    unsure = np.mean(sample.chances(found.size, found.mass, found.loss) < 1)
    flattery = 2 * unsure * len(centers.points) / len(weights)
    if after.loss <= before.loss * (1 - flattery):
        return searched, after.mass
    return stepped, before.mass


def _search(
    rows: np.ndarray, weights: np.ndarray, start: Centers, medians: bool, rng: np.random.Generator
) -> Centers:
    """Lloyd's algorithm from `start` and from many fresh seedings; the best result."""
    k, origin = len(start.points), np.median(start.points, axis=0)
    offsets = (rows - origin) * start.factors
    reach = np.abs(offsets).max(axis=1)
    unit = max(float(np.median(reach)), float(reach.max()) / _FARTHEST) or 1.0
    points, weights = (offsets / unit).astype(np.float32), weights / weights.sum()
    tiles = tiled(points)

    def settle(centers: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
        return lloyd(tiles, points, weights, centers, steps, medians, 0.0)[2], centers

    given = np.clip((start.points - origin) * start.factors / unit, -_FARTHEST, _FARTHEST)
    tried = [settle(np.ascontiguousarray(given), 20)]
    starts = int(np.clip(_SEARCH_WORK // (points.size * k), 2, _MOST_STARTS)) if k > 1 else 0
    with progress("searching") as report:
        for done in range(starts):
            draws = rng.random((k, 2 + int(np.log(k))))
            tried.append(settle(seed_centers(tiles, points, weights, draws, medians), 20))
            report((done + 1) / starts)
    tried.sort(key=lambda result: result[0])
    finished = [settle(centers, 200) for _, centers in tried[:_FINALISTS]]
    best = min(finished, key=lambda result: result[0])[1]
    return replace(start, points=origin + best * unit / start.factors)
