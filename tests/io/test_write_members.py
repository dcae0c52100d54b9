"""Writing one array into a store that is there, checked by what xarray then reads."""

import numpy as np
import pytest
import xarray as xr
import zarr

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
SCORES = xr.DataArray(
    np.arange(9.0).reshape(3, 3), {"y": [0.1, 0.2, 0.3], "x": [5, 6, 7]}, ("y", "x"), "score"
)


@pytest.fixture(params=[2, 3])
def cube(request, tmp_path):
    old = xr.Dataset({"score": -SCORES, "count": SCORES.astype("int32")})
    old.to_zarr(tmp_path / "cube.zarr", zarr_format=request.param, consolidated=True)
    return tmp_path / "cube.zarr"


@pytest.mark.parametrize("name", ["score", "count"])  # the second needs another dtype
def test_dimensions_and_labels_are_matched_by_name(cube, name):
    result = SCORES.T.isel(y=[2, 0, 1], x=slice(None, None, -1)).chunk(x=2)
    dsk.write(result.assign_coords(y=result.y.astype("f4")), cube / name, overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(cube, consolidated=True)[name], SCORES)


def test_other_labels_get_a_warning(cube):
    with pytest.warns(dsk.SketchWarning, match="labels along 'x'"):
        dsk.write(SCORES.assign_coords(x=[1, 2, 3]), cube / "score", overwrite=True)


def test_plain_arrays_leave_the_group_readable(cube):
    dsk.write(SCORES.values, cube / "count", overwrite=True)
    dsk.write(np.zeros(5), cube / "new")
    found = xr.open_zarr(cube, consolidated=True)
    xr.testing.assert_equal(found["count"], SCORES)
    np.testing.assert_array_equal(found["new"], np.zeros(5))


@pytest.mark.parametrize("length", [4, 6])
def test_the_only_array_of_a_group_is_replaced(length, tmp_path):
    xr.Dataset({"v": ("time", np.ones(4, "int32"))}).to_zarr(tmp_path / "g", zarr_format=2)
    dsk.write(values := np.linspace(0, 1, length), tmp_path / "g" / "v", overwrite=True)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "g")["v"], values)


def test_an_open_array_is_filled_by_name():
    target = zarr.create_array({}, shape=(3, 2), dtype="f8", dimension_names=("x", "y"))
    dsk.write(SCORES[:2], target)
    np.testing.assert_array_equal(target[:], SCORES.values[:2].T)


def test_a_geotiff_goes_by_name(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    bands = xr.concat([SCORES, SCORES + 10], "component")
    for name, result in (("a.tif", bands), ("b.tif", bands.transpose("x", "component", "y"))):
        dsk.write(result, tmp_path / name)
        with rasterio.open(tmp_path / name) as file:
            values = next(file.sample([(7, 0.1)]))
        np.testing.assert_array_equal(values, bands.sel(x=7, y=0.1))
