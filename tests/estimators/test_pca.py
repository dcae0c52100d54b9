import pickle
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn.decomposition
import xarray as xr
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
METHODS = ["exact", "nystrom", "quadratic"]
TOLERANCE = {"exact": 1e-5, "nystrom": 1e-3, "quadratic": 0.03}


def planted(n=1500, d=48, noise=0.1, seed=0):
    """Three strong directions in isotropic noise."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(d, 3)))[0].T
    return (rng.normal(size=(n, 3)) * [9, 5, 3]) @ basis + noise * rng.normal(size=(n, d))


def reference(rows, k=3):
    return sklearn.decomposition.PCA(k, svd_solver="full").fit(rows)


def assert_agrees(found, expected, tolerance):
    signs = np.sign(np.sum(found.components_ * expected.components_, axis=1, keepdims=True))
    np.testing.assert_allclose(found.components_ * signs, expected.components_, atol=tolerance)
    for name in "explained_variance_", "explained_variance_ratio_":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["auto", "quadratic"])
def test_scikit_learns_checks(method):
    names = (f"check_sample_weight_equivalence_on_{form}_data" for form in ("dense", "sparse"))
    rounded = dict.fromkeys(names, "It asks for seven digits, and rows are rounded to 2^-19.")
    assert len(check_estimator(dsk.PCA(2, method=method), expected_failed_checks=rounded)) > 40


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "change", ["none", "offset", "tiny", "huge", "sorted", "short", "flat", "constant"]
)
def test_agrees_with_scikit_learn(method, change):
    rows = {
        "none": planted,
        "offset": lambda: planted() * 1e-3 + 1e8,
        "tiny": lambda: planted() * 1e-100,
        "huge": lambda: planted() * 1e100,
        "sorted": lambda: planted()[np.argsort(planted()[:, 0])],
        "short": lambda: planted(n=20),
        "flat": lambda: planted(noise=0),
        "constant": lambda: np.column_stack([planted(), np.full(1500, 0.1)]),
    }[change]()
    model = dsk.PCA(3, method=method, random_state=0).fit(da.from_array(rows, (200, -1)))
    assert model.method_ == method
    assert_agrees(model, reference(rows - rows[0]), TOLERANCE[method])
    np.testing.assert_allclose(model.mean_, rows.mean(axis=0), atol=1e-5 * rows.std(axis=0).max())
    largest = np.abs(model.components_).argmax(axis=1)
    assert (model.components_[range(3), largest] > 0).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rank", [0, 3])
def test_components_past_the_rank(method, rank):
    rows = planted(noise=0) * rank + 4
    model = dsk.PCA(5, method=method, size=None if method != "nystrom" else 480).fit(rows)
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(5), atol=1e-9)
    np.testing.assert_allclose(model.explained_variance_ratio_[rank:], 0, atol=1e-4)
    np.testing.assert_allclose(model.inverse_transform(model.transform(rows)), rows, atol=0.3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("d", [1, 2, 5])
def test_as_many_components_as_columns(method, d, rng):
    rows = rng.normal(size=(400, d)) * np.arange(1, d + 1)
    assert_agrees(dsk.PCA(d, method=method, random_state=0).fit(rows), reference(rows, d), 1e-3)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_far_more_columns_than_rows(method):
    rows = planted(n=90, d=6000, noise=0.05)
    model = dsk.PCA(3, method=method, random_state=0).fit(da.from_array(rows, (10, -1)))
    assert_agrees(model, reference(rows), 1e-5 if method == "exact" else 1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_an_outlier_that_the_pilot_missed(method):
    rows = planted(n=3000)
    rows[700, 5] = 1e7
    model = dsk.PCA(1, method=method, random_state=0).fit(da.from_array(rows, (300, -1)))
    assert_agrees(model, reference(rows, 1), TOLERANCE[method])


def test_columns_of_very_different_size(rng):
    rows = rng.normal(size=(2000, 4)) @ rng.normal(size=(4, 4)) * [1e3, 1, 1e-1, 1e-2]
    assert_agrees(dsk.PCA(4).fit(rows), reference(rows, 4), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_standardize(method):
    rows = planted() * np.geomspace(1e-4, 1e4, 48) + 7
    rows[:, 9] = 0.3
    scaled = StandardScaler().fit_transform(rows)
    model = dsk.PCA(3, method=method, standardize=True, random_state=0)
    scores = model.fit_transform(da.from_array(rows, (100, -1))).compute()
    assert_agrees(model, reference(scaled), TOLERANCE[method])
    np.testing.assert_allclose(scores, scaled @ model.components_.T, atol=1e-3)
    back = model.inverse_transform(scores)
    assert np.mean(((back - rows) / model.scale_) ** 2) < 0.02


def test_standardizing_a_plain_sketch():
    rows = planted() * np.geomspace(1e-2, 1e2, 48)
    model = dsk.PCA(3, standardize=True).fit(dsk.sketch(rows, kind="covariance"))
    assert_agrees(model, reference(StandardScaler().fit_transform(rows)), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_weights_and_gaps(method, rng):
    rows, weights = planted(), rng.exponential(size=1500) ** 2 * 1e6
    values, vectors = np.linalg.eigh(np.cov(rows[1:].T, aweights=weights[1:]))
    rows[0, 4] = np.nan
    with pytest.warns(dsk.SketchWarning, match="Skipped 1 of 1500"):
        model = dsk.PCA(3, method=method, random_state=0).fit(rows, weights=weights)
    np.testing.assert_allclose(model.explained_variance_, values[:-4:-1], rtol=TOLERANCE[method])
    assert np.abs(np.diag(model.components_ @ vectors[:, :-4:-1])).min() > 0.998
    assert np.isnan(model.transform(rows[:2])).tolist() == [[True] * 3, [False] * 3]


@pytest.mark.parametrize("method", METHODS)
def test_merged_sites_that_differ(method, tmp_path):
    here, there = planted(), planted(seed=1) * 2 + 3
    kind = "quadratic" if method == "quadratic" else "covariance"
    size = 1000 if method == "nystrom" else None
    first = dsk.sketch(here, 7, kind=kind, size=size, random_state=0)
    (first + dsk.sketch(there, features=first.features)).save(tmp_path / "both.zarr")
    model = dsk.PCA(7, random_state=0).fit(tmp_path / "both.zarr")
    both = np.vstack([here, there])
    assert (
        model.transform(both).var(axis=0).sum()
        > 0.995 * reference(both, 7).explained_variance_.sum()
    )


def test_subsampled_quadratic_features():
    rows = planted(n=20_000, d=16)
    found = dsk.sketch(rows, 3, kind="quadratic", subsample=64, size=512, random_state=0)
    assert_agrees(dsk.PCA(3, random_state=0).fit(found), reference(rows), 0.08)


@pytest.mark.parametrize("method", METHODS)
def test_residuals_tell_whether_components_are_missing(method):
    sketched = dsk.PCA(3, method=method, random_state=0).fit(planted(noise=0.5))
    assert sketched.residual_ < 2 * sketched.expected_residual_
    fewer = dsk.PCA(1, random_state=0).fit(sketched.sketch_)
    assert fewer.residual_ > 2 * fewer.expected_residual_


@pytest.mark.parametrize(("method", "size"), [("nystrom", 800), ("quadratic", 900)])
def test_a_sketch_too_small_says_so(method, size, rng):
    with pytest.warns(dsk.SketchWarning, match="too small.*larger `size`"):
        dsk.PCA(3, method=method, size=size, random_state=0).fit(rng.normal(size=(3000, 200)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("seeded_noise")
def test_private_sketches(method):
    rows = planted(n=40_000, d=24)
    options = {"method": method, "size": 240 if method == "nystrom" else None, "random_state": 0}
    model = dsk.PCA(3, privacy=dsk.Privacy(4.0, 1e-6, norm=50), **options).fit(rows)
    best = reference(rows).explained_variance_.sum()
    assert model.transform(rows).var(axis=0).sum() > 0.95 * best
    with pytest.warns(dsk.SketchWarning, match="too noisy"):
        model.set_params(privacy=dsk.Privacy(0.05, norm=50)).fit(rows[:300])
    assert np.isfinite(model.components_).all()
    assert (model.explained_variance_ >= 0).all()
    assert model.explained_variance_ratio_.sum() <= 1 + 1e-9


def test_refusals():
    rows = planted(n=100)
    thin = dsk.sketch(rows, 3, kind="covariance", size=4 * 48)
    for model, data, message in [
        (dsk.PCA(2), dsk.sketch(rows, 2), 'kind="covariance" or kind="quadratic"'),
        (dsk.PCA(2, method="exact"), thin, "size=1176"),
        (dsk.PCA(2, method="quadratic"), thin, 'kind="quadratic"'),
        (dsk.PCA(5), thin, "room for 4 components"),
        (dsk.PCA(2), thin - thin, "no rows"),
        (dsk.PCA(49), rows, "n_features=48"),
        (dsk.PCA(9), rows[:8], "n_samples=8"),
        (dsk.PCA(2, method="svd"), rows, "method must be one of"),
        (dsk.PCA(2, method="exact", size=100), rows, "past size=100"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(data)
    with pytest.raises(ValueError, match="rows of 2 scores"):
        dsk.PCA(2).fit(rows).inverse_transform(np.zeros((4, 3)))


def never(*args, **kwargs):
    raise AssertionError("something was computed")


def test_limits_are_refused_before_reading():
    with dask.config.set(scheduler=never), pytest.raises(ValueError, match='method="nystrom"'):
        dsk.PCA(2, method="exact").fit(da.zeros((10**6, 10**5), chunks=(1000, -1)))


def test_frames_come_back_as_frames():
    frame = pd.DataFrame(planted(n=60, d=4, noise=0), range(100, 160), list("abcd"))
    model = dsk.PCA(3).fit(frame)
    back = model.inverse_transform(model.transform(frame[list("dcba")]))
    pd.testing.assert_frame_equal(back, frame, atol=1e-4)
    with dask.config.set(scheduler=never):
        lazy = model.inverse_transform(model.transform(dd.from_pandas(frame, npartitions=3)))
    np.testing.assert_allclose(lazy.compute()[list("abcd")], frame, atol=1e-4)


@pytest.mark.parametrize("as_dataset", [False, True])
def test_masked_cubes_come_back_as_maps(as_dataset):
    coords = {"time": np.arange(40) * 2, "lat": np.arange(5.0), "lon": np.arange(6.0)}
    cube = xr.DataArray(planted(40, 30, 0).reshape(40, 5, 6), coords, attrs={"units": "K"})
    cube[:, 1, 2:4] = np.nan
    data = xr.Dataset({"u": cube, "v": 2 * cube.isel(lon=0, drop=True)}) if as_dataset else cube
    model = dsk.PCA(3, sample_dims="time").fit(data.chunk(time=7))
    with dask.config.set(scheduler=never):
        scores = model.transform(data.chunk(time=7))
        back = model.inverse_transform(scores.T)
    xr.testing.assert_allclose(back.compute(), data, atol=1e-4)
    one = model.inverse_transform(scores.isel(time=3).compute())
    xr.testing.assert_allclose(one, data.isel(time=3), atol=1e-4)
    maps, suffix = model.to_xarray(), "_u" * as_dataset
    xr.testing.assert_allclose(maps["mean" + suffix], cube.mean("time"), atol=1e-5)
    assert maps["components" + suffix].isnull().sum() == 3 * 2
    assert (maps["components" + suffix].attrs, maps["mean" + suffix].units) == ({}, "K")


def test_pipeline_and_pickle():
    rows = planted()
    target = reference(rows).transform(rows) @ [1, 2, 3]
    model = make_pipeline(dsk.PCA(3, method="nystrom"), LinearRegression()).fit(rows, target)
    assert pickle.loads(pickle.dumps(model)).score(rows, target) > 0.999


def test_on_a_cluster(client):
    rows = planted()
    model = dsk.PCA(3, method="nystrom", random_state=0).fit(da.from_array(rows, (400, -1)))
    assert model.sketch_ == dsk.sketch(rows, features=model.sketch_.features)


def test_sea_surface_temperature(real_data):
    cube = xr.open_dataset(real_data("ostia_monthly.nc"))["surface_temperature"]
    maps = dsk.PCA(5, sample_dims="time", random_state=0).fit(real_data("ostia_monthly.nc"))
    found = maps.to_xarray()["components"].values.reshape(5, -1)
    flat = cube.values.reshape(len(cube), -1).astype(float)
    sea = ~np.isnan(flat[0])
    assert np.isnan(found[:, ~sea]).all()
    np.testing.assert_allclose(found[:, sea], reference(flat[:, sea], 5).components_, atol=1e-5)


@pytest.mark.parametrize("name", ["covariance", "nystrom", "quadratic"])
def test_saved_examples(name):
    """Each holds the rows below, sketched for k = 2."""
    steps = np.arange(40.0)[:, None]
    rows = np.sin(steps) * np.arange(8) + np.cos(2 * steps) * (-1) ** np.arange(8) + 10
    saved = dsk.load(Path(__file__).parents[1] / "saved" / f"{name}.zarr")
    np.testing.assert_allclose(saved.values, saved.features.transform(rows).mean(axis=0), atol=1e-4)
    assert_agrees(dsk.PCA(2, random_state=0).fit(saved), reference(rows, 2), 1e-3)
