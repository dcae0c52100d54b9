"""scikit-learn's PCA parameters, attributes and methods, each against scikit-learn."""

import logging
import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
FITTED = ["explained_variance_", "explained_variance_ratio_", "singular_values_", "mean_"]


@pytest.fixture
def rows(rng):
    return rng.normal(size=(600, 4)) @ rng.normal(size=(4, 12)) * 3 + rng.normal(5, 1, (600, 12))


@pytest.fixture
def counts(rng):
    """Wide sparse rows whose spectrum falls slowly, as that of text does."""
    rates = 12 / np.arange(1, 2501) ** 0.25 / 500
    return scipy.sparse.csr_array((rng.random((3000, 2500)) < rates).astype(float))


def assert_same(found, expected, rtol=1e-4):
    for name in [*FITTED, "noise_variance_", "n_components_", "n_samples_"]:
        assert_allclose(getattr(found, name), getattr(expected, name), rtol, err_msg=name)
    assert_allclose(found.components_, expected.components_, atol=10 * rtol)


@pytest.mark.parametrize("order", [3, 0.5, 0.95, 0.99, None, "mle"])
@pytest.mark.parametrize("whiten", [False, True])
def test_orders_and_whitening(order, whiten, rows):
    found = dsk.PCA(order, whiten=whiten).fit(da.from_array(rows, (250, -1)))
    expected = decomposition.PCA(order, whiten=whiten).fit(rows)
    assert_same(found, expected)
    scores = expected.transform(rows)
    assert_allclose(found.transform(rows), scores, atol=1e-3)
    assert_allclose(found.inverse_transform(scores), expected.inverse_transform(scores), atol=1e-3)
    expected.whiten = False  # scikit-learn lets it change the density, which it should not
    assert_allclose(found.score_samples(rows), expected.score_samples(rows), rtol=1e-4)
    assert_allclose(found.score(rows), expected.score(rows), rtol=1e-5)
    assert_allclose(found.get_covariance(), expected.get_covariance(), atol=1e-3)
    assert_allclose(found.get_precision(), expected.get_precision(), atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_minkas_rule_on_weak_signals(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(150, 20)) * (1 + 2 * 0.7 ** np.arange(20))
    expected = decomposition.PCA("mle").fit(rows).n_components_
    assert dsk.PCA("mle").fit(rows).n_components_ == expected


@pytest.mark.parametrize("order", [0.9, "mle"])
def test_digits(order):
    rows = load_digits().data
    expected = decomposition.PCA(order).fit(rows)
    assert dsk.PCA(order).fit(rows).n_components_ == expected.n_components_


@pytest.mark.parametrize("d", [40, 2100])
@pytest.mark.parametrize("order", [None, 0.8, 5])
def test_fewer_rows_than_columns(d, order, rng):
    rows = rng.normal(size=(15, d)) * np.geomspace(10, 0.1, 15)[:, None]
    found, expected = (
        dsk.PCA(order).fit(rows),
        decomposition.PCA(order, svd_solver="full").fit(rows),
    )
    assert found.components_.shape == expected.components_.shape
    assert_allclose(found.singular_values_[:14], expected.singular_values_[:14], rtol=1e-3)
    assert_allclose(found.noise_variance_, expected.noise_variance_, rtol=1e-3)


def test_a_share_out_of_reach_is_said(rng):
    with pytest.warns(dsk.SketchWarning, match="10 components.*short of 95.0%"):
        assert dsk.PCA(0.95, size=600).fit(rng.normal(size=(500, 60))).n_components_ == 10


@pytest.mark.parametrize("solver", ["full", "covariance_eigh", "arpack", "randomized"])
def test_solvers(solver, rows):
    options = {"svd_solver": solver, "copy": False, "iterated_power": 5, "n_oversamples": 8}
    before = rows.copy()
    found = dsk.PCA(3, **options).fit(rows)
    assert (rows == before).all()
    assert found.n_passes_ == 1
    assert_same(found, decomposition.PCA(3, **options).fit(before))


def test_whole_weights_repeat_rows(rows, rng):
    weights = rng.integers(0, 4, len(rows))
    found = dsk.PCA(3).fit(rows, sample_weight=weights)
    expected = decomposition.PCA(3).fit(np.repeat(rows, weights, axis=0))
    for name in FITTED[1:]:
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5)
    assert_allclose(found.components_, expected.components_, atol=1e-5)
    repeated = expected.score(np.repeat(rows, weights, axis=0))
    assert_allclose(found.score(rows, sample_weight=weights), repeated, rtol=1e-4)


@pytest.mark.parametrize("order", [3, 0.9])
def test_partial_fit_forgets_nothing(order, rows):
    rows, model = rows[np.argsort(rows[:, 0])], dsk.PCA(order)
    for batch in np.split(rows[:500], [20, 21, 300]):
        model.partial_fit(batch)
    model.partial_fit(dsk.sketch(rows[500:], features=model.sketch_.features))
    assert_same(model, decomposition.PCA(order).fit(rows))
    assert_allclose(model.var_, rows.var(axis=0), rtol=1e-5)
    with pytest.raises(ValueError, match="expecting 12 features"):
        model.partial_fit(rows[:, :5])
    assert model.n_samples_seen_ == 600
    assert model.fit(rows[:50]).n_samples_ == 50


