"""`feature_weights`, `center_by`, rotation and North's errors, against plain NumPy and xarray."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse
import xarray as xr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.estimators import wide

MONTHS = {"center_by": "time.month", "random_state": 0}


def field(n=120, shape=(7, 6), seed=0, seasons=5.0):
    """Three regimes, a seasonal cycle and noise, with some land and both poles."""
    rng, d = np.random.default_rng(seed), np.prod(shape)
    time = pd.date_range("1990", periods=n, freq="MS")
    regimes = rng.normal(size=(3, d)) * [[3], [2], [1]]
    labels = np.arange(n) // 12 % 3
    values = 280 + regimes[labels] + seasons * rng.normal(size=(12, d))[time.month - 1]
    values += rng.normal(size=(n, 4)) * [0.5, 0.4, 0.3, 0.2] @ rng.normal(size=(4, d))
    values += 0.1 * rng.normal(size=(n, d))
    values[:, 8:11] = np.nan
    coords = {"time": time, "lat": np.linspace(-90, 90, shape[0], dtype="f4")}
    return xr.DataArray(values.reshape(n, *shape), coords, ("time", "lat", "lon"), "sst")


def anomalies(cube):
    return (cube.groupby("time.month") - cube.groupby("time.month").mean()).drop_vars("month")


def flat(cube):
    """The columns that hold values, and the cosine of each one's latitude."""
    values = cube.values.reshape(len(cube), -1)
    cosines = np.cos(np.deg2rad(cube.lat.values.astype(float))).repeat(cube.sizes["lon"])
    sea = np.isfinite(values).any(axis=0)
    return values[:, sea], cosines[sea]


def assert_modes(model, rows, rtol=1e-4):
    k = model.n_components_
    _, singular, directions = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(model.explained_variance_, singular[:k] ** 2 / (len(rows) - 1), rtol)
    np.testing.assert_allclose(abs(np.sum(model.components_ * directions[:k], axis=1)), 1, rtol)
    total = np.sum(singular**2)
    np.testing.assert_allclose(model.explained_variance_ratio_, singular[:k] ** 2 / total, rtol)


def counted(cube, step):
    seen = []

    def count(block):
        seen.append(len(block))
        return block

    lazy = da.from_array(cube.values, (step, -1, -1)).map_blocks(count, meta=cube.values[:0])
    return cube.copy(data=lazy), seen


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 6), (41, 60)], ids=["covariance", "gram"])
@pytest.mark.parametrize("standardize", [False, True])
def test_weighted_anomaly_modes_come_from_one_read(shape, standardize):
    cube = field(shape=shape)
    rows, cosines = flat(anomalies(cube))
    rows = rows / rows.std(axis=0) if standardize else rows
    lazy, seen = counted(cube, 12)
    model = dsk.PCA(4, feature_weights="coslat", standardize=standardize, **MONTHS).fit(lazy)
    assert sum(seen) < 1.5 * len(cube) and model.method_ == "exact"
    assert_modes(model, rows * np.sqrt(cosines))
    scores = model.transform(lazy)
    np.testing.assert_allclose(scores, rows * np.sqrt(cosines) @ model.components_.T, atol=1e-3)
    climate = cube.groupby("time.month").mean()
    np.testing.assert_allclose(model.to_xarray().group_means, climate)
    # A pattern is the regression of the anomalies on a score of unit variance.
    unit = (scores / scores.std("time", ddof=1)).values
    regression = unit.T @ anomalies(cube).values.reshape(len(cube), -1) / (len(cube) - 1)
    patterns = model.to_xarray().patterns.values.reshape(4, -1)
    np.testing.assert_allclose(patterns, regression, atol=1e-3)
    rebuilt = model.inverse_transform(scores)
    expected = cube - anomalies(cube) + (unit @ regression).reshape(cube.shape)
    np.testing.assert_allclose(rebuilt, expected, atol=1e-2)
    np.testing.assert_allclose(model.inverse_transform(scores[5]), expected[5], atol=1e-2)
    again = dsk.PCA(4, feature_weights="coslat").fit(model.sketch_)
    np.testing.assert_allclose(again.explained_variance_, model.explained_variance_, 1e-3)


