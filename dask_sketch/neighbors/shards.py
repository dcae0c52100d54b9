"""Bring each cell's members and visitors together, in tasks of bounded size.

A shard is a run of cells. Those are close in space, so a row's cells lie in few shards, and it is
sent to each of them once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from dask_sketch.kernels.neighbors import Earliest, Nearest
from dask_sketch.neighbors.compare import LIKELY_ERROR, LIST_ENTRY_BYTES, Piece, compare
from dask_sketch.neighbors.planning import Plan
from dask_sketch.neighbors.scratch import Scratch
from dask_sketch.neighbors.table import Part, Table, grouped, load, store

_ROUTES_IN_SHARD = 1.5  # about how many of a row's cells are in each shard that it is sent to
_OVERSIZE = 1.25  # a task may take this much more than its share of queries before it is split

Result = TypeVar("Result")
Source = list[Part] | Piece


def _opened(source: Source) -> Piece:
    return source if isinstance(source, Piece) else load(source)


@dataclass(frozen=True)
class Task:
    """Some queries and members, which meet in `cells`. With no plan they all meet.

    With a plan, `members` has just one source.
    """

    queries: Source
    members: list[Source]
    cells: range = range(1)
    plan: Plan | None = None

    def load_queries(self) -> Piece:
        """The queries that visit these cells. In a search for pairs, not those with no window."""
        piece = _opened(self.queries)
        piece = piece.within(self.cells, self.plan.visits) if self.plan else piece.in_one_cell()
        if (windows := piece.notes.get("windows")) is None:
            return piece
        return piece.take(np.flatnonzero(windows[:, 0] < windows[:, 1]))

    def load_members(self, most_copies: int) -> Iterator[Piece]:
        """The members that have a home in these cells, a group at a time."""
        for source in self.members:
            piece = _opened(source)
            piece = piece.within(self.cells, self.plan.homes) if self.plan else piece.in_one_cell()
            yield piece.without_copies(most_copies)

    def fill(self, found: Nearest | Earliest, queries: Piece) -> None:
        """Compare `queries` with the members, and update their lists in `found`."""
        if not len(queries):
            return
        error = LIKELY_ERROR if self.plan else np.inf
        for members in self.load_members(found.ids.shape[1]):
            compare(found, queries, members, self.cells, error=error)


class _Outgoing(NamedTuple):
    """Rows to send to shards, and how many of their routes count as homes and as visits."""

    parts: list[Part]
    homes: int
    visits: int


class _Sent(NamedTuple):
    """Rows that were stored again, by the number of the shard."""

    members: dict[int, Part]  # which have a home in the shard. In a graph, they visit it too
    visitors: dict[int, Part]  # which only visit it


@dataclass(frozen=True)
class Join:
    """A search of `members` for `queries`, which may be the same table. They share a scratch."""

    members: Table
    queries: Table
    length: int  # of each query's list

    @property
    def list_bytes(self) -> int:
        return LIST_ENTRY_BYTES * self.length

    def all_pairs(self, run: Callable[[Task], Result]) -> list[Result]:
        """The result of each task, when every query meets every member."""
        scratch, members = self.queries.scratch, self.members
        if self.queries.whole is not None and members.whole is not None:
            count = min(4 * scratch.threads(), members.count * self.queries.count // 2**22 + 1)
            edges = np.linspace(0, self.queries.count, count + 1).astype(int)
            shares = (self.queries.whole.take(slice(*span)) for span in pairwise(edges))
            tasks = [Task(share, [members.whole]) for share in shares]
        else:
            sources: list[Source] = [[part] for part in members.parts]
            tasks = [Task(group, sources) for group in self.queries.groups(self.list_bytes)]
        return scratch.map(run, tasks, "comparing")

    def in_cells(
        self,
        run: Callable[[Task], Result],
        plan: Plan,
        member_sizes: np.ndarray,
        query_sizes: np.ndarray,
    ) -> list[Result]:
        """The result of each task, by `plan`. The sizes are those that `Table.routed` gave."""
        scratch, members, queries = self.queries.scratch, self.members, self.queries
        n_members = member_sizes[: plan.homes].sum(axis=0)  # in each cell
        n_visitors = query_sizes[: plan.visits].sum(axis=0)
        if queries.whole is not None and members.whole is not None:
            # In memory nothing is sent: each thread takes a run of cells, from the same rows.
            edges = _edges((n_members + 1.0) * n_visitors, scratch.threads())
            shards = (range(*span) for span in pairwise(edges))
            tasks = [Task(queries.whole, [members.whole], cells, plan) for cells in shards]
            return scratch.map(run, tasks, "comparing")

        task_bytes = scratch.task_bytes(members.n_bytes + queries.n_bytes)
        cell_bytes = np.maximum(
            n_members * members.n_bytes / members.count,
            n_visitors * (queries.n_bytes / queries.count + self.list_bytes),
        )
        n_shards = int(cell_bytes.sum() / _ROUTES_IN_SHARD / task_bytes) + 1
        edges = _edges(cell_bytes, max(n_shards, 2 * scratch.threads()))
        is_graph = members is queries
        if is_graph:
            outgoing = [_Outgoing(group, plan.homes, plan.visits) for group in members.groups()]
        else:
            outgoing = [_Outgoing(group, plan.homes, 0) for group in members.groups()]
            outgoing += [_Outgoing(group, 0, plan.visits) for group in queries.groups()]
        sent = scratch.map(partial(_send, scratch, edges, self.length), outgoing, "sorting rows")
        tasks = []
        for shard, span in enumerate(pairwise(edges)):
            inside = [each.members[shard] for each in sent if shard in each.members]
            asking = [each.visitors[shard] for each in sent if shard in each.visitors]
            if is_graph:
                asking = inside + asking
            # A shard that came out too large for a task is compared in blocks.
            for some_queries in grouped(asking, _OVERSIZE * task_bytes, self.list_bytes):
                for some_members in grouped(inside, task_bytes):
                    tasks.append(Task(some_queries, [some_members], range(*span), plan))
        try:
            return scratch.map(run, tasks, "comparing")
        finally:
            stored = (by_shard for each in sent for by_shard in (each.members, each.visitors))
            scratch.discard(part.rows for by_shard in stored for part in by_shard.values())


def _edges(weights: np.ndarray, count: int) -> list[int]:
    """Where up to `count` runs of cells begin and end, so that they have about equal weights."""
    totals = np.cumsum(weights)
    inner = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count)
    return np.unique([0, *inner, len(weights)]).tolist()


def _send(scratch: Scratch, edges: list[int], length: int, outgoing: _Outgoing) -> _Sent:
    """Store each row once for every shard that has one of its cells."""
    piece, homes, visits = load(outgoing.parts), outgoing.homes, outgoing.visits
    piece = replace(piece, routes=piece.routes[:, : max(homes, visits)])
    is_member = np.broadcast_to(np.arange(piece.routes.shape[1]) < homes, piece.routes.shape)
    if "copies" in piece.notes:  # no list has room for more copies of a row than its length
        is_member = is_member & (piece.notes["copies"] < length)[:, None]
    is_visitor = np.arange(piece.routes.shape[1]) < visits
    rows, ranks = np.nonzero((is_member | is_visitor) & (piece.routes >= 0))
    shards = np.searchsorted(edges, piece.routes[rows, ranks], "right") - 1
    # A row's homes come first among its routes, so its first route in a shard tells its role there.
    firsts = np.unique(shards * len(piece) + rows, return_index=True)[1]
    rows, ranks, shards = rows[firsts], ranks[firsts], shards[firsts]
    sent, addresses, chosen = _Sent({}, {}), [], []
    for by_shard, has_role in (
        (sent.members, is_member[rows, ranks]),
        (sent.visitors, ~is_member[rows, ranks]),
    ):
        used, starts = np.unique(shards[has_role], return_index=True)  # the shards are in order
        addresses += [(by_shard, shard) for shard in used.tolist()]
        chosen += np.split(rows[has_role], starts)[1:]
    stored = store(scratch, map(piece.take, chosen))
    for (by_shard, shard), part in zip(addresses, stored, strict=True):
        by_shard[shard] = part
    return sent
