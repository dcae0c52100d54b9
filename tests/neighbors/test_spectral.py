import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk
from dask_sketch import limits
from dask_sketch.neighbors import spectrum


def communities(k, size, strays=0.15, seed=0):
    """A graph in which each node names 8 others, most of them from its own community."""
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(k), size)
    left = np.repeat(np.arange(k * size), 8)
    homes = np.where(rng.random(len(left)) < strays, rng.integers(k, size=len(left)), truth[left])
    right = homes * size + rng.integers(size, size=len(left))
    return scipy.sparse.csr_array((np.ones(len(left)), (left, right)), (k * size,) * 2), truth


def cluster(graph, k):
    return dsk.SpectralClustering(k, affinity="precomputed").fit_predict(graph)


@pytest.mark.parametrize(("k", "size"), [(3, 50), (5, 400), (40, 100)])
def test_communities_are_found_by_each_method(k, size):
    graph, truth = communities(k, size)
    assert adjusted_rand_score(truth, cluster(graph, k)) > 0.95


def test_the_eigenvectors_are_numpys_even_where_an_eigenvalue_repeats():
    graph = scipy.sparse.block_diag([communities(2, 80, seed=seed)[0] for seed in range(3)])
    graph = (graph + graph.T).toarray()
    matrix = graph / np.sqrt(np.outer(graph.sum(0), graph.sum(0)))
    found = spectrum.top_eigenvectors(scipy.sparse.csr_array(matrix), 6, np.random.default_rng(0))
    overlaps = np.linalg.svd(found.T @ np.linalg.eigh(matrix)[1][:, -6:], compute_uv=False)
    np.testing.assert_allclose(overlaps, 1, atol=1e-3)


def test_shapes_that_k_means_would_cut_and_a_missing_row():
    rows, truth = make_moons(3000, noise=0.09, random_state=0)
    rows[7] = np.nan
    with pytest.warns(dsk.SketchWarning, match="1 of 3,000 rows"):
        model = dsk.SpectralClustering(2).fit(da.from_array(rows, (1000, 2)))
    assert model.labels_[7] == -1 and adjusted_rand_score(truth, model.labels_) > 0.97
    assert (model.affinity_matrix_ != model.affinity_matrix_.T).nnz == 0


def test_small_components_take_no_cluster_and_stay_whole():
    graph, truth = communities(3, 100)
    crumbs = scipy.sparse.block_diag([graph, *[np.ones((2, 2))] * 5, np.zeros((3, 3))])
    with pytest.warns(dsk.SketchWarning, match="9 separate components. 8 of them, with 13 nodes"):
        labels = cluster(crumbs, 3)
    assert adjusted_rand_score(truth, labels[:300]) > 0.95 and set(labels) == {0, 1, 2}
    assert (labels[300:310:2] == labels[301:310:2]).all()


def test_a_graph_may_be_dense_or_lazy():
    graph, _ = communities(3, 50)
    for form in (graph.toarray(), da.from_array(graph.toarray(), (40, 70))):
        np.testing.assert_array_equal(cluster(form, 3), cluster(graph, 3))


def test_bad_graphs_are_refused(monkeypatch):
    graph, _ = communities(2, 10)
    with pytest.raises(ValueError, match="square matrix, and this is 5 × 20"):
        cluster(graph[:5], 2)
    for factor in (-1, np.nan):
        with pytest.raises(ValueError, match="negative, missing or infinite"):
            cluster(graph * factor, 2)
    with pytest.raises(ValueError, match="more than the 20 usable rows"):
        cluster(graph, 21)
    monkeypatch.setattr(limits, "MAX_GRAPH_EDGES", 50)
    for affinity in ("precomputed", "nearest_neighbors"):
        with pytest.raises(ValueError, match="past the limit of 50"):
            dsk.SpectralClustering(2, affinity=affinity).fit(graph)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    check_estimator(dsk.SpectralClustering(3))
