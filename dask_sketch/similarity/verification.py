"""The second pass of a search: bring the rows of each candidate pair together, and compare them."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from dask.system import CPU_COUNT

from dask_sketch import engine
from dask_sketch.engine.shuffle import Mail, shuffle
from dask_sketch.similarity.candidates import MAX_TARGETS, Candidates, distinct, unpack
from dask_sketch.similarity.metrics import ROUNDING, Metric, Table, join
from dask_sketch.sources.rows import Block, Rows


def _itself(block: Block) -> Block:
    return block


def _send(metric: Metric, length: int, wanted: dict[int, np.ndarray], block: Block) -> Mail:
    if len(block) != length:
        raise ValueError(
            f"A chunk had {length:,} rows, and {len(block):,} when it was read again. The data "
            "must stay the same during the search: persist it, or save it first."
        )
    needed = distinct(np.concatenate(list(wanted.values())))
    table = metric.read_exactly(block.values[needed])
    return {target: [table[np.searchsorted(needed, rows)]] for target, rows in wanted.items()}


def _rows_of(pairs: np.ndarray) -> np.ndarray:
    return distinct(np.concatenate(unpack(pairs)))


def _tiles(pairs: np.ndarray, count: int) -> list[np.ndarray]:
    """About `count` equal shares of the sorted `pairs`.

    They are tiles of the left × right plane, so that no row is needed by more than about 2 √count.
    """
    strips = math.isqrt(count)
    tiles = []
    for strip in np.array_split(pairs, strips):
        tiles += np.array_split(strip[np.argsort(unpack(strip)[1])], count // strips)
    return [tile for tile in tiles if len(tile)]


def _compare(
    metric: Metric, threshold: float, pairs: np.ndarray, tables: list[Table]
) -> list[tuple[np.ndarray, np.ndarray]]:
    table, positions = join(tables), _rows_of(pairs)
    left, right = (np.searchsorted(positions, side) for side in unpack(pairs))
    similarities = metric.exact(table, table, left, right)
    close = similarities >= threshold - ROUNDING
    return [(pairs[close], similarities[close])]


def verify(
    rows: Rows, metric: Metric, threshold: float, candidates: Candidates
) -> tuple[np.ndarray, np.ndarray]:
    """The candidates that reach `threshold`, and their similarities.

    Chunks that hold a candidate are read again, so no row waits in memory for the first pass.
    """
    if not len(candidates.pairs):
        return candidates.pairs, np.zeros(0)
    ends = np.cumsum(candidates.lengths)
    starts = ends - candidates.lengths
    count = min(rows.n_chunks, CPU_COUNT if rows.in_memory else MAX_TARGETS)
    shares = _tiles(candidates.pairs, max(count, 2))
    n_targets = len(shares)
    wanted: dict[int, dict[int, np.ndarray]] = {}  # by chunk, and then by target
    for target, pairs in enumerate(shares):
        needed = _rows_of(pairs)
        for chunk, some in enumerate(np.split(needed, np.searchsorted(needed, ends[:-1]))):
            if len(some):
                wanted.setdefault(chunk, {})[target] = (some - starts[chunk]).astype(np.int32)
    blocks = engine.per_block(rows, _itself, name="reread")
    mail = [
        engine.then(
            partial(_send, metric, candidates.lengths[chunk], wanted[chunk]),
            blocks[chunk],
            name="send-rows",
        )
        for chunk in sorted(wanted)
    ]
    results = [
        engine.then(partial(_compare, metric, threshold, pairs), tables, name="compare")
        for pairs, tables in zip(shares, shuffle(mail, n_targets, name="to-pairs"), strict=True)
    ]
    found = engine.compute(engine.tree(results, name="pairs"), "comparing", local=rows.in_memory)
    pairs, similarities = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(pairs)
    return pairs[order], similarities[order]
