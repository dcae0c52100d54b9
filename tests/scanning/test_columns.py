"""Counts, moments, quantiles and histograms of a scan, against NumPy and pandas."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import dask_sketch as dsk
from dask_sketch.scanning import buckets, sample, texts

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
LEVELS = [0, 0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 1]


@pytest.fixture
def small_sample(monkeypatch):
    """A sample of 4,000 rows, so that a small array stands for an archive."""
    monkeypatch.setattr(sample, "sample_size", lambda k, width: 4000)


def assert_describes(found, rows, weights=None):
    rows = np.where(np.isfinite(rows), rows, np.nan).astype(float)
    present = ~np.isnan(rows)
    np.testing.assert_array_equal(found["count"], present.sum(0))
    np.testing.assert_array_equal(found["missing"], (~present).sum(0))
    np.testing.assert_array_equal(found["nonzero"], (present & (rows != 0)).sum(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        np.testing.assert_array_equal(found["min"], np.nanmin(rows, 0))
        np.testing.assert_array_equal(found["max"], np.nanmax(rows, 0))
        w = present * (1.0 if weights is None else weights[:, None])
        origin = np.nanmedian(rows, 0)
        mean = np.nansum(w * (rows - origin), 0) / w.sum(0)
        std = np.sqrt(np.nansum(w * (rows - origin - mean) ** 2, 0) / w.sum(0))
    np.testing.assert_allclose(found["mean"], origin + mean, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(found["std"], std, rtol=1e-4 if origin.max() > 1e9 else 1e-9)


@pytest.mark.parametrize("n_columns", [1, 3, 16, 70])
@pytest.mark.parametrize("dtype", ["f4", "f8", "u1", "i8"])
def test_the_description_is_exact(rng, n_columns, dtype):
    rows = (rng.gamma(1, 20, (1003, n_columns)) * (rng.random((1003, 1)) < 0.8)).astype(dtype)
    if dtype[0] == "f":
        rows[rng.random(rows.shape) < 0.05] = np.nan
        rows[7, 0] = np.inf
    chunks = (1, 0, 500, 502), -1
    assert_describes(dsk.scan(da.from_array(rows, chunks), 2).describe(), rows)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_each_group_is_described(rng, sparse, weighted):
    rows = rng.normal(size=(3000, 80)) * (rng.random((3000, 80)) < 0.1)
    rows[:, 0], rows[:, 1], rows[::50, 2] = 1e12 + rng.normal(size=3000), 7.3, np.nan
    groups = np.sort(rng.choice(["b", "a", "c"], 3000))[::-1]
    weights = rng.integers(4, size=3000) / 3 if weighted else None
    data = da.from_array(scipy.sparse.csr_array(rows) if sparse else rows, (700, -1))
    found = dsk.scan(data, 2, by=groups, weights=weights).describe()
    assert found["mean"].dims == ("group", "feature")
    assert found.group.values.tolist() == ["a", "b", "c"]
    for group in "abc":
        mine = (groups == group) & (True if weights is None else weights > 0)
        assert_describes(found.sel(group=group), rows[mine], weights[mine] if weighted else None)
    assert (found["std"][:, 1] == 0).all()


def test_months_of_a_masked_cube_are_its_climatology(rng):
    times = xr.date_range("2000", periods=120, freq="MS")
    coords = {"time": times, "lat": [0.0, 10, 20], "lon": np.arange(4.0)}
    cube = xr.DataArray(rng.normal(280, 5, (120, 3, 4)), coords, attrs={"units": "K"})
    cube = cube.where((cube.lat > 0) | (cube.lon > 1))
    scan = dsk.scan(cube.chunk(time=7), 4, by="time.month")
    found, expected = scan.describe(), cube.groupby("time.month").mean()
    assert found["mean"].dims == ("group", "lat", "lon")
    np.testing.assert_allclose(found["mean"], expected)
    assert found["mean"].units == "K"
    assert found["missing"].sel(group=1, lat=0, lon=0) == 10
    medians = scan.quantile([0.5])
    assert medians.dims == ("quantile", "group", "lat", "lon")
    np.testing.assert_allclose(medians[0], cube.groupby("time.month").median())
    assert scan.histogram({"lat": 10, "lon": 2}).sum("bin").values.tolist() == [10] * 12


def awkward_columns(rng, n):
    fills = np.where(rng.random(n) < 0.05, -9999.0, rng.normal(size=n))
    return {
        "skewed": rng.lognormal(0, 3, n),
        "sorted": np.sort(rng.lognormal(0, 2, n)),
        "offset": 1.7e12 + rng.normal(size=n),
        "discrete": rng.poisson(2, n) * 0.1,
        "rare": (rng.random(n) < 0.03) * rng.choice([0.5, 1e4], n),
        "far mode": np.where(rng.random(n) < 0.2, 1e6, 0) + rng.normal(size=n),
        "filled": fills,
        "tiny": rng.normal(size=n) * 1e-30,
        "late": np.where(np.arange(n) // (n // 20) % 10 == 3, rng.normal(500, 1, n), 1.0),
    }


def test_quantiles_of_awkward_columns(rng, small_sample):
    frame = pd.DataFrame(awkward_columns(rng, 60_000))
    found = dsk.scan(da.from_array(frame.to_numpy(), (3000, -1)), 2, random_state=0).quantile(
        LEVELS
    )
    for place, (name, column) in enumerate(frame.items()):
        values, ordered = found.values[:, place], np.sort(column)
        low, high = (np.searchsorted(ordered, values, side) / 60_000 for side in ("left", "right"))
        in_rank = (low - 0.005 <= LEVELS) & (high + 0.005 >= LEVELS)
        true = np.quantile(column, LEVELS, method="inverted_cdf")
        in_value = abs(values - true) <= 0.01 * np.ptp(np.quantile(column, [0.25, 0.75]))
        assert (in_rank | in_value).all(), name
        assert (abs(values - true) <= found.error.values[:, place] * 1.001 + 1e-9 * abs(true)).all()


def test_quantiles_of_weighted_sparse_counts(rng, small_sample):
    rows = rng.poisson(rng.gamma(0.3, 1, 100), (20_000, 100)) * rng.choice([-1.0, 1.0], 100)
    weights = rng.integers(1, 4, 20_000)
    found = dsk.scan(scipy.sparse.csr_array(rows), 2, weights=weights).quantile([0.1, 0.5, 0.9])
    expected = np.quantile(rows, [0.1, 0.5, 0.9], axis=0, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(found, expected)


def test_a_small_table_has_numpys_quantiles(rng):
    rows = np.where(rng.random((50, 4)) < 0.1, np.nan, rng.normal(size=(50, 4)))
    np.testing.assert_allclose(
        dsk.scan(rows).quantile(LEVELS), np.nanquantile(rows, LEVELS, axis=0)
    )


def test_histograms_are_numpys(rng, small_sample):
    frame = pd.DataFrame(awkward_columns(rng, 40_000)).assign(dice=rng.integers(6, size=40_000))
    scan = dsk.scan(frame, 2, random_state=0)
    for name, column in frame.items():
        found = scan.histogram(name)
        expected = np.histogram(column, np.append(found.left, found.right[-1]))[0]
        assert found.sum() == 40_000
        assert abs(found - expected).max() <= 120, name
    assert scan.histogram("dice").values.tolist() == np.bincount(frame.dice).tolist()
    with pytest.raises(ValueError, match="no column 'nope'.*'skewed'"):
        scan.histogram("nope")


def test_many_groups_halve_the_buckets_and_say_what_that_costs(rng, monkeypatch, small_sample):
    monkeypatch.setattr(buckets, "_MOST_COUNTS", 2**13)
    rows, groups = rng.normal(size=(60_000, 4)), np.arange(60_000) // 300
    scan = dsk.scan(da.from_array(rows, (3000, -1)), 2, by=groups)
    with pytest.warns(dsk.SketchWarning, match="rough"):
        found = scan.quantile(0.9)
    true = np.quantile(rows.reshape(200, 300, 4), 0.9, axis=1, method="inverted_cdf")
    assert (abs(found - true) <= found.error + 1e-6).all()


@pytest.mark.parametrize("lazy", [False, True])
def test_text_columns_are_counted(rng, lazy):
    frame = pd.DataFrame({"x": rng.normal(size=900), "site": rng.choice(list("aab") + [None], 900)})  # noqa: RUF005
    frame["arm"] = pd.Categorical(rng.choice(["left", "right"], 900))
    data = dd.from_pandas(frame, 4).shuffle("x") if lazy else frame
    found = dsk.scan(data).counts("site")
    assert found.to_dict() == frame.site.value_counts().to_dict()
    assert found.attrs == {"distinct": 2, "error": 0, "missing": frame.site.isna().sum()}
    grouped = dsk.scan(data, by="arm").counts("site")
    assert grouped.to_dict() == frame.groupby("arm", observed=True).site.value_counts().to_dict()


def test_rare_text_is_dropped_within_the_stated_error(rng, monkeypatch):
    monkeypatch.setattr(texts, "MOST_KEPT", 64)
    words = pd.Series(rng.zipf(1.3, 20_000)).map("word {}".format)
    found = dsk.scan(dd.from_pandas(pd.DataFrame({"x": 1.0, "w": words}), 8)).counts("w")
    lack = words.value_counts().sub(found, fill_value=0)
    assert 0 <= lack.min() <= lack.max() <= found.attrs["error"] < 300
    assert found.attrs["distinct"] == pytest.approx(words.nunique(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_a_fraction_reads_few_chunks_and_knows_its_error(rng, ordered):
    rows = rng.normal(size=(400, 1, 12)).repeat(25, axis=1) + rng.normal(size=(400, 25, 12))
    rows = np.sort(rows.reshape(-1, 12), axis=0) if ordered else rows.reshape(-1, 12)
    seen = []

    def note(chunk, block_id=None):
        seen.append(block_id[0])
        return chunk

    data, covered = da.from_array(rows, (25, -1)).map_blocks(note, meta=rows[:0]), []
    for seed in range(10):
        seen.clear()
        scan = dsk.scan(data, 2, fraction=0.05, random_state=seed)
        assert sorted(chunk // 20 for chunk in set(seen)) == list(range(20))
        found = scan.describe()
        covered.append(abs(found["mean"] - rows.mean(0)) <= 2 * found["mean_error"])
    assert np.mean(covered) >= 0.9
    assert 0.15 < found["mean_error"].mean() < 0.4
    assert "partial: 20 of 400 chunks" in repr(scan)
    assert "partial" in found.attrs
