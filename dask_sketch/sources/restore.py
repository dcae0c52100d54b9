"""From a few numbers for each row back to whole rows, in the user's kind of container."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dask_sketch.features.layout import Layout
from dask_sketch.sources.arrays import CHUNK_BYTES, check_real, from_zarr
from dask_sketch.sources.coordinates import unflatten
from dask_sketch.sources.frames import is_frame

Expand = Callable[[np.ndarray], np.ndarray]  # (..., k) to (..., d)


def restore(scores: Any, expand: Expand, shape: tuple[int, int], layout: Layout | None) -> Any:
    """`expand(scores)`, from `shape[0]` columns to `shape[1]`; lazy if `scores` is.

    Labelled scores come back on the coordinates or columns of `layout`, with masked ones NaN.
    """
    if isinstance(scores, xr.DataArray):
        return _cube(scores, expand, shape, layout)
    if not is_frame(scores):
        return _array(scores, expand, shape)
    _check_shape((0, *scores.shape[1:]), shape[0])
    if isinstance(scores, pd.DataFrame):
        return _table(expand, shape, layout, scores)
    convert = partial(_table, expand, shape, layout)
    return scores.map_partitions(convert, meta=convert(pd.DataFrame(np.empty((0, shape[0])))))


def _numbered(labels: Any) -> Any:
    """The places of scores named like pca0, pca1…, in the order of their numbers."""
    parts = [re.fullmatch(r"(\D*)(\d+)", str(label)) for label in labels]
    numbers = [int(part[2]) for part in parts if part]
    if len(numbers) < len(parts) or len({part[1] for part in parts if part}) > 1:
        return slice(None)
    return np.argsort(numbers, kind="stable")


def in_score_order(scores: Any) -> Any:
    """Labelled `scores` with the components last, in order. A frame's other columns follow them."""
    if is_frame(scores) and scores.ndim == 2:
        names = np.array([name for name in scores.columns if re.fullmatch(r"pca\d+", str(name))])
        ordered = names[_numbered(names)].tolist()
        return scores[ordered + [name for name in scores.columns if name not in ordered]]
    if not isinstance(scores, xr.DataArray):
        return scores
    named = [dim for dim in ("component_", "component") if dim in scores.dims]
    scores = scores.transpose(..., *named[:1])
    if scores.ndim and scores.dims[-1] in scores.coords:
        scores = scores[..., _numbered(scores[scores.dims[-1]].values)]
    return scores


def _check_shape(found: tuple[Any, ...], width: int) -> None:
    if len(found) < 2 or found[-1] != width:
        got = f"{found[-1]} columns" if len(found) > 1 else "fewer than two dimensions"
        raise ValueError(
            f"Expected rows of {width} scores, one for each component, but got {got}. Pass what "
            "transform gave."
        )


def _array(scores: Any, expand: Expand, shape: tuple[int, int]) -> Any:
    if isinstance(scores, zarr.Array):
        scores = from_zarr(scores)
    if isinstance(scores, np.ma.MaskedArray):
        scores = np.ma.filled(scores.astype(np.float64), np.nan)
    if not isinstance(scores, da.Array):
        scores = scores.toarray() if hasattr(scores, "toarray") else np.asarray(scores)
    _check_shape(scores.shape, shape[0])
    check_real(scores.dtype, "The array of scores")
    if not isinstance(scores, da.Array):
        return expand(scores)
    chunks: dict[int, int] = {scores.ndim - 1: -1}
    # Rows grow on the way back, and a chunk of scores can stand for a whole archive.
    most = 8 * CHUNK_BYTES // (8 * shape[1] * np.prod(scores.chunksize[1:-1]))
    if scores.chunksize[0] > most:
        chunks[0] = max(int(most), 1)
    scores = scores.rechunk(chunks)
    meta = np.empty((0,) * scores.ndim)
    return scores.map_blocks(expand, chunks=(*scores.chunks[:-1], shape[1:]), meta=meta)


def _table(
    expand: Expand, shape: tuple[int, int], layout: Layout | None, scores: pd.DataFrame
) -> pd.DataFrame:
    values = _array(
        scores.iloc[:, _numbered(scores.columns)].to_numpy(np.float64, na_value=np.nan),
        expand,
        shape,
    )
    if layout is None or layout.container != "table":
        return pd.DataFrame(values, scores.index)
    return pd.DataFrame(unflatten(values, layout, ("row",), "").values, scores.index, layout.names)


def _cube(
    scores: xr.DataArray, expand: Expand, shape: tuple[int, int], layout: Layout | None
) -> xr.DataArray | xr.Dataset:
    scores = in_score_order(scores)
    single = scores.ndim == 1
    values = _array(scores.data[None] if single else scores.data, expand, shape)
    dims = tuple(map(str, scores.dims[:-1]))
    result = unflatten(values[0] if single else values, layout, dims, "reconstruction")
    others = [name for name, c in scores.coords.items() if not set(c.dims) <= set(dims)]
    return result.assign_coords(scores.drop_vars(others).coords)
