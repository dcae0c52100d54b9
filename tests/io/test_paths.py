import pickle
import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import dask_sketch as dsk
from dask_sketch.io.tables import common as tables

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
VALUES = np.arange(96.0).reshape(24, 4) % 7


@pytest.fixture
def cube(rng):
    values = rng.normal(280, 5, (6, 3, 4))
    values[:, 1, 2] = np.nan
    time = xr.date_range("2000-02-28", periods=6, calendar="360_day", use_cftime=True)
    coords = {"time": time, "lat": [-5.0, 0.0, 5.0], "lon": [0, 10, 20, 30]}
    dataset = xr.Dataset({"sst": (("time", "lat", "lon"), values)}, coords)
    dataset["lat_bnds"] = (("lat", "side"), np.zeros((3, 2)))
    packing = {"dtype": "int16", "scale_factor": -0.01, "add_offset": 280.0, "_FillValue": -999}
    dataset["sst"].encoding = packing
    return dataset


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 3},
        {"zarr_format": 3, "shards": (12, 4)},
    ],
)
@pytest.mark.parametrize("packing", ["folder", "zip", "zip of a folder"])
def test_plain_zarr_arrays(tmp_path, options, packing):
    path = tmp_path / "x [1].zarr"
    zarr.create_array(path, data=VALUES, chunks=(6, 2), fill_value=0, **options)
    if packing != "folder":
        where = (path, ".") if packing == "zip" else (tmp_path, path.name)
        path = shutil.make_archive(tmp_path / "packed", "zip", *where)
    array = pickle.loads(pickle.dumps(dsk.open_data(path)))
    assert array.chunksize == options.get("shards", (6, 2))
    np.testing.assert_array_equal(array, VALUES)


@pytest.mark.parametrize(
    "form", ["2", "2 consolidated", "3", "3 consolidated", "scipy", "h5netcdf"]
)
def test_cubes_are_unpacked_and_keep_their_coordinates(tmp_path, cube, form):
    path = tmp_path / "cube"
    if form[0].isdigit():
        cube.to_zarr(path, zarr_format=int(form[0]), consolidated="consolidated" in form)
    else:
        cube.to_netcdf(path, engine=form)
    found = dsk.open_data(path)
    assert list(found.data_vars) == ["sst"] and dask.is_dask_collection(found)
    xr.testing.assert_allclose(found["sst"], cube["sst"], atol=0.006)
    xr.testing.assert_identical(dsk.open_data(path, var="sst"), found["sst"])
    if path.is_dir():
        xr.testing.assert_identical(dsk.open_data(path / "sst"), found["sst"])


@pytest.mark.parametrize("version", [2, 3])
def test_a_float_fill_value_is_a_gap(tmp_path, version):
    data = xr.Dataset({"v": (("y", "x"), [[1.0, np.nan], [0.0, 2.0]])})
    encoding = {"v": {"_FillValue": -9999.0}}
    data.to_zarr(tmp_path / "x", zarr_format=version, encoding=encoding, consolidated=False)
    xr.testing.assert_equal(dsk.open_data(tmp_path / "x"), data)


def test_zeros_equal_to_the_fill_value_are_data(tmp_path):
    group = zarr.open_group(tmp_path / "x.zarr", zarr_format=2)
    for name, values, dims in (("v", VALUES, ["y", "x"]), ("x", np.arange(4.0), ["x"])):
        group.create_array(name, data=values, fill_value=0, attributes={"_ARRAY_DIMENSIONS": dims})
    assert xr.open_zarr(tmp_path / "x.zarr", consolidated=False)["v"].isnull().any()
    found = dsk.open_data(tmp_path / "x.zarr", var="v")
    np.testing.assert_array_equal(found, VALUES)
    np.testing.assert_array_equal(found["x"], np.arange(4))
    group["v"].attrs["_FillValue"] = 0  # said outright, it is a mask
    assert dsk.open_data(tmp_path / "x.zarr", var="v").isnull().sum() == (VALUES == 0).sum()


def test_stale_consolidated_metadata_hides_no_rows(tmp_path):
    array = zarr.open_group(tmp_path / "x", zarr_format=2).create_array("v", data=VALUES)
    zarr.consolidate_metadata(tmp_path / "x")
    array.append(VALUES)
    assert dsk.open_data(tmp_path / "x").shape == (48, 4)


