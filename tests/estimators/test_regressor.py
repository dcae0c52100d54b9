import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


@pytest.fixture
def table(rng):
    """y = |x| + z / 1000, with noise of 0.1 where x < 0 and 0.3 elsewhere."""
    x, z = rng.uniform(-3, 3, 4000), rng.normal(5000, 1000, 4000)
    y = np.abs(x) + z / 1000 + np.where(x < 0, 0.1, 0.3) * rng.normal(size=4000)
    return pd.DataFrame({"x": x, "y": y, "z": z})


PLACES = pd.DataFrame({"z": [5000.0, 5500], "x": [-2.5, 2]})


def test_means_and_deviations(table):
    model = dsk.MixtureRegressor(2, random_state=0).fit(table[["x", "z"]], table["y"])
    means, deviations = model.predict(PLACES, return_std=True)
    np.testing.assert_allclose(means, [7.5, 7.5], atol=0.05)
    np.testing.assert_allclose(deviations, [0.1, 0.3], rtol=0.15)
    np.testing.assert_allclose(np.sort(model.coef_[:, 0]), [-1, 1], atol=0.05)
    assert model.feature_names_in_.tolist() == ["x", "z"]
    assert model.score(table, "y") == pytest.approx(r2_score(table["y"], model.predict(table)))


def test_one_expert_is_least_squares(rng):
    X = rng.normal(size=(500, 4)) * [1e-6, 1, 1e6, 0] + 1
    y = X[:, :3] @ [[1e6, 0], [1, 2], [1e-6, 1e-6]] + rng.normal(size=(500, 2))
    model = dsk.MixtureRegressor(1).fit(X, y)
    exact = LinearRegression().fit(X / [1e-6, 1, 1e6, 1], y).predict(X / [1e-6, 1, 1e6, 1])
    np.testing.assert_allclose(model.predict(X), exact, atol=1e-5)
    assert model.to_xarray()["coef"].dims == ("component", "target", "feature")


@pytest.mark.slow
def test_any_column_of_a_sketch_is_a_target(table):
    sketch = dsk.sketch(table, 2, standardize=True, random_state=0)
    for target, least in (("y", 0.95), ("z", 0.9)):
        model = dsk.MixtureRegressor(2, random_state=0).fit(sketch, target=target)
        assert r2_score(table[target], model.predict(table.drop(columns=target))) > least
    with pytest.raises(ValueError, match="'w' is no column.*'x', 'y', 'z'"):
        dsk.MixtureRegressor().fit(sketch, target="w")
    with pytest.raises(ValueError, match="target="):
        dsk.MixtureRegressor().fit(sketch, table["y"])
    with pytest.warns(dsk.SketchWarning, match="standardize=True"):
        dsk.MixtureRegressor(1).fit(dsk.sketch(table, 2), target="y")


def test_holders_learn_a_regression_privately(table, seeded_noise):
    privacy = dsk.Privacy(2.0, 1e-6, bounds=([-3, 0, 0], [3, 12, 10_000]))
    first = dsk.sketch(table[:2000], 2, standardize=True, privacy=privacy, random_state=0)
    second = dsk.sketch(table[2000:], features=first.features, privacy=privacy)
    model = dsk.MixtureRegressor(2, random_state=0)
    assert model.fit(dsk.merge(first, second, disjoint=True), target="y").score(table, "y") > 0.95


def test_lazy_and_labelled_inputs(table, tmp_path):
    model = dsk.MixtureRegressor(2, random_state=0)
    inputs, lazy = table[["x", "z"]], dd.from_pandas(table, npartitions=3)
    for X, y in (
        (lazy[["x", "z"]], lazy["y"]),
        (da.from_array(inputs.to_numpy(), (900, 1)), da.from_array(table["y"].to_numpy(), 1500)),
        (xr.Dataset.from_dataframe(table).chunk(1000), "y"),
        (xr.DataArray(table, dims=("row", "name")), "y"),
    ):
        model.fit(X, y)
        np.testing.assert_allclose(
            model.predict(PLACES[["x", "z"]].to_numpy()), [7.5, 7.5], atol=0.1
        )
        assert model.score(X, y) > 0.95

    maps = np.stack([table["x"], np.full(4000, np.nan), table["z"]], axis=1)
    cube = xr.DataArray(maps, {"lat": [0, 10, 20]}, ("time", "lat"))
    model.fit(cube, xr.DataArray(table["y"].to_numpy(), dims="time")).save(tmp_path / "m.zarr")
    loaded = dsk.load(tmp_path / "m.zarr")
    assert r2_score(table["y"], loaded.predict(cube)) > 0.95
    assert loaded.to_xarray()["coef"].isnull().all("component").values.tolist() == [0, 1, 0]


def test_sorted_rows_are_sampled_throughout(rng):
    x = np.linspace(-3, 3, 200_000)[:, None]
    X = da.from_array(x, (10_000, 1))
    model = dsk.MixtureRegressor(2, random_state=0).fit(X, abs(X[:, 0] - 2))
    np.testing.assert_allclose(model.weights_, [5 / 6, 1 / 6], atol=0.02)


def test_housing(real_data):
    rows = pd.read_csv(real_data("housing.csv")).select_dtypes("number").dropna()
    train, test = rows[::2], rows[1::2]
    X, y = train.drop(columns="median_house_value"), train["median_house_value"]
    linear = LinearRegression().fit(X, y).score(test[X.columns], test[y.name])
    assert dsk.MixtureRegressor(random_state=0).fit(X, y).score(test, y.name) > linear + 0.04