def test_partial_fit_on_a_grid_too_coarse(rows):
    model = dsk.PCA(1).partial_fit(rows[:1] * 1e-4)
    with pytest.warns(dsk.SketchWarning, match="first batch"):
        model.partial_fit(rows * 1e-4)


def test_a_private_model_follows_from_its_release(rows):
    model = dsk.PCA(None, whiten=True, privacy=dsk.Privacy(0.1, 1e-6, norm=60))
    warnings.filterwarnings("ignore", "The sketch is too noisy")
    model.partial_fit(rows).partial_fit(rows[:5])
    assert model.sketch_.privacy.epsilon == pytest.approx(0.2)
    again = dsk.PCA(None).fit(model.sketch_)
    for name in [*FITTED, "noise_variance_", "n_samples_", "var_"]:
        assert_allclose(getattr(model, name), getattr(again, name))
    assert dsk.PCA(None, privacy=model.privacy).fit(rows[:5]).n_components_ == 12


def test_a_persons_rows_are_capped(rows):
    frame = pd.DataFrame(rows[:, :3], columns=list("abc")).assign(who=np.arange(600) // 6)
    with pytest.warns(dsk.SketchWarning, match="protects nothing"):
        privacy = dsk.Privacy(1e4, norm=60, max_rows=2)
    model = dsk.PCA(None, privacy=privacy).fit(frame, person="who")
    assert model.components_.shape == (3, 3)
    assert model.partial_fit(frame, person="who").n_samples_ == pytest.approx(400, abs=5)


def test_the_density_of_a_standardized_model_is_in_the_datas_units(rows):
    rows = rows * np.geomspace(0.1, 10, 12)
    model = dsk.PCA(4, standardize=True).fit(rows)
    normal = scipy.stats.multivariate_normal(model.mean_, model.get_covariance())
    assert_allclose(model.score_samples(rows), normal.logpdf(rows), rtol=1e-8)
    assert_allclose(np.diag(model.get_covariance()), rows.var(axis=0), rtol=0.2)


def test_cross_validation_finds_the_rank(rows):
    search = GridSearchCV(dsk.PCA(), {"n_components": [2, 3, 4, 9]}, cv=2).fit(rows)
    assert search.best_params_ == {"n_components": 4}


def test_sparse_rows_are_scored_without_being_made_dense(rng, monkeypatch):
    dense = rng.normal(2, 1, (400, 200)) * (rng.random((400, 200)) < 0.05)
    dense[:, 3] = rng.normal(1e7, 1, 400)
    model = dsk.PCA(4, whiten=True, standardize=True).fit(dense)
    dense[5, 9], dense[6, 9] = np.nan, np.inf
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)
    for method in model.transform, model.score_samples:
        assert_allclose(method(scipy.sparse.csr_array(dense)), method(dense), atol=1e-9)


@pytest.mark.slow
def test_further_passes(counts, caplog, monkeypatch):
    monkeypatch.setattr("dask_sketch.sampling.pilot.sample_size", lambda n_columns: 200)
    best = decomposition.PCA(10).fit(counts).explained_variance_.sum()
    lazy = da.from_array(counts, (1500, -1), asarray=False)

    def captured(model):
        return model.transform(counts).var(axis=0, ddof=1).sum() / best

    with pytest.warns(dsk.SketchWarning, match="iterated_power"):
        once = dsk.PCA(10, random_state=0).fit(lazy)
    with caplog.at_level(logging.INFO, "dask_sketch"):
        unasked = dsk.PCA(10, random_state=0).fit(counts)
    asked = dsk.PCA(10, iterated_power=20, tol=0.02, random_state=0).fit(lazy)
    assert once.n_passes_ == 1 < asked.n_passes_ < unasked.n_passes_
    assert captured(once) < 0.9 < captured(asked) < 0.99 < captured(unasked)
    assert caplog.text.count("reading the rows again") == unasked.n_passes_ - 1
    with pytest.warns(dsk.SketchWarning) as caught:
        dsk.PCA(10, iterated_power=2).fit(once.sketch_)
    assert "iterated_power has no effect" in str(caught[0].message)


def test_saving_and_older_pickles(rows, tmp_path):
    model = dsk.PCA(0.9, whiten=True).fit(rows)
    model.save(tmp_path / "pca.zarr")
    loaded = dsk.load(tmp_path / "pca.zarr")
    assert_same(loaded, model, 0)
    assert (loaded.transform(rows) == model.transform(rows)).all()
    del model.whiten, model.tol
    assert pickle.loads(pickle.dumps(model)).get_params()["whiten"] is False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 1.5}, "a share of the variance between 0 and 1"),
        ({"n_components": True}, "whole number"),
        ({"n_components": 0.9, "method": "quadratic"}, "Pass a number of components"),
        ({"n_components": None, "size": 24}, "past size=24"),
        ({"svd_solver": "full", "method": "nystrom"}, "Leave one of them out"),
        ({"svd_solver": "lapack"}, "svd_solver must be one of"),
        ({"iterated_power": -1}, "at least 0"),
        ({"tol": -1}, "tol must lie in"),
    ],
)
def test_refusals(options, message, rows):
    with pytest.raises((TypeError, ValueError), match=message):
        dsk.PCA(**options).fit(rows)
