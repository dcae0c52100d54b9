"""Synthetic rows from a sketch."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dask_sketch.decoders.density import fit_density
from dask_sketch.decoders.measurements import (
    Measurements,
    left_out_variance,
    public_bounds,
    to_data,
)
from dask_sketch.threads import one_blas_thread

if TYPE_CHECKING:
    from dask_sketch.result import Sketch


def sample(sketch: Sketch, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` rows (n, d) in the data's units, drawn from a mixture fitted to `sketch`."""
    measurements = Measurements.of(sketch, "sample")
    with one_blas_thread():
        density = fit_density(measurements, sketch.features.k, rng)
    mixture = density.mixture
    atoms = rng.choice(len(mixture), n, p=mixture.weights)
    white = rng.standard_normal((n, measurements.rank))
    points = mixture.means[atoms] + white * np.sqrt(mixture.variances)[atoms]
    rows = to_data(sketch, points @ density.frame.T)
    if (rest := left_out_variance(sketch)).any():
        rows += np.sqrt(rest) * rng.standard_normal(rows.shape)
    bounds = public_bounds(sketch)
    return rows if bounds is None else np.clip(rows, *bounds)
