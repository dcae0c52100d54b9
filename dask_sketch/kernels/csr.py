"""Sparse rows in the one form that kernels are compiled for, and their offsets from a centre."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from dask_sketch.kernels.jit import read_only

#: Rows in memory, of shape (n, d).
Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array

_SLICE_VALUES = 2**20  # bounds the copy that centring makes
# Past this share of the columns, vector instructions on dense rows beat skipping the zeros.
_MOST_STORED = 1 / 8


class Entries(NamedTuple):
    """Row i has `values[starts[i]:starts[i + 1]]` in those `columns`, which ascend."""

    starts: np.ndarray  # int64
    columns: np.ndarray  # int32
    values: np.ndarray  # float64

    @classmethod
    def of(cls, rows: scipy.sparse.csr_array) -> "Entries":
        """The arrays of `rows`, which `canonical` or `centred` gave."""
        parts = (rows.indptr, np.int64), (rows.indices, np.int32), (rows.data, np.float64)
        return cls(*(read_only(part.astype(dtype, copy=False)) for part, dtype in parts))


def dense(rows: Matrix) -> np.ndarray:
    """`rows` as a NumPy array, which is a copy only if they were sparse."""
    return rows.toarray() if scipy.sparse.issparse(rows) else rows  # type: ignore[union-attr]


def canonical(rows: Any) -> scipy.sparse.csr_array:
    """`rows` as float64, with ascending columns that are in range and never repeat."""
    rows = scipy.sparse.csr_array(rows)
    try:
        rows.check_format(full_check=True)  # kernels check no bounds
    except ValueError as error:
        raise ValueError(f"The sparse matrix is damaged: {error}. Build it again.") from None
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows.astype(np.float64, copy=False)


def centred(rows: Any, center: np.ndarray) -> scipy.sparse.csr_array:
    """`rows − center`, which stays sparse in the columns where `center` is zero."""
    rows, columns = canonical(rows), np.flatnonzero(center)
    if not columns.size:
        return rows
    n = rows.shape[0]
    parts = np.tile(center[columns], n), np.tile(columns, n), np.arange(n + 1) * columns.size
    return rows - scipy.sparse.csr_array(parts, shape=rows.shape)


def stored_per_row(rows: Any, center: np.ndarray) -> float:
    """About how many values each of the `centred` rows stores."""
    return rows.nnz / max(rows.shape[0], 1) + np.count_nonzero(center)


def stays_sparse(rows: Any, center: np.ndarray) -> bool:
    """Whether `rows` are sparse, and are best kept so once `center` is subtracted."""
    if not scipy.sparse.issparse(rows):
        return False
    return stored_per_row(rows, center) <= _MOST_STORED * center.size


def centred_slices(rows: Any, center: np.ndarray) -> Iterator[tuple[slice, Any]]:
    """`centred`, some rows at a time."""
    step = max(1, int(_SLICE_VALUES / max(stored_per_row(rows, center), 1)))
    for start in range(0, rows.shape[0], step):
        part = slice(start, start + step)
        yield part, centred(rows if step >= rows.shape[0] else rows[part], center)


def largest(rows: Any, units: Any = 1.0) -> np.ndarray:
    """The largest |value| / unit in each of dense or CSR `rows`; NaN where there is one."""
    with np.errstate(over="ignore", invalid="ignore"):
        if not scipy.sparse.issparse(rows):
            return (np.abs(rows) / units).max(axis=1)
        sizes = np.abs(rows.data) / (units[rows.indices] if np.ndim(units) else units)
        result, filled = np.zeros(rows.shape[0]), np.diff(rows.indptr) > 0
        result[filled] = np.maximum.reduceat(sizes, rows.indptr[:-1][filled])
    return result
