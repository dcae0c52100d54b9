"""Rows that have been read once and kept in parts, and the passes that searches share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dask_sketch import engine
from dask_sketch.engine.run import cluster_client, on_cluster
from dask_sketch.kernels.csr import Matrix
from dask_sketch.neighbors import routing
from dask_sketch.neighbors.compare import Piece
from dask_sketch.neighbors.routing import Router
from dask_sketch.neighbors.scratch import Handle, Held, Scratch, machine_memory

KEPT_ROUTES = 10  # the routes that are kept for each row, in saved indexes too
LIST_BYTES = 256  # about what a search keeps for each row, besides its values
_PART_ROWS, _PART_BYTES = 2**15, 2**24
_SMALL_BYTES = 2**28  # lazy data up to this size is searched in the driver's memory
_SMALL_ON_CLUSTER = 2**26
_COUNTED_COPIES = 16  # of one row, in a cell's size. A search passes over nearly all the others


@dataclass(frozen=True)
class Part:
    """A stored piece. It stands for `length` rows of the data, of which `count` are usable."""

    rows: Handle  # `Piece.to_arrays`
    length: int
    count: int
    n_bytes: int
    start: int = 0  # what is added to the stored ids
    routes: Handle | None = None  # "routes", in place of those in `rows`
    labels: Handle | None = None  # "labels": the user's name for each of the `length` rows
    label_type: str = "int64"  # their dtype; rows with no labels go by their positions

    def load(self) -> Piece:
        piece = Piece.from_arrays(self.rows.load())
        routes = piece.routes if self.routes is None else self.routes.load()["routes"]
        if routes.ndim != 2 or not len(routes) == len(piece.ids) == len(piece.rows) == self.count:
            raise ValueError("The index is damaged: its parts do not fit together. Fit it again.")
        return replace(piece, ids=piece.ids + self.start, routes=routes)

    def moved(self, scratch: Scratch) -> Part:
        """The same part, kept in `scratch`."""
        held = {name: getattr(self, name) for name in ("rows", "routes", "labels")}
        held = {name: handle for name, handle in held.items() if handle is not None}
        handles = scratch.put(handle.load() for handle in held.values())
        moved: dict[str, Any] = dict(zip(held, handles, strict=True))
        return replace(self, **moved)


def size_of(values: Matrix) -> int:
    """The bytes of dense or sparse rows."""
    return values.nbytes if isinstance(values, np.ndarray) else 12 * values.nnz


def runs_of(values: Matrix) -> list[slice]:
    """Slices that cut rows to the size of parts."""
    n_rows = values.shape[0]
    step = max(min(_PART_ROWS, _PART_BYTES * n_rows // max(size_of(values), 1)), 1)
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def store(scratch: Scratch, pieces: Iterable[Piece]) -> list[Part]:
    """A part for each of `pieces`, which are taken one at a time."""
    sizes = []

    def measured(piece: Piece) -> dict[str, np.ndarray]:
        arrays = piece.to_arrays()
        sizes.append((len(piece), len(piece), sum(array.nbytes for array in arrays.values())))
        return arrays

    handles = scratch.put(map(measured, pieces))
    return [Part(handle, *size) for handle, size in zip(handles, sizes, strict=True)]


def load(parts: Sequence[Part]) -> Piece:
    """The rows of all `parts`."""
    return Piece.joined([part.load() for part in parts])


def grouped(parts: Sequence[Part], most_bytes: float, row_bytes: int = 0) -> list[list[Part]]:
    """Runs of `parts` that have about `most_bytes`, with `row_bytes` more for each row."""
    groups: list[list[Part]] = []
    held = np.inf
    for part in parts:
        size = part.n_bytes + row_bytes * part.length
        if held + size > most_bytes:
            groups.append([])
            held = 0
        groups[-1].append(part)
        held += size
    return groups


def fits_memory(n_bytes: float, in_memory: bool) -> bool:
    """Whether so many bytes of rows, which may be `in_memory` already, are searched there."""
    if in_memory:
        return n_bytes <= machine_memory() / 8
    return n_bytes <= (_SMALL_BYTES if cluster_client() is None else _SMALL_ON_CLUSTER)


def gather(
    reads: Callable[[Scratch], list[Delayed]], scratch: Scratch, *, local: bool
) -> list[list[Part]]:
    """Run the tasks that `reads` gives, each of which keeps some parts in the scratch it is given.

    Where a cluster's workers cannot reach `scratch`, they send their rows to the driver.
    """
    if local or cluster_client() is None or scratch.is_shared():
        tasks = [engine.then(_alone, task, name="keep-rows") for task in reads(scratch)]
        return engine.compute(engine.tree(tasks, name="keep-rows"), "reading", local=local)
    scratch.warn_if_hidden()
    with closing(on_cluster(reads(Scratch()), "reading")) as arrivals:
        kept = {number: [part.moved(scratch) for part in parts] for number, parts in arrivals}
    return [kept[number] for number in sorted(kept)]


def _alone(parts: list[Part]) -> list[list[Part]]:
    return [parts]


@dataclass(frozen=True)
class Table:
    """Parts, and where they are kept."""

    parts: tuple[Part, ...]
    scratch: Scratch
    whole: Piece | None = None  # in memory, all the rows; the parts are views of its values

    @property
    def length(self) -> int:
        """The number of rows, usable or not."""
        return sum(part.length for part in self.parts)

    @property
    def count(self) -> int:
        """The number of usable rows."""
        return sum(part.count for part in self.parts)

    @property
    def n_bytes(self) -> int:
        return sum(part.n_bytes for part in self.parts)

    @property
    def working_bytes(self) -> int:
        """About the memory that a search of these rows takes."""
        return self.n_bytes + LIST_BYTES * self.length

    def groups(self, row_bytes: int = 0) -> list[list[Part]]:
        """The parts, shared out among tasks that need `row_bytes` more for each row."""
        if self.scratch.folder is None:  # each part is then a view, and joining them would copy
            return grouped(self.parts, _PART_BYTES / 16)
        total = self.n_bytes + row_bytes * self.length
        most = min(self.scratch.task_bytes(total), total / (2 * self.scratch.threads()))
        return grouped(self.parts, most, row_bytes)

    def extended(self, parts: Iterable[Part]) -> Table:
        """The table with more parts, whose positions follow on."""
        result, start = list(self.parts), self.length
        for part in parts:
            result.append(replace(part, start=start))
            start += part.length
        return Table(tuple(result), self.scratch)

    def moved(self, scratch: Scratch) -> Table:
        """The same rows in `scratch`."""
        return Table(tuple(part.moved(scratch) for part in self.parts), scratch)

    def joined(self) -> Table:
        """A table in memory gets `whole`, which every thread can then search without a copy."""
        if self.scratch.folder is not None or self.whole is not None or not self.count:
            return self
        whole, parts, start = load(self.parts), [], 0
        for part in self.parts:
            piece = Piece.from_arrays(part.rows.load())
            piece = replace(piece, values=whole.values[start : start + part.count])
            parts.append(replace(part, rows=Held(piece.to_arrays())))
            start += part.count
        return Table(tuple(parts), self.scratch, whole)

    def sample(
        self, count: int, rng: np.random.Generator, change: Callable[[Matrix], Matrix] | None = None
    ) -> Piece:
        """Up to `count` usable rows, drawn without replacement, with `change` made to them."""
        chosen = np.sort(rng.choice(self.count, min(count, self.count), replace=False))
        items, start = [], 0
        for group in self.groups():
            stop = start + sum(part.count for part in group)
            low, high = np.searchsorted(chosen, [start, stop])
            if high > low:
                items.append((group, chosen[low:high] - start))
            start = stop
        drawn = self.scratch.map(partial(_drawn, self.scratch, change), items, "sampling")
        sample = load(drawn)
        self.scratch.discard(part.rows for part in drawn)
        return sample

    def grow_cells(self, rng: np.random.Generator, finest: float = 0.0) -> Router:
        """Cells for these rows. See `Router.grown`."""
        width = self.sample(1, rng, routing.folded).values.shape[1]
        sample = self.sample(routing.sample_size(self.count, width), rng, routing.folded)
        return Router.grown(np.asarray(sample.values), self.count, rng, finest)

    def routed(self, router: Router, width: int = KEPT_ROUTES) -> tuple[Table, np.ndarray]:
        """The table with each row's `width` nearest cells, and how many rows each cell gets.

        `sizes[j]` counts the routes of rank j. The last row counts all those past `KEPT_ROUTES`.
        """
        (cells,) = self.scratch.put([router.to_arrays()])
        route = partial(_route, self.scratch, cells, width)
        parts, sizes = self.scratch.reduce(route, self.groups(4 * width), _add, "finding cells")
        self.scratch.discard([cells])
        table = replace(self, parts=tuple(parts))
        if self.whole is not None:
            routes = np.concatenate([part.load().routes for part in parts])[self.whole.rows]
            table = replace(table, whole=replace(self.whole, routes=routes))
        return table, sizes


def _drawn(
    scratch: Scratch, change: Callable[[Matrix], Matrix] | None, item: tuple[list[Part], np.ndarray]
) -> Part:
    """Store some rows of a group of parts. `item` is the parts, and the rows' places in them."""
    parts, chosen = item
    pieces = []
    for part in parts:
        if len(mine := chosen[(chosen >= 0) & (chosen < part.count)]):
            piece = part.load()
            values = piece.values[mine] if change is None else change(piece.values[mine])
            pieces.append(Piece.of(values, piece.ids[mine]))
        chosen = chosen - part.count
    return store(scratch, [Piece.joined(pieces)])[0]


def _route(
    scratch: Scratch, cells: Handle, width: int, parts: list[Part]
) -> tuple[list[Part], np.ndarray]:
    router = Router.from_arrays(cells.load())
    sizes, routed = np.zeros((KEPT_ROUTES + 1, len(router)), np.int64), []
    for part in parts:
        piece = part.load()
        piece = replace(piece, routes=router.route(piece.values, width))
        for rank, routes in enumerate(piece.without_copies(_COUNTED_COPIES).routes.T):
            sizes[min(rank, KEPT_ROUTES)] += np.bincount(routes[routes >= 0], minlength=len(router))
        routed.append({"routes": piece.routes})
    handles = scratch.put(routed)
    return [replace(p, routes=h) for p, h in zip(parts, handles, strict=True)], sizes


def _add(
    first: tuple[list[Part], np.ndarray], second: tuple[list[Part], np.ndarray]
) -> tuple[list[Part], np.ndarray]:
    return first[0] + second[0], first[1] + second[1]
