import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import sparse
import xarray as xr

import dask_sketch as dsk

GRID = ("lat", "lon")


@pytest.fixture
def cube(rng):
    """Two variables with two regimes in space, a land mask, bounds and a grid mapping."""
    time = xr.date_range("2000-01-01", periods=6, freq="MS", calendar="360_day", use_cftime=True)
    values = rng.normal(size=(2, 6, 10, 12)) + 20 * (np.arange(12) >= 6)
    values[:, :, :2, :3] = np.nan
    dims = ("time", *GRID)
    return xr.Dataset(
        {
            "sst": (dims, values[0], {"units": "K", "grid_mapping": "crs"}),
            "air": (dims, values[1]),
            "edges": (("time", "side"), np.zeros((6, 2))),
            "crs": ((), 0),
        },
        {
            "time": ("time", time, {"bounds": "edges"}),
            "lat": np.linspace(-80, 80, 10),
            "lon": np.arange(12.0),
        },
    )


@pytest.mark.filterwarnings("ignore:Skipped")
def test_grid_cells_as_rows(cube, tmp_path):
    weights = np.cos(np.deg2rad(cube.lat))
    lazy = cube.chunk(time=4, lat=3, lon=5)
    with pytest.warns(dsk.SketchWarning, match="Skipped 6 of 120"):
        sketch = lazy.sketch(2, sample_dims=GRID, weights=weights, random_state=0)
    rows = np.vstack([cube[name].values.reshape(6, -1) for name in ("sst", "air")]).T
    sea = ~np.isnan(rows[:, 0])
    expected = np.average(
        sketch.features.transform(rows[sea]), 0, np.repeat(weights.values, 12)[sea]
    )
    np.testing.assert_allclose(sketch.values, expected, atol=1e-5)

    sketch.save(tmp_path / "s.zarr")
    model = dsk.KMeans(2, random_state=0).fit(tmp_path / "s.zarr")
    labels = model.predict(lazy)
    assert isinstance(labels.data, da.Array)
    assert labels.dims == GRID
    assert (labels[:2, :3] == -1).all()
    assert (labels[2:, :6] == labels[5, 0]).all()
    assert (labels[:, 6:] == 1 - labels[5, 0]).all()
    centers = model.to_xarray()["cluster_centers_sst"]
    assert (centers.time.values == cube.time.values).all()
    assert centers.attrs == {"units": "K"}
    np.testing.assert_allclose(sorted(centers.mean("time")), [0, 20], atol=0.5)


@pytest.mark.filterwarnings("error:Skipped")
@pytest.mark.parametrize("chunks", [None, {"time": 2, "lon": 5}, {"time": 1}])
def test_time_as_rows_leaves_masked_features_out(cube, chunks):
    sst = cube.sst if chunks is None else cube.sst.chunk(chunks)
    model = sst.sketch.kmeans(1, sample_dims="time", random_state=0)
    assert model.sketch_.n_samples == 6
    center = model.to_xarray()["cluster_centers"].isel(cluster=0, drop=True)
    xr.testing.assert_allclose(center, cube.sst.mean("time"), atol=1e-2)
    assert (model.predict(sst) == 0).all()
    assert (model.predict(cube.sst.values) == 0).all()


def test_features_are_matched_by_name(cube):
    sketch = dsk.sketch(cube, 2, sample_dims="time")
    shuffled = cube[["edges", "air", "sst"]].transpose("lon", "time", ...).sortby("lat", False)
    assert dsk.sketch(shuffled, features=sketch.features) == sketch
    for other, message in [
        (cube.assign_coords(lon=cube.lon + 1), "Coordinate 'lon' differs"),
        (cube.isel(lon=slice(5)), "dimensions"),
        (cube.drop_vars("air"), "'air'"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsk.sketch(other, features=sketch.features)


@pytest.mark.filterwarnings("ignore:Skipped")
def test_the_order_of_dimensions_does_not_change_the_labels(cube):
    model = dsk.KMeans(2, sample_dims=GRID, random_state=0).fit(cube)
    turned = cube[["air", "sst"]].transpose("lon", "lat", "time")
    xr.testing.assert_equal(model.predict(turned), model.predict(cube))


def test_bad_dimensions_and_weights(cube):
    with pytest.raises(ValueError, match="'time', 'lat', 'lon'"):
        dsk.sketch(cube, sample_dims="depth")
    with pytest.raises(ValueError, match="varies along 'lat'"):
        dsk.sketch(cube, sample_dims="time", weights=cube.lat)
    with pytest.raises(ValueError, match="coordinates"):
        dsk.sketch(cube, sample_dims=GRID, weights=cube.lat[1:] ** 2)


@pytest.mark.slow
def test_sparse_chunks_are_never_dense_as_a_whole():
    import tracemalloc

    matrix = sparse.random((20_000, 2_000), nnz=20_000, random_state=0)
    features = dsk.sketch(matrix[:500], 2, size=32).features
    lazy = xr.DataArray(da.from_array(matrix, chunks=-1), dims=("cell", "gene"))
    tracemalloc.start()
    sketch = dsk.sketch(lazy, features=features)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sketch.n_samples == 20_000
    assert peak < matrix.size * 8 / 5


@pytest.mark.slow
def test_the_accessor_appears_when_xarray_is_imported_later():
    code = (
        "import sys, dask_sketch; assert 'xarray' not in sys.modules;"
        "import xarray; print(callable(xarray.DataArray([1]).sketch))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"
