"""The real rows that a scan keeps: a weighted sample, with their positions and labels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import xarray as xr

from dask_sketch.clustering.centers import Centers
from dask_sketch.engine.reducers import Reducer, SharedBlock
from dask_sketch.features.space import Pilot, varies
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.rows.blocks import Rows
from dask_sketch.sampling.coreset import Coreset, Plan
from dask_sketch.sampling.drawing import GROUP, sample_size
from dask_sketch.sources.frames import LABEL

_MOST_VALUES = 2**25  # in the sample, for up to 64 clusters
_VALUES_WITHOUT_MODELS = 2**21
# A row whose squared distance from its anchor is this many times the usual one goes to a cell for
# rows that far out. Each such cell has its own share of the sample, so a few wild values, which
# take the share that follows the loss, do not crowd out a rare group.
FAR_CELLS = 4.0 ** np.array([1, 2, 3, 4, 6, 8])


def sample_limits(k: int, width: float) -> tuple[int, int]:
    """The size of the sample, and the most rows that are kept whole, for rows of `width` values."""
    n_values = _MOST_VALUES * max(k / 64, 1) if k else _VALUES_WITHOUT_MODELS
    most = max(int(n_values / width), 2)
    size = min(sample_size(k, width), most)
    return size, min(2 * size, most)


def metric_factors(pilot: Pilot) -> np.ndarray | None:
    """What each column is multiplied by, to tell far rows from near ones.

    Later fits may or may not standardize, so half of a squared distance is in the data's units and
    half in each column's own. Sparse rows keep their units, since a rare column has no good own.
    """
    varying = varies(pilot.mean, pilot.variance, pilot.rows.shape[0])
    if pilot.is_sparse or not varying.any():
        return None
    overall = pilot.variance.mean()
    return np.sqrt((1 / overall + 1 / np.where(varying, pilot.variance, overall)) / 2)


def filled(
    rows: np.ndarray | scipy.sparse.csr_array, means: np.ndarray
) -> np.ndarray | scipy.sparse.csr_array:
    """`rows`, with each column's entry of `means` in its gaps."""
    if not isinstance(rows, np.ndarray):
        values = np.where(
            abs(rows.data) < np.float64(LARGEST_VALUE), rows.data, means[rows.indices]
        )
        return scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
    if rows.dtype.kind != "f" or (present := abs(rows) < np.float64(LARGEST_VALUE)).all():
        return rows
    return np.where(present, rows, means.astype(np.result_type(rows.dtype, np.float32)))


@dataclass(frozen=True)
class LabelledSampleReducer(Reducer):
    """Gives a `Coreset` of the rows as they are, gaps and all, with their labels."""

    anchors: Centers
    plan: Plan
    means: np.ndarray  # stand in for gaps, but only to measure how far out a row is
    usual_square: float  # the mean squared distance from an anchor
    expected_bytes: float

    @property
    def n_bytes(self) -> float:
        return self.expected_bytes

    def summarise(self, shared: SharedBlock) -> Coreset:
        block, weights = shared.used, shared.raw.weights
        cells, squares = self.anchors.nearest(block.values)
        gapped = np.flatnonzero(cells < 0)
        if isinstance(block.values, np.ndarray):  # a row with no value at all stays out
            gapped = gapped[np.isfinite(block.values[gapped]).any(axis=1)]
        if len(gapped):
            rows = filled(block.values[gapped], self.means)
            cells[gapped], squares[gapped] = self.anchors.nearest(rows)
        far = np.flatnonzero(squares > FAR_CELLS[0] * self.usual_square)
        far = far[cells[far] >= 0]
        levels = np.searchsorted(FAR_CELLS[1:] * self.usual_square, squares[far])
        cells[far] = len(self.anchors.points) + levels
        if weights is not None:
            weights = np.where(np.isfinite(weights), np.maximum(weights, 0.0), 0.0)
        labels = {} if block.groups is None else {GROUP: block.groups}
        if (records := block.annotations) is not None:
            for field in records.dtype.names or ():
                if field.startswith(LABEL):
                    labels.setdefault(field.removeprefix(LABEL), records[field])
        positions = block.positions()
        return Coreset.of(self.plan, block.values, weights, cells, squares, positions, labels)


class LengthReducer(Reducer):
    """Lists where each block begins, and how many rows it has."""

    def summarise(self, shared: SharedBlock) -> list[tuple[int, int]]:
        return [(int(shared.raw.offsets[0][0]), len(shared.raw))] if len(shared.raw) else []


def located(sample: Coreset, rows: Rows, lengths: list[tuple[int, int]] | None) -> Coreset:
    """`sample`, with its rows' coordinates, and with positions that count the rows of the data.

    Where chunk lengths were unknown, that takes the `lengths` of all the blocks. Without them, the
    positions are −1.
    """
    found = sample.candidates()
    positions, labels = found.positions - rows.first_position, dict(found.labels)
    if rows.n_rows is None and lengths:
        starts, counts = np.array(sorted(lengths)).T
        block = np.searchsorted(starts, positions, "right") - 1
        positions = positions - starts[block] + (np.cumsum(counts) - counts)[block]
    elif rows.n_rows is None:
        positions = np.full(len(positions), -1)
    elif rows.template is not None and len(positions):
        box = rows.window or tuple(map(range, rows.shape))
        places = np.unravel_index(positions, tuple(map(len, box)))
        points = {
            dim: xr.Variable("_row", place + span.start)
            for dim, place, span in zip(rows.template.dims, places, box, strict=True)
        }
        # A dimension with no coordinate is labelled by its index.
        labels = {str(dim): point.values for dim, point in points.items()} | labels
        for name, coordinate in rows.template.coords.items():
            if coordinate.ndim and name != GROUP:
                own = {dim: points[dim] for dim in coordinate.dims}
                labels[str(name)] = coordinate.variable.isel(own).values
    return replace(sample, parts=(replace(found, positions=positions, labels=labels),))


def joined(first: Coreset, second: Coreset, size: int, most_whole: int) -> Coreset:
    """The sample of the rows of two passes, which were drawn about the same anchors.

    A row's chance must not rise, so the plan expects the larger totals of the two.
    """
    plans = first.plan, second.plan
    count = sum(len(part.weights) for part in first.parts + second.parts)
    is_whole = all(plan.size == np.inf for plan in plans) and count <= most_whole
    plan = Plan(
        np.inf if is_whole else min(size, *(plan.size for plan in plans)),
        first.plan.seed,
        np.maximum(*(plan.mass for plan in plans)),
        max(plan.loss for plan in plans),
    )
    both = replace(first, plan=plan) + replace(second, plan=plan)
    return replace(both, parts=(both.candidates(),))
