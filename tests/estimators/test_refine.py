import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.cluster
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import dask_sketch as dsk
from dask_sketch.estimators import refine as refining
from dask_sketch.estimators.nearest import Centers
from dask_sketch.inputs.data import open_rows


def refined(data, start, passes=3, objective="means", units=None, weights=None, seed=0):
    rows, rng = open_rows(data, weights=weights), np.random.default_rng(seed)
    return refining.refine(rows, Centers(np.array(start, float), units), passes, objective, rng)


def loss(rows, centers):
    return cdist(rows, centers, "sqeuclidean").min(axis=1).sum()


@pytest.fixture
def small_coreset(monkeypatch):
    monkeypatch.setattr(refining, "_CORESET_ROWS", 600)


@pytest.mark.parametrize(("n", "d", "k"), [(0, 3, 2), (1, 1, 1), (33, 17, 5), (500, 3, 8)])
def test_nearest_is_the_nearest(n, d, k, rng):
    rows, points, units = rng.normal(size=(n, d)), rng.normal(size=(k, d)), rng.uniform(1, 9, d)
    centers, distances = Centers(points, units), cdist(rows / units, points / units)
    np.testing.assert_array_equal(centers.nearest(rows), distances.argmin(axis=1))
    np.testing.assert_allclose(centers.distances(rows), distances)
    np.testing.assert_allclose(centers.losses(rows, 1), distances.min(axis=1))


def test_nearest_among_far_centres():
    points = np.array([[0.0], [1], [2], [1e12], [1e12 + 1]])
    assert Centers(points).nearest(points + 0.4).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.usefixtures("small_coreset")
@pytest.mark.parametrize("passes", [1, 3])
@pytest.mark.parametrize("far", [1e3, 1e30])
def test_one_far_row_gets_its_centre(blobs, passes, far):
    rows = blobs[0].copy()
    rows[4321] = far
    centers, weights = refined(da.from_array(rows, (500, -1)), rows[:5], passes)
    np.testing.assert_allclose(centers[-1], far)
    assert weights[-1] == pytest.approx(1 / 6000)
    assert loss(blobs[0], centers) < (1.03 if passes == 1 else 1) * loss(*blobs)


@pytest.mark.parametrize("passes", [1, 2, 4])
def test_each_pass_is_one_read(blobs, passes):
    reads = []
    lazy = da.from_array(blobs[0], (1000, -1))
    lazy = lazy.map_blocks(lambda chunk: reads.append(1) or chunk, meta=np.empty((0, 0)))
    refined(lazy, blobs[1], passes)
    assert len(reads) == 6 * passes


@pytest.mark.usefixtures("small_coreset")
def test_the_seed_decides_and_chunks_do_not(rng):
    rows = rng.random((5000, 3))
    first, again, other = (
        refined(da.from_array(rows, (chunk, -1)), rows[:9], 1, seed=seed)[0]
        for chunk, seed in [(5000, 0), (170, 0), (5000, 1)]
    )
    np.testing.assert_allclose(first, again, atol=1e-6)
    assert not np.allclose(first, other, atol=1e-3)


@pytest.mark.usefixtures("small_coreset")
def test_good_centres_are_not_spoiled(blobs):
    best = sklearn.cluster.KMeans(4, n_init=3, random_state=0).fit(blobs[0])
    assert loss(blobs[0], refined(blobs[0], best.cluster_centers_, 1)[0]) < best.inertia_ * 1.0001


@pytest.mark.usefixtures("small_coreset")
def test_weights_units_and_gaps(blobs, rng):
    units, weights = np.geomspace(1e-3, 1e3, 5), rng.exponential(size=6000) * 1e-9
    weights[blobs[0][:, 0] > 8] *= 5
    best = sklearn.cluster.KMeans(4, n_init=3, random_state=0)
    best.fit(blobs[0][3:], sample_weight=weights[3:])
    rows = blobs[0] * units + 1e6
    rows[0, 2], rows[1], weights[1], weights[2] = np.nan, 1e12, 0, np.nan
    centers, shares = refined(rows, rows[3:7], units=units, weights=weights)
    assert cdist((centers - 1e6) / units, best.cluster_centers_).min(axis=0).max() < 1e-4
    expected = np.sort(np.bincount(best.labels_, weights[3:]))[::-1]
    np.testing.assert_allclose(shares, expected / expected.sum())


def test_medians(rng):
    rows = rng.exponential(size=(2000, 2)) ** 2
    best = minimize(lambda point: cdist(rows, [point]).sum(), [1.0, 1.0])
    found = refined(rows, [[9.0, 9.0]], objective="medians")[0]
    assert cdist(rows, found).sum() < best.fun * 1.0001
    rows[:1200] = 0.25  # a majority holds the median on itself
    np.testing.assert_array_equal(refined(rows, [[0.25, 0.25]], objective="medians")[0], 0.25)


def test_sparse_rows_empty_chunks_and_too_few_distinct_rows():
    rows = np.repeat(np.eye(3, dtype=np.int8), [50, 30, 20], axis=0)
    lazy = da.from_array(rows, ((40, 0, 60), -1)).map_blocks(scipy.sparse.csr_array)
    centers, weights = refined(lazy, np.full((4, 3), 0.2))
    np.testing.assert_allclose(centers[:3], np.eye(3), atol=1e-12)
    np.testing.assert_allclose(weights, [0.5, 0.3, 0.2, 0])
    assert np.isfinite(centers).all()


def test_on_a_cluster(blobs, client):
    centers = refined(da.from_array(blobs[0], (2000, -1)), blobs[0][:4])[0]
    assert loss(blobs[0], centers) < loss(*blobs)


def test_through_kmeans(blobs):
    model = dsk.KMeans(4, refine=2, random_state=0).fit(da.from_array(blobs[0], (2000, -1)))
    assert loss(blobs[0], model.cluster_centers_) < loss(*blobs)


def test_shuttle(real_data):
    rows = pd.read_csv(real_data("shuttle.csv.gz")).iloc[:, :-1].to_numpy(float)
    best = sklearn.cluster.KMeans(7, n_init=10, random_state=0).fit(rows).inertia_
    assert loss(rows, refined(rows, rows[:7])[0]) < 1.02 * best
