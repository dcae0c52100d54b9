"""AnnData: .h5ad files, and objects in memory or backed by a file. anndata is never imported."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.io.arrays import anndata, hdf5
from dask_sketch.io.arrays.contents import Entry, choose
from dask_sketch.io.files.base import Format, ReadOptions
from dask_sketch.io.write.h5ad import write_h5ad
from dask_sketch.sources.annotated import Names, as_cube, with_gaps, with_names
from dask_sketch.sources.arrays import from_zarr
from dask_sketch.sources.frames import listed
from dask_sketch.sources.stored import library_of
from dask_sketch.store.locations import Location


def _backend(place: Location | None) -> anndata.Backend:
    """Without a `place` to open again, the user's own h5py objects are read."""
    portable = (lambda dataset: dataset) if place is None else partial(hdf5.Array.of, place)
    return anndata.Backend(portable, lambda dataset: hdf5.in_runs(portable(dataset)))


def _is_annotated(group: Any) -> bool:
    # In NetCDF, obs and var would be dimensions.
    return anndata.is_anndata(group) and "CLASS" not in getattr(group.get("obs"), "attrs", ())


def _confirms(place: Location) -> bool:
    try:
        with hdf5.opened(place) as file:
            return _is_annotated(file)
    except OSError:
        return place.suffix == ".h5ad"


def _read(place: Location, options: ReadOptions) -> Any:
    try:
        with hdf5.opened(place) as file:
            return anndata.open_annotated(file, _backend(place), options, place)
    except PermissionError:
        raise
    except (KeyError, OSError, TypeError, ValueError) as error:
        if str(error).startswith(str(place)):
            raise
        raise ValueError(f"{place} cannot be read as AnnData: {error}. Check the file.") from error


def _from_anndata(data: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "anndata" for kind in type(data).__mro__)


def _is_sparse_dataset(data: Any) -> bool:
    """Whether `data` is what a backed object gives for a sparse X."""
    return _from_anndata(data) and hasattr(data, "group") and hasattr(data, "to_memory")


def _holds(data: Any) -> bool:
    if library_of(data) == "h5py":
        return hasattr(data, "keys") and (_is_annotated(data) or bool(anndata.sparse_shape(data)))
    return _is_sparse_dataset(data) or (_from_anndata(data) and hasattr(data, "var_names"))


def _stored(node: Any) -> Any:
    """An h5py or zarr matrix, dense or sparse, as a lazy one."""
    in_hdf5 = library_of(node) == "h5py"
    backend = _backend(hdf5.place_of(node)) if in_hdf5 else anndata.Backend(lambda a: a, from_zarr)
    return anndata.open_sparse(node, backend) if hasattr(node, "keys") else backend.lazy(node)


def _take(rows: Any, columns: Any, chunk: Any, block_id: Any = None) -> Any:
    return chunk[rows[block_id[0]]][:, columns]


def _backed_view(view: Any) -> Any:
    """The X of a view of a backed object, which anndata would load; None if that is the only way.

    The view is found in its file by position, as cells and genes may have been renamed.
    """
    selection = getattr(view.layers, "subset_idx", None)
    if selection is None:
        return None
    matrix = _stored(view.file["X"])
    if not isinstance(matrix, da.Array):
        return None
    rows, columns = (np.arange(n)[at] for n, at in zip(matrix.shape, selection, strict=True))
    if (rows.shape, columns.shape) != ((view.n_obs,), (view.n_vars,)) or (np.diff(rows) <= 0).any():
        return None
    matrix = matrix.rechunk({1: -1})
    starts = np.cumsum((0, *matrix.chunks[0]))
    runs = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    take = partial(_take, [run - at for run, at in zip(runs, starts, strict=False)], columns)
    chunks = (tuple(map(len, runs)), (len(columns),))
    return matrix.map_blocks(take, chunks=chunks, meta=da.utils.meta_from_array(matrix))


def _x(data: Any) -> Any:
    backed_view = getattr(data, "isbacked", False) and data.is_view
    return found if backed_view and (found := _backed_view(data)) is not None else data.X


