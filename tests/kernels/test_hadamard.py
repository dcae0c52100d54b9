import numba
import numpy as np
import pytest

from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.operators import Operator
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.kernels.hadamard import transpose, transpose_back
from dask_sketch.kernels.jit import pointers


@numba.njit
def there_and_back(rows, width, columns, again):
    transpose(pointers(rows), 48, width, width, pointers(columns))
    transpose_back(pointers(columns), 48, width, width, pointers(again))


@pytest.mark.parametrize("width", [16, 32, 128])
def test_transposing_there_and_back(width, rng):
    rows = rng.random((3, 16, width), np.float32)
    columns, again = np.empty((2, rows.size), np.float32)
    there_and_back(rows.ravel(), width, columns, again)
    np.testing.assert_array_equal(columns, rows.transpose(0, 2, 1).ravel())
    np.testing.assert_array_equal(again, rows.ravel())


@pytest.mark.parametrize("name", ["r3", "gr2"])
@pytest.mark.parametrize("d", [9, 32, 50, 128, 129, 500])
def test_every_feature_is_right_wherever_a_row_sits(name, d, rng):
    rows = rng.standard_normal((301, d))
    space = Space.of(Pilot.of(rows))
    rows[40:200] = space.center  # a whole batch of the largest terms, whose sum passes 2^31
    features = FourierFeatures(space, None, 3, Operator.draw(name, d, np.ones(600), rng))

    def totals(part):
        return features._accumulate(part, None, np.zeros(len(part), np.uint64), Sampling())

    expected = np.exp(1j * (rows - features.center) @ features.matrix()).mean(axis=0)
    np.testing.assert_allclose(features._values(totals(rows)), expected, atol=1e-5)
    assert (totals(rows[7:][::-1]) + totals(rows[:7])).sums == totals(rows).sums
