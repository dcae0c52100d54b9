import numba
import numpy as np
import pytest

from dask_sketch.kernels import int16


def reference(values, center):
    extended = np.c_[values - center, np.ones(len(values))].astype(np.int64)
    return np.triu(extended.T @ extended)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (2, 15), (7, 16), (100, 17), (301, 130)])
def test_the_product_is_that_of_numpy(shape, dtype, rng):
    center = rng.integers(-(10**6), 10**6, shape[1]).astype(float)
    values = (center + rng.integers(-4000, 4000, shape)).astype(dtype)
    gram = int16.Gram(center)
    assert gram.add(values)
    assert gram.add(values[:5])
    expected = reference(values, center) + reference(values[:5], center)
    np.testing.assert_array_equal(gram.upper(), expected)
    assert gram.n_rows == len(values) + len(values[:5])


def test_sums_reach_the_end_of_int32_and_are_refused_past_it():
    values = np.tile([4095.0, -4095.0], (129, 1))
    assert 128 * 4095**2 < 2**31 < 129 * 4095**2
    gram = int16.Gram(np.zeros(2))
    assert not gram.add(values)
    assert all(gram.add(values[:128]) for _ in range(3))
    np.testing.assert_array_equal(gram.upper(), 3 * reference(values[:128], 0))


@pytest.mark.parametrize("stray", [0.5, 4096, -4096, 2.0**16, 1e300, np.inf, np.nan])
def test_rows_that_do_not_fit_add_nothing(stray):
    values = np.ones((9, 20))
    values[8, 19] = stray
    gram = int16.Gram(np.zeros(20))
    assert not gram.add(values)
    assert not gram.upper().any()


@pytest.mark.skipif(not int16.are_quick(), reason="needs x86 with AVX2")
def test_the_compiler_finds_the_instruction_for_pairs():
    uncached = numba.njit(int16._multiply.py_func)
    uncached(np.zeros(16, np.int32), 16, np.zeros(256, np.int64))
    code = uncached.inspect_asm(uncached.signatures[0])
    assert "vpmaddwd" in code or "vpdpwssd" in code
