"""Switches in dask and zarr that change what their arrays are."""

import os
import subprocess
import sys

import numpy as np
import pytest
import zarr

import dask_sketch as dsk

WITH_QUERY_PLANNING = """
import dask.array as da, dask.dataframe as dd, numpy as np, pandas as pd, pytest, xarray as xr, zarr
import dask_sketch as dsk

x = np.ones((50, 3))
np.save("x.npy", x)
zarr.create_array("x.zarr", data=x)
frame = pd.DataFrame(x, columns=list("abc"))
lazy = da.ones((50, 3)), dd.from_pandas(frame, 2), "x.npy", "x.zarr"
for data in (x, xr.DataArray(x), frame, *lazy):
    with pytest.raises(ValueError, match="array.query-planning"):
        dsk.sketch(data, 2)
"""


@pytest.mark.slow
def test_query_planning_is_refused_by_name(tmp_path):
    root = os.path.dirname(dsk.__path__[0])
    settings = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True", "PYTHONPATH": root}
    subprocess.run(
        [sys.executable, "-c", WITH_QUERY_PLANNING], env=settings, cwd=tmp_path, check=True
    )


@pytest.mark.skipif(not hasattr(zarr.Array, "write_chunk_sizes"), reason="needs a newer zarr")
@pytest.mark.parametrize(
    "grid",
    [
        {"chunks": [[10, 20, 30], [4]]},
        {"chunks": [[30, 5, 25], [1, 3]], "dimension_names": ("row", "column")},
        {"chunks": (5, 2), "shards": [[10, 20, 30], [4]]},
    ],
)
def test_a_rectilinear_grid_is_read(grid, tmp_path, rng):
    values = rng.normal(size=(60, 4))
    values[30:] = 0
    with zarr.config.set({"array.rectilinear_chunks": True}):
        array = zarr.create_array(tmp_path / "a.zarr", shape=values.shape, dtype="f8", **grid)
        array[:] = values
        np.testing.assert_array_equal(dsk.open_data(tmp_path / "a.zarr"), values)
        for data in (array, tmp_path / "a.zarr"):
            with pytest.warns(dsk.SketchWarning, match="never written"):
                model = dsk.PCA(2).fit(data)
            assert model.sketch_ == dsk.sketch(values, features=model.sketch_.features)
            np.testing.assert_allclose(model.transform(data), model.transform(values))
