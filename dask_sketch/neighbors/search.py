"""The k nearest members of each query, with the recall measured on check rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_sketch.kernels.neighbors import Mutual, Nearest
from dask_sketch.neighbors import planning
from dask_sketch.neighbors.compare import (
    LIKELY_ERROR,
    LIST_ENTRY_BYTES,
    RARE_ERROR,
    Piece,
    compare,
    no_nearest,
    offer,
)
from dask_sketch.neighbors.planning import TIE, Plan, Truth
from dask_sketch.neighbors.routing import Router
from dask_sketch.neighbors.scratch import Handle, Scratch
from dask_sketch.neighbors.shards import Join, Task
from dask_sketch.neighbors.table import KEPT_ROUTES, Part, Table, load

_MOST_SPARE = 16  # true neighbours past the k-th, which are found in case they tie with it
_NO_ROWS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Cells:
    """The cells of a table of members, and their sizes as `Table.routed` gives them."""

    router: Router
    sizes: np.ndarray

    @property
    def n_distinct(self) -> int:
        """About how many members there are, not counting a row's many copies."""
        return int(self.sizes[0].sum())


@dataclass(frozen=True)
class Lists:
    """Each query's nearest, in chunks of "distances" and "indices". NaN and -1 stand for none."""

    chunks: list[Handle]
    lengths: list[int]  # the number of queries in each chunk
    k: int
    scratch: Scratch  # whose folder lasts for as long as this does
    recall: float


class _Check(NamedTuple):
    """What the exact search for the check rows has told."""

    ids: np.ndarray  # of the check rows
    farthest: np.ndarray  # (check rows, 1), the squared distance to the last true neighbour
    cost: np.ndarray  # of every plan, as `planning.costs` gives it
    plan: Plan | None  # the cheapest that should reach the recall; None to compare all pairs


class _Chunk(NamedTuple):
    """Some queries, their positions, and the lists that the tasks made for them."""

    queries: list[Part]
    positions: range
    lists: list[Handle]


class _Merged(NamedTuple):
    """A chunk of the result."""

    chunk: Handle
    checked: np.ndarray  # (check rows in the chunk, k), the squared distances that were found


