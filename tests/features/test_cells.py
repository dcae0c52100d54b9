import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sklearn.cluster
import sklearn.mixture
from scipy.spatial.distance import cdist

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


def cells(rows, k=4, **options):
    return dsk.sketch(rows, k, kind="cells", random_state=0, **options)


def loss(rows, centers):
    return cdist(rows, centers, "sqeuclidean").min(axis=1).sum()


@pytest.mark.parametrize("standardize", [False, True])
def test_values_are_the_weighted_mean_of_the_map(standardize, rng):
    rows, weights = rng.normal(5, [1, 1e3, 1e-3], (400, 3)), rng.lognormal(0, 5, 400)
    features = cells(rows, size=700, standardize=standardize).features
    rows[:3] *= [[1e3], [-1e9], [1e30]]
    found = dsk.sketch(rows, features=features, weights=weights)
    expected = weights @ features.transform(rows) / weights.sum()
    np.testing.assert_allclose(found.values, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found._moments.mean, np.average(rows, 0, weights), rtol=1e-6)


def test_sums_are_exact_in_any_order_and_container(rng, tmp_path):
    rows = rng.normal(size=(900, 70)) * (rng.random((900, 70)) < 0.1)
    rows[5] *= 1e6
    whole = cells(scipy.sparse.csr_array(rows))
    shuffled = da.from_array(rng.permutation(rows), (77, -1))
    assert dsk.sketch(shuffled, features=whole.features) == whole
    groups = dsk.sketch(rows, features=whole.features, by=np.arange(900) % 2)
    assert groups[0] + groups[1] == whole
    assert whole - groups[0] == groups[1]
    whole.save(tmp_path / "cells.zarr")
    assert dsk.load(tmp_path / "cells.zarr") == whole
    with pytest.raises(ValueError, match="does not hold"):
        groups[0] - dsk.sketch(rows[1:99:2], features=whole.features)


@pytest.mark.parametrize("d", [3, 64])
def test_a_large_block_finds_the_cells_that_small_ones_do(d, rng):
    rows = rng.standard_t(3, (4000, d))
    tree = cells(rows, 2).features.tree
    found = tree.cells(rows)
    np.testing.assert_array_equal(
        found, np.hstack([tree.cells(part) for part in np.split(rows, 100)])
    )
    inner, parents = found < len(tree.anchors), cdist(rows, tree.parents).argmin(axis=1)
    distances = np.where(tree.parent_of == parents[:, None], cdist(rows, tree.anchors), np.inf)
    np.testing.assert_array_equal(found[inner], distances.argmin(axis=1)[inner])


def test_update_checkpoint_and_gaps(blobs, tmp_path):
    rows = blobs[0]
    first = cells(da.from_array(rows[:4000], (500, -1)), checkpoint=tmp_path / "part.zarr")
    updated = dsk.update(first, da.from_array(rows, (500, -1)))
    assert updated == dsk.sketch(rows, features=first.features)
    with pytest.warns(dsk.SketchWarning, match="Skipped 2 of 6002"):
        gappy = dsk.sketch(np.r_[rows, [[np.nan] * 5, [np.inf] * 5]], features=first.features)
    np.testing.assert_array_equal(gappy.values, updated.values)
    assert "a cell of few rows shows those rows" in repr(first)
    assert "a cell of few rows shows those rows" in first._repr_html_()


def test_what_cells_serve(blobs):
    rows, sketch = blobs[0], cells(blobs[0], 6)
    best = [sklearn.cluster.KMeans(k, n_init=20, random_state=0).fit(rows) for k in (1, 2, 4, 6)]
    model = dsk.KMeans(4, random_state=0).fit(sketch)
    assert loss(rows, model.cluster_centers_) < 1.002 * best[2].inertia_
    assert model.inertia_ == pytest.approx(best[2].inertia_, rel=0.005)
    curve = dsk.loss_curve(sketch, [1, 2, 4, 6], random_state=0)
    np.testing.assert_allclose(curve, [one.inertia_ / 6000 for one in best], rtol=0.01)

    peer = sklearn.mixture.GaussianMixture(4, covariance_type="diag", n_init=3, random_state=0)
    mixture = dsk.GaussianMixture(4, random_state=0).fit(sketch)
    assert mixture.score(rows) > peer.fit(rows).score(rows) - 0.005
    with pytest.raises(ValueError, match="no covariances"):
        dsk.GaussianMixture(4, covariance_type="full").fit(sketch)
    with pytest.raises(ValueError, match="does not read a cells sketch"):
        dsk.KMeans(4, decoder="clompr").fit(sketch)
    synthetic = sketch.sample(50_000, random_state=0)
    np.testing.assert_allclose(np.cov(synthetic.T), np.cov(rows.T), atol=0.03 * rows.var())


def test_distance_is_at_its_floor_unless_the_rows_differ(rng):
    features = cells(rng.normal(size=(9000, 3))).features
    one, same, shifted = (
        dsk.sketch(rng.normal(shift, 1, (30_000, 3)), features=features) for shift in (0, 0, 0.2)
    )
    assert one.distance(same) == pytest.approx(one.distance(same).noise_floor, rel=0.3)
    assert one.distance(shifted) > 5 * one.distance(shifted).noise_floor


@pytest.mark.parametrize("order", ["rare", "sorted"])
def test_rows_that_the_pilot_missed(order, rng):
    truth = rng.normal(0, 20, (30, 4))
    labels = np.sort(rng.integers(30, size=100_000))
    if order == "rare":
        truth[27:] *= 100
        labels = rng.integers(27, size=100_000)
        labels[20_000:20_030] = np.repeat([27, 28, 29], 10)
    rows = truth[labels] + rng.normal(size=(100_000, 4))
    model = dsk.KMeans(30, random_state=0).fit(cells(da.from_array(rows, (12_500, -1)), 30))
    assert loss(rows, model.cluster_centers_) < 1.01 * loss(rows, truth)


def test_cells_that_cannot_serve_say_so(blobs):
    sketch = cells(blobs[0], size=11 * 20)
    with pytest.warns(dsk.SketchWarning, match="too few for 12 clusters"):
        dsk.KMeans(12).fit(sketch)
    with pytest.warns(dsk.SketchWarning, match="blurred"):
        dsk.KMeans(1).fit(dsk.sketch(blobs[0] + 1000, features=sketch.features))
    with pytest.raises(ValueError, match="at least 55"):
        cells(blobs[0], size=30)
    with pytest.raises(ValueError, match="past the limit"):
        cells(da.zeros((10**9, 4096)), 65_536)
