"""Sets of 64-bit members, stored end to end: set i is `members[starts[i]:starts[i + 1]]`."""

import numpy as np

from dask_sketch.kernels.draws import GOLDEN, mix
from dask_sketch.kernels.hashing import _word, hash_span
from dask_sketch.kernels.jit import inline, kernel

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
    for row in range(len(offsets) - 1):
        first = count = starts[row]
        at, end, begin = offsets[row], offsets[row + 1], offsets[row]
        while at < end:
            code, length = _character(text, at)
            role = roles[np.uint64(code)]
            if role == MARK:
                if begin == at:
                    begin += length
            elif role != LETTER or single:
                if begin < at:
                    out[count] = hash_span(text, begin, at, key)
                    count += 1
                begin = at if role == LETTER else at + length
            at += length
        if begin < end:
            out[count] = hash_span(text, begin, end, key)
            count += 1
        span = max(1, min(size, count - first))
        starts[row + 1] = count - span + 1
        for i in range(first, starts[row + 1]):
            state = out[i]
            for j in range(1, span):
                state = mix(state + GOLDEN) ^ out[np.uint64(i + j)]
            out[i] = state
    return starts, out[: starts[-1]]


@kernel
def hash_ended(text: np.ndarray, key: np.uint64, out: np.ndarray) -> bool:
    """`hash_span` of each token in `text`, where a NUL closes each, and seven spare bytes follow.

    Tells whether there were just `len(out)` tokens. Finding a token's end while hashing it takes
    half the time of doing one after the other.
    """
    one, eight, ones = np.uint64(1), np.uint64(8), np.uint64(0x0101010101010101)
    at, stop = np.uint64(0), np.uint64(len(text) - 7)
    for i in range(len(out)):
        state, start, nuls = key, at, np.uint64(0)
        while at < stop:
            word = _word(text, at)
            nuls = (word - ones) & ~word & (ones << np.uint64(7))  # the lowest marks the first NUL
            if nuls:
                break
            state = mix(state ^ word)
            at += eight
        if not nuls:
            return False
        before = ((nuls - one) & ~nuls) >> np.uint64(7)  # the bits of the bytes before it
        at += (((before & ones) * ones) >> np.uint64(56)) + one
        out[i] = mix(mix(state ^ (word & before)) + (at - start) * GOLDEN)
    return bool(at == stop)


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

    A member is hashed to 32 bits once, and the permutations are x ↦ factor × x + shift.
    """
    for row in range(len(out)):
        least, last = out[row], starts[row + 1] - 1
        least[:] = 0xFFFFFFFF
        for i in range(starts[row], last + 1, 4):  # four at a time, to load `least` less often
            a = np.uint32(mix(members[i] ^ key))
            b = np.uint32(mix(members[min(i + 1, last)] ^ key))
            c = np.uint32(mix(members[min(i + 2, last)] ^ key))
            d = np.uint32(mix(members[min(i + 3, last)] ^ key))
            for j in range(len(least)):
                factor, shift = factors[j], shifts[j]
                ab = min(np.uint32(factor * a + shift), np.uint32(factor * b + shift))
                cd = min(np.uint32(factor * c + shift), np.uint32(factor * d + shift))
                least[j] = min(least[j], min(ab, cd))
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
