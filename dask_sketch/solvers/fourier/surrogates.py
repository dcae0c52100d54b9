"""Rows that stand in for those behind a Fourier sketch, with the correlations that it shows."""

from __future__ import annotations

import numpy as np

from dask_sketch.features.sketched import Sketched
from dask_sketch.solvers.fourier.density import fit_density
from dask_sketch.solvers.fourier.growth import Effort, grow, single
from dask_sketch.solvers.fourier.measurements import Measurements, off_basis, to_data
from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.fourier.quantization import Cloud
from dask_sketch.solvers.mixture.gaussians import Full, Mixture

_MEMBERS = 6  # densities that each explain the sketch. Their errors differ, and average out
_MOST_ENTRIES = 2**22  # features × the numbers in one full Gaussian
_DOUBT = 0.3  # standard errors added to each variance. More would flatten the slopes
_CLOUD = 30_000  # rows in all, which keeps their sampling error under 1% of a deviation
_MOST_NOISE = 0.01  # the share of the sketch's power that noise may put into a model


def is_drowned(measurements: Measurements, unknowns: int) -> bool:
    """Whether privacy noise leaves too little of the sketch to learn `unknowns` numbers from."""
    added = np.mean(measurements.noise - measurements.sampling)
    power = np.sum(np.abs(measurements.values) ** 2 - added)
    return bool(added * unknowns > _MOST_NOISE * power)


def stand_in_rows(
    sketch: Sketched, measurements: Measurements, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted rows in the data's units, with detail enough for `k` components."""
    rank, size = measurements.rank, measurements.size
    unknowns = 1 + rank + rank * (rank + 1) // 2
    parts = []
    for _ in range(_MEMBERS if unknowns * size <= _MOST_ENTRIES // 4 else 2):
        if unknowns * size <= _MOST_ENTRIES:
            misfit = Misfit(measurements, Full(rank))
            most = min(4 * k + 8, max(3 * size // unknowns, k), measurements.n_rows + 2)
            found = grow(misfit, single(misfit), int(most), Effort(renewals=0), rng)
            doubt = np.minimum(_DOUBT * misfit.resolution(found), found.moments()[1].mean())
            roots = misfit.form.from_covariances(
                found.covariances + doubt[:, None, None] * np.eye(rank)
            )
            mixture, frame = Mixture(found.weights, found.means, roots, found.form), np.eye(rank)
        else:
            density = fit_density(measurements, k, rng)
            mixture, frame = density.mixture, density.frame
        cloud = Cloud(mixture, int(min(_CLOUD // _MEMBERS, 20 * measurements.n_rows)), rng)
        parts.append(((cloud.points + cloud.origin) @ frame.T, cloud.weights))
    points, weights = map(np.concatenate, zip(*parts, strict=True))
    rows = to_data(sketch, points)
    return rows + off_basis(sketch, rng.standard_normal(rows.shape)), weights
