import os
import time

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import dask_sketch as dsk

LABELS = np.arange(40, dtype=np.int32) % 5 - 1
SCORES = np.where(np.arange(120).reshape(40, 3) < 3, np.nan, np.arange(120).reshape(40, 3) / 8)
SUFFIXES = ["zarr", "nc", "npy", "csv", "csv.gz", "parquet"]


def read(path):
    """The numbers in a file, by a reader that is not ours."""
    name = path.name
    if name.endswith("npy"):
        return np.load(path)
    if name.endswith("zarr"):
        return zarr.open_array(path, mode="r")[:]
    if name.endswith("nc"):
        return xr.load_dataarray(path, engine="h5netcdf").values
    return (pd.read_parquet if name.endswith("parquet") else pd.read_csv)(path).to_numpy().squeeze()


def unknown_lengths(values):
    padded = da.from_array(np.concatenate([values[:9], values]), (9, *values.shape[1:]))
    return padded[da.arange(49, chunks=9) >= 9]  # the first chunk is empty


CONTAINERS = {
    "numpy": lambda values: values,
    "uneven": lambda values: da.from_array(values, ((7, 0, 30, 3), *[2] * (values.ndim - 1))),
    "unknown": unknown_lengths,
    "pandas": lambda values: pd.DataFrame(values).squeeze(),
    "dask frame": lambda values: dd.from_pandas(pd.DataFrame(values).squeeze(), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_goes_to_every_format(tmp_path, container, suffix):
    for name, values in (("labels", LABELS), ("scores", SCORES)):
        dsk.write(CONTAINERS[container](values), tmp_path / f"{name}.{suffix}")
        np.testing.assert_array_equal(read(tmp_path / f"{name}.{suffix}"), values)
    assert len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize("suffix", ["zarr", "nc", "npy", "csv"])
def test_the_scores_of_a_dask_frame(tmp_path, suffix):
    table = pd.DataFrame(SCORES[1:], columns=list("abc"))
    model = dsk.PCA(1).fit(table)
    dsk.write(model.transform(dd.from_pandas(table, 3)), path := tmp_path / f"x.{suffix}")
    np.testing.assert_allclose(read(path).ravel(), model.transform(table).iloc[:, 0], atol=1e-9)


def test_sparse_results_and_empty_ones(tmp_path):
    dsk.write(scipy.sparse.csr_array(np.eye(3)), tmp_path / "sparse.zarr")
    np.testing.assert_array_equal(read(tmp_path / "sparse.zarr"), np.eye(3))
    for suffix in SUFFIXES:
        dsk.write(LABELS[:0], tmp_path / f"none.{suffix}")
        assert read(tmp_path / f"none.{suffix}").size == 0


@pytest.fixture
def cube():
    time = xr.date_range("2000-02-28", periods=8, calendar="360_day", use_cftime=True)
    coords = {"time": time, "site": list("abcde"), "height": ("site", np.arange(5.0))}
    labels = xr.DataArray(LABELS.reshape(8, 5), coords, ("time", "site"), "label")
    labels[:3] = 0
    labels.encoding = {"dtype": "int8", "scale_factor": 100.0, "_FillValue": 0}
    labels.attrs = {"add_offset": 7.0, "long_name": "regime"}
    return labels.chunk(time=3, site=2)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_cube_keeps_its_coordinates_and_not_its_packing(tmp_path, cube, suffix):
    dsk.write(cube, tmp_path / f"x.{suffix}")
    engine = "zarr" if suffix == "zarr" else "h5netcdf"
    found = xr.load_dataset(tmp_path / f"x.{suffix}", engine=engine)["label"]
    xr.testing.assert_equal(found, cube)
    assert found.dtype == np.int32 and found.attrs == {"long_name": "regime"}
    assert "add_offset" in cube.attrs


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_cube_as_a_table_has_its_coordinates_in_columns(tmp_path, cube, suffix):
    dsk.write(cube, tmp_path / f"x.{suffix}")
    table = getattr(pd, f"read_{suffix}")(tmp_path / f"x.{suffix}")
    assert list(table.columns) == ["time", "site", "height", "label"]
    assert table.iloc[13].tolist() == ["2000-02-30 00:00:00", "d", 3.0, 0]
    np.testing.assert_array_equal(table["label"], cube.values.ravel())


def test_scores_go_across_and_an_index_is_kept(tmp_path):
    dsk.write(xr.DataArray(SCORES, dims=("cell", "component"), name="score"), tmp_path / "a.csv")
    assert list(pd.read_csv(tmp_path / "a.csv")) == ["cell", "score0", "score1", "score2"]
    dsk.write(pd.Series([3, 4], pd.Index(["u", "v"], name="id"), name="label"), tmp_path / "b.tsv")
    assert (tmp_path / "b.tsv").read_text() == "id\tlabel\nu\t3\nv\t4\n"


@pytest.mark.parametrize("suffix", ["zarr", "nc", "csv", "parquet"])
def test_a_models_dataset(tmp_path, suffix):
    centers = (("cluster", "feature"), SCORES[1:3])
    coords = {"cluster": [0, 1], "feature": ["a", "b", "é"]}
    model = xr.Dataset({"centers": centers, "weights": ("cluster", [0.25, 0.75])}, coords)
    dsk.write(model, path := tmp_path / f"x.{suffix}")
    if suffix in ("zarr", "nc"):
        xr.testing.assert_equal(xr.load_dataset(path), model)
    else:
        table = getattr(pd, f"read_{suffix}")(path).set_index(["cluster", "feature"])
        assert table.loc[1, "é"].tolist() == [SCORES[2, 2], 0.75]


@pytest.mark.parametrize("container", ["uneven", "unknown"])
@pytest.mark.parametrize("by_path", [False, True])
def test_an_existing_array_keeps_its_chunks_and_shards(tmp_path, container, by_path):
    path = tmp_path / "x.zarr"
    layout = {"shape": 40, "chunks": (4,), "shards": (16,), "dtype": "i1", "fill_value": 9}
    target = zarr.create_array(path, attributes={"title": "t"}, **layout)
    dsk.write(CONTAINERS[container](LABELS), path if by_path else target, overwrite=by_path)
    assert zarr.open_array(path).metadata == target.metadata
    np.testing.assert_array_equal(target[:], LABELS)
    with pytest.raises(ValueError, match="overwrite=True"):
        dsk.write(LABELS, path if by_path else target)


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("values", "message"),
    [(LABELS, "signed"), (LABELS / 2, "holds uint8"), (LABELS[1:], "shape")],
)
def test_an_array_that_does_not_fit_is_left_alone(tmp_path, values, message, in_memory):
    target = zarr.create_array({} if in_memory else tmp_path / "x.zarr", data=np.ones(40, "u1"))
    with pytest.raises(ValueError, match=message):
        dsk.write(values, target, overwrite=True)
    assert (target[:] == 1).all()
    dsk.write(LABELS + 1, target, overwrite=True)
    np.testing.assert_array_equal(target[:], LABELS + 1)


def test_a_path_takes_a_result_of_another_shape(tmp_path):
    dsk.write(LABELS, tmp_path / "x.zarr")
    dsk.write(SCORES, tmp_path / "x.zarr", overwrite=True)
    np.testing.assert_array_equal(read(tmp_path / "x.zarr"), SCORES)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "nc", "npy", "csv", "parquet"])
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_output_and_nothing_else(tmp_path, suffix, error):
    def fail(chunk, block_id=None):
        if block_id == (2,):
            raise error("unreadable chunk")
        time.sleep(0.02)
        return chunk + 1

    failing = da.from_array(LABELS, 10).map_blocks(fail, meta=LABELS[:0])
    dsk.write(LABELS, old := tmp_path / f"old.{suffix}")
    for path in (old, tmp_path / f"new.{suffix}"):
        with pytest.raises(error, match="unreadable chunk"):
            dsk.write(failing, path, overwrite=True)
    deadline = time.monotonic() + 10
    time.sleep(0.05)  # for tasks that were running to end
    while os.listdir(tmp_path) != [old.name] and time.monotonic() < deadline:
        time.sleep(0.05)
    assert os.listdir(tmp_path) == [old.name]
    np.testing.assert_array_equal(read(old), LABELS)


