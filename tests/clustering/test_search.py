import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from dask_sketch.clustering.search import Index

SHAPES = [
    (0, 3, 2),
    (1, 1, 1),
    (33, 17, 5),
    (500, 3, 8),
    (300, 50, 7),
    (333, 30, 200),
    (90, 777, 33),
]


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("n", "d", "k"), SHAPES)
def test_against_all_the_distances(n, d, k, form, rng):
    rows, centers, factors = rng.normal(size=(n, d)), rng.normal(size=(k, d)), rng.uniform(1, 9, d)
    index = pickle.loads(pickle.dumps(Index(centers, factors)))
    expected = cdist(rows * factors, centers * factors)
    labels, squares = index.nearest(form(rows))
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    np.testing.assert_allclose(squares, expected.min(axis=1) ** 2, rtol=1e-4)
    np.testing.assert_allclose(index.squares_to(form(rows), labels), expected.min(axis=1) ** 2)
    np.testing.assert_allclose(index.distances(form(rows)), expected)


@pytest.mark.parametrize("d", [2, 100])
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("hard", ["near ties", "offset", "far centres", "spikes", "far rows"])
def test_labels_are_exact_where_narrow_numbers_fail(hard, scale, d, rng):
    centers, rows = rng.normal(size=(20, d)), rng.normal(size=(400, d))
    if hard == "near ties":
        rows = centers[rng.integers(20, size=(2, 400))].mean(axis=0) + 1e-9 * rows
    elif hard == "offset":
        centers, rows = centers + 1e9, rows + 1e9
    elif hard == "far centres":
        centers[:5], rows[:100], centers[5] = centers[:5] + 1e12, rows[:100] + 1e12, 1e40
    elif hard == "spikes":
        centers, rows = centers**9, rows**9
    else:
        rows[:100] *= 1e7
    centers, rows = centers * scale, rows * scale
    expected = cdist(rows, centers)
    labels, index = expected.argmin(axis=1), Index(centers)
    np.testing.assert_array_equal(index.nearest(rows)[0], labels)
    np.testing.assert_allclose(index.distances(rows), expected, rtol=1e-6)


@pytest.mark.parametrize("d", [3, 64])
@pytest.mark.parametrize("dtype", [np.uint16, np.float16, bool, ">f4"])
def test_number_types(dtype, d, rng):
    rows, centers = rng.integers(5, size=(200, d)).astype(dtype), rng.uniform(0, 2, (6, d))
    expected = cdist(rows.astype(float), centers).argmin(axis=1)
    np.testing.assert_array_equal(Index(centers).nearest(rows)[0], expected)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("d", [3, 64])
def test_rows_that_are_not_finite_cost_only_themselves(d, form, rng):
    rows, centers = rng.normal(size=(40, d)), rng.normal(size=(4, d))
    expected = cdist(rows, centers).argmin(axis=1)
    rows[3, 1], rows[17, -1], rows[39, 0], expected[[3, 17, 39]] = np.nan, np.inf, -np.inf, -1
    np.testing.assert_array_equal(Index(centers).nearest(form(rows))[0], expected)
    distances = Index(centers).distances(form(rows))
    np.testing.assert_array_equal(np.isnan(distances).all(axis=1), expected < 0)
