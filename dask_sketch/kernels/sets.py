"""Sets of 64-bit members, stored end to end: set i is `members[starts[i]:starts[i + 1]]`."""

from typing import Any

import numpy as np
from llvmlite.ir import IRBuilder
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dask_sketch.kernels.draws import GOLDEN, mix
from dask_sketch.kernels.hashing import hash_span
from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import LANES, load, splat, store

HASH_STEP = 2 * LANES  # permutations whose factors, shifts and minima fit AVX2's registers
_MEMBER_STEP = 1024  # members that stay in the first-level cache while all permutations meet them
LETTER, MARK = 1, 2  # a mark belongs to the word before it, if any. Any other role parts words


@inline
def _character(text: np.ndarray, at: int) -> tuple[int, int]:
    """The code point that starts at `text[at]`, and its length in UTF-8."""
    code = np.int64(text[np.uint64(at)])
    if code < 0x80:
        return code, 1  # type: ignore[return-value]
    length = 2 if code < 0xE0 else 3 if code < 0xF0 else 4
    code &= 0xFF >> (length + 1)
    for i in range(1, length):
        code = (code << 6) | (text[at + i] & 0x3F)
    return code, length  # type: ignore[return-value]


@inline
def _find_words(
    text: np.ndarray,
    at: int,
    stop: int,
    roles: np.ndarray,
    single: bool,
    begins: np.ndarray,
    ends: np.ndarray,
) -> int:
    """Write where each word of `text[at:stop]` begins and ends, and give their number.

    Each character is written as a beginning and an end, and counts only if it is one. A branch
    there would be mispredicted at every word.
    """
    n_begun, n_ended, inside = 0, 0, False
    while at < stop:
        code, length = _character(text, at)
        role = roles[np.uint64(code)]
        is_letter = role == LETTER
        goes_on = inside & ((role == MARK) | (is_letter & (not single)))
        begins[np.uint64(n_begun)] = ends[np.uint64(n_ended)] = at
        n_begun += is_letter & (not goes_on)
        n_ended += inside & (not goes_on)
        inside = is_letter | goes_on
        at += length
    ends[n_ended] = stop
    return n_begun


