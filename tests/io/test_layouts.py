"""Less usual ways to lay out a file or a folder: links, markers, user blocks, rules and axes."""

import gzip
import json
import os
import warnings

import fsspec
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main

ROWS = np.arange(120.0).reshape(40, 3)


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def test_a_link_is_read_under_its_own_name(tmp_path):
    (tmp_path / "blob").write_bytes(gzip.compress(b"a,b\n1,2\n"))
    os.symlink("blob", "t.csv.gz")
    assert dsk.open_data("t.csv.gz").to_dict("list") == {"a": [1], "b": [2]}
    os.symlink("blob", "u.csv.gz")
    with pytest.warns(dsk.SketchWarning, match="more than once"):
        dsk.open_data("*.csv.gz")
    line = "fit pca *.csv.gz -k 1 --scores blob --overwrite"
    assert "would destroy" in CliRunner().invoke(main, line.split()).stderr


def test_going_up_from_a_link_leads_where_the_system_goes():
    os.makedirs("far/inner")
    os.symlink("far/inner", "link")
    np.save("far/x.npy", ROWS), np.save("x.npy", -ROWS)
    np.testing.assert_array_equal(dsk.open_data("link/../x.npy"), ROWS)


def test_a_link_into_a_group_keeps_its_coordinates():
    xr.Dataset({"v": (("t", "x"), ROWS)}, {"x": [5, 6, 7]}).to_zarr("g.zarr", consolidated=False)
    os.symlink("g.zarr/v", "v.zarr")
    assert dsk.open_data("v.zarr").x.values.tolist() == [5, 6, 7]


def test_a_folder_and_its_files_that_all_match_count_once():
    os.mkdir("t.parquet")
    pq.write_table(pa.table({"v": [1, 2]}), "t.parquet/0.parquet")
    assert len(dsk.open_data("**/*.parquet")) == 2


def test_objects_that_mark_folders_are_not_files(tmp_path):
    fs, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    with fs.open(f"{root}/year=1/0.parquet", "wb") as file:
        pq.write_table(pa.table({"v": [1, 2]}), file)
    fs.pipe(f"{root}/year=1_$folder$", b"")
    assert dsk.open_data(root).compute().to_dict("list") == {"v": [1, 2], "year": [1, 1]}


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
def test_a_part_with_no_rows_decides_no_type(write):
    write(pa.Table.from_pandas(pd.DataFrame({"id": [], "emb": []})), "0.part")
    write(pa.table({"id": ["a", "b"], "emb": [[1.0, 2.0], [3.0, 4.0]]}), "1.part")
    frame = dsk.open_data("*.part").compute()
    assert frame.id.tolist() == ["a", "b"] and list(frame.emb.iloc[1]) == [3, 4]


def test_signed_and_unsigned_numbers_never_wrap_around():
    for part, values in enumerate([np.array([-1]), np.array([2**63 + 5], "u8"), np.array([3])]):
        pq.write_table(pa.table({"v": values, "lists": [values]}), f"{part}.parquet")
    assert dsk.open_data("*.parquet", columns="v").compute().v.tolist() == [-1, 2**63 + 5, 3]
    with pytest.raises(ValueError, match="'lists'.*does not fit"):
        dsk.open_data("*.parquet", columns="lists").compute()


@pytest.mark.parametrize(("name", "size"), [("a.mat", 512), ("a.nc", 4096)])
def test_hdf5_after_a_user_block(name, size):
    with h5py.File(name, "w", userblock_size=size) as file:
        file["rows"] = ROWS
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(dsk.open_data(name, var="rows"), ROWS)


@pytest.mark.parametrize("records", [0, 1, 2])
def test_cdf5_is_refused_just_when_a_value_is_cut(records):
    netCDF4 = pytest.importorskip("netCDF4")
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        file.title = "odd"
        file.createDimension("t", None if records else 40), file.createDimension("x", 3)
        for name in "uv" if records == 2 else "v":
            variable = file.createVariable(name, "i2", ("t", "x"))
            variable.levels, variable[:] = np.arange(3, dtype="i2"), ROWS
    with open("a.nc", "rb") as file:
        content = file.read()
    end = content.rindex(b"\0\x77") + 2  # of the last value, 119
    for name, size in (("whole.nc", end), ("cut.nc", end - 1), ("header.nc", 60)):
        with open(name, "wb") as file:
            file.write(content[:size])
    np.testing.assert_array_equal(dsk.open_data("whole.nc", var="v"), ROWS)
    for name in ("cut.nc", "header.nc"):
        with pytest.raises(ValueError, match="cut short"):
            dsk.open_data(name, var="v")


