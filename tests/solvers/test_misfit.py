import numpy as np
import pytest

import dask_sketch as dsk
from dask_sketch.kernels.atoms import scratch_size
from dask_sketch.kernels.simd import aligned
from dask_sketch.solvers.fourier.density import principal_axes
from dask_sketch.solvers.fourier.measurements import Measurements
from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.mixture.gaussians import Diagonal, Full, Mixture, Spherical

FORMS = [(Spherical(), 1), (Diagonal(), 3), (Full(3), 9)]


def characteristic(mixture, frequencies):
    decay = np.einsum("im,kij,jm->km", frequencies, mixture.covariances, frequencies) / 2
    return mixture.weights @ np.exp(1j * mixture.means @ frequencies - decay)


def problem(rng, form, width, exact):
    frequencies = rng.normal(size=(3, 150))
    rows = rng.normal(size=(50, 3))
    values = np.exp(1j * rows @ frequencies).mean(axis=0)
    moments = (rows.mean(axis=0), rows.var(axis=0)) if exact else ()
    measurements = Measurements(frequencies, values, np.full(150, 1e-2), 0.0, *moments)
    turned = measurements.rotated(np.linalg.qr(rng.normal(size=(3, 3)))[0])
    roots = rng.uniform(0.2, 0.6, (4, width))
    return Misfit(turned, form), Mixture(
        rng.dirichlet([3] * 4), rng.normal(size=(4, 3)), roots, form
    )


@pytest.mark.parametrize(("form", "width"), FORMS)
def test_residual_matches_the_closed_form(rng, form, width):
    misfit, mixture = problem(rng, form, width, False)
    measured = misfit.measurements
    expected = measured.values - characteristic(mixture, measured.frequencies)
    np.testing.assert_allclose(misfit.residual(mixture), expected, atol=3e-6)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("form", "width"), FORMS)
def test_gradient_matches_finite_differences(rng, form, width, exact):
    misfit, mixture = problem(rng, form, width, exact)
    scratch = aligned(scratch_size(4, misfit.table.shape[1]))
    point = np.column_stack([np.log(mixture.weights), mixture.means, mixture.roots])
    steps = 3e-3 * np.eye(point.size).reshape(-1, *point.shape)
    rises = [
        misfit.objective(point + step, scratch)[0] - misfit.objective(point - step, scratch)[0]
        for step in steps
    ]
    gradient = misfit.objective(point, scratch)[1].ravel()
    np.testing.assert_allclose(gradient, np.divide(rises, 6e-3), atol=1e-3 * abs(gradient).max())


def test_principal_axes_are_read_from_the_sketch(rng):
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    rows = rng.normal(size=(5000, 6)) * [6, 3, 1.5, 1, 1, 1] @ axes.T
    found = principal_axes(Measurements.of(dsk.sketch(rows, 4, random_state=0)))
    assert (np.abs(np.sum(found * axes, axis=0))[:2] > 0.98).all()


@pytest.mark.parametrize("options", [{"subsample": 64}, {"kind": "quantized"}])
def test_stated_noise_is_the_real_error(blobs, options):
    sketch = dsk.sketch(blobs[0], 4, random_state=0, **options)
    measured = Measurements.of(sketch)
    points = sketch.features.space.to_working(blobs[0])
    errors = measured.values - np.exp(1j * points @ measured.frequencies).mean(axis=0)
    assert 0.8 < np.mean(np.abs(errors) ** 2 / (measured.noise - measured.sampling)) < 1.2
