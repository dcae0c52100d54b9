import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn import datasets, decomposition

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
ROLL = datasets.make_swiss_roll(1000, random_state=0)[0]


def cosine(first, second):
    return np.cos(subspace_angles(first - first.mean(0), second - second.mean(0))).min()


@pytest.mark.parametrize(
    ("rows", "gamma"),
    [(ROLL, 0.05), (ROLL * 1e-4 + 7, "auto"), (datasets.load_digits().data, "auto")],
)
def test_scores_are_those_of_the_exact_kernel(rows, gamma):
    model = dsk.KernelPCA(4, gamma=gamma, random_state=0).fit(rows[:800])
    assert model.gamma_ == pytest.approx(1 / rows[:800].var(0).sum() if gamma == "auto" else gamma)
    exact = decomposition.KernelPCA(4, kernel="rbf", gamma=model.gamma_).fit(rows[:800])
    assert cosine(model.transform(rows[800:]), exact.transform(rows[800:])) > 0.98
    np.testing.assert_allclose(model.eigenvalues_, exact.eigenvalues_, rtol=0.04)
    np.testing.assert_allclose(model.transform(rows[:800]).mean(0), 0, atol=1e-5)


def test_a_private_fit(seeded_noise):
    privacy = dsk.Privacy(1.0, 1e-6, bounds=(-50, 50))
    model = dsk.KernelPCA(3, gamma=0.005, privacy=privacy, random_state=0)
    model.fit(np.tile(ROLL, (20, 1)))
    exact = decomposition.KernelPCA(3, kernel="rbf", gamma=0.005).fit_transform(ROLL)
    assert cosine(model.transform(ROLL), exact) > 0.95


def test_a_sketch_fixes_gamma_and_the_most_components():
    sketch = dsk.sketch(ROLL[:200], 2, kind="kernel", gamma=0.01)
    assert dsk.KernelPCA(2).fit(sketch).gamma_ == pytest.approx(0.01)
    with pytest.raises(ValueError, match="made with gamma=0.01"):
        dsk.KernelPCA(2, gamma=1.0).fit(sketch)
    with pytest.raises(ValueError, match="too small.*k=9"):
        dsk.KernelPCA(9).fit(sketch)
    with pytest.raises(ValueError, match='kind="kernel"'):
        dsk.sketch(ROLL, gamma=1.0)
    with pytest.warns(dsk.SketchWarning, match="too narrow.*Lower gamma"):
        dsk.KernelPCA(2, gamma=100.0, random_state=0).fit(ROLL[:60])
