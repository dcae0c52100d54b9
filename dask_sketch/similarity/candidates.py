"""The first pass of a search: survey the rows, and shuffle them into the buckets of their bands.

A small bucket lists its pairs. A larger one only reports its rows as crowded, for crowds.py. A
batch sends no more rows to a bucket than it takes to make it crowded, so no bucket floods a task.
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
from dask_sketch.similarity.metrics import Metric, Table, check_widths, digests
from dask_sketch.similarity.pairs import MAX_ROWS, distinct, pack, union, unpack
from dask_sketch.sources.sets import Sets

SMALL_BUCKET = 8  # rows
_FEWEST_TARGETS = 8  # when the number of rows is not known

Scorer = Callable[[Any], np.ndarray]  # from a chunk's values


class Load(NamedTuple):
    """How full some buckets are."""

    n_pairs: float = 0.0  # of rows that share a bucket
    largest: int = 0  # the rows of the fullest bucket

    def merge(self, other: Load) -> Load:
        return Load(self.n_pairs + other.n_pairs, max(self.largest, other.largest))


class Candidates(NamedTuple):
    """What the buckets show. Two rows that share one are among the `pairs`, or both `crowded`."""

    pairs: np.ndarray
    crowded: np.ndarray  # for each row
    load: Load  # of the crowded buckets. Its pairs are infinite if it is unknown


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
    crowded: np.ndarray  # for each row, whether it was withheld from a bucket that was full


class _Piece(NamedTuple):
    """What one batch sends to one target."""

    entries: np.ndarray  # with rows numbered within the batch
    full_buckets: np.ndarray
    n_withheld: np.ndarray  # the rows of each full bucket that are not among the entries
    n_rows: int
    against: bool


class _Paired(NamedTuple):
    """What one target finds."""

    pairs: np.ndarray  # of the small buckets
    crowded: np.ndarray  # the rows of the other buckets
    load: Load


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


def _send_entries(
    plan: _Plan, table: Table, rows: np.ndarray, against: bool, outbox: Outbox
) -> np.ndarray:
    """Send these `rows` of `table` to their buckets. Gives the rows that a full bucket refused."""
    assert plan.banding is not None
    keys = plan.banding.sign(table if len(rows) == len(table) else table[rows])[0]
    entries = (keys & ~ROW_MASK | rows.astype(np.uint64)[:, None]).ravel()
    enough, withheld = SMALL_BUCKET + 1, []
    for target, places in enumerate(by_target(keys.ravel(), plan.n_targets)):
        own = np.sort(entries[places])
        is_surplus = np.zeros(len(own), bool)
        is_surplus[enough:] = _same_bucket(own[enough:], own[:-enough])
        surplus = own[is_surplus]
        full_buckets, counts = np.unique(surplus >> ROW_BITS, return_counts=True)
        outbox.send(target, _Piece(own[~is_surplus], full_buckets, counts, len(table), against))
        withheld.append(surplus & ROW_MASK)
    return np.concatenate(withheld)


def _same_bucket(entries: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (entries ^ others) <= ROW_MASK


def _sign(plan: _Plan, chunk: Chunk, against: bool) -> tuple[Outbox, list[_Batch]]:
    """One chunk's mail for the buckets, and what the driver is to know of its rows."""
    metric, banding, outbox, batches = plan.metric, plan.banding, Outbox(), []
    for batch in chunk.batches():
        values = chunk.values[batch]
        parsed = metric.parse(values)
        table = metric.read(parsed)
        row_digests, present = digests(table), metric.present(table)
        width = None if isinstance(table, Sets) else table.shape[1]
        sizes = (table.lengths if isinstance(table, Sets) else present * width).astype(np.int32)
        scores = None if chunk.scores is None else chunk.scores[batch]
        if plan.scorer is not None and not against:
            scores = plan.scorer(values)
        n_short = _count_short(metric, values, sizes) if against and banding is None else 0
        crowded = np.zeros(len(table), bool)
        if banding is not None:
            # One row stands for its copies. Dense vectors go to cells, and not to buckets.
            rows = np.sort(np.unique(row_digests, return_index=True)[1])
            rows = rows[present[rows]] if width is None else rows[:0]
            crowded[_send_entries(plan, table, rows, against, outbox)] = True
        ignores_values = metric.ignores_values(parsed)
        batches.append(_Batch(row_digests, sizes, scores, width, ignores_values, n_short, crowded))
    return outbox, batches


