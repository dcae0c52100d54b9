"""A 64-bit hash of text and bytes that is the same in every process and on every machine.

It is not cryptographic. Saved files depend on it, so it must never change.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from dask_sketch.kernels.draws import GOLDEN, mix
from dask_sketch.kernels.jit import inline, kernel, read_only


@inline
def _word(buffer: np.ndarray, at: np.uint64) -> np.uint64:
    """Eight bytes, little-endian. The compiler makes one load of this where it can."""
    word = np.uint64(0)
    for byte in range(8):
        word |= np.uint64(buffer[at + np.uint64(byte)]) << np.uint64(8 * byte)
    return word


@inline
def hash_span(buffer: np.ndarray, start: int, stop: int, key: np.uint64) -> np.uint64:
    """The hash of `buffer[start:stop]`, for use in kernels. `key` is from `seed_key`."""
    state, at, end, eight = key, np.uint64(start), np.uint64(stop), np.uint64(8)
    while at + eight <= end:
        state = mix(state ^ _word(buffer, at))
        at += eight
    if end >= eight:  # the word that ends with the span, less the bytes before `at`
        # Two shifts, because one of all 64 bits is undefined.
        tail = _word(buffer, end - eight) >> eight >> (np.uint64(56) - eight * (end - at))
    else:
        tail = np.uint64(0)
        for byte in range(np.int64(end - at)):
            tail |= np.uint64(buffer[at + np.uint64(byte)]) << np.uint64(8 * byte)
    return mix(mix(state ^ tail) + np.uint64(stop - start + 1) * GOLDEN)


def seed_key(seed: int) -> np.uint64:
    """A well-mixed key from any whole number."""
    with np.errstate(over="ignore"):
        plain = getattr(mix, "py_func", mix)  # there is none when compilation is switched off
        return plain(np.uint64(int(seed) % 2**64) + GOLDEN)


@kernel
def _hash_spans(buffer: np.ndarray, offsets: np.ndarray, key: np.uint64, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = hash_span(buffer, offsets[i], offsets[i + 1], key)


def hash_bytes(buffer: np.ndarray, offsets: np.ndarray, seed: int = 0) -> np.ndarray:
    """The uint64 hash of each `buffer[offsets[i]:offsets[i + 1]]`, for a uint8 `buffer`."""
    out = np.empty(len(offsets) - 1, np.uint64)
    offsets = read_only(np.asarray(offsets, np.int64))
    _hash_spans(read_only(buffer), offsets, seed_key(seed), out)
    return out


def _to_arrow(strings: Any) -> Any:
    try:
        return pa.array(strings, from_pandas=True)
    except (UnicodeError, pa.ArrowException):  # lone surrogates, or a dtype that Arrow lacks
        encoded = [s.encode("utf-8", "surrogatepass") if isinstance(s, str) else s for s in strings]
    try:
        return pa.array(encoded, from_pandas=True)
    except pa.ArrowException as error:
        raise TypeError(f"Expected only text or bytes. Convert the rest. ({error})") from None


def utf8(strings: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Text or bytes as `(buffer, offsets, present)`: uint8, n + 1 int64 and n bool, read-only.

    `strings` is a list, or a 1-D NumPy, pandas or Arrow array; Arrow's bytes are not copied.
    None and NaN are empty, and not `present`.
    """
    if isinstance(strings, np.ndarray) and strings.dtype.kind in "SUT":
        strings = strings.astype(object)  # Arrow would end a fixed-width string at its first NUL
    array = strings if isinstance(strings, pa.Array | pa.ChunkedArray) else _to_arrow(strings)
    if array.null_count == len(array):
        array = pa.nulls(len(array), pa.large_binary())
    try:
        array = array.cast(pa.large_binary())
    except pa.ArrowNotImplementedError:
        raise TypeError(f"Expected text or bytes, not {array.type}. Convert it first.") from None
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    present = array.is_valid().to_numpy(zero_copy_only=False)
    if array.null_count:
        array = array.fill_null(b"")  # a null may span stale bytes
    _, offsets, data = array.buffers()
    return (
        read_only(np.frombuffer(data or b"", np.uint8)),
        read_only(np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)),
        read_only(present),
    )


def hash_strings(strings: Any, seed: int = 0) -> np.ndarray:
    """The uint64 hash of each string that `utf8` takes. Text hashes as its UTF-8 bytes."""
    buffer, offsets, _ = utf8(strings)
    return hash_bytes(buffer, offsets, seed)