def test_a_group_says_what_it_holds(tmp_path):
    group = zarr.open_group(tmp_path / "x")
    group.create_array("run/train", data=VALUES)
    group.create_array("run/ids", data=np.arange(24))
    np.testing.assert_array_equal(dsk.open_data(tmp_path / "x"), VALUES)
    group.create_array("test", data=VALUES[:5])
    with pytest.raises(ValueError, match=r"'run/train' \(24 × 4\), 'test' \(5 × 4\).*--var"):
        dsk.open_data(tmp_path / "x")
    assert dsk.open_data(tmp_path / "x", var="test").shape == (5, 4)
    assert dsk.open_data(tmp_path / "x", var="train").shape == (24, 4)
    with pytest.raises(ValueError, match=r"no array named 'tset'.*'test'"):
        dsk.open_data(tmp_path / "x", var="tset")


def test_several_variables_are_named_and_groups_are_chosen(tmp_path, cube):
    path = tmp_path / "x.nc"
    cube.assign(wind=cube["sst"] * 2).to_netcdf(path, engine="h5netcdf", group="ocean")
    with pytest.warns(dsk.SketchWarning, match=r"ocean/sst.*ocean/wind.*--var"):
        assert list(dsk.open_data(path).data_vars) == ["sst", "wind"]
    cube.to_netcdf(path, mode="a", engine="h5netcdf", group="lake")
    with pytest.raises(ValueError, match=r"lake/sst"):
        dsk.open_data(path)
    assert list(dsk.open_data(path, var="ocean").data_vars) == ["sst", "wind"]
    assert list(dsk.open_data(path, var=["wind", "lat"]).data_vars) == ["wind"]


def test_times_that_cannot_be_decoded_stay_numbers(tmp_path):
    time = xr.Variable("time", np.arange(24), {"units": "months since 1960-01-01"})
    xr.Dataset({"v": (("time", "x"), VALUES)}, {"time": time}).to_netcdf(
        tmp_path / "x.nc", engine="scipy"
    )
    np.testing.assert_array_equal(dsk.open_data(tmp_path / "x.nc")["time"], np.arange(24))


@pytest.mark.parametrize("layout", ["dense", "csr", "csc"])
def test_anndata(tmp_path, monkeypatch, layout):
    monkeypatch.setattr("dask_sketch.sources.arrays.CHUNK_BYTES", 200)
    group = zarr.open_group(tmp_path / "cells.zarr", zarr_format=2)
    for name, length in (("obs", 24), ("var", 4)):
        table = group.create_group(name, attributes={"_index": "id"})
        table.create_array("id", shape=length, dtype=str)[:] = [f"{name}{i}" for i in range(length)]
    group.create_array("obsm/X_pca", data=VALUES[:, :2])
    if layout == "dense":
        group.create_array("X", data=VALUES)
    else:
        matrix = scipy.sparse.csr_array(VALUES).asformat(layout)
        attrs = {"encoding-type": f"{layout}_matrix", "shape": [24, 4]}
        stored = group.create_group("X", attributes=attrs)
        for name in ("data", "indices", "indptr"):
            stored.create_array(name, data=getattr(matrix, name))
    found = dsk.open_data(tmp_path / "cells.zarr")
    if layout == "dense":
        assert found["var"].values.tolist() == ["var0", "var1", "var2", "var3"]
    elif layout == "csr":
        assert found.npartitions > 1 and scipy.sparse.issparse(found.blocks[1].compute())
    expected = dsk.sketch(VALUES, 2, subsample=None)
    same = dsk.sketch(found, features=expected.features, subsample=None)
    np.testing.assert_allclose(same.values, expected.values, atol=1e-6)
    assert dsk.open_data(tmp_path / "cells.zarr", var="obsm/X_pca").shape == (24, 2)


@pytest.mark.parametrize("url", [False, True])
@pytest.mark.parametrize("values", [VALUES, np.asfortranarray(VALUES.reshape(24, 2, 2), ">i4")])
def test_npy_is_read_in_runs(tmp_path, monkeypatch, values, url):
    import fsspec

    monkeypatch.setattr("dask_sketch.sources.arrays.CHUNK_BYTES", 100)
    path = f"memory://{tmp_path.name}/x.npy" if url else str(tmp_path / "x.npy")
    with fsspec.open(path, "wb") as file:
        np.save(file, values)
    array = dsk.open_data(path)
    assert array.npartitions > 1 and array.dtype.isnative
    np.testing.assert_array_equal(array, values)