@pytest.mark.parametrize("suffix", ["zarr", "nc", "npy", "csv", "parquet"])
def test_a_result_never_replaces_its_source(tmp_path, suffix):
    dsk.write(SCORES[1:], source := tmp_path / f"x.{suffix}")
    (link := tmp_path / f"link.{suffix}").symlink_to(source)
    scores = dsk.PCA(1).fit(source).transform(source)
    for target in (source, link):
        with pytest.raises(ValueError, match="is read from"):
            dsk.write(scores, target, overwrite=True)
    np.testing.assert_array_equal(read(source), SCORES[1:])


def test_a_source_that_the_user_opened_is_found_too(tmp_path):
    xr.Dataset({"v": (("y", "x"), SCORES)}).to_zarr(group := tmp_path / "g.zarr", zarr_format=2)
    pd.DataFrame({"a": LABELS}).to_parquet(table := tmp_path / "t.parquet")
    for result, target in (
        (xr.open_zarr(group)["v"] + 1, group),
        (da.from_zarr(group / "v") + 1, group / "v"),
        (da.from_zarr(group / "v") + 1, group / "v" / "inside"),
        (dd.read_parquet(table)["a"] + 1, table),
    ):
        with pytest.raises(ValueError, match="is read from"):
            dsk.write(result, target, overwrite=True)
    dsk.write(da.from_zarr(group / "v") + 1, group / "beside")
    np.testing.assert_array_equal(
        zarr.open_group(group, use_consolidated=False)["beside"], SCORES + 1
    )


