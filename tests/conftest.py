import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")

DATA = Path(os.environ.get("DASK_SKETCH_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_itemcollected(item):
    """A test that uses the shared cluster is slow, whether or not it is marked."""
    if "cluster" in item.fixturenames:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def real_data():
    """Gives the path of a real data file, or skips the test."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not here; DASK_SKETCH_DATA names the folder of real data")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback, shared by the tests."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as connected:
        yield connected


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def blobs():
    """(rows, centres): 6,000 rows from four well separated unit Gaussians in five dimensions."""
    rng = np.random.default_rng(1)
    centers = 12.0 * np.eye(4, 5) + rng.normal(size=(4, 5))
    rows = centers[rng.integers(4, size=6000)] + rng.normal(size=(6000, 5))
    rows.flags.writeable = False
    return rows, centers


@pytest.fixture
def seeded_noise(monkeypatch):
    """Noise and masks of the real laws, from a seed, so that no accuracy test fails by chance.

    privacy/test_noise.py holds the real sampler to those laws, and audits it.
    """
    from dask_sketch.privacy import noise, statistics

    rng = np.random.default_rng(0)

    def perturb(integers, scale, gaussian):
        draws = (rng.normal if gaussian else rng.laplace)(0, scale, len(integers))
        return integers + np.rint(draws).astype(np.int64)

    monkeypatch.setattr(noise, "perturb", perturb)
    monkeypatch.setattr(
        statistics, "secret_integers", lambda n: rng.integers(2**64, size=n, dtype="u8")
    )
