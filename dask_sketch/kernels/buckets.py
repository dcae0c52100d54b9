"""Buckets of rows whose hashes agree in a band.

An *entry* puts a row in a bucket. Its top bit marks the first band, the next 35 name the bucket,
and the low 28 are the row, so one sort brings each bucket together with its rows in order.

A row's *mark* is five words: one bit from each of 256 hashes, which gives a cheap estimate of
similarity, and a digest of all its bands.
"""

import numpy as np

from dask_sketch.kernels.draws import GOLDEN, mix
from dask_sketch.kernels.jit import inline, kernel

ROW_BITS = np.uint64(28)
ROW_MASK = np.uint64(2**28 - 1)
MARK_BITS = 256
MARK_WORDS = 5
_FIRST_BAND = np.uint64(2**63)
RUN_BITS = 5  # entries are summarised in runs of 2⁵, those in runs of 2⁵ again, and so on
RUN_LEVELS = 4
UNDECIDED, KEPT, DROPPED = 0, 1, 2


@kernel
def band(hashes: np.ndarray, size: int, keys: np.ndarray, marks: np.ndarray) -> None:
    """Write a key for each band of `size` hashes, and each row's mark."""
    for row in range(len(hashes)):
        own = hashes[row]
        digest = np.uint64(0)
        for number in range(keys.shape[1]):
            state = np.uint64(number + 1)
            for i in range(size):
                state = (state ^ (state >> np.uint64(32))) * GOLDEN
                state += own[np.uint64(number * size + i)]
            state = mix(state)
            digest += state
            keys[row, number] = state & ~_FIRST_BAND if number else state | _FIRST_BAND
        for word in range(4):
            bits = np.uint64(0)
            for i in range(64):
                bits |= np.uint64(own[np.uint64(64 * word + i)] & 1) << np.uint64(i)
            marks[row, word] = bits
        marks[row, 4] = digest


@inline
def _ones(bits: np.uint64) -> np.int64:
    """The number of set bits, in the form that the compiler turns into one instruction."""
    bits -= (bits >> np.uint64(1)) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    bits = (bits & pairs) + ((bits >> np.uint64(2)) & pairs)
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((bits * np.uint64(0x0101010101010101)) >> np.uint64(56))


@inline
def _distance(marks: np.ndarray, a: np.uint64, others: np.ndarray, b: np.uint64) -> np.int64:
    low = _ones(marks[a, 0] ^ others[b, 0]) + _ones(marks[a, 1] ^ others[b, 1])
    return low + _ones(marks[a, 2] ^ others[b, 2]) + _ones(marks[a, 3] ^ others[b, 3])


@kernel
def first_partners(
    entries: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    runs: tuple[np.ndarray, np.ndarray],
    rows: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    plausible: int,
    most: int,
    first_row: int,
    seen: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int]:
    """Write `row << 32 | partner` for the first `most` plausible partners of each row, or more.

    `entries` has each sorted entry's row, need, room and mark. Two entries of a bucket are
    plausible if each has room for the other's need, and their marks are within `plausible` bits.
    `runs` has, by level, the least need and the most room in each run of entries.
    `rows` is `(starts, places, lows, highs)`. Row r has the items `starts[r]:starts[r + 1]` of the
    other three: where each of its entries is, and the range of entries that it looks at.

    Rows are numbered best first. `seen` is scratch, one zero for each row. The search begins at
    `first_row`, and stops when `out` could overflow. Gives the count, and the row to go on from.
    """
    owners, needs, rooms, marks = entries
    least_needs, most_rooms = runs
    starts, places, lows, highs = rows
    count = 0
    for row in range(first_row, len(seen)):
        if count + len(seen) > len(out):
            return count, row
        last = len(seen)  # no partner past this one can be among the first `most`
        for item in range(starts[row], starts[row + 1]):
            own, at, found = places[item], lows[item], 0
            need, room = needs[own], rooms[own]
            while at < highs[item] and owners[at] <= last:
                level = RUN_LEVELS
                while level:  # find the longest run that holds no partner
                    run = at >> (RUN_BITS * level)
                    if least_needs[level - 1, run] > room or most_rooms[level - 1, run] < need:
                        break
                    level -= 1
                shift = RUN_BITS * max(level, 1)
                end = min(((at >> shift) + 1) << shift, highs[item])
                for place in range(end if level else at, end):
                    other = np.uint64(place)
                    if _distance(marks, np.uint64(own), marks, other) > plausible:
                        continue
                    partner = owners[other]
                    if needs[other] > room or rooms[other] < need or partner > last:
                        continue
                    if seen[partner] != row + 1:
                        seen[partner] = row + 1
                        out[count] = (row << 32) | partner
                        count += 1
                    # A row may be twice in a bucket, if two of its keys collide.
                    found += place == lows[item] or owners[place - 1] != partner
                    if found == most:
                        last = partner
                at = end
    return count, len(seen)


@kernel
def settle(pairs: np.ndarray, complete: np.ndarray, states: np.ndarray) -> None:
    """Drop each undecided row that has a kept partner, and keep each that is sure to have none.

    `pairs` are sorted values of `row << 32 | partner`, where the partner comes before the row.
    `complete` tells for which rows they hold all such partners that may yet be kept.
    """
    at = 0
    for row in range(len(states)):
        verdict = KEPT if complete[row] else UNDECIDED
        while at < len(pairs) and pairs[at] >> 32 == row:
            state = states[pairs[at] & 0xFFFFFFFF]
            if state == KEPT:
                verdict = DROPPED
            elif state == UNDECIDED and verdict == KEPT:
                verdict = UNDECIDED
            at += 1
        if states[row] == UNDECIDED:
            states[row] = verdict


@kernel
def probe(
    entries: np.ndarray,
    marks: np.ndarray,
    keys: np.ndarray,
    own_marks: np.ndarray,
    plausible: int,
    start: int,
    out: np.ndarray,
) -> tuple[int, int]:
    """Write `query << 32 | row`, once each, for the rows in each query's buckets.

    Stops when `out` could overflow. Gives the number of pairs, and the query to go on from.
    """
    count, seen = 0, np.zeros(len(marks), np.int32)
    for query in range(start, len(keys)):
        if count + len(marks) > len(out):
            return count, query
        for key in keys[query]:
            at = np.searchsorted(entries, key & ~ROW_MASK)
            while at < len(entries) and entries[at] >> ROW_BITS == key >> ROW_BITS:
                row = entries[at] & ROW_MASK
                at += 1
                if seen[row] == query + 1:
                    continue
                seen[row] = query + 1
                if _distance(marks, row, own_marks, np.uint64(query)) <= plausible:
                    out[count] = (query << 32) | np.int64(row)
                    count += 1
    return count, len(keys)
