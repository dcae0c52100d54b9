"""Declared gaps, on every kind of object. netCDF4's own masks are the reference."""

import functools
import shutil

import dask.array as da
import h5netcdf
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import dask_sketch as dsk
from dask_sketch.io.inputs import open_rows
from dask_sketch.rows.blocks import flatten

netCDF4 = pytest.importorskip("netCDF4")
pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")

STORED = np.arange(60).reshape(20, 3) + 20
# For each variable: its dtype, its attributes, and what three of its cells hold.
CASES = {
    "fill": ("f4", {"_FillValue": np.float32(-999)}, [-999] * 3),
    "missing_value": ("i2", {"missing_value": np.array([-1, -2], "i2")}, [-1, -2, -1]),
    "both": ("f8", {"_FillValue": -1.0, "missing_value": -2.0}, [-1, -2, -2]),
    "default_float": ("f4", {}, [9.969209968386869e36] * 3),
    "default_int": ("i4", {}, [-2147483647] * 3),
    "default_packed": ("i2", {"scale_factor": 0.01, "add_offset": 273.15}, [-32767] * 3),
    "range": ("i2", {"valid_range": np.array([20, 79], "i2")}, [19, 80, 3000]),
    "min": ("f4", {"valid_min": np.float32(20)}, [19.999, -5, -1e30]),
    "max": ("f8", {"valid_max": 79.0}, [79.001, 100, 1e30]),
    "packed_range": (
        "i2",
        {"valid_range": np.array([20, 79], "i2"), "scale_factor": np.float32(-0.1)},
        [19, 80, 32000],
    ),
    "unsigned": (
        "i1",
        {"_Unsigned": "true", "valid_range": np.array([0, -56], "i1"), "_FillValue": np.int8(-1)},
        [-55, -1, -2],
    ),
}


def values_of(data, **options):
    """The numbers that a pass over `data` would see."""
    rows = open_rows(data, **options)
    return np.hstack([flatten(part.compute(), rows.n_sample_dims) for part in rows.parts])


