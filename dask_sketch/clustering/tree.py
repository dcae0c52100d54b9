"""A partition of space into cells: a two-level tree of anchors, and overflow cells for far rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_sketch.clustering.kmeans import Effort, apportion, kmeans
from dask_sketch.clustering.lloyd import Objective, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import Index
from dask_sketch.clustering.seeding import d2_seeds, members
from dask_sketch.kernels.csr import Matrix

_FAR = 9.0  # a row overflows beyond three of its parent's radii, if that is far for the data too
# A vectorised search of one parent repays its set-up past these rows × anchors, and anchors.
_VECTOR_WORK, _VECTOR_ANCHORS = 50_000, 12
_MOST_PARENTS_SPLIT = 4096  # splitting each of more, one by one, would take longer than the pass


@dataclass(frozen=True, eq=False)
class Tree:
    """A row goes to its nearest parent, and then to the nearest of that parent's anchors.

    If that is out of reach, it goes to an overflow cell, named by a locality-sensitive hash: the
    nearest of some random `beacons`, which tells its direction, and the octave of its distance.
    """

    parents: np.ndarray  # (p, d)
    anchors: np.ndarray  # (a, d), in the order of their parents
    starts: np.ndarray  # (p + 1,), where each parent's anchors begin
    radii: np.ndarray  # (p,), the mean squared distance of a parent's rows from it
    reach: np.ndarray  # (p,), a squared distance from an anchor
    beacons: np.ndarray  # (b, d)
    octaves: int
    factors: np.ndarray | None = None  # what each column is multiplied by, to measure distance

    def __post_init__(self) -> None:
        count, d = self.parents.shape
        sizes = np.diff(self.starts)
        if not (
            self.anchors.shape[1:] == self.beacons.shape[1:] == (d,)
            and sizes.shape == self.radii.shape == self.reach.shape == (count,)
            and min(count, sizes.min(), len(self.beacons), self.octaves) > 0
            and (self.starts[0], self.starts[-1]) == (0, len(self.anchors))
            and all(np.isfinite(part).all() for part in (self.parents, self.anchors, self.beacons))
            and (self.reach > 0).all()
        ):
            raise ValueError("The anchors do not form a tree.")

    @classmethod
    def grown(
        cls,
        points: Points,
        k: int,
        n_anchors: int,
        overflow: tuple[int, int],
        factors: np.ndarray | None,
        rng: np.random.Generator,
    ) -> Tree:
        """`k` parents and about `n_anchors` anchors, with `overflow` beacons and octaves.

        `points` are already multiplied by any `factors`.
        """
        means = Objective()
        found = kmeans(points, min(k, len(points)), means, rng, Effort(max_steps=10))
        used = np.flatnonzero(found.mass)
        parents, mass = found.centers[used], found.mass[used]
        labels = np.searchsorted(used, found.labels)
        losses = np.bincount(
            labels, points.weights * Index(parents).squares_to(points.values, labels)
        )
        groups = members(labels, len(used))
        shares = apportion(n_anchors, losses, np.array([len(group) for group in groups]))
        shares[np.argsort(-losses)[_MOST_PARENTS_SPLIT:]] = 1
        anchors = list(parents[:, None])
        for i in np.flatnonzero(shares > 1):
            part = points.take(groups[i])
            split = lloyd(part, d2_seeds(part, shares[i], means, rng, rounds=4)[0], means, 3, 0.0)
            anchors[i] = split.centers[split.mass > 0]

        middle = np.median(parents, axis=0)
        scale = float(np.median(np.square(parents - middle).sum(axis=1) + losses / mass)) or 1.0
        radii = np.maximum(losses / mass, max(float(np.median(losses / mass)), 1e-18 * scale))
        directions = rng.standard_normal((overflow[0], points.n_columns))
        beacons = middle + np.sqrt(scale) * Objective(cosine=True).placed(directions)
        units = 1.0 if factors is None else factors
        return cls(
            parents / units,
            np.vstack(anchors) / units,
            np.cumsum([0, *map(len, anchors)]),
            radii,
            np.maximum(_FAR * radii, scale),
            beacons / units,
            overflow[1],
            factors,
        )

    def __len__(self) -> int:
        """The number of cells. The overflow cells come last."""
        return len(self.anchors) + len(self.beacons) * self.octaves

    @cached_property
    def parent_of(self) -> np.ndarray:
        """For each anchor."""
        return np.repeat(np.arange(len(self.parents)), np.diff(self.starts))

    @cached_property
    def _indexes(self) -> list[Index]:
        return [Index(level, self.factors) for level in (self.parents, self.anchors, self.beacons)]

    def _branch(self, parent: int) -> Index:
        return Index(self.anchors[self.starts[parent] : self.starts[parent + 1]], self.factors)

    def cells(self, values: Matrix) -> np.ndarray:
        """The cell of each row, which no other row has a say in; -1 if it is not finite."""
        parents, anchors, beacons = self._indexes
        above = parents.nearest(values)[0]
        first, stop = self.starts[np.maximum(above, 0)], self.starts[above + 1]
        work = np.bincount(above + 1, minlength=len(self.starts))[1:] * np.diff(self.starts)
        if len(busy := np.flatnonzero(work > _VECTOR_WORK)) and isinstance(values, np.ndarray):
            groups = members(above + 1, len(self.starts))
            for parent in busy[np.diff(self.starts)[busy] > _VECTOR_ANCHORS].tolist():
                rows = groups[parent + 1]
                first[rows] += np.maximum(self._branch(parent).nearest(values[rows])[0], 0)
                stop[rows] = first[rows] + 1
        cells, squares = anchors.nearest_in_range(values, first, stop)
        with np.errstate(over="ignore"):
            excess = squares / self.reach[above]
        if len(far := np.flatnonzero((excess > 1) & (cells >= 0))):
            octave = np.minimum(np.log2(excess[far]) / 2, self.octaves - 1).astype(np.int32)
            direction = np.maximum(beacons.nearest(values[far])[0], 0)
            cells[far] = len(self.anchors) + direction * self.octaves + octave
        return cells
