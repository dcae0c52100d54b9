"""Partners for the rows of crowded buckets, in time that does not grow as the square of a crowd.

Rows that share a template fill the buckets of their bands without being alike. So they are put in
buckets again, by their rarest members: if all sets are in one order, two similar sets must share a
member among their first few (prefix filtering; Xiao et al., "Efficient similarity joins for near
duplicate detection", 2008). Where the bands' own buckets are less work, those are searched instead.

A crowd may also be truly alike, so each row lists only its first few partners. The caller goes on
from there, with the rows that are still in doubt. If a bucket is too large for one task, the rows
are searched in waves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from dask_sketch import engine
from dask_sketch.engine.shuffle import Outbox, shuffle
from dask_sketch.engine.spill import Parcel
from dask_sketch.kernels import buckets, linear
from dask_sketch.kernels.buckets import MARK_BITS, ROW_BITS, ROW_MASK, RUN_BITS, RUN_LEVELS
from dask_sketch.similarity.banding import Banding
from dask_sketch.similarity.candidates import Load, by_target
from dask_sketch.similarity.corpus import Chunk, Corpus, Survey, Wanted, count_targets
from dask_sketch.similarity.metrics import Metric, Table, as_sets
from dask_sketch.similarity.pairs import BUFFER_PAIRS, pack, union, unpack
from dask_sketch.sources.sets import Sets

_MOST_SLOTS = 2**22  # in the table that counts members
_MOST_COUNT = 2**32 - 1
_COMMON = 2**16 - 1  # members with higher counts than this are all ordered as equally common
_BITS_PER_SLOT = 16  # in the table that tells which keys can have partners
_ENTRY_BYTES = 64
WAVE_ROWS = 2**18  # that look for partners in one wave, and that are looked at

# The costs of the two kinds of bucket, in comparisons of two marks.
ENTRY_COST = 100  # to make an entry and to shuffle it
MEMBER_COST = 50  # to count a member, and to put it in order
FALSE_PAIR_COST = 500  # to verify a pair in vain


class Windows(NamedTuple):
    """The rows in play, sorted. Each looks for partners with ranks from `starts` to `stops`."""

    rows: np.ndarray
    ranks: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    @property
    def table(self) -> np.ndarray:
        """For each row: its rank, its start and its stop."""
        return np.stack([self.ranks, self.starts, self.stops], axis=1, dtype=np.int32)

    def wave(self, lookers: np.ndarray, low: int, high: int) -> Windows:
        """The search by the rows at the places `lookers`, among the ranks from `low` to `high`."""
        starts, stops = np.zeros_like(self.starts), np.zeros_like(self.stops)
        starts[lookers] = np.maximum(self.starts[lookers], low)
        stops[lookers] = np.minimum(self.stops[lookers], high)
        in_play = (starts < stops) | ((low <= self.ranks) & (self.ranks < high))
        return Windows(self.rows[in_play], self.ranks[in_play], starts[in_play], stops[in_play])


class _Entries(NamedTuple):
    """The places of some rows in buckets, row by row. `needs` and `rooms` are as in `Bounds`."""

    owners: np.ndarray
    keys: np.ndarray
    needs: np.ndarray
    rooms: np.ndarray

    def take(self, which: np.ndarray) -> _Entries:
        return _Entries(*(array[which] for array in self))

    @property
    def are_hosts(self) -> np.ndarray:
        """Which entries are *hosts*: those with room for their own need.

        Of any two partners at least one is a host, so a bucket with no host need not be made.
        """
        return self.rooms >= self.needs


class _Piece(NamedTuple):
    """What one batch sends to one target: some rows, and the entries of each."""

    windows: np.ndarray  # rank, start and stop
    marks: np.ndarray
    counts: np.ndarray
    keys: np.ndarray
    needs: np.ndarray
    rooms: np.ndarray


@dataclass(frozen=True)
class _Plan:
    """How rows are put in buckets: by their bands, or given `counts`, by their rarest members."""

    metric: Metric
    threshold: float
    banding: Banding | None
    n_slots: int
    counts: np.ndarray | None = None  # of the members that hash to each slot
    hosted: np.ndarray | None = None  # a bit for each hash, set if a host has such a key

    def keys(self, sets: Sets) -> np.ndarray:
        return linear.words(np.uint64(self.metric.seed), sets.members)

    def slots(self, keys: np.ndarray, each: int = 1) -> np.ndarray:
        return (keys >> np.uint64(32)).astype(np.intp) & (self.n_slots * each - 1)

    def rarest(self, table: Table, against: bool) -> _Entries:
        """An entry for each member in a row's prefix, unless no other row has that member."""
        assert self.counts is not None
        sets = as_sets(self.metric.tidy(table))
        keys, owners = self.keys(sets), sets.owners
        counts = np.minimum(self.counts[self.slots(keys)], _COMMON).astype(np.int64)
        # Members are sorted, so this orders them by count and then by value, alike in every row.
        order = np.sort(owners << 47 | counts << 31 | np.arange(len(keys))) & (2**31 - 1)
        weights = None if sets.weights is None else sets.weights[order]
        ordered = Sets(sets.starts, keys[order], weights)
        bounds = self.metric.bounds(ordered, self.threshold, against=against)
        needs, rooms = bounds.need.astype(np.float32), bounds.room.astype(np.float32)
        entries = _Entries(owners, ordered.members, needs, rooms)
        return entries.take(np.flatnonzero(bounds.prefix & (counts[order] > 1)))

    def entries(self, table: Table, against: bool) -> tuple[_Entries, np.ndarray]:
        """The entries of these rows, and their marks."""
        if self.hosted is None:
            assert self.banding is not None
            keys, marks = self.banding.sign(table)
            owners = np.repeat(np.arange(len(table)), keys.shape[1])
            unbounded = np.zeros(keys.size, np.float32)
            return _Entries(owners, keys.ravel(), unbounded, unbounded), marks
        entries = self.rarest(table, against)
        bits = self.slots(entries.keys, _BITS_PER_SLOT)
        entries = entries.take(np.flatnonzero(self.hosted[bits >> 3] >> (bits & 7) & 1))
        if self.banding is None:
            return entries, np.zeros((len(table), buckets.MARK_WORDS), np.uint64)
        return entries, replace(self.banding, bands=1, rows=1).sign(table)[1]