def with_gaps(gaps, dtype):
    stored = STORED.astype(dtype)
    stored[[3, 4, 17], [0, 1, 2]] = gaps
    return stored


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A NetCDF 4 file, a NetCDF 3 file, and what netCDF4 reads from them."""
    folder = tmp_path_factory.mktemp("missing")
    for name, form in (("4.nc", "NETCDF4"), ("3.nc", "NETCDF3_CLASSIC")):
        with netCDF4.Dataset(folder / name, "w", format=form) as file:
            file.createDimension("row", 20), file.createDimension("column", 3)
            for key, (dtype, attrs, gaps) in CASES.items():
                fill = attrs.get("_FillValue")
                variable = file.createVariable(key, dtype, ("row", "column"), fill_value=fill)
                variable.setncatts({k: v for k, v in attrs.items() if k != "_FillValue"})
                variable.set_auto_maskandscale(False)
                variable[:] = with_gaps(gaps, dtype)
    with netCDF4.Dataset(folder / "4.nc") as file:
        right = {key: file[key][:].astype(float).filled(np.nan) for key in CASES}
    assert all(np.isnan(values).sum() == 3 for values in right.values())
    return folder, right


h5netcdf_file = functools.cache(h5netcdf.File)  # a variable does not keep its file open
OPENERS = {
    "path": lambda f, key: dsk.open_data(f / "4.nc", var=key),
    "path of NetCDF 3": lambda f, key: dsk.open_data(f / "3.nc", var=key),
    "xarray": lambda f, key: xr.load_dataset(f / "4.nc", engine="h5netcdf")[key],
    "xarray, lazy": lambda f, key: xr.open_dataset(f / "3.nc", engine="scipy", chunks=7)[[key]],
    "xarray, raw": lambda f, key: xr.load_dataset(f / "4.nc", decode_cf=False)[key],
    "netCDF4": lambda f, key: netCDF4.Dataset(f / "3.nc")[key],
    "h5netcdf": lambda f, key: h5netcdf_file(f / "4.nc")[key],
    "h5py": lambda f, key: h5py.File(f / "4.nc")[key],
    "h5py, opened": lambda f, key: dsk.open_data(h5py.File(f / "4.nc")[key]),
    "scipy": lambda f, key: scipy.io.netcdf_file(f / "3.nc", mmap=False).variables[key],
    "masked": lambda f, key: netCDF4.Dataset(f / "3.nc")[key][:],
    "masked, lazy": lambda f, key: da.from_array(netCDF4.Dataset(f / "3.nc")[key][:], 7),
    "masked rows": lambda f, key: list(netCDF4.Dataset(f / "3.nc")[key][:]),
}


@pytest.mark.slow
@pytest.mark.parametrize("opener", OPENERS)
def test_gaps_are_those_that_netcdf4_masks(files, opener):
    folder, right = files
    for key in CASES:
        found = values_of(OPENERS[opener](folder, key))
        np.testing.assert_allclose(found, right[key], rtol=1e-6, err_msg=key)


def test_rows_with_gaps_are_skipped_and_counted(files, tmp_path):
    folder, right = files
    with netCDF4.Dataset(shutil.copy(folder / "4.nc", tmp_path)) as file:
        with pytest.warns(dsk.SketchWarning, match="3"):
            model = dsk.PCA(1).fit(file["packed_range"])
        scores = model.transform(file["packed_range"])
        assert np.ma.is_masked(file["packed_range"][:])  # its own masking is still on
    whole = right["packed_range"][~np.isnan(right["packed_range"]).any(axis=1)]
    np.testing.assert_allclose(model.mean_, whole.mean(axis=0), rtol=1e-5)
    assert np.flatnonzero(np.isnan(scores)).tolist() == [3, 4, 17]


@pytest.mark.parametrize(
    ("dtype", "attrs", "gap"),
    [
        ("i2", {"nodata": -9999}, -9999),
        ("u1", {"_FillValue": 0, "scale_factor": 1.0, "add_offset": 0.0}, 0),
        ("f4", {"missing_value": 1e20}, 1e20),  # a double, which the values only approach
        ("f4", {"CodeMissingValue": "-9999.9"}, -9999.9),
        ("f8", {"missing_value": "-99"}, -99),
        ("f8", {"nodatavals": [-1.0, -1.0]}, -1),
        ("i4", {"valid_range": [0, 100]}, 255),
    ],
)
def test_attributes_on_any_array(tmp_path, dtype, attrs, gap):
    stored, right = with_gaps([gap] * 3, dtype), with_gaps([np.nan] * 3, float)
    cube = xr.DataArray(stored, attrs=attrs)
    array = zarr.create_array(tmp_path / "x.zarr", data=stored, attributes=attrs)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=stored).attrs.update(attrs)
    with h5py.File(tmp_path / "x.h5") as file:
        for data in (cube, cube.chunk(7), array, tmp_path / "x.zarr", file["x"], tmp_path / "x.h5"):
            np.testing.assert_array_equal(values_of(data), right)


@pytest.mark.filterwarnings("ignore:.*is taken in unpacked units")
@pytest.mark.parametrize("bounds", [[185.16, 331.16], [150.0, 400.0]])
def test_a_range_in_unpacked_units(tmp_path, bounds):
    attrs = {"scale_factor": 0.01, "add_offset": 477.65, "valid_range": np.array(bounds, "f4")}
    stored = np.array([[-29249, -14649], [-20000, 32766]], "i2")
    xr.Dataset({"air": (("t", "x"), stored, attrs)}).to_netcdf(tmp_path / "x.nc", engine="scipy")
    np.testing.assert_allclose(values_of(tmp_path / "x.nc"), [[185.16, 331.16], [277.65, np.nan]])


def test_what_is_not_a_gap(tmp_path):
    """Bytes have no default fill, nor has plain HDF5; and classes stay whole numbers."""
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = np.full((4, 2), 65535, "u2")
    data = xr.Dataset({"v": (("t", "x"), np.full((4, 2), 255, "u1")), "site": ("t", [1, 2, 1, 2])})
    data.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    assert (values_of(tmp_path / "x.h5") == 65535).all()
    assert (values_of(dsk.open_data(tmp_path / "x.nc", var="v")) == 255).all()
    assert dsk.open_data(tmp_path / "x.nc", var="site").dtype == np.int64


@pytest.mark.parametrize("lazy", [False, True])
def test_a_range_left_over_from_before_arithmetic_is_not_applied(rng, lazy):
    rain = xr.DataArray(rng.gamma(5, size=(200, 4)), dims=("t", "x"), attrs={"valid_min": 0.0})
    anomalies = (rain - rain.mean("t")).assign_attrs(rain.attrs)
    with pytest.warns(dsk.SketchWarning, match="range is not applied"):
        found = values_of(anomalies.chunk(t=30) if lazy else anomalies)
    np.testing.assert_array_equal(found, anomalies)


def test_floats_that_may_be_unpacked_already_are_left_alone():
    cube = xr.DataArray(STORED * 0.5, attrs={"scale_factor": 0.5})
    with pytest.warns(dsk.SketchWarning, match="scale_factor"):
        np.testing.assert_array_equal(values_of(cube), cube)


def test_an_hdf5_dataset_is_read_in_runs(tmp_path, rng, monkeypatch):
    monkeypatch.setattr("dask_sketch.sources.stored.CHUNK_BYTES", 2000)
    values, sizes = rng.normal(size=(500, 4)), []

    class Watched(h5py.Dataset):
        def __getitem__(self, key):
            sizes.append(len(found := super().__getitem__(key)))
            return found

        def __array__(self, *arguments, **options):
            raise AssertionError("loaded whole")

    with h5py.File(tmp_path / "x.h5", "w") as file:
        stored = Watched(file.create_dataset("x", data=values, chunks=(25, 2), dtype=">f8").id)
        model = dsk.PCA(2).fit(stored)
        scores = model.transform(stored)
    assert max(sizes) == 50
    np.testing.assert_allclose(scores, (values - values.mean(0)) @ model.components_.T, atol=1e-5)


def test_weights_have_gaps_too(tmp_path):
    stored, attrs = np.where(np.arange(20) < 5, 9999, 2), {"missing_value": 9999}
    with h5py.File(tmp_path / "w.h5", "w") as file:
        file.create_dataset("w", data=stored).attrs.update(attrs)
        array = zarr.create_array({}, data=stored, attributes=attrs)
        for weights in (xr.DataArray(stored, attrs=attrs), array, file["w"]):
            found = open_rows(STORED, weights=weights).weights
            np.testing.assert_array_equal(found, [np.nan] * 5 + [2] * 15)


@pytest.mark.filterwarnings("ignore:.*never written")
@pytest.mark.parametrize(("dtype", "fill"), [("f4", None), ("i2", None), ("i2", 0)])
def test_unwritten_cells_behind_references_and_in_several_files(tmp_path, dtype, fill):
    hdf = pytest.importorskip("kerchunk.hdf")
    with netCDF4.Dataset(path := str(tmp_path / "x.nc"), "w", format="NETCDF4_CLASSIC") as file:
        file.createDimension("t", 32), file.createDimension("c", 3)
        file.createVariable("v", dtype, ("t", "c"), fill_value=fill, chunksizes=(8, 3))[:20] = (
            STORED
        )
    right = np.vstack([STORED, np.full((12, 3), np.nan)])
    references = hdf.SingleHdf5ToZarr(path).translate()
    np.testing.assert_array_equal(values_of(references), right)
    with netCDF4.MFDataset([path], aggdim="t") as files:
        np.testing.assert_array_equal(values_of(files["v"]), right)


def test_masked_whole_numbers_are_written_as_gaps(tmp_path):
    dsk.write(np.ma.masked_equal(with_gaps([-1] * 3, "i2"), -1), tmp_path / "x.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), with_gaps([np.nan] * 3, float))