@pytest.mark.parametrize("options", [{"method": "nystrom"}, {"missing": "available"}])
def test_other_sketches_take_weights_and_groups(options):
    cube = field(shape=(13, 12))
    rows, cosines = flat(anomalies(cube))
    model = dsk.PCA(3, feature_weights="coslat", **options, **MONTHS).fit(cube)
    assert_modes(model, rows * np.sqrt(cosines), rtol=2e-3)


def test_anomalies_that_the_means_dwarf_are_read_again():
    cube = field(seasons=1e6)
    model = dsk.PCA(3, **MONTHS).fit(cube)
    assert_modes(model, flat(anomalies(cube))[0])
    assert model.n_passes_ == 2
    with pytest.raises(ValueError, match="too few digits"):
        dsk.PCA(3, **MONTHS).fit(dsk.scan(cube, by="time.month"))


@pytest.mark.parametrize("shape", [(7, 6), (41, 60)], ids=["covariance", "gram"])
def test_rows_with_gaps_or_no_group_are_left_out_of_the_means(shape):
    cube = field(shape=shape).assign_coords(site=("time", np.arange(120.0) % 3))
    cube[4, 0, 0], cube.site[7] = np.nan, np.nan
    repeats = np.arange(120) % 4
    with pytest.warns(dsk.SketchWarning, match="Skipped"):
        model = dsk.PCA(3, center_by="site").fit(cube, weights=repeats)
    whole = cube[np.repeat(np.arange(120), np.where(np.isin(range(120), [4, 7]), 0, repeats))]
    rows = flat(whole.groupby("site") - whole.groupby("site").mean())[0]
    singular = np.linalg.svd(rows, compute_uv=False)
    np.testing.assert_allclose(model.singular_values_, singular[:3], 1e-4)
    assert np.isnan(model.transform(cube)[[4, 7]]).all()


def test_every_form_of_weights_gives_the_same_columns():
    cube = field().fillna(0)
    both = xr.Dataset({"sst": cube, "slp": 100 * cube[:, :, 0]})
    cosines = np.cos(np.deg2rad(cube.lat))  # in float32, just below zero at the poles
    assert cosines.min() < 0

    def weights(given, data=cube):
        return dsk.PCA(1, feature_weights=given).fit(data).feature_weights_

    expected = weights("coslat")
    for given in cosines, cosines[::-1], cosines.values[:, None], expected:
        np.testing.assert_allclose(weights(given), expected, atol=1e-6)
    for given in {"slp": 1e-4}, [1, 1e-4], pd.Series({"slp": 1e-4, "sst": 1}):
        np.testing.assert_array_equal(weights(given, both), [1] * 42 + [1e-4] * 7)
    np.testing.assert_array_equal(weights({"sst": "coslat"}, both), [*expected, *[1] * 7])
    table = pd.DataFrame(cube.values[:, 0, :3], columns=list("abc"))
    np.testing.assert_array_equal(weights({"c": 4}, table), [1, 1, 4])


