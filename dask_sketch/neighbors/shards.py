"""Bring each cell's members and visitors together, in tasks of bounded size.

A shard is a run of cells. Those are close in space, so a row's cells lie in few shards, and it is
sent to each of them once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from dask_sketch.kernels.neighbors import Earliest, Nearest
from dask_sketch.neighbors.compare import LIKELY_ERROR, Piece, compare
from dask_sketch.neighbors.planning import Plan
from dask_sketch.neighbors.scratch import Scratch
from dask_sketch.neighbors.table import Part, Table, grouped, load, store

_ROUTES_IN_SHARD = 1.5  # about how many of a row's cells are in each shard that it is sent to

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

    def _placed(self, source: Source, width: Callable[[Plan], int]) -> Piece:
        piece = _opened(source)
        return piece.within(self.cells, width(self.plan)) if self.plan else piece.in_one_cell()

    def load_queries(self) -> Piece:
        queries = self._placed(self.queries, lambda plan: plan.visits)
        if (windows := queries.notes.get("windows")) is None:
            return queries
        return queries.take(np.flatnonzero(windows[:, 0] < windows[:, 1]))

    def fill(self, found: Nearest | Earliest, queries: Piece) -> None:
        """Compare `queries` with the members, a group of those at a time."""
        for members in self.load_members(found.ids.shape[1]) if len(queries) else ():
            compare(
                found, queries, members, self.cells, error=LIKELY_ERROR if self.plan else np.inf
            )

    def load_members(self, most_copies: int) -> Iterator[Piece]:
        for source in self.members:
            yield self._placed(source, lambda plan: plan.homes).without_copies(most_copies)


@dataclass(frozen=True)
class Join:
    """A search of `members` for `queries`, which may be the same table. They share a scratch."""

    members: Table
    queries: Table
    length: int  # of each query's list

    @property
    def list_bytes(self) -> int:
        return 16 * self.length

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
        held, visitors = member_sizes[: plan.homes].sum(0), query_sizes[: plan.visits].sum(0)
        if queries.whole is not None and members.whole is not None:
            edges = _edges((held + 1.0) * visitors, scratch.threads())
            shards = (range(*span) for span in pairwise(edges))
            tasks = [Task(queries.whole, [members.whole], cells, plan) for cells in shards]
            return scratch.map(run, tasks, "comparing")

        task_bytes = scratch.task_bytes(members.n_bytes + queries.n_bytes)
        cell_bytes = np.maximum(
            held * members.n_bytes / members.count,
            visitors * (queries.n_bytes / queries.count + self.list_bytes),
        )
        wanted = int(cell_bytes.sum() / _ROUTES_IN_SHARD / task_bytes) + 1
        edges = _edges(cell_bytes, max(wanted, 2 * scratch.threads()))
        is_graph = members is queries
        items = [(group, plan.homes, plan.visits * is_graph) for group in members.groups()]
        if not is_graph:
            items += [(group, 0, plan.visits) for group in queries.groups()]
        sent = scratch.map(partial(_send, scratch, edges, self.length), items, "sorting rows")
        tasks = []
        for shard, span in enumerate(pairwise(edges)):
            inside = [mail[shard, True] for mail in sent if (shard, True) in mail]
            roles = (False, True) if is_graph else (False,)
            asking = [mail[shard, role] for mail in sent for role in roles if (shard, role) in mail]
            for group in grouped(asking, 1.25 * task_bytes, self.list_bytes):
                for held_group in grouped(inside, task_bytes):
                    tasks.append(Task(group, [held_group], range(*span), plan))
        try:
            return scratch.map(run, tasks, "comparing")
        finally:
            scratch.discard(part.rows for mail in sent for part in mail.values())


def _edges(weights: np.ndarray, count: int) -> list[int]:
    """Where up to `count` runs of cells begin and end, so that they have about equal weights."""
    totals = np.cumsum(weights)
    inner = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count)
    return np.unique([0, *inner, len(weights)]).tolist()


def _send(
    scratch: Scratch, edges: list[int], length: int, item: tuple[list[Part], int, int]
) -> dict[tuple[int, bool], Part]:
    """Store some rows again, by shard and by whether they are members of it or only visitors."""
    parts, homes, visits = item
    piece = load(parts)
    piece = replace(piece, routes=piece.routes[:, : max(homes, visits)])
    is_member = np.broadcast_to(np.arange(piece.routes.shape[1]) < homes, piece.routes.shape)
    if "copies" in piece.notes:  # no list has room for more copies of a row than its length
        is_member = is_member & (piece.notes["copies"] < length)[:, None]
    is_visitor = np.arange(piece.routes.shape[1]) < visits
    rows, ranks = np.nonzero((is_member | is_visitor) & (piece.routes >= 0))
    shards = np.searchsorted(edges, piece.routes[rows, ranks], "right") - 1
    # A row's homes come first among its routes, so its first route in a shard tells its role there.
    firsts = np.unique(shards * len(piece) + rows, return_index=True)[1]
    keys = 2 * shards[firsts] + is_member[rows[firsts], ranks[firsts]]
    order = np.argsort(keys, kind="stable")
    used, starts = np.unique(keys[order], return_index=True)

    def pieces() -> Iterator[Piece]:
        for chosen in np.split(rows[firsts[order]], starts)[1:]:
            yield piece.take(chosen)

    stored = store(scratch, pieces())
    return {(int(key) // 2, bool(key % 2)): part for key, part in zip(used, stored, strict=True)}
