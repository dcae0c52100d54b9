"""Parity signatures of bit vectors, and the search for one within a radius.

A signature is an (n_repeats, n_words) array of uint64. In each repeat, every bit of the vector
flips one bit of the signature, so no repeat of two signatures differs more than their vectors do.
"""

import numpy as np

from dask_sketch.kernels.bits import ONE, below, count_ones, probe
from dask_sketch.kernels.jit import borrowed, inline, kernel

_SCAN_GAIN = 8  # how much faster signatures are read in order than through the index


@kernel
def draw_places(key: np.uint64, n_bits: int, out: np.ndarray) -> None:
    """For each column and repeat, the bit that it flips in the flattened signature."""
    for column in range(out.shape[0]):
        for repeat in range(out.shape[1]):
            place = below(probe(np.uint64(column), key, repeat), n_bits)
            out[column, repeat] = repeat * n_bits + np.int64(place)


@kernel
def flip_parities(ones: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Flattened signatures, from the rising positions of the ones in a flattened matrix."""
    row, first = 0, 0
    for position in ones:
        while position >= first + len(places):
            row, first = row + 1, first + len(places)
        for repeat in range(places.shape[1]):
            place = np.uint64(places[np.uint64(position - first), repeat])
            out[np.uint64(row), place >> np.uint64(6)] ^= ONE << (place & np.uint64(63))


@inline
def _piece(signatures: np.ndarray, row: int, start: int, length: int) -> np.uint64:
    """`length` bits of the first repeat, from bit `start`."""
    bits = signatures[row, 0, start >> 6] >> np.uint64(start & 63)
    if (start & 63) + length > 64:
        bits |= signatures[row, 0, (start >> 6) + 1] << np.uint64(64 - (start & 63))
    return bits & ((ONE << np.uint64(length)) - ONE)


@kernel
def index_pieces(
    stored: np.ndarray, stride: int, length: int, starts: np.ndarray, order: np.ndarray
) -> None:
    """For each piece, sort the rows by its value into `order`; `starts` (zeros) marks the runs."""
    for piece in range(len(starts)):
        for row in range(len(stored)):
            starts[piece, _piece(stored, row, piece * stride, length)] += 1
        for value in range(1, starts.shape[1]):
            starts[piece, value] += starts[piece, value - 1]
        for row in range(len(stored)):
            found = _piece(stored, row, piece * stride, length)
            starts[piece, found] -= 1
            order[piece, starts[piece, found]] = row


@inline
def _close(queries: np.ndarray, query: int, stored: np.ndarray, row: int, radius: int) -> bool:
    for repeat in range(stored.shape[1]):
        distance = 0
        for word in range(stored.shape[2]):
            distance += count_ones(queries[query, repeat, word] ^ stored[row, repeat, word])
        if distance > radius:
            return False
    return True


@kernel
def any_close(
    queries: np.ndarray,
    stored: np.ndarray,
    radius: int,
    stride: int,
    length: int,
    starts: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """Whether a stored signature is within `radius` of each query in every repeat.

    The index has `radius + 1` pieces, so that one of them must match exactly, or it has none.
    """
    queries, stored = borrowed(queries), borrowed(stored)
    out = np.zeros(len(queries), np.bool_)
    runs = np.empty((len(starts), 2), np.int64)
    for query in range(len(queries)):
        n_candidates = 0
        for piece in range(len(starts)):
            value = _piece(queries, query, piece * stride, length)
            runs[piece, 0], runs[piece, 1] = starts[piece, value], starts[piece, value + ONE]
            n_candidates += runs[piece, 1] - runs[piece, 0]
        found = False
        if len(starts) and n_candidates * _SCAN_GAIN < len(stored):
            for piece in range(len(starts)):
                for at in range(runs[piece, 0], runs[piece, 1]):
                    found |= _close(queries, query, stored, order[piece, at], radius)
                if found:
                    break
        else:
            for row in range(len(stored)):
                if _close(queries, query, stored, row, radius):
                    found = True
                    break
        out[query] = found
    return out
