"""Which features a row contributes to, as a function of a 64-bit key."""

from typing import Any

import numpy as np

from dask_sketch.kernels.jit import as_int, inline, routine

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


@inline
def draw_exactly(key: np.uint64, count: int, among: int, taken: Any, out: Any) -> None:
    """Write `count` distinct numbers below `among` to `out`, by Floyd's algorithm.

    `taken` is scratch: `among` zeros, before and after.
    """
    for i in range(count):
        top = among - count + i
        pick = as_int(unit(key, i) * (top + 1))
        out[i] = top if pick > top or taken[pick] else pick
        taken[out[i]] = 1
    for i in range(count):
        taken[out[i]] = 0


@routine
def draw_bernoulli(key: np.uint64, count: int, among: int, out: Any) -> int:
    """Write each number below `among` to `out` with chance `count / among`; return how many."""
    # The gaps between successes are geometric.
    rate, found = np.log1p(-count / among), as_int(0)
    at = np.floor(np.log1p(-unit(key, found)) / rate)
    while at < among:
        out[found] = as_int(at)
        found += 1
        at += 1 + np.floor(np.log1p(-unit(key, found)) / rate)
    return found
