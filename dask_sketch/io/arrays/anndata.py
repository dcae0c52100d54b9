"""AnnData's layout, which is the same in zarr and in HDF5: matrices, cell names and gene names."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import pandas as pd

from dask_sketch.io.arrays.compressed import Compressed, as_rows
from dask_sketch.io.arrays.contents import Entry, choose
from dask_sketch.io.files.base import ReadOptions
from dask_sketch.sources.annotated import Names, as_cube, with_gaps, with_names
from dask_sketch.sources.arrays import even_lengths, from_ranges

if TYPE_CHECKING:
    import h5py
    import scipy.sparse
    import zarr

_MOST_NAMES = 10**7  # more row names than this would take the driver's memory, so they stay lazy
_NAME_BYTES = 512  # a name's share of a chunk: it is copied several times, as a Python object


@dataclass(frozen=True)
class Backend:
    """What differs between zarr and HDF5. Each takes an array of that library."""

    portable: Callable[[Any], Any]  # gives what can be sliced later, and on a worker
    lazy: Callable[[Any], da.Array]


def _is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def _attr(node: h5py.Group | zarr.Group, *keys: str) -> Any:
    value = next((node.attrs[key] for key in keys if key in node.attrs), None)
    return value.decode() if isinstance(value, bytes) else value


def _encoding(node: h5py.Group | zarr.Group) -> str:
    return str(_attr(node, "encoding-type", "h5sparse_format"))  # the second is anndata 0.6's


def sparse_shape(node: Any) -> tuple[int, int] | None:
    """The shape of the sparse matrix that `node` encodes, if it is one."""
    if not (_is_group(node) and _encoding(node).startswith(("csr", "csc"))):
        return None
    n_rows, width = _attr(node, "shape", "h5sparse_shape")
    return int(n_rows), int(width)


def open_sparse(
    group: h5py.Group | zarr.Group, backend: Backend
) -> da.Array | scipy.sparse.csr_array:
    """The sparse matrix that `group` encodes, in CSR chunks."""
    data, indices, indptr = (backend.portable(group[key]) for key in ("data", "indices", "indptr"))
    shape = sparse_shape(group)
    assert shape is not None
    return as_rows(Compressed(data, indices, indptr, shape, _encoding(group).startswith("csc")))


def is_anndata(group: Any) -> bool:
    """Whether `group` is an annotated matrix."""
    return _encoding(group) == "anndata" or all(name in group for name in ("X", "obs", "var"))


def _plain(values: np.ndarray) -> np.ndarray:
    """`values`, with any text as Python's strings."""
    if values.dtype.kind not in "OSTU":
        return values
    texts = (v.decode("utf-8", "replace") if isinstance(v, bytes) else v for v in values.tolist())
    return np.fromiter(texts, object, len(values))


