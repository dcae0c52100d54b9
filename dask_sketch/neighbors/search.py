"""The k nearest members of each query. Probes that are searched exactly measure the recall."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_sketch.kernels.neighbors import Mutual
from dask_sketch.neighbors import planning
from dask_sketch.neighbors.compare import (
    LIKELY_ERROR,
    RARE_ERROR,
    Piece,
    compare,
    no_nearest,
    offer,
)
from dask_sketch.neighbors.planning import Plan
from dask_sketch.neighbors.routing import Router
from dask_sketch.neighbors.scratch import Handle, Scratch
from dask_sketch.neighbors.shards import Join, Task
from dask_sketch.neighbors.table import WIDTH, Part, Table, load

_TIE = 1 + 1e-9  # squared distances within this ratio are equal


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
    lengths: list[int]
    k: int
    scratch: Scratch  # whose folder lasts for as long as this does
    recall: float


class _Truth(NamedTuple):
    """The nearest members of each probe, and their routes."""

    squares: np.ndarray
    ids: np.ndarray
    routes: np.ndarray


@dataclass(frozen=True)
class Search:
    """For `queries`, or with None for each member among the others. The two share a scratch."""

    members: Table
    queries: Table | None
    cells: Cells | None  # None to compare all pairs
    k: int
    cosine: bool
    recall: float
    seed: int

    @property
    def _asking(self) -> Table:
        return self.members if self.queries is None else self.queries

    @property
    def _skipped(self) -> int:
        """In a graph each row finds itself, or a copy, so its list is longer by one."""
        return int(self.queries is None)

    @property
    def _length(self) -> int:
        return self.k + self._skipped

    def _is_small(self) -> bool:
        n_queries = self._asking.count
        is_few = n_queries <= 2 * planning.N_PROBES
        return is_few or n_queries * self.members.count <= planning.EXACT_PAIRS or self.recall == 1

    def forecast(self) -> float:
        """The recall that `run` is expected to reach."""
        plan = None if self.cells is None or self._is_small() else self._planned(self.cells)[0]
        return 1.0 if plan is None else plan.recall

    def run(self) -> Lists:
        """Search by the cheapest plan, and then ever more widely until the recall is met."""
        if self.cells is not None and not self._is_small():
            plan, cost, probes, truth = self._planned(self.cells)
            while plan is not None:
                lists, found = self._by_plan(self.cells, plan, probes)
                farthest = truth.squares[:, self._length - 1, None] * _TIE
                recall = float((found[:, self._skipped :] <= farthest).mean())
                if recall >= self.recall:
                    return replace(lists, recall=recall)
                lists.scratch.discard(lists.chunks)
                visits = 2 * plan.visits
                is_worthwhile = visits <= cost.shape[1] and (
                    cost[plan.homes - 1, visits - 1] < self.cells.n_distinct
                )
                plan = replace(plan, visits=visits) if is_worthwhile else None
        return self._by_plan(None, None, np.zeros(0, np.int64))[0]

    def _planned(self, cells: Cells) -> tuple[Plan | None, np.ndarray, np.ndarray, _Truth]:
        """The cheapest plan, the cost of every plan, and the probes' ids and true neighbours."""
        members, length = self.members, self._length
        probes = self._asking.sample(planning.N_PROBES, np.random.default_rng([self.seed, 1]))
        (handle,) = members.scratch.put([probes.to_arrays()])
        # The lists are longer than k, because any row that ties with the k-th will do as well.
        search = partial(_search_exactly, handle, length + min(length, 16))
        groups = members.groups()
        if members.whole is not None:  # a long stretch of members soon rules out most pairs
            groups = _shares(members.parts, members.scratch.threads())
        truth = members.scratch.reduce(search, groups, _merge_truths, "probing")
        members.scratch.discard([handle])

        visits = cells.router.route(
            probes.compact_values(), planning.most_visits(len(cells.router))
        )
        needed = planning.meetings(visits, truth.routes)
        if self.queries is None:  # a probe also finds the rows that visit its own cells
            needed = np.minimum(needed, planning.return_meetings(visits, truth.routes))
        farthest = truth.squares[:, length - 1, None]
        needed[truth.squares > farthest * _TIE] = np.iinfo(needed.dtype).max
        # Where even the longer list is all ties, hope that some of them are near. `run` checks.
        is_open = truth.squares[:, -1:] <= farthest * _TIE
        needed[is_open & (truth.squares * _TIE >= farthest)] = 1
        cost = planning.costs(visits, cells.sizes, members.count / self._asking.count)
        needed = _wanted(needed, truth.squares, length)[:, self._skipped :]
        plan = planning.cheapest(needed, cost, self.recall, cells.n_distinct)
        return plan, cost, probes.ids, truth

    def _by_plan(
        self, cells: Cells | None, plan: Plan | None, probes: np.ndarray
    ) -> tuple[Lists, np.ndarray]:
        """The lists, and the squared distances in those of the `probes`."""
        members, queries, length = self.members, self._asking, self._length
        scratch, groups = queries.scratch, queries.groups(16 * length)
        lengths = [sum(part.length for part in group) for group in groups]
        starts = np.cumsum([0, *lengths])
        run = partial(_list_nearest, scratch, length, starts, self.queries is None)
        if cells is None or plan is None:
            sent = Join(members, queries, length).all_pairs(run)
        else:
            sizes, routes = cells.sizes, []
            if self.queries is not None or plan.visits > WIDTH:
                queries, sizes = queries.routed(cells.router, max(plan.visits, WIDTH))
                members = queries if self.queries is None else members
                routes = [part.routes for part in queries.parts if part.routes]
            join = Join(members, queries, length)
            sent = join.in_cells(run, plan, cells.sizes, sizes)
            scratch.discard(routes)
        items = [
            _Chunk(group, range(*starts[i : i + 2]), [mail[i] for mail in sent if i in mail])
            for i, group in enumerate(groups)
        ]
        finish = partial(
            _finish, scratch, self.members.parts, self.k, self._skipped, self.cosine, probes
        )
        results = scratch.map(finish, items, "merging")
        scratch.discard(handle for mail in sent for handle in mail.values())
        chunks = [handle for handle, _ in results]
        if scratch.is_hidden():  # the workers will read the result, so it goes to them in the graph
            chunks = Scratch().put(chunk.load() for chunk in chunks)
        found = np.concatenate([np.empty((0, length)), *(squares for _, squares in results)])
        return Lists(chunks, lengths, self.k, scratch, 1.0), found


