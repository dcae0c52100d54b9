"""k-means on rows with gaps: a row is compared with a centre in the columns that it has."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from dask_sketch.clustering.centers import Centers, LloydSums
from dask_sketch.clustering.kmeans import Effort, kmeans
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import Found, scaled
from dask_sketch.kernels.csr import Matrix, dense
from dask_sketch.limits import LARGEST_VALUE

_SLICE_VALUES = 2**18  # bounds the float64 copies of rows, and of their distances
_LONGEST_DESCENT = 5e10  # multiplications, which take a core a few seconds
_WHOLE_PER_CLUSTER = 10  # whole rows that are enough to start from
_REFILLS = 2  # each fills the gaps from better centres, and costs a whole search
_WORTH_REFILLING = 0.995  # of the loss


class _Assigned(NamedTuple):
    """A slice of the rows, each compared with its nearest centre."""

    part: slice
    present: np.ndarray  # (n, d), where the rows have values
    labels: np.ndarray  # (n,)
    offsets: np.ndarray  # (n, d), row − centre, and zero in a gap
    squares: np.ndarray  # (n,), the squared distances


@dataclass(frozen=True, eq=False)
class AvailableCenters(Centers):
    """Centres for rows with gaps. Only a row that has no value gets the label -1 and NaN.

    A column in which the centres are NaN had no values in the fit, and is ignored.
    """

    def _slices(self, values: Matrix) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Dense float64 rows with the centres' mean in their gaps, and where they have values."""
        step = max(64, _SLICE_VALUES // max(values.shape[1], len(self.points)))
        origin = self.points.mean(axis=0)
        for start in range(0, values.shape[0], step):
            rows = values[start : start + step]
            rows = dense(rows).astype(np.float64)
            present = (np.abs(rows) < LARGEST_VALUE) & ~np.isnan(origin)
            yield slice(start, start + step), np.where(present, rows, origin), present

    def _squares(self, rows: np.ndarray, present: np.ndarray) -> np.ndarray:
        """(n, k) squared distances over the columns that are `present`."""
        origin = self.points.mean(axis=0)
        moved, points = (
            np.nan_to_num(scaled(x - origin, self.factors)) for x in (rows, self.points)
        )
        lengths = np.einsum("nd,nd->n", moved, moved)[:, None]
        squares = present @ np.square(points).T - moved @ (2 * points.T) + lengths
        # Where the expansion has lost six digits, differences give them back.
        doubtful = squares < 1e-6 * lengths
        for center in np.flatnonzero(doubtful.any(axis=0)):
            at = np.flatnonzero(doubtful[:, center])
            offsets = np.where(present[at], rows[at] - self.points[center], 0.0)
            squares[at, center] = np.square(scaled(offsets, self.factors)).sum(axis=1)
        return squares

    def _assigned(self, values: Matrix) -> Iterator[_Assigned]:
        for part, rows, present in self._slices(values):
            labels = self._squares(rows, present).argmin(axis=1)
            offsets = np.where(present, rows - self.points[labels], 0.0)
            squares = np.square(scaled(offsets, self.factors)).sum(axis=1)
            yield _Assigned(part, present, labels, offsets, squares)

    def nearest(self, prepared: Matrix) -> Found:
        labels, squares = np.empty(prepared.shape[0], np.int32), np.empty(prepared.shape[0])
        for part, present, found, _, lengths in self._assigned(prepared):
            some = present.any(axis=1)
            labels[part], squares[part] = np.where(some, found, -1), np.where(some, lengths, np.nan)
        return labels, squares

    def _labels(self, prepared: Matrix) -> np.ndarray:
        return self.nearest(prepared)[0]

    def exactly(self, prepared: Matrix) -> Found:
        labels, squares = self.nearest(prepared)
        return labels, self.objective.losses(squares)

    def assigned(self, values: Matrix) -> np.ndarray:
        result, d = np.empty((values.shape[0], 2)), np.count_nonzero(~np.isnan(self.points[0]))
        for part, present, labels, _, squares in self._assigned(values):
            count = present.sum(axis=1)
            result[part, 0] = np.where(count, labels, -1)
            result[part, 1] = np.sqrt(squares * d / np.where(count, count, np.nan))
        return result

    def distances(self, values: Matrix) -> np.ndarray:
        """(n, k) distances, scaled up to all the columns, as `nan_euclidean_distances` does."""
        result = np.empty((values.shape[0], len(self.points)))
        d = np.count_nonzero(~np.isnan(self.points[0]))
        for part, rows, present in self._slices(values):
            count = present.sum(axis=1, keepdims=True)
            squares = np.maximum(self._squares(rows, present), 0.0)
            result[part] = np.sqrt(squares * d / np.where(count, count, np.nan))
        return result

    def sums(self, values: Matrix, weights: np.ndarray) -> LloydSums:
        k, shape = len(self.points), self.points.shape
        resting = np.zeros(k)
        total = LloydSums(np.zeros(k), np.zeros(shape), resting, np.zeros(shape), 0.0)
        for part, present, labels, offsets, squares in self._assigned(values):
            losses = self.objective.losses(squares)
            pulls = own = weights[part] * present.any(axis=1)
            if self.objective.medians:
                # Without a floor on the distance, a median that sits on a row would never leave.
                pulls = own / (losses + 1e-3 * losses.mean() + 1e-150)
            n = len(own)
            members = scipy.sparse.csc_array((pulls, labels, np.arange(n + 1)), (k, n))
            mass, by_column = np.bincount(labels, own, k), members @ present.astype(np.float64)
            total += LloydSums(mass, by_column, resting, members @ offsets, float(own @ losses))
        return total

    def moved(self, sums: LloydSums) -> tuple[Self, float]:
        """A centre stays where it is in any column that none of its rows has."""
        pulls = sums.pulls
        moves = np.divide(sums.offsets, pulls, out=np.zeros_like(pulls), where=pulls > 0)
        return replace(self, points=self.points + moves), sums.loss


@dataclass(frozen=True)
class Descent:
    """Centres, and the mass and the loss that they give."""

    centers: AvailableCenters
    mass: np.ndarray
    loss: float
    n_steps: int


def descend(
    values: Matrix, weights: np.ndarray, start: AvailableCenters, effort: Effort
) -> Descent:
    """Steps from `start`, until one takes less than `effort.tolerance` off the loss."""
    affordable = max(int(_LONGEST_DESCENT / (2 * len(weights) * start.points.size)), 3)
    centers, sums, count = start, start.sums(values, weights), 0
    while count < min(effort.max_steps, affordable):
        centers, before = centers.moved(sums)
        sums, count = centers.sums(values, weights), count + 1
        if before - sums.loss <= effort.tolerance * sums.loss:
            break
    return Descent(centers, sums.mass, sums.loss, count)


def kmeans_with_gaps(
    values: Matrix,
    weights: np.ndarray,
    mean: AvailableCenters,
    k: int,
    rng: np.random.Generator,
    effort: Effort,
) -> Descent:
    """The best `k` centres that were found, given the one centre that is the rows' `mean`.

    The search for whole rows runs on those that are whole, or with the mean in the gaps. It runs
    again with each row's own centre in them, which lets it mend what the first start missed.
    """
    rows = dense(values)
    empty, factors = np.isnan(mean.points[0]), mean.factors
    present = np.abs(rows) < np.float64(LARGEST_VALUE)
    whole = (present | empty).all(axis=1)

    def searched(filling: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> Descent:
        filled = np.nan_to_num(np.where(present, rows, filling)[chosen])
        points = Points(scaled(filled, factors), weights[chosen])
        found = kmeans(points, k, mean.objective, rng, effort).centers
        found = np.where(empty, np.nan, found if factors is None else found / factors)
        return descend(rows, weights, replace(mean, points=found), effort)

    enough = np.count_nonzero(whole) >= _WHOLE_PER_CLUSTER * k and effort.init is None
    best = searched(mean.points, whole) if enough else searched(mean.points)
    for _ in range(0 if whole.all() or effort.init is not None else _REFILLS):
        before, labels = best, best.centers.labels(rows)
        best = min(best, searched(best.centers.points[labels]), key=lambda one: one.loss)
        if best.loss > _WORTH_REFILLING * before.loss:
            break
    return best
