import numpy as np
import pandas as pd
import pytest
import xarray as xr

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
