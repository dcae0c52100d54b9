"""The first pass of a search: survey the rows, and shuffle them into the buckets of their bands.

A small bucket lists its pairs. A larger one only reports its rows as crowded, for crowds.py.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_sketch.engine.nodes import many
from dask_sketch.engine.shuffle import Outbox, shuffle
from dask_sketch.engine.spill import Parcel
from dask_sketch.errors import check_count, warn
from dask_sketch.kernels.buckets import ROW_BITS, ROW_MASK
from dask_sketch.similarity.banding import Banding
from dask_sketch.similarity.corpus import (
    TARGET_BYTES,
    Chunk,
    Corpus,
    Survey,
    count_targets,
    warn_of_ignored_values,
)
from dask_sketch.similarity.metrics import Metric, check_widths, digests
from dask_sketch.similarity.pairs import MAX_ROWS, distinct, pack, union, unpack
from dask_sketch.sources.sets import Sets

SMALL_BUCKET = 8  # rows
_FEWEST_TARGETS = 8  # when the number of rows is not known

Scorer = Callable[[Any], np.ndarray]  # from a chunk's values


class Candidates(NamedTuple):
    """What the buckets show. Two rows that share one are among the `pairs`, or both `crowded`."""

    pairs: np.ndarray
    crowded: np.ndarray  # for each row
    crowded_pairs: float  # how many pairs the crowded buckets hold; infinite if unknown


@dataclass(frozen=True)
class _Plan:
    metric: Metric
    banding: Banding | None
    scorer: Scorer | None
    n_targets: int


class _Batch(NamedTuple):
    """What the driver learns of one batch of rows."""

    digests: np.ndarray
    sizes: np.ndarray
    scores: np.ndarray | None
    width: int | None  # of dense vectors
    ignores_values: bool
    n_short: int  # texts that containment cannot find


class _Piece(NamedTuple):
    """What one batch sends to one target."""

    entries: np.ndarray  # with rows numbered within the batch
    n_rows: int
    against: bool


def by_target(keys: np.ndarray, n_targets: int) -> list[np.ndarray]:
    """For each target, the places of its `keys`. The bits that choose it do not name the bucket."""
    targets = keys.astype(np.uint16) % np.uint16(n_targets)
    ends = np.cumsum(np.bincount(targets, minlength=n_targets))
    return np.split(np.argsort(targets, kind="stable"), ends[:-1])


def _count_short(metric: Metric, values: Any, sizes: np.ndarray) -> int:
    """How many rows are texts with fewer words than a shingle."""
    if isinstance(values, Sets) or values.dtype.kind in "biuf":
        return 0
    single = [row for row in np.flatnonzero(sizes == 1) if isinstance(values[row, 0], str | bytes)]
    words = replace(metric, shingle=1).parse(values[single])
    return int((words.lengths < metric.shingle).sum())


def _sign(plan: _Plan, chunk: Chunk, against: bool) -> tuple[Outbox, list[_Batch]]:
    metric, banding, outbox, batches = plan.metric, plan.banding, Outbox(), []
    for batch in chunk.batches():
        values = chunk.values[batch]
        parsed = metric.parse(values)
        table = metric.read(parsed)
        own, present = digests(table), metric.present(table)
        width = None if isinstance(table, Sets) else table.shape[1]
        sizes = (table.lengths if isinstance(table, Sets) else present * width).astype(np.int32)
        scores = None if chunk.scores is None else chunk.scores[batch]
        if plan.scorer is not None and not against:
            scores = plan.scorer(values)
        n_short = _count_short(metric, values, sizes) if against and banding is None else 0
        batches.append(_Batch(own, sizes, scores, width, metric.ignores_values(parsed), n_short))
        if banding is None:
            continue
        rows = np.sort(np.unique(own, return_index=True)[1])  # one row stands for its copies
        rows = rows[present[rows] & (width is None)]
        keys = banding.sign(table if len(rows) == len(table) else table[rows])[0]
        entries = (keys & ~ROW_MASK | rows.astype(np.uint64)[:, None]).ravel()
        for target, some in enumerate(by_target(keys.ravel(), plan.n_targets)):
            outbox.send(target, _Piece(entries[some], len(table), against))
    return outbox, batches


def _pair_up(target: int, pieces: Iterator[_Piece]) -> Parcel[tuple[np.ndarray, np.ndarray, float]]:
    """The pairs of the small buckets, the rows of the others, and how many pairs those hold."""
    numbered, n_rows, n_data = [np.zeros(0, np.uint64)], 0, 0
    for piece in pieces:
        numbered.append(piece.entries + np.uint64(n_rows))
        n_rows += piece.n_rows
        n_data += 0 if piece.against else piece.n_rows
    check_count("The number of rows", n_rows, low=0, high=MAX_ROWS)
    entries = np.concatenate(numbered)
    numbered.clear()
    entries.sort()
    same = (entries[1:] ^ entries[:-1]) <= ROW_MASK
    shared = np.zeros(len(entries), bool)
    shared[1:] = same
    shared[:-1] |= same
    entries = entries[shared]
    buckets, rows = entries >> ROW_BITS, (entries & ROW_MASK).astype(np.int32)
    _, firsts, sizes = np.unique(buckets, return_index=True, return_counts=True)
    sizes_with_data = np.where(rows[firsts] < n_data, sizes, 0)
    is_crowded = sizes_with_data > SMALL_BUCKET
    crowded = distinct(rows[np.repeat(is_crowded, sizes)])
    small = np.repeat((sizes_with_data > 0) & ~is_crowded, sizes)
    buckets, rows = buckets[small], rows[small]
    pairs = union(
        pack(rows[:-gap], rows[gap:])[(buckets[:-gap] == buckets[gap:]) & (rows[:-gap] < n_data)]
        for gap in range(1, SMALL_BUCKET)
    )
    return Parcel.of((pairs, crowded, float(np.square(sizes[is_crowded], dtype=float).sum() / 2)))


def _survey(metric: Metric, chunks: list[list[_Batch]], n_data_chunks: int) -> Survey:
    lengths = np.array([sum(len(batch.sizes) for batch in chunk) for chunk in chunks], np.int64)
    check_count("The number of rows", lengths.sum(), low=0, high=MAX_ROWS)
    batches = [batch for chunk in chunks for batch in chunk]
    if any(batch.ignores_values for batch in batches):
        warn_of_ignored_values()
    if n_short := sum(batch.n_short for batch in batches):
        warn(
            f"{n_short:,} of the texts in `against` are shorter than a shingle of "
            f"{metric.shingle}, so they are not found inside longer ones. Pass a smaller shingle."
        )
    widths = {batch.width for batch in batches if batch.width is not None}
    check_widths(widths)
    has_sets = any(batch.width is None and batch.sizes.any() for batch in batches)
    scores = [batch.scores for batch in batches if batch.scores is not None]
    return Survey(
        lengths,
        np.concatenate([np.zeros(0, np.uint64), *(batch.digests for batch in batches)]),
        np.concatenate([np.zeros(0, np.int32), *(batch.sizes for batch in batches)]),
        np.concatenate(scores) if scores else None,
        widths.pop() if widths and not has_sets else None,
        int(lengths[:n_data_chunks].sum()),
    )


def first_pass(
    corpus: Corpus, metric: Metric, banding: Banding | None, scorer: Scorer | None
) -> tuple[Survey, Candidates]:
    """Read every row. With no `banding`, or with dense vectors, all rows count as crowded."""
    n_chunks = len(corpus.chunks)
    n_bytes = TARGET_BYTES * max(2 * n_chunks, _FEWEST_TARGETS)
    if corpus.n_rows is not None:
        check_count("The number of rows", corpus.n_rows, low=0, high=MAX_ROWS)
        n_bytes = 8 * corpus.n_rows * (banding.bands if banding else 0)
    plan = _Plan(metric, banding, scorer, count_targets(n_bytes))
    sides = {number: (number >= corpus.n_data_chunks,) for number in range(n_chunks)}
    signed = corpus.each(_sign, plan, sides, name="sign")
    mail = many(((operator.itemgetter(0), part) for part in signed), name="send-entries")
    surveyed = many(((operator.itemgetter(1), part) for part in signed), name="survey")
    paired = shuffle(mail, plan.n_targets, name="pair-up", receive=_pair_up)

    chunks: list[list[_Batch]] = [[] for _ in range(n_chunks)]
    parcels = []
    for number, result in corpus.results([*surveyed, *paired], "hashing rows"):
        if number < n_chunks:
            chunks[number] = result
        else:  # packed again, so that what comes from a cluster can spill here
            parcels.append(Parcel.of(result.open()))
    survey = _survey(metric, chunks, corpus.n_data_chunks)
    if banding is None or any(batch.width for chunk in chunks for batch in chunk):
        return survey, Candidates(np.zeros(0, np.int64), survey.sizes > 0, np.inf)
    return survey, _candidates(parcels, len(survey.sizes))


def _candidates(parcels: list[Parcel[Any]], n_rows: int) -> Candidates:
    crowded, crowded_pairs = np.zeros(n_rows, bool), 0.0
    for parcel in parcels:
        pairs, rows, count = parcel.open()
        crowded[rows] = True
        crowded_pairs += count

    def uncrowded() -> Iterator[np.ndarray]:
        for parcel in parcels:
            pairs = parcel.open()[0]
            first, second = unpack(pairs)
            yield pairs[~(crowded[first] & crowded[second])]

    pairs = union(uncrowded())
    if len(pairs) > SMALL_BUCKET * n_rows:  # most are chance, which the search of a crowd sifts out
        crowded[np.concatenate(unpack(pairs))] = True
        return Candidates(pairs[:0], crowded, crowded_pairs + len(pairs))
    return Candidates(pairs, crowded, crowded_pairs)
