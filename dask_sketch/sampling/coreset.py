"""A coreset: a weighted sample on which any centres have about the loss that they have on all rows.

It is drawn in one pass, by each row's distance from the nearest of some anchors. A row's chance can
only fall as the totals grow, so a row that is dropped early would not have been kept.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.clustering.points import Points
from dask_sketch.clustering.seeding import chances, rates
from dask_sketch.kernels import sampling
from dask_sketch.kernels.jit import read_only
from dask_sketch.threads import in_parallel

_SMALL_PART = 2**18  # values; parts below this are joined, so that there are never many
_SURPLUS = 1.25  # candidates are thinned once they may outnumber the sample by this much


@dataclass(frozen=True)
class Candidates:
    """Rows that may be in the sample."""

    rows: Any
    weights: np.ndarray
    losses: np.ndarray  # weighted
    labels: np.ndarray
    draws: np.ndarray
    positions: np.ndarray

    @property
    def nbytes(self) -> int:
        rows, *arrays = (getattr(self, field.name) for field in fields(self))
        each = rows.dtype.itemsize + (4 if scipy.sparse.issparse(rows) else 0)  # and its column
        return rows.size * each + sum(array.nbytes for array in arrays)

    def take(self, chosen: np.ndarray) -> Candidates:
        return Candidates(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @staticmethod
    def joined(parts: list[Candidates]) -> Candidates:
        if len(parts) == 1:
            return parts[0]
        rows, *others = ([getattr(p, field.name) for p in parts] for field in fields(Candidates))
        if any(map(scipy.sparse.issparse, rows)):
            stacked = scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in rows], "csr")
        else:
            stacked = _stacked(rows)
        return Candidates(stacked, *map(np.concatenate, others))


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """`np.concatenate` in C order and on every core, since fresh memory is slow to touch."""
    ends = np.cumsum([len(part) for part in parts])
    result = np.empty((ends[-1], parts[0].shape[1]), np.result_type(*{p.dtype for p in parts}))

    def copy(start: int, stop: int) -> None:
        for part, end in zip(parts[start:stop], ends[start:stop], strict=True):
            result[end - len(part) : end] = part

    in_parallel(copy, len(parts), result.nbytes / 2)
    return result


@dataclass(frozen=True)
class Plan:
    """How to sample. The totals that are expected keep each chunk from offering too many rows.

    With an infinite `size`, every row is kept.
    """

    size: float
    seed: int
    mass: np.ndarray  # (anchors,)
    loss: float

    def totals(self, mass: np.ndarray, loss: float) -> tuple[np.ndarray, float]:
        return np.maximum(mass, self.mass), max(loss, self.loss)


@dataclass(frozen=True)
class Coreset:
    """Candidates from some rows, and those rows' total weight in each cell and total loss."""

    plan: Plan
    mass: np.ndarray
    loss: float
    parts: tuple[Candidates, ...]

    @classmethod
    def of(
        cls,
        plan: Plan,
        rows: Any,
        weights: np.ndarray | None,
        labels: np.ndarray,
        losses: np.ndarray,
        positions: np.ndarray,
    ) -> Coreset:
        """From rows and their unweighted losses. Those labelled -1 are left out."""
        given = read_only(np.empty(0) if weights is None else weights)
        mass = np.zeros(len(plan.mass))
        loss = sampling.add_up(labels, losses, given, mass)
        by_loss, by_weight = rates(min(plan.size, 1e15), *plan.totals(mass, loss))
        chosen, draws = np.empty(len(labels), np.int64), np.empty(len(labels))
        if plan.size == np.inf:
            by_weight = np.full(len(mass), np.inf)
        seed, keys = np.uint64(plan.seed), read_only(positions)
        count = sampling.choose(
            labels, losses, given, keys, seed, by_loss, by_weight, chosen, draws
        )
        at: Any = chosen[:count] if count < len(labels) else slice(None)
        weights = np.ones(count) if weights is None else weights[at]
        found = weights, weights * losses[at], labels[at], draws[:count].copy(), positions[at]
        return cls(
            plan, mass, loss, (Candidates(rows[at] if count < len(labels) else rows, *found),)
        )

    def __add__(self, other: Coreset) -> Coreset:
        parts = [*self.parts, *other.parts]
        seam = slice(len(self.parts) - 1, len(self.parts) + 1)
        if max(part.rows.size for part in parts[seam]) < _SMALL_PART:
            parts[seam] = [Candidates.joined(parts[seam])]
        result = Coreset(self.plan, self.mass + other.mass, self.loss + other.loss, tuple(parts))
        if sum(len(part.weights) for part in parts) > _SURPLUS * self.plan.size:
            return result._thinned()
        return result

    def __sizeof__(self) -> int:
        """For dask, which spills and places a result by its size."""
        return sum(part.nbytes for part in self.parts)

    def _chances(self, part: Candidates) -> np.ndarray:
        if self.plan.size == np.inf:
            return np.ones(len(part.weights))
        totals = self.plan.totals(self.mass, self.loss)
        return chances(self.plan.size, part.weights, part.losses, part.labels, *totals)

    def _thinned(self) -> Coreset:
        kept = (part.draws < self._chances(part) for part in self.parts)
        pairs = zip(self.parts, kept, strict=True)
        return replace(
            self, parts=tuple(p if k.all() else p.take(np.flatnonzero(k)) for p, k in pairs)
        )

    def points(self) -> tuple[Points, bool]:
        """The sample, and whether it is every row. Each cell keeps the weight of its rows."""
        found = Candidates.joined(list(self._thinned().parts))
        if (np.diff(found.positions) < 0).any():
            found = found.take(np.argsort(found.positions))
        odds, count = self._chances(found), len(self.mass)
        weights, sure = found.weights / odds, odds == 1
        certain, drawn = (np.bincount(found.labels, weights * s, count) for s in (sure, ~sure))
        factors = np.divide(self.mass - certain, drawn, out=np.ones(count), where=drawn > 0)
        weights = np.where(
            sure, weights, np.maximum(weights * factors[found.labels], found.weights)
        )
        return Points(found.rows, weights), bool(np.allclose(certain, self.mass, 1e-9, 0))
