"""What a reader decides from the rows is harmless under privacy, or is warned of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dask_sketch as dsk
from dask_sketch.io.tables import common as tables

FAINT = 1e9  # an ε at which the noise is too small to see


def count(data, **options):
    limits = {"max_rows": 1} if "person" in options else {}
    limits |= {"max_weight": 1} if "weights" in options else {}
    privacy = dsk.Privacy(FAINT, bounds=(0, 9), **limits)
    return dsk.sketch(data, 1, kind="covariance", privacy=privacy, **options).n_samples


@pytest.mark.slow
@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("odd", [[], [None]])
def test_a_missing_id_in_an_anndata_merges_no_persons(categorical, odd, tmp_path):
    anndata = pytest.importorskip("anndata")

    def annotated(ids, name):
        who = pd.array(ids, "Int64")
        if categorical:
            who = pd.Categorical(who.astype(object), pd.Index([i for i in ids if i]))
        obs = pd.DataFrame({"who": who}, [f"{name}{at}" for at in range(len(ids))])
        data = anndata.AnnData(np.ones((len(ids), 2)), obs)
        data.write_h5ad(tmp_path / f"{name}.h5ad")
        return data

    long = [2**62 + i for i in range(50)]
    for data in (annotated([*long, *odd], "a"), tmp_path / "a.h5ad"):
        assert count(data, person="who") == count(data, weights="who") == 50
    annotated(long, "b"), annotated([1, 2, *odd], "c")
    assert count([tmp_path / "b.h5ad", tmp_path / "c.h5ad"], person="who") == 52


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
def test_a_large_table_that_was_not_opened_privately_is_warned_of(name, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", 400)
    content = "a,b\n" + "1,2\n" * 300 if name == "t.csv" else '{"a": 1, "b": 2}\n' * 300
    (tmp_path / name).write_text(content)
    frame = dsk.open_data(tmp_path / name)
    with pytest.warns(dsk.SketchWarning, match="private=True"):
        count(frame[frame.a > 0][["b"]])


@pytest.mark.parametrize("length", [50, 51])
def test_joining_cubes_is_a_guess(length, tmp_path):
    for day, n in enumerate([50, length], 1):
        time = {"time": np.datetime64(f"2020-01-0{day}", "ns")}
        cube = xr.Dataset({"v": ("obs", np.ones(n))}, time)
        cube.to_netcdf(tmp_path / f"{day}.nc", engine="h5netcdf")
    with pytest.warns(dsk.SketchWarning, match="no noise hides"):
        count(str(tmp_path / "*.nc"))


@pytest.mark.parametrize("absent", [[], [5]])
def test_matching_a_series_that_has_no_labels_is_a_guess(absent):
    frame = pd.DataFrame({"x": np.ones(20)}).sample(frac=1, random_state=0).drop(absent)
    with pytest.warns(dsk.SketchWarning, match="no noise hides"):
        count(frame, person=pd.Series(range(len(frame))))


@pytest.mark.parametrize("first", ["", "ARROW1,x\n", "<VRTData,x\n"])
@pytest.mark.parametrize("n", [0, 20])
def test_no_first_row_decides_the_format_of_a_text_file(first, n, tmp_path):
    (tmp_path / "t.csv").write_text(first + "1,2\n" * n)
    options = {"schema": {"a": float, "b": float}, "header": False, "separator": ","}
    assert count(dsk.open_data(tmp_path / "t.csv", private=True, **options)) == max(n, 1)


@pytest.mark.parametrize("form", ["netcdf", "two files", "xarray", "zarr", "weights"])
def test_actual_range_decides_nothing(form, tmp_path):
    """It holds the extremes, so one row can change it."""

    def counted(name, extremes):
        attrs = {"scale_factor": 0.1, "valid_range": [0.0, 1000.0], "actual_range": extremes}
        stored = np.array([[5], [1001], [1001]], "i2")
        cube = xr.DataArray(stored, {"t": [0, 1, 2]}, ("t", "x"), "v", attrs)
        if form == "xarray":
            return count(cube)
        array = zarr.create_array({}, data=stored, attributes=attrs)
        if form == "zarr":
            return count(array)
        if form == "weights":
            return count(stored, weights=zarr.create_array({}, data=stored[:, 0], attributes=attrs))
        paths = [tmp_path / f"{name}{part}.nc" for part in range(1 + (form == "two files"))]
        for part, path in enumerate(paths):
            cube.assign_coords(t=cube.t + 3 * part).to_netcdf(path, engine="scipy")
        return count(paths)

    with pytest.warns(dsk.SketchWarning, match="stored units, as netCDF4 does"):
        assert counted("a", [0.5, 100.0]) == counted("b", [0.5, 100.1])