@dataclass(frozen=True)
class Search:
    """A search of `members` for `queries`. The two tables share a scratch."""

    members: Table
    queries: Table | None  # None for the graph, in which each member looks among the others
    cells: Cells | None  # None to compare all pairs
    k: int
    cosine: bool
    recall: float
    seed: int

    @property
    def _is_graph(self) -> bool:
        return self.queries is None

    @property
    def _query_table(self) -> Table:
        return self.members if self.queries is None else self.queries

    @property
    def _list_length(self) -> int:
        """In a graph each row finds itself, or a copy, so its list is longer by one."""
        return self.k + 1 if self._is_graph else self.k

    def _is_exact(self) -> bool:
        """Whether all pairs were asked for, or are about as quick to compare as to plan for."""
        n_queries = self._query_table.count
        return (
            self.recall == 1
            or n_queries <= 2 * planning.N_CHECK_ROWS
            or n_queries * self.members.count <= planning.EXACT_PAIRS
        )

    def forecast(self) -> float:
        """The recall that `run` is expected to reach."""
        if self.cells is None or self._is_exact():
            return 1.0
        plan = self._check(self.cells).plan
        return 1.0 if plan is None else plan.recall

    def run(self) -> Lists:
        """Search by the cheapest plan, and then ever more widely until the recall is met."""
        if self.cells is not None and not self._is_exact():
            check = self._check(self.cells)
            plan = check.plan
            while plan is not None:
                lists, checked = self._follow(plan, check.ids)
                recall = float((checked <= check.farthest * TIE).mean())
                if recall >= self.recall:
                    return replace(lists, recall=recall)
                lists.scratch.discard(lists.chunks)
                plan = planning.widened(plan, check.cost, self.cells.n_distinct)
        lists, _ = self._follow(None, _NO_ROWS)
        return lists

    def _check(self, cells: Cells) -> _Check:
        """Draw the check rows, search for them exactly, and choose a plan."""
        queries, length = self._query_table, self._list_length
        rows = queries.sample(planning.N_CHECK_ROWS, np.random.default_rng([self.seed, 1]))
        truth = _true_neighbors(rows, self.members, length + min(length, _MOST_SPARE))
        depth = planning.most_visits(len(cells.router))
        visits = cells.router.route_further(rows.compact_values(), KEPT_ROUTES, depth)
        needed = planning.visits_to_fill(visits, truth, length, both_ways=self._is_graph)
        cost = planning.costs(visits, cells.sizes, self.members.count / queries.count)
        # The last k places leave out the one where a row of a graph finds itself.
        plan = planning.cheapest(needed[:, -self.k :], cost, self.recall, cells.n_distinct)
        return _Check(rows.ids, truth.squares[:, length - 1, None], cost, plan)

    def _follow(self, plan: Plan | None, check_ids: np.ndarray) -> tuple[Lists, np.ndarray]:
        """The lists that `plan` gives, and the squared distances in those of the check rows."""
        scratch = self._query_table.scratch
        groups = self._query_table.groups(LIST_ENTRY_BYTES * self._list_length)
        lengths = [sum(part.length for part in group) for group in groups]
        edges = np.cumsum([0, *lengths])
        by_task = self._compare(plan, edges)
        chunks = []
        for number, (start, stop) in enumerate(pairwise(edges)):
            lists = [by_chunk[number] for by_chunk in by_task if number in by_chunk]
            chunks.append(_Chunk(groups[number], range(start, stop), lists))
        merge = _Merge(scratch, self.members.parts, self.k, self._is_graph, self.cosine, check_ids)
        merged = scratch.map(merge, chunks, "merging")
        scratch.discard(handle for by_chunk in by_task for handle in by_chunk.values())

        handles = [each.chunk for each in merged]
        if scratch.is_hidden():  # the workers will read the result, so it goes to them in the graph
            handles = Scratch().put(handle.load() for handle in handles)
        checked = np.concatenate([np.empty((0, self.k)), *(each.checked for each in merged)])
        return Lists(handles, lengths, self.k, scratch, 1.0), checked

    def _compare(self, plan: Plan | None, edges: np.ndarray) -> list[dict[int, Handle]]:
        """Each task's lists, by the chunk of the result. The chunks begin and end at `edges`."""
        members, queries, length = self.members, self._query_table, self._list_length
        run = partial(_run_task, queries.scratch, length, edges, self._is_graph)
        if self.cells is None or plan is None:
            return Join(members, queries, length).all_pairs(run)
        sizes = self.cells.sizes
        if self._is_graph and plan.visits <= KEPT_ROUTES:  # the rows have the routes that they need
            return Join(members, members, length).in_cells(run, plan, sizes, sizes)
        queries, query_sizes = queries.routed(self.cells.router, max(plan.visits, KEPT_ROUTES))
        join = Join(queries if self._is_graph else members, queries, length)
        by_task = join.in_cells(run, plan, sizes, query_sizes)
        queries.scratch.discard(part.routes for part in queries.parts if part.routes)
        return by_task


def _true_neighbors(rows: Piece, members: Table, length: int) -> Truth:
    """The `length` nearest members of each of `rows`, from one pass over the members."""
    scratch, groups = members.scratch, members.groups()
    if members.whole is not None:  # one task for each thread, as full lists rule out most pairs
        count = min(scratch.threads(), len(members.parts))
        shares = np.array_split(np.arange(len(members.parts)), count)
        groups = [[members.parts[number] for number in share] for share in shares]
    (stored,) = scratch.put([rows.to_arrays()])
    truth = scratch.reduce(
        partial(_search_exactly, stored, length), groups, _merge_truths, "checking"
    )
    scratch.discard([stored])
    return truth


def _search_exactly(rows: Handle, length: int, parts: list[Part]) -> Truth:
    queries = Piece.from_arrays(rows.load())
    found = no_nearest(len(queries), length)
    # An empty place in a list has the id -1, and no routes.
    ids, routes = [np.array([-1])], [np.full((1, KEPT_ROUTES), -1, np.int32)]
    for part in parts:
        members = part.load().without_copies(length)
        compare(found, queries, members.in_one_cell(), error=RARE_ERROR)
        ids.append(members.ids)
        routes.append(members.routes[:, :KEPT_ROUTES])
    places = np.searchsorted(np.concatenate(ids), found.ids)
    return Truth(found.squares, np.concatenate(routes)[places])


