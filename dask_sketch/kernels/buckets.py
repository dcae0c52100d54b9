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
_CROWDED = 64  # rows in a bucket
_LINKS = 3  # in a crowded bucket, so that its pairs grow with its rows and not their square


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
def bucket_pairs(
    entries: np.ndarray,
    marks: np.ndarray,
    positions: np.ndarray,
    plausible: int,
    sure: int,
    limit: int,
    start: int,
    out: np.ndarray,
) -> tuple[int, int]:
    """Write `left << 32 | right` for rows in a bucket whose marks are within `plausible` bits.

    Begins at the sorted entry `start`, and stops when `out` could overflow. Gives the number of
    pairs and the entry to go on from, or -1 pairs if one bucket has more than `limit`.
    With `sure` from 0, only connection matters: in a crowded bucket, a row looks no further
    once it has a few partners within `sure` bits.
    """
    count, end, in_bucket, crowded = 0, start, 0, False
    for i in range(start, len(entries)):
        bucket = entries[i] >> ROW_BITS
        if i == end:
            while end < len(entries) and entries[end] >> ROW_BITS == bucket:
                end += 1
            in_bucket, crowded = 0, sure >= 0 and end - i > _CROWDED
        if count + end - i > len(out):
            return count, i
        a, links = entries[i] & ROW_MASK, 0
        for j in range(i + 1, end):
            b = entries[np.uint64(j)] & ROW_MASK
            distance = _distance(marks, a, marks, b)
            if distance > plausible or a == b:
                continue
            in_bucket += 1
            # Rows that agree in every band are paired in the first alone.
            if entries[i] >= _FIRST_BAND or marks[a, 4] != marks[b, 4]:
                out[count] = (positions[a] << 32) | positions[b]
                count += 1
            links += distance <= sure
            if crowded and links == _LINKS:
                break
        if in_bucket > limit:
            return -1, i
    return count, len(entries)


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

    Like `bucket_pairs`, it gives the number of pairs and the query to go on from.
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
