"""A pass is a set of named reducers that share one read of the rows."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.engine.graph import Reduction, some_chunks
from dask_sketch.engine.jobs import Held
from dask_sketch.engine.nodes import many, shared, tree
from dask_sketch.engine.run import compute
from dask_sketch.rows.blocks import Block, Rows, kept
from dask_sketch.threads import one_blas_thread

NEGATIVE_WEIGHTS = "Some weights are negative. Weights must be zero or more."
# A weight this small a share of the largest, below zero, is zero but for rounding. The cosine of
# 90° in float32 is -4e-8.
_WEIGHT_ROUNDING = 1e-6


@dataclass(frozen=True)
class SharedBlock:
    """One block, in the forms that reducers ask for. Each form is made once for all of them."""

    raw: Block  # as it was read, with all its columns
    keep: np.ndarray | None  # the columns in use, if some are masked
    chunk_of_row: np.ndarray | None = None  # from 0, if the pass reads only some chunks

    @cached_property
    def used(self) -> Block:
        """The columns in use. A row whose weight is not finite is made a row with a gap."""
        block, values, weights = self.raw, self.raw.values, self.raw.weights
        if self.keep is not None:
            values = kept(values, self.keep)
        if weights is not None:
            unknown = ~np.isfinite(weights)
            weights = np.where(unknown, 1.0, np.maximum(weights, 0.0))
            if unknown.any():
                values = values.astype(np.result_type(values.dtype, np.float32))
                columns = 0 if scipy.sparse.issparse(values) else slice(None)
                values[np.flatnonzero(unknown), columns] = np.nan
        positions = (block.positions(),)
        return replace(
            block, values=values, weights=weights, shape=(len(block),), offsets=positions
        )

    @cached_property
    def weighty(self) -> SharedBlock:
        """The rows whose weight is positive and finite."""
        weights, chunks = self.raw.weights, self.chunk_of_row
        if weights is None or (counted := np.isfinite(weights) & (weights > 0)).all():
            return replace(self)  # a copy, since a cycle would keep the rows in memory
        at = np.flatnonzero(counted)
        return SharedBlock(self.raw.take(at), self.keep, None if chunks is None else chunks[at])


class Reducer(ABC):
    """One summary of the rows. The summaries of any two blocks must add with `+`.

    A reducer is sent to each worker once, so it may carry large arrays.
    """

    @abstractmethod
    def summarise(self, shared: SharedBlock) -> Any:
        """The summary of one block, which may be empty."""

    def finished(self, summary: Any) -> Any:
        """The sum over the whole pass, after any last step on the driver."""
        return summary

    @property
    def n_bytes(self) -> float:
        """About the size of the whole summary, if that may be large."""
        return 0.0


class Summaries(dict[str, Any]):
    """Summaries by name. They add name by name."""

    def __add__(self, other: Summaries) -> Summaries:
        shared = {name: self[name] + other[name] for name in self if name in other}
        return Summaries({**self, **other, **shared})

    def __sizeof__(self) -> int:
        """For dask, which spills and places a result by its size."""
        return sum(map(sys.getsizeof, self.values()))


@dataclass(frozen=True)
class WeightRange:
    """The least and the greatest of zero and the finite weights."""

    least: float = 0.0
    greatest: float = 0.0

    @classmethod
    def of(cls, weights: np.ndarray | None) -> WeightRange:
        finite = np.empty(0) if weights is None else weights[np.isfinite(weights)]
        return cls(float(finite.min(initial=0)), float(finite.max(initial=0)))

    def __add__(self, other: WeightRange) -> WeightRange:
        return WeightRange(min(self.least, other.least), max(self.greatest, other.greatest))


@dataclass(frozen=True)
class Pass:
    """Reducers by name, and the columns in use if some are masked.

    Beside each reducer's summary, a pass gives "chunks" (`ChunkCounts`) and "weights"
    (`WeightRange`).
    """

    reducers: Mapping[str, Reducer]
    keep: np.ndarray | None = None

    def __call__(self, block: Block, chunk_of_row: np.ndarray | None = None) -> Summaries:
        shared = SharedBlock(block, self.keep, chunk_of_row)
        found = {name: reducer.summarise(shared) for name, reducer in self.reducers.items()}
        return Summaries(found, chunks=block.chunks, weights=WeightRange.of(block.weights))

    def over(self, rows: Rows, **options: Any) -> Reduction:
        """The pass as a lazy `Reduction` with these options. Its result is not yet `finished`."""
        n_bytes = sum(reducer.n_bytes for reducer in self.reducers.values())
        name = next(iter(self.reducers))
        return Reduction(rows.unmasked, self, name=name, summary_bytes=n_bytes, **options)

    def finished(self, found: Summaries) -> Summaries:
        """The summaries of the whole pass, each after its reducer's last step."""
        if found["weights"].least < -_WEIGHT_ROUNDING * found["weights"].greatest:
            raise ValueError(NEGATIVE_WEIGHTS)
        done = {name: reducer.finished(found[name]) for name, reducer in self.reducers.items()}
        return Summaries(found | done)

    def run(self, rows: Rows, label: str, held: Held | None = None) -> Summaries:
        """Read `rows`. `held` has blocks that the pilot has already read."""
        return self.finished(self.over(rows, held=held).compute(label))

    def run_on_chunks(self, rows: Rows, numbers: Sequence[int], label: str) -> Summaries:
        """Read only some chunks of `rows`. Those of one task reach the reducers as one block."""
        name = next(iter(self.reducers))
        runs = some_chunks(rows.unmasked, _listed, numbers, name=f"{name}-read")[0]
        reading = shared(self, name=f"{name}-plan")
        parts = many(((_on_chunks, reading, run) for run in runs), name=name)
        return self.finished(compute(tree(parts, name=name), label, local=rows.in_memory))


def _listed(block: Block) -> list[Block]:
    return [block]


def _on_chunks(reading: Pass, chunks: list[Block]) -> Summaries:
    chunk_of_row = np.repeat(np.arange(len(chunks)), list(map(len, chunks)))
    with one_blas_thread():
        return reading(Block.joined(chunks), chunk_of_row)
