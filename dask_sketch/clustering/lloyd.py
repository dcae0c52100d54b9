"""Lloyd's algorithm, with Weiszfeld's steps for medians and unit centres for cosines.

This is the loop for points in memory, and the one that `KMeans.fit` runs. `Centers.sums` takes one
step over rows that come in blocks or have gaps. Fourier sketches have two small loops of their own:
features/design.py, which compiles nothing, and kernels/small_kmeans.py, for a decoder's restarts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dask_sketch.clustering.points import Points
from dask_sketch.clustering.shortlists import Shortlists
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import as_floats
from dask_sketch.kernels.lengths import directions


@dataclass(frozen=True)
class Objective:
    """What is minimised: squared distances, or with `medians` distances.

    With `cosine` the centres have unit length.
    """

    medians: bool = False
    cosine: bool = False

    @property
    def name(self) -> str:
        """As the parameter `objective` has it."""
        return "medians" if self.medians else "means"

    def losses(self, squares: np.ndarray, spreads: np.ndarray | None = None) -> np.ndarray:
        squares = squares if spreads is None else squares + spreads
        return np.sqrt(squares) if self.medians else squares

    def placed(self, points: np.ndarray) -> np.ndarray:
        """The allowed centres that are nearest to `points`."""
        if not self.cosine:
            return points
        centers = unit_rows(points)
        centers[np.isnan(centers[:, 0])] = np.eye(1, points.shape[1])  # any direction serves
        return centers


def unit_rows(values: Matrix, *, widen: bool = False) -> Matrix:
    """Each row at unit length, in float32 if that holds the values, unless told to `widen`.

    A row of zeros has no direction, and gets NaN.
    """
    with np.errstate(all="ignore"):
        if scipy.sparse.issparse(values):
            return _sparse_unit_rows(csr.canonical(values))
        values = as_floats(values)
        result = np.empty(values.shape, np.float64 if widen else values.dtype)
        lengths = np.empty(len(values))
        directions(values, result, lengths)
        # The squares of these rows may have left the range of float64.
        if len(odd := np.flatnonzero(~((lengths > 1e-140) & (lengths < 1e140)))):
            rows = values[odd] / np.abs(values[odd]).max(axis=1, keepdims=True)
            result[odd] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return result


def _sparse_unit_rows(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    counts, largest = np.diff(rows.indptr), csr.largest(rows)
    # A power of two changes no digit, and keeps the squares of any row within range.
    data = np.ldexp(rows.data, np.repeat(-np.frexp(largest)[1], counts))
    squares = scipy.sparse.csr_array((data * data, rows.indices, rows.indptr), rows.shape)
    data /= np.repeat(np.sqrt(squares.sum(axis=1)), counts)
    result = scipy.sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)
    empty = np.flatnonzero(counts == 0)
    marks = np.full(len(empty), np.nan), (empty, np.zeros_like(empty))
    return result + scipy.sparse.csr_array(marks, rows.shape) if len(empty) else result


@dataclass(frozen=True)
class Solution:
    """Centres, and the points' labels and weighted losses from the step that placed them."""

    centers: np.ndarray
    mass: np.ndarray
    loss: float  # with the centres where they are now
    labels: np.ndarray
    losses: np.ndarray
    n_steps: int