def _pair_up(target: int, pieces: Iterator[_Piece]) -> Parcel[_Paired]:
    """List the pairs of this target's small buckets, and the rows of its crowded ones."""
    numbered, full, n_rows, n_data = [np.zeros(0, np.uint64)], [], 0, 0
    for piece in pieces:
        numbered.append(piece.entries + np.uint64(n_rows))
        full.append((piece.full_buckets, piece.n_withheld))
        n_rows += piece.n_rows
        n_data += 0 if piece.against else piece.n_rows
    check_count("The number of rows", n_rows, low=0, high=MAX_ROWS)
    entries = np.concatenate(numbered)
    numbered.clear()
    entries.sort()
    same = _same_bucket(entries[1:], entries[:-1])
    shared = np.zeros(len(entries), bool)
    shared[1:] = same
    shared[:-1] |= same
    entries = entries[shared]
    buckets, rows = entries >> ROW_BITS, (entries & ROW_MASK).astype(np.int32)
    names, firsts, sizes = np.unique(buckets, return_index=True, return_counts=True)
    has_data = rows[firsts] < n_data  # a bucket of only the rows of `against` has no pairs
    is_crowded = has_data & (sizes > SMALL_BUCKET)
    crowded = distinct(rows[np.repeat(is_crowded, sizes)])
    small = np.repeat(has_data & ~is_crowded, sizes)
    buckets, rows = buckets[small], rows[small]
    pairs = union(
        pack(rows[:-gap], rows[gap:])[(buckets[:-gap] == buckets[gap:]) & (rows[:-gap] < n_data)]
        for gap in range(1, SMALL_BUCKET)
    )
    for full_buckets, n_withheld in full:
        sizes[np.searchsorted(names, full_buckets)] += n_withheld
    n_pairs = np.square(sizes[is_crowded], dtype=float).sum() / 2
    return Parcel.of(_Paired(pairs, crowded, Load(float(n_pairs), int(sizes.max(initial=0)))))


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
    batches = [batch for chunk in chunks for batch in chunk]
    if banding is None or any(batch.width for batch in batches):
        unknown = Load(np.inf, len(survey.sizes))
        return survey, Candidates(np.zeros(0, np.int64), survey.sizes > 0, unknown)
    crowded = np.concatenate([np.zeros(0, bool), *(batch.crowded for batch in batches)])
    return survey, _candidates(parcels, crowded)


def _candidates(parcels: list[Parcel[_Paired]], crowded: np.ndarray) -> Candidates:
    """Join what the targets found. `crowded` has the rows that are known to be, and gains more."""
    load = Load()
    for parcel in parcels:
        paired = parcel.open()
        crowded[paired.crowded] = True
        load = load.merge(paired.load)

    def uncrowded() -> Iterator[np.ndarray]:
        for parcel in parcels:
            pairs = parcel.open().pairs
            first, second = unpack(pairs)
            yield pairs[~(crowded[first] & crowded[second])]

    pairs = union(uncrowded())
    if len(pairs) > SMALL_BUCKET * len(crowded):
        # Most of so many pairs share a bucket by chance, and the search of a crowd sifts those out.
        crowded[np.concatenate(unpack(pairs))] = True
        return Candidates(pairs[:0], crowded, load.merge(Load(len(pairs))))
    return Candidates(pairs, crowded, load)
