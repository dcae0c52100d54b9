import os
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


def fields(n, p, q, noise=1.0):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(n, 3)) * [3, 2, 1]
    return [shared @ rng.normal(size=(3, d)) + rng.normal(50, noise, (n, d)) for d in (p, q)]


def correlations(X, Y):
    return np.cos(scipy.linalg.subspace_angles(X - X.mean(axis=0), Y - Y.mean(axis=0)))[::-1]


def cosines(first, second):
    first, second = (np.nan_to_num(np.reshape(a, (len(a), -1))) for a in (first, second))
    return (
        abs(np.sum(first * second, 1))
        / np.linalg.norm(first, axis=1)
        / np.linalg.norm(second, axis=1)
    )


def cubes(X, Y):
    time = pd.date_range("2000", periods=len(X), freq="MS")
    return [
        xr.DataArray(
            values.reshape(len(X), 4, -1),
            {"time": time, "lat": np.linspace(0, top, 4)},
            ("time", "lat", "lon"),
        )
        for values, top in ((X, 60), (Y, 75))
    ]


def test_correlations_are_the_cosines_of_the_principal_angles_whatever_the_units():
    X, Y = fields(400, 6, 5)
    expected = correlations(X, Y)[:3]
    X = np.column_stack([X * 10.0 ** np.arange(-3, 3), X[:, 0] + X[:, 1], np.ones(400)])
    model = dsk.CCA(3).fit(da.from_array(X, (150, -1)), da.from_array(Y, (90, -1)))
    np.testing.assert_allclose(model.singular_values_, expected, 1e-6)
    x, y = model.transform(X, Y)
    cross = np.diag(expected)
    np.testing.assert_allclose(
        np.cov(x.T, y.T), np.block([[np.eye(3), cross], [cross, np.eye(3)]]), atol=1e-6
    )
    np.testing.assert_allclose((Y - Y.mean(axis=0)) @ model.y_weights_, y, atol=1e-5)
    np.testing.assert_allclose(model.y_loadings_, np.cov(Y.T, y.T)[:5, 5:], atol=1e-5)


@pytest.mark.parametrize("shape", [(300, 7, 5), (40, 2500, 60)])
def test_covariance_is_the_svd_of_the_cross_covariance(shape):
    X, Y = fields(*shape)
    model = dsk.CCA(3, maximize="covariance").fit(X, Y)
    cross = (X - X.mean(axis=0)).T @ (Y - Y.mean(axis=0)) / (len(X) - 1)
    left, values, right = np.linalg.svd(cross, full_matrices=False)
    np.testing.assert_allclose(model.singular_values_, values[:3], 1e-5)
    assert cosines(model.x_weights_.T, left.T[:3]).min() > 0.99999
    assert cosines(model.y_weights_.T, right[:3]).min() > 0.99999


def test_wide_fields_go_through_leading_components_and_chance_is_told():
    X, Y = fields(60, 200, 100)
    leading = [np.linalg.svd(A - A.mean(axis=0), full_matrices=False)[0] for A in (X, Y)]
    for asked, count in ("auto", 18), (4, 4):
        model = dsk.CCA(2, n_pca_components=asked).fit(X, Y)
        expected = correlations(*(scores[:, :count] for scores in leading))
        np.testing.assert_allclose(model.singular_values_, expected[:2], 1e-5)
        assert (model.variance_kept_ < 1).all()
    with pytest.warns(dsk.SketchWarning, match="unrelated fields.*n_pca_components"):
        dsk.CCA(2, n_pca_components=None).fit(X, Y)


def test_rows_are_paired_by_label_and_gaps_leave_both_fields(rng):
    X, Y = fields(200, 4, 3)
    X[5, 1], Y[9, 0] = np.nan, np.nan
    whole = np.isfinite(X + Y[:, :1]).all(axis=1)
    index = [f"row{i}" for i in range(200)]
    x, y = pd.DataFrame(X, index), pd.DataFrame(Y, index)
    table = dd.from_pandas(pd.DataFrame(np.hstack([X, Y]), columns=list("abcdefg")), 3)
    for pair in (x, y.iloc[rng.permutation(200)]), (table[list("abcd")], table[list("efg")]):
        with pytest.warns(dsk.SketchWarning, match="Skipped"):
            model = dsk.CCA(2).fit(*pair)
        assert model.n_samples_ == 198
        np.testing.assert_allclose(
            model.singular_values_, correlations(X[whole], Y[whole])[:2], 1e-6
        )


