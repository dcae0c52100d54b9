"""Numbers and rows as 64-bit words. An int64 is its own word; all else is hashed to one."""

import numpy as np

from dask_sketch.kernels.bits import probe
from dask_sketch.kernels.draws import mix
from dask_sketch.kernels.jit import inline, kernel

# Keys that keep the kinds of value apart. Saved files depend on them.
MISSING, FRACTIONAL, UNSIGNED, COMPLEX, DATE, DURATION, OTHER, _COLUMN = (
    np.uint64(0xA0761D6478BD642F * kind % 2**64) for kind in range(1, 9)
)


@inline
def _unsigned_word(value: np.uint64) -> np.uint64:
    return probe(value, UNSIGNED, 0) if value >> np.uint64(63) else value


@kernel
def unsigned_words(values: np.ndarray, out: np.ndarray) -> None:
    """Words of uint64 `values`. Those past the int64 range must not pass for negative ones."""
    for i in range(len(values)):
        out[i] = _unsigned_word(values[i])


@kernel
def float_words(values: np.ndarray, out: np.ndarray) -> None:
    """Words of float64 `values`. A whole number has the word of the integer that it equals."""
    bits = values.view(np.uint64)
    for i in range(len(values)):
        value = values[i]
        if value != np.floor(value) or not -(2.0**63) <= value < 2.0**64:
            out[i] = MISSING if np.isnan(value) else probe(bits[i], FRACTIONAL, 0)
        elif value < 2.0**63:
            out[i] = np.uint64(np.int64(value))
        else:
            out[i] = _unsigned_word(np.uint64(value))


@kernel
def pair_words(first: np.ndarray, second: np.ndarray, kind: np.uint64, out: np.ndarray) -> None:
    """One word for each two."""
    for i in range(len(out)):
        out[i] = probe(probe(first[i], kind, 0) ^ second[i], kind, 1)


@inline
def _term(word: np.uint64, column: int) -> np.uint64:
    """A value's share of its row's word. That of 0 is 0, so sparse rows equal dense ones."""
    key = mix(_COLUMN + np.uint64(column))
    return mix(mix(word) + key) - mix(key)


@kernel
def add_columns(words: np.ndarray, first_column: int, out: np.ndarray) -> None:
    """Add a run of columns, as 2-D `words`, to the words of their rows."""
    for i in range(len(out)):
        total = out[i]
        for j in range(words.shape[1]):
            total += _term(words[i, j], first_column + j)
        out[i] = total


@kernel
def add_entries(words: np.ndarray, columns: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """`add_columns` for the three arrays of a CSR matrix."""
    for i in range(len(out)):
        for at in range(ends[i], ends[i + 1]):
            out[i] += _term(words[at], columns[at])
