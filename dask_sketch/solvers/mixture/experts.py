"""Mixtures of linear experts: Gaussians over inputs and targets, read as a regression."""

from __future__ import annotations

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.features.base import Sketched
from dask_sketch.kernels.atoms import tiled
from dask_sketch.kernels.small_kmeans import lloyd, seed_centers
from dask_sketch.solvers.fourier.kmeans import measurements_for
from dask_sketch.solvers.fourier.measurements import Measurements, public_bounds
from dask_sketch.solvers.fourier.synthetic import is_drowned, stand_in_rows
from dask_sketch.solvers.mixture.likelihood import Likelihood, maximize

_TRIAL_ROWS = 5000  # starts are compared on these, and only the best sees all the rows
_STARTS = 4  # EM for experts has many local optima
# From no shrinkage to much; rows that were held out choose one.
_PRIOR_ROWS = 1e-3, 1.0, 30.0, 1000.0
_AS_GOOD = 1.02  # held-out errors within this factor differ by chance
_FLOOR = 1e-9  # of each column's variance
_FAINT = 0.2  # a column's spread, in the sketch's unit, below which it is hardly seen


class Experts:
    """The law of the `target` columns given the others, under a mixture of Gaussians."""

    def __init__(
        self, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, target: np.ndarray
    ) -> None:
        inputs = np.delete(np.arange(means.shape[1]), target)
        self.gate = Likelihood(weights, means[:, inputs], covariances[:, inputs][:, :, inputs])
        white = self.gate.whiten.mT @ covariances[:, inputs][:, :, target]
        self.slopes = self.gate.whiten @ white  # (k, d, t)
        self.levels = means[:, target]
        self.noise = np.maximum(covariances[:, target, target] - np.sum(white**2, axis=1), 0)

    def _each(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each expert's share (k, n, 1) and prediction (k, n, t)."""
        pairs = zip(self.gate.means, self.slopes, strict=True)
        lines = np.stack([(rows - mean) @ slope for mean, slope in pairs]) + self.levels[:, None]
        return self.gate.posterior(rows)[1][:, :, None], lines

    def means(self, rows: np.ndarray) -> np.ndarray:
        shares, lines = self._each(rows)
        return np.sum(shares * lines, axis=0)

    def deviations(self, rows: np.ndarray) -> np.ndarray:
        shares, lines = self._each(rows)
        lines -= np.sum(shares * lines, axis=0)
        return np.sqrt(np.sum(shares * (lines**2 + self.noise[:, None]), axis=0))


def fit_experts(
    rows: np.ndarray, weights: np.ndarray, k: int, target: np.ndarray, rng: np.random.Generator
) -> Likelihood:
    """`k` Gaussians for weighted rows, by EM. Held-out rows choose the start and the prior."""
    order = rng.permutation(len(rows))
    rows, weights = rows[order], weights[order] / weights[order].sum()
    center = rows[0] + weights @ (rows - rows[0])
    unit = np.sqrt(weights @ np.square(rows - center))
    varies = unit > 0
    unit = np.where(varies, unit, 1.0)
    points = (rows - center) / unit
    cut = min(len(points) * 3 // 4, _TRIAL_ROWS) if len(points) >= 8 else len(points)
    whole = (points.T * weights) @ points
    # A constant column must look alike to every expert, or it would sway the gate.
    floor = np.where(varies, _FLOOR, 1.0)
    floor[target] = _FLOOR

    def improved(model: Likelihood | np.ndarray, prior: float, end: int, steps: int) -> Likelihood:
        """EM on the first rows, from a model or from shares."""
        some, mass = points[:end], weights[:end] / weights[:end].sum()
        count, score = 1 / (mass @ mass), -np.inf
        for _ in range(steps):
            shares, previous = model, score
            if isinstance(model, Likelihood):
                logs, shares = model.posterior(some)
                score = float(mass @ logs)
            found = maximize(some, shares * mass, 3, floor)
            # Each covariance gains some rows like all the data, so an expert with few of its own
            # follows the overall line.
            pull = (prior / (prior + count * found.weights))[:, None, None]
            covariances = (1 - pull) * found.covariances + pull * (whole + np.diag(floor))
            model = Likelihood(found.weights, found.means, covariances)
            if np.isfinite(previous) and abs(score - previous) < 1e-3:
                break
        assert isinstance(model, Likelihood)
        return model

    def error(model: Likelihood) -> float:
        held = slice(cut, cut + 2 * _TRIAL_ROWS)
        if cut == len(points):
            return 0.0
        experts = Experts(model.weights, model.means, model.covariances, target)
        misses = experts.means(np.delete(points[held], target, axis=1)) - points[held, target]
        return float(weights[held] @ np.square(misses).sum(axis=1))

    # Every other start stresses the target, which finds its bends among many inputs.
    stress = np.isin(np.arange(len(unit)), target) * np.sqrt(len(unit))
    starts = (
        _partition(points[:cut] * (1 + stress * (start % 2)), weights[:cut], k, rng)
        for start in range(_STARTS if k > 1 else 1)
    )
    best = min((improved(shares, _PRIOR_ROWS[1], cut, 40) for shares in starts), key=error)
    trials = [improved(best, prior, cut, 8) for prior in _PRIOR_ROWS]
    errors = np.array([error(trial) for trial in trials])
    # A prior widens the predictive deviations, so it must earn its place.
    chosen = int(np.argmax(errors <= _AS_GOOD * errors.min()))
    best = improved(trials[chosen], _PRIOR_ROWS[chosen], len(points), 15)
    order = np.argsort(-best.weights, kind="stable")
    covariances = best.covariances[order] * np.outer(unit, unit)
    return Likelihood(best.weights[order], best.means[order] * unit + center, covariances)


def _partition(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.Generator
) -> np.ndarray:
    """Shares (k, n) of zero or one, from k-means."""
    points, weights = points.astype(np.float32), weights / weights.sum()
    tiles = tiled(points)
    centers = seed_centers(tiles, points, weights, rng.random((k, 3)), False)
    lloyd(tiles, points, weights, centers, 15, False, 0.0)
    return np.eye(k)[(np.sum(centers**2, axis=1) - 2 * points @ centers.T).argmin(axis=1)].T


def rows_for_experts(
    sketch: Sketched, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted rows that have the same sketch, for `fit_experts`."""
    measurements = measurements_for(sketch, k, "A mixture regression")
    _check(sketch, measurements, k)
    return stand_in_rows(sketch, measurements, k, rng)


def _check(sketch: Sketched, measurements: Measurements, k: int) -> None:
    """Warn, at most once, if the sketch is unfit for a regression."""
    space, moments, bounds = sketch.features.space, sketch._moments, public_bounds(sketch)
    spreads = np.ones(1)
    if moments is not None:
        spreads = np.sqrt(moments.variance) / space.scale
    elif bounds is not None and not space.standardized:
        spreads = (bounds[1] - bounds[0]) / np.sqrt(np.mean((bounds[1] - bounds[0]) ** 2))
    unknowns = k * (measurements.rank + 1) * (measurements.rank + 2) // 2
    if space.basis is not None:
        warn(
            f"The sketch holds only {space.rank} leading directions of the columns, and misses "
            "what the others tell of the target. Fit the data itself, or sketch fewer columns."
        )
    elif spreads[spreads > 0].min(initial=1) < _FAINT:
        warn(
            "Some columns vary far less than others, so the sketch hardly sees them and the "
            "regression may be poor. Sketch the data anew with standardize=True."
        )
    elif measurements.size < unknowns:
        warn(
            f"The sketch is too small for {k} experts: it has {measurements.size:,} features. "
            f"Sketch the data again with size={4 * unknowns}, or ask for fewer."
        )
    elif sketch.privacy is not None and is_drowned(measurements, unknowns):
        warn(
            f"The sketch is too noisy for {k} experts. Ask for fewer, use more rows or fewer "
            "columns, or raise epsilon (with delta above zero, for Gaussian noise)."
        )
