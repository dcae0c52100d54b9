import pickle

import numpy as np
import pytest
import scipy.sparse
import sklearn.cluster
from dask.sizeof import sizeof
from scipy.cluster.hierarchy import linkage
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from dask_sketch import threads
from dask_sketch.clustering import kmeans as searching
from dask_sketch.clustering.kmeans import Effort, kmeans
from dask_sketch.clustering.lloyd import Objective, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import Index, suits_int8
from dask_sketch.kernels import ward
from dask_sketch.sampling.coreset import Coreset, Plan


def loss(rows, centers, weights=1.0):
    return np.sum(cdist(rows, centers, "sqeuclidean").min(axis=1) * weights)


def test_ward_is_scipys_and_a_weight_is_a_repeat(rng):
    points, counts = rng.normal(size=(40, 19)), rng.integers(1, 4, 40)
    pairs, costs = np.empty((39, 2), np.int64), np.empty(39)
    ward.merges(points, counts.astype(float), pairs, costs)
    heights = linkage(np.repeat(points, counts, axis=0), "ward")[-39:, 2]
    np.testing.assert_allclose(np.sort(costs), heights**2 / 2)


def test_ward_keeps_its_digits_among_far_and_light_points(rng):
    points = rng.normal(size=(30, 5)) * 10.0 ** rng.integers(-3, 12, (30, 1))
    mass, costs = 10.0 ** rng.integers(-60, 0, 30), np.empty(29)
    ward.merges(points, mass.copy(), np.empty((29, 2), np.int64), costs)
    for cost in np.sort(costs):
        every = cdist(points, points, "sqeuclidean") / np.add.outer(1 / mass, 1 / mass)
        np.fill_diagonal(every, np.inf)
        pair = list(np.unravel_index(every.argmin(), every.shape))
        assert cost == pytest.approx(every.min(), rel=1e-9, abs=0)
        joined = np.average(points[pair], 0, mass[pair])
        points = np.vstack([np.delete(points, pair, 0), joined])
        mass = np.append(np.delete(mass, pair), mass[pair].sum())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_lloyd_is_scikit_learns(form, rng):
    rows, weights = rng.normal(size=(900, 4)), rng.exponential(size=900)
    peer = sklearn.cluster.KMeans(7, init=rows[:7], tol=0).fit(rows, sample_weight=weights)
    found = lloyd(Points(form(rows), weights), rows[:7], Objective(), 300, 0.0, hartigan=False)
    np.testing.assert_allclose(found.centers, peer.cluster_centers_, atol=1e-9)
    assert found.loss == pytest.approx(peer.inertia_)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_hartigans_rule_frees_wide_rows_from_their_own_centres(form, rng):
    if form is np.asarray and not suits_int8(20, 200):
        pytest.skip("dense rows follow Hartigan's rule only on x86 with AVX2")
    rows = rng.normal(size=(400, 200))
    plain, moved = (
        lloyd(Points(form(rows)), rows[:20], Objective(), 100, 0.0, hartigan=rule)
        for rule in (False, True)
    )
    assert loss(rows, moved.centers) < 0.99 * loss(rows, plain.centers)


needs_bytes = pytest.mark.skipif(not suits_int8(1, 64), reason="needs x86 with AVX2")


@needs_bytes
@pytest.mark.parametrize("hartigan", [False, True])
@pytest.mark.parametrize(("d", "tightness"), [(50, 1.0), (64, 1e-5), (130, 1.0)])
def test_a_shortlist_gives_the_best_of_its_centres(d, tightness, hartigan, rng):
    places = rng.normal(size=(20, d))
    rows = places[rng.integers(20, size=1500)] + tightness * rng.normal(size=(1500, d))
    points, centers = Points(rows, rng.uniform(1, 2, 1500)), rows[:530] + tightness / 4
    lists = points.shortlists(len(centers))
    labels, _ = points.nearest_listed(centers, None, None, lists)
    assert lists.is_filled
    if tightness == 1:  # else bytes cannot tell near centres apart
        nearest = cdist(rows, centers).argmin(axis=1)
        assert (lists.centers == nearest[:, None]).any(axis=1).mean() > 0.99

    centers = centers + tightness * rng.normal(0, 0.3, centers.shape)
    mass = np.bincount(labels, points.weights, 530) + 3
    found, squares = points.nearest_listed(centers, labels, mass if hartigan else None, lists)
    every, each = cdist(rows, centers, "sqeuclidean"), np.arange(1500)
    np.testing.assert_allclose(squares, every[each, found], rtol=0.05)
    if hartigan:
        signs = np.where(np.arange(530) == labels[:, None], -1, 1)
        every *= mass / (mass + signs * points.weights[:, None])
    best = np.take_along_axis(every, np.c_[lists.centers, labels], axis=1).min(axis=1)
    assert np.mean(every[each, found] == best) > 0.98
    np.testing.assert_allclose(every[each, found], best, rtol=0.01)


@needs_bytes
def test_shortlists_end_as_low_as_full_searches(rng):
    rows = rng.normal(size=(6000, 12)) @ rng.normal(size=(12, 48))
    points, settings = Points(rows), (rows[:512], Objective(), 100, 1e-4)
    full = lloyd(points, *settings)
    listed = lloyd(points, *settings, shortlists=points.shortlists(512))
    assert loss(rows, listed.centers) < 1.003 * loss(rows, full.centers)
    assert listed.loss == pytest.approx(loss(rows, listed.centers), rel=0.005)


