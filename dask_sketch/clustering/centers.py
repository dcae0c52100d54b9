"""Centres with the metric and the objective that they serve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.clustering.lloyd import Objective, unit_rows
from dask_sketch.clustering.search import Found, Index

_SLICE_VALUES = 2**17  # bounds the float64 copies that distances take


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

    def prepared(self, values: Any) -> Any:
        """The rows as they are compared with the centres."""
        return unit_rows(values, widen=self.widens) if self.objective.cosine else values

    def _in_float64(self, function: Callable[[Any], np.ndarray], values: Any) -> np.ndarray:
        """`function` of the `prepared` rows, which for a cosine are scaled in float64."""
        if not self.objective.cosine or scipy.sparse.issparse(values):
            return function(self.prepared(values))
        step = max(256, _SLICE_VALUES // values.shape[1])
        slices = (values[start : start + step] for start in range(0, max(len(values), 1), step))
        return np.concatenate([function(unit_rows(rows, widen=True)) for rows in slices])

    def nearest(self, prepared: Any) -> Found:
        """The label of each row that is already `prepared`, and its squared distance."""
        return self.index.nearest(prepared)

    def labels(self, values: Any) -> np.ndarray:
        """The index of the centre nearest to each row."""
        return self._in_float64(lambda rows: self.nearest(rows)[0], values)

    def exactly(self, prepared: Any) -> Found:
        """The label of each row that is already `prepared`, and its loss in float64."""
        labels = self.index.nearest(prepared)[0]
        return labels, self.objective.losses(self.index.squares_to(prepared, labels))

    def losses(self, values: Any) -> np.ndarray:
        """The loss of each row."""

        def of_prepared(rows: Any) -> np.ndarray:
            labels, losses = self.exactly(rows)
            return np.where(labels < 0, np.nan, losses)

        return self._in_float64(of_prepared, values)

    def assigned(self, values: Any) -> np.ndarray:
        """(n, 2): the label of each row, and the least of its `distances`."""

        def of_prepared(rows: Any) -> np.ndarray:
            labels = self.index.nearest(rows)[0]
            squares = np.where(labels < 0, np.nan, self.index.squares_to(rows, labels))
            return np.column_stack([labels, np.sqrt(squares)])

        return self._in_float64(of_prepared, values)

    def distances(self, values: Any) -> np.ndarray:
        """(n, k) distances."""
        result = np.empty((values.shape[0], len(self.points)))
        step = max(256, _SLICE_VALUES // max(values.shape[1], len(self.points)))
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            result[part] = self._in_float64(self.index.distances, values[part])
        return result
