"""Between GDAL's CRS and affine transform, and xarray's coordinates and CF grid mapping."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dask_sketch.sources import grid_mapping

MAPPING = "spatial_ref"  # rioxarray's name for it
_PIXELS = "pixels"  # the units of a grid that is rotated or has no place on the ground
_AXES = {
    "Y": {"y", "lat", "latitude", "northing", "projection_y_coordinate", "grid_latitude", "rlat"},
    "X": {"x", "lon", "longitude", "easting", "projection_x_coordinate", "grid_longitude", "rlon"},
}
_TOLERANCE = 0.02  # of a pixel: coordinates in float32 are that rough on fine grids
_METRES = {"km": 1000.0, "kilometre": 1000.0, "kilometer": 1000.0, "m": 1.0, "metre": 1.0}


def coordinates(crs: Any, transform: Any, height: int, width: int) -> dict[str, xr.Variable]:
    """`y` and `x` at the centres of pixels, and the grid mapping."""
    import pyproj

    mapping, axes = {}, {}
    if crs:
        known = pyproj.CRS.from_wkt(crs.to_wkt())
        mapping = known.to_cf() | dict.fromkeys(("crs_wkt", MAPPING), crs.to_wkt())
        axes = {axis.get("axis"): axis for axis in known.cs_to_cf()}
    mapping["GeoTransform"] = " ".join(map(repr, transform.to_gdal()))
    y, x = np.arange(height) + 0.5, np.arange(width) + 0.5
    if transform.b or transform.d:
        axes = {axis: {"units": _PIXELS} for axis in _AXES}
    else:
        y, x = transform.f + transform.e * y, transform.c + transform.a * x
    return {
        "y": xr.Variable("y", y, axes.get("Y", {}) | {"axis": "Y"}),
        "x": xr.Variable("x", x, axes.get("X", {}) | {"axis": "X"}),
        MAPPING: xr.Variable((), np.int32(0), mapping),
    }


def axis_of(array: xr.DataArray | xr.Dataset, dim: Hashable) -> str | None:
    """Which horizontal axis, "Y" or "X", `dim` is, going by its name or attributes."""
    attrs = array[dim].attrs
    words = {str(word).lower() for word in (dim, attrs.get("axis"), attrs.get("standard_name"))}
    return next((axis for axis, names in _AXES.items() if words & names), None)


def spatial_dims(array: xr.DataArray) -> tuple[Any, Any] | None:
    """The names of the dimensions that run north and east, if it has both."""
    found = {axis_of(array, dim): dim for dim in array.dims}
    return (found["Y"], found["X"]) if found.keys() >= {"X", "Y"} else None


def _mapping(array: xr.DataArray) -> dict[str, Any]:
    return next(iter(grid_mapping.find(array)[1].values()), {})


def crs_of(array: xr.DataArray, x: Any) -> Any:
    """The `pyproj.CRS` of `array`, or None. Plain longitudes and latitudes are taken for WGS 84."""
    import pyproj

    attrs = _mapping(array)
    if attrs.keys() & {"crs_wkt", MAPPING, "grid_mapping_name"}:
        try:
            return pyproj.CRS.from_cf(attrs)
        except (KeyError, pyproj.exceptions.CRSError) as error:
            raise ValueError(
                f"The grid mapping gives no CRS ({error}). Write .nc, which keeps it as it is."
            ) from error
    degrees = str(array[x].attrs.get("units")).lower() in ("degrees_east", "degree_east")
    return pyproj.CRS.from_epsg(4326) if degrees or str(x).lower() in ("lon", "longitude") else None


def _axis(
    array: xr.DataArray, dim: Hashable, crs: Any, edge: float, step: float
) -> tuple[float, float]:
    """The outer edge and the step of a coordinate. Those given are kept if they still fit it."""
    values = np.asarray(array[dim], np.float64)
    if crs is not None and crs.is_projected and array[dim].attrs.get("units") in _METRES:
        values = values * _METRES[array[dim].units] / crs.axis_info[0].unit_conversion_factor
    centres = np.arange(len(values)) + 0.5
    if np.abs(edge + step * centres - values).max() <= 1e-6 * abs(step):
        return edge, step
    if len(values) > 1:
        step = (values[-1] - values[0]) / (len(values) - 1)
    edge = values[0] - step / 2
    if not np.abs(edge + step * centres - values).max() < _TOLERANCE * abs(step):
        raise ValueError(
            f"Coordinate {dim!r} is not evenly spaced, as a GeoTIFF's pixels are. Write .nc or "
            ".zarr, or regrid."
        )
    return edge, step


def transform_of(array: xr.DataArray, y: Any, x: Any, crs: Any) -> Any:
    """The affine transform of `array`. Its coordinates decide, as it may have been cropped."""
    from rasterio import Affine

    text = _mapping(array).get("GeoTransform", "0 1 0 0 0 1")
    known = Affine.from_gdal(*map(float, text.split() if isinstance(text, str) else text))
    if y not in array.coords or x not in array.coords:
        return known
    in_pixels = array[x].attrs.get("units") == _PIXELS
    guess = Affine.identity() if in_pixels else known
    left, width = _axis(array, x, crs, guess.c, guess.a)
    top, height = _axis(array, y, crs, guess.f, guess.e)
    if not in_pixels:
        return Affine(width, 0, left, 0, height, top)
    product = np.reshape(known[:], (3, 3)) @ [[width, 0, left], [0, height, top], [0, 0, 1]]
    return Affine(*product[:2].ravel())
