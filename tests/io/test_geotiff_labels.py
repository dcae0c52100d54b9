import numpy as np
import pytest
import xarray as xr

import dask_sketch as dsk

rasterio = pytest.importorskip("rasterio")


@pytest.mark.parametrize(
    ("k", "dtype"), [(5, "int8"), (128, "int8"), (129, "int16"), (40_000, "int32")]
)
def test_labels_take_the_smallest_type_that_keeps_minus_one(rng, tmp_path, k, dtype):
    values = rng.integers(-1, 3, (300, 520), dtype=np.int32)
    values[:256, :256], values[:256, 256:512], values[-1, -1] = 0, -1, k - 1  # two uniform tiles
    coords = {"lat": np.linspace(50, 40, 300), "lon": np.linspace(0, 20, 520)}
    dsk.write(xr.DataArray(values, coords, name="label").chunk(256), tmp_path / "cover.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["cover.tif"]
    with rasterio.open(tmp_path / "cover.tif") as file:
        assert (file.dtypes, file.nodata, file.crs.to_epsg()) == ((dtype,), -1, 4326)
        assert file.xy(299, 519) == pytest.approx((20, 40))
        np.testing.assert_array_equal(file.read(1), values)
        np.testing.assert_array_equal(file.read_masks(1) > 0, values >= 0)
        if dtype == "int8":
            colours = file.colormap(1)
            assert len({colours[label] for label in range(k)}) == k
    again = dsk.open_data(tmp_path / "cover.tif").fillna(-1)
    np.testing.assert_array_equal(again.squeeze(), values)
