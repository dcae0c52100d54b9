"""The leading eigenpairs of a Gram matrix, against the spectrum that it was built from."""

import numpy as np
import pytest
import scipy.linalg

from dask_sketch.solvers.pca.spectrum import largest_eigenpairs

SIZE = 480
SPECTRA = {
    "falling": 1 / np.arange(1.0, SIZE + 1) ** 2,
    "repeated": np.r_[1, 1, 1, 0.5, 0.5, 0.01 / np.arange(1.0, SIZE - 4)],
    "low rank": np.r_[1, 0.1, np.zeros(SIZE - 2)],
    "zero": np.zeros(SIZE),
    "flat": np.linspace(1, 0.9, SIZE),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SPECTRA)
def test_eigenpairs_are_right_to_rounding(name, dtype, rng, monkeypatch):
    basis, spectrum = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0], SPECTRA[name]
    gram = basis * spectrum @ basis.T
    sizes, eigh = [], scipy.linalg.eigh
    monkeypatch.setattr(scipy.linalg, "eigh", lambda a, **k: sizes.append(len(a)) or eigh(a, **k))
    values, vectors = largest_eigenpairs(np.asfortranarray(np.tril(gram), dtype), 10, 5, rng)

    tolerance = 100 * np.finfo(dtype).eps
    values, vectors = values[:5], vectors[:, :5]
    np.testing.assert_allclose(values, spectrum[:5], atol=tolerance)
    np.testing.assert_allclose(gram @ vectors, vectors * values, atol=tolerance)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(5), atol=tolerance)
    assert (SIZE in sizes) == (name == "flat")  # only that one needs the direct solver