def test_weighted_anomalies_save_and_come_back_as_maps(tmp_path):
    X, Y = cubes(*fields(96, 12, 8))
    X[:, 0, 0] = np.nan
    options = {"feature_weights": "coslat", "center_by": "time.month", "maximize": "covariance"}
    model = dsk.CCA(2, **options).fit(X.chunk(time=40), Y)
    x, y = (
        (
            (A.groupby("time.month") - A.groupby("time.month").mean())
            * np.cos(np.deg2rad(A.lat)) ** 0.5
        )
        .fillna(0)
        .values.reshape(96, -1)
        for A in (X, Y)
    )
    np.testing.assert_allclose(model.singular_values_, scipy.linalg.svdvals(x.T @ y / 95)[:2], 1e-5)
    model.save(tmp_path / "cca.zarr")
    loaded = dsk.load(tmp_path / "cca.zarr")
    assert loaded.get_params() == model.get_params()
    xr.testing.assert_allclose(loaded.transform(X, Y)[1], model.transform(X, Y)[1])
    maps = loaded.to_xarray()
    assert maps["y_loadings"].dims == ("component", "y_lat", "y_lon")
    anomaly = (X.groupby("time.month") - X.groupby("time.month").mean()).drop_vars("month")
    scores = model.transform(X)
    expected = xr.cov(scores / scores.std("time", ddof=1), anomaly, "time")
    np.testing.assert_allclose(maps["x_loadings"], expected, atol=1e-4)


def test_bad_input_is_named():
    X, Y = fields(50, 4, 4)
    with pytest.raises(ValueError, match="same rows"):
        dsk.CCA().fit(X, Y[1:])
    with pytest.raises(ValueError, match="make 1 modes"):
        dsk.CCA(2).fit(X, Y[:, 0])
    with pytest.raises(TypeError, match="scan.*Pass the data"):
        dsk.CCA().fit(dsk.scan(X, 2), Y)
    x, y = cubes(X, Y)
    with pytest.raises(ValueError, match="Y is not on the data's coordinates"):
        dsk.CCA().fit(x[1:], y[:-1])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"standardize": True}])
@pytest.mark.parametrize("name", ["ostia_monthly.nc", "A1B_north_america.nc"])
def test_modes_of_real_fields_are_those_of_xeofs(name, options):
    path = Path(os.environ.get("DASK_SKETCH_DATA", "absent")) / name
    if not path.exists():
        pytest.skip("needs the real data")
    xeofs = pytest.importorskip("xeofs")
    field = next(array for array in xr.load_dataset(path).data_vars.values() if array.ndim == 3)
    field = field.astype(float).reset_coords(drop=True)
    half = field.shape[2] // 2
    X, Y = field[:, ::2, :half:2], field[:, ::2, half::2]
    shared = {"n_modes": 3, "use_coslat": True, "solver": "full", **options}
    ours = dsk.CCA(3, maximize="covariance", feature_weights="coslat", **options).fit(X, Y)
    theirs = xeofs.cross.MCA(use_pca=False, **shared).fit(X, Y, "time")
    np.testing.assert_allclose(ours.singular_values_, theirs.data["singular_values"], 1e-4)
    maps = ours.to_xarray()
    for side, patterns in zip("xy", theirs.components(), strict=True):
        assert (
            cosines(maps[f"{side}_weights"].values, patterns.transpose("mode", ...).values).min()
            > 0.999
        )

    ours = dsk.CCA(3, n_pca_components=5, feature_weights="coslat", **options).fit(X, Y)
    theirs = xeofs.cross.CCA(n_pca_modes=5, random_state=0, **shared).fit(X, Y, "time")
    pairs = zip(*(scores.transpose("mode", ...).values for scores in theirs.scores()), strict=True)
    np.testing.assert_allclose(
        ours.singular_values_, [np.corrcoef(*pair)[0, 1] for pair in pairs], 1e-4
    )
    maps = ours.to_xarray()
    for side, data, patterns in zip("xy", (X, Y), theirs.components(), strict=True):
        # xeofs gives patterns in weighted, standardized units.
        units = (data.std("time") if options else 1) / np.cos(np.deg2rad(data.latitude)) ** 0.5
        in_units = (patterns * units).transpose("mode", ...)
        assert cosines(maps[f"{side}_loadings"].values, in_units.values).min() > 0.999