def _count(plan: _Plan, chunk: Chunk, wanted: Wanted, against: bool) -> np.ndarray:
    counts = np.zeros(plan.n_slots, np.int64)
    for _, table in wanted.read(plan.metric, chunk):
        np.add.at(counts, plan.slots(plan.keys(as_sets(table))), 1)
    return np.minimum(counts, _MOST_COUNT, out=counts).astype(np.uint32)


def _add_counts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + np.minimum(second, _MOST_COUNT - first)


class _Hosts(NamedTuple):
    """The keys of the hosts among some rows' prefixes, and what those prefixes will cost."""

    bits: np.ndarray
    n_entries: int
    load: Load

    def merge(self, other: _Hosts) -> _Hosts:
        n_entries = self.n_entries + other.n_entries
        return _Hosts(self.bits | other.bits, n_entries, self.load.merge(other.load))


def _find_hosts(plan: _Plan, chunk: Chunk, wanted: Wanted, against: bool) -> _Hosts:
    assert plan.counts is not None
    bits = np.zeros(plan.n_slots * _BITS_PER_SLOT // 8, np.uint8)
    by_chance = np.median(plan.counts[:4096])  # the count that other members give a slot
    n_entries, load = 0, Load()
    for _, table in wanted.read(plan.metric, chunk):
        entries = plan.rarest(table, against)
        keys = entries.keys[entries.are_hosts]
        slots = plan.slots(keys, _BITS_PER_SLOT)
        np.bitwise_or.at(bits, slots >> 3, (1 << (slots & 7)).astype(np.uint8))
        n_entries += len(entries.keys)
        sizes = np.maximum(plan.counts[plan.slots(keys)] - by_chance, 0)
        load = load.merge(Load(sizes.sum() / 2, int(sizes.max(initial=0))))
    return _Hosts(bits, n_entries, load)


def _send(
    plan: _Plan, chunk: Chunk, wanted: Wanted, against: bool, windows: np.ndarray, n_targets: int
) -> Outbox:
    outbox = Outbox()
    for batch, table in wanted.read(plan.metric, chunk):
        entries, marks = plan.entries(table, against)
        for target, some in enumerate(by_target(entries.keys, n_targets)):
            if len(some):
                owners, *rest = entries.take(some)
                rows, counts = np.unique(owners, return_counts=True)
                own = windows[batch][rows], marks[rows, : MARK_BITS // 64], counts.astype(np.int32)
                outbox.send(target, _Piece(*own, *rest))
    return outbox


def _runs(values: np.ndarray, reduction: np.ufunc) -> np.ndarray:
    """For each level, the `reduction` of each run of `values`."""
    result = np.zeros((RUN_LEVELS, (len(values) >> RUN_BITS) + 1), values.dtype)
    for level in result:
        values = reduction.reduceat(values, np.arange(0, len(values), 2**RUN_BITS))
        level[: len(values)] = values
    return result


def _partners(plausible: int, most: int, pieces: list[_Piece]) -> Iterator[np.ndarray]:
    """Batches of pairs of ranks, among which are the first `most` partners of each row."""
    windows, marks, counts, keys, needs, rooms = map(np.concatenate, zip(*pieces, strict=True))
    pieces.clear()
    # Number the rows best first, and sort the entries by bucket and then by that number.
    by_rank = np.argsort(windows[:, 0])
    numbers = np.empty(len(by_rank), np.uint64)
    numbers[by_rank] = np.arange(len(by_rank))
    keys = keys & ~ROW_MASK | np.repeat(numbers, counts)
    order = np.argsort(keys)
    keys, needs, rooms = keys[order], needs[order], rooms[order]
    owners, ranks = (keys & ROW_MASK).astype(np.int32), windows[by_rank, 0]
    marks = marks[by_rank[owners]]

    def places_of(limits: np.ndarray) -> np.ndarray:
        """For each entry, where its owner's limit falls in its bucket."""
        numbered = np.searchsorted(ranks, limits[by_rank]).astype(np.uint64)
        return np.searchsorted(keys, keys >> ROW_BITS << ROW_BITS | numbered[owners])

    lows, highs = places_of(windows[:, 1]), places_of(windows[:, 2])
    places = np.flatnonzero(lows < highs)
    places = places[np.argsort(owners[places])]
    starts = np.searchsorted(owners[places], np.arange(len(ranks) + 1, dtype=np.int32))
    entries, rows = (owners, needs, rooms, marks), (starts, places, lows[places], highs[places])
    runs = _runs(needs, np.minimum), _runs(rooms, np.maximum)
    seen, out = np.zeros(len(ranks), np.int32), np.empty(BUFFER_PAIRS + len(ranks), np.int64)
    row = 0
    while row < len(ranks):
        count, row = buckets.first_partners(entries, runs, rows, plausible, most, row, seen, out)
        first, second = unpack(out[:count])
        yield pack(ranks[first], ranks[second])


def _search(plausible: int, most: int, target: int, pieces: Iterator[_Piece]) -> Parcel[np.ndarray]:
    held = list(pieces)
    return Parcel.of(union(_partners(plausible, most, held) if held else [], most))


class _Choice(NamedTuple):
    """One kind of bucket, and what a search of such buckets involves."""

    plan: _Plan
    entries_per_row: float
    largest: int  # the rows of the fullest bucket
    cost: float


class Crowd:
    """The search among crowded sets. `load` is that of their bands' buckets."""

    def __init__(
        self,
        corpus: Corpus,
        survey: Survey,
        metric: Metric,
        threshold: float,
        banding: Banding | None,
        load: Load,
    ) -> None:
        self._corpus, self._survey, self._banding, self._load = corpus, survey, banding, load
        self._plan = _Plan(metric, threshold, banding, n_slots=0)
        self._by_rarity: _Choice | None = None
        self._counted = np.zeros(0, np.int32)  # the rows that `_by_rarity` was made from
        self._n_false = 0

    def note_false(self, count: int) -> None:
        """Take into account that this many of the last pairs did not reach the threshold."""
        self._n_false += count

    def _arguments(self, rows: np.ndarray) -> dict[int, tuple[Wanted, bool]]:
        """For each chunk that has any of `rows`: those rows, and whether it is of `against`."""
        return {
            chunk: (self._survey.wanted(chunk, rows[part]), chunk >= self._corpus.n_data_chunks)
            for chunk, part in self._survey.by_chunk(rows)
        }

    def _merged(self, parts: list[Delayed], merge: Callable[[Any, Any], Any], label: str) -> Any:
        lazy = engine.tree(parts, name="rarity", merge=merge)
        return dict(self._corpus.results([lazy], label))[0]

    def _rank_members(self, rows: np.ndarray, n_members: int) -> _Choice:
        """Two passes over `rows`: count their members, and then find the keys that have hosts."""
        n_slots = min(2 ** math.ceil(math.log2(4 * n_members)), _MOST_SLOTS)
        plan = replace(self._plan, n_slots=n_slots)
        parts = self._corpus.each(_count, plan, self._arguments(rows), name="count-members")
        plan = replace(plan, counts=self._merged(parts, _add_counts, "counting shingles"))
        # Under containment, only the rows of `against` are hosts.
        hosting = rows if self._banding else rows[rows >= self._survey.n_data]
        parts = self._corpus.each(_find_hosts, plan, self._arguments(hosting), name="find-hosts")
        hosts: _Hosts = self._merged(parts, _Hosts.merge, "choosing rare shingles")
        return _Choice(
            replace(plan, hosted=hosts.bits),
            entries_per_row=hosts.n_entries / len(hosting),
            largest=hosts.load.largest,
            cost=ENTRY_COST * hosts.n_entries + hosts.load.n_pairs,
        )

    def _choose(self, rows: np.ndarray) -> _Choice:
        """The cheaper kind of bucket for `rows`."""
        bands = self._banding.bands if self._banding else 0
        cost = self._load.n_pairs + FALSE_PAIR_COST * self._n_false + ENTRY_COST * bands * len(rows)
        by_bands = _Choice(self._plan, bands, self._load.largest, cost)
        if self._by_rarity is None or not np.isin(rows, self._counted).all():
            n_members = int(self._survey.sizes[rows].sum())
            if by_bands.cost <= MEMBER_COST * n_members:
                return by_bands
            self._by_rarity, self._counted = self._rank_members(rows, n_members), rows
        return by_bands if by_bands.cost < self._by_rarity.cost else self._by_rarity

    def partners(self, windows: Windows, most: int) -> np.ndarray:
        """Sorted pairs of ranks: each row, and the first `most` plausible partners it sees."""
        choice = self._choose(windows.rows)
        if choice.largest <= WAVE_ROWS:
            return self._search_buckets(choice, windows, most)
        # The rows are looked at a block of ranks at a time, by those that still lack partners.
        # In a crowd of near copies, the first block gives every row all that it wants.
        pairs, n_ranks = np.zeros(0, np.int64), int(windows.ranks.max()) + 1
        for low, high in pairwise([*np.sort(windows.ranks)[::WAVE_ROWS].tolist(), n_ranks]):
            n_found = np.bincount(unpack(pairs)[0], minlength=n_ranks)[windows.ranks]
            sees_block = np.maximum(windows.starts, low) < np.minimum(windows.stops, high)
            lookers = np.flatnonzero(sees_block & (n_found < most))
            waves = (
                windows.wave(lookers[first : first + WAVE_ROWS], low, high)
                for first in range(0, len(lookers), WAVE_ROWS)
            )
            found = (self._search_buckets(choice, wave, most) for wave in waves)
            pairs = union(chain([pairs], found), most)
        return pairs

    def _search_buckets(self, choice: _Choice, windows: Windows, most: int) -> np.ndarray:
        """`partners`, from one shuffle of all the rows of `windows`."""
        n_targets = count_targets(_ENTRY_BYTES * choice.entries_per_row * len(windows.rows))
        table, own = windows.table, self._arguments(windows.rows)
        arguments = {
            chunk: (*own[chunk], table[part], n_targets)
            for chunk, part in self._survey.by_chunk(windows.rows)
        }
        mail = self._corpus.each(_send, choice.plan, arguments, name="send-keys")
        search = partial(_search, self._banding.plausible if self._banding else MARK_BITS, most)
        targets = shuffle(mail, n_targets, name="search-crowds", receive=search)
        results = self._corpus.results(targets, "searching crowds")
        return union((parcel.open() for _, parcel in results), most)
