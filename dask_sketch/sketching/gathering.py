"""A private pass, as the workers see it: clip each chunk's rows, and sum statistics of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.statistics import Batch, Statistic, secret_integers
from dask_sketch.rows.blocks import Block
from dask_sketch.sources.labels import places

_SLICE_VALUES = 2**20  # rows are copied and clipped this much at a time
# Very wide rows have millions of sums, which are too slow to add up after every few rows.
_FEWEST_ROWS, _MOST_VALUES = 512, 2**24


@dataclass(frozen=True, repr=False)
class Gathered:
    """Exact sums by the group's place in the public list. They never leave the holder."""

    groups: dict[int, tuple[Exact, ...]]
    n_seen: int = 0

    def __add__(self, other: Gathered) -> Gathered:
        groups = dict(self.groups)
        for at, sums in other.groups.items():
            groups[at] = tuple(map(Exact.__add__, groups[at], sums)) if at in groups else sums
        return Gathered(groups, self.n_seen + other.n_seen)


@dataclass(frozen=True)
class Selection:
    """Which rows a release uses, in which of its groups, and with what weight."""

    max_weight: float | None = None
    labels: Sequence[Any] | None = None
    pooled: bool = False  # the listed groups are summed as one
    row_share: float = 1.0

    def __call__(self, block: Block) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each row's group, or -1 to leave it out, and its weight. None stands for 0, and for 1."""
        if self.labels is None and block.weights is None and self.row_share == 1:
            return None, None
        found, weights = np.zeros(len(block), np.int64), None
        if self.labels is not None:
            assert block.groups is not None
            found = places(block.groups, self.labels)
            found = np.minimum(found, 0) if self.pooled else found
        if self.row_share < 1:
            found[secret_integers(len(block)) >= np.uint64(self.row_share * 2.0**64)] = -1
        if block.weights is not None:
            with np.errstate(all="ignore"):
                weights = np.minimum(block.weights / self.max_weight, 1.0)
            found[~(np.isfinite(block.weights) & (weights > 0))] = -1
        return found, weights


@dataclass(frozen=True)
class Gather:
    """What a worker does with each chunk. No value of a row makes it warn or fail."""

    domain: Domain
    statistics: Sequence[Statistic]
    selection: Selection = Selection()

    def __call__(self, block: Block) -> Gathered:
        result = Gathered({}, len(block))
        found, weights = self.selection(block)
        d = block.values.shape[1]
        step = max(1, _SLICE_VALUES // d, min(_FEWEST_ROWS, _MOST_VALUES // d))
        for place in [0] if found is None else np.unique(found[found >= 0]).tolist():
            members = range(len(block)) if found is None else np.flatnonzero(found == place)
            for start in range(0, len(members), step):
                at: Any = members[start : start + step]
                if at[-1] - at[0] < len(at):  # a slice saves a copy
                    at = slice(at[0], at[-1] + 1)
                sums = self.sums(block.values[at], None if weights is None else weights[at])
                result += Gathered({place: sums})
        return result

    def sums(self, rows: Any, weights: np.ndarray | None = None) -> tuple[Exact, ...]:
        """Each statistic of `rows`, which have weights in (0, 1]."""
        rows = rows.toarray() if scipy.sparse.issparse(rows) else rows
        with np.errstate(all="ignore"):
            batch = Batch(self.domain, rows, weights)
            return tuple(statistic.of_batch(batch) for statistic in self.statistics)

    def of_group(self, gathered: Gathered, place: int) -> tuple[Exact, ...]:
        """A group's sums, which are zero if it had no rows."""
        return gathered.groups.get(place) or self.sums(np.zeros((0, self.domain.center.size)))
