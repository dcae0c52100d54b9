"""Whatever the columns' units and offsets, the results are those of float64 NumPy."""

import logging
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

import dask_sketch as dsk

EPS = np.finfo(np.float64).eps
STORAGES = pytest.mark.parametrize("storage", ["dense", "sparse", "chunks", "sparse chunks"])


def stored(rows, storage, chunk=100):
    values = scipy.sparse.csr_array(rows) if "sparse" in storage else rows
    return da.from_array(values, (chunk, -1), asarray=False) if "chunks" in storage else values


def rescaled(seed, n_rows=1200):
    """Three clusters, with each column scaled by 1e-12 to 1e12 and shifted by up to 1e12 of that.

    The first column is zero but in one chunk, and in wide rows most columns are mostly zero.
    """
    rng = np.random.default_rng(seed)
    d = [5, 20, 100][seed % 3]
    truth = rng.integers(3, size=n_rows)
    rows = 20 * rng.normal(size=(3, d))[truth] + rng.normal(size=(n_rows, d))
    rows /= rows.std(axis=0)
    rows[:, 1:8] += (rng.choice([-1, 0, 1], d) * 10 ** rng.uniform(0, 12, d))[1:8]
    rows[:, 1] += 1e12 * (seed % 2)
    rows[:, 20:] *= rng.random((n_rows, d))[:, 20:] < 0.05
    rows[np.arange(n_rows) // 100 != 2, 0] = 0
    return rows * 10 ** rng.uniform(-12, 12, d), truth


def centred(rows):
    """Subtracting a row first is exact, so no digit is lost to a shift."""
    offsets = rows - rows[0]
    return offsets - offsets.mean(axis=0)


def assert_means(found, rows, tolerance, deviations):
    allowed = tolerance * deviations + 4 * EPS * np.abs(rows).max(axis=0)
    np.testing.assert_array_less(np.abs(found - rows[0] - (rows - rows[0]).mean(axis=0)), allowed)


@pytest.mark.slow
@STORAGES
@pytest.mark.parametrize("seed", range(6))
def test_pca_of_scaled_and_shifted_columns(seed, storage):
    rows, _ = rescaled(seed)
    data, deviations = stored(rows, storage), centred(rows).std(axis=0)
    standard = centred(rows) / deviations
    _, singular, directions = np.linalg.svd(standard, full_matrices=False)
    model = dsk.PCA(2, standardize=True, random_state=seed).fit(data)
    assert_means(model.mean_, rows, 1e-5, deviations)
    np.testing.assert_allclose(model.scale_, deviations, rtol=1e-4)
    np.testing.assert_allclose(model.explained_variance_, singular[:2] ** 2 / 1199, rtol=1e-4)
    scores = np.abs(np.asarray(model.transform(data)))
    np.testing.assert_allclose(scores, np.abs(standard @ directions[:2].T), atol=2e-3)

    plain = dsk.PCA(None, svd_solver="full").fit(data)
    assert_means(plain.mean_, rows, 1e-4, deviations)
    np.testing.assert_allclose(plain.var_, deviations**2, rtol=2e-4)
    # The product of all the variances is the determinant, which each of them has to be right for.
    volume = np.log(singular**2 / 1199).sum() + 2 * np.log(deviations).sum()
    assert np.log(plain.explained_variance_).sum() == pytest.approx(volume, abs=0.01)


@pytest.mark.slow
@STORAGES
@pytest.mark.parametrize("seed", range(6))
def test_kmeans_of_scaled_and_shifted_columns(seed, storage):
    rows, _ = rescaled(seed)
    data, deviations = stored(rows, storage), centred(rows).std(axis=0)
    for standardize in True, False:
        model = dsk.KMeans(3, standardize=standardize, tol=0, random_state=seed).fit(data)
        units = model.scale_ if standardize else 1.0
        squares = np.square((rows[:, None] - model.cluster_centers_) / units).sum(axis=2)
        labels = squares.argmin(axis=1)
        np.testing.assert_array_equal(model.labels_, labels)
        np.testing.assert_allclose(model.transform(data), np.sqrt(squares), rtol=1e-10)
        loss = squares.min(axis=1).sum()
        assert (model.inertia_, -model.score(data)) == pytest.approx((loss, loss), rel=1e-9, abs=0)
        if standardize:
            np.testing.assert_allclose(model.scale_, deviations, rtol=1e-4)
            for label, center in enumerate(model.cluster_centers_):
                assert_means(center, rows[labels == label], 1e-3, deviations)


@pytest.mark.slow
@STORAGES
@pytest.mark.parametrize("seed, kind", [(0, "full"), (1, "diag"), (3, "diag"), (4, "tied")])
def test_mixtures_of_scaled_and_shifted_columns(seed, kind, storage):
    rows, truth = rescaled(seed)
    rows = rows[:, 1:]  # a column that is mostly zero would draw a component of its own
    data, deviations = stored(rows, storage), centred(rows).std(axis=0)
    model = dsk.GaussianMixture(3, covariance_type=kind, reg_covar=0, random_state=seed).fit(data)
    labels = np.asarray(model.predict(data))
    assert len(set(zip(labels, truth, strict=True))) == 3
    groups = [rows[labels == label] for label in range(3)]
    covariances = [np.cov((centred(group) / deviations).T, bias=True) for group in groups]
    if kind == "tied":
        covariances = [np.tensordot(np.bincount(labels) / len(rows), covariances, 1)] * 3
    joint = []
    for group, mean, covariance in zip(groups, model.means_, covariances, strict=True):
        assert_means(mean, group, 1e-6, deviations)
        law = scipy.stats.multivariate_normal(
            np.zeros(len(covariance)), cov=np.diag(covariance) if kind == "diag" else covariance
        )
        joint.append(np.log(len(group) / len(rows)) + law.logpdf((rows - mean) / deviations))
    expected = scipy.special.logsumexp(joint, axis=0) - np.log(deviations).sum()
    np.testing.assert_allclose(model.score_samples(data), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["chunks", "sparse chunks"])
@pytest.mark.parametrize("quiet", [0.0, 1e-25])
@pytest.mark.parametrize("missing", ["skip", "available"])
def test_a_column_that_is_quiet_in_the_pilot_is_kept(rng, storage, quiet, missing):
    rows, weights = rng.normal(size=(3000, 3)), rng.uniform(1, 2, 3000)
    rows[:, 2] *= quiet
    rows[710:760, 2] = 1e-8 * rng.uniform(1, 2, 50)
    rows[720] = np.nan, np.nan, (1e-6 if missing == "skip" else np.nan)
    with pytest.warns(dsk.SketchWarning, match="Skipped 1 of"):
        model = dsk.PCA(3, standardize=True, missing=missing)
        model.fit(stored(rows, storage), weights=weights)
    covariance = np.cov(np.delete(rows, 720, 0).T, aweights=np.delete(weights, 720), bias=True)
    np.testing.assert_allclose(model.scale_**2, np.diag(covariance), rtol=1e-4)


def test_a_pilot_of_equal_rows_does_not_hide_small_ones(rng):
    rows = np.zeros((3000, 2))
    rows[700:800] = 1e-9 * rng.normal(size=(100, 2))
    moments = dsk.sketch(stored(rows, "chunks"), 2)._moments
    np.testing.assert_allclose(moments.variance, rows.var(axis=0), rtol=1e-4)


def test_a_later_batch_that_is_rounded_away_is_reported(rng):
    rows = rng.normal(size=(200, 3)) * [1, 1, 1e-8]
    model = dsk.PCA(2, standardize=True).partial_fit(rows * [1, 1, 0])
    with pytest.warns(dsk.SketchWarning, match="position 2, are rounded too coarsely"):
        model.partial_fit(rows)


@pytest.mark.parametrize("storage", ["dense", "sparse chunks"])
@pytest.mark.parametrize("value", [1e-9, 0.3, -7e6])
def test_a_column_that_is_constant_but_for_its_last_bits(rng, caplog, storage, value):
    caplog.set_level(logging.INFO, "dask_sketch")
    rows = rng.normal(size=(1000, 1)) + 0.3 * rng.normal(size=(1000, 4))
    rows[:, 3] = value * (1 + EPS * rng.integers(-4, 5, size=1000))
    scaler, data = StandardScaler().fit(rows), stored(rows, storage, 500)
    model = dsk.PCA(3, standardize=True).fit(data)
    expected = PCA(3).fit(scaler.transform(rows)).explained_variance_
    np.testing.assert_allclose(model.explained_variance_, expected, rtol=1e-5)
    for fitted in model, dsk.KMeans(2, standardize=True).fit(data):
        np.testing.assert_allclose(fitted.scale_, scaler.scale_, rtol=1e-4)
    assert not any("Sketching again" in record.message for record in caplog.records)


@pytest.mark.parametrize("factor", [1e6, 1e9, 1e20])
@pytest.mark.parametrize("at", [0, 3])
def test_components_after_a_column_that_dwarfs_the_rest(rng, factor, at):
    rows = rng.normal(size=(1000, 6)) @ rng.normal(size=(6, 6))
    rows[:, 5] = 2.0
    # In the limit, they are those of the other columns once the large one is regressed out.
    others, large = centred(np.delete(rows, at, 1)), centred(rows[:, [at]])
    residuals = others - large @ np.linalg.lstsq(large, others)[0]
    peer = PCA(2, whiten=True).fit(residuals)
    rows[:, at] *= factor
    model = dsk.PCA(3, whiten=True).fit(rows)
    np.testing.assert_allclose(model.explained_variance_[1:], peer.explained_variance_, rtol=1e-5)
    scores = np.abs(model.transform(rows)[:, 1:])
    np.testing.assert_allclose(scores, np.abs(peer.transform(residuals)), atol=1e-4)
    assert model.noise_variance_ == pytest.approx(peer.noise_variance_, rel=1e-2)
    rest = residuals.var(axis=0, ddof=1).sum() / 5
    assert dsk.PCA(1).fit(rows).noise_variance_ == pytest.approx(rest, rel=1e-2)


def test_probes_that_lose_dwarfed_columns_say_so(rng):
    rows = rng.normal(size=(500, 200))
    rows[:, 0] *= 1e9
    with pytest.warns(dsk.SketchWarning, match="so much larger"):
        dsk.PCA(3, method="nystrom", random_state=0).fit(rows)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["float32", "int16", "sparse"])
