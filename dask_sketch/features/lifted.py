"""Feature maps that are the second moments of a longer row ψ(x), which is never stored."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from dask_sketch.features.base import FeatureMap
from dask_sketch.features.covariance import CovarianceFeatures
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.csr import Matrix, dense
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import as_floats
from dask_sketch.store import Record

_SLICE_VALUES = 2**21  # lifted at a time: enough to hide the cost of making exact totals
_PILOT_VALUES = 2**24  # of a sparse pilot, that are made dense


def dense_rows(pilot: Pilot, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The pilot's rows in random order, as a NumPy array, and their weights, which sum to one."""
    order = rng.permutation(len(pilot.weights))[: max(_PILOT_VALUES // pilot.mean.size, 8)]
    rows, weights = pilot.rows[order], pilot.weights[order]
    return dense(rows), weights / weights.sum()


def symmetric(triangles: np.ndarray, size: int) -> np.ndarray:
    """Symmetric matrices from upper triangles, which run along the last axis."""
    place = np.zeros((size, size), np.intp)
    place[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(place, place.T)]


def unpacked(features: CovarianceFeatures, values: np.ndarray) -> np.ndarray:
    """The values of a covariance sketch as a matrix, with a row for each column."""
    if features.probes is None:
        return symmetric(values, features.n_columns)
    return values.reshape(features.n_columns, -1)


@dataclass(frozen=True, eq=False, repr=False)
class LiftedFeatures(FeatureMap):
    """`inner` sums the products of ψ(x), and `linear` those of x, for the columns' moments."""

    inner: CovarianceFeatures
    linear: CovarianceFeatures

    def __post_init__(self) -> None:
        if self.linear.n_columns != self.n_columns:
            raise ValueError("The parts of the feature map differ in their columns.")
        super().__post_init__()

    @abstractmethod
    def _lift(self, rows: np.ndarray) -> np.ndarray:
        """ψ of finite rows that `as_floats` gave, as float64."""

    @abstractmethod
    def _sums(self, inner: Totals, linear: Totals) -> Exact:
        """The sums of Φ."""

    def _values(self, totals: Totals) -> np.ndarray:
        return self.linear._values(totals)

    def _accumulate(
        self, rows: Matrix, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        """Every row reaches every feature, so `keys` and `sampling` play no part."""
        linear, parts = self.linear._accumulate(rows, weights, keys, sampling), []
        # A slice's totals are as long as the sketch, so a long sketch takes tall slices.
        values = max(_SLICE_VALUES, 8 * self.inner.size)
        step = max(values // max(self.inner.n_columns, self.n_columns), 1)
        for start in range(0, max(rows.shape[0], 1), step):
            some = as_floats(rows[start : start + step])
            factors = None if weights is None else weights[start : start + step]
            if linear.n_skipped or factors is not None:
                used = ~self.space.too_far(some)
                some, factors = as_floats(some[used]), None if factors is None else factors[used]
            parts.append(self.inner._accumulate(self._lift(some), factors, keys, sampling))
            parts = [reduce(add, parts)]
        return replace(linear, sums=self._sums(parts[0], linear))

    def _own_record(self) -> Record:
        record = Record(self.kind).with_part("inner", self.inner._to_record())
        return record.with_part("linear", self.linear._own_record())

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        space = Space.from_record(record.part("space"))
        linear = CovarianceFeatures._own_fields(record.part("linear"))
        return {
            "inner": FeatureMap._from_record(record.part("inner")),
            "linear": CovarianceFeatures(space, None, record.attrs["k"], **linear),
        }