@pytest.mark.parametrize("estimator", [dsk.PCA, dsk.KMeans, dsk.GaussianMixture])
def test_bad_options_are_refused_before_any_read(estimator):
    cube, seen = counted(field(), 12)
    privacy = dsk.Privacy(1.0, bounds=(200, 400))
    for options, data, message in [
        ({"feature_weights": -cube.lat}, cube, "negative"),
        ({"feature_weights": "coslat"}, cube.rename(lat="y"), "no latitude"),
        ({"feature_weights": "area"}, cube, "not known"),
        ({"feature_weights": [1, 2]}, cube, "2 value"),
        ({"feature_weights": {"slp": 1}}, cube, "slp"),
        ({"feature_weights": abs(cube.lat[1:])}, cube, "not on the data's 'lat'"),
        ({"center_by": "donor"}, cube, "donor"),
        ({"center_by": "time.month", "privacy": privacy}, cube, "no private form"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator(2, **options).fit(data)
    assert not seen


def test_tables_are_centred_by_a_column_and_unseen_groups_are_refused():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(90, 3)) * [3, 2, 1], columns=list("abc"))
    table["donor"] = np.tile(["x", "y", "z"], 30)
    table.loc[table.donor == "y", "b"] += 50
    rows = (table[list("abc")] - table.groupby("donor").transform("mean")).values
    for data in table, dd.from_pandas(table, 3):
        model = dsk.PCA(3, center_by="donor").fit(data)
        assert_modes(model, rows)
    scores = model.transform(table)
    with pytest.raises(ValueError, match="groups="):
        model.inverse_transform(scores)
    for back in (
        model.inverse_transform(scores, groups=table.donor),
        model.inverse_transform(scores.assign(donor=table.donor).iloc[:, ::-1]),
    ):
        pd.testing.assert_frame_equal(back, table[list("abc")])
    with pytest.raises(ValueError, match=r"not seen: .*w"):
        model.transform(table.assign(donor="w"))
    with pytest.raises(ValueError, match="partial_fit cannot"):
        model.partial_fit(table)


@pytest.mark.slow
def test_sparse_rows_are_centred_by_an_annotation():
    anndata = pytest.importorskip("anndata")
    values = scipy.sparse.random_array((200, 80), density=0.1, format="csr", rng=0)
    donors = np.arange(200) % 2
    obs = pd.DataFrame({"donor": donors}, np.arange(200).astype(str))
    model = dsk.PCA(3, center_by="donor").fit(anndata.AnnData(values, obs))
    dense = values.toarray()
    assert_modes(model, dense - np.stack([dense[::2].mean(0), dense[1::2].mean(0)])[donors])