def _wanted(needed: np.ndarray, squares: np.ndarray, length: int) -> np.ndarray:
    """`needed` for each place in a list. Those of the last tie go to the first that are met."""
    is_tied = squares * _TIE >= squares[:, length - 1, None]
    places = np.argsort(np.where(is_tied[:, :, None], needed, -1), axis=1, kind="stable")
    return np.take_along_axis(needed, places[:, :length], axis=1)


def _shares(parts: Sequence[Part], count: int) -> list[list[Part]]:
    shares = np.array_split(np.arange(len(parts)), min(count, len(parts)))
    return [[parts[number] for number in share] for share in shares]


def _search_exactly(probes: Handle, length: int, parts: list[Part]) -> _Truth:
    queries = Piece.from_arrays(probes.load())
    found, ids, routes = no_nearest(len(queries), length), [], []
    for part in parts:
        members = part.load().without_copies(length)
        compare(found, queries, members.in_one_cell(), error=RARE_ERROR)
        ids.append(members.ids)
        routes.append(members.routes[:, :WIDTH])
    known = np.concatenate([np.full((1, WIDTH), -1, np.int32), *routes])
    places = np.searchsorted(np.concatenate([[-1], *ids]), found.ids)
    return _Truth(found.squares, found.ids, known[places])


def _merge_truths(first: _Truth, second: _Truth) -> _Truth:
    both = _Truth(*(np.concatenate(pair, axis=1) for pair in zip(first, second, strict=True)))
    best = np.argsort(both.squares, axis=1, kind="stable")[:, : first.ids.shape[1]]
    return _Truth(*(array[np.arange(len(best))[:, None], best] for array in both))


def _list_nearest(
    scratch: Scratch, length: int, starts: np.ndarray, is_graph: bool, task: Task
) -> dict[int, Handle]:
    """Run a task, and keep its lists by the chunk of the result that they belong to."""
    queries = task.load_queries()
    if is_graph and task.plan is not None:
        (members,) = task.load_members(length)
        owners = np.concatenate([queries.ids, members.ids[~np.isin(members.ids, queries.ids)]])
        order, found = np.argsort(owners, kind="stable"), no_nearest(len(owners), length)
        lists = order[np.searchsorted(owners[order], members.ids)]
        # Rows meet in their own cells first, which leaves limits that rule out most other pairs.
        for both_ways, routes in enumerate(np.hsplit(queries.routes, [task.plan.homes])):
            visitors, mutual = replace(queries, routes=routes), Mutual(lists, bool(both_ways))
            compare(found, visitors, members, task.cells, error=LIKELY_ERROR, mutual=mutual)
    else:
        owners, order, found = (
            queries.ids,
            np.arange(len(queries)),
            no_nearest(len(queries), length),
        )
        task.fill(found, queries)
    by_chunk = np.split(order, np.searchsorted(owners[order], starts[1:-1]))
    chosen = {number: rows for number, rows in enumerate(by_chunk) if len(rows)}
    handles = scratch.put(
        {"queries": owners[rows], "squares": found.squares[rows], "ids": found.ids[rows]}
        for rows in chosen.values()
    )
    return dict(zip(chosen, handles, strict=True))


class _Chunk(NamedTuple):
    """Some queries, their positions, and the lists that each shard made for them."""

    queries: list[Part]
    positions: range
    lists: list[Handle]


def _finish(
    scratch: Scratch,
    members: Sequence[Part],
    k: int,
    skipped: int,
    cosine: bool,
    probes: np.ndarray,
    chunk: _Chunk,
) -> tuple[Handle, np.ndarray]:
    start, length = chunk.positions.start, k + skipped
    found = no_nearest(len(chunk.positions), length)
    for handle in chunk.lists:
        lists = handle.load()
        offer(found, lists["queries"] - start, lists["squares"], lists["ids"])
    if np.count_nonzero(found.ids[:, -1] >= 0) < sum(part.count for part in chunk.queries):
        # These few queries met fewer than k members in all their cells.
        queries = load(chunk.queries)
        queries = queries.take(np.flatnonzero(found.ids[queries.ids - start, -1] < 0))
        queries, again = queries.in_one_cell(), no_nearest(len(queries), length)
        Task(queries, [[part] for part in members]).fill(again, queries)
        offer(found, queries.ids - start, again.squares, again.ids)

    squares, ids = found.squares, found.ids
    probed = squares[probes[(probes >= start) & (probes < chunk.positions.stop)] - start]
    if skipped:
        is_own = ids == np.arange(start, chunk.positions.stop)[:, None]
        is_own[:, -1] |= ~is_own.any(axis=1)  # earlier copies of the row have filled its list
        squares, ids = squares[~is_own].reshape(-1, k), ids[~is_own].reshape(-1, k)
    distances = squares / 2 if cosine else np.sqrt(squares)
    distances[ids < 0] = np.nan
    return scratch.put([{"distances": distances, "indices": ids}])[0], probed
