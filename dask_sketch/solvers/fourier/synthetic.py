"""Synthetic rows from a sketch."""

from __future__ import annotations

import numpy as np

from dask_sketch.features.sketched import Sketched
from dask_sketch.solvers.cells import sample_cells
from dask_sketch.solvers.fourier.density import fit_density
from dask_sketch.solvers.fourier.measurements import (
    Measurements,
    off_basis,
    public_bounds,
    to_data,
)
from dask_sketch.threads import one_blas_thread


def sample(sketch: Sketched, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` rows (n, d) in the data's units, drawn from a mixture fitted to `sketch`."""
    if sketch.features._has_cells:
        return sample_cells(sketch, n, rng)
    measurements = Measurements.of(sketch, "sample")
    with one_blas_thread():
        density = fit_density(measurements, max(sketch.features.k, 2), rng)
    mixture = density.mixture
    atoms = rng.choice(len(mixture), n, p=mixture.weights)
    white = rng.standard_normal((n, measurements.rank))
    points = mixture.means[atoms] + white * np.sqrt(mixture.variances)[atoms]
    points = points @ density.frame.T
    if measurements.mean is not None and measurements.variance is not None:
        # A column too narrow for the sketch to see is still known by its exact variance.
        offsets = mixture.means @ density.frame.T - measurements.mean
        spread = mixture.weights @ (offsets**2 + mixture.variances @ density.frame.T**2)
        wide = spread > 1.05 * measurements.variance
        share = np.divide(measurements.variance, spread, out=np.ones_like(spread), where=wide)
        points = measurements.mean + np.sqrt(share) * (points - measurements.mean)
    rows = to_data(sketch, points)
    if sketch.features.space.basis is not None:
        rows += off_basis(sketch, rng.standard_normal(rows.shape))
    bounds = public_bounds(sketch)
    return rows if bounds is None else np.clip(rows, *bounds)