@pytest.mark.parametrize("route", ["data", "scan", "refined", "gram", "mixture"])
def test_centres_are_composites_of_the_anomalies(route, monkeypatch):
    cube = field(108, (41, 60) if route == "gram" else (7, 6), seasons=20)
    options = {"feature_weights": "coslat", **MONTHS}
    if route == "gram":
        monkeypatch.setattr("dask_sketch.estimators.kmeans._SAMPLED_WHOLE", 0)
        monkeypatch.setattr(wide, "_HELD_BYTES", 0)
        monkeypatch.setattr(wide, "_SLAB_VALUES", 2**17)
    if route == "mixture":
        model = dsk.GaussianMixture(3, covariance_type="spherical", **options)
    else:
        model = dsk.KMeans(3, standardize=True, refine=(route == "refined" and 1) or 0, **options)
    lazy, seen = counted(cube, 12)
    model.fit(dsk.scan(lazy, by="time.month") if route == "scan" else lazy)
    assert sum(seen) < len(cube) * (2.5 if route == "refined" else 1.5)
    labels = model.predict(cube).values
    assert len(set(zip(labels, np.arange(108) // 12 % 3, strict=True))) == len(set(labels)) == 3
    rows, cosines = flat(anomalies(cube))
    composites = np.stack([rows[labels == label].mean(axis=0) for label in range(3)])
    centres = model.means_ if route == "mixture" else model.cluster_centers_
    np.testing.assert_allclose(centres, composites, atol=1e-4)
    squares = np.square(rows - composites[labels]) * cosines
    if route == "mixture":
        variances = [squares[labels == label].mean() for label in range(3)]
        np.testing.assert_allclose(model.covariances_, variances, 1e-3)
    else:
        loss = np.sum(squares / rows.var(axis=0))
        np.testing.assert_allclose([model.inertia_, -model.score(cube)], loss, 1e-4)
    np.testing.assert_allclose(model.sketch_._moments.mean, 0, atol=1e-2)


def test_weights_decide_which_columns_make_the_clusters():
    rng = np.random.default_rng(0)
    sides = rng.integers(2, size=(4000, 2))
    rows = sides * [100, 1] + rng.normal(size=(4000, 2)) * [5, 0.05]
    private = {"privacy": dsk.Privacy(20.0, bounds=([-20, -1], [120, 2])), "standardize": True}
    for model in (
        dsk.KMeans(2, feature_weights=[0, 1]),
        dsk.KMeans(2, feature_weights=[1e-3, 1], standardize=True),
        dsk.KMeans(2, feature_weights=[0, 1], **private),
        dsk.GaussianMixture(2, feature_weights=[0, 1]),
    ):
        agree = np.mean(model.fit(rows).predict(rows) == sides[:, 1])
        assert max(agree, 1 - agree) > 0.95
    np.testing.assert_allclose(model.means_[:, 0], 50, atol=5)
    with pytest.warns(dsk.SketchWarning, match="undoes any weight"):
        dsk.GaussianMixture(2, feature_weights=[1, 2]).fit(rows)
    with pytest.raises(ValueError, match="Fourier sketch"):
        dsk.KMeans(2, feature_weights=[0, 1]).fit(dsk.sketch(rows, 2))


def test_varimax_finds_the_planted_groups_of_columns():
    rng = np.random.default_rng(0)
    sources = np.linalg.qr(np.c_[np.ones(500), rng.normal(size=(500, 3))])[0][:, 1:] * 499**0.5
    loadings = np.kron(np.diag([1.2, 1.1, 1.0]), np.ones(4))
    loadings[0, 4:8] = loadings[1, :4] = 0.05
    rows = sources @ loadings + 7
    plain, model = dsk.PCA(3).fit(rows), dsk.PCA(3, rotation="varimax").fit(rows)
    assert abs(plain.components_[0, 4]) > 0.1
    found = model.components_ * np.sqrt(model.explained_variance_)[:, None]
    np.testing.assert_allclose(found, loadings, atol=0.01)
    scores = model.transform(rows)
    np.testing.assert_allclose(np.cov(scores.T), np.diag(model.explained_variance_), atol=1e-4)
    np.testing.assert_allclose(model.inverse_transform(scores), rows, atol=1e-4)
    np.testing.assert_allclose(model.get_covariance(), plain.get_covariance(), atol=1e-4)


@pytest.mark.parametrize(("n", "step"), [(40_000, 5000), (600, 1)])
def test_errors_match_the_scatter_of_variances_of_red_noise(n, step):
    noise = np.random.default_rng(0).normal(size=(n, 200))
    red = scipy.signal.lfilter([0.6], [1, -0.8], noise, axis=0)
    rows = np.c_[10 * red[:, 0], noise[:, 1]]
    model = dsk.PCA(2).fit(da.from_array(rows, (step, -1)))
    np.testing.assert_allclose(model.autocorrelation_, [0.8, 0], atol=0.08)
    scatter = red.var(axis=0).std(), noise.var(axis=0).std()
    np.testing.assert_allclose(
        model.explained_variance_error_ / model.explained_variance_, scatter, 0.2
    )
    with pytest.warns(dsk.SketchWarning, match="as independent"):
        errors = dsk.PCA(2).fit(model.sketch_).explained_variance_error_
    np.testing.assert_allclose(errors, model.explained_variance_ * np.sqrt(2 / n), 1e-6)


def test_a_scan_gives_the_same_modes():
    cube, options = field(), {"feature_weights": "coslat", "rotation": "varimax", **MONTHS}
    direct = dsk.PCA(3, **options).fit(cube)
    scanned = dsk.PCA(3, **options).fit(dsk.scan(cube, by="time.month"))
    xr.testing.assert_allclose(scanned.to_xarray(), direct.to_xarray(), 1e-3, 1e-4)
    with pytest.raises(ValueError, match="Scan with by="):
        dsk.PCA(3, **options).fit(dsk.scan(cube))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (dsk.PCA(3, rotation="varimax"), "transform"),
        (dsk.KMeans(3), "transform"),
        (dsk.GaussianMixture(2, covariance_type="spherical"), "score_samples"),
    ],
)
def test_models_save_and_load(model, method, tmp_path):
    cube = field()
    model.set_params(feature_weights=100 - cube.lat, center_by="time.season").fit(cube)
    model.save(tmp_path / "model.zarr")
    for loaded in dsk.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model)):
        xr.testing.assert_identical(loaded.to_xarray(), model.to_xarray())
        xr.testing.assert_allclose(getattr(loaded, method)(cube), getattr(model, method)(cube))
        np.testing.assert_array_equal(loaded.fit(cube).feature_weights_, model.feature_weights_)


