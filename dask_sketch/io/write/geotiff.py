"""The writing half of GeoTIFF: tiled and compressed, a window at a time."""

import colorsys
import itertools
import warnings
from collections.abc import Iterable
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
_STORAGE = {
    "tiled": True,
    "blockxsize": _TILE,
    "blockysize": _TILE,
    "interleave": "band",
    "compress": "deflate",
    "zlevel": 1,
    "bigtiff": "if_safer",
}
_GOLDEN = (5**0.5 - 1) / 2  # hues this far apart never repeat, and neighbours differ the most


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


def _label_type(parts_of_labels: Iterable[np.ndarray]) -> np.dtype:
    """The smallest signed type that holds these labels, and the −1 of a row that was skipped."""
    low = high = 0
    for labels in parts_of_labels:
        low, high = min(low, int(labels.min())), max(high, int(labels.max()))
    return np.min_scalar_type(min(low, -high - 1))


def _colour(label: int) -> str:
    """An entry of a VRT's colour table. A label has the same colour in every image."""
    hue, saturation, value = (0.58 + label * _GOLDEN) % 1, 0.7, (0.9, 0.65, 0.8)[label % 3]
    red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(hue, saturation, value))
    return f'<Entry c1="{red}" c2="{green}" c3="{blue}" c4="255"/>'


def _with_colour_table(path: str, profile: dict[str, Any]) -> Any:
    """A new image of one int8 band with a colour table, open for writing.

    GDAL puts a colour table in a TIFF only for unsigned values, which have no −1. It does so for
    signed bytes too when it copies unsigned ones, so this starts as a copy of an empty image.
    """
    import rasterio.shutil

    empty = (
        f'<VRTDataset rasterXSize="{profile["width"]}" rasterYSize="{profile["height"]}">'
        '<VRTRasterBand dataType="Byte" band="1"><NoDataValue>-1</NoDataValue>'
        f"<ColorInterp>Palette</ColorInterp><ColorTable>{''.join(map(_colour, range(128)))}"
        "</ColorTable></VRTRasterBand></VRTDataset>"
    )
    rasterio.shutil.copy(empty, path, "GTiff", pixeltype="signedbyte", sparse_ok=True, **_STORAGE)
    file = rasterio.open(path, "r+")
    file.transform = profile["transform"]
    if profile["crs"]:
        file.crs = profile["crs"]
    return file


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
    windows = da.core.slices_from_chunks(values.chunks)

    def read(index: int) -> np.ndarray:
        return np.frombuffer(parts.read_part(stage, index), values.dtype)

    dtype, nodata = values.dtype, _nodata(images, values.dtype)
    are_labels = first.name == "label" and len(images) == 1 and dtype.kind == "i" and nodata == -1
    if are_labels:
        dtype = _label_type(map(read, range(len(windows))))
    profile = {
        **dict(zip(("count", "height", "width"), values.shape, strict=True)),
        "dtype": dtype,
        "crs": crs and rasterio.CRS.from_wkt(crs.to_wkt()),
        "transform": transform,
        "nodata": nodata,
    }
    with (
        local_file(stage) as path,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        if are_labels and dtype == np.int8 and len(values) == 1:
            file = _with_colour_table(path, profile)
        else:
            file = rasterio.open(
                path, "w", "GTiff", photometric="minisblack", **profile, **_STORAGE
            )
        with file:
            file.descriptions = [n for item in images.items() for n in _band_names(*item)]
            for index, (_, rows, columns) in enumerate(windows):
                shape = (len(values), rows.stop - rows.start, columns.stop - columns.start)
                file.write(
                    read(index).reshape(shape).astype(dtype, copy=False),
                    window=rasterio.windows.Window.from_slices(rows, columns),
                )
