"""The loops of the counting summaries and the Bloom filter, over items' words."""

import numpy as np

from dask_sketch.kernels.bits import ONE, below, leading_zeros, probe
from dask_sketch.kernels.jit import inline, kernel

_TILE = 512  # hashing a tile at a time uses vector instructions, which table updates cannot


@kernel
def raise_ranks(words: np.ndarray, key: np.uint64, precision: int, ranks: np.ndarray) -> None:
    """HyperLogLog: each of the 2^`precision` registers keeps its longest run of zeros, plus 1."""
    bits, byte = np.uint64(precision), np.uint64(8)
    found = np.empty(_TILE, np.uint64)  # a register's index, then a byte for the rank
    for start in range(0, len(words), _TILE):
        tile = words[start : start + _TILE]
        for i in range(len(tile)):
            hashed = probe(tile[i], key, 0)
            rank = leading_zeros((hashed << bits) | (ONE << (bits - ONE))) + ONE
            found[i] = (hashed >> (np.uint64(64) - bits)) << byte | rank
        for i in range(len(tile)):
            place = found[i] >> byte
            ranks[place] = max(ranks[place], np.uint8(found[i]))


@kernel
def add_counts(words: np.ndarray, key: np.uint64, signed: bool, table: np.ndarray) -> None:
    """Add 1, or if `signed` the item's own sign, to one counter in each row of `table`."""
    places, steps = np.empty(_TILE, np.uint32), np.empty(_TILE, np.int64)
    for row in range(len(table)):
        counters = table[row]
        for start in range(0, len(words), _TILE):
            tile = words[start : start + _TILE]
            for i in range(len(tile)):
                hashed = probe(tile[i], key, row)
                places[i] = below(hashed, len(counters))
                steps[i] = -1 if signed and hashed & ONE else 1
            for i in range(len(tile)):
                counters[places[i]] += steps[i]


@kernel
def least_counts(
    words: np.ndarray, key: np.uint64, table: np.ndarray, floor: int, out: np.ndarray
) -> None:
    """The least of each item's counters, or the first that is under `floor`."""
    for i in range(len(words)):
        least = np.iinfo(np.int64).max
        for row in range(len(table)):
            least = min(least, table[row, below(probe(words[i], key, row), table.shape[1])])
            if least < floor:
                break
        out[i] = least


@inline
def _bit_places(tile: np.ndarray, key: np.uint64, index: int, size: int, out: np.ndarray) -> None:
    for i in range(len(tile)):
        hashed = probe(tile[i], key, index)
        out[i] = (below(hashed, size) << np.uint64(6)) | (hashed & np.uint64(63))


@kernel
def set_bits(words: np.ndarray, key: np.uint64, n_hashes: int, bits: np.ndarray) -> None:
    """Bloom filter: set `n_hashes` bits for each item."""
    places = np.empty(_TILE, np.uint64)
    for start in range(0, len(words), _TILE):
        tile = words[start : start + _TILE]
        for index in range(n_hashes):
            _bit_places(tile, key, index, len(bits), places)
            for i in range(len(tile)):
                bits[places[i] >> np.uint64(6)] |= ONE << (places[i] & np.uint64(63))


@kernel
def check_bits(
    words: np.ndarray, key: np.uint64, n_hashes: int, bits: np.ndarray, out: np.ndarray
) -> None:
    """Whether all of each item's bits are set. With no early exit, cache misses overlap."""
    places = np.empty(_TILE, np.uint64)
    out[:] = True
    for start in range(0, len(words), _TILE):
        tile, found = words[start : start + _TILE], out[start : start + _TILE]
        for index in range(n_hashes):
            _bit_places(tile, key, index, len(bits), places)
            for i in range(len(tile)):
                found[i] &= (
                    bits[places[i] >> np.uint64(6)] >> (places[i] & np.uint64(63))
                ) & ONE != 0
