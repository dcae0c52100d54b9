"""Choosing Fourier features with no tuning: basis, radii, size and subsampling."""

from dataclasses import replace

import numpy as np

from dask_sketch import limits
from dask_sketch.features.base import Request
from dask_sketch.features.operators import block_width
from dask_sketch.features.space import Pilot, Space, varies
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.simd import round_up

ROWS_PER_FEATURE = 40_000  # leaves a noise of 0.005 in each value, whose modulus is at most 1
_CHEAP = 1.2e8  # features of rows that take a core about a tenth of a second
_REDUCE_ABOVE = 64  # columns; past this, frequencies are better spent in the leading directions
_TRIAL_ROWS = 2048  # of the pilot: enough for a rough k-means, at a small part of a pass's cost
_LEAST_SIZE = 1024  # smaller saves no time that matters, and leaves no room for a larger k later
_FEATURES_PER_UNKNOWN = 8  # decoding fails below a few for each unknown, so this leaves a margin
_BAND = 0.5, 3.0  # radians of phase across one standard deviation of a cluster
_MIDDLE_SHARE = 0.18
_LOW_SHARES = 0.07, 0.2  # for light tails, and for heavy ones
# A standardized column's variance, over one. Chance moves it by 3% in a pilot of normal rows.
_WORST_UNIT, _TYPICAL_UNIT = 1.5, 1.15
RADII = ("auto", "multiscale", "gaussian", "adapted")
_SEED_TRIALS = 3  # of the rough k-means, for each seed
_ROUGH_STEPS = 3  # of Lloyd's algorithm: only the clusters' scale is wanted, which settles first


def choose(request: Request, pilot: Pilot, rng: np.random.Generator) -> tuple[Space, np.ndarray]:
    """The working coordinates, and the length of each frequency in them."""
    space = Space.of(pilot, standardize=request.standardize)
    points = space.scaled(pilot.rows).astype(np.float32)
    # The variance may be exact, and know of outliers that the rows lack.
    shown = float(pilot.weights @ (points.astype(float) ** 2).sum(axis=1))
    hidden = max(float(np.sum(pilot.variance / space.scale**2)) / (shown or np.inf), 1.0)
    if (rank := working_rank(space.n_columns, request.k)) < space.n_columns:
        basis = leading_directions(points, pilot.weights, rank, rng)
        space, points = replace(space, basis=basis), points @ basis
        points -= space.to_working(pilot.mean)  # zero, unless sparse columns were left uncentred
    width = block_width(request.operator, space.rank)
    # Many clusters are decoded with fewer atoms each, and so need fewer features each.
    wanted = _FEATURES_PER_UNKNOWN * min(request.k, request.k / 2 + 25) * (space.rank + 1)
    size = request.size or round_up(int(np.clip(wanted, _LEAST_SIZE, limits.MAX_SIZE)), width)
    check_decodable(request.k, size)

    squares = np.square(points, dtype=float).sum(axis=1)
    whole = float(pilot.weights @ squares) or float(space.rank)
    within = cluster_spread(points, pilot.weights, request.k, whole, rng)
    band = tuple(edge * np.sqrt(space.rank / within) for edge in _BAND)
    if request.radii != "auto":
        return space, draw_radii(request.radii, size, space.rank, band, rng)
    # The main band looks into clusters. Middle frequencies see the whole data, and lead a decoder
    # to the clusters; low ones see far outliers, unless quantization drowns them.
    unit = np.sqrt(space.rank / (whole * hidden))
    kurtosis = float(pilot.weights @ squares**2) / whole**2 * hidden**4
    low = np.interp(np.log(kurtosis + 1), np.log([5, 30]), _LOW_SHARES)
    counts = 0 if request.kind == "quantized" else int(size * low), int(size * _MIDDLE_SHARE)
    middle = min(0.3 * unit, band[0] / 2), 1.2 * band[0]
    bands = zip(
        (*counts, size - sum(counts)), ((0.01 * unit, middle[0]), middle, band), strict=True
    )
    radii = [draw_radii("multiscale", count, space.rank, edges, rng) for count, edges in bands]
    return space, rng.permutation(np.concatenate(radii))


def check_decodable(k: int, size: int) -> None:
    """Refuse a sketch that would take too much memory to decode."""
    remedy = "Ask for fewer clusters, or sketch with a smaller `size`."
    limits.check_product(limits.MAX_DECODED, remedy, clusters=k, features=size)


def working_rank(n_columns: int, k: int) -> int:
    """The number of working coordinates. k centres span fewer than k directions."""
    if n_columns <= _REDUCE_ABOVE:
        return n_columns
    return 32 if k <= 32 else _REDUCE_ABOVE


def leading_directions(
    points: Matrix, weights: np.ndarray, rank: int, rng: np.random.Generator
) -> np.ndarray:
    """An orthonormal basis (d, rank) of about the most variance, by subspace iteration."""
    scaled = points * np.sqrt(weights, dtype=np.float32)[:, None]
    basis = rng.standard_normal((points.shape[1], rank), np.float32)
    for _ in range(4):
        basis = np.linalg.qr(scaled.T @ (scaled @ basis) + 1e-6 * basis)[0]
    return basis


