"""Sparse matrices stored as `data`, `indices` and `indptr`, read a run of rows at a time."""

import atexit
import shutil
import tempfile
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from dask_sketch.engine.run import cluster_client
from dask_sketch.sources.arrays import even_lengths, from_ranges

_BYTES_PER_VALUE = 12
_BLOCK_VALUES = 2**20  # of a CSC matrix, held at once while it is sorted into rows
_MOST_SENT_VALUES = 2**27  # a CSC matrix of up to this many is sent to a cluster from memory


@dataclass(frozen=True)
class Compressed:
    """The three arrays, each of which can be sliced and sent to workers."""

    data: Any
    indices: Any
    indptr: Any
    shape: tuple[int, int]
    by_columns: bool

    @property
    def n_values(self) -> int:
        return self.data.shape[0]

    def lines(self, start: int, stop: int) -> scipy.sparse.csr_array:
        """A run of its rows or, if it is stored by columns, of its columns laid on their side."""
        pointers = self.indptr[start : stop + 1]
        stored = slice(int(pointers[0]), int(pointers[-1]))
        parts = (self.data[stored], self.indices[stored], pointers - pointers[0])
        lines = scipy.sparse.csr_array(parts, shape=(stop - start, self.shape[not self.by_columns]))
        lines.check_format()  # SciPy's loops trust the indices
        return lines


def _record(matrix: Compressed) -> np.dtype:
    column = np.min_scalar_type(matrix.shape[1])
    return np.dtype([("row", np.int32), ("column", column), ("value", matrix.data.dtype)])


def _sorted_rows(matrix: Compressed, folder: str, start: int, stop: int) -> scipy.sparse.csr_array:
    try:
        found = np.fromfile(f"{folder}/{start}", _record(matrix))
    except FileNotFoundError:
        raise OSError(
            "A worker cannot see the temporary folder in which a CSC matrix was sorted into rows. "
            "Set TMPDIR to a disk that every worker shares, or save the matrix as CSR."
        ) from None
    entries = (found["value"], (found["row"], found["column"]))
    return scipy.sparse.csr_array(entries, shape=(stop - start, matrix.shape[1]))


def _sort_into_rows(matrix: Compressed, lengths: list[int]) -> str:
    """Copy a CSC matrix to a temporary file for each run of rows, in one read. Gives the folder."""
    folder = tempfile.mkdtemp(prefix="dask-sketch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    pointers, first = matrix.indptr[:], 0
    starts = np.cumsum([0, *lengths])
    while first < matrix.shape[1]:
        fitting = np.searchsorted(pointers, int(pointers[first]) + _BLOCK_VALUES, "right") - 1
        last = max(int(fitting), first + 1)
        block = matrix.lines(first, last).T.tocsr().tocoo()  # in order of rows
        records = np.empty(block.nnz, _record(matrix))
        records["column"], records["value"] = block.col + first, block.data
        records["row"] = block.row % lengths[0]
        runs = np.split(records, np.searchsorted(block.row, starts[1:-1]))
        for start, run in zip(starts, runs, strict=False):
            with open(f"{folder}/{start}", "ab") as file:
                run.tofile(file)
        first = last
    return folder


def as_rows(matrix: Compressed) -> da.Array | scipy.sparse.csr_array:
    """A lazy array of CSR chunks. A small CSC matrix, which has no runs of rows, is loaded."""
    n_rows, width = matrix.shape
    if matrix.indptr.shape != (matrix.shape[matrix.by_columns] + 1,):
        raise ValueError(f"a sparse matrix's indptr does not fit its shape, {matrix.shape}")
    lengths = even_lengths(n_rows, _BYTES_PER_VALUE * matrix.n_values / max(n_rows, 1))
    read: Any = matrix.lines
    if matrix.by_columns:
        if matrix.n_values <= (_BLOCK_VALUES if cluster_client() is None else _MOST_SENT_VALUES):
            return matrix.lines(0, width).T.tocsr()
        read = partial(_sorted_rows, matrix, _sort_into_rows(matrix, lengths))
    meta = scipy.sparse.csr_array((0, 0), dtype=matrix.data.dtype)
    return from_ranges(read, lengths, (width,), meta, "read-csr")