def test_npy_is_not_carried_in_the_graph(tmp_path):
    import cloudpickle

    np.save(tmp_path / "x.npy", np.ones((100_000, 4)))
    assert len(cloudpickle.dumps(dsk.open_data(tmp_path / "x.npy"))) < 20_000


@pytest.mark.parametrize("form", ["file", "large file", "folder", "json", "large json"])
def test_parquet_and_json_lines(tmp_path, monkeypatch, form):
    table = pd.DataFrame(VALUES, columns=list("abcd")).assign(name="x")
    path = tmp_path / ("t.jsonl" if "json" in form else "t.parquet")
    if "large" in form:
        monkeypatch.setattr(tables, "LOADED_BYTES", 300)
    if "json" in form:
        table.to_json(path, orient="records", lines=True)
    elif form == "folder":
        path.mkdir()
        table[:10].to_parquet(path / "part.0.parquet")
        table[10:].to_parquet(path / "part.1.parquet")
    else:
        table.to_parquet(path)
    found = dsk.open_data(path, columns=["C", "a"])
    assert dask.is_dask_collection(found) == (form not in ("file", "json"))
    assert list(found.columns) == ["C", "a"]
    np.testing.assert_array_equal(dask.compute(found)[0], VALUES[:, [2, 0]])


def test_each_format_is_read_on_a_cluster(tmp_path, cube, client, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", 200)
    np.save(tmp_path / "x.npy", VALUES)
    pd.DataFrame(VALUES, columns=list("abcd")).to_csv(tmp_path / "x.csv", index=False)
    plain = xr.Dataset({"v": (("y", "x"), VALUES)})
    plain.to_netcdf(tmp_path / "3.nc", engine="scipy")
    plain.to_netcdf(tmp_path / "4.nc", engine="h5netcdf")
    for name, var in (("x.npy", None), ("x.csv", None), ("3.nc", "v"), ("4.nc", "v")):
        np.testing.assert_array_equal(dsk.open_data(tmp_path / name, var=var).compute(), VALUES)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.zarr", None, "does not exist"),
        ("x.nc", b"<html>404</html>", "does not start as NetCDF"),
        ("x.nc", b"\x89HDF\r\n\x1a\n cut short", "cannot be read as NetCDF"),
        ("x.parquet", b"PAR1\x15 cut short", "cannot be read as Parquet"),
        ("x.xlsx", b"PK\x03\x04", "Save it as CSV"),
        ("x.zip", b"PK\x03\x04 cut short", "damaged"),
        ("x.jsonl", b'{"a": 1}\n{]\n', "JSON lines: line 2"),
        ("x.json", b"[1, 2]", "JSON lines"),
        ("x.zarr/zarr.json", b"{", "cannot be read as zarr"),
        ("folder/notes.txt", b"text", "Name a file"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, content, message):
    if content:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    top = name.partition("/")[0]
    with pytest.raises(ValueError, match=f"{top}.*{message}"):
        dsk.open_data(tmp_path / top)


def test_pickles_short_files_and_sketches_are_not_data(tmp_path):
    np.save(tmp_path / "x.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="pickled"):
        dsk.open_data(tmp_path / "x.npy")
    np.save(tmp_path / "x.npy", VALUES)
    (tmp_path / "x.npy").write_bytes((tmp_path / "x.npy").read_bytes()[:-8])
    with pytest.raises(ValueError, match="too short"):
        dsk.open_data(tmp_path / "x.npy")
    dsk.sketch(VALUES, 2).save(tmp_path / "s.zarr")
    with pytest.raises(ValueError, match="saved sketch"):
        dsk.open_data(tmp_path / "s.zarr")


@pytest.mark.parametrize(
    ("name", "var"),
    [("ostia_monthly.nc", "surface_temperature"), ("A1B_north_america.nc", "air_temperature")],
)
def test_real_cubes_agree_with_xarray(real_data, name, var):
    with xr.open_dataset(real_data(name), decode_timedelta=False) as expected:
        xr.testing.assert_equal(dsk.open_data(real_data(name), var=var), expected[var])


def test_real_stores_agree_with_zarr(real_data):
    for name, inner in (
        ("10x-10k-subset", "X"),
        ("zarrs_sharded", "group/array"),
        ("zarrs_v2_F", ""),
    ):
        path = real_data(f"{name}.zarr")
        expected = zarr.open_array(path / inner, mode="r")[:]
        np.testing.assert_array_equal(dsk.open_data(path, var=inner or None), expected)
