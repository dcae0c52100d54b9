"""How many cells each row should be in, and each query should visit, to reach a recall.

A query finds a neighbour if the two share a cell. So the true neighbours of a few probes, and the
cells of both, tell the recall and the work of every plan before any is run.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_sketch.neighbors.table import WIDTH

N_PROBES = 1000
EXACT_PAIRS = 10**8  # so few comparisons take under a second, so all of them are made
FEWEST_ROWS = 10**4  # that are worth sorting into cells
_MOST_VISITS = 512
_VISIT_COST = 0.8  # of taking a row to a cell and encoding it there, over meeting an average cell
_STANDARD_ERRORS = 2.5  # by which the probes' recall must pass what was asked for
_NEVER = np.iinfo(np.int16).max


@dataclass(frozen=True)
class Plan:
    """Each row is a member of its `homes` nearest cells, and each query `visits` so many."""

    homes: int
    visits: int
    recall: float  # as forecast


def most_visits(n_cells: int) -> int:
    """How many routes a probe needs. Past this many, comparing all pairs is as quick."""
    return max(min(n_cells // 2, _MOST_VISITS), 1)


def meetings(visits: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """How many visits each probe needs to meet each partner, if rows have 1, 2… homes.

    `visits` is (probes, depth) and `homes` is (probes, partners, WIDTH), as is the result.
    """
    result = np.empty(homes.shape, np.int16)
    needed = np.full(max(visits.max(), homes.max()) + 2, _NEVER, np.int16)
    for probe, cells in enumerate(visits):
        needed[cells], needed[-1] = np.arange(1, len(cells) + 1), _NEVER
        result[probe] = needed[homes[probe]]
        needed[cells] = _NEVER
    return np.minimum.accumulate(result, axis=2)


def return_meetings(homes: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Like `meetings`, where the partners visit: `visits` is (probes, partners, WIDTH)."""
    result = np.full(visits.shape, _NEVER, np.int16)
    for home, cells in enumerate(homes.T[:WIDTH]):
        is_shared = (visits == cells[:, None, None]) & (visits >= 0)
        result[:, :, home] = np.where(is_shared.any(axis=2), is_shared.argmax(axis=2) + 1, _NEVER)
    return np.minimum.accumulate(result, axis=2)


def costs(visits: np.ndarray, sizes: np.ndarray, rows_per_query: float) -> np.ndarray:
    """The comparisons for each query, or their worth: `[a - 1, p - 1]` for a homes and p visits."""
    members = np.cumsum(sizes[:WIDTH], axis=0)
    met = np.array([np.where(visits < 0, 0, row[visits]).mean(axis=0) for row in members])
    homes = np.arange(1, WIDTH + 1)[:, None]
    visit = _VISIT_COST * sizes[0].mean()
    return np.cumsum(met + visit, axis=1) + visit * homes * rows_per_query


def cheapest(needed: np.ndarray, cost: np.ndarray, recall: float, n_rows: int) -> Plan | None:
    """The least work that reaches `recall`, given `meetings`; None if that is to compare all."""
    best, least = None, float(n_rows)
    for homes in range(1, WIDTH + 1):
        first = needed[:, :, homes - 1]
        enough = np.quantile(first, recall, method="lower")
        for visits in range(max(int(enough), homes, 2), cost.shape[1] + 1):
            if cost[homes - 1, visits - 1] >= least:
                break
            shares = (first <= visits).mean(axis=1)
            if shares.mean() - _STANDARD_ERRORS * shares.std() / len(shares) ** 0.5 >= recall:
                best, least = Plan(homes, visits, float(shares.mean())), cost[homes - 1, visits - 1]
    return best