@pytest.mark.parametrize("d", [3, 64])
def test_cosines_are_those_of_float64(rng, kind, d):
    """The rows are nearly parallel, so that rounding their directions would move many labels."""
    rows = rng.normal(size=(3000, d)) + {"float32": 1e6, "int16": 3e4, "sparse": 1e9}[kind]
    rows = rows if kind == "sparse" else rows.astype(kind)
    data = stored(rows, kind)
    model = dsk.KMeans(5, metric="cosine", random_state=0).fit(data)
    units = rows / np.linalg.norm(rows.astype(float), axis=1, keepdims=True)
    squares = np.square(units[:, None] - model.cluster_centers_).sum(axis=2)
    np.testing.assert_array_equal(model.labels_, squares.argmin(axis=1))
    np.testing.assert_allclose(model.transform(data), np.sqrt(squares), rtol=1e-4)
    loss = squares.min(axis=1).sum()
    assert (model.inertia_, -model.score(data)) == pytest.approx((loss, loss), rel=1e-6, abs=0)


def test_sparse_rows_of_any_length_have_a_direction(rng):
    rows = rng.normal(size=(200, 4))
    model = dsk.KMeans(3, metric="cosine", random_state=0).fit(rows)
    for factor in 1e-200, 1e200:
        np.testing.assert_array_equal(model.predict(stored(rows * factor, "sparse")), model.labels_)


