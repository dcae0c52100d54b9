"""Labelled inputs are matched by their labels, whichever containers they come in."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
NAMES = ["red", "green", "blue"]


@pytest.fixture
def table(rng):
    return pd.DataFrame(rng.normal(size=(60, 3)) * [5, 2, 1], np.arange(60) * 3 + 1, NAMES)


@pytest.fixture
def weights(table):
    return np.exp(table.red / 5)


def mean(data, **options):
    return dsk.sketch(data, 1, kind="covariance", **options)._moments.mean


def as_array(table):
    return xr.DataArray(table, dims=("row", "band"))


CONTAINERS = {
    "frame": lambda table: table,
    "array": as_array,
    "dataset": lambda table: table.rename_axis("row").to_xarray(),
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("form", [lambda w: w, lambda w: xr.DataArray(w, dims="row")])
def test_weights_follow_the_rows_labels(table, weights, container, form):
    expected = np.average(table, axis=0, weights=weights)
    longer = pd.concat([weights, pd.Series([9.0], [-1])]).sort_values()
    np.testing.assert_allclose(mean(container(table), weights=form(longer)), expected, atol=1e-4)
    with pytest.raises(ValueError, match="lacks some rows' labels"):
        mean(container(table), weights=form(weights.set_axis(weights.index + 1)))


def test_groups_follow_the_rows_labels(table):
    groups = dsk.sketch(table, 1, kind="covariance", by=(table.red > 0).sort_values())
    np.testing.assert_allclose(groups[True]._moments.mean, table[table.red > 0].mean(), atol=1e-4)


def test_a_series_with_a_level_for_each_dimension_weighs_a_cube(rng):
    cube = xr.DataArray(
        rng.normal(size=(4, 5, 2)), {"y": [9, 7, 5, 3], "x": range(5)}, tuple("yxb")
    )
    weights = np.exp(cube[..., 0])
    found = mean(cube, sample_dims=["y", "x"], weights=weights.T.to_series().sort_values())
    np.testing.assert_allclose(found, cube.weighted(weights).mean(["y", "x"]), atol=1e-4)


def test_a_series_without_labels_is_taken_in_order(table, weights):
    expected, plain = np.average(table, axis=0, weights=weights), weights.reset_index(drop=True)
    for index in table.index, np.arange(60) % 30:
        np.testing.assert_allclose(mean(table.set_axis(index), weights=plain), expected, atol=1e-4)
    with pytest.warns(dsk.SketchWarning, match="in another order"):
        found = mean(table.reset_index(drop=True)[::-1], weights=plain)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_lazy_weights_follow_the_labels_of_each_partition(table, weights):
    lazy, parts = dd.from_pandas(table, 3), dd.from_pandas(weights, 3)
    found = mean(lazy, weights=parts.map_partitions(pd.Series.sort_values))
    np.testing.assert_allclose(found, np.average(table, axis=0, weights=weights), atol=1e-4)
    with pytest.raises(ValueError, match="lacks some rows' labels"):
        mean(lazy, weights=dd.from_pandas(weights[::-1], 3, sort=False))


@pytest.mark.parametrize("fitted", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("given", ["frame", "array"])
def test_columns_are_matched_across_containers(table, fitted, given):
    model = dsk.PCA(2).fit(fitted(table))
    found = model.transform(CONTAINERS[given](table[NAMES[::-1]]))
    np.testing.assert_allclose(found, model.transform(table.to_numpy()))
    with pytest.raises(ValueError, match="red|band"):
        model.transform(CONTAINERS[given](table.rename(columns={"red": "pink"})))


def test_a_model_of_a_table_finds_its_columns_along_any_dimension(table):
    model = dsk.PCA(2).fit(table)
    values = table.to_numpy().T[::-1].reshape(3, 6, 10)
    image = xr.DataArray(values, {"band": NAMES[::-1]}, ("band", "y", "x"))
    np.testing.assert_allclose(model.transform(image).values.reshape(60, 2), model.transform(table))


def test_columns_with_other_names_are_not_taken_in_silence(table):
    model = dsk.PCA(2).fit(as_array(table))
    with pytest.warns(dsk.SketchWarning, match="none of the names"):
        model.transform(table.set_axis(list("abc"), axis=1))
    model.transform(table.set_axis(range(3), axis=1))


def test_scores_are_matched_to_their_components(table):
    model = dsk.PCA(3).fit(table)
    np.testing.assert_allclose(model.inverse_transform(model.transform(table).iloc[:, ::-1]), table)
    scores = model.transform(as_array(table)).isel(component=[2, 0, 1])
    np.testing.assert_allclose(model.inverse_transform(scores), table)


def test_targets_follow_the_rows_labels(table):
    targets = table @ pd.DataFrame(np.arange(6.0).reshape(3, 2), NAMES)
    np.testing.assert_allclose(dsk.lstsq(table, targets[1][::-1]), [1, 3, 5])
    np.testing.assert_allclose(dsk.lstsq(table, targets[::-1]).ravel(), range(6), atol=1e-9)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_bounds_are_matched_by_name(table, container):
    high = pd.Series([3.0, 7.0, 20.0], NAMES[::-1])
    privacy = dsk.Privacy(1.0, bounds=(-high.sort_index(), high))
    assert dsk.sketch(container(table), 1, privacy=privacy).privacy.bounds[1] == (20, 7, 3)
    with pytest.raises(ValueError, match="bounds does not have"):
        dsk.sketch(container(table), 1, privacy=dsk.Privacy(1.0, bounds=(0, high[:2])))


def test_starting_centres_are_matched_by_name(table):
    start = table.iloc[:3]
    named, plain = (
        dsk.KMeans(3, init=init, max_iter=1).fit(table).cluster_centers_
        for init in (start[NAMES[::-1]], start.to_numpy())
    )
    np.testing.assert_allclose(named, plain)


def test_starting_means_are_matched_by_name(table):
    start = table.iloc[:2]
    named, plain = (
        dsk.GaussianMixture(2, means_init=means, tol=1e9, random_state=0).fit(table).means_
        for means in (start[NAMES[::-1]], start.to_numpy())
    )
    np.testing.assert_allclose(named, plain)


def test_a_feature_map_takes_columns_by_name(table):
    features = dsk.sketch(table, 1, kind="covariance").features
    expected = features.transform(table.to_numpy())
    np.testing.assert_array_equal(features.transform(table[NAMES[::-1]]), expected)
    square = xr.DataArray(table.to_numpy()[:3], dims=("row", "band"))
    features = dsk.sketch(square, 1, kind="covariance").features
    np.testing.assert_array_equal(features.transform(square.T), features.transform(square))
