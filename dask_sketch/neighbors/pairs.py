"""The pairs of dense rows whose cosine reaches a threshold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from dask_sketch import engine
from dask_sketch.clustering.lloyd import unit_rows
from dask_sketch.neighbors import planning
from dask_sketch.neighbors.compare import Piece, no_earliest
from dask_sketch.neighbors.routing import Router
from dask_sketch.neighbors.scratch import Scratch
from dask_sketch.neighbors.shards import Join, Task
from dask_sketch.neighbors.table import (
    KEPT_ROUTES,
    Part,
    Table,
    fits_memory,
    gather,
    runs_of,
    store,
)

_ROUNDING = 2e-6  # of a cosine between float32 rows


@dataclass(frozen=True)
class Pairs:
    """Pairs by rank, some perhaps listed twice. `recall` is for pairs just at the threshold."""

    lookers: np.ndarray
    partners: np.ndarray
    recall: float


def close_pairs(
    tables: Sequence[Delayed],
    lengths: Sequence[int],
    threshold: float,
    windows: np.ndarray,
    most: int,
    *,
    recall: float,
    seed: int = 0,
    local: bool = False,
) -> Pairs:
    """For each row, the `most` of lowest rank whose cosine with it reaches `threshold`, or more.

    Each of `tables` gives so many finite rows, none of them zero, and is computed once. `windows`
    is (n, 3): a row's own rank, and the start and the stop of the ranks that it looks at.
    """
    n_lookers = np.count_nonzero(windows[:, 1] < windows[:, 2])
    if not n_lookers:
        return Pairs(np.zeros(0, np.int64), np.zeros(0, np.int64), 1.0)
    table = _read(tables, np.split(windows, np.cumsum(lengths)[:-1]), local)
    square, plan = 2 * (1 - threshold + _ROUNDING), None
    run = partial(_list_pairs, most, square)
    if n_lookers * table.count > planning.EXACT_PAIRS and n_lookers > planning.N_CHECK_ROWS:
        rng = np.random.default_rng(seed)
        # Rows that are all alike stay in one cell, where each soon has all that it wants.
        router = table.grow_cells(rng, finest=square / 4)
        table, sizes = table.routed(router)
        plan = _plan(table, router, sizes, threshold, recall, int(n_lookers), rng)
    if plan is None:
        found = Join(table, table, most).all_pairs(run)
    else:
        if plan.visits > KEPT_ROUTES:
            table, sizes = table.routed(router, plan.visits)
        found = Join(table, table, most).in_cells(run, plan, sizes, sizes)
    lookers, partners = np.concatenate(found, axis=1)
    return Pairs(lookers, partners, plan.recall if plan else 1.0)


def _keep(scratch: Scratch, windows: np.ndarray, values: np.ndarray) -> list[Part]:
    if len(values) != len(windows):
        raise ValueError(
            f"A chunk had {len(windows):,} rows, and {len(values):,} when it was read again. The "
            "data must stay the same during the search: persist it, or save it first."
        )
    order = np.argsort(windows[:, 0])
    values = np.ascontiguousarray(unit_rows(values), np.float32)
    piece = Piece(
        values, order, windows[order, 0].astype(np.int64), np.empty((len(order), 0), np.int32)
    )
    piece = replace(piece, notes={"windows": windows[order, 1:]})
    return store(scratch, (piece.take(run) for run in runs_of(values)))


def _read(tables: Sequence[Delayed], windows: list[np.ndarray], local: bool) -> Table:
    def reads(scratch: Scratch) -> list[Delayed]:
        pairs = zip(tables, windows, strict=True)
        return [engine.then(partial(_keep, scratch, w), t, name="keep") for t, w in pairs if len(w)]

    scratch = Scratch() if local else Scratch.on_disk()
    parts = tuple(part for some in gather(reads, scratch, local=local) for part in some)
    table = Table(parts, scratch)
    if not local and fits_memory(table.working_bytes, in_memory=False):
        table = table.moved(Scratch())
    return table.joined()


def _plan(
    table: Table,
    router: Router,
    sizes: np.ndarray,
    threshold: float,
    recall: float,
    n_lookers: int,
    rng: np.random.Generator,
) -> planning.Plan | None:
    """True pairs may be too rare to sample, so check rows are given partners at the threshold.

    Each lies towards another row. Cells tell such directions apart best, so these pairs are among
    the hardest to keep together.
    """
    rows = table.sample(4 * planning.N_CHECK_ROWS, rng).compact_values()
    others = rng.permutation(rows) + 1e-4 * rng.standard_normal(rows.shape, np.float32)
    sideways = unit_rows(others - rows * (others * rows).sum(axis=1, keepdims=True))
    partners = threshold * rows + (1 - threshold**2) ** 0.5 * np.nan_to_num(sideways)
    visits = router.route(rows, planning.most_visits(len(router)))
    needed = planning.visits_to_meet(visits, router.route(partners, KEPT_ROUTES)[:, None])
    cost = planning.costs(visits, sizes, table.count / n_lookers)
    return planning.cheapest(needed, cost, recall, table.count)


def _list_pairs(most: int, square: float, task: Task) -> np.ndarray:
    lookers = task.load_queries()
    found = no_earliest(lookers.notes["windows"], most, square)
    task.fill(found, lookers)
    partners = found.ids[np.arange(most) < found.counts[:, None]]
    return np.stack([np.repeat(lookers.ids, found.counts), partners])
