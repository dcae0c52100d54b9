"""Centres with the metric and the objective that they serve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from dask_sketch.clustering.lloyd import Objective, shifts, unit_rows, weiszfeld_pulls
from dask_sketch.clustering.points import add_offsets
from dask_sketch.clustering.search import Found, Index, canonical
from dask_sketch.kernels.csr import Matrix

_SLICE_VALUES = 2**17  # bounds the float64 copies that distances take


@dataclass(frozen=True)
class LloydSums:
    """What some rows say about where the centres should move. Those of further rows add to it."""

    mass: np.ndarray  # (k,), the weight of each cluster
    pulls: np.ndarray  # the same, or for medians weight over distance; (k, d) for rows with gaps
    resting: np.ndarray  # (k,), for medians, the weight that lies on the centre itself
    offsets: np.ndarray  # (k, d), the sum of pull × (row − centre)
    loss: float

    def __add__(self, other: LloydSums) -> LloydSums:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return LloydSums(*(mine + theirs for mine, theirs in pairs))


@dataclass(frozen=True, eq=False)
class Centers:
    """Points in the data's units. With `factors`, each column is multiplied by its own first.

    Its methods take dense or CSR rows. A row that is not finite, or that has no direction for a
    cosine, gets the label -1 and NaN.
    """

    points: np.ndarray  # (k, d)
    factors: np.ndarray | None = None
    objective: Objective = field(default_factory=Objective)
    widens: bool = False  # whether `prepared` gives directions in float64, whatever the rows' type

    @cached_property
    def index(self) -> Index:
        return Index(self.points, self.factors)

    def prepared(self, values: Matrix) -> Matrix:
        """The rows as they are compared with the centres."""
        return unit_rows(values, widen=self.widens) if self.objective.cosine else values

    def _in_float64(self, function: Callable[[Matrix], np.ndarray], values: Matrix) -> np.ndarray:
        """`function` of the `prepared` rows, which for a cosine are scaled in float64."""
        if not self.objective.cosine or scipy.sparse.issparse(values):
            return function(self.prepared(values))
        step = max(256, _SLICE_VALUES // values.shape[1])
        slices = (values[start : start + step] for start in range(0, max(len(values), 1), step))
        return np.concatenate([function(unit_rows(rows, widen=True)) for rows in slices])

    def nearest(self, prepared: Matrix) -> Found:
        """The label of each row that is already `prepared`, and its squared distance."""
        return self.index.nearest(prepared)

    def labels(self, values: Matrix) -> np.ndarray:
        """The index of the centre nearest to each row."""
        return self._in_float64(self._labels, values)

    def _labels(self, prepared: Matrix) -> np.ndarray:
        return self.index.labels(prepared)

    def exactly(self, prepared: Matrix) -> Found:
        """The label of each row that is already `prepared`, and its loss in float64."""
        labels = self.index.nearest(prepared)[0]
        return labels, self.objective.losses(self.index.squares_to(prepared, labels))

    def losses(self, values: Matrix) -> np.ndarray:
        """The loss of each row."""

        def of_prepared(rows: Matrix) -> np.ndarray:
            labels, losses = self.exactly(rows)
            return np.where(labels < 0, np.nan, losses)

        return self._in_float64(of_prepared, values)

    def assigned(self, values: Matrix) -> np.ndarray:
        """(n, 2): the label of each row, and the least of its `distances`."""

        def of_prepared(rows: Matrix) -> np.ndarray:
            labels = self.index.nearest(rows)[0]
            squares = np.where(labels < 0, np.nan, self.index.squares_to(rows, labels))
            return np.column_stack([labels, np.sqrt(squares)])

        return self._in_float64(of_prepared, values)

    def distances(self, values: Matrix) -> np.ndarray:
        """(n, k) distances."""
        result = np.empty((values.shape[0], len(self.points)))
        step = max(256, _SLICE_VALUES // max(values.shape[1], len(self.points)))
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            result[part] = self._in_float64(self.index.distances, values[part])
        return result

    def sums(self, values: Matrix, weights: np.ndarray) -> LloydSums:
        """The sums for one step of Lloyd's algorithm, or for medians of Weiszfeld's."""
        rows, k = canonical(replace(self, widens=True).prepared(values)), len(self.points)
        labels, losses = self.exactly(rows)
        used = np.flatnonzero(np.isfinite(losses) & (weights != 0))
        labels, losses, weights = labels[used], losses[used], weights[used]
        pulls, resting = weights, np.zeros(len(used))
        if self.objective.medians:
            pulls, resting = weiszfeld_pulls(weights, losses)
        offsets = np.zeros(self.points.shape)
        add_offsets(rows, used, self.index.centers, labels, pulls, offsets)
        mass, pull, rest = (np.bincount(labels, part, k) for part in (weights, pulls, resting))
        return LloydSums(mass, pull, rest, offsets, float(weights @ losses))

    def moved(self, sums: LloydSums) -> tuple[Self, float]:
        """The centres after the step that `sums` gives, and an upper bound on their loss."""
        factors, loss = 1.0 if self.factors is None else self.factors, sums.loss
        moves = shifts(sums.offsets, sums.pulls, sums.resting, factors)
        if self.objective == Objective():  # only for plain means is the gain known
            loss -= sums.mass @ np.square(moves * factors).sum(axis=1)
        return replace(self, points=self.objective.placed(self.points + moves)), max(loss, 0.0)
