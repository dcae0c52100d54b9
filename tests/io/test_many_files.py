"""Globs and lists of files, and groups, stores and references as objects."""

import gzip
import json

import fsspec
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
VALUES = np.arange(96.0).reshape(24, 4)
CUBE = xr.DataArray(
    np.random.default_rng(0).normal(280, 5, (12, 4, 6)) + 20 * np.arange(12)[:, None, None],
    {"time": pd.date_range("2000", periods=12), "lat": [3.3, 2.2, 1.1, 0], "lon": range(6)},
    name="sst",
    attrs={"units": "K"},
)


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def save(pieces):
    for number, piece in enumerate(pieces):
        piece.to_netcdf(f"{number}.nc", engine="h5netcdf")
    return "*.nc"


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_each_file_is_decoded_by_its_own_packing(suffix):
    cube = CUBE.where(CUBE[5, 1, 1] != CUBE)
    for name, start in (("jan", 0), ("feb", 4), ("mar", 8)):  # not in the order of their names
        piece = cube[start : start + 4].to_dataset()
        packing = {"scale_factor": 0.003 + start / 1e4, "add_offset": 310.0 + 20 * start}
        packing |= {"dtype": "i2", "_FillValue": -32000 - start}
        encoding = {
            "sst": packing if start < 8 else {},
            "time": {"units": f"days since 199{start}"},
        }
        getattr(piece, "to_netcdf" if suffix == "nc" else "to_zarr")(
            f"{name}.{suffix}", encoding=encoding
        )
    for paths in (f"*.{suffix}", [f"{name}.{suffix}" for name in ("jan", "feb", "mar")]):
        xr.testing.assert_allclose(dsk.open_data(paths, var="sst"), cube, rtol=0, atol=0.002)
    with pytest.warns(dsk.SketchWarning):
        mean = dsk.PCA(1).fit(paths).to_xarray()["mean"]
    np.testing.assert_allclose(mean, cube.dropna("time").mean("time"), atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pieces",
    [
        [CUBE[i] for i in range(11, -1, -1)],
        [CUBE[:6], CUBE[6:, ::-1]],
        [CUBE[:6], CUBE[6:].transpose("time", "lon", "lat")],
        [CUBE[:6], CUBE[6:].assign_coords(lat=CUBE["lat"].astype("f4"))],
        [CUBE[:, 2:], CUBE[:, :2]],
        [CUBE[t : t + 6, :, x : x + 3] for x in (3, 0) for t in (0, 6)],
    ],
    ids=["a map each", "flipped", "transposed", "float32", "strips", "tiles"],
)
def test_pieces_are_put_together_by_their_coordinates(pieces):
    xr.testing.assert_equal(dsk.open_data(save(pieces), var="sst"), CUBE)


def test_a_file_for_each_variable_and_year():
    wind = (CUBE / 10).rename("wind")
    found = dsk.open_data(save([CUBE[:6], wind[:6], wind[6:], CUBE[6:]]))
    xr.testing.assert_equal(found, xr.merge([CUBE, wind]))


@pytest.mark.parametrize("dims", [("row", "band"), ("y", "x")])
def test_files_without_labels_for_their_rows_go_in_order(dims):
    plain = xr.DataArray(VALUES, dims=dims, name="v")
    pieces = [plain[i : i + 2].assign_coords(run=-i) for i in range(0, 24, 2)]
    found = dsk.open_data(save(pieces), var="v")
    np.testing.assert_array_equal(found, VALUES)


def test_members_of_an_ensemble_follow_one_another():
    with pytest.warns(dsk.SketchWarning, match="12 values of 'time' are repeated"):
        found = dsk.open_data(save([CUBE.assign_coords(member=number) for number in (0, 1)]))
    assert found["member"].values.tolist() == [0] * 12 + [1] * 12


def test_maps_with_no_time_are_stacked():
    maps = dsk.open_data(save([m.drop_vars("time") for m in CUBE]), var="sst")
    assert maps.dims == ("file", "lat", "lon")
    np.testing.assert_array_equal(maps, CUBE)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (CUBE[6:].assign_coords(lat=CUBE["lat"] + 0.5), "differ along 'time', 'lat'"),
        (CUBE[6:, :3], "differ along 'time', 'lat'"),
        (CUBE[:6].assign_coords(lat=CUBE["lat"] + 0.5), "differ along 'lat'"),
        (CUBE[6:].assign_attrs(units="degC"), "in 'degC' in one and 'K'"),
        (CUBE[6:].to_dataset().assign(wind=CUBE[6:]), "differ in their variables: 'wind'"),
        (CUBE[6:].rename("wind"), "do not fit together"),
    ],
)
def test_files_that_do_not_fit_are_named(other, message):
    with pytest.raises(ValueError, match=f"1.nc.*{message}"):
        dsk.open_data(save([CUBE[:6], other]))


def test_rows_that_come_twice_are_reported():
    with pytest.warns(dsk.SketchWarning, match="2 values of 'time' are repeated"):
        assert dsk.open_data(save([CUBE[:7], CUBE[5:]])).sizes["time"] == 14
    with pytest.warns(dsk.SketchWarning) as said:
        dsk.open_data(["0.nc", "0*"])
    assert "more than once" in str(said[0].message)