def test_medians(rng):
    rows = rng.exponential(size=(2000, 2)) ** 2
    best = minimize(lambda point: cdist(rows, [point]).sum(), [1.0, 1.0])
    found = kmeans(Points(rows), 1, Objective(medians=True), rng, Effort())
    assert cdist(rows, found.centers).sum() < best.fun * 1.0001
    rows[:1200] = 0.25  # a majority holds the median on itself
    found = lloyd(Points(rows), rows[:1], Objective(medians=True), 9, 0.0)
    np.testing.assert_array_equal(found.centers, 0.25)


@pytest.mark.parametrize(("spread", "is_one_enough"), [(30, True), (1, False)])
def test_only_clusters_that_overlap_get_further_starts(spread, is_one_enough, rng):
    rows = np.repeat(rng.normal(0, spread, (6, 5)), 100, axis=0) + rng.normal(size=(600, 5))
    found, _ = searching._Search(Points(rows), 6, Objective(), rng, Effort()).starts()
    assert (len(found) == 1) == is_one_enough
    best = sklearn.cluster.KMeans(6, n_init=10, random_state=0).fit(rows).inertia_
    assert found[0].loss < 1.01 * best


@pytest.mark.slow
@pytest.mark.parametrize(("by_regions", "d"), [(False, 6), (True, 6), (False, 48)])
def test_a_thousand_clusters_are_all_found(by_regions, d, rng, monkeypatch):
    if by_regions:
        monkeypatch.setattr(searching, "_REGIONS_FROM", 0)
    truth = rng.normal(0, 30, (1100, d))
    rows = np.repeat(truth, 12, axis=0) + rng.normal(size=(13200, d))
    found = kmeans(Points(rows), 1100, Objective(), rng, Effort(budget=3e8))
    assert loss(rows, found.centers) < loss(rows, truth)


def test_the_number_of_cores_changes_nothing(rng, monkeypatch):
    rows, found = rng.normal(size=(6000, 64)), []
    monkeypatch.setattr(threads, "_CYCLES_FOR_A_THREAD", 1e4)
    for cores in 1, 3:
        monkeypatch.setattr(threads, "_cores", lambda cores=cores: cores)
        effort = Effort(max_steps=5, budget=0.0)
        found.append(kmeans(Points(rows), 9, Objective(), np.random.default_rng(0), effort).centers)
    np.testing.assert_array_equal(*found)


def test_a_coreset_has_the_loss_of_the_rows_however_they_are_cut(rng):
    rows, weights = rng.standard_t(2.5, (60_000, 3)), rng.exponential(size=60_000)
    labels, squares = Index(rows[:8]).nearest(rows)
    plan, positions = Plan(3000, 7, np.zeros(8), 0.0), np.arange(len(rows))

    def drawn(n_parts):
        parts = [
            Coreset.of(plan, rows[at], weights[at], labels[at], squares[at], at)
            for at in np.array_split(positions, n_parts)
        ]
        found, _ = sum(parts[1:], parts[0]).drawn()
        return Points(found.rows, found.weights)

    whole, cut = drawn(1), drawn(37)
    np.testing.assert_array_equal(whole.values, cut.values)
    assert 2500 < len(cut) < 3200
    assert cut.weights.sum() == pytest.approx(weights.sum(), rel=1e-4)
    for centers in rng.normal(0, 2, (5, 4, 3)):
        expected = loss(rows, centers, weights)
        assert loss(cut.values, centers, cut.weights) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_dask_knows_the_size_of_a_coreset(form, rng):
    rows = form(rng.normal(size=(2000, 100)) * (rng.random((2000, 100)) < 0.2))
    plan = Plan(np.inf, 0, np.zeros(1), 0.0)
    coreset = Coreset.of(plan, rows, None, np.zeros(2000, np.int32), np.ones(2000), np.arange(2000))
    assert sizeof(coreset) == pytest.approx(len(pickle.dumps(coreset)), rel=0.05)


@pytest.mark.parametrize(("distance", "is_one_enough"), [(14, True), (4, False)])
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_wide_clusters_overlap_only_if_they_do_between_their_centres(
    distance, is_one_enough, convert, rng
):
    centers = distance / 2**0.5 * np.eye(4, 30)  # each cluster's radius is about 5.5
    rows = centers[rng.integers(4, size=2000)] + rng.normal(size=(2000, 30))
    found, _ = searching._Search(Points(convert(rows)), 4, Objective(), rng, Effort()).starts()
    assert (len(found) == 1) == is_one_enough


def test_an_empty_cluster_starts_again_where_a_centre_would_help():
    # The first cell has the most loss, but that is all its own spread, which no centre can lessen.
    cells = Points(np.array([[0.0], [10.0], [12.0]]), spreads=np.array([50.0, 0.0, 0.0]))
    found = lloyd(cells, np.array([[0.0], [11.0], [1e3]]), Objective(), 10, 0.0)
    assert sorted(found.centers.ravel()) == pytest.approx([0, 10, 12])
