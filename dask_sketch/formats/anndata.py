"""AnnData's conventions in zarr: sparse matrices, and the names of cells and genes."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr
import zarr

from dask_sketch.formats.ranges import even_lengths, from_ranges
from dask_sketch.sources.arrays import from_zarr

_MOST_NAMES = 10**7  # more row names than this would take the driver's memory
_MOST_CSC_VALUES = 2**27


def sparse_shape(group: zarr.Group) -> tuple[int, ...] | None:
    """The shape of the sparse matrix that `group` encodes, if it is one."""
    attrs: Any = group.attrs
    if attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
        return tuple(attrs["shape"])
    return None


def _csr_rows(data: Any, indices: Any, indptr: Any, width: int, start: int, stop: int) -> Any:
    pointers = indptr[start : stop + 1]
    stored = slice(int(pointers[0]), int(pointers[-1]))
    parts = (data[stored], indices[stored], pointers - pointers[0])
    rows = scipy.sparse.csr_array(parts, shape=(stop - start, width))
    rows.check_format()  # SciPy's loops trust the indices
    return rows


def open_sparse(group: Any) -> Any:
    """A lazy array of CSR chunks. A CSC matrix has no runs of rows, so it is loaded."""
    n_rows, width = group.attrs["shape"]
    data, indices, indptr = (group[name] for name in ("data", "indices", "indptr"))
    if group.attrs["encoding-type"] == "csc_matrix":
        if data.size > _MOST_CSC_VALUES:
            raise ValueError(
                f"{group.path!r} is stored by columns (CSC), and its {data.size:,} values are too "
                "many to load. Save it by rows (CSR)."
            )
        columns = scipy.sparse.csc_array((data[:], indices[:], indptr[:]), shape=(n_rows, width))
        columns.check_format()
        return columns.tocsr()
    read = partial(_csr_rows, data, indices, indptr, width)
    lengths = even_lengths(n_rows, 12 * data.size / max(n_rows, 1))
    meta = scipy.sparse.csr_array((0, 0), dtype=data.dtype)
    return from_ranges(read, lengths, (width,), meta, "read-csr")


def is_anndata(group: zarr.Group) -> bool:
    """Whether `group` is an annotated matrix, whose main array is X."""
    return all(name in group for name in ("X", "obs", "var"))


def _names(table: Any, length: int) -> np.ndarray | None:
    """The index of an `obs` or `var` table: a group of columns or, in early files, records."""
    if isinstance(table, zarr.Group):
        table = table.get(str(table.attrs.get("_index", "_index")))
    if isinstance(table, zarr.Group):  # text that may have gaps
        table = table.get("values")
    if table is None or table.shape != (length,) or length > _MOST_NAMES:
        return None
    names = table[:]
    names = names[names.dtype.names[0]] if names.dtype.names else names
    return np.char.decode(names, "utf-8") if names.dtype.kind == "S" else names.astype(object)


def open_annotated(group: zarr.Group, matrix: zarr.Array) -> xr.DataArray | da.Array:
    """A dense matrix of `group`, along `obs` and `var`."""
    if matrix.ndim != 2:
        return from_zarr(matrix)
    dims = ("obs", "var")
    names = {dim: _names(group[dim], n) for dim, n in zip(dims, matrix.shape, strict=True)}
    coords = {dim: values for dim, values in names.items() if values is not None}
    return xr.DataArray(from_zarr(matrix), coords, dims, matrix.basename)