def test_arrays_go_in_natural_order_and_lists_in_theirs(tmp_path):
    (tmp_path / "run[1]").mkdir()
    for number in range(12):
        piece = VALUES[2 * number : 2 * number + 2]
        np.save(f"run[1]/part{number}.npy", piece.astype(["f4", ">i2"][number % 2]))
        zarr.create_array(f"{number}.zarr", data=2 * piece, attributes={"scale_factor": 0.5})
    np.save("run[1]/._part0.npy", VALUES)
    for pattern in ("run[1]/*.npy", tmp_path / "run[1]" / "part*", "**/*.npy", "*.zarr"):
        np.testing.assert_array_equal(dsk.open_data(pattern), VALUES)
    np.save("_mine.npy", VALUES)
    (tmp_path / "run[1]" / "_SUCCESS").touch()
    assert dsk.open_data(["*.npy", "run[1]/*"]).shape == (48, 4)
    found = dsk.open_data(("run[1]/part1.npy", tmp_path / "run[1]/part0.npy"))
    np.testing.assert_array_equal(found, VALUES[[2, 3, 0, 1]])
    np.save("run[1]/part12.npy", VALUES[:, :3])
    with pytest.raises(ValueError, match=r"^The rows of run\[1\]/part12.npy have shape \(3,\)"):
        dsk.open_data("run[1]/*.npy")
    with pytest.raises(ValueError, match="0.zarr is zarr and .*part0.npy is npy"):
        dsk.open_data(["0.zarr", "run[1]/part0.npy"])
    with pytest.raises(FileNotFoundError, match="matches no file"):
        dsk.open_data("*.nc")


def test_text_tables_are_joined_by_name():
    table = pd.DataFrame(VALUES, columns=list("abcd"))
    table[:10].to_csv("1.csv", index=False)
    table[10:].iloc[:, ::-1].to_csv("2.csv", index=False)
    found = dsk.open_data("*.csv")
    np.testing.assert_array_equal(found, VALUES)
    with pytest.raises(ValueError, match="is read from"):
        dsk.write(found, "2.csv", overwrite=True)


def test_the_command_line_takes_a_glob_or_what_a_shell_makes_of_it():
    save([CUBE[:6], CUBE[6:]])
    for line in (
        "fit pca *.nc -k 1 -o model.zarr --scores a.npy",
        "predict model.zarr 0.nc 1.nc -o b.npy",
        "sketch 0.nc -k 1 --kind covariance -o s.zarr",
        "update s.zarr 0.nc 1.nc -o t.zarr",
        "info 0.nc 1.nc",
    ):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert np.load("a.npy").shape == (12, 1) and dsk.load("t.zarr").n_samples == 12
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    line = "predict model.zarr *.nc -o 1.nc --overwrite"
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code and "would destroy 1.nc" in result.output


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_groups_stores_and_open_files_are_data(tmp_path):
    netCDF4 = pytest.importorskip("netCDF4")
    CUBE.to_dataset().to_zarr("x.zarr", group="ocean")
    CUBE.to_dataset().to_zarr(memory := zarr.storage.MemoryStore())
    with zarr.storage.ZipStore("x.zip", mode="w") as zipped:
        CUBE.to_dataset().to_zarr(zipped)
    CUBE.to_netcdf("x.nc", group="ocean", engine="h5netcdf")
    file = h5netcdf.File("x.nc")
    for held in (
        zarr.open_group("x.zarr"),
        zarr.open_group("x.zarr")["ocean"],
        zarr.storage.LocalStore("x.zarr"),
        zarr.storage.ZipStore("x.zip"),
        memory,
        fsspec.get_mapper("x.zarr/ocean"),
        h5py.File("x.nc"),
        file["ocean"],
        netCDF4.Dataset("x.nc")["ocean"],
        xr.DataTree.from_dict({"ocean": CUBE.to_dataset()}),
    ):
        xr.testing.assert_equal(dsk.open_data(held, var="sst"), CUBE)
        assert dsk.sketch(held, 1, kind="covariance").n_samples == 12
    file.close()
    with pytest.raises(TypeError, match="not ndarray"):
        dsk.open_data(VALUES)


def test_kerchunk_references(tmp_path, client):
    combine = pytest.importorskip("kerchunk.combine")
    from kerchunk.hdf import SingleHdf5ToZarr

    cube = CUBE.where(CUBE[5, 1, 1] != CUBE)
    packing = {
        "dtype": "i2",
        "scale_factor": 0.01,
        "add_offset": 400,
        "_FillValue": -1,
        "zlib": True,
    }
    for number in (0, 1):
        encoding = {"sst": packing, "time": {"units": "days since 1999-01-01"}}
        cube[6 * number : 6 * number + 6].to_netcdf(f"{number}.nc", encoding=encoding)
    singles = [
        SingleHdf5ToZarr(f"{tmp_path}/{n}.nc", inline_threshold=0).translate() for n in (0, 1)
    ]
    references = combine.MultiZarrToZarr(
        singles, concat_dims=["time"], inline_threshold=0
    ).translate()
    (tmp_path / "refs.json").write_text(json.dumps(references, indent=1))
    (tmp_path / "refs.json.gz").write_bytes(gzip.compress(json.dumps(references["refs"]).encode()))
    lazy = fsspec.implementations.reference.LazyReferenceMapper.create(
        "refs.parq", engine="pyarrow"
    )
    for key in sorted(references["refs"]):
        lazy[key] = references["refs"][key]
    lazy.flush()
    mapper = fsspec.get_mapper("reference://", fo=references)
    for given in (references, "refs.json", "refs.json.gz", "refs.parq", mapper, mapper.fs):
        xr.testing.assert_allclose(dsk.open_data(given, var="sst"), cube, rtol=0, atol=0.006)
    found = dsk.open_data("reference://", var="sst", storage_options={"fo": "refs.json"})
    xr.testing.assert_allclose(found, cube, rtol=0, atol=0.006)
    (tmp_path / "1.nc").unlink()  # its rows must not be read as fill values
    with pytest.raises(Exception, match="1.nc"):
        found.compute()
