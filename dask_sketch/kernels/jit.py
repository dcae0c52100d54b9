"""The one way that loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

# For whole numbers in kernels. numba compiles a callee again for each literal that it is given.
as_int: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use: serial, without the GIL, cached where that is possible.

    Arithmetic is strict IEEE, so a row gives the same bits wherever it sits in a chunk.
    """
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # a read-only install and no writable cache folder
        return numba.njit(nogil=True, error_model="numpy")(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True)(function)


@intrinsic
def borrowed(_: Any, value: Any) -> Any:
    """An array, or a tuple that holds arrays, without reference counting.

    numba counts each array at each call with an atomic operation, which costs more than a small
    batch of rows. Use it only on a kernel's own arguments, which its caller keeps alive.
    """

    def strip(context: Any, builder: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, item)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        if isinstance(kind, types.BaseTuple):
            for index, member in enumerate(kind):
                part = strip(context, builder, member, builder.extract_value(item, index))
                item = builder.insert_value(item, part, index)
        return item

    return value(value), lambda context, builder, _, args: strip(context, builder, value, args[0])


def read_only(array: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view, so that a kernel is compiled for one kind of array."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def as_floats(rows: Any) -> np.ndarray:
    """Dense or sparse `rows` in one of the two forms that kernels are compiled for."""
    rows = rows.toarray() if hasattr(rows, "toarray") else rows
    dtype = np.float32 if np.can_cast(rows.dtype, np.float32) else np.float64
    return read_only(np.ascontiguousarray(rows, dtype))
