import numba
import numpy as np
import pytest
import scipy.linalg

from dask_sketch.kernels import simd
from dask_sketch.kernels.draws import draw_bernoulli, draw_exactly
from dask_sketch.kernels.project import hadamard


@pytest.mark.parametrize("width", [16, 32, 64, 128, 256, 1024, 2048])
def test_hadamard_agrees_with_the_matrix(width, rng):
    rows = rng.integers(-9, 9, (3, width)).astype(np.float32)
    expected = rows @ scipy.linalg.hadamard(width)
    hadamard(rows.reshape(-1), width)
    np.testing.assert_array_equal(rows, expected)


def test_sincos_is_accurate_and_vectorised():
    @numba.njit
    def waves(turns, sines, cosines):
        for i in range(0, turns.size, 16):
            sine, cosine = simd.sincos(simd.load(turns, i))
            simd.store(sines, i, sine)
            simd.store(cosines, i, cosine)

    turns = np.linspace(-3, 3, 2**18, dtype=np.float32)
    sines, cosines = np.empty_like(turns), np.empty_like(turns)
    waves(turns, sines, cosines)
    angles = 2 * np.pi * turns.astype(float)
    assert np.abs(cosines + 1j * sines - np.exp(1j * angles)).max() < 1.5e-6
    assert "fmuladd.v16f32" in waves.inspect_llvm(waves.signatures[0])


@numba.njit
def draw(key, bernoulli, count, among, taken, out):
    if bernoulli:
        return draw_bernoulli(key, count, among, out)
    draw_exactly(key, count, among, taken, out)
    return count


@pytest.mark.parametrize("bernoulli", [False, True])
def test_draws_are_distinct_and_even(bernoulli, rng):
    taken, out, hits, sizes = np.zeros(20, bool), np.zeros(20, np.int64), np.zeros(20), []
    for key in rng.integers(2**63, size=8000, dtype=np.uint64):
        count = draw(key, bernoulli, 5, 20, taken, out)
        assert len(set(out[:count])) == count
        hits[out[:count]] += 1
        sizes.append(count)
    np.testing.assert_allclose(hits / 8000, 0.25, atol=0.02)
    assert np.var(sizes) == pytest.approx(20 * 0.25 * 0.75 if bernoulli else 0, rel=0.1)
