import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.sparse import csr_matrix
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.datasets import load_wine
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk

TYPES = ["spherical", "diag", "full"]
pytestmark = pytest.mark.filterwarnings("error::dask_sketch.errors.SketchWarning")


@pytest.fixture(scope="module")
def rows():
    """Three correlated Gaussians of unequal weight and size."""
    rng = np.random.default_rng(2)
    parts = [
        rng.normal(size=(n, 4)) @ (np.eye(4) + 0.4 * rng.normal(size=(4, 4))) * size
        + 6 * rng.normal(size=4)
        for n, size in [(5000, 1.0), (3000, 0.5), (2000, 1.5)]
    ]
    return rng.permutation(np.vstack(parts)) + 1000


@pytest.fixture(scope="module", params=TYPES)
def fitted(request, rows):
    sketch = dsk.sketch(rows[2000:], 3, random_state=0)
    return dsk.GaussianMixture(3, covariance_type=request.param, random_state=0).fit(sketch)


def test_as_likely_as_em(fitted, rows):
    kind = fitted.covariance_type
    peer = GaussianMixture(3, covariance_type=kind, random_state=0).fit(rows[2000:])
    assert fitted.covariances_.shape == peer.covariances_.shape
    assert fitted.score(rows[:2000]) > peer.score(rows[:2000]) - 0.02 * 4
    assert fitted.bic(rows) - fitted.aic(rows) == pytest.approx(peer.bic(rows) - peer.aic(rows))
    np.testing.assert_allclose(fitted.weights_, [0.5, 0.3, 0.2], atol=0.02)


def test_scores_match_scipy(fitted, rows):
    parts = zip(fitted.weights_, fitted.means_, fitted.covariances_, strict=True)
    joint = np.array([np.log(w) + multivariate_normal(m, c).logpdf(rows[:99]) for w, m, c in parts])
    total = logsumexp(joint, axis=0)
    np.testing.assert_allclose(fitted.score_samples(rows[:99]), total)
    np.testing.assert_allclose(fitted.predict_proba(rows[:99]), np.exp(joint - total).T, atol=1e-9)
    np.testing.assert_array_equal(fitted.predict(rows[:99]), joint.argmax(axis=0))


def test_samples_follow_the_components(fitted):
    drawn, labels = fitted.sample(20_000)
    expected = multivariate_normal(fitted.means_[0], fitted.covariances_[0]).cov
    np.testing.assert_allclose(np.cov(drawn[labels == 0].T), expected, atol=0.05 * expected.max())
    np.testing.assert_allclose(np.bincount(labels) / 20_000, fitted.weights_, atol=0.02)


def test_lazy_missing_and_pickled(fitted, rows):
    gaps = rows[:50].copy()
    gaps[3, 1] = np.nan
    lazy = pickle.loads(pickle.dumps(fitted)).predict_proba(da.from_array(gaps, chunks=20))
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), fitted.predict_proba(gaps))
    assert fitted.predict(gaps)[3] == -1 and np.isnan(fitted.score_samples(gaps)[3])


@pytest.mark.parametrize("kind", TYPES)
def test_columns_in_different_units(kind):
    wine = load_wine().data
    ours = dsk.GaussianMixture(3, covariance_type=kind, random_state=0).fit(wine)
    peer = GaussianMixture(3, covariance_type=kind, random_state=0).fit(wine)
    assert ours.score(wine) > peer.score(wine) - 0.1 * 13


@pytest.mark.parametrize("kind", TYPES)
def test_many_columns(rng, kind):
    rows = 2 * rng.normal(size=(2, 80))[rng.integers(2, size=3000)] + rng.normal(size=(3000, 80))
    ours = dsk.GaussianMixture(2, covariance_type=kind, random_state=0).fit(rows)
    assert ours.score(rows) / 80 > -(1 + np.log(2 * np.pi)) / 2 - 0.05


@pytest.mark.parametrize("kind", TYPES)
def test_constant_data(kind):
    model = dsk.GaussianMixture(2, covariance_type=kind).fit(np.full((30, 2), 7.0))
    np.testing.assert_array_equal(model.means_, 7)
    assert model.score(np.full((1, 2), 7.0)) == pytest.approx(-np.log(2e-6 * np.pi))


def test_sparse_rows(fitted, rows):
    sparse = csr_matrix(rows[:50])
    np.testing.assert_allclose(fitted.score_samples(sparse), fitted.score_samples(rows[:50]))
    with pytest.raises(TypeError, match="from_array"):
        fitted.predict_proba(sparse)
    lazy = fitted.predict_proba(da.from_array(sparse))
    np.testing.assert_allclose(lazy.compute(), fitted.predict_proba(rows[:50]))


@pytest.mark.parametrize("kind", [*TYPES, "tied"])
def test_em_from_given_values_is_scikit_learns(rows, kind):
    first = GaussianMixture(
        3, covariance_type=kind, max_iter=1, tol=1e9, init_params="random", random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        first.fit(rows)
    options = {
        "weights_init": first.weights_,
        "means_init": rows[:3],
        "precisions_init": first.precisions_,
    }
    ours, peer = (
        model(3, covariance_type=kind, **options).fit(rows)
        for model in (dsk.GaussianMixture, GaussianMixture)
    )
    assert (ours.converged_, ours.n_iter_) == (True, peer.n_iter_)
    for name in "weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_":
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-5)
    assert ours.lower_bound_ == pytest.approx(peer.lower_bound_)
    assert ours.bic(rows) == pytest.approx(peer.bic(rows))


