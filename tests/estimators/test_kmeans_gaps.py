"""k-means on the columns that each row has."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


def clouded(rng, n, k, d, share):
    """Rows with gaps, each with at least one value, and their true centres."""
    centers = 100 + 25 * k ** (1 / d) / np.sqrt(d) * rng.normal(size=(k, d))
    rows = centers[rng.integers(k, size=n)] + rng.normal(size=(n, d))
    gaps = rng.random((n, d)) < share
    gaps[gaps.all(axis=1), 0] = False
    return np.where(gaps, np.nan, rows), centers


def fitted(k, rows, **options):
    return dsk.KMeans(k, missing="available", random_state=0, **options).fit(rows)


def test_the_error_names_the_option(rng):
    with pytest.raises(ValueError, match='missing="available"'):
        dsk.KMeans(3).fit(clouded(rng, 100, 3, 400, 0.05)[0])


@pytest.mark.parametrize(("d", "share"), [(3, 0.2), (20, 0.5), (300, 0.05)])
@pytest.mark.parametrize("options", [{}, {"objective": "medians"}, {"standardize": True}])
def test_clusters_are_found(rng, d, share, options):
    rows, centers = clouded(rng, 2000, 6, d, share)
    model = fitted(6, rows, **options)
    assert cdist(centers, model.cluster_centers_).min(axis=1).max() < 0.25 * np.sqrt(d)
    assert model.labels_.min() == 0


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_results_are_those_of_the_values_that_are_there(rng, container):
    rows, _ = clouded(rng, 500, 4, 6, 0.3)
    model = fitted(4, container(rows))
    distances = nan_euclidean_distances(rows, model.cluster_centers_)
    np.testing.assert_allclose(model.transform(container(rows)), distances, atol=1e-4)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    means = [np.nanmean(rows[model.labels_ == label], axis=0) for label in range(4)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=0.02)
    loss = np.nansum(np.square(rows - model.cluster_centers_[model.labels_]))
    assert (model.inertia_, -model.score(rows)) == pytest.approx((loss, loss))
    assert model.predict(np.full((1, 6), np.nan)).tolist() == [-1]


def test_a_sample_of_sorted_chunks_finds_a_rare_cluster_and_refines(rng):
    rows, centers = clouded(rng, 150_000, 3, 4, 0.2)
    rows[40_000:40_020] += 2000
    rows = rows[np.argsort(np.nan_to_num(rows[:, 1], nan=100))]
    lazy = da.from_array(rows, (5000, 4))
    model = fitted(4, lazy, refine=1)
    labels = model.predict(rows)
    assert np.count_nonzero(labels == 3) == 20
    np.testing.assert_allclose(
        model.cluster_centers_[0], np.nanmean(rows[labels == 0], 0), atol=1e-2
    )
    assert cdist(centers, model.cluster_centers_).min(axis=1).max() < 0.03


def test_land_is_masked_and_a_saved_model_keeps_the_setting(rng, tmp_path):
    rows, _ = clouded(rng, 300, 3, 12, 0.2)
    rows[:, 5] = np.nan
    cube = xr.DataArray(rows.reshape(300, 3, 4), dims=("time", "y", "x")).chunk(time=40)
    model, plain = fitted(3, cube), fitted(3, rows)
    assert model.n_features_in_ == 11 and np.isnan(plain.cluster_centers_[:, 5]).all()
    model.save(tmp_path / "m.zarr")
    np.testing.assert_array_equal(dsk.load(tmp_path / "m.zarr").predict(cube), plain.labels_)


def test_further_rows_with_gaps_are_folded_in(rng):
    rows, _ = clouded(rng, 2000, 3, 10, 0.2)
    model = fitted(3, rows[:1000]).partial_fit(rows[1000:])
    gaps = cdist(fitted(3, rows).cluster_centers_, model.cluster_centers_)
    assert model.sketch_.n_samples == 2000 and gaps.min(axis=1).max() < 0.05


def test_a_model_of_whole_rows_can_label_rows_with_gaps(blobs):
    rows = blobs[0].copy()
    model = dsk.KMeans(4, random_state=0).fit(rows)
    rows[:, 4] = np.nan
    assert (model.predict(rows) == -1).all()
    np.testing.assert_array_equal(
        model.set_params(missing="available").predict(rows), model.labels_
    )


def test_what_cannot_take_gaps_says_so(rng):
    rows, _ = clouded(rng, 100, 2, 4, 0.1)
    with pytest.raises(ValueError, match="whole row"):
        fitted(2, rows, metric="cosine")
    with pytest.raises(ValueError, match="whole rows"):
        fitted(2, rows, decoder="amp")
    with pytest.raises(ValueError, match="missing values"):
        dsk.KMeans(2, missing="raise").fit(rows)
