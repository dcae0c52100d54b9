"""The chunks that a search reads, what their first read tells, and how to read some rows again.

Rows are numbered through the data and then through `against`, in the order of the first read. A
shuffled dask frame may give a chunk's rows in another order each time, so later reads find a row by
its digest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from operator import length_hint
from typing import Any, NamedTuple

import dask
import numpy as np
import scipy.sparse
from dask.delayed import Delayed

from dask_sketch import engine
from dask_sketch.engine.nodes import many
from dask_sketch.engine.run import cluster_client, on_cluster
from dask_sketch.engine.spill import return_free_memory
from dask_sketch.errors import warn
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.similarity.metrics import Metric, Table, digests
from dask_sketch.sources.sets import Sets

TARGET_BYTES = 2**24  # for one task at the far end of a shuffle
_MAX_TARGETS = 512  # every chunk sends a piece to every target
_BATCH_ROWS = 2**15
_BATCH_LENGTH = 2**22  # characters, tokens or numbers
_SAMPLED_ROWS = 1000


class ChangedDataError(ValueError):
    """A chunk did not hold the same rows in two reads."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "A chunk held other rows when it was read again. The data must stay the same during "
            "the search: persist it, or save it first."
        )


def warn_of_ignored_values() -> None:
    """Say that sets are being made of dense vectors."""
    warn(
        "These rows are dense vectors, and this metric sees only which of their numbers are not "
        'zero, so most rows look alike. To compare the values, pass metric="cosine" (--metric '
        "cosine). To compare which are not zero, pass `data != 0`."
    )


class Chunk(NamedTuple):
    """Some rows as the user holds them, or as an index does, and any lazy scores for them."""

    values: Any
    scores: np.ndarray | None = None

    @classmethod
    def of(cls, block: Block) -> Chunk:
        return cls(block.values, block.weights)

    @property
    def length(self) -> int:
        return len(self.values) if isinstance(self.values, Sets) else self.values.shape[0]

    def mean_row_length(self) -> float:
        """The characters, tokens or numbers in a row, estimated from a sample of the rows."""
        values = self.values
        if isinstance(values, Sets):
            return len(values.members) / self.length
        if scipy.sparse.issparse(values):
            return values.nnz / self.length
        if values.dtype.kind in "biuf":
            return values.shape[1]
        some = values[:: math.ceil(self.length / _SAMPLED_ROWS), 0]
        return sum(map(length_hint, some)) / len(some)

    def batches(self, count: int | None = None) -> list[slice]:
        """Slices of all the rows, or of `count` of them, that are small enough to work on."""
        count = self.length if count is None else count
        if not count:
            return []
        step = min(math.ceil(_BATCH_LENGTH / max(self.mean_row_length(), 1)), _BATCH_ROWS)
        return [slice(start, start + step) for start in range(0, count, step)]

    def digests(self, metric: Metric) -> np.ndarray:
        """The digest of each row."""
        found = [digests(metric.read(self.values[batch])) for batch in self.batches()]
        return np.concatenate([np.zeros(0, np.uint64), *found])


class Wanted(NamedTuple):
    """Some rows of one chunk."""

    places: np.ndarray  # in the chunk, when it was first read
    digests: np.ndarray
    chunk_length: int

    def read(self, metric: Metric, chunk: Chunk) -> Iterator[tuple[slice, Table]]:
        """These rows in batches, wherever in the chunk they now are."""
        if chunk.length != self.chunk_length:
            raise ChangedDataError
        places = self.places
        for batch in chunk.batches(len(places)):
            table = metric.read(chunk.values[places[batch]])
            if not np.array_equal(digests(table), self.digests[batch]):
                places = self._find(chunk.digests(metric))
                table = metric.read(chunk.values[places[batch]])
            yield batch, table

    def _find(self, present: np.ndarray) -> np.ndarray:
        order = np.argsort(present)
        places = order.take(np.searchsorted(present[order], self.digests), mode="clip")
        if not np.array_equal(present[places], self.digests):
            raise ChangedDataError
        return places


@dataclass(frozen=True)
class Survey:
    """What the first read tells of each row."""

    lengths: np.ndarray  # of the chunks
    digests: np.ndarray
    sizes: np.ndarray  # members or numbers; 0 for a row that is similar to nothing
    scores: np.ndarray | None  # of the data's rows
    width: int | None  # if the rows are dense vectors
    n_data: int  # the rest are those of `against`

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each chunk, and then the number of rows."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    def by_chunk(self, rows: np.ndarray) -> Iterator[tuple[int, slice]]:
        """Each chunk that holds any of the sorted `rows`, and which of them it holds."""
        cuts = np.searchsorted(rows, self.starts)
        for chunk in np.flatnonzero(np.diff(cuts)).tolist():
            yield chunk, slice(cuts[chunk], cuts[chunk + 1])

    def wanted(self, chunk: int, rows: np.ndarray) -> Wanted:
        places = (rows - self.starts[chunk]).astype(np.int32)
        return Wanted(places, self.digests[rows], int(self.lengths[chunk]))


def chunks_of(rows: Rows) -> list[Delayed]:
    """Each `Chunk` of `rows`."""
    return engine.per_block(rows, Chunk.of, name="read-rows")


def count_targets(n_bytes: float) -> int:
    """How many tasks should share the `n_bytes` of a shuffle."""
    return min(max(math.ceil(n_bytes / TARGET_BYTES), 2), _MAX_TARGETS)


def _listed(*values: Any) -> list[Any]:
    return list(values)


def _applied(function: Callable[..., Any], arguments: tuple[Any, ...], *inputs: Any) -> Any:
    return_free_memory()  # what reading the chunk left
    result = function(*inputs, *arguments)
    return_free_memory()
    return result


def allowing_large_graphs() -> AbstractContextManager[Any]:
    """A search's graph says which rows each task reads. dask's warning of its size helps nobody."""
    if cluster_client() is None:  # undoing the setting could remove the defaults of `distributed`
        return nullcontext()
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})


def results(tasks: Sequence[Delayed], label: str, *, local: bool) -> Iterator[tuple[int, Any]]:
    """The number and the value of each task, in any order. No worker has to hold them all."""
    with allowing_large_graphs():
        if local or cluster_client() is None:
            (together,) = many([(_listed, *tasks)], name="gather")
            values = engine.compute(together, label, local=local)
            while values:
                yield len(values) - 1, values.pop()
        else:
            with closing(on_cluster(tasks, label)) as arrivals:
                yield from arrivals


@dataclass(frozen=True)
class Corpus:
    """The chunks of the data, and then those of `against`."""

    chunks: list[Delayed]
    n_data_chunks: int
    n_rows: int | None
    local: bool  # whether it is all in the driver's memory

    def each(
        self,
        function: Callable[..., Any],
        plan: Any,
        arguments: Mapping[int, tuple[Any, ...]],
        *,
        name: str,
    ) -> list[Delayed]:
        """`function(plan, chunk, *its_arguments)`, for the chunks that `arguments` numbers."""
        node = engine.shared(plan, name=f"{name}-plan")
        tasks = (
            (partial(_applied, function, own), node, self.chunks[number])
            for number, own in arguments.items()
        )
        return many(tasks, name=name)

    def results(self, tasks: Sequence[Delayed], label: str) -> Iterator[tuple[int, Any]]:
        return results(tasks, label, local=self.local)