def weiszfeld_pulls(weights: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's pull towards a median, and its weight if it lies on the centre itself."""
    pulls = np.divide(weights, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    return pulls, weights * (lengths == 0)


def shifts(
    offsets: np.ndarray, pulls: np.ndarray, resting: np.ndarray, factors: np.ndarray | float = 1.0
) -> np.ndarray:
    """How far each centre moves, given its summed pulls and pulled `offsets`.

    Points on a median hold it back by their `resting` weight (Vardi and Zhang's correction).
    """
    pace = np.divide(1.0, pulls, out=np.zeros(len(pulls)), where=pulls > 0)
    if resting.any():
        force = np.linalg.norm(offsets * factors, axis=1)
        pace *= np.maximum(force - resting, 0.0) / np.where(force > 0, force, 1.0)
    return offsets * pace[:, None]


def lloyd(
    points: Points,
    centers: np.ndarray,
    objective: Objective,
    steps: int,
    tolerance: float,
    patience: int = 0,
    hartigan: bool = True,
    shortlists: Shortlists | None = None,
) -> Solution:
    """Up to `steps` steps, until one takes less than a share `tolerance` off the loss.

    In the first `patience` steps, any gain is enough to go on. See `Points.nearest` for `hartigan`.
    With `shortlists`, a step searches all the centres only if the lists are empty or stale.
    """
    k, weights, everyone = len(centers), points.weights, np.arange(len(points))
    means = np.array(centers, np.float64, order="C")  # for a cosine, the centres before scaling
    centers = objective.placed(means)
    labels: np.ndarray | None = None
    inertia: np.ndarray | None = None  # how hard each centre is to move, for Hartigan's rule
    loss = loss_when_listed = np.inf
    for step in range(1, steps + 1):
        # Give each point to a centre.
        before, previous = labels, loss
        is_full_search = shortlists is None or not shortlists.is_filled
        if shortlists is None:
            labels, squares = points.nearest(centers, before, inertia)
        else:
            labels, squares = points.nearest_listed(centers, before, inertia, shortlists)
        each = objective.losses(squares, points.spreads)
        losses, mass = weights * each, np.bincount(labels, weights, k)
        loss = float(losses.sum())
        moved = everyone if before is None else np.flatnonzero(labels != before)
        if is_full_search:
            loss_when_listed = loss

        # Move each centre towards its points.
        if objective.medians:
            pulls, resting = weiszfeld_pulls(weights, each)
            offsets = points.offsets(centers, labels, pulls, everyone)
            totals = (np.bincount(labels, part, k) for part in (pulls, resting))
            centers = objective.placed(centers + shifts(offsets, *totals))
        else:
            # Updating for the points that moved is quicker, but keeps the rounding errors of a
            # far point that has left.
            if before is None or len(moved) > len(points) / 3 or loss < previous / 2:
                offsets = points.offsets(means, labels, weights, everyone)
            else:
                offsets = _offsets_of_moves(points, means, moved, before, labels)
            moves = shifts(offsets, mass, np.zeros(0))
            old, means = centers, means + moves
            centers = objective.placed(means)
            if objective.cosine:
                gained = _squares(old - means) - _squares(centers - means)
                lengths = np.sqrt(_squares(means))
                inertia = mass * 2 * lengths / (1 + lengths)
            else:
                gained, inertia = _squares(moves), mass
            loss = max(loss - float(mass @ gained), 0.0)
            inertia = inertia if hartigan else None

        # Decide whether to go on.
        enough = tolerance * loss if step > patience else 1e-9 * loss
        is_settled = previous - loss <= enough or not (len(moved) or objective.medians)
        if step == steps:
            break
        empty, worst = _restarts(mass, weights, squares)
        if loss > 0 and len(empty):
            means[empty] = points.rows(worst)
            centers[empty] = objective.placed(means[empty])
            labels, inertia = None, None
            if shortlists is not None:  # other points learn of these when the lists are renewed
                shortlists.centers[worst, 0], loss_when_listed = empty, np.inf
        elif is_settled:
            if shortlists is None or not shortlists.are_stale(loss_when_listed, loss):
                break
            shortlists.clear()
    assert labels is not None
    return Solution(centers, mass, loss, labels, losses, step)


def _offsets_of_moves(
    points: Points, means: np.ndarray, moved: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """`Points.offsets` from the `means` of the labels `before`, from only those that `moved`."""
    clusters, weights = np.concatenate([after[moved], before[moved]]), points.weights[moved]
    return points.offsets(means, clusters, np.concatenate([weights, -weights]), np.tile(moved, 2))


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("kd,kd->k", rows, rows)


def _restarts(
    mass: np.ndarray, weights: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The empty clusters that can be filled, and the worst-served points to start them again on.

    A cell's own spread plays no part, because no centre can lessen that.
    """
    empty = np.flatnonzero(mass == 0)
    if not len(empty):
        return empty, empty
    gains = weights * squares
    empty = empty[: np.count_nonzero(gains)]
    return empty, np.argsort(gains)[len(gains) - len(empty) :]
