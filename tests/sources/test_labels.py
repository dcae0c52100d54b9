"""Units, time dimensions, rounded coordinates and stacked dimensions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_sketch as dsk
from dask_sketch.features.layout import snapped, units_differ
from dask_sketch.io.inputs import open_rows

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning", "error::FutureWarning")


@pytest.fixture
def cube(rng):
    coords = {
        "time": pd.date_range("2000", periods=30, freq="MS"),
        "lat": ("lat", np.arange(-2, 2) * 0.1, {"units": "degrees_north"}),
        "lon": 0.1 * np.arange(3, 6),
    }
    values = 280 + rng.normal(size=(30, 4, 3))
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "air", {"units": "K"})


def celsius(cube):
    return (cube - 273.15).assign_attrs(units="degC")


def reloaded(item, folder):
    item.save(folder / "saved.zarr", overwrite=True)
    return dsk.load(folder / "saved.zarr")


@pytest.mark.parametrize("as_dataset", [False, True])
def test_other_units_warn(cube, as_dataset, tmp_path):
    def held(array):
        return xr.Dataset({"other": cube, "air": array}) if as_dataset else array

    model = dsk.PCA(2).fit(held(cube))
    for fitted in (model, reloaded(model, tmp_path)):
        with pytest.warns(dsk.SketchWarning, match="in 'degC'.*from 'K'"):
            fitted.transform(held(celsius(cube)))
        fitted.transform(held(cube.assign_attrs(units="kelvin")))
        fitted.transform(held(cube.drop_attrs()))


def test_sketches_in_other_units_warn_when_made_and_when_added(cube, tmp_path):
    kelvin = dsk.sketch(cube, 2, kind="covariance")
    with pytest.warns(dsk.SketchWarning, match="degC"):
        other = reloaded(dsk.sketch(celsius(cube), features=kelvin.features), tmp_path)
    with pytest.warns(dsk.SketchWarning, match="degC"):
        assert (kelvin + other).n_samples == 60
    assert dsk.PCA(1).fit(other).to_xarray()["mean"].attrs == {"units": "degC"}


def test_sketches_know_their_units_if_the_map_has_none(cube):
    features = dsk.sketch(cube.drop_attrs(), 2, kind="covariance").features
    parts = [dsk.sketch(part, features=features) for part in (cube, celsius(cube))]
    for each in (parts, [dsk.sketch(cube.drop_attrs(), features=features), *parts]):
        with pytest.warns(dsk.SketchWarning, match="degC"):
            dsk.merge(each)


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        ("m/s", "m s**-1", False),
        ("kg m-2 s-1", "kg/m^2/s", False),
        ("degrees_Celsius", "degC", False),
        ("K", "", False),
        ("m", "mm", True),
        ("mm", "Mm", True),
        ("Pa", "hPa", True),
        ("m/s", "m s", True),
        ("1", "1e-3", True),
    ],
)
def test_spellings_of_units(first, second, differ):
    assert units_differ(first, second) == differ


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("time", None),
        ("valid_time", np.arange(30)),
        ("t", pd.date_range("2000", periods=30)),
        ("t", xr.date_range("2000", periods=30, calendar="360_day", use_cftime=True)),
        ("t", xr.Variable("t", np.arange(30), {"units": "days since 2000-01-01"})),
    ],
)
def test_a_time_dimension_that_is_not_the_rows_warns(cube, name, labels):
    cube = cube.drop_vars("time").rename({"time": name})
    cube = cube if labels is None else cube.assign_coords({name: labels})
    turned = cube.transpose("lat", ...)
    with pytest.warns(dsk.SketchWarning, match=f"sample_dims='{name}'"):
        model = dsk.PCA(1).fit(turned)
    assert model.transform(turned).dims == ("lat", "component")  # fitted, so there is no guess
    assert open_rows(turned, sample_dims="lat").n_rows == 4
    assert open_rows(cube).n_rows == 30
    assert open_rows(turned.isel({name: [0]})).n_rows == 4


ROUNDINGS = {
    "rounded": lambda labels: labels.round(1),
    "float32": lambda labels: labels.astype("float32"),
    "through float32": lambda labels: labels.astype("float32").astype(float),
    "not quite zero": lambda labels: labels + 1e-15,
}


@pytest.mark.parametrize("rounding", ROUNDINGS.values(), ids=ROUNDINGS)
@pytest.mark.parametrize("stacked", [False, True])
def test_coordinates_match_up_to_rounding(cube, rng, rounding, stacked):
    def held(array):
        return array.stack(cell=["lat", "lon"]) if stacked else array

    def moved(array):
        array = array.assign_coords({dim: rounding(array[dim].values) for dim in ("lat", "lon")})
        return held(array.isel(lat=[2, 0, 3, 1]))

    model = dsk.PCA(2).fit(held(cube))
    xr.testing.assert_allclose(model.transform(moved(cube)), model.transform(held(cube)))

    weights = cube.isel(time=0, drop=True).copy(data=rng.random((4, 3)))
    dims = "cell" if stacked else ["lat", "lon"]
    rows = open_rows(held(cube), sample_dims=dims, weights=moved(weights))
    np.testing.assert_array_equal(rows.weights.ravel(), weights.values.ravel())


def test_rounding_in_a_series_a_curvilinear_grid_and_a_feature_map(cube):
    table = cube.isel(lat=0, drop=True)
    weights = pd.Series([3.0, 2.0, 1.0], np.float32([0.5, 0.4, 0.3]))
    assert open_rows(table, sample_dims="lon", weights=weights).weights.compute().tolist() == [
        1,
        2,
        3,
    ]

    features = dsk.sketch(table, 2, size=16).features
    rounded = table.assign_coords(lon=table.lon.round(1))[:, ::-1]
    np.testing.assert_array_equal(features.transform(rounded), features.transform(table.values))

    curved = cube.assign_coords(height=cube.lat + cube.lon)
    like = open_rows(curved).layout
    assert open_rows(curved.assign_coords(height=curved.height.round(1)), like=like).n_rows == 30
    with pytest.raises(ValueError, match="'height' differs"):
        open_rows(curved.assign_coords(height=curved.height + 1e-3), like=like)


@pytest.mark.parametrize(
    ("labels", "shift"),
    [
        (0.1 * np.arange(3), 1e-4),
        (4.1e6 + 0.5 * np.arange(3), 0.25),  # half a pixel, which float32 could not tell
        (1.7e9 + np.arange(3.0), 1.0),
        (1e7 * np.arange(1.0, 4.0), 1.0),
    ],
)
def test_another_grid_is_still_refused(cube, labels, shift):
    cube = cube.assign_coords(lon=labels)
    other = cube.assign_coords(lon=labels + shift)
    with pytest.raises(ValueError, match="'lon' differs"):
        open_rows(other, like=open_rows(cube).layout)
    with pytest.raises(ValueError, match="not on the data's coordinates"):
        open_rows(cube, sample_dims="lon", weights=xr.ones_like(other.lon))


def test_labels_that_are_not_finite_are_left_alone():
    found = np.array([np.nan, np.inf, 1 + 1e-12, 5.0])
    expected = [np.nan, np.inf, 1, 5]
    np.testing.assert_array_equal(snapped(found, np.array([np.nan, 1, 2])), expected)


@pytest.mark.parametrize("as_dataset", [False, True])
def test_stacked_features_come_back_stacked(cube, as_dataset, tmp_path):
    cube = cube.assign_coords(lon=["x", "y", "z"])
    cube[:, 0, 0] = np.nan
    flat = cube.stack(cell=["lat", "lon"])
    data = flat.to_dataset() if as_dataset else flat
    model = dsk.PCA(11).fit(data)
    for fitted in (model, reloaded(model, tmp_path), pickle.loads(pickle.dumps(model))):
        mean = fitted.to_xarray()["mean"]
        xr.testing.assert_allclose(mean.unstack("cell"), cube.mean("time"), atol=1e-4)
        assert mean["lat"].attrs == {"units": "degrees_north"}
        scores = fitted.transform(data.reorder_levels(cell=["lon", "lat"]).sortby("lon"))
        xr.testing.assert_allclose(fitted.inverse_transform(scores), data, atol=1e-3)
    with pytest.raises(ValueError, match="'lon' differs"):
        model.transform(cube.assign_coords(lon=["x", "y", "w"]).stack(cell=["lat", "lon"]))


def test_stacked_rows_come_back_stacked(cube):
    flat = cube.stack(cell=["lat", "lon"])
    model = dsk.PCA(11, sample_dims="cell").fit(flat)
    rebuilt = model.inverse_transform(model.transform(flat)).unstack("cell")
    xr.testing.assert_allclose(rebuilt.transpose(*cube.dims), cube, atol=1e-3)


@pytest.mark.parametrize("suffix", ["zarr", "nc", "csv"])
def test_stacked_results_are_written_with_their_levels(cube, suffix, tmp_path):
    model = dsk.PCA(2).fit(cube.stack(cell=["lat", "lon"]))
    for name, result in {"all": model.to_xarray(), "one": model.to_xarray()["mean"]}.items():
        dsk.write(result, path := tmp_path / f"{name}.{suffix}")
        found = pd.read_csv(path) if suffix == "csv" else xr.open_dataset(path).to_dataframe()
        mean = found.groupby(["lat", "lon"])["mean"].first()
        np.testing.assert_allclose(mean, cube.mean("time").values.ravel(), atol=1e-4)
