"""Which features a row contributes to, as a function of a 64-bit key."""

import numpy as np

from dask_sketch.kernels.jit import as_int, inline, kernel

ALL, BLOCK, UNIFORM, BERNOULLI = range(4)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # odd, with evenly spread multiples


@inline
def mix(state: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser: a bijection that spreads every input bit."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inline
def unit(key: np.uint64, index: int) -> float:
    """The `index`-th uniform number in [0, 1) of the stream `key`."""
    bits = mix(key + np.uint64(index + 1) * GOLDEN)
    return as_int(bits >> np.uint64(11)) * 2.0**-53


@kernel
def draw(
    key: np.uint64, bernoulli: bool, count: int, among: int, taken: np.ndarray, out: np.ndarray
) -> int:
    """Write distinct numbers below `among` to `out`, and return how many.

    Exactly `count` of them, or each with chance `count / among`. `taken` is scratch: `among`
    falses, before and after.
    """
    if bernoulli:
        # The gaps between successes are geometric.
        rate = np.log1p(-count / among)
        found, at = 0, np.floor(np.log1p(-unit(key, 0)) / rate)
        while at < among:
            out[found] = as_int(at)
            found += 1
            at += 1 + np.floor(np.log1p(-unit(key, found)) / rate)
        return found
    for i in range(count):  # Floyd's algorithm
        top = among - count + i
        pick = min(as_int(unit(key, i) * (top + 1)), top)
        out[i] = top if taken[pick] else pick
        taken[out[i]] = True
    for i in range(count):
        taken[out[i]] = False
    return count
