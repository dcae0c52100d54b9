"""The writing half of .h5ad: an AnnData file with no X, a chunk at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.io.files.base import Output
from dask_sketch.io.write import parts
from dask_sketch.io.write.arrays import as_dataset, id_name, local_file
from dask_sketch.sources.annotated import OBS, VAR

if TYPE_CHECKING:
    import h5py


def _tagged(node: Any, kind: str, version: str) -> Any:
    node.attrs.update({"encoding-type": kind, "encoding-version": version})
    return node


def _as_text(values: np.ndarray) -> np.ndarray:
    return np.fromiter(map(str, values), object, len(values))


def _put(group: h5py.Group, name: str, values: Any, *, text: bool = False) -> None:
    import h5py

    if "/" in name:
        raise ValueError(f"A name in an .h5ad file cannot hold a slash, as {name!r} does.")
    text = text or values.dtype.kind not in "biuf"
    stored = group.create_dataset(name, values.shape, h5py.string_dtype() if text else values.dtype)
    _tagged(stored, "string-array" if text else "array", "0.2.0")
    if not isinstance(values, da.Array):
        stored[...] = _as_text(values) if text else values
    elif values.size:
        values = values.map_blocks(_as_text, meta=np.empty(0, object)) if text else values
        da.store(values, stored, scheduler="synchronous")


def _table(
    file: h5py.Group, name: str, index: da.Array | np.ndarray, columns: dict[str, Any]
) -> None:
    import h5py

    table = _tagged(file.create_group(name), "dataframe", "0.2.0")
    table.attrs["_index"] = "_index"
    table.attrs["column-order"] = np.array(list(columns), h5py.string_dtype())
    _put(table, "_index", index, text=True)
    for key, values in columns.items():
        _put(table, key, values)


def _dataset(result: Any, output: Output) -> xr.Dataset:
    if isinstance(result, pd.Series | pd.DataFrame):
        cells = {OBS: result.index.to_flat_index().to_numpy(object)}
        if result.ndim == 2 and result.dtypes.nunique() > 1:
            return xr.Dataset({str(k): (OBS, c.to_numpy()) for k, c in result.items()}, cells)
        return xr.Dataset({output.name: ((OBS, "column")[: result.ndim], result.values)}, cells)
    if id_name(result):
        return as_dataset(output.stage, result.rename_axis(index=OBS), output.name).swap_dims(
            row=OBS
        )
    return as_dataset(output.stage, result, output.name)


def write_h5ad(result: Any, output: Output) -> None:
    """A value for each cell goes to `obs`, and several to `obsm`; for genes, `var` and `varm`."""
    import h5py

    stage, dataset = output.stage, _dataset(result, output)
    arrays = {str(name): array.variable for name, array in dataset.data_vars.items()}
    named = [dim for dim in (OBS, VAR) if dim in dataset.dims]
    dim = named[0] if named else max(arrays.values(), key=lambda array: array.ndim).dims[0]
    axis, other = (VAR, OBS) if dim == VAR else (OBS, VAR)
    columns, groups = {}, {name: {} for name in ("obsm", "varm", "uns")}  # type: ignore[var-annotated]
    for number, (name, array) in enumerate(arrays.items(), 1):
        if array.ndim > 2:
            raise ValueError(f"{name!r} has more than two dimensions. Write it as .nc or .zarr.")
        values = array.transpose(dim, ..., missing_dims="ignore").data
        if dask.is_dask_collection(values):
            values = parts.measured(stage.section(number), values)
        if dim not in array.dims:
            groups["uns"][name] = values
        else:
            (columns if array.ndim == 1 else groups[f"{axis}m"])[name] = values
    index = dataset.variables[dim].data if dim in dataset.coords else da.arange(dataset.sizes[dim])
    with local_file(stage) as path, h5py.File(path, "w") as file:
        _tagged(file, "anndata", "0.1.0")
        _table(file, axis, index, columns)
        _table(file, other, np.empty(0, object), {})
        for name, members in groups.items():
            group = _tagged(file.create_group(name), "dict", "0.1.0")
            for key, values in members.items():
                _put(group, key, values)
