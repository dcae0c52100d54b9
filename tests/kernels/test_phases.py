import numpy as np
import pytest

from dask_sketch.kernels.phases import GRID_NOISE, WIDEST, posterior


def run(values, noise, phases, deviations, sizes):
    inputs = [values.real, values.imag], noise, phases / (2 * np.pi), deviations
    inputs += -np.expm1(-(deviations**2) / 2), sizes
    terms = np.empty((len(phases), 2, len(values)), np.float32)
    means, variances = posterior(*(np.array(part, np.float32) for part in inputs), terms)
    return means, variances, terms[:, 0] + 1j * terms[:, 1]


def draw(rng, k, deviation, noise):
    phases = rng.uniform(-3, 3, (k, 16))
    deviations, sizes = deviation * rng.uniform(0.5, 1, (k, 16)), rng.uniform(0.2, 1, (k, 16)) / k
    values = (sizes * np.exp(1j * rng.normal(phases, deviations))).sum(axis=0)
    values += np.sqrt(noise / 2) * (rng.standard_normal(16) + 1j * rng.standard_normal(16))
    return values, np.full(16, noise), phases, deviations, sizes


@pytest.mark.parametrize("k", [1, 2, 10])
@pytest.mark.parametrize("deviation", [0.002, 0.3, 1.5, WIDEST])
def test_moments_match_fine_quadrature(rng, k, deviation):
    # No closed form here: the other terms' means and covariances are integrated too.
    values, noise, phases, deviations, sizes = draw(rng, k, deviation, 1e-3 * deviation**2)
    means, variances, expected = run(values, noise, phases, deviations, sizes)
    x = np.linspace(-8, 8, 3201)
    prior = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    terms = sizes[..., None] * np.exp(1j * (phases[..., None] + deviations[..., None] * x))
    centers = terms @ prior
    np.testing.assert_allclose(expected, centers, atol=1e-5)
    offsets = np.stack([part(terms - centers[..., None]) for part in (np.real, np.imag)], axis=2)
    covariances = (offsets * prior) @ offsets.mT
    for cluster, j in np.ndindex(k, 16):
        others = np.arange(k) != cluster
        extra = noise[j] / 2 + GRID_NOISE * (sizes[cluster, j] * deviations[cluster, j]) ** 2
        covariance = covariances[others, j].sum(axis=0) + extra * np.eye(2)
        gap = values[j] - centers[others, j].sum() - terms[cluster, j]
        gap = np.stack([gap.real, gap.imag])
        energy = (gap * np.linalg.solve(covariance, gap)).sum(axis=0) / 2
        density = prior * np.exp(energy.min() - energy)
        mean = np.average(x, weights=density)
        assert means[cluster, j] == pytest.approx(mean, abs=0.01)
        variance = np.average((x - mean) ** 2, weights=density)
        assert variances[cluster, j] == pytest.approx(variance, abs=0.02, rel=0.02)


def test_means_are_near_those_of_the_exact_posterior(rng):
    values, noise, phases, deviations, sizes = draw(rng, 8, 0.7, 0.005)
    means, _, _ = run(values, noise, phases, deviations, sizes)
    x = rng.standard_normal((20_000, 8, 1))
    sums = (sizes * np.exp(1j * (phases + deviations * x))).sum(axis=1)
    likelihood = np.exp(-(np.abs(values - sums) ** 2) / noise)
    exact = x[..., 0].T @ likelihood / likelihood.sum(axis=0)
    assert np.linalg.norm(means - exact) < 0.15 * np.linalg.norm(exact)


def test_a_feature_that_sees_nothing_leaves_the_prior():
    zeros = np.zeros((3, 16))
    means, variances, _ = run(np.zeros(16, complex), np.ones(16), zeros, zeros, zeros)
    np.testing.assert_allclose(means, 0, atol=1e-6)
    np.testing.assert_allclose(variances, 1, atol=1e-3)
