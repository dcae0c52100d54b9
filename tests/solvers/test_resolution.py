"""What a Fourier sketch cannot resolve is not invented, and where cells do better it says so."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import dask_sketch as dsk
from dask_sketch.solvers.fourier.kmeans import decode_kmeans

pytestmark = pytest.mark.filterwarnings("error")


def centers(rows, k, **options):
    sketch = dsk.sketch(rows, k, random_state=0, **options)
    return decode_kmeans(sketch, k, rng=np.random.default_rng(0)).centers


@pytest.fixture
def prices(rng):
    """A wide column, a narrower one that follows it, and two tiny ones that do not."""
    price = rng.gamma(3, 1e5, 5000)
    return np.column_stack([price, price / 50, *rng.normal(30, 5, (2, 5000))])


def test_narrow_columns_get_the_mean_and_resolved_ones_keep_their_differences(prices):
    found = centers(prices, 5)
    np.testing.assert_allclose(found[:, 2:], np.tile(prices[:, 2:].mean(axis=0), (5, 1)), atol=0.05)
    np.testing.assert_allclose(found[:, 1], found[:, 0] / 50, atol=0.05 * prices[:, 1].std())


def test_a_narrow_direction_need_not_be_a_column(rng):
    pair = rng.gamma(3, 1e5, (5000, 2))
    rows = np.column_stack([pair, pair.sum(axis=1) + rng.normal(size=5000)])
    lengths = np.linalg.svd(centers(rows, 12) - rows.mean(axis=0), compute_uv=False)
    assert lengths[2] < 1e-5 * lengths[1]


def test_a_mixture_s_means_are_not_invented_either(prices):
    model = dsk.GaussianMixture(3, random_state=0).fit(dsk.sketch(prices, 3, random_state=0))
    assert np.ptp(model.means_[:, 2:], axis=0).max() < 0.05
    np.testing.assert_allclose(model.weights_ @ model.covariances_[:, 2:], 25, rtol=0.1)


def test_housing_ages_are_not_invented(real_data):
    table = pd.read_csv(real_data("housing.csv")).select_dtypes("number").dropna()
    found = pd.DataFrame(centers(table, 5), columns=table.columns)
    np.testing.assert_allclose(found.housing_median_age, table.housing_median_age.mean(), atol=0.1)


@pytest.mark.slow
def test_many_clusters_call_for_cells(rng):
    with pytest.warns(dsk.SketchWarning, match='kind="cells"'):
        centers(rng.random((3000, 2)), 130)


def test_flat_wide_data_calls_for_cells_and_separate_clusters_do_not(rng):
    noise = rng.normal(size=(2000, 200))
    with pytest.warns(dsk.SketchWarning, match='kind="cells"'):
        centers(noise, 17, size=2048)
    centers(noise + 3 * rng.normal(size=(17, 200))[np.arange(2000) % 17], 17, size=2048)


@pytest.mark.slow
def test_a_private_sketch_is_not_sent_to_cells(rng, recwarn):
    centers(rng.random((3000, 2)), 130, privacy=dsk.Privacy(1000.0, bounds=(0, 1)))
    assert not [w for w in recwarn if "cells" in str(w.message)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_hundred_tight_clusters_along_a_curve_each_get_a_centre(seed, rng):
    along = np.linspace(0, 1, 100)
    truth = 2000 * np.column_stack([along, np.sin(5 * along) / 3])
    rows = np.repeat(truth, 200, axis=0) + rng.normal(size=(20_000, 2))
    sketch = dsk.sketch(rows, 100, random_state=seed)
    found = decode_kmeans(sketch, 100, rng=rng).centers
    assert cdist(truth, found).min(axis=1).max() < 1
