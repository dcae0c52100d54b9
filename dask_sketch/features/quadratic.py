"""Random quadratic features: the variance of the data along many directions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketch import limits
from dask_sketch.features import design
from dask_sketch.features.base import Request
from dask_sketch.features.operators import Operator, block_width
from dask_sketch.features.projected import ProjectedFeatures
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels import accumulate as loop
from dask_sketch.kernels.simd import aligned, padded

FEATURES_PER_UNKNOWN = 5  # a margin over the few that low-rank recovery needs
_FEWEST_PER_COLUMN, _FEWEST = 20, 256  # for small k, where the rest of the spectrum acts as noise
_THRIFT = 10  # components lie in small differences between features, so each needs more rows


def default_size(k: int, n_columns: int) -> int:
    """The number of features for `k` components, before any limit."""
    per_column = max(FEATURES_PER_UNKNOWN * min(k, n_columns), _FEWEST_PER_COLUMN)
    return max(per_column * n_columns, _FEWEST)


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticFeatures(ProjectedFeatures):
    """Φ(x) = ((x − center) Ω)², entry by entry. In working coordinates Ω has unit columns."""

    kind = "quadratic"

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> QuadraticFeatures:
        space = Space.of(pilot, standardize=request.standardize)
        size, d = request.size, space.n_columns
        if size is None:
            if 2 * min(request.k, d) * d > limits.MAX_SIZE:
                raise ValueError(
                    f"{request.k:,} components of {d:,} columns need more quadratic features than "
                    f'the limit of {limits.MAX_SIZE:,}. Ask for fewer, or use kind="covariance".'
                )
            size = min(default_size(request.k, d), limits.MAX_SIZE)
            size -= size % block_width(request.operator, d)
        return cls(space, None, request.k, Operator.draw(request.operator, d, np.ones(size), rng))

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to (n, m)."""
        return np.square(self._project(X), dtype=np.float64)

    def _values(self, totals: Totals) -> np.ndarray:
        return self._means(totals).ravel()

    def _auto_subsample(self, n_rows: float) -> int | None:
        return design.features_per_row(self.size, n_rows / _THRIFT)

    def _recipe(self, shrink: int) -> tuple[int, np.ndarray, np.ndarray]:
        length = self.operator.blocks.count * self.operator.width
        return loop.QUADRATIC, padded(self.operator.gains, length), aligned(0)
