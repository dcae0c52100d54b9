"""Checks on a chunk before a kernel, or one of SciPy's, sees it. Neither checks bounds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse


def checked_chunk(chunk: Any, declared: Sequence[float]) -> Any:
    """`chunk` as an array, if it is well formed and has the `declared` shape (NaN: any length)."""
    if scipy.sparse.issparse(chunk) or hasattr(chunk, "to_scipy_sparse"):
        chunk = checked_sparse(chunk)
    elif not isinstance(chunk, np.ma.MaskedArray):
        chunk = np.asarray(chunk)
    if len(chunk.shape) != len(declared) or any(
        found != length and not math.isnan(length)
        for found, length in zip(chunk.shape, declared, strict=True)
    ):
        raise ValueError(
            f"A chunk of the dask array has shape {chunk.shape}, where {tuple(declared)} was "
            "declared. Give map_blocks or from_delayed the right shape, with NaN for numbers of "
            "rows that are not known."
        )
    return chunk


def checked_numbers(values: Any, declared: np.dtype) -> Any:
    """`values`, which must be real numbers if such were declared.

    Any real dtype will do, as dask does not cast a chunk to the declared one either.
    """
    if declared.kind not in "biuf" or values.dtype.kind in "biuf":
        return values
    if values.dtype == object and not any(isinstance(v, str | bytes) for v in values.flat):
        try:
            return values.astype(np.float64)
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"A chunk of the dask array holds {values.dtype}, where {declared} was declared. Make the "
        "function that computes it return real numbers."
    )


def checked_sparse(matrix: Any) -> Any:
    """A sparse array whose indices are all in range. SciPy's matrices come back as CSR arrays."""
    if matrix.format in ("lil", "dok", "dia"):
        matrix = matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix.asformat("coo")
    if hasattr(matrix, "indptr"):
        _check_compressed(matrix, *_compressed_shape(matrix))
    else:
        for indices, length in zip(matrix.coords, matrix.shape, strict=True):
            _require(len(indices) == len(matrix.data), "it has not one index for each value")
            _check_indices(indices, length)
    if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
        return scipy.sparse.csr_array(matrix)
    return matrix


def in_column_order(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """`rows` with columns that ascend. Repeated entries are added, as they are by `toarray`."""
    # A new object, because SciPy remembers what it found even if the indices are then edited.
    rows = scipy.sparse.csr_array((rows.data, rows.indices, rows.indptr), shape=rows.shape)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def _compressed_shape(matrix: Any) -> tuple[int, int]:
    """How many lines `indptr` delimits, and how long each is."""
    if not scipy.sparse.issparse(matrix):  # the `sparse` package compresses any set of axes
        compressed = matrix.compressed_axes or ()
        lines = [n for axis, n in enumerate(matrix.shape) if axis in compressed]
        others = [n for axis, n in enumerate(matrix.shape) if axis not in compressed]
        return math.prod(lines), math.prod(others)
    n_rows, n_columns = matrix.shape if matrix.ndim == 2 else (1, *matrix.shape)
    if matrix.format == "bsr":
        return n_rows // matrix.blocksize[0], n_columns // matrix.blocksize[1]
    return (n_columns, n_rows) if matrix.format == "csc" else (n_rows, n_columns)


def _check_compressed(matrix: Any, n_lines: int, length: int) -> None:
    # SciPy's own `check_format` edits the matrix, and skips these tests if indptr ends in zero.
    indptr, indices = np.asarray(matrix.indptr), matrix.indices
    _require(indptr.shape == (n_lines + 1,), "indptr does not fit its shape")
    _require(indptr.dtype.kind in "iu", "indptr does not hold integers")
    _require(indptr[0] == 0 and (indptr[:-1] <= indptr[1:]).all(), "indptr does not rise from 0")
    _require(len(indices) == len(matrix.data), "it has not one index for each value")
    _require(indptr[-1] <= len(indices), "indptr runs past the values")
    _check_indices(indices[: indptr[-1]], length)


def _check_indices(indices: np.ndarray, length: int) -> None:
    if indices.size:
        _require(indices.ndim == 1 and indices.dtype.kind in "iu", "its indices are not integers")
        _require(indices.min() >= 0 and indices.max() < length, "an index is out of range")


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(f"The sparse matrix is damaged: {fault}. Build it again.")
