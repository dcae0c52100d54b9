"""PCA of rows with gaps, from the values that they have."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import xarray as xr

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


def low_rank(rng, n, d):
    signal = rng.normal(size=(n, 3)) * [6, 4, 2] @ rng.normal(size=(3, d))
    return 100 + signal + 0.3 * rng.normal(size=(n, d))


def clouded(rng, rows, share):
    return np.where(rng.random(rows.shape) < share, np.nan, rows)


def cosine(first, second):
    return np.linalg.svd(first @ second.T, compute_uv=False).min()


def test_the_error_and_the_warning_name_the_option(rng):
    with pytest.raises(ValueError, match='missing="available"'):
        dsk.PCA(2).fit(clouded(rng, low_rank(rng, 50, 400), 0.05))
    with pytest.warns(dsk.SketchWarning, match='missing="available"'):
        dsk.PCA(2).fit(clouded(rng, low_rank(rng, 200, 10), 0.05))


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, da.from_array])
def test_the_covariance_is_that_of_pandas(rng, container):
    rows = clouded(rng, low_rank(rng, 300, 8), 0.3)
    rows = rows[np.isfinite(rows).any(axis=1)]
    model = dsk.PCA(3, missing="available").fit(container(rows))
    covariance = pd.DataFrame(rows).cov()
    values, vectors = np.linalg.eigh(covariance)
    np.testing.assert_allclose(model.explained_variance_, values[:-4:-1], rtol=1e-4)
    np.testing.assert_allclose(
        model.explained_variance_ratio_, values[:-4:-1] / np.trace(covariance), rtol=0.05
    )
    np.testing.assert_allclose(model.mean_, np.nanmean(rows, axis=0), atol=1e-4)
    assert cosine(model.components_, vectors[:, -3:].T) > 1 - 1e-8


@pytest.mark.parametrize("size", [None, 30 * 8])
def test_pairwise_sketches_add_update_and_save(rng, tmp_path, size):
    rows, weights = clouded(rng, low_rank(rng, 200, 30), 0.1), rng.random(200)
    options = {"kind": "covariance", "missing": "available", "size": size}
    first = dsk.sketch(rows[:120], 3, weights=weights[:120], **options)
    whole = dsk.sketch(da.from_array(rows, (7, 30)), features=first.features, weights=weights)
    assert first + dsk.sketch(rows[120:], features=first.features, weights=weights[120:]) == whole
    assert dsk.update(first, rows, weights=weights) == whole
    features = np.average(first.features.transform(rows), axis=0, weights=weights)
    np.testing.assert_allclose(whole.values, features, atol=1e-3)
    model = dsk.PCA(3).fit(whole)
    model.save(tmp_path / "m.zarr")
    np.testing.assert_array_equal(
        dsk.load(tmp_path / "m.zarr").transform(rows), model.transform(rows)
    )


def test_wide_rows_keep_their_components_and_variances(rng):
    rows = low_rank(rng, 400, 2100)
    full = dsk.PCA(3, random_state=0).fit(rows)
    model = dsk.PCA(3, missing="available", random_state=0).fit(clouded(rng, rows, 0.3))
    assert model.method_ == "nystrom" and cosine(model.components_, full.components_) > 0.99
    np.testing.assert_allclose(model.explained_variance_, full.explained_variance_, rtol=0.05)


def test_gaps_that_come_together_do_not_inflate_a_variance(rng):
    rows = rng.normal(size=(1000, 200))
    rows[:, :100] += 3 * rng.normal(size=(1000, 1))
    rows[::2, :100] = np.nan
    with pytest.warns(dsk.SketchWarning, match="large patches"):
        model = dsk.PCA(1, method="nystrom", missing="available", random_state=0).fit(rows)
    assert model.explained_variance_[0] == pytest.approx(
        np.var(rows[1::2, :100].sum(axis=1)) / 100, rel=0.05
    )


def test_only_a_row_with_no_value_is_skipped(rng):
    rows = clouded(rng, low_rank(rng, 100, 10), 0.2)
    rows[:30] = np.nan
    with pytest.warns(dsk.SketchWarning, match="Skipped 30 of 100 rows, which have no value"):
        assert dsk.PCA(1, missing="available").fit(rows).n_samples_ == 70


def test_columns_that_are_never_seen_together_are_reported(rng):
    rows = low_rank(rng, 100, 4)
    rows[:50, 0] = rows[50:, 1] = np.nan
    with pytest.warns(dsk.SketchWarning, match="1 pair"):
        dsk.PCA(1, missing="available").fit(rows)


def test_scores_and_densities_come_from_the_values_that_a_row_has(rng):
    rows = low_rank(rng, 500, 12)
    model = dsk.PCA(3, missing="available").fit(rows)
    covariance, row = model.get_covariance(), rows[0].copy()
    row[:4] = np.nan
    expected = row - model.mean_
    expected[:4] = covariance[:4, 4:] @ np.linalg.solve(covariance[4:, 4:], expected[4:])
    scores = model.transform(np.array([row, rows[1], np.full(12, np.nan)]))
    np.testing.assert_allclose(scores[:2], [expected, rows[1] - model.mean_] @ model.components_.T)
    assert np.isnan(scores[2]).all()
    density = scipy.stats.multivariate_normal(model.mean_[4:], covariance[4:, 4:]).logpdf(row[4:])
    assert model.score(row[None]) == pytest.approx(density)


def test_an_empty_column_of_a_plain_array_has_no_mean(rng):
    rows = clouded(rng, low_rank(rng, 300, 10), 0.1)
    rows[:, 0] = np.nan
    model, rest = (dsk.PCA(3, missing="available").fit(x) for x in (rows, rows[:, 1:]))
    assert np.isnan(model.mean_[0]) and np.abs(model.components_[:, 0]).max() < 1e-9
    np.testing.assert_allclose(model.transform(rows), rest.transform(rows[:, 1:]), atol=0.1)


@pytest.mark.parametrize("months", [None, 1, 6])
def test_the_eofs_of_clouded_sea_temperatures(real_data, rng, months):
    cube = xr.open_dataset(real_data("ostia_monthly.nc")).surface_temperature.load()
    flat = cube.values.reshape(54, -1).astype(float)
    flat = flat[:, np.isfinite(flat).all(axis=0)]
    truth = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2][:3]
    gappy = cube.where(rng.random(cube.shape) > 0.05)
    gappy = gappy.chunk(time=months) if months else gappy
    model = dsk.PCA(3, missing="available", random_state=0).fit(gappy)
    assert cosine(model.components_, truth) >= 0.99
    assert np.isfinite(model.transform(gappy)).all()


def test_what_cannot_take_gaps_says_so(rng):
    rows = clouded(rng, low_rank(rng, 50, 4), 0.1)
    with pytest.raises(ValueError, match="needs whole rows"):
        dsk.sketch(rows, 2, missing="available")
    with pytest.raises(ValueError, match="no private form"):
        dsk.PCA(missing="available", privacy=dsk.Privacy(1.0, bounds=(0, 200))).fit(rows)
    with pytest.raises(ValueError, match="missing values"):
        dsk.PCA(missing="raise").fit(rows)


def test_anomaly_scores_do_not_depend_on_how_many_values_are_clear(rng):
    rows = 300 * rng.normal(size=(4000, 3)) @ rng.normal(size=(3, 24))
    rows += rng.normal(0, 50, rows.shape)
    model = dsk.PCA(3).fit(rows).set_params(missing="available")
    rows[0] += 400 * (-1) ** np.arange(24)
    clear = rng.random(rows.shape) < rng.uniform(0.3, 1.1, (4000, 1))
    cloudy, counts = np.where(clear, rows, np.nan), clear.sum(axis=1)
    scores = model.anomaly_score(cloudy)
    assert scores.argmax() == 0 and abs(np.corrcoef(scores, counts)[0, 1]) < 0.05
    for some in counts < 12, counts == 24:
        assert scores[1:][some[1:]].mean() == pytest.approx(0, abs=0.15)
        assert scores[1:][some[1:]].std() == pytest.approx(1, abs=0.1)
    offsets, covariance = (rows - model.mean_)[1, clear[1]], model.get_covariance()
    distance = offsets @ np.linalg.solve(covariance[np.ix_(clear[1], clear[1])], offsets)
    expected = scipy.stats.norm.isf(scipy.stats.chi2.sf(distance, counts[1]))
    assert scores[1] == pytest.approx(expected, abs=0.03)
