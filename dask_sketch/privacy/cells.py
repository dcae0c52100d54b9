"""The map and the sums of a private cell sketch. docs/privacy-proofs.md derives their bound."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketch.core.receipt import FEATURE_SUMS
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.clipped_cells import (
    FACTOR_BITS,
    FARTHEST,
    NEAREST,
    OVERFLOW_RADIUS,
    ClippedCells,
)
from dask_sketch.features.space import Space
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy.sensitivity import Bound
from dask_sketch.privacy.statistics import Batch, Statistic

# Factors on a row's squared offset, and on its count in a cell that may be empty, beside 1 on its
# offset. The first only sets the next radius; the second decides whether the cell is believed.
_SQUARES, _SPARSE_COUNT = 0.2, 1.2


@dataclass(frozen=True)
class Anchors:
    """Cells in working units, each with the share of the rows expected in it; 0 if remote."""

    points: np.ndarray
    radii: np.ndarray
    shares: np.ndarray

    def map(self, space: Space, k: int, gaussian: bool, *, overflow: bool = False) -> ClippedCells:
        """The feature map of these cells; with `overflow`, and of a wider one for each."""
        radii, shares = np.clip(self.radii, NEAREST, FARTHEST), self.shares
        if overflow:
            radii, shares = np.r_[radii, OVERFLOW_RADIUS * radii], np.r_[shares, 0 * shares]
        points = np.clip(self.points, -FARTHEST, FARTHEST).astype(np.float32)
        factors = emphasis(space.n_columns, gaussian, shares == 0) * 2**FACTOR_BITS
        whole = np.maximum(factors, 1).astype(np.int32)
        return ClippedCells(space, None, k, points, radii.astype(np.float32), shares, whole)


def emphasis(d: int, gaussian: bool, sparse: np.ndarray) -> np.ndarray:
    """The factors, shape (m, 3), that give a row's count, offset and squared offset a norm of 1.

    A count matters less beside many offsets, unless the cell is `sparse`, and may well be empty.
    """
    unit = 1.0 if gaussian else math.sqrt(d)  # the norm of an offset
    count = np.where(sparse, _SPARSE_COUNT, np.clip(1.2 / math.sqrt(d), 0.3, 0.7))
    parts = np.column_stack([count, np.ones(len(count)), np.full(len(count), _SQUARES)])
    parts[:, [0, 2]] *= unit ** (1 / 3)  # errors add as 1 / factor², and ℓ1 costs as the factors
    return parts / np.linalg.norm(parts * [1, unit, 1], 2 if gaussian else 1, axis=1)[:, None]


def radius_of(d: int) -> float:
    """The widest radius that is of use, in root mean square distances from the anchor."""
    return 1 + 2 / math.sqrt(d)  # distances crowd about their mean as d grows


def clipped(features: Any) -> FeatureMap:
    """`features`, or if they are a plain sketch's cells, its coarse cells with bounded terms."""
    if not features._has_cells or isinstance(features, ClippedCells):
        return features
    space, tree = features.space, features.tree
    spreads = np.sqrt(tree.radii) / (1.0 if space.standardized else space.scale[0])
    shares = np.full(len(spreads), 1 / len(spreads))
    cells = Anchors(space.to_working(tree.parents), radius_of(space.n_columns) * spreads, shares)
    return replace(cells.map(space, features.k, True), layout=features.layout, cost=features.cost)


class CellSums(Statistic):
    """The sums of `ClippedCells`. They are bounded wherever a row lies."""

    chance = 1.0  # that a given row is summed

    def __init__(self, features: ClippedCells, name: str = FEATURE_SUMS) -> None:
        self.features, self.name, d = features, name, features.n_columns
        # The kernel's ‖u‖ is within this factor of 1: each float32 operation errs by 2^-24.
        length = 1 + (d + 64) * 2.0**-23
        factors = np.ldexp(features.factors.astype(float), -FACTOR_BITS)
        l1 = float((factors @ [1, math.sqrt(d) * length, 1]).max())
        l2 = float(np.linalg.norm(factors * [1, length, 1], axis=1).max())
        self.bound = Bound(l1, l2, float(factors.max()), d + 2, 0.0, opposed=True)

    def of_batch(self, batch: Batch) -> Exact:
        domain = batch.domain
        return self.features._sums(batch.rows, batch.weights, domain.low, domain.high, domain.norm)

    def estimate(self, noisy: np.ndarray, deviation: float) -> tuple[np.ndarray, float]:
        """The sums, and the variance of each."""
        return noisy, deviation**2
