"""Second moments of rows with gaps: each pair of columns is summed over the rows that have both."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from dask_sketch import limits
from dask_sketch.features.base import Request
from dask_sketch.features.covariance import CovarianceFeatures, whole_size
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.csr import Matrix, dense
from dask_sketch.kernels.exact import Exact
from dask_sketch.limits import LARGEST_VALUE

_SLICE_VALUES = 2**20  # rows are copied this much at a time,
_TALL_ROWS, _MOST_VALUES = 4096, 2**23  # or more, so that wide ones outweigh their sums
# With probes, a gap counts as the centre. One that is off the mean by this share of the variance
# adds as much to the error that gaps cause.
_MOST_OFFSET = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class PairwiseFeatures(CovarianceFeatures):
    """The covariance features of (v, m), where m is 1 at a value, and v and m are 0 at a gap.

    That holds the count, the sums and the product for each pair of columns. With `probes`, Φ is
    the Nyström sketch of v, and then that of m.
    """

    kind = "pairwise"
    _takes_gaps = True

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> PairwiseFeatures:
        plain = CovarianceFeatures._design(request, pilot, rng)
        d = plain.n_columns
        if (whole_size(2 * d) if plain.probes is None else 2 * plain.size) > limits.MAX_SIZE:
            raise ValueError(
                f"Sums over the gaps of {d:,} columns need a sketch past the limit of "
                f'{limits.MAX_SIZE:,} numbers. Ask for fewer components, with method="auto", or '
                "coarsen the data."
            )
        return cls(plain.space, None, plain.k, plain.probes)

    @property
    def size(self) -> int:
        d = self.n_columns
        return whole_size(2 * d) if self.probes is None else 2 * d * self.probes.count

    @cached_property
    def _parts(self) -> list[CovarianceFeatures]:
        """The plain maps whose features are these: one of (v, m), or one of each."""
        zeros, ones = np.zeros(self.n_columns), np.ones(self.n_columns)
        if self.probes is not None:
            spaces = [self.space, Space(zeros, ones, ones)]
        else:
            spread = np.concatenate([self.space.spread, ones])
            spaces = [Space(np.concatenate([self.center, zeros]), spread, spread)]
        return [CovarianceFeatures(space, None, self.k, self.probes) for space in spaces]

    def _inputs(self, rows: Matrix) -> list[np.ndarray]:
        """What each of `_parts` takes. A row that has no value at all stays missing."""
        rows = dense(rows).astype(np.float64)
        present = np.abs(rows) < LARGEST_VALUE
        filled, marks = np.where(present, rows, self.center), present.astype(np.float64)
        filled[~present.any(axis=1)] = np.nan
        return [np.hstack([filled, marks])] if self.probes is None else [filled, marks]

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to (n, m)."""
        pairs = zip(self._parts, self._inputs(self._check_rows(X)), strict=True)
        return np.hstack([part.transform(values) for part, values in pairs])

    def _accumulate(
        self, rows: Matrix, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        d = self.n_columns
        step = max(_SLICE_VALUES // d, min(_TALL_ROWS, _MOST_VALUES // d), 1)

        def totals(part: slice) -> Totals:
            pairs = zip(self._parts, self._inputs(rows[part]), strict=True)
            some = None if weights is None else weights[part]
            found = [plain._accumulate(x, some, keys[part], sampling) for plain, x in pairs]
            # From Σv, Σm, Σv², Σm² (or Σv, Σv², Σm, Σm²) to Σv, Σv², Σm.
            runs = (0, 2, 1) if self.probes is None else (0, 1, 2)
            order = np.concatenate([np.arange(d) + run * d for run in runs])
            columns = Exact.joined([item.columns for item in found])
            columns = Exact(columns.digits.take(order, axis=1), columns.lowest) + Exact.zeros(3 * d)
            sums = Exact.joined([item.sums for item in found])
            return replace(found[0], sums=sums, columns=columns)

        starts = range(0, max(rows.shape[0], 1), step)
        return reduce(add, (totals(slice(start, start + step)) for start in starts))

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        moments = totals.moments(self.space)
        if self.probes is None or moments is None:
            return super()._misled(pilot, totals)
        gaps = (1 - totals.coverage(self.n_columns)) / self.space.scale**2
        offset = gaps @ (moments.mean - self.center) ** 2
        return super()._misled(pilot, totals) or offset > _MOST_OFFSET * (gaps @ moments.variance)
