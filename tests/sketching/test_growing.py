from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import dask_sketch as dsk


@pytest.fixture
def cube(rng):
    coords = {"time": pd.date_range("2020", periods=30), "x": np.arange(8), "band": list("rgb")}
    return xr.DataArray(rng.normal(size=(30, 8, 3)), coords, name="v")


@pytest.mark.parametrize("dims", [("time",), ("time", "x"), ("x", "time")])
def test_update_adds_each_new_row_once(cube, dims, tmp_path):
    path = tmp_path / "cube.zarr"
    cube[:20].drop_vars("band").to_zarr(path, zarr_format=2)
    dsk.sketch(path, 2, sample_dims=dims).save(tmp_path / "s.zarr")
    cube[20:].drop_vars("band").to_zarr(path, append_dim="time")
    updated = dsk.update(tmp_path / "s.zarr", path)
    assert updated == dsk.sketch(cube, features=updated.features)
    assert dsk.update(updated, path) == updated


def test_update_refuses_what_it_cannot_vouch_for(cube):
    sketch = dsk.sketch(cube[:20], 2)
    for old, data, options, message in [
        (sketch, cube[:10], {}, "had shape"),
        (sketch, cube[5:], {}, "'time' no longer begins"),
        (sketch, cube.assign_coords(x=cube.x + 1), {}, "'x' differs"),
        (sketch, cube.values, {}, "not laid out"),
        (sketch, cube, {"weights": np.ones(30)}, "without weights"),
        (sketch + sketch, cube, {}, "merged"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsk.update(old, data, **options)


CONTAINERS = {
    "numpy": lambda x: x,
    "dask": lambda x: da.from_array(x, (70, 2)),
    "zarr": lambda x: zarr.create_array({}, data=x, chunks=(70, 2)),
    "sparse": scipy.sparse.csr_array,
    "frame": lambda x: pd.DataFrame(x, columns=list("abc")),
    "cube": lambda x: xr.DataArray(x.reshape(-1, 4, 3), dims=("t", "x", "band")).chunk(t=9, x=3),
}


@pytest.mark.slow
@pytest.mark.parametrize("container", CONTAINERS)
def test_update_notices_that_the_old_rows_are_others(container, rng, tmp_path):
    held, x = CONTAINERS[container], rng.normal(size=(1200, 3))
    dims = ("t", "x") if container == "cube" else None
    dsk.sketch(held(x[:400]), 2, sample_dims=dims).save(tmp_path / "s.zarr")
    sketch = dsk.update(tmp_path / "s.zarr", held(x[:800]))
    assert dsk.update(sketch, held(x)) == dsk.sketch(held(x), features=sketch.features)
    rewritten = x.copy()
    rewritten[790:800] += 1
    for other in (x[4:], x[::-1], x * 1.001, rewritten):
        with pytest.raises(ValueError, match="no longer begins with the rows"):
            dsk.update(sketch, held(other))


def test_the_same_rows_pass_in_another_container_or_dtype(rng):
    x = rng.integers(0, 3, (900, 3)).astype("i2")
    sketch = dsk.sketch(zarr.create_array({}, data=x[:500], chunks=(70, 2)), 2)
    for same in (x, x.astype("f8"), scipy.sparse.csr_array(x), da.from_array(x, (33, 3))):
        assert dsk.update(sketch, same).n_samples == 900


def test_update_notices_other_weights_and_labels(rng):
    x = np.tile(rng.normal(size=(10, 2)), (30, 1))  # so a shift by ten rows changes no value
    with pytest.raises(ValueError, match="their weights"):
        dsk.update(dsk.sketch(x[:100], 2, weights=np.ones(100)), x, weights=np.full(300, 2.0))
    frame = pd.DataFrame(x, pd.date_range("2020", periods=300))
    cube = xr.DataArray(x, {"time": ("obs", frame.index)}, ("obs", "column"))
    for data, name in [(frame, "The index"), (cube, "'time'")]:
        sketch = dsk.sketch(data[:100], 2)
        assert dsk.update(sketch, data).n_samples == 300
        with pytest.raises(ValueError, match=f"{name} no longer begins"):
            dsk.update(sketch, data[10:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*never written", "ignore:Skipped")
@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("opener", [dsk.open_data, partial(xr.open_zarr, consolidated=False)])
@pytest.mark.parametrize(
    "steps",
    [
        [(1000, [])],  # resized, and nothing written
        [(580, [])],  # within the last chunk, so none is absent
        [(1000, [np.s_[600:1000]])],  # all but the chunk that the old rows end in
        [(1000, [np.s_[550:1000, :2]])],  # some of the columns
        [(800, []), (1000, []), (1000, [np.s_[550:800]])],  # resized twice
    ],
)
def test_an_update_during_an_append_keeps_no_fill_values(steps, opener, fill, tmp_path, rng):
    x, path = rng.normal(size=(1000, 3)) + 10, tmp_path / "a.zarr"
    array = zarr.create_group(path).create_array(
        "v", data=x[:550], chunks=(100, 2), fill_value=fill, dimension_names=("row", "column")
    )
    sketch = dsk.sketch(opener(path), 2, subsample=16)
    for length, regions in steps:
        array.resize((length, 3))
        for region in regions:
            array[region] = x[region]
        dsk.update(sketch, opener(path)).save(tmp_path / "s.zarr", overwrite=True)
        sketch = dsk.load(tmp_path / "s.zarr")
    array[:] = x[: array.shape[0]]
    sketch = dsk.update(sketch, opener(path))
    assert sketch == dsk.sketch(opener(path), features=sketch.features, subsample=16)
    assert dsk.update(sketch, opener(path)) is sketch


def test_appended_zeros_count_at_once_and_are_settled_by_the_next_append(rng):
    array = zarr.create_array({}, data=rng.normal(size=(500, 3)), chunks=(100, 3))
    sketch = dsk.sketch(array, 2)
    array.append(np.zeros((200, 3)))
    with pytest.warns(dsk.SketchWarning, match="2 of 2 chunks were never written.*next update"):
        sketch = dsk.update(sketch, array)
    assert sketch.n_samples == 700
    array.append(rng.normal(size=(100, 3)))
    sketch = dsk.update(sketch, array)
    assert sketch == dsk.sketch(array[:], features=sketch.features)
    assert dsk.update(sketch, array) is sketch
