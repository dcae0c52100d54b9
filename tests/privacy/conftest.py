import numpy as np
import pytest

from dask_sketch.privacy import noise, statistics


@pytest.fixture
def seeded_noise(monkeypatch):
    """Noise and masks of the real laws, from a seed, so that no accuracy test fails by chance.

    test_noise.py holds the real sampler to those laws, and audits it.
    """
    rng = np.random.default_rng(0)

    def perturb(integers, scale, gaussian):
        draws = (rng.normal if gaussian else rng.laplace)(0, scale, len(integers))
        return integers + np.rint(draws).astype(np.int64)

    monkeypatch.setattr(noise, "perturb", perturb)
    monkeypatch.setattr(
        statistics, "secret_integers", lambda n: rng.integers(2**64, size=n, dtype="u8")
    )