def test_the_command_line_takes_the_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube = field()
    xr.Dataset({"sst": cube, "other": cube}).to_netcdf("sst.nc")
    table = pd.DataFrame({"day": cube.time, "a": cube[:, 0, 0], "b": cube[:, 0, 1]})
    table.to_parquet("t.parquet")
    for command in (
        "fit pca sst.nc --var sst -k 3 --feature-weights coslat --center-by time.month "
        "--rotation varimax -o pca.zarr --maps maps.nc",
        "predict pca.zarr sst.nc --var sst -o scores.nc",
        "fit kmeans t.parquet -k 2 --feature-weights a=2 --center-by day.month -o k.zarr --json",
        "predict k.zarr t.parquet -o labels.csv",
    ):
        result = CliRunner().invoke(main, command.split())
        assert result.exit_code == 0, result.output
    model = dsk.PCA(3, feature_weights="coslat", rotation="varimax", **MONTHS)
    np.testing.assert_allclose(xr.load_dataarray("scores.nc"), model.fit_transform(cube), atol=1e-3)
    assert dsk.load("k.zarr").feature_weights_.tolist() == [2, 1]


@pytest.mark.parametrize("order", [30, 0.9, None])
@pytest.mark.parametrize("largest", [1, 1e5])
def test_wide_rows_are_exact_from_disk_and_in_single_precision(order, largest, monkeypatch):
    for name, value in {"_HELD_BYTES": 0, "_SLAB_VALUES": 2**17, "_SINGLE_FROM": 0}.items():
        monkeypatch.setattr(wide, name, value)
    rng = np.random.default_rng(0)
    sizes = np.r_[largest, 1 / np.sqrt(np.arange(2, 61))]
    rows = 1e3 + rng.normal(size=(60, 60)) * sizes @ rng.normal(size=(60, 2100))
    model = dsk.PCA(order).fit(da.from_array(rows, (7, 1000)))
    singular = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)[: model.n_components_]
    np.testing.assert_allclose(model.singular_values_[:40], singular[:40], 1e-5)
    products = model.components_ @ model.components_.T
    np.testing.assert_allclose(products, np.eye(len(products)), atol=1e-9)
    assert model.method_ == "exact" and model.n_samples_ == 60


def test_chunks_of_one_step_are_read_once():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 100)) / np.sqrt(np.arange(1, 101)) @ rng.normal(size=(100, 600))
    lazy, seen = counted(xr.DataArray(rows[:, :, None]), 1)
    dsk.PCA(20, method="nystrom", random_state=0).fit(lazy.data[:, :, 0])
    assert sum(seen) < 1.2 * len(rows)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_probes_are_not_sent_in_the_graph():
    from distributed import Client

    rows = da.random.default_rng(0).normal(size=(20, 40_000), chunks=(10, -1))
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(processes=False, n_workers=1, **options):
        model = dsk.PCA(2, method="nystrom").fit(rows)
    assert model.sketch_.features.probes.entries.nbytes > 1e7
    singular = np.linalg.svd((rows - rows.mean(axis=0)).compute(), compute_uv=False)
    np.testing.assert_allclose(model.singular_values_, singular[:2], 1e-3)