def cluster_spread(
    points: np.ndarray, weights: np.ndarray, k: int, whole: float, rng: np.random.Generator
) -> float:
    """The mean squared radius of `k` clusters, where that of all the data is `whole`.

    A rough clustering of the pilot gives it. Only this one number is kept.
    """
    rank = points.shape[1]
    some = rng.permutation(np.flatnonzero(weights))[:_TRIAL_ROWS]
    points, weights = points[some], weights[some] / weights[some].sum()
    trial = int(np.clip(len(points) // 8, 1, min(k, 128)))
    centers, _, within = rough_clusters(points, weights, trial, rng)
    within *= (trial / k) ** (2 / rank)
    # Very tight clusters need frequencies that tell them apart, not ones that look inside them.
    gaps = np.square(centers[:, None] - centers).sum(axis=2)
    nearest = np.where(gaps > 1e-24 * whole, gaps, whole).min(axis=1)
    return max(within, float(np.quantile(nearest, 0.5, method="lower")) / 25)


def features_per_row(size: int, n_rows: float) -> int | None:
    """The fewest that still give each feature `ROWS_PER_FEATURE` rows.

    Subsampling hides rare outliers, so work that is cheap anyway is not cut.
    """
    wanted = int(np.ceil(max(size * ROWS_PER_FEATURE, _CHEAP) / max(n_rows, 1)))
    return wanted if wanted < size else None


def basis_misled(space: Space, pilot: Pilot, totals: Totals) -> bool:
    """Whether much more variance lies outside the basis than the pilot showed."""
    moments = totals.moments(space)
    if space.basis is None or moments is None or not moments.variance.any():
        return False
    found = moments.working_variance.sum() / np.sum(moments.variance / space.scale**2)
    points = space.to_working(pilot.rows) - space.to_working(pilot.mean)
    inside = pilot.weights @ np.square(points).sum(axis=1)
    return bool(found < inside / max(np.sum(pilot.variance / space.scale**2), 1e-30) - 0.15)


def units_misled(space: Space, totals: Totals) -> bool:
    """Whether standardized columns count unequally, because the pilot had their spreads wrong."""
    moments = totals.moments(space)
    if not space.standardized or moments is None:
        return False
    varying = varies(moments.mean, moments.variance, totals.n_rows)
    if not varying.any():
        return False
    errors = np.log((moments.variance / space.scale**2)[varying])
    return bool(np.abs(errors).max() > np.log(_WORST_UNIT) or errors.std() > np.log(_TYPICAL_UNIT))


def draw_radii(
    name: str, size: int, dimension: int, band: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """`size` lengths. "multiscale" fills `band` evenly in the logarithm.

    "gaussian" (the length of a Gaussian vector) and "adapted" have one scale: their root mean
    square is the band's geometric middle.
    """
    low, high = band
    if name == "gaussian":
        return np.sqrt(low * high * rng.chisquare(dimension, size) / dimension)
    quantiles = rng.permutation((np.arange(size) + rng.random(size)) / size)
    if name == "adapted":
        grid = np.linspace(0, 8, 4001)
        density = np.sqrt(grid**2 + grid**4 / 4) * np.exp(-(grid**2) / 2)
        density /= density.sum()
        unit = np.interp(quantiles, np.cumsum(density), grid) / np.sqrt(density @ grid**2)
        return unit * np.sqrt(low * high)
    return low * (high / low) ** quantiles


def rough_clusters(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Greedy k-means++ and a few steps of Lloyd's: the centres, their weights, and the loss.

    It is plain NumPy: on a few thousand points, a kernel would take longer to compile than it could
    ever save.
    """
    points = points.astype(np.float64)
    lengths = np.einsum("nd,nd->n", points, points)

    def squares(centers: np.ndarray) -> np.ndarray:
        found = (-2 * centers) @ points.T
        found += lengths
        found += np.einsum("kd,kd->k", centers, centers)[:, None]
        return np.maximum(found, 0.0, out=found)

    seeds, costs = [], np.full(len(points), np.inf)
    for index, draws in enumerate(rng.random((k, _SEED_TRIALS))):
        # The first seed is one draw by weight. Each other is the best of a few draws by cost.
        running, tries = (np.cumsum(costs), draws) if index else (np.cumsum(weights), draws[:1])
        picks = np.searchsorted(running[:-1], tries * running[-1], "right")
        tried = np.minimum(costs, weights * squares(points[picks]))
        best = np.argmin(tried.sum(axis=1))
        seeds.append(picks[best])
        costs = tried[best]
    centers, each = points[seeds], np.arange(len(points))
    for step in range(_ROUGH_STEPS + 1):
        labels = squares(centers).argmin(axis=0)
        mass = np.bincount(labels, weights, k)
        if step < _ROUGH_STEPS:
            members = np.zeros((k, len(points)))
            members[labels, each] = weights
            np.divide(members @ points, mass[:, None], out=centers, where=mass[:, None] > 0)
    return centers, mass, float(weights @ np.square(points - centers[labels]).sum(axis=1))
