"""A scan's rows, the models that fit on it, and adding, saving and updating it."""

import pickle
from collections import Counter

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import dask_sketch as dsk
from dask_sketch.scanning import sample

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """A sample of 4,000 rows, so that a small array stands for an archive."""
    monkeypatch.setattr(sample, "sample_size", lambda k, width: 4000)


@pytest.fixture(scope="module")
def rows():
    """Five clusters, and a far one of 20 rows that the pilot's chunks do not hold."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(30_000, 6)) + 8 * np.eye(6)[rng.integers(5, size=30_000)]
    rows[7000:7020] += 200
    return rows


def test_a_session_reads_each_chunk_once_and_fits_as_the_data_does(rows):
    reads = Counter()

    def counted(chunk, block_id=None):
        reads[block_id] += 1
        return chunk

    scan = dsk.scan(da.from_array(rows, (1000, -1)).map_blocks(counted, meta=rows[:0]), 8)
    models = [dsk.KMeans(6), dsk.KMeans(6, standardize=True), dsk.GaussianMixture(6), dsk.PCA(3)]
    for model in models:
        theirs = clone(model).set_params(random_state=0).fit(rows)
        model.set_params(random_state=0).fit(scan)
        assert model.score(rows) == pytest.approx(theirs.score(rows), rel=0.01)
        assert not hasattr(model, "labels_")
    assert models[0].inertia_ == pytest.approx(-models[0].score(rows), rel=0.05)
    np.testing.assert_allclose(models[1].scale_, rows.std(0), rtol=1e-5)
    np.testing.assert_allclose(models[3].explained_variance_, theirs.explained_variance_, rtol=1e-5)
    piped = make_pipeline(dsk.PCA(5), dsk.KMeans(6, random_state=0)).fit(scan)
    assert len(set(zip(piped.predict(rows), models[0].predict(rows), strict=True))) <= 8
    curve = dsk.loss_curve(scan, random_state=0)
    assert curve[6] == pytest.approx(6, rel=0.05)
    assert curve[5] > 1.5 * curve[6] > curve[8]
    assert dsk.stability(scan, [3, 6, 8], random_state=0).idxmax() == 6
    assert len(reads) == 30
    assert reads.total() <= 33


def test_rows_are_real_and_rare_ones_are_among_them(rows):
    scan = dsk.scan(da.from_array(rows, (1000, -1)), 8, random_state=0)
    assert "real rows" in repr(scan)
    picked = {how: scan.rows(200, how) for how in ("uniform", "diverse", "odd")}
    for found in picked.values():
        np.testing.assert_array_equal(found, rows[found.position])
        assert len(set(found.position.values)) == 200
    assert sorted(picked["odd"].position.values[:20]) == list(range(7000, 7020))
    assert (picked["diverse"][:, 0] > 100).any()
    assert (picked["uniform"][:, 0] > 100).sum() <= 2
    for how in "uniform", "diverse":
        assert picked[how].weight.sum() == pytest.approx(30_000)
    with pytest.raises(ValueError, match="holds .* rows, not 20,000.*larger k"):
        scan.rows(20_000)


def test_fill_values_are_odder_than_a_heavy_tail(rng):
    rows = np.c_[rng.lognormal(size=3000), rng.normal(size=3000)]
    rows[::100, 1] = -9999
    assert (dsk.scan(rows, 2).rows(30, "odd")[:, 1] == -9999).all()


def test_rows_keep_their_labels(rng):
    times = xr.date_range("2000", periods=40, calendar="360_day", use_cftime=True)
    coords = {"time": times, "y": np.arange(5) * 30.0, "band": ["red", "nir"]}
    cube = xr.DataArray(rng.normal(size=(40, 5, 2)), coords)
    found = dsk.scan(cube.chunk(time=9), sample_dims=["time", "y"]).rows(30, "diverse")
    np.testing.assert_array_equal(found, cube.sel(time=found.time, y=found.y))

    frame = pd.DataFrame(rng.normal(size=(500, 2)), pd.Index(range(900, 400, -1), name="id"))
    frame = frame.set_axis(["a", "b"], axis=1).assign(arm=rng.choice(["x", "y"], 500))
    lazy = dd.from_pandas(frame, 5, sort=False)
    found = dsk.scan(lazy[lazy.a > 0], by="arm").rows(50)
    expected = frame[frame.a > 0].iloc[found.position]
    np.testing.assert_array_equal(found, expected[["a", "b"]])
    assert found.id.values.tolist() == expected.index.tolist()
    assert found.group.values.tolist() == expected.arm.tolist()


def test_cosines_gaps_and_sparse_rows_fit_from_a_scan(rows, rng):
    gapped = np.where(rng.random(rows.shape) < [0, 0.2, 0.2, 0.2, 0.2, 0.2], np.nan, rows)
    scan = dsk.scan(gapped, 8, random_state=0)
    for model in dsk.KMeans(6, missing="available"), dsk.PCA(2, missing="available"):
        model.set_params(random_state=0)
        expected = model.fit(gapped).score(gapped)
        assert model.fit(scan).score(gapped) == pytest.approx(expected, rel=0.01)
    whole = np.isfinite(gapped).all(axis=1).sum()
    with pytest.warns(dsk.SketchWarning, match=f"Skipped {30_000 - whole} of 30000 rows"):
        assert dsk.KMeans(5).fit(scan).sketch_.n_samples == whole
    with pytest.raises(ValueError, match="missing values"):
        dsk.KMeans(5, missing="raise").fit(scan)
    assert dsk.loss_curve(scan, [2, 6], missing="available").is_monotonic_decreasing

    wide = scipy.sparse.csr_array(
        np.pad(np.where(rows > 2, rows, 0) + np.eye(6)[5], [(0, 0), (0, 90)])
    )
    scan, model = dsk.scan(wide, 8), dsk.KMeans(5, metric="cosine", random_state=0)
    assert scipy.sparse.issparse(scan._drawn[0].rows)
    expected = model.fit(wide).score(wide)
    assert model.fit(scan).score(wide) == pytest.approx(expected, rel=0.02)


def test_nearest_is_the_least_of_the_distances(rows):
    model = dsk.KMeans(6, standardize=True).fit(rows)
    some = np.vstack([rows[:500], np.full(6, np.nan)])
    labels, distances = model.nearest(da.from_array(some, (200, -1)))
    np.testing.assert_array_equal(labels.compute(), model.predict(some))
    np.testing.assert_allclose(distances.compute(), model.transform(some).min(axis=1))


def test_a_column_that_the_pilot_missed_is_scanned_again(rng):
    frame = pd.DataFrame({"a": rng.normal(size=4000), "late": np.nan})
    frame.loc[1000:1399, "late"] = frame.a[1000:1400] * 1e-9
    scan = dsk.scan(dd.from_pandas(frame, 20))
    assert scan.quantile(1.0).sel(feature="late") == frame.late.max()
    model = dsk.PCA(1, standardize=True, missing="available").fit(scan)
    np.testing.assert_allclose(model.scale_, frame.std(ddof=0), rtol=1e-3)


def assert_same_answers(found, expected):
    xr.testing.assert_allclose(found.describe(), expected.describe())
    np.testing.assert_allclose(found.quantile([0.1, 0.9]), expected.quantile([0.1, 0.9]), atol=0.05)
    first, second = (dsk.PCA(2).fit(scan).explained_variance_ for scan in (found, expected))
    np.testing.assert_allclose(first, second, rtol=1e-5)
    assert found.sketch.n_samples == expected.sketch.n_samples


def test_scans_of_parts_add_up_to_the_whole(rows):
    groups = np.arange(30_000) // 12_000
    first = dsk.scan(rows[:5000], 8, by=groups[:5000])
    both = first + dsk.scan(rows[5000:], by=groups[5000:], like=first)
    assert_same_answers(both, dsk.scan(rows, 8, by=groups))
    found = both.rows(500, "odd")
    np.testing.assert_array_equal(found, rows[found.position])
    assert both.rows(500).weight.sum() == pytest.approx(30_000)
    with pytest.raises(ValueError, match="like=first"):
        first + dsk.scan(rows[5000:], 8, by=groups[5000:])


def test_the_sketch_is_that_of_the_rows(rows, monkeypatch):
    monkeypatch.setattr("dask_sketch.scanning.reading._FOURIER_ROWS", 8000)
    sketch = dsk.scan(rows, 4, random_state=0).sketch
    assert sketch.n_samples == 30_000
    whole = dsk.sketch(rows, features=sketch.features, subsample=None)
    assert abs(sketch.values - whole.values).max() < 0.05


@pytest.mark.parametrize("sparse", [False, True])
def test_a_scan_survives_saving_and_pickling(rng, tmp_path, sparse):
    days = pd.date_range("2020", periods=300, tz="Europe/Paris", name="day")
    frame = pd.DataFrame(rng.normal(size=(300, 3)), days, list("abc"))
    frame = frame.assign(note=rng.choice(["<b>", "é", None], 300), week=days.normalize()[0])
    frame.iloc[::9, 0] = np.nan
    data = (
        scipy.sparse.random_array((300, 90), density=0.1, rng=rng, format="csr")
        if sparse
        else frame
    )
    scan = dsk.scan(data, by=np.arange(300) % 3 if sparse else "week")
    scan.save(tmp_path / "scan.zarr")
    for again in dsk.load(tmp_path / "scan.zarr"), pickle.loads(pickle.dumps(scan)):
        assert repr(again) == repr(scan)
        xr.testing.assert_identical(again.describe(), scan.describe())
        xr.testing.assert_identical(again.quantile(0.3), scan.quantile(0.3))
        xr.testing.assert_identical(again.rows(20), scan.rows(20))
        assert (again + scan).describe()["count"].equals(2 * scan.describe()["count"])
        if not sparse:
            pd.testing.assert_series_equal(again.counts("note"), scan.counts("note"))
    model = dsk.KMeans(2, missing="available").fit(tmp_path / "scan.zarr")
    assert model.cluster_centers_.shape == (2, data.shape[1] if sparse else 3)


def test_an_update_reads_unwritten_rows_again(rows, tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=rows[:10_000], chunks=(2000, 6))
    scan = dsk.scan(tmp_path / "a.zarr", 8)
    array.resize((20_000, 6))
    with pytest.warns(dsk.SketchWarning, match="never written"):
        dsk.update(scan, tmp_path / "a.zarr").save(tmp_path / "scan.zarr")
    array[10_000:] = rows[10_000:20_000]
    array.append(rows[20_000:])
    scan = dsk.update(tmp_path / "scan.zarr", tmp_path / "a.zarr")
    assert_same_answers(scan, dsk.scan(rows, 8))
    found = scan.rows(300)
    np.testing.assert_array_equal(found, rows[found.position])
    with pytest.raises(ValueError, match="no longer begins"):
        dsk.update(scan, rows + 1)


def test_a_cluster_gives_the_same_description(rows, client):
    scan = dsk.scan(da.from_array(rows, (5000, -1)), 8)
    np.testing.assert_allclose(scan.describe()["std"], rows.std(0))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_scan_for_no_models_does_all_the_rest(rng, tmp_path, weighted):
    table = pd.DataFrame(rng.normal(size=(900, 3)), columns=list("abc")).assign(empty=np.nan)
    table["site"], table.loc[::9, "b"] = rng.choice(["x", "y"], 900), np.nan
    options = {"by": "site", "weights": rng.lognormal(size=900) if weighted else None}
    dsk.scan(table, 0, **options).save(tmp_path / "scan.zarr")
    scan, full = dsk.load(tmp_path / "scan.zarr"), dsk.scan(table, 2, **options)
    xr.testing.assert_allclose(scan.describe(), full.describe())
    xr.testing.assert_allclose(scan.quantile(0.5), full.quantile(0.5))
    assert scan.compare().columns["p_value"].min() == pytest.approx(
        full.compare().columns["p_value"].min(), rel=0.05
    )
    assert scan.rows(3, "odd").shape == (3, 4) and "gaps in" in scan._repr_html_()
    assert (scan + dsk.scan(table, like=scan, **options)).n_samples == 1800
    for model in dsk.PCA(1), dsk.KMeans(2), dsk.GaussianMixture(2):
        with pytest.raises(ValueError, match="made with k=0"):
            model.fit(scan)


def test_lazy_sparse_chunks_are_joined_for_their_groups(rng):
    rows = scipy.sparse.random_array((600, 200), density=0.05, format="csr", rng=rng)
    labels = rng.integers(4, size=600)
    lazy = da.from_array(rows, (50, -1), asarray=False).map_blocks(abs)
    found = dsk.scan(lazy, 0, by=labels).describe()["mean"]
    np.testing.assert_allclose(found, pd.DataFrame(rows.toarray()).groupby(labels).mean())


def test_a_mixture_warns_if_its_sample_leaves_columns_no_variance(rng):
    rows = rng.integers(0, 200, (9000, 12)).astype(float)
    rows[::2, :6] = rows[1::2, 6:] = 0
    scan = dsk.scan(rows, 2, random_state=0)
    with pytest.warns(dsk.SketchWarning, match="About 6 columns are constant"):
        dsk.GaussianMixture(2, random_state=0).fit(scan)
    dsk.GaussianMixture(2, reg_covar=1, random_state=0).fit(scan)
