import numpy as np

from dask_sketch.kernels.sincos import correlate, superpose


def test_sums_and_correlations_match_complex_arithmetic(rng):
    turns = rng.uniform(-5, 5, (3, 48)).astype(np.float32)
    weights, signal = rng.random(3), rng.standard_normal((2, 48), np.float32)
    waves = np.exp(2j * np.pi * turns.astype(float))
    real, imaginary = superpose(turns, weights)
    np.testing.assert_allclose(real + 1j * imaginary, weights @ waves, atol=1e-5)
    products = waves.conj() * (signal[0] + 1j * signal[1])
    np.testing.assert_allclose(correlate(turns, signal), products.real.sum(axis=1), atol=1e-4)
    np.testing.assert_allclose(turns, products.imag, atol=1e-5)
