import pickle

import dask.array as da
import numpy as np
import pytest
import sklearn.cluster
from scipy.spatial.distance import cdist
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    assert len(check_estimator(dsk.KMeans(3))) > 40


@pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
@pytest.mark.parametrize("change", ["none", "sorted", "offset", "constant", "wide"])
def test_defaults_match_lloyd(blobs, change, rng):
    rows = {
        "none": lambda x: x,
        "sorted": lambda x: x[np.argsort(x[:, 0] + 2 * x[:, 1])],
        "offset": lambda x: (x + 101325).astype(np.float32),
        "constant": lambda x: np.column_stack([x, np.full(len(x), 7.0)]),
        "wide": lambda x: x[:2000] @ rng.normal(size=(5, 784)) + rng.normal(size=(2000, 784)),
    }[change](blobs[0])
    model = dsk.KMeans(4, random_state=0).fit(da.from_array(rows, (250, -1)))
    best = sklearn.cluster.KMeans(4, n_init=3, random_state=0).fit(rows.astype(float)).inertia_
    assert -model.score(rows) < 1.02 * best
    np.testing.assert_allclose(model.weights_, 0.25, atol=0.03)


def test_rows_against_the_centres(blobs):
    rows = blobs[0].copy()
    model = dsk.KMeans(4, random_state=0).fit(dsk.sketch(rows, 4, random_state=0))
    distances = cdist(rows, model.cluster_centers_)
    np.testing.assert_allclose(model.transform(rows), distances)
    assert model.score(rows) == pytest.approx(-np.sum(distances.min(axis=1) ** 2))
    rows[7, 1] = np.nan
    expected = np.where(np.arange(len(rows)) == 7, -1, distances.argmin(axis=1))
    lazy = da.from_array(rows, (1000, 2))
    np.testing.assert_array_equal(model.predict(lazy[lazy[:, 0] < 1e9]).compute(), expected)


@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"missing": "available"}])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", ">f4"])
def test_a_small_array_gives_what_a_graph_gives(blobs, options, dtype):
    rows = np.asfortranarray(blobs[0][::20] * 10).astype(dtype)
    model = dsk.KMeans(4, random_state=0, **options).fit(rows)
    through_a_graph = dsk.KMeans(4, random_state=0, **options).fit(da.from_array(rows, -1))
    assert model.inertia_ == pytest.approx(through_a_graph.inertia_)
    rows[0], rows[1, 0] = 0, np.nan if rows.dtype.kind == "f" else 1
    for some in rows[:1], rows[:6:-1], rows[:3]:
        for method in model.predict, model.transform:
            found, expected = method(some), method(da.from_array(some)).compute()
            np.testing.assert_allclose(found, expected, rtol=1e-12, strict=True)
    with pytest.raises(ValueError, match="is expecting 5 features"):
        model.predict(rows[:1, :4])


def test_standardizing_lets_small_columns_count(rng):
    side = rng.integers(2, size=4000)
    rows = np.column_stack([side * 1e-3 + rng.normal(0, 5e-5, 4000), rng.normal(0, 1e4, 4000)])
    labels = dsk.KMeans(2, standardize=True, random_state=0).fit_predict(rows)
    assert abs(np.mean(labels == side) - 0.5) > 0.49


def test_a_pipeline_pickles_without_its_source(blobs):
    model = make_pipeline(StandardScaler(), dsk.KMeans(4, random_state=0)).fit(blobs[0])
    labels = pickle.loads(pickle.dumps(model)).predict(blobs[0])
    np.testing.assert_array_equal(labels, model[-1].labels_)
    lazy = dsk.KMeans(4).fit(da.from_array(blobs[0]))
    assert not hasattr(pickle.loads(pickle.dumps(lazy)), "labels_")


def test_bad_requests(blobs):
    rows, sketch = blobs[0][:5], dsk.sketch(blobs[0][:5], 2)
    for model, data, message in [
        (dsk.KMeans(6), rows, "more than the number of rows"),
        (dsk.KMeans(6), sketch, "more than the number of rows"),
        (dsk.KMeans(2, decoder="best"), rows, "decoder must be"),
        (dsk.KMeans(2, refine=1), sketch, "reads the rows again"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(data)
