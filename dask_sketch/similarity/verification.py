"""Bringing the two rows of each candidate pair together, and comparing them exactly."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from dask_sketch import engine
from dask_sketch.engine.nodes import many
from dask_sketch.engine.shuffle import Outbox, shuffle
from dask_sketch.engine.spill import Parcel
from dask_sketch.similarity.corpus import TARGET_BYTES, Chunk, Corpus, Survey, Wanted
from dask_sketch.similarity.metrics import Metric, Table, join
from dask_sketch.similarity.pairs import distinct, unpack

_TILE_PAIRS = 2**19
_FEW_PAIRS = 1000  # not worth sharing between threads


def _rows_of(pairs: np.ndarray) -> np.ndarray:
    return distinct(np.concatenate(unpack(pairs)))


def _tiles(pairs: np.ndarray, sizes: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """The places of `pairs`, in tiles that each fit one task.

    A tile is halved by its first rows and by its second rows in turn, so that a row with many
    partners is needed by only about the square root of the number of tiles.
    """
    pending = [(np.arange(len(pairs)), 0)]
    while pending:
        places, side = pending.pop()
        fits = len(places) <= most and 8 * sizes[_rows_of(pairs[places])].sum() <= 2 * TARGET_BYTES
        if fits or len(places) == 1:
            yield places
            continue
        half = len(places) // 2
        places = places[np.argpartition(unpack(pairs[places])[side], half)]
        pending += [(places[half:], 1 - side), (places[:half], 1 - side)]


def _send(metric: Metric, chunk: Chunk, wanted: Wanted, shares: dict[int, np.ndarray]) -> Outbox:
    """`shares` has, for each target, the sorted places of its rows among the `wanted`."""
    outbox = Outbox()
    for batch, table in wanted.read(metric, chunk):
        table = metric.tidy(table)
        for target, places in shares.items():
            first, last = np.searchsorted(places, [batch.start, batch.stop])
            if first < last:
                outbox.send(target, table[places[first:last] - batch.start])
    return outbox


def _gather(target: int, tables: Iterator[Table]) -> Parcel[Table]:
    return Parcel.of(join(list(tables)))


def _compare(metric: Metric, pairs: np.ndarray, parcel: Parcel[Table]) -> np.ndarray:
    table, rows = parcel.open(), _rows_of(pairs)
    first, second = (np.searchsorted(rows, side) for side in unpack(pairs))
    return metric.exact(table, table, first, second)


def similarities(corpus: Corpus, survey: Survey, metric: Metric, pairs: np.ndarray) -> np.ndarray:
    """The exact similarity of each pair of rows. Only the chunks that hold one are read."""
    result = np.zeros(len(pairs))
    if not len(pairs):
        return result
    for_each_thread = len(pairs) // engine.count_threads(local=corpus.local) + _FEW_PAIRS
    tiles = list(_tiles(pairs, survey.sizes, min(for_each_thread, _TILE_PAIRS)))
    needed = _rows_of(pairs)
    parts = dict(survey.by_chunk(needed))
    shares: dict[int, dict[int, np.ndarray]] = {chunk: {} for chunk in parts}
    for target, tile in enumerate(tiles):
        rows = _rows_of(pairs[tile])
        for chunk, part in survey.by_chunk(rows):
            places = np.searchsorted(needed[parts[chunk]], rows[part])
            shares[chunk][target] = places.astype(np.int32)
    arguments = {
        chunk: (survey.wanted(chunk, needed[part]), shares[chunk]) for chunk, part in parts.items()
    }
    mail = corpus.each(_send, metric, arguments, name="send-rows")
    tables = shuffle(mail, len(tiles), name="to-pairs", receive=_gather)
    tasks = (
        (partial(_compare, metric, pairs[tile]), table)
        for tile, table in zip(tiles, tables, strict=True)
    )
    for number, found in corpus.results(many(tasks, name="compare"), "comparing"):
        result[tiles[number]] = found
    return result
