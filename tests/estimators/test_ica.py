import numpy as np
import pytest
import xarray as xr

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


@pytest.fixture
def sources(rng):
    n = 20_000
    draws = rng.laplace(size=n), rng.uniform(size=n), rng.exponential(size=n), rng.choice(2, n)
    return np.column_stack([*draws, np.sin(np.arange(n)), rng.standard_t(6, n)])


def worst_correlation(sources, found):
    k = sources.shape[1]
    return np.abs(np.corrcoef(sources.T, found.T)[:k, k:]).max(axis=1).min()


@pytest.mark.parametrize(
    ("d", "orders", "size"), [(6, 0, None), (6, 3, None), (40, 0, None), (6, 0, 330)]
)
def test_sources_are_recovered(sources, rng, d, orders, size):
    rows = sources @ rng.normal(size=(6, d)) * np.logspace(-orders, orders, d) + 100
    model = dsk.ICA(6, size=size, random_state=0).fit(rows)
    found = model.transform(rows)
    assert worst_correlation(sources, found) > 0.99
    assert (model.sketch_.features.inner.probes is None) == (size is None)
    np.testing.assert_allclose(np.cov(found.T), np.eye(6), atol=1e-2)
    np.testing.assert_allclose(model.inverse_transform(found), rows, rtol=1e-4, atol=1e-3)


def test_components_come_back_as_maps(sources, rng):
    patterns = rng.normal(size=(2, 10, 30))
    patterns[:, 0, 0] = np.nan
    fields = np.tensordot(sources[:3000, :2], patterns, 1) + 0.1 * rng.normal(size=(3000, 10, 30))
    cube = xr.DataArray(fields, {"lat": np.arange(10.0)}, ("time", "lat", "lon")).chunk(time=1000)
    mixing = dsk.ICA(2, random_state=0).fit(cube).to_xarray()["mixing"]
    assert mixing.dims == ("component", "lat", "lon") and mixing[:, 0, 0].isnull().all()
    flat = (maps.reshape(2, -1)[:, 1:].T for maps in (patterns, mixing.values))
    assert worst_correlation(*flat) > 0.99


def test_what_cannot_be_separated_is_told(sources, rng):
    with pytest.warns(dsk.SketchWarning, match="too near Gaussian"):
        dsk.ICA(3).fit(np.column_stack([sources[:, 0], rng.normal(size=(20_000, 2))]))
    with pytest.warns(dsk.SketchWarning, match="span 2 directions"):
        dsk.ICA(3).fit(sources[:, :2] @ rng.normal(size=(2, 4)))
    with pytest.raises(ValueError, match="too small.*k=5"):
        dsk.ICA(5).fit(dsk.sketch(sources, 1, kind="quartic"))
    with pytest.raises(ValueError, match="do not fit.*Leave size out"):
        dsk.ICA(6, size=50).fit(sources)
