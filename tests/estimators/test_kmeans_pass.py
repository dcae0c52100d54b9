"""k-means from data: the one pass, its sample, and further passes."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.cluster
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import dask_sketch as dsk
from dask_sketch.sampling import drawing

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


def loss(rows, centers):
    return cdist(rows, centers, "sqeuclidean").min(axis=1).sum()


def counted(rows, n_chunks):
    """A lazy array of `rows`, and a list that gets the length of each chunk that is read."""
    reads, lazy = [], da.from_array(rows, (-(-len(rows) // n_chunks), -1))
    meta = np.empty((0, 0), rows.dtype)
    return lazy.map_blocks(lambda chunk: reads.append(len(chunk)) or chunk, meta=meta), reads


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(drawing, "sample_size", lambda k, width: 2000)


def test_the_sketch_of_very_many_rows_is_as_noisy_as_it_says(rng):
    distinct = (rng.integers(4, size=(64, 1)) * 50 + rng.integers(20, size=(64, 3))).astype("u1")
    rows = np.tile(distinct, (2**17, 1))
    sketch = dsk.KMeans(4, random_state=0).fit(da.from_array(rows, (2**19, 3), name=False)).sketch_
    assert sketch.n_samples == len(rows)
    np.testing.assert_allclose(sketch._moments.mean, distinct.mean(axis=0), rtol=1e-6)
    # A block for every row would give each feature 131,072.
    np.testing.assert_allclose(sketch._rows_per_feature, 40_000, rtol=0.03)
    errors = np.abs(sketch.values - sketch.features.transform(distinct).mean(axis=0)) ** 2
    assert errors.mean() == pytest.approx(sketch._characteristic()[1].mean(), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 77_777, 199_960])
def test_rare_far_clusters_wherever_they_lie(place, rng):
    truth = np.r_[rng.normal(0, 6, (8, 12)), rng.normal(0, 60, (3, 12))]
    labels = rng.integers(8, size=200_000)
    labels[place : place + 30] = np.repeat([8, 9, 10], 10)
    rows = truth[labels] + rng.normal(size=(200_000, 12))
    lazy, reads = counted(rows, 50)
    model = dsk.KMeans(11, random_state=0).fit(lazy)
    assert sum(reads) < 1.1 * len(rows)
    assert loss(rows, model.cluster_centers_) < 1.002 * loss(rows, truth)
    assert model.inertia_ == pytest.approx(loss(rows, model.cluster_centers_), rel=0.01)
    assert model.sketch_.features.kind == "fourier"
    assert model.residual_ == pytest.approx(model.expected_residual_, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("n_chunks", [20, 400])
def test_sorted_rows(n_chunks, rng):
    along = np.linspace(0, 9, 100)[:, None]
    truth = 100 * np.c_[np.cos(along), np.sin(along), along / 3]
    rows = np.repeat(truth, 2500, axis=0) + rng.normal(size=(250_000, 3))
    model = dsk.KMeans(100, random_state=0).fit(da.from_array(rows, (250_000 // n_chunks, -1)))
    assert loss(rows, model.cluster_centers_) < 1.005 * loss(rows, truth)


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("far", [1e3, 1e30])
@pytest.mark.parametrize("options", [{}, {"refine": 2}, {"decoder": "split", "refine": 2}])
@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
def test_one_far_row_gets_its_centre(blobs, far, options):
    rows = blobs[0].copy()
    rows[4321] = far
    model = dsk.KMeans(5, random_state=0, **options).fit(da.from_array(rows, (500, -1)))
    np.testing.assert_allclose(model.cluster_centers_[-1], far)
    assert model.weights_[-1] == pytest.approx(1 / 6000)
    assert loss(blobs[0], model.cluster_centers_) < (1 if options else 1.01) * loss(*blobs)


@pytest.mark.parametrize("decoder", ["auto", "split"])
def test_each_refinement_is_one_read(blobs, decoder):
    totals = []
    for passes in 0, 1, 3:
        lazy, reads = counted(blobs[0], 6)
        dsk.KMeans(4, refine=passes, decoder=decoder, random_state=0).fit(lazy)
        totals.append(sum(reads))
    assert totals == [6000, 12_000, 24_000]


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("objective", ["means", "medians"])
def test_refined_with_weights_units_and_gaps(blobs, objective, rng):
    rows, weights = blobs[0] * np.geomspace(1e-3, 1e3, 5) + 1e6, rng.exponential(size=6000) * 1e-9
    rows[0, 2], rows[1], weights[1], weights[2] = np.nan, 1e12, 0, np.nan
    model = dsk.KMeans(4, refine=6, standardize=True, objective=objective, random_state=0)
    with pytest.warns(dsk.SketchWarning, match="Skipped 2"):
        model.fit(rows, sample_weight=weights)
    rows, weights, labels = rows[3:], weights[3:], model.labels_[3:]
    np.testing.assert_allclose(
        model.scale_**2, np.cov(rows.T, aweights=weights, ddof=0).diagonal(), rtol=1e-4
    )
    offsets = (rows - model.cluster_centers_[labels]) / model.scale_
    lengths = np.linalg.norm(offsets, axis=1)
    pulls = weights / (lengths if objective == "medians" else 1)
    for j in range(4):  # at the optimum, the pulls on each centre cancel
        assert np.abs(np.average(offsets[labels == j], 0, pulls[labels == j])).max() < 1e-3
    np.testing.assert_allclose(model.weights_, np.bincount(labels, weights) / weights.sum())
    assert model.inertia_ == pytest.approx(weights @ lengths ** (1 + (objective == "means")))


def test_sparse_rows_empty_chunks_and_too_few_distinct_rows():
    rows = np.repeat(np.eye(3, dtype=np.int8), [50, 30, 20], axis=0)
    lazy = da.from_array(rows, ((40, 0, 60), -1)).map_blocks(scipy.sparse.csr_array)
    with pytest.warns(dsk.SketchWarning, match="Only 3 of the 4"):
        model = dsk.KMeans(4, refine=1).fit(lazy)
    np.testing.assert_allclose(model.cluster_centers_[:3], np.eye(3), atol=1e-12)
    np.testing.assert_allclose(model.weights_, [0.5, 0.3, 0.2, 0])


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_sparse_rows_stay_sparse(rng, monkeypatch):
    topics = rng.integers(5, size=6000)
    columns = np.c_[
        topics[:, None] * 8 + rng.integers(8, size=(6000, 6)), rng.integers(40, 30_000, (6000, 3))
    ]
    entries = np.ones(columns.size), (np.repeat(np.arange(6000), 9), columns.ravel())
    rows, dense = scipy.sparse.csr_array(entries, (6000, 30_000)), scipy.sparse.csr_array.toarray

    def few_rows(self, *args, **options):
        assert self.shape[0] < 100 or self.shape[1] < 100
        return dense(self, *args, **options)

    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", few_rows)
    model = dsk.KMeans(5, random_state=0).fit(rows)
    assert adjusted_rand_score(topics, model.labels_) == 1
    assert model.score(rows) == pytest.approx(-np.sum(model.transform(rows).min(axis=1) ** 2))


@pytest.mark.parametrize("route", ["data", "sparse", "cells", "split"])
def test_cosine_ignores_length(route, rng):
    directions, labels = rng.normal(size=(5, 60)), rng.integers(5, size=3000)
    units = directions[labels] + 0.5 * rng.normal(size=(3000, 60))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    rows = units * rng.lognormal(0, 3, (3000, 1))
    model = dsk.KMeans(5, metric="cosine", decoder="split" if route == "split" else "auto")
    if route == "cells":
        with pytest.warns(dsk.SketchWarning, match="not of unit length"):
            model.fit(dsk.sketch(rows, 5, kind="cells"))
        model.set_params(random_state=0).fit(dsk.sketch(units, 5, kind="cells", random_state=0))
    else:
        model.set_params(random_state=0).fit(
            scipy.sparse.csr_array(rows) if route == "sparse" else rows
        )
    np.testing.assert_allclose(np.linalg.norm(model.cluster_centers_, axis=1), 1)
    similarities = units @ model.cluster_centers_.T
    np.testing.assert_array_equal(model.predict(rows), similarities.argmax(axis=1))
    assert adjusted_rand_score(labels, model.predict(rows)) == 1
    assert model.score(rows) == pytest.approx(-np.sum(2 - 2 * similarities.max(axis=1)))


def test_a_row_of_zeros_has_no_cosine(blobs):
    with pytest.warns(dsk.SketchWarning, match="all zeros"):
        model = dsk.KMeans(4, metric="cosine").fit(np.r_[np.zeros((1, 5)), blobs[0]])
    assert model.labels_[0] == -1
    assert model.labels_[1:].min() == 0


def test_no_row_is_kept(rng):
    rows = rng.normal(size=(3000, 4))
    for model in dsk.KMeans(3), dsk.GaussianMixture(3, tol=0.1):
        saved = pickle.dumps(model.fit(rows))
        assert not any(value.tobytes() in saved for value in rows[:, 0])


def test_given_starts_run_scikit_learns_lloyd(rng):
    rows = rng.normal(size=(2000, 3))
    for steps in 1, 300:
        options = {"init": rows[:6], "n_init": 1, "max_iter": steps, "tol": 0}
        ours, peer = (kind(6, **options).fit(rows) for kind in (dsk.KMeans, sklearn.cluster.KMeans))
        np.testing.assert_allclose(ours.cluster_centers_, peer.cluster_centers_, atol=1e-9)
        np.testing.assert_array_equal(ours.labels_, peer.labels_)
        assert (ours.inertia_, ours.n_iter_) == pytest.approx((peer.inertia_, peer.n_iter_))
    with pytest.raises(ValueError, match="one row for each cluster"):
        dsk.KMeans(5, init=rows[:6]).fit(rows)


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_partial_fit(blobs, order):
    rows, truth = blobs
    rows = rows[np.argsort(cdist(rows, truth).argmin(axis=1))] if order == "sorted" else rows
    model, seen = dsk.KMeans(4, random_state=0), []
    for part in np.array_split(rows, 6):
        seen.append(model.partial_fit(part).predict(truth))
    assert loss(rows, model.cluster_centers_) < 1.001 * loss(rows, truth)
    assert model.inertia_ == pytest.approx(loss(rows, model.cluster_centers_), rel=0.01)
    assert model.sketch_.n_samples == 6000
    assert order == "sorted" or (np.array(seen) == seen[0]).all()


def test_too_many_clusters_are_refused_before_any_read():
    lazy = da.zeros((10**7, 4096), chunks=(10**5, -1)).map_blocks(
        pytest.fail, meta=np.empty((0, 0))
    )
    for k in 65_537, 65_536:
        with pytest.raises(ValueError, match="past the limit"):
            dsk.KMeans(k).fit(lazy)


@pytest.mark.usefixtures("small_sample")
def test_on_a_cluster(blobs, client):
    model = dsk.KMeans(4, refine=1).fit(da.from_array(blobs[0], (2000, -1)))
    assert loss(blobs[0], model.cluster_centers_) < loss(*blobs)


def test_housings_centres_are_the_means_of_their_rows(real_data):
    rows = pd.read_csv(real_data("housing.csv")).select_dtypes("number").dropna()
    model = dsk.KMeans(5, random_state=0).fit(rows)
    means = rows.groupby(model.labels_).mean()
    assert (np.abs(means - model.cluster_centers_) / rows.std()).max(axis=None) < 1e-6


def test_shuttle(real_data):
    rows = pd.read_csv(real_data("shuttle.csv.gz")).iloc[:, :-1].to_numpy(float)
    best = sklearn.cluster.KMeans(7, n_init=10, random_state=0).fit(rows).inertia_
    model = dsk.KMeans(7, random_state=0).fit(np.tile(rows, (4, 1)))
    assert loss(rows, model.cluster_centers_) < 1.01 * best
