"""A coreset: a weighted sample on which any centres have about the loss that they have on all rows.

It is drawn in one pass, by each row's distance from the nearest of some anchors. A row's chance can
only fall as the totals grow, so a row that is dropped early would not have been kept.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.clustering.seeding import chances, rates
from dask_sketch.kernels import sampling
from dask_sketch.kernels.csr import Matrix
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
    cells: np.ndarray  # each row's nearest anchor
    draws: np.ndarray
    positions: np.ndarray
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # such as an index, by name

    @property
    def _arrays(self) -> list[np.ndarray]:
        return [self.weights, self.losses, self.cells, self.draws, self.positions]

    @property
    def nbytes(self) -> int:
        rows, arrays = self.rows, [*self._arrays, *self.labels.values()]
        each = rows.dtype.itemsize + (4 if scipy.sparse.issparse(rows) else 0)  # and its column
        return rows.size * each + sum(array.nbytes for array in arrays)

    def take(self, chosen: np.ndarray) -> Candidates:
        weights, losses, cells, draws, positions = (array[chosen] for array in self._arrays)
        labels = {name: values[chosen] for name, values in self.labels.items()}
        return Candidates(self.rows[chosen], weights, losses, cells, draws, positions, labels)

    @staticmethod
    def joined(parts: list[Candidates]) -> Candidates:
        """All the rows of `parts`, with the labels that all of them have."""
        parts = [part for part in parts if len(part.weights)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        rows = [part.rows for part in parts]
        if any(map(scipy.sparse.issparse, rows)):
            stacked = scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in rows], "csr")
        else:
            stacked = _stacked(rows)
        arrays = zip(*(part._arrays for part in parts), strict=True)
        weights, losses, cells, draws, positions = map(np.concatenate, arrays)
        names = [name for name in parts[0].labels if all(name in part.labels for part in parts)]
        labels = {name: _joined_labels([part.labels[name] for part in parts]) for name in names}
        return Candidates(stacked, weights, losses, cells, draws, positions, labels)


def _joined_labels(parts: list[np.ndarray]) -> np.ndarray:
    """Labels of unlike kinds become objects, where NumPy would turn them all into text."""
    if len({part.dtype.kind for part in parts}) > 1:
        parts = [pd.Index(part).astype(object).to_numpy() for part in parts]
    return np.concatenate(parts)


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
        rows: Matrix,
        weights: np.ndarray | None,
        cells: np.ndarray,
        losses: np.ndarray,
        positions: np.ndarray,
        labels: dict[str, np.ndarray] | None = None,
    ) -> Coreset:
        """From rows and their unweighted losses. Those in cell -1 are left out."""
        given = read_only(np.empty(0) if weights is None else weights)
        mass = np.zeros(len(plan.mass))
        loss = sampling.add_up(cells, losses, given, mass)
        by_loss, by_weight = rates(min(plan.size, 1e15), *plan.totals(mass, loss))
        chosen, draws = np.empty(len(cells), np.int64), np.empty(len(cells))
        if plan.size == np.inf:
            by_weight = np.full(len(mass), np.inf)
        seed, keys = np.uint64(plan.seed), read_only(positions)
        count = sampling.choose(cells, losses, given, keys, seed, by_loss, by_weight, chosen, draws)
        at: Any = chosen[:count] if count < len(cells) else slice(None)
        weights = np.ones(count) if weights is None else weights[at]
        found = Candidates(
            rows[at] if count < len(cells) else rows,
            weights,
            weights * losses[at],
            cells[at],
            draws[:count].copy(),
            positions[at],
            {name: values[at].copy() for name, values in (labels or {}).items()},
        )
        return cls(plan, mass, loss, (found,))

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
        return chances(self.plan.size, part.weights, part.losses, part.cells, *totals)

    def _thinned(self) -> Coreset:
        kept = (part.draws < self._chances(part) for part in self.parts)
        pairs = zip(self.parts, kept, strict=True)
        return replace(
            self, parts=tuple(p if k.all() else p.take(np.flatnonzero(k)) for p, k in pairs)
        )

    def candidates(self) -> Candidates:
        """The rows that are in the sample, in the order of their positions."""
        found = Candidates.joined(list(self._thinned().parts))
        if (np.diff(found.positions) < 0).any():
            found = found.take(np.argsort(found.positions, kind="stable"))
        return found

    def shifted(self, count: int) -> Coreset:
        """The same sample, of rows that come after `count` others. Unknown positions stay −1."""
        parts = (
            replace(part, positions=np.where(part.positions < 0, -1, part.positions + count))
            for part in self.parts
        )
        return replace(self, parts=tuple(parts))

    def drawn(self) -> tuple[Candidates, bool]:
        """The sample with the weights that its rows stand for, and whether it is every row.

        Each cell keeps the weight of its rows.
        """
        found = self.candidates()
        odds, count = self._chances(found), len(self.mass)
        weights, sure = found.weights / odds, odds == 1
        certain, drawn = (np.bincount(found.cells, weights * s, count) for s in (sure, ~sure))
        factors = np.divide(self.mass - certain, drawn, out=np.ones(count), where=drawn > 0)
        weights = np.where(sure, weights, np.maximum(weights * factors[found.cells], found.weights))
        return replace(found, weights=weights), bool(np.allclose(certain, self.mass, 1e-9, 0))
