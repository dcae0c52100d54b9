import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn.metrics import adjusted_rand_score

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


def planes(rng, n, k, d, noise):
    """Rows that are uniform in planes through the origin, their labels, and the planes."""
    labels, bases = rng.integers(k, size=n), np.linalg.qr(rng.normal(size=(k, d, 2)))[0]
    rows = np.einsum("nq,ndq->nd", rng.uniform(-2, 2, (n, 2)), bases[labels])
    return 1000 * (rows + noise * rng.normal(size=(n, d))), labels, bases


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "k", "d", "noise"),
    [
        ("data", 3, 8, 0.0),
        ("data", 7, 100, 0.02),
        ("sketch", 3, 8, 0.02),
        ("sketch", 3, 5, 0.01),
        ("private", 3, 8, 0.02),
    ],
)
def test_planes_are_separated(rng, seeded_noise, how, k, d, noise):
    rows, labels, bases = planes(rng, 20_000 if how == "private" else 4000, k, d, noise)
    privacy = dsk.Privacy(1.0, 1e-6, bounds=(-5000, 5000)) if how == "private" else None
    model = dsk.SubspaceClustering(k, dimension=2, privacy=privacy, random_state=0)
    model.fit(dsk.sketch(rows, k, random_state=0) if how == "sketch" else rows)
    assert adjusted_rand_score(labels, model.predict(rows)) > 0.95
    for basis in bases:
        assert min(subspace_angles(basis, found.T).max() for found in model.components_) < 0.1
    np.testing.assert_allclose(model.components_ @ model.components_.mT - np.eye(2), 0, atol=1e-6)
    assert model.to_xarray()["components"].shape == (k, 2, d)


def test_standardized_columns_and_the_noise(rng):
    rows, labels, _ = planes(rng, 3000, 3, 8, 0.02)
    model = dsk.SubspaceClustering(3, dimension=2, random_state=0)
    np.testing.assert_allclose(model.fit(rows).noise_variance_, 20**2, rtol=0.1)
    found = model.set_params(standardize=True).fit_predict(rows * np.logspace(-4, 4, 8))
    assert adjusted_rand_score(labels, found) > 0.95


def test_rows_near_no_subspace_are_told(rng):
    with pytest.warns(dsk.SketchWarning, match="do not lie close"):
        dsk.SubspaceClustering(2, random_state=0).fit(dsk.sketch(rng.normal(size=(3000, 3)), 2))
    with pytest.raises(ValueError, match="less than the number of columns"):
        dsk.SubspaceClustering(2, dimension=3).fit(np.eye(3))
