"""The feature map of a private cell sketch: to one cell, each row adds a term of bounded length."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_sketch import limits
from dask_sketch.features.base import FeatureMap, Request
from dask_sketch.features.noisy_cells import NoisySums
from dask_sketch.features.projected import weight_classes
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.clipped_cells import BITS, PANEL, sum_cells
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import as_floats, read_only
from dask_sketch.kernels.simd import round_up
from dask_sketch.store import Record

NEAREST, FARTHEST = 1e-9, 1e12  # in working units: float32 holds the squares of these
FACTOR_BITS = 12
OVERFLOW_RADIUS = 6.0  # in radii of the cell that overflows
_OVERFLOW_FROM = 2.0
_SLICE_VALUES = 2**20
_MOST_ROWS = 2 ** (62 - BITS - FACTOR_BITS)  # whose terms, times their factors, add up within int64
_ARRAYS = "anchors", "radii", "shares", "factors"


@dataclass(frozen=True, eq=False, repr=False)
class ClippedCells(FeatureMap):
    """Φ(x) = one-hot(the nearest anchor) ⊗ (1, u, ‖u‖²), each times one of that cell's `factors`.

    u is x's offset from the anchor, in the cell's radii and shortened to length 1. If there are
    twice as many radii as anchors, each anchor has a second cell for rows far outside its first.
    """

    kind = "cells"
    _max_k = limits.MAX_CLUSTERS
    _has_cells = True

    anchors: np.ndarray  # float32 (a, d), in working units
    radii: np.ndarray  # float32 (m,)
    shares: np.ndarray  # (m,), of the rows that are expected in each cell; 0 if it may be empty
    factors: np.ndarray  # int32 (m, 3), in units of 2^-12

    def __post_init__(self) -> None:
        m, space = self.radii.size, self.space
        if not (
            self.anchors.dtype == self.radii.dtype == np.float32
            and self.factors.dtype == np.int32
            and self.anchors.shape[1:] == (self.n_columns,)
            and 0 < m <= min(2**24, limits.MAX_SIZE // (self.n_columns + 2))
            and m in (len(self.anchors), 2 * len(self.anchors))
            and (self.radii.shape, self.shares.shape, self.factors.shape) == ((m,), (m,), (m, 3))
            and (np.abs(self.anchors) <= 2 * FARTHEST).all()
            and ((self.radii >= NEAREST / 2) & (self.radii <= 16 * FARTHEST)).all()
            and ((self.shares >= 0) & (self.shares <= 1)).all()
            and ((self.factors > 0) & (self.factors <= 2**FACTOR_BITS)).all()
            and space.basis is None
            and np.abs(np.log10(space.scale)).max() < 200
            and np.abs(space.center).max() < 1e200
        ):
            raise ValueError("The arrays do not describe the cells of a private sketch.")
        super().__post_init__()

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> FeatureMap:
        raise TypeError("These cells come from a private release or a plan, and never a pilot.")

    @property
    def n_cells(self) -> int:
        """The number of cells. Each has d + 2 values."""
        return len(self.radii)

    @property
    def size(self) -> int:
        return self.n_cells * (self.n_columns + 2)

    @property
    def _summary(self) -> str:
        return f"{self.n_cells:,} cells"

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to (n, m), which is zero outside the row's own cell."""
        rows = self._check_rows(X)
        result = np.array([self._sums(row[None], None).to_floats() for row in rows])
        result = result.reshape(len(rows), self.size)
        result[~np.isfinite(rows).all(axis=1)] = np.nan
        return result

    @cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        """The anchors as the kernel takes them, and the distance at which each overflows."""
        count, d = self.anchors.shape
        panels = np.zeros((round_up(count, PANEL), d + 1), np.float32)
        panels[:, d] = np.inf
        panels[:count] = np.c_[-self.anchors, np.sum(self.anchors.astype(float) ** 2, axis=1) / 2]
        panels = panels.reshape(-1, PANEL, d + 1).transpose(0, 2, 1)
        reach = np.float32(_OVERFLOW_FROM if self.n_cells > count else np.inf)
        padded = np.pad(self.anchors, ((0, 0), (0, round_up(d) - d)))
        return tuple(map(read_only, (panels, padded, self.radii, self.radii[:count] * reach)))

    @cached_property
    def _each_factor(self) -> np.ndarray:
        return np.repeat(self.factors, [1, self.n_columns, 1], axis=1).astype(np.int64)

    def _sums(
        self,
        rows: Matrix,
        weights: np.ndarray | None,
        low: np.ndarray | float = -np.inf,
        high: np.ndarray | float = np.inf,
        norm: float = np.inf,
    ) -> Exact:
        """Σ w Φ(x) over the finite rows, each first moved within the limits. w is in (0, 1]."""
        if rows.shape[0] > _MOST_ROWS:
            raise RuntimeError("So many rows at once could overflow the sums of a cell.")
        d, center, scale = self.n_columns, self.center, self.space.scale
        near = center - FARTHEST * scale, center + FARTHEST * scale
        box = read_only(np.stack([np.clip(low, *near), np.clip(high, *near), center, 1 / scale]))
        offsets = np.zeros((self.n_cells, round_up(d)), np.int64)
        scalars = np.zeros((self.n_cells, 2), np.int64)
        each = read_only(np.empty(0) if weights is None else weights.astype(np.float64))
        sum_cells(as_floats(rows), each, float(norm), box, *self._tables, offsets, scalars)
        terms = np.column_stack([scalars[:, 0], offsets[:, :d], scalars[:, 1]])
        return Exact.from_integers(terms * self._each_factor, -BITS - FACTOR_BITS)

    def _accumulate(
        self, rows: Matrix, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        given = np.ones(rows.shape[0]) if weights is None else weights
        sums, weight, counts = Exact.zeros(self.size), Exact.zeros(2), np.zeros(2, np.int64)
        step = max(1, _SLICE_VALUES // self.n_columns)
        for start in range(0, len(given), step):
            part, own = as_floats(rows[start : start + step]), given[start : start + step]
            finite = np.isfinite(part).all(axis=1)
            counts += [np.count_nonzero((own > 0) & side) for side in (finite, ~finite)]
            for alike, factors, exponent in weight_classes(np.where(finite, own, 0.0)):
                sums += self._sums(part[alike], factors).times(1, exponent)
                for power, place in ((1, [1, 0]), (2, [0, 1])):
                    whole = np.ldexp(factors.astype(float) ** power, BITS).astype(np.int64).sum()
                    weight += Exact.from_integers(whole * np.array(place), power * exponent - BITS)
        mass = Exact.zeros(1) + Exact(weight.digits[:, :1], weight.lowest)
        return Totals(sums, mass, weight, Exact.from_integers(counts), *[Exact.zeros(0)] * 2)

    def _values(self, totals: Totals) -> np.ndarray:
        return totals.sums.to_floats() / (totals.mass.to_floats()[0] or np.inf)

    def _unpacked(self, values: np.ndarray, deviation: float, gaussian: bool) -> NoisySums:
        """Sums or means of Φ, with noise of this deviation on each, without their factors."""
        table = np.ldexp(values.reshape(self.n_cells, -1) / self._each_factor, FACTOR_BITS)
        deviations = np.ldexp(deviation / self.factors, FACTOR_BITS)
        return NoisySums(table[:, 0], table[:, 1:-1], table[:, -1], deviations, gaussian)

    @property
    def _origins(self) -> np.ndarray:
        """Each cell's anchor."""
        return np.resize(self.anchors, (self.n_cells, self.n_columns)).astype(float)

    def _own_record(self) -> Record:
        return Record(self.kind, {"clipped": True}, {name: getattr(self, name) for name in _ARRAYS})

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        return {name: record.arrays[name] for name in _ARRAYS}
