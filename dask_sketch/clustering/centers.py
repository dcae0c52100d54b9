"""Centres with the metric and the objective that they serve."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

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

    @cached_property
    def index(self) -> Index:
        return Index(self.points, self.factors)

    def prepared(self, values: Any) -> Any:
        """The rows as they are compared with the centres."""
        return unit_rows(values) if self.objective.cosine else values

    def nearest(self, prepared: Any) -> Found:
        """The label of each row that is already `prepared`, and its squared distance."""
        return self.index.nearest(prepared)

    def labels(self, values: Any) -> np.ndarray:
        """The index of the centre nearest to each row."""
        return self.nearest(self.prepared(values))[0]

    def exactly(self, prepared: Any) -> Found:
        """The label of each row that is already `prepared`, and its loss in float64."""
        labels = self.index.nearest(prepared)[0]
        return labels, self.objective.losses(self.index.squares_to(prepared, labels))

    def losses(self, values: Any) -> np.ndarray:
        """The loss of each row."""
        labels, losses = self.exactly(self.prepared(values))
        return np.where(labels < 0, np.nan, losses)

    def distances(self, values: Any) -> np.ndarray:
        """(n, k) distances."""
        result = np.empty((values.shape[0], len(self.points)))
        step = max(256, _SLICE_VALUES // max(values.shape[1], len(self.points)))
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            result[part] = self.index.distances(self.prepared(values[part]))
        return result