@dataclass(frozen=True)
class _Column:
    """A column of `obs` or `var`, in any of the ways that AnnData has stored one."""

    values: Any
    field: str | None = None  # early files hold a table as records
    categories: Any = None
    mask: Any = None

    def __call__(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        values = self.values[start:stop]
        values = _plain(values if self.field is None else values[self.field])
        absent = None if self.mask is None else self.mask[start:stop]
        if self.categories is not None:
            known = self.categories()
            if known.dtype.kind in "iu":  # a gap is -1
                return with_gaps(np.pad(known, (0, 1))[values], values < 0)
            known = np.append(known.astype(object), np.array([None]))
            return pd.Series(known[values]).infer_objects().to_numpy()
        return values if absent is None else with_gaps(values, absent)


def _column(node: Any, backend: Backend, categories: Any = None) -> _Column:
    if not _is_group(node):
        known = None if categories is None else _column(categories, backend)
        return _Column(backend.portable(node), categories=known)
    if "codes" in node:
        return _column(node["codes"], backend, node["categories"])
    return _Column(backend.portable(node["values"]), mask=backend.portable(node["mask"]))


def _table(root: Any, name: str, backend: Backend) -> tuple[_Column | None, dict[str, _Column]]:
    """The index of a table, and its other columns."""
    table = root.get(name)
    if table is None:
        return None, {}
    if not _is_group(table):
        index, *fields = table.dtype.names or (None,)
        records, columns = backend.portable(table), {}
        for key in fields:
            known = root.get(f"uns/{key}_categories")
            columns[key] = _Column(records, key, None if known is None else _column(known, backend))
        return _Column(records, index), columns
    order = _attr(table, "column-order")
    keys = [] if order is None else _plain(np.array(order, object).ravel()).tolist()
    index = table.get(str(_attr(table, "_index") or "_index"))
    old = table.get("__categories", {})
    columns = {k: _column(table[k], backend, old.get(k)) for k in keys if k in table}
    return None if index is None else _column(index, backend), columns


def _row_names(index: _Column | None, n_rows: int, lazy: bool) -> Any:
    if index is None or index.values.shape != (n_rows,):
        return None
    if not lazy and n_rows <= _MOST_NAMES:
        return index()
    lengths = even_lengths(n_rows, _NAME_BYTES)
    return from_ranges(index, lengths, (), np.empty(0, index(0, 1).dtype), "read-names")


def _shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a matrix, be it dense, sparse or a table."""
    if not _is_group(node):
        return tuple(node.shape) if node.dtype.kind in "biufc" and len(node.shape) == 2 else None
    if _encoding(node) == "dataframe":
        index = node[_attr(node, "_index")]
        n_rows = (index["values"] if _is_group(index) else index).shape[0]
        return n_rows, len(_attr(node, "column-order"))
    return sparse_shape(node)


def matrices(root: Any) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The path and shape of each matrix that has a row for each cell."""
    groups = {name: root.get(name) for name in ("layers", "obsm")}
    inner = [f"{n}/{key}" for n, group in groups.items() if _is_group(group) for key in group]
    for path in ("X", *sorted(inner), "raw/X", "raw.X"):
        if (node := root.get(path)) is not None and (shape := _shape(node)):
            yield path, shape


def names_a_matrix(root: zarr.Group, names: Sequence[str]) -> bool:
    """Whether any of `names` is one of `matrices`, the last part of one, or the folder of some."""
    return any({path, *path.split("/")} & set(names) for path, _ in matrices(root))


def _of_columns(columns: list[_Column], start: int, stop: int) -> np.ndarray:
    return np.column_stack([column(start, stop) for column in columns]).astype(np.float64)


def _open_table(
    root: h5py.Group | zarr.Group, path: str, n_rows: int, backend: Backend
) -> tuple[da.Array, Any]:
    _, columns = _table(root, path, backend)
    if texts := [key for key, column in columns.items() if column(0, 1).dtype.kind not in "biuf"]:
        raise ValueError(f"column {texts[0]!r} of {path!r} does not hold numbers")
    read, lengths = (
        partial(_of_columns, [*columns.values()]),
        even_lengths(n_rows, 8 * len(columns)),
    )
    matrix = from_ranges(read, lengths, (len(columns),), np.empty((0, 0)), "read-obsm")
    return matrix, np.array(list(columns), object)


def _open(root: Any, path: str, shape: Any, backend: Backend, options: ReadOptions) -> Any:
    node, genes = root[path], None
    if not path.startswith("obsm"):
        index, _ = _table(root, path[:-1] + "var" if path.startswith("raw") else "var", backend)
        genes = index() if index is not None and index.values.shape == shape[1:] else None
    if not _is_group(node):
        matrix = backend.lazy(node)
    elif sparse_shape(node):
        matrix = open_sparse(node, backend)
    else:
        matrix, genes = _open_table(root, path, shape[0], backend)
    index, columns = _table(root, "obs", backend)
    names = Names(_row_names(index, shape[0], options.lazy_names), genes, columns, path)
    dense_x = path == "X" and not _is_group(node)
    return as_cube(matrix, names, path) if dense_x else with_names(matrix, names)


def asked(options: ReadOptions, annotations: Mapping[str, Any], paths: Any) -> list[str]:
    """The matrices that `options` ask for. Columns of `obs`, for `by=`, come along anyway."""
    names = [options.var] if isinstance(options.var, str) else list(options.var or ())
    known = {name for path in paths for name in (path, posixpath.basename(path))}
    wanted = [name for name in names if name in known or name not in annotations]
    return wanted or names or [path for path in (options.matrix, "X") if path in paths][:1]


def open_annotated(root: Any, backend: Backend, options: ReadOptions, place: Any) -> Any:
    """The matrix that `options.var` names, which is X by default, with its labels."""
    shapes = dict(matrices(root))
    entries = [
        Entry(path, shape, True, partial(_open, root, path, shape, backend, options))
        for path, shape in shapes.items()
    ]
    return choose(entries, asked(options, _table(root, "obs", backend)[1], shapes) or None, place)