def test_bad_targets_and_results_are_refused(tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "a.txt").write_text("mine")
    dsk.sketch(SCORES[1:], 1).save(tmp_path / "s.zarr")
    for name, message in (
        ("notes", "other files"),
        ("s.zarr", "saved sketch"),
        ("x.xlsx", r"\.parquet"),
        ("notes/a.txt/x.csv", "not a writable folder"),
    ):
        with pytest.raises(ValueError, match=message):
            dsk.write(LABELS, tmp_path / name, overwrite=True)
    with pytest.raises(TypeError, match="`save` method"):
        dsk.write(dsk.load(tmp_path / "s.zarr"), tmp_path / "x.zarr")
    assert sorted(os.listdir(tmp_path)) == ["notes", "s.zarr"]


def test_workers_write_on_a_cluster(tmp_path, client, cube):
    for suffix in SUFFIXES:
        dsk.write(unknown_lengths(SCORES), tmp_path / f"x.{suffix}")
        np.testing.assert_array_equal(read(tmp_path / f"x.{suffix}"), SCORES)
    dsk.write(cube, tmp_path / "cube.zarr")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "cube.zarr", engine="zarr"), cube)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("ids", [2**62 + np.arange(40)[::-1], [f"é{i}" for i in range(40)]])
def test_ids_are_kept_or_their_loss_is_reported(tmp_path, ids, lazy):
    scores = pd.DataFrame(SCORES, pd.Index(ids, name="id"))
    scores = dd.from_pandas(scores, 3, sort=False) if lazy else scores
    dsk.write(scores, tmp_path / "a.nc")
    found = xr.load_dataarray(tmp_path / "a.nc", engine="h5netcdf")
    assert found["id"].values.tolist() == list(ids)
    np.testing.assert_array_equal(found, SCORES)
    dsk.write(scores, tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad") as file:
        assert file["obs/_index"].asstr()[...].tolist() == list(map(str, ids))
    for name in ("a.npy", "a.zarr"):
        with pytest.warns(dsk.SketchWarning, match="no place for the ids in 'id'"):
            dsk.write(scores, tmp_path / name)
