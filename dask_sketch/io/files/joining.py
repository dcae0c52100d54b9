"""What several files hold, as one array, cube or frame. Each has been decoded on its own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from dask_sketch.features.layout import order_by_name
from dask_sketch.io.files.join_cubes import join_cubes
from dask_sketch.sources import annotated
from dask_sketch.sources.annotated import Names
from dask_sketch.sources.arrays import chunked
from dask_sketch.sources.frames import is_frame, listed
from dask_sketch.store.locations import Location


def _frames(frames: Sequence[Any], places: Sequence[Location]) -> Any:
    import dask.dataframe as dd

    columns = list(frames[0].columns)
    for frame, place in zip(frames, places, strict=True):
        if odd := sorted(map(str, set(frame.columns) ^ set(columns))):
            raise ValueError(
                f"{place} and {places[0]} differ in their columns: {listed(odd)}. Choose those "
                "that they share with columns= (--columns)."
            )
    if all(isinstance(frame, pd.DataFrame) for frame in frames):
        numbered = all(isinstance(frame.index, pd.RangeIndex) for frame in frames)
        return pd.concat(frames, ignore_index=numbered)
    return dd.concat([frame[columns] for frame in frames], ignore_unknown_divisions=True)


def _lazy(array: Any) -> da.Array:
    array = array.data if isinstance(array, xr.DataArray) else array
    if not scipy.sparse.issparse(array):
        return array if isinstance(array, da.Array) else chunked(array)
    return _sparse(chunked(array))


def _sparse(array: da.Array) -> da.Array:
    meta = scipy.sparse.csr_array((0, 0), dtype=array.dtype)
    return array.map_blocks(scipy.sparse.csr_array, meta=meta)


def _arrays(arrays: Sequence[da.Array], places: Sequence[Location]) -> da.Array:
    for array, place in zip(arrays, places, strict=True):
        if array.shape[1:] != arrays[0].shape[1:]:
            raise ValueError(
                f"The rows of {place} have shape {array.shape[1:]}, and those of {places[0]} have "
                f"{arrays[0].shape[1:]}. Open only files whose rows are alike."
            )
    if any(scipy.sparse.issparse(da.utils.meta_from_array(array)) for array in arrays):
        arrays = [_sparse(array) for array in arrays]
    return da.concatenate(arrays)


def _all_of(columns: Sequence[Any]) -> np.ndarray:
    parts = [column() for column in columns]
    mixed = len({part.dtype for part in parts}) > 1  # as when only one file has a gap
    exact = mixed and any(map(annotated.exceeds_floats, parts))
    return np.concatenate(parts, dtype=object if exact else None)


def _annotated(matrices: Sequence[Any], names: list[Names], places: Sequence[Location]) -> Any:
    """The cells of several AnnData files, with their genes in the order of the first."""
    genes, arrays = names[0].var, [_lazy(matrix) for matrix in matrices]
    for at, (own, place) in enumerate(zip(names, places, strict=True)):
        if genes is None or own.var is None:
            continue
        if set(own.var) != set(genes):
            raise ValueError(
                f"{place} and {places[0]} differ in their genes. Join them with anndata's "
                "concat_on_disk, which can take those that they share."
            )
        arrays[at] = annotated.reordered(arrays[at], order_by_name(list(own.var), list(genes)))
    cells = [own.obs for own in names]
    shared = [key for key in names[0].columns if all(key in own.columns for own in names)]
    columns = {key: partial(_all_of, [own.columns[key] for own in names]) for key in shared}
    obs = None if any(c is None for c in cells) else np.concatenate(cells)
    joined = Names(obs, genes, columns, names[0].path)
    if all(isinstance(matrix, xr.DataArray) for matrix in matrices):
        return annotated.as_cube(_arrays(arrays, places), joined, matrices[0].name)
    return annotated.with_names(_arrays(arrays, places), joined)


def join(contents: Sequence[Any], places: Sequence[Location]) -> Any:
    """The rows of all of `contents`, which were read from `places`."""
    names = [found for content in contents if (found := annotated.names_on(content))]
    if len(names) == len(contents):
        return _annotated(contents, names, places)
    if all(map(is_frame, contents)):
        return _frames(contents, places)
    cubes = [isinstance(content, xr.DataArray | xr.Dataset) for content in contents]
    if all(cubes):
        return join_cubes(contents, places)
    if any(cubes):
        raise ValueError(
            f"{places[cubes.index(True)]} names its dimensions and {places[cubes.index(False)]} "
            "does not, so their columns cannot be matched. Open them apart."
        )
    return _arrays([_lazy(content) for content in contents], places)
