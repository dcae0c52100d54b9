"""The default k-means decoder, its warnings, synthetic rows and the loss curve."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_wine

import dask_sketch as dsk
from dask_sketch.solvers.fourier.kmeans import decode_kmeans

pytestmark = pytest.mark.filterwarnings("error")


def decode(sketch, k, **options):
    return decode_kmeans(sketch, k, rng=np.random.default_rng(0), **options)


def loss(rows, centers, power=2):
    return np.mean(cdist(rows, centers).min(axis=1) ** power)


def relative_loss(rows, k, *, made_for=None, decoder="auto", **options):
    found = decode(dsk.sketch(rows, made_for or k, random_state=0, **options), k, decoder=decoder)
    best = KMeans(k, n_init=5, random_state=0).fit(rows).cluster_centers_
    return loss(rows, found.centers) / loss(rows, best)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"decoder": "split"}, {"kind": "quantized"}, {"subsample": 128}, {"made_for": 30}],
)
def test_finds_separate_clusters(blobs, options):
    assert relative_loss(blobs[0], 4, **options) < 1.01


def test_reports_weights_loss_and_residual(blobs):
    rows = blobs[0]
    found = decode(dsk.sketch(rows, 4, subsample=256, random_state=0), 4)
    shares = np.bincount(cdist(rows, found.centers).argmin(axis=1)) / len(rows)
    np.testing.assert_allclose(found.weights, shares, atol=0.01)
    assert found.loss == pytest.approx(loss(rows, found.centers), rel=0.05)
    assert 0.5 < found.residual / found.expected_residual < 1.2


def test_same_seed_same_centres(blobs):
    sketch = dsk.sketch(blobs[0], 6, random_state=0)
    np.testing.assert_array_equal(decode(sketch, 6).centers, decode(sketch, 6).centers)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "k"), [(load_wine, 3), (load_digits, 10)])
def test_bundled_data(load, k):
    assert relative_loss(load().data, k) < 1.05


@pytest.mark.slow
@pytest.mark.parametrize(("name", "k", "most"), [("pendigits", 10, 1.04), ("shuttle", 7, 1.08)])
def test_real_tables(real_data, name, k, most):
    rows = pd.read_csv(real_data(f"{name}.csv.gz")).iloc[:, :-1].to_numpy(float)
    assert relative_loss(rows, k) < most


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "count"), [(50, 5), (1e3, 1), (3e4, 5)])
def test_far_rows_get_a_centre(blobs, distance, count):
    far = np.tile([distance, 0, -distance, 0, 0], (count, 1))
    assert relative_loss(np.vstack([blobs[0], far]), 5) < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_centre_is_spent_on_rounding_errors(blobs, seed):
    rows = np.vstack([blobs[0], [[1e4, 1e4, 0, 0, 0]] * 3, [[0, -3e3, 1e4, 0, 0]]])
    assert loss(rows, decode(dsk.sketch(rows, 6, random_state=seed), 6).centers) < 5.3


def test_many_columns_go_through_a_basis(rng):
    rows = 3 * rng.normal(size=(4, 200))[rng.integers(4, size=2000)] + rng.normal(size=(2000, 200))
    found = decode(dsk.sketch(rows, 4, random_state=0), 4)
    assert loss(rows, found.centers) < 202
    assert found.loss == pytest.approx(loss(rows, found.centers), rel=0.02)


@pytest.mark.parametrize(
    ("n", "d", "k"), [(1, 3, 1), (2, 1, 2), (5, 2, 5), (12, 3, 4), (300, 1, 4)]
)
def test_tiny_inputs(rng, n, d, k):
    rows = rng.normal(size=(n, d))
    centers = decode(dsk.sketch(rows, k, random_state=0), k).centers
    best = KMeans(k, n_init=10, random_state=0).fit(rows).inertia_ / n
    assert loss(rows, centers) <= 1.05 * best + 1e-4


@pytest.mark.parametrize("distinct", [1, 3])
def test_fewer_distinct_rows_than_clusters(rng, distinct):
    rows = np.repeat(101325 + rng.normal(size=(distinct, 4)), 50, axis=0)
    found = decode(dsk.sketch(rows, 5, random_state=0), 5)
    assert found.centers.shape == (5, 4) and loss(rows, found.centers) < 1e-4
    assert found.weights.sum() == pytest.approx(1)


def test_narrow_columns_stay_in_range(rng):
    rows = rng.uniform(size=(5000, 4)) * [1e5, 1e3, 1, 0] + [0, 0, -120, 7]
    sketch = dsk.sketch(rows, 3, random_state=0)
    centers, drawn = decode(sketch, 3).centers, sketch.sample(4000, random_state=0)
    assert (centers >= rows.min(axis=0)).all() and (centers <= rows.max(axis=0)).all()
    assert (drawn.std(axis=0) <= 1.1 * rows.std(axis=0)).all()


def test_medians_beat_means_on_their_own_loss(rng):
    rows = rng.lognormal(size=(8000, 2)) + 40 * rng.integers(2, size=(8000, 1))
    sketch = dsk.sketch(rows, 4, random_state=0)
    medians, means = decode(sketch, 2, objective="medians"), decode(sketch, 2)
    assert loss(rows, medians.centers, 1) < 0.98 * loss(rows, means.centers, 1)
    assert medians.loss == pytest.approx(loss(rows, medians.centers, 1), rel=0.05)


def test_a_small_sketch_falls_to_message_passing(rng):
    centers = 3 * rng.normal(size=(10, 10))
    rows = centers[rng.integers(10, size=10_000)] + rng.normal(size=(10_000, 10))
    with pytest.warns(dsk.SketchWarning, match="too small"):
        found = decode(dsk.sketch(rows, 10, size=128, random_state=0), 10)
    assert found.decoder == "amp" and loss(rows, found.centers) < 1.1 * loss(rows, centers)


@pytest.mark.slow
def test_a_small_sketch_of_far_outliers_stays_with_the_mixture(real_data):
    rows = pd.read_csv(real_data("shuttle.csv.gz")).iloc[:, :-1].to_numpy(float)
    sketch = dsk.sketch(rows, 7, size=3 * 7 * 9, random_state=0)
    with warnings.catch_warnings(action="ignore", category=dsk.SketchWarning):
        auto, amp = (decode(sketch, 7, decoder=name) for name in ("auto", "amp"))
    assert auto.decoder == "mixture"
    assert loss(rows, auto.centers) < loss(rows, amp.centers)


@pytest.mark.usefixtures("seeded_noise")
def test_private_sketch(blobs):
    rows = np.tile(blobs[0], (5, 1))
    sketch = dsk.sketch(rows, 4, privacy=dsk.Privacy(2.0, 1e-6, bounds=(-10, 25)), random_state=0)
    assert loss(rows, decode(sketch, 4).centers) < 1.02 * loss(rows, blobs[1])


def test_warns_of_a_small_sketch(blobs):
    with pytest.warns(dsk.SketchWarning, match="too small.*size=192"):
        assert np.isfinite(
            decode(dsk.sketch(blobs[0], 4, size=32, random_state=0), 4).centers
        ).all()


@pytest.mark.parametrize(("factor", "word"), [(1e-3, "wider"), (1e3, "narrower")])
def test_warns_of_the_wrong_scale(blobs, factor, word):
    features = dsk.sketch(blobs[0], 4, random_state=0).features
    with pytest.warns(dsk.SketchWarning, match=f"wrong scale.*{word}.*features="):
        assert np.isfinite(
            decode(dsk.sketch(blobs[0] * factor, features=features), 4).centers
        ).all()


@pytest.mark.parametrize("decoder", ["auto", "split"])
@pytest.mark.usefixtures("seeded_noise")
def test_warns_of_privacy_noise(blobs, decoder):
    sketch = dsk.sketch(blobs[0], 4, privacy=dsk.Privacy(1e-3, bounds=(-10, 25)), random_state=0)
    with pytest.warns(dsk.SketchWarning, match="too noisy.*epsilon"):
        centers = decode(sketch, 4, decoder=decoder).centers
    assert (centers >= -10).all() and (centers <= 25).all()


def test_warns_of_subsampling_noise(blobs):
    sketch = dsk.sketch(blobs[0][:40], 8, subsample=16, random_state=0)
    with pytest.warns(dsk.SketchWarning, match="too noisy.*subsample=None"):
        assert np.isfinite(decode(sketch, 8).centers).all()


def test_warns_of_fill_values(blobs):
    rows = np.vstack([blobs[0], np.full((3, 5), 1e12)])
    with pytest.warns(dsk.SketchWarning, match="fill values"):
        assert np.isfinite(decode(dsk.sketch(rows, 5, random_state=0), 5).centers).all()


def test_refusals(blobs):
    sketch = dsk.sketch(blobs[0][:6], 4)
    with pytest.raises(ValueError, match="n_samples=6"):
        decode(sketch, 7)
    with pytest.raises(ValueError, match="decoder must be one of"):
        decode(sketch, 2, decoder="lloyd")
    with pytest.raises(ValueError, match='kind="fourier"'):
        decode(dsk.sketch(blobs[0], 2, kind="covariance"), 2)


def test_synthetic_rows_are_like_the_real_ones(blobs):
    rows, centers = blobs
    sketch = dsk.sketch(rows, 4, random_state=0)
    drawn = sketch.sample(6000, random_state=0)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(rows.T), atol=1.5)
    assert loss(drawn, centers) == pytest.approx(loss(rows, centers), rel=0.05)
    assert sketch.sample(0).shape == (0, 5)


def test_loss_curve_follows_scikit_learn(blobs):
    rows, ks = blobs[0], [6, 1, 2, 4, 3]
    curve = dsk.loss_curve(dsk.sketch(rows, 6, random_state=0), ks, random_state=0)
    expected = [KMeans(k, n_init=5, random_state=0).fit(rows).inertia_ / len(rows) for k in ks]
    assert list(curve.index) == ks
    np.testing.assert_allclose(curve, expected, rtol=0.03)


def test_loss_curve_defaults_and_refusals(blobs, tmp_path):
    sketch = dsk.sketch(blobs[0], 3)
    sketch.save(tmp_path / "s.zarr")
    assert list(dsk.loss_curve(tmp_path / "s.zarr").index) == [1, 2, 3]
    for ks, error in ([], ValueError), ([0], ValueError), (5, TypeError), ([1.5], TypeError):
        with pytest.raises(error, match="ks"):
            dsk.loss_curve(sketch, ks)
    assert dsk.loss_curve(blobs[0], [4])[4] == pytest.approx(5, rel=0.05)


@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_count_that_is_too_high_costs_no_cluster(seed):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(10, 90, (6, 3))
    rows = truth[rng.integers(6, size=30_000)] + rng.normal(0, 3, (30_000, 3))
    features = dsk.plan(30_000, 3, 6, 1.0, 1e-6).features(bounds=(0, 100), random_state=seed)
    sketch = dsk.sketch(rows, features=features, privacy=dsk.Privacy(1.0, 1e-6, bounds=(0, 100)))
    shrunk = replace(sketch._totals, sums=sketch._totals.sums.times(1018, -10))
    assert loss(rows, decode(replace(sketch, _totals=shrunk), 6).centers) < 1.02 * loss(rows, truth)