@pytest.mark.slow
@pytest.mark.parametrize("kind", TYPES)
def test_a_rare_far_component_from_one_pass(rng, kind):
    rows = rng.normal(size=(150_000, 2)) + 8 * rng.integers(2, size=(150_000, 1))
    rows[70_000:70_040] = 1e9 + 0.01 * rng.normal(size=(40, 2))
    model = dsk.GaussianMixture(3, covariance_type=kind, random_state=0)
    model.fit(da.from_array(rows, (5000, -1)))
    np.testing.assert_allclose(model.weights_, [0.5, 0.5, 40 / 150_000], rtol=0.02)
    expected = -np.log(2 * np.pi * np.e) - np.log(2)
    assert model.score(rows[:70_000]) == pytest.approx(expected, abs=0.02)
    assert model.score(rows[70_000:70_040]) > np.log(40 / 150_000 / (2 * np.pi * np.e * 2e-4))


def test_em_that_is_cut_short_says_so(rows):
    with pytest.warns(dsk.SketchWarning, match="had not converged after 1 steps"):
        assert not dsk.GaussianMixture(3, max_iter=1).fit(rows).converged_


def test_labels_and_pipeline(rows):
    labelled = xr.DataArray(rows, dims=["time", "band"], coords={"band": list("abcd")})
    result = (
        dsk.GaussianMixture(3, covariance_type="full", random_state=0).fit(labelled).to_xarray()
    )
    assert result.variances.dims == result.means.dims == ("component", "band")
    pipeline = make_pipeline(StandardScaler(), dsk.GaussianMixture(3, random_state=0))
    assert sorted(np.bincount(pipeline.fit_predict(rows))) == pytest.approx([2e3, 3e3, 5e3], abs=50)


@pytest.mark.usefixtures("seeded_noise")
def test_private(rows):
    privacy = dsk.Privacy(5.0, 1e-6, bounds=(960, 1040))
    model = dsk.GaussianMixture(3, privacy=privacy, random_state=0).fit(np.tile(rows, (3, 1)))
    assert (
        model.score(rows)
        > GaussianMixture(3, covariance_type="diag", random_state=0).fit(rows).score(rows) - 0.5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance_type": "oval"}, "covariance_type must be one of"),
        ({"reg_covar": -1}, "reg_covar"),
        ({"n_components": 0}, "at least 1"),
        ({"n_components": 11}, "n_samples=10"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(ValueError, match=message):
        dsk.GaussianMixture(**options).fit(rows[:10])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    check_estimator(dsk.GaussianMixture(covariance_type="full"))


@pytest.mark.parametrize("n_rows", [500, 10_000])
def test_max_iter_counts_the_steps_of_warm_fits(rng, n_rows):
    rows = rng.random((n_rows, 2))
    stepped = dsk.GaussianMixture(2, max_iter=1, tol=0, warm_start=True, random_state=0)
    for _ in range(3):
        stepped.fit(rows)
    with pytest.warns(dsk.SketchWarning, match="not converged after 3"):
        model = dsk.GaussianMixture(2, max_iter=3, tol=0, random_state=0).fit(rows)
    assert (model.n_iter_, model.converged_) == (3, False)
    assert model.score(rows) == pytest.approx(stepped.score(rows), abs=1e-12)


def test_no_steps_leave_the_start(rows):
    model = dsk.GaussianMixture(3, max_iter=0, means_init=rows[:3]).fit(rows)
    assert (model.n_iter_, model.converged_, model.lower_bound_) == (0, False, -np.inf)
    np.testing.assert_allclose(model.means_, rows[:3])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 4, 100])
@pytest.mark.parametrize("n_init", [1, 3])
def test_warm_fits_stop_when_scikit_learns_do(rng, max_iter, n_init):
    rows = rng.normal(size=(400, 2)) + 3 * rng.integers(2, size=(400, 1))
    start = {"weights_init": [0.5, 0.5], "means_init": rows[:2], "precisions_init": [np.eye(2)] * 2}
    options = {"covariance_type": "full", "max_iter": max_iter, "n_init": n_init, **start}
    ours, peer = (m(2, warm_start=True, **options) for m in (dsk.GaussianMixture, GaussianMixture))
    for _ in range(12):
        ours.fit(rows)
        peer.fit(rows)
        assert (ours.n_iter_, ours.converged_) == (peer.n_iter_, peer.converged_)
        assert ours.lower_bound_ == pytest.approx(peer.lower_bound_)
        np.testing.assert_allclose(ours.means_, peer.means_, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_given_means_start_with_the_spread_of_the_rows_near_them(seed):
    rng = np.random.default_rng(0)
    means, spreads, sizes = np.array([[0.0], [30.0], [90.0]]), [0.1, 1.0, 5.0], [300, 900, 600]
    rows = np.concatenate([rng.normal(*each) for each in zip(means, spreads, sizes, strict=True)])
    model = dsk.GaussianMixture(3, means_init=means, max_iter=1, tol=1e9, random_state=seed)
    with pytest.warns(dsk.SketchWarning, match="had not converged"):
        model.fit(rows[:, None])
    # The bound is that of the starting model, which here is nearly the best one already.
    assert model.lower_bound_ == pytest.approx(model.score(rows[:, None]), abs=0.01)
