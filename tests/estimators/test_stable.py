import dask.array as da
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

import dask_sketch as dsk
from dask_sketch.solvers.fourier import elliptical
from dask_sketch.solvers.fourier.measurements import Measurements
from dask_sketch.solvers.fourier.stable import StableDensity, StableLaws

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
ROOT = np.array([[1.0, 0.6, 0], [0, 0.8, 0], [0, 0, 2]])


def mixture(rng, alpha, gap, n=30_000):
    """Rows of three laws with the dispersion ROOTᵀ ROOT, heaviest first, and their locations."""
    a = alpha / 2
    law = stats.levy_stable(a, 1, scale=np.cos(np.pi * a / 2) ** (1 / a))
    mixing = law.rvs(n, random_state=rng) if a < 1 else 1
    rows = np.sqrt(2 * mixing * np.ones(n))[:, None] * rng.normal(size=(n, 3)) @ ROOT
    return rows + gap * np.eye(3)[rng.choice(3, n, p=[0.5, 0.3, 0.2])], gap * np.eye(3)


@pytest.mark.parametrize(("alpha", "gap"), [(1.4, 8), (0.8, 10), (2.0, 10), (1.4, 1000)])
def test_laws_are_recovered_in_any_units(rng, alpha, gap):
    (rows, means), units = mixture(rng, alpha, gap), np.array([1e-3, 1, 1e4])
    model = dsk.StableMixture(3, random_state=0).fit(rows * units)
    assert np.abs((model.means_ / units - means) / [1, 1, 2]).max() < 0.06
    np.testing.assert_allclose(model.alphas_, alpha, atol=0.1)
    np.testing.assert_allclose(model.weights_, [0.5, 0.3, 0.2], atol=0.02)
    shapes = model.dispersions_ / np.outer(units, units)
    np.testing.assert_allclose(shapes - ROOT.T @ ROOT, 0, atol=0.5)
    np.testing.assert_allclose(model.scales_ / units / [1, 1, 2], 1, atol=0.1)
    assert model.predict(means * units).tolist() == [0, 1, 2]


def test_far_rows_cost_no_second_pass(rng):
    reads = []
    rows = da.from_array(mixture(rng, 1.1, 10)[0], (3000, 3))
    counted = rows.map_blocks(lambda block: reads.append(1) or block, meta=rows._meta)
    dsk.sketch(counted, 3, kind="robust", random_state=0)
    assert len(reads) < 20


def test_a_plain_sketch_that_the_tails_blur_is_warned_of(rng):
    sketch = dsk.sketch(mixture(rng, 0.8, 10)[0], 3, random_state=0)
    with pytest.warns(dsk.SketchWarning, match='kind="robust"'):
        dsk.StableMixture(3, random_state=0).fit(sketch)


def density(alpha, dispersion):
    d = len(dispersion)
    laws = StableLaws(np.ones(1), np.zeros((1, d)), np.array([alpha]), dispersion[None])
    return StableDensity(laws).log_densities


def test_densities_match_scipy(rng):
    x = np.array([0, 0.5, 2, 5, 30, 1e3])
    for alpha in (0.6, 1.4, 1.9):
        expected = stats.levy_stable.logpdf(x, alpha, 0, scale=2)
        np.testing.assert_allclose(
            density(alpha, np.array([[4.0]]))(x[:, None]), expected, atol=0.01
        )
    rows, shape = rng.normal(size=(9, 3)) * np.logspace(-1, 7, 9)[:, None], ROOT.T @ ROOT
    cauchy = stats.multivariate_t(shape=shape, df=1).logpdf(rows)
    np.testing.assert_allclose(density(1.0, shape)(rows), cauchy, atol=0.01)


@pytest.mark.parametrize("gaussian", [False, True])
def test_the_gradient(rng, gaussian):
    values = rng.normal(size=40) + 1j * rng.normal(size=40)
    fit = elliptical._Fit(Measurements(rng.normal(size=(3, 40)), values, np.ones(40)), 2, gaussian)
    point = 0.4 * rng.normal(size=(2, 12 if gaussian else 14))
    slope = approx_fprime(point.ravel(), lambda p: fit.objective(p.reshape(2, -1))[0], 2e-4)
    np.testing.assert_allclose(fit.objective(point)[1].ravel(), slope, atol=2e-3)


def test_rows_too_wide_to_decode_are_refused_before_the_pass(rng):
    with pytest.raises(ValueError, match="too much memory. Use fewer columns"):
        dsk.sketch(rng.normal(size=(20, 1500)), 3, kind="robust")
