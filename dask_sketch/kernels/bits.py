"""What the summaries' kernels share: from an item's 64-bit word to places in a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dask_sketch.kernels.draws import GOLDEN, mix
from dask_sketch.kernels.jit import inline

ONE = np.uint64(1)
HALF = np.uint64(32)
LOW_HALF = np.uint64(2**32 - 1)


@inline
def probe(word: np.uint64, key: np.uint64, index: int) -> np.uint64:
    """The `index`-th independent hash of `word`."""
    return mix((word ^ key) * GOLDEN + mix(key + np.uint64(index)))


@inline
def below(bits: np.uint64, count: int) -> np.uint64:
    """A number below `count` (at most 2³²) from the high `bits`, with no division."""
    n = np.uint64(count)
    return ((bits >> HALF) * n + (((bits & LOW_HALF) * n) >> HALF)) >> HALF


def _bit_count(result: Any, build: Callable[[Any, Any, Any], Any]) -> Callable[[Any], Any]:
    """One of the processor's instructions that count the bits of a uint64."""

    def typed(context: Any, bits: Any) -> Any:
        return result(types.uint64), lambda target, builder, _, args: build(
            target, builder, args[0]
        )

    return intrinsic(typed)


count_ones = _bit_count(types.int64, lambda target, builder, bits: builder.ctpop(bits))
leading_zeros = _bit_count(
    types.uint64,
    lambda target, builder, bits: builder.ctlz(bits, target.get_constant(types.boolean, False)),
)
