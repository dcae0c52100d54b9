"""How many cells each row should be in, and each query should visit, to reach a recall.

A query finds a neighbour if the two share a cell. So the true neighbours of the check rows, and the
routes of both, tell the recall and the work of every plan before any is run.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_sketch.neighbors.table import KEPT_ROUTES

N_CHECK_ROWS = 1000
EXACT_PAIRS = 10**8  # so few comparisons take under a second, so all of them are made
FEWEST_ROWS = 10**4  # that are worth sorting into cells
TIE = 1 + 1e-9  # squared distances within this ratio are equal
_MOST_VISITS = 512
_VISIT_COST = 0.8  # of taking a row to a cell and encoding it there, over meeting an average cell
_STANDARD_ERRORS = 2.5  # by which the check rows' recall must pass what was asked for
_NEVER = np.iinfo(np.int16).max  # the visits that are needed by rows that share no cell


@dataclass(frozen=True)
class Plan:
    """Each row is a member of its `homes` nearest cells, and each query `visits` so many."""

    homes: int
    visits: int
    recall: float  # as forecast


class Truth(NamedTuple):
    """The nearest members of each check row, nearest first."""

    squares: np.ndarray  # (check rows, neighbours), their squared distances
    routes: np.ndarray  # (check rows, neighbours, KEPT_ROUTES)


def most_visits(n_cells: int) -> int:
    """How many routes a check row needs. Past this many, comparing all pairs is as quick."""
    return max(min(n_cells // 2, _MOST_VISITS), 1)


def visits_to_meet(routes: np.ndarray, partner_routes: np.ndarray) -> np.ndarray:
    """How many visits each row needs to meet each of its partners, if those have 1, 2… homes.

    `routes` is (rows, depth). `partner_routes` and the result are (rows, partners, KEPT_ROUTES).
    """
    result = np.empty(partner_routes.shape, np.int16)
    # The visits that it takes to reach each cell. The last entry serves the route -1.
    to_reach = np.full(max(routes.max(), partner_routes.max()) + 2, _NEVER, np.int16)
    for row, cells in enumerate(routes):
        to_reach[cells] = np.arange(1, len(cells) + 1)
        to_reach[-1] = _NEVER
        result[row] = to_reach[partner_routes[row]]
        to_reach[cells] = _NEVER
    return np.minimum.accumulate(result, axis=2)


def _visits_to_be_met(routes: np.ndarray, partner_routes: np.ndarray) -> np.ndarray:
    """Like `visits_to_meet`, where it is the partners that visit the row's homes."""
    result = np.full(partner_routes.shape, _NEVER, np.int16)
    for rank, homes in enumerate(routes.T[:KEPT_ROUTES]):
        is_shared = (partner_routes == homes[:, None, None]) & (partner_routes >= 0)
        result[:, :, rank] = np.where(is_shared.any(axis=2), is_shared.argmax(axis=2) + 1, _NEVER)
    return np.minimum.accumulate(result, axis=2)


def visits_to_fill(routes: np.ndarray, truth: Truth, length: int, *, both_ways: bool) -> np.ndarray:
    """Like `visits_to_meet`, for each of the `length` places in the list of each check row.

    `truth` has some neighbours more, because any that ties with the last will do as well. With
    `both_ways`, as in a graph, a check row also finds the rows that visit its own homes.
    """
    needed = visits_to_meet(routes, truth.routes)
    if both_ways:
        needed = np.minimum(needed, _visits_to_be_met(routes, truth.routes))
    last = truth.squares[:, length - 1, None]
    is_nearer, is_farther = truth.squares * TIE < last, truth.squares > last * TIE
    needed[is_farther] = _NEVER
    # A tie that runs past the end of `truth` may be of any size. Expect some of it in the first
    # cell: the search measures its recall afterwards, and widens if that was wrong.
    is_endless = ~is_farther[:, -1:]
    needed[is_endless & ~is_nearer] = 1
    # The nearer neighbours keep their places. The others go to the tied rows that are met first.
    order = np.argsort(np.where(is_nearer[:, :, None], -1, needed), axis=1, kind="stable")
    return np.take_along_axis(needed, order[:, :length], axis=1)


def costs(routes: np.ndarray, sizes: np.ndarray, rows_per_query: float) -> np.ndarray:
    """The work for each query, counted in comparisons, at `[homes - 1, visits - 1]`.

    `routes` are those of the check rows, and `sizes` are the members', from `Table.routed`.
    """
    members_by_homes = np.cumsum(sizes[:KEPT_ROUTES], axis=0)
    met = np.array([np.where(routes < 0, 0, row[routes]).mean(axis=0) for row in members_by_homes])
    homes = np.arange(1, KEPT_ROUTES + 1)[:, None]
    visit = _VISIT_COST * sizes[0].mean()
    return np.cumsum(met + visit, axis=1) + visit * homes * rows_per_query


def cheapest(needed: np.ndarray, cost: np.ndarray, recall: float, n_rows: int) -> Plan | None:
    """The plan of least `cost` that reaches `recall`; None if it is less to meet all `n_rows`.

    `needed` is as `visits_to_meet` gives it.
    """
    best, least = None, float(n_rows)
    for homes in range(1, KEPT_ROUTES + 1):
        with_homes = needed[:, :, homes - 1]
        fewest = int(np.quantile(with_homes, recall, method="lower"))
        for visits in range(max(fewest, homes, 2), cost.shape[1] + 1):
            if cost[homes - 1, visits - 1] >= least:
                break
            recalls = (with_homes <= visits).mean(axis=1)
            mean, error = float(recalls.mean()), recalls.std() / len(recalls) ** 0.5
            if mean - _STANDARD_ERRORS * error >= recall:
                best, least = Plan(homes, visits, mean), cost[homes - 1, visits - 1]
    return best


def widened(plan: Plan, cost: np.ndarray, n_rows: int) -> Plan | None:
    """The plan with twice the visits; None if it is less work to meet all `n_rows`."""
    visits = 2 * plan.visits
    if visits > cost.shape[1] or cost[plan.homes - 1, visits - 1] >= n_rows:
        return None
    return replace(plan, visits=visits)
