"""A cuckoo table: buckets of four fingerprints, packed `width` bits each into uint64s.

An item is known by its code: the lower of its two buckets, then 32 bits for its fingerprint,
which is never 0. Either bucket and the fingerprint give the code back, so tables can be merged.
The table ends with one spare uint64.
"""

import numpy as np

from dask_sketch.kernels.bits import HALF, LOW_HALF, ONE, below, count_ones, probe
from dask_sketch.kernels.draws import GOLDEN
from dask_sketch.kernels.jit import borrowed, inline, kernel

SLOTS = 4
# Evictions before the table counts as full; a longer chain is nearly always a cycle.
_MOST_MOVES = 2000
_EMPTY = np.uint64(0)


@inline
def _get(table: np.ndarray, width: int, slot: int) -> np.uint64:
    at, shift = np.uint64(slot * width) >> np.uint64(6), np.uint64(slot * width & 63)
    joined = (table[at] >> shift) | (table[at + ONE] << ONE << (np.uint64(63) - shift))
    return joined & (~_EMPTY >> np.uint64(64 - width))


@inline
def _flip(table: np.ndarray, width: int, slot: int, bits: np.uint64) -> None:
    at, shift = np.uint64(slot * width) >> np.uint64(6), np.uint64(slot * width & 63)
    table[at] ^= bits << shift
    table[at + ONE] ^= bits >> ONE >> (np.uint64(63) - shift)


@inline
def _partner(bucket: int, mark: np.uint64, n_buckets: int) -> int:
    """The other bucket. A reflection undoes itself for any table size, not just powers of two."""
    other = np.int64(below(probe(mark, GOLDEN, 0), n_buckets)) - bucket
    return other + n_buckets if other < 0 else other  # type: ignore[return-value]


@inline
def _code(bucket: int, mark: np.uint64, n_buckets: int) -> np.uint64:
    return (np.uint64(min(bucket, _partner(bucket, mark, n_buckets))) << HALF) | mark


@inline
def _matches(table: np.ndarray, width: int, bucket: int, wanted: np.uint64) -> np.uint64:
    """A bit for each slot of `bucket` that holds `wanted`. Slots are read two at a time."""
    matches, bits = _EMPTY, np.uint64(width)
    for half in range(2):
        pair = _get(table, 2 * width, 2 * bucket + half)
        low, high = pair & ((ONE << bits) - ONE) == wanted, pair >> bits == wanted
        matches |= np.uint64(low + 2 * high) << np.uint64(2 * half)
    return matches


@inline
def _find(table: np.ndarray, width: int, n_buckets: int, code: np.uint64, wanted: np.uint64) -> int:
    """A slot that holds `wanted` in one of the two buckets of `code`, or -1."""
    first = np.int64(code >> HALF)
    second = _partner(first, code & LOW_HALF, n_buckets)
    in_first, in_second = (
        _matches(table, width, first, wanted),
        _matches(table, width, second, wanted),
    )
    bucket, matches = (first, in_first) if in_first else (second, in_second)
    return bucket * SLOTS + count_ones(~matches & (matches - ONE)) if matches else -1


@kernel
def encode(words: np.ndarray, key: np.uint64, width: int, n_buckets: int, out: np.ndarray) -> None:
    """The code of each item."""
    for i in range(len(words)):
        bucket = np.int64(below(probe(words[i], key, 0), n_buckets))
        mark = below(probe(words[i], key, 1), (1 << width) - 1) + ONE
        out[i] = _code(bucket, mark, n_buckets)


@kernel
def holds(table: np.ndarray, width: int, n_buckets: int, codes: np.ndarray) -> np.ndarray:
    """Whether each code is in the table."""
    table, out = borrowed(table), np.empty(len(codes), np.bool_)
    for i in range(len(codes)):
        out[i] = _find(table, width, n_buckets, codes[i], codes[i] & LOW_HALF) >= 0
    return out


@kernel
def held(table: np.ndarray, width: int, n_buckets: int) -> np.ndarray:
    """Every code in the table."""
    out, count = np.empty(n_buckets * SLOTS, np.uint64), 0
    for slot in range(len(out)):
        mark = _get(table, width, slot)
        out[count] = _code(slot // SLOTS, mark, n_buckets)
        count += mark != _EMPTY
    return out[:count]


@kernel
def erase(table: np.ndarray, width: int, n_buckets: int, codes: np.ndarray) -> None:
    """Take out each code that is there."""
    for code in codes:
        slot = _find(table, width, n_buckets, code, code & LOW_HALF)
        if slot >= 0:
            _flip(table, width, slot, code & LOW_HALF)


@kernel
def insert(table: np.ndarray, width: int, n_buckets: int, codes: np.ndarray) -> bool:
    """Put in every code. On False the table is full and has lost one, so pass a copy."""
    table = borrowed(table)
    for first in codes:
        code, came_from = first, np.int64(-1)
        for move in range(_MOST_MOVES + 1):
            mark = code & LOW_HALF
            slot = _find(table, width, n_buckets, code, _EMPTY)
            if slot >= 0:
                _flip(table, width, slot, mark)
                break
            if move == _MOST_MOVES:
                return False
            bucket = np.int64(code >> HALF)
            if bucket == came_from:
                bucket = _partner(bucket, mark, n_buckets)
            slot = bucket * SLOTS + np.int64(below(probe(first, GOLDEN, move), SLOTS))
            evicted = _get(table, width, slot)
            _flip(table, width, slot, evicted ^ mark)
            code, came_from = _code(bucket, evicted, n_buckets), bucket
    return True