@pytest.mark.parametrize("storage", ["dense", "sparse chunks"])
@pytest.mark.parametrize(
    "options", [{}, {"refine": 1}, {"metric": "cosine"}, {"objective": "medians", "refine": 1}]
)
def test_a_skipped_row_counts_for_nothing(rng, storage, options):
    rows = rng.normal(size=(600, 4))
    rows[250] = 1e152
    with warnings.catch_warnings(record=True, action="always") as said:
        model = dsk.KMeans(3, random_state=0, **options).fit(stored(rows, storage))
    assert ["Skipped 1 of 600" in str(warning.message) for warning in said] == [True]
    assert np.abs(model.cluster_centers_).max() < 5
    assert model.inertia_ == pytest.approx(-model.score(np.delete(rows, 250, 0)), rel=1e-4)


def test_rows_with_gaps_keep_their_labels_beside_a_far_centre(rng):
    rows = rng.normal(size=(500, 3)) + 4 * rng.integers(2, size=(500, 1))
    rows[::7, 1], rows[100] = np.nan, 1e12
    model = dsk.KMeans(3, missing="available", random_state=0).fit(rows)
    squares = np.nansum(np.square(rows[:, None] - model.cluster_centers_), axis=2)
    np.testing.assert_array_equal(model.labels_, squares.argmin(axis=1))
    assert np.bincount(model.labels_)[1] > 200


def test_a_single_centre_is_the_mean_of_every_column(rng):
    rows = (rng.normal(size=(140_000, 3)) + 5) * [1e12, 1, 1e-12]
    center = dsk.KMeans(1, random_state=0).fit(rows).cluster_centers_[0]
    assert_means(center, rows, 1e-4, rows.std(axis=0))
