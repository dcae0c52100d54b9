"""Hashing the strings in Python's own lists, with no copy of them.

Joining or converting many small strings takes several times as long as hashing them. So this reads
each through Python's stable C API, and it is the one kernel that holds the GIL while it works.
"""

from typing import Any

import numba
import numpy as np
from numba import types

from dask_sketch.kernels.hashing import hash_span
from dask_sketch.kernels.jit import kernel

_ADDRESS, _BYTES = types.intp, types.CPointer(types.uint8)
_take_gil = types.ExternalFunction("PyGILState_Ensure", types.intc())
_release_gil = types.ExternalFunction("PyGILState_Release", types.void(types.intc))
_clear_error = types.ExternalFunction("PyErr_Clear", types.void())
_item = types.ExternalFunction("PyList_GetItem", _ADDRESS(_ADDRESS, types.intp))
_size_of_bytes = types.ExternalFunction("PyBytes_Size", types.intp(_ADDRESS))
_content_of_bytes = types.ExternalFunction("PyBytes_AsString", _BYTES(_ADDRESS))
_utf8_of_text = types.ExternalFunction("PyUnicode_AsUTF8AndSize", _BYTES(_ADDRESS, _ADDRESS))


@kernel
def _hash_lists(
    lists: int, starts: np.ndarray, are_bytes: bool, key: np.uint64, out: np.ndarray
) -> bool:
    """`lists` is the address of a list of lists. The C API checks every index and every type."""
    size = np.zeros(1, np.intp)  # of the last token, or -1 if it could not be read
    gil = _take_gil()
    for row in range(len(starts) - 1):
        tokens = _item(lists, row)
        for place in range(starts[row + 1] - starts[row]):
            token, size[0] = _item(tokens, place), -1
            if not token:  # another thread has shortened the list
                break
            if are_bytes:
                content, size[0] = _content_of_bytes(token), _size_of_bytes(token)
            else:
                content = _utf8_of_text(token, size.ctypes.data)
            if size[0] < 0:
                break
            token_hash = hash_span(numba.carray(content, size[0]), 0, size[0], key)
            out[np.uint64(starts[row] - starts[0] + place)] = token_hash
        if size[0] < 0:
            _clear_error()
            break
    _release_gil(gil)
    return bool(size[0] >= 0)


def hash_tokens(rows: Any, starts: np.ndarray, key: np.uint64, out: np.ndarray) -> bool:
    """Write `hash_span` of each token of `rows`. Row i has `starts[i + 1] - starts[i]` tokens.

    Tells whether it could, which needs them to be all bytes, or all text that is valid Unicode.
    """
    first = next((token for row in rows for token in row), b"")
    if not isinstance(first, str | bytes):
        return False
    lists = [row if type(row) is list else list(row) for row in rows]
    if not (len(starts) == len(lists) + 1 and len(out) == starts[-1] - starts[0]):
        raise ValueError("starts and out do not fit the rows.")
    return _hash_lists(id(lists), starts, isinstance(first, bytes), key, out)
