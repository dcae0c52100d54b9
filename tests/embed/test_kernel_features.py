import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

import dask_sketch as dsk


@pytest.mark.parametrize(("columns", "offset"), [(1, 0), (3, 0), (20, 1e9), (200, 0)])
def test_fourier_features_approximate_the_gaussian_kernel(columns, offset, rng):
    rows = rng.normal(size=(60, columns))
    model = dsk.RandomFourier(8191, random_state=0)
    features = model.fit_transform(rows + offset)
    assert model.gamma_ == pytest.approx(1 / rows.var(axis=0).sum())
    assert np.abs(features @ features.T - rbf_kernel(rows, gamma=model.gamma_)).max() < 0.05


def test_a_seed_and_gamma_fix_the_fourier_map(rng):
    first, second = rng.normal(size=(2, 30, 4))
    models = [dsk.RandomFourier(64, gamma=0.5, random_state=1).fit(x) for x in (first, second + 3)]
    np.testing.assert_array_equal(models[0].transform(first), models[1].transform(first))


def test_fourier_features_of_a_sketch_average_to_it(blobs):
    rows = blobs[0][:500]
    sketch = dsk.sketch(rows, 2, size=32, subsample=None, random_state=0)
    mean = dsk.RandomFourier(features=sketch.features).fit_transform(rows).mean(axis=0)
    np.testing.assert_allclose((mean[:32] + 1j * mean[32:]) * 32**0.5, sketch.values, atol=1e-4)
    with pytest.raises(TypeError, match=r"Pass the `\.features`"):
        dsk.RandomFourier(features=sketch).fit(rows)


@pytest.mark.parametrize(("degree", "coef0"), [(1, 0), (2, 0), (3, 1.5)])
def test_tensor_sketch_is_unbiased_for_the_polynomial_kernel(degree, coef0, rng):
    rows, grams = rng.normal(size=(5, 12)), []
    for seed in range(60):
        model = dsk.TensorSketch(255, degree=degree, gamma=0.2, coef0=coef0, random_state=seed)
        features = model.fit_transform(rows)
        grams.append(features @ features.T)
    exact = polynomial_kernel(rows, degree=degree, gamma=0.2, coef0=coef0)
    assert np.abs(np.mean(grams, axis=0) - exact).max() < 0.04 * exact.max()


@pytest.mark.parametrize("model", [dsk.RandomFourier(51), dsk.TensorSketch(51, coef0=1)], ids=repr)
def test_chunks_and_sparsity_change_no_bit(model, rng):
    rows = rng.normal(size=(45, 30)).astype("f4")
    rows[3, 2] = np.nan
    whole = model.fit_transform(rows)
    assert np.isnan(whole[3]).all()
    np.testing.assert_array_equal(model.transform(da.from_array(rows, (7, 8))).compute(), whole)
    np.testing.assert_array_equal(model.transform(scipy.sparse.csr_array(rows)), whole)