def test_references_that_rules_make(tmp_path):
    ROWS.tofile("raw.bin")
    array = {"shape": [40, 3], "chunks": [10, 3], "dtype": "<f8", "order": "C", "zarr_format": 2}
    array |= dict.fromkeys(("compressor", "filters", "fill_value"))
    rule = {"key": "v/{{i}}.0", "url": "{{u}}", "offset": "{{i * 240}}", "length": "240"}
    references = {
        "version": 1,
        "templates": {"u": str(tmp_path / "raw.bin")},
        "refs": {".zgroup": '{"zarr_format": 2}', "v/.zarray": json.dumps(array)},
        "gen": [rule | {"dimensions": {"i": {"stop": 4}}}],
    }
    np.testing.assert_array_equal(dsk.open_data(references), ROWS)
    references["gen"][0]["dimensions"]["i"]["stop"] = 10**12
    with pytest.raises(ValueError, match="at most"):
        dsk.open_data(references)


def save_times(name, units):
    time = ("time", np.array([0, 1, 2], "i1"), {"units": units})
    xr.Dataset({"v": (("time", "x"), ROWS[:3])}, {"time": time}).to_netcdf(name, engine="h5netcdf")


def test_months_since_different_dates_are_counted_from_one():
    save_times("a.nc", "months since 2001-01-01")
    save_times("b.nc", "months since 2021-3-1 00:00:00")
    time = dsk.open_data("*.nc").time
    assert time.values.tolist() == [0, 1, 2, 242, 243, 244] and "2001" in time.units
    for units in ("years since 2001-01-01", "months since 2001-01-15", "days since 2001-01-01"):
        save_times("c.nc", units)
        with pytest.raises(ValueError, match="c.nc and a.nc cannot be joined: 'time'"):
            dsk.open_data("*.nc")


@pytest.mark.parametrize("axes", [list("cyx"), [{"name": name} for name in "cyx"]])
def test_the_axes_of_an_ome_image_name_its_dimensions(axes):
    group = zarr.open_group("slide.zarr", mode="w", zarr_format=2)
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}]
    image = ROWS.reshape(3, 4, 10)
    group.create_array("0", data=image), group.create_array("1", data=image[:, ::2, ::2])
    for found in (dsk.open_data("slide.zarr", var="0"), dsk.open_data("slide.zarr/0")):
        xr.testing.assert_equal(found, xr.DataArray(image, dims=list("cyx")))


def test_a_store_that_wraps_another():
    class Wrapping(zarr.storage.MemoryStore):
        store = "not zarr's"  # as in zarr's ObjectStore

    zarr.create_array(store := Wrapping(), data=ROWS)
    np.testing.assert_array_equal(dsk.open_data(store), ROWS)


def test_the_nodata_that_gdal_keeps_as_a_fill_value():
    layout = {"data": np.array([[-9999, 0, 5]], "i2"), "dimension_names": ["Y", "X"]}
    zarr.create_array("gdal.zarr", fill_value=-9999, attributes={"_CRS": {}}, **layout)
    np.testing.assert_array_equal(dsk.open_data("gdal.zarr"), [[np.nan, 0, 5]])
    zarr.create_array("unsure.zarr", fill_value=-9999, **layout)
    with pytest.warns(dsk.SketchWarning, match="GDAL would take for nodata"):
        np.testing.assert_array_equal(dsk.open_data("unsure.zarr"), layout["data"])


def test_a_packed_range_of_whole_floats():
    def read(**attrs):
        attrs |= {"scale_factor": 0.1, "valid_range": np.array([0, 1000], "f4")}
        stored = np.array([[-1, 1000, 1001]], "i2")
        xr.Dataset({"v": (("t", "x"), stored, attrs)}).to_netcdf("a.nc", engine="scipy")
        return dsk.open_data("a.nc", var="v").load()

    with pytest.warns(dsk.SketchWarning, match="stored units, as netCDF4 does"):
        np.testing.assert_allclose(read(), [[np.nan, 100, np.nan]])
    with warnings.catch_warnings():
        warnings.simplefilter("error", dsk.SketchWarning)
        found = read(actual_range=[100.0, 100.1], _FillValue=np.int16(-9))
    np.testing.assert_allclose(found, [[np.nan, 100, 100.1]], rtol=1e-6)
    found.to_netcdf("again.nc", engine="scipy")
    np.testing.assert_allclose(xr.load_dataarray("again.nc"), found, rtol=1e-6)
