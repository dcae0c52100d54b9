"""The writing half of GeoTIFF: tiled and compressed, a window at a time."""

import itertools
import warnings
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dask_sketch.io.arrays import georeference
from dask_sketch.io.files.base import Output
from dask_sketch.io.write import parts
from dask_sketch.io.write.arrays import local_file
from dask_sketch.sources.images import BAND_NAME

_TILE = 256
_WINDOW_BYTES = 2**24
_CACHE_BYTES = 2**24  # GDAL would keep written tiles in a twentieth of the machine's memory
_MOST_BANDS = 2**16 - 1


def rasterio_module() -> Any:
    """rasterio, or an error that says how to get it."""
    try:
        import pyproj  # noqa: F401
        import rasterio
    except ImportError as error:
        raise ValueError(
            "GeoTIFF needs rasterio and pyproj. Install them: pip install rasterio pyproj"
        ) from error
    return rasterio


def _images(result: Any, name: str) -> dict[str, xr.DataArray]:
    """The variables that lie on the ground, each with its horizontal dimensions last."""
    arrays: dict[Any, xr.DataArray] = {name: result} if isinstance(result, xr.DataArray) else {}
    arrays = dict(result.data_vars) if isinstance(result, xr.Dataset) else arrays
    dims = {key: georeference.spatial_dims(array) for key, array in arrays.items()}
    if len(grids := set(dims.values()) - {None}) != 1:
        raise ValueError(
            "A GeoTIFF holds an image, and this result does not lie along y and x, or latitude and "
            "longitude. Make pixels the rows, with sample_dims= (--sample-dims), or write .nc."
        )
    (grid,) = grids
    assert grid is not None
    return {str(key): array.transpose(..., *grid) for key, array in arrays.items() if dims[key]}


def _band_names(name: str, image: xr.DataArray) -> list[str]:
    if image.ndim == 3 and BAND_NAME in image.coords:
        return [str(label) for label in image[BAND_NAME].values]
    labels = [image[dim].to_index().astype(str) for dim in image.dims[:-2]]
    return [" ".join((name, *at)) for at in itertools.product(*labels)]


def _stacked(images: dict[str, xr.DataArray]) -> da.Array:
    """All the bands, in chunks of whole tiles: a compressed tile is best written once."""
    arrays = [da.asarray(image.data) for image in images.values()]
    values = da.concatenate([array.reshape(-1, *array.shape[-2:]) for array in arrays])
    parts.check_numbers(values.dtype)
    if values.dtype.kind == "b" or values.dtype == np.float16:
        values = values.astype(np.uint8 if values.dtype.kind == "b" else np.float32)
    room = max(1, _WINDOW_BYTES // (len(values) * values.itemsize * _TILE**2))  # in tiles
    tall, wide = (max(1, round(length / _TILE)) for length in values.chunksize[1:])
    wide = min(wide, room)
    return values.rechunk((-1, _TILE * min(tall, room // wide), _TILE * wide))


def _nodata(images: dict[str, xr.DataArray], dtype: np.dtype) -> float | None:
    """What marks a row that was skipped: NaN among scores, and -1 among labels."""
    if dtype.kind == "f":
        return np.nan
    image = next(iter(images.values()))
    declared = image.attrs.get("_FillValue", image.attrs.get("nodata"))
    return -1 if declared is None and image.name == "label" and dtype.kind == "i" else declared


def write_geotiff(result: Any, output: Output) -> None:
    """One file, with a band for each cluster, component or other step along a third dimension."""
    rasterio, stage = rasterio_module(), output.stage
    images = _images(result, output.name)
    first = next(iter(images.values()))
    y, x = first.dims[-2:]
    crs = georeference.crs_of(first, x)
    transform = georeference.transform_of(first, y, x, crs)
    values = _stacked(images)
    if len(values) > _MOST_BANDS:
        raise ValueError(f"A GeoTIFF cannot hold {len(values):,} bands. Write .nc or .zarr.")
    encode = partial(parts.encode_rows, values.dtype)
    parts.save_parts(stage, values.to_delayed().ravel().tolist(), encode, output.local)
    profile = {
        **dict(zip(("count", "height", "width"), values.shape, strict=True)),
        "dtype": values.dtype,
        "crs": crs and rasterio.CRS.from_wkt(crs.to_wkt()),
        "transform": transform,
        "nodata": _nodata(images, values.dtype),
        "tiled": True,
        "blockxsize": _TILE,
        "blockysize": _TILE,
        "interleave": "band",
        "photometric": "minisblack",
        "compress": "deflate",
        "zlevel": 1,
        "bigtiff": "if_safer",
    }
    with (
        local_file(stage) as path,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", "GTiff", **profile) as file:
            file.descriptions = [n for item in images.items() for n in _band_names(*item)]
            for index, (_, rows, columns) in enumerate(da.core.slices_from_chunks(values.chunks)):
                window = np.frombuffer(parts.read_part(stage, index), values.dtype)
                shape = (len(values), rows.stop - rows.start, columns.stop - columns.start)
                file.write(
                    window.reshape(shape), window=rasterio.windows.Window.from_slices(rows, columns)
                )