def _values(column: pd.Series) -> np.ndarray:
    values = pd.Series(column)
    if values.hasnans and (known := np.asarray(values.dropna())).dtype.kind in "iu":
        absent, whole = values.isna().to_numpy(), np.zeros(len(values), known.dtype)
        whole[~absent] = known
        return with_gaps(whole, absent)
    if values.dtype.kind in "biuf" and values.hasnans:
        return values.to_numpy(float, na_value=np.nan)
    return values.to_numpy()


def _annotation(table: pd.DataFrame, key: Any) -> np.ndarray:
    return _values(table[key])


def _labelled(get: Callable[[], Any], names: Names, path: str) -> Any:
    matrix = get()
    if isinstance(matrix, pd.DataFrame):
        if texts := [key for key, dtype in matrix.dtypes.items() if dtype.kind not in "biuf"]:
            raise ValueError(f"{path!r} has columns that are not numbers: {listed(texts)}.")
        names = replace(names, var=matrix.columns.to_numpy(object))
        matrix = matrix.to_numpy(float, na_value=np.nan)
    if _is_sparse_dataset(matrix):
        matrix = _stored(matrix.group)
    elif hasattr(matrix, "attrs"):
        matrix = _stored(matrix)
    if scipy.sparse.issparse(matrix):
        return with_names(scipy.sparse.csr_array(matrix), names)
    if not isinstance(matrix, da.Array):
        return as_cube(matrix if np.ma.is_masked(matrix) else np.asarray(matrix), names, path)
    dense = isinstance(da.utils.meta_from_array(matrix), np.ndarray)
    return as_cube(matrix, names, path) if dense else with_names(matrix.copy(), names)


def _entries(data: Any, columns: dict[str, Any]) -> list[Entry]:
    found: dict[str, tuple[Any, Any, Callable[[], Any]]] = {}  # shape, genes and how to get it
    if ("X" in data.file) if getattr(data, "isbacked", False) else _has_x(data):
        found["X"] = data.shape, data.var_names, partial(_x, data)
    for key in filter(None, getattr(data, "layers", ())):
        found[f"layers/{key}"] = data.shape, data.var_names, partial(getitem, data.layers, key)
    for key, matrix in getattr(data, "obsm", {}).items():
        if len(getattr(matrix, "shape", ())) == 2:
            found[f"obsm/{key}"] = matrix.shape, None, partial(getitem, data.obsm, key)
    if (raw := getattr(data, "raw", None)) is not None:
        found["raw/X"] = raw.shape, raw.var_names, partial(_x, raw)
    cells, entries = data.obs_names.to_numpy(object), []
    for path, (shape, genes, get) in found.items():
        names = Names(cells, None if genes is None else genes.to_numpy(object), columns, path)
        entries.append(Entry(path, shape, True, partial(_labelled, get, names, path)))
    return entries


def _has_x(data: Any) -> bool:
    return not hasattr(data, "obs") or data.X is not None  # `raw` has no obs, and always an X


def _read_object(data: Any, options: ReadOptions) -> Any:
    node = data.group if _is_sparse_dataset(data) else data
    if hasattr(node, "attrs") and anndata.sparse_shape(node):
        if options.var is not None:
            raise ValueError("This is one matrix, so there is nothing for var to choose.")
        return _stored(node)
    if library_of(data) == "h5py":
        return anndata.open_annotated(data, _backend(hdf5.place_of(data)), options, "The file")
    obs = getattr(data, "obs", pd.DataFrame())
    columns = {str(key): partial(_annotation, obs, key) for key in obs.columns}
    entries = _entries(data, columns)
    wanted = anndata.asked(options, columns, [entry.name for entry in entries])
    return choose(entries, wanted or None, "The AnnData object")


FORMAT = Format(
    "AnnData",
    (".h5ad",),
    _read,
    write_h5ad,
    magic=(hdf5.MAGIC,),
    confirms=_confirms,
    holds=_holds,
    read_object=_read_object,
    variables=True,
)
