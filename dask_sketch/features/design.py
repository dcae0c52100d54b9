"""Choosing Fourier features with no tuning: basis, radii, size and subsampling."""

from dataclasses import replace

import numpy as np

from dask_sketch.features.base import Request
from dask_sketch.features.operators import block_width
from dask_sketch.features.radii import draw_radii
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.lanes import round_up

ROWS_PER_FEATURE = 40_000
_REDUCE_ABOVE = 64


def choose(request: Request, pilot: Pilot, rng: np.random.Generator) -> tuple[Space, np.ndarray]:
    """The working coordinates, and the length of each frequency in them."""
    space = Space.of(pilot, standardize=request.standardize)
    rank = max(32, round_up(request.k))
    energy = 1.0
    if space.n_columns > max(_REDUCE_ABOVE, rank):
        scaled = (space.to_working(pilot.rows) * np.sqrt(pilot.weights)[:, None]).astype(np.float32)
        basis = rng.standard_normal((space.n_columns, rank), np.float32)
        for _ in range(4):
            basis = np.linalg.qr(scaled.T @ (scaled @ basis) + 1e-6 * basis)[0]
        space = replace(space, basis=basis)
        energy = float(np.sum((scaled @ basis) ** 2)) / rank or 1.0
    width = block_width(request.operator, space.rank)
    size = request.size or round_up(max(512, 8 * request.k * space.rank), width)
    band = 0.5 / np.sqrt(energy), 4 * request.k ** (1 / space.rank) / np.sqrt(energy)
    return space, draw_radii(request.radii, size, space.rank, band, rng)


def features_per_row(size: int, n_rows: float) -> int | None:
    """The fewest that still give each feature `ROWS_PER_FEATURE` rows."""
    wanted = int(np.ceil(size * ROWS_PER_FEATURE / max(n_rows, 1)))
    return wanted if wanted < size else None


def basis_misled(space: Space, pilot: Pilot, totals: Totals) -> bool:
    """Whether much more variance lies outside the basis than the pilot showed."""
    moments = totals.moments(space)
    if space.basis is None or moments is None or not moments.variance.any():
        return False
    found = moments.working_variance.sum() / np.sum(moments.variance / space.scale**2)
    inside = pilot.weights @ np.square(space.to_working(pilot.rows)).sum(axis=1)
    return bool(found < inside / max(np.sum(pilot.variance / space.scale**2), 1e-30) - 0.15)