@kernel
def shingle_texts(
    text: np.ndarray,
    offsets: np.ndarray,
    roles: np.ndarray,
    key: np.uint64,
    size: int,
    single: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """`(starts, members)`: a hash of each run of `size` words, in each UTF-8 text.

    A text with fewer words has one shingle, and a shingle of one word is that word's hash.
    `roles` has one for each code point. With `single`, each letter and its marks are a word.
    """
    starts = np.zeros(len(offsets), np.int64)
    out = np.empty((offsets[-1] - offsets[0] + len(offsets)) // (1 if single else 2) + 1, np.uint64)
    longest = np.max(offsets[1:] - offsets[:-1]) if len(offsets) > 1 else 0
    begins, ends = np.empty(longest + 1, np.int64), np.empty(longest + 1, np.int64)
    for row in range(len(offsets) - 1):
        n_words = _find_words(text, offsets[row], offsets[row + 1], roles, single, begins, ends)
        hashes = out[starts[row] :]
        for i in range(n_words):
            hashes[i] = hash_span(text, begins[i], ends[i], key)
        span = max(1, min(size, n_words))
        n_shingles = n_words - span + 1
        starts[row + 1] = starts[row] + n_shingles
        for i in range(n_shingles):
            state = hashes[i]
            for j in range(1, span):
                state = mix(state + GOLDEN) ^ hashes[np.uint64(i + j)]
            hashes[i] = state
    return starts, out[: starts[-1]]


@intrinsic
def _lesser(_: Any, a: Any, b: Any) -> Any:
    """The lesser of two unsigned numbers, in each lane."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return builder.select(builder.icmp_unsigned("<", *args), *args)

    return a(a, a), build


@kernel
def min_hashes(
    starts: np.ndarray,
    members: np.ndarray,
    key: np.uint64,
    factors: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out[i, j]` identifies the member of set i that comes first under permutation j.

    A member is hashed to 32 bits once, and the permutations are x ↦ factor × x + shift. Their
    number must be a multiple of `HASH_STEP`.
    """
    hashed = np.empty(_MEMBER_STEP, np.uint32)
    for row in range(len(out)):
        least = out[row]
        least[:] = 0xFFFFFFFF
        for first in range(starts[row], starts[row + 1], _MEMBER_STEP):
            count = min(starts[row + 1] - first, _MEMBER_STEP)
            for i in range(count):
                hashed[i] = mix(members[np.uint64(first + i)] ^ key)
            for low in range(0, len(least), HASH_STEP):
                high = low + LANES
                low_factors, high_factors = load(factors, low), load(factors, high)
                low_shifts, high_shifts = load(shifts, low), load(shifts, high)
                low_least, high_least = load(least, low), load(least, high)
                for i in range(count):
                    member = splat(hashed[i])
                    low_least = _lesser(low_least, low_factors * member + low_shifts)
                    high_least = _lesser(high_least, high_factors * member + high_shifts)
                store(least, low, low_least)
                store(least, high, high_least)
        # A member's low bits agree across the permutations, and b-bit hashes need them not to.
        for j in range(len(least)):
            least[j] = mix(np.uint64(least[j]) + np.uint64(j + 1) * GOLDEN)


@kernel
def set_digests(starts: np.ndarray, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A hash of each set, whatever its order. `weights` has their bits, or is empty for none."""
    out = np.zeros(len(starts) - 1, np.uint64)
    for row in range(len(out)):
        for i in range(starts[row], starts[row + 1]):
            state = mix(members[i] + GOLDEN)
            out[row] += mix(state ^ weights[i]) if len(weights) else state
    return out


@kernel
def vector_digests(words: np.ndarray) -> np.ndarray:
    """A hash of each row of uint64."""
    out = np.empty(len(words), np.uint64)
    for row in range(len(out)):
        own, total = words[row], np.uint64(0)
        for i in range(len(own)):
            total += mix(own[i] + np.uint64(i + 1) * GOLDEN)
        out[row] = total
    return out


@kernel
def overlaps(
    starts: np.ndarray,
    members: np.ndarray,
    other_starts: np.ndarray,
    other_members: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    """The members shared by sorted sets `left[i]` and, among the others, `right[i]`."""
    out = np.empty(len(left), np.int64)
    for pair in range(len(left)):
        i, i_end = starts[left[pair]], starts[left[pair] + 1]
        j, j_end = other_starts[right[pair]], other_starts[right[pair] + 1]
        common = 0
        while i < i_end and j < j_end:
            a, b = members[np.uint64(i)], other_members[np.uint64(j)]
            common += a == b
            i += a <= b
            j += b <= a
        out[pair] = common
    return out


@kernel
def sparse_dots(
    first: tuple[np.ndarray, np.ndarray, np.ndarray],
    second: tuple[np.ndarray, np.ndarray, np.ndarray],
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    """Dot products of sorted sets with weights, each given as (starts, members, weights)."""
    (starts, members, weights), (other_starts, other_members, other_weights) = first, second
    out = np.zeros(len(left))
    for pair in range(len(left)):
        i, i_end = starts[left[pair]], starts[left[pair] + 1]
        j, j_end = other_starts[right[pair]], other_starts[right[pair] + 1]
        while i < i_end and j < j_end:
            a, b = members[i], other_members[j]
            if a == b:
                out[pair] += weights[i] * other_weights[j]
            i += a <= b
            j += b <= a
    return out


@kernel
def dense_dots(
    first: np.ndarray, second: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The dot product of `first[left[i]]` and `second[right[i]]`, in float64."""
    out = np.empty(len(left))
    for pair in range(len(left)):
        a, b, total = first[left[pair]], second[right[pair]], 0.0
        for i in range(len(a)):
            total += np.float64(a[i]) * np.float64(b[i])
        out[pair] = total
    return out
