import dask.array as da
import numpy as np
import pytest

import dask_sketch as dsk

LATITUDES = np.repeat(np.linspace(-90, 90, 7, dtype="float32"), 40)
AREAS = np.cos(np.deg2rad(LATITUDES))
ROWS = np.random.default_rng(0).normal(size=(len(AREAS), 3))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("rows_per_chunk", [40, 280])  # at 40, a chunk holds only a pole
def test_weights_below_zero_by_rounding_count_as_zero(scale, rows_per_chunk):
    assert AREAS.min() < 0
    rows = da.from_array(ROWS, (rows_per_chunk, 3))
    weights = da.from_array(scale * AREAS, rows_per_chunk)
    mean = np.average(ROWS, axis=0, weights=np.maximum(AREAS, 0))
    np.testing.assert_allclose(dsk.PCA(1).fit(rows, weights=weights).mean_, mean, atol=1e-5)
    centre = dsk.KMeans(1, random_state=0).fit(rows, weights=weights).cluster_centers_[0]
    np.testing.assert_allclose(centre, mean, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1.0])
@pytest.mark.parametrize("negative", [-1e-4, -1.0])
def test_a_truly_negative_weight_is_refused_at_any_scale(scale, negative):
    weights = scale * np.where(np.arange(len(ROWS)) == 200, negative, 1.0)
    features = dsk.sketch(ROWS, 2).features
    for options in ({"k": 2}, {"features": features}):
        with pytest.raises(ValueError, match="negative"):
            dsk.sketch(da.from_array(ROWS, (40, 3)), weights=weights, **options)
