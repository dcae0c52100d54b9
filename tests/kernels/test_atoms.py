import numpy as np
import pytest

from dask_sketch.kernels.atoms import TILE, atoms, tiled
from dask_sketch.kernels.small_kmeans import lloyd, seed_centers
from dask_sketch.solvers.fourier.lbfgs import descend


def test_atoms_match_numpy_from_no_decay_to_total(rng):
    turns, decay = rng.normal(size=(128, 3)), np.geomspace(1e-9, 1e9, 128)[:, None]
    parameters = np.abs(rng.normal(size=(5, 4))).astype("f4")
    found = np.empty((5, 4 * TILE), "f4")
    atoms(tiled(np.hstack([turns, decay])), 3, parameters, found)
    parts = found.reshape(5, 2, 2, TILE)
    expected = np.exp(2j * np.pi * parameters[:, :3] @ turns.T - parameters[:, 3:] @ decay.T)
    values = (parts[:, :, 0] + 1j * parts[:, :, 1]).reshape(5, -1)
    np.testing.assert_allclose(values, expected, atol=1e-5)


def test_descend_solves_rosenbrock():
    from scipy.optimize import rosen, rosen_der

    point, value = descend(lambda x: (rosen(x), rosen_der(x)), np.full(6, -0.5), np.ones(6), 300)
    np.testing.assert_allclose(point, 1, atol=1e-3)
    assert value == rosen(point)


def test_descend_steps_back_from_nan():
    def objective(x):
        return (np.nan if x[0] > 2 else float((x[0] - 1) ** 2)), 2 * (x - 1)

    point, _ = descend(objective, np.array([-50.0]), np.array([1e3]), 100)
    assert point[0] == pytest.approx(1, abs=1e-3)


def test_lloyd_matches_scikit_learn(rng):
    from sklearn.cluster import KMeans

    points, weights = rng.normal(size=(333, 4)).astype("f4"), rng.dirichlet(np.ones(333))
    centers = seed_centers(tiled(points), points, weights, rng.random((5, 3)), False)
    peer = KMeans(5, init=centers.copy(), max_iter=3, tol=0).fit(points, sample_weight=weights)
    mass, spreads, loss = lloyd(tiled(points), points, weights, centers, 3, False, 0.0)
    np.testing.assert_allclose(centers, peer.cluster_centers_, atol=1e-5)
    np.testing.assert_allclose(mass, np.bincount(peer.labels_, weights))
    assert [loss, mass @ spreads] == pytest.approx([peer.inertia_] * 2, rel=1e-5)


def test_weiszfeld_finds_the_median(rng):
    points, centers = rng.exponential(size=(2001, 1)).astype("f4"), np.array([[3.0]])
    lloyd(tiled(points), points, np.full(2001, 1 / 2001), centers, 100, True, 0.0)
    assert centers[0, 0] == pytest.approx(np.median(points), abs=0.02)