def _merge_truths(first: Truth, second: Truth) -> Truth:
    squares = np.concatenate([first.squares, second.squares], axis=1)
    routes = np.concatenate([first.routes, second.routes], axis=1)
    nearest = np.argsort(squares, axis=1, kind="stable")[:, : first.squares.shape[1]]
    rows = np.arange(len(nearest))[:, None]
    return Truth(squares[rows, nearest], routes[rows, nearest])


def _run_task(
    scratch: Scratch, length: int, edges: np.ndarray, is_graph: bool, task: Task
) -> dict[int, Handle]:
    """Make a task's lists, and keep them by the chunk of the result that they belong to."""
    queries = task.load_queries()
    if is_graph and task.plan is not None:
        owners, found = _compare_mutually(task, queries, task.plan.homes, length)
    else:
        owners, found = queries.ids, no_nearest(len(queries), length)
        task.fill(found, queries)
    order = np.argsort(owners, kind="stable")
    by_chunk = np.split(order, np.searchsorted(owners[order], edges[1:-1]))
    chosen = {number: rows for number, rows in enumerate(by_chunk) if len(rows)}
    handles = scratch.put(
        {"queries": owners[rows], "squares": found.squares[rows], "ids": found.ids[rows]}
        for rows in chosen.values()
    )
    return dict(zip(chosen, handles, strict=True))


def _compare_mutually(
    task: Task, queries: Piece, homes: int, length: int
) -> tuple[np.ndarray, Nearest]:
    """Let each comparison serve both of its rows. Gives the ids of the rows, and their lists."""
    (members,) = task.load_members(length)
    owners = np.concatenate([queries.ids, members.ids[~np.isin(members.ids, queries.ids)]])
    found, order = no_nearest(len(owners), length), np.argsort(owners, kind="stable")
    member_lists = order[np.searchsorted(owners[order], members.ids)]
    # Rows meet in their homes first, which leaves limits that rule out most other pairs. There,
    # each of a pair visits the other. Elsewhere only one does, so it looks for both.
    for routes, both_ways in (queries.routes[:, :homes], False), (queries.routes[:, homes:], True):
        visitors, mutual = replace(queries, routes=routes), Mutual(member_lists, both_ways)
        compare(found, visitors, members, task.cells, error=LIKELY_ERROR, mutual=mutual)
    return owners, found


@dataclass(frozen=True)
class _Merge:
    """The last step of a search, which makes a chunk of the result from the tasks' lists."""

    scratch: Scratch
    members: Sequence[Part]
    k: int
    is_graph: bool
    cosine: bool
    check_ids: np.ndarray

    def __call__(self, chunk: _Chunk) -> _Merged:
        start, stop = chunk.positions.start, chunk.positions.stop
        found = no_nearest(stop - start, self.k + 1 if self.is_graph else self.k)
        for handle in chunk.lists:
            lists = handle.load()
            offer(found, lists["queries"] - start, lists["squares"], lists["ids"])
        if np.count_nonzero(found.ids[:, -1] >= 0) < sum(part.count for part in chunk.queries):
            self._complete(found, chunk)

        squares, ids = found.squares, found.ids
        if self.is_graph:
            is_own = ids == np.arange(start, stop)[:, None]
            is_own[:, -1] |= ~is_own.any(axis=1)  # earlier copies of the row have filled its list
            squares, ids = squares[~is_own].reshape(-1, self.k), ids[~is_own].reshape(-1, self.k)
        distances = squares / 2 if self.cosine else np.sqrt(squares)
        distances[ids < 0] = np.nan
        (handle,) = self.scratch.put([{"distances": distances, "indices": ids}])
        inside = self.check_ids[(self.check_ids >= start) & (self.check_ids < stop)]
        return _Merged(handle, squares[inside - start])

    def _complete(self, found: Nearest, chunk: _Chunk) -> None:
        """Search exactly for the few queries that met too few members in all their cells."""
        start, queries = chunk.positions.start, load(chunk.queries)
        is_short = found.ids[queries.ids - start, -1] < 0
        queries = queries.take(np.flatnonzero(is_short)).in_one_cell()
        exact = no_nearest(len(queries), found.ids.shape[1])
        Task(queries, [[part] for part in self.members]).fill(exact, queries)
        offer(found, queries.ids - start, exact.squares, exact.ids)
