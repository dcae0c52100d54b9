"""A Gaussian mixture of weighted points: a sample of the rows, or the cells of a sketch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dask_sketch.clustering.kmeans import Effort, kmeans, subsample
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.clustering.seeding import d2_seeds, draw
from dask_sketch.kernels import csr
from dask_sketch.solvers.mixture.likelihood import Fit, Likelihood, expect_maximize, maximize

# Starts are compared on these, and only the best sees all the points.
_SEARCH_POINTS, _SEARCH_PER_COMPONENT = 4096, 128
_SEARCH_STEPS, _MOST_STARTS = 30, 6  # enough to rank starts, which need not converge
_SEARCH_WORK = 4e9  # multiplications: about a second
_ORIGIN_POINTS = 4096  # enough for a rough median
_SAME = 0.01  # nats for each row, within which two starts found one maximum


@dataclass(frozen=True)
class Settings:
    """EM's options. `dimensions` is 1 for spherical covariances, 2 for diagonal, 3 for full."""

    dimensions: int
    tied: bool = False
    reg_covar: float = 1e-6
    starts: int = 1
    max_steps: int = 100
    tolerance: float = 1e-3
    seeding: str = "kmeans"


def starting_values(
    weights: Any, means: Any, precisions: Any, k: int, d: int, settings: Settings
) -> dict[str, np.ndarray]:
    """Those that were given, checked, as "weights", "means" and "covariances"."""
    spread = (d, d) if settings.tied else (k, d, d)[: settings.dimensions]
    wanted = {
        "weights": (weights, (k,)),
        "means": (means, (k, d)),
        "precisions": (precisions, spread),
    }
    given = {}
    for name, (value, shape) in wanted.items():
        if value is not None:
            given[name] = np.array(value, np.float64)
            if given[name].shape != shape or not np.isfinite(given[name]).all():
                raise ValueError(f"{name}_init must be finite, with the shape {shape}.")
    if "weights" in given and (
        given["weights"].min() < 0 or abs(given["weights"].sum() - 1) > 1e-6
    ):
        raise ValueError("weights_init must be shares that sum to one.")
    if (found := given.pop("precisions", None)) is not None:
        full = settings.dimensions == 3
        diagonal = np.diagonal(found, axis1=-2, axis2=-1) if full else found
        if not diagonal.min() > 0:
            raise ValueError("precisions_init must be positive definite.")
        given["covariances"] = np.broadcast_to(_inverse(found), (k, d, d)) if full else 1 / found
    return given


def _inverse(precisions: np.ndarray) -> np.ndarray:
    """Inverted with ones on the diagonal, so that the columns' units cost no digits."""
    roots = np.sqrt(np.diagonal(precisions, axis1=-2, axis2=-1))
    units = roots[..., :, None] * roots[..., None, :]
    if not np.linalg.eigvalsh(precisions / units).min() > 0:
        raise ValueError("precisions_init must be positive definite.")
    return np.linalg.inv(precisions / units) / units


def fit_mixture(
    points: Points,
    variances: np.ndarray | None,
    units: np.ndarray,
    k: int,
    settings: Settings,
    given: dict[str, np.ndarray],
    rng: np.random.Generator,
    score: float = -np.inf,
) -> Fit:
    """EM on all the points, from the best start found. `units` are the columns' deviations.

    With `variances`, each point stands for rows that are so spread about it. `score` is that of
    the fit that `given` came from, if this one continues it.
    """
    whole = _CentredPoints(points, variances, units, settings)
    if len(given) == 3:
        start = Likelihood(given["weights"], given["means"] - whole.origin, given["covariances"])
    else:
        start = _best_start(whole, k, given, rng)
    fit = whole.run(start, settings.max_steps, score)
    model = Likelihood(fit.model.weights, fit.model.means + whole.origin, fit.model.covariances)
    return fit._replace(model=model)


def _best_start(
    whole: _CentredPoints, k: int, given: dict[str, np.ndarray], rng: np.random.Generator
) -> Likelihood:
    """The start from which trial runs go furthest.

    It does not depend on `max_steps`, so one fit of n steps is the same as n warm fits of one.
    Trials on a subsample are kept as part of the start, which spares steps on all the points.
    """
    points, settings, units = whole.points, whole.settings, whole.units
    size = max(_SEARCH_POINTS, _SEARCH_PER_COMPONENT * k)
    if settings.dimensions == 3:  # a full covariance needs more points than columns
        size = max(size, 2 * k * points.n_columns)
    few, standard = whole, Points(scaled(points.values, 1 / units), points.weights)
    if len(points) > 2 * size and not given:
        chosen, weights = subsample(standard, size, k, Objective(), rng)
        variances = None if whole.variances is None else whole.variances[chosen]
        few = _CentredPoints(points.take(chosen, weights), variances, units, settings, whole.origin)
        standard = standard.take(chosen, weights)
    views = [standard, few.points]

    trials: list[tuple[float, Likelihood]] = []  # each score with its start, best first
    affordable = min(int(_SEARCH_WORK / (_SEARCH_STEPS * few.work(k))), _MOST_STARTS)
    count = max(settings.starts, 1 if given or k == 1 else affordable)
    for attempt in range(count):
        # Likelihood weighs columns alike, whatever their units, unless they share a variance.
        view = views[(attempt + (settings.dimensions == 1)) % 2]
        start = few.start(_labels(view, k, settings.seeding, attempt, rng), k, given)
        if count == 1 and few is whole:
            return start
        fit = few.run(start, _SEARCH_STEPS)
        trials.append((fit.score, start if few is whole else fit.model))
        trials.sort(key=lambda trial: -trial[0])
        if len(trials) >= max(settings.starts, 3) and trials[2][0] > trials[0][0] - _SAME:
            break
    return trials[0][1]


def _labels(
    points: Points, k: int, seeding: str, attempt: int, rng: np.random.Generator
) -> np.ndarray:
    """A first component for each point."""
    if seeding == "random":
        return rng.integers(k, size=len(points))
    if seeding == "random_from_data":
        return points.nearest(points.rows(draw(points.weights, k, rng)))[0]
    if seeding == "kmeans" and attempt < 4:
        effort = Effort(max_steps=20, budget=Effort().budget / 3 if attempt < 2 else 0.0)
        return kmeans(points, k, Objective(), rng, effort).labels
    return d2_seeds(points, k, Objective(), rng)[1]


def _origin(points: Points) -> np.ndarray:
    """About the median of the points. It is zero in a sparse column that is mostly zero."""
    some = points.values[:: len(points) // _ORIGIN_POINTS + 1]
    if not points.is_sparse:
        return np.median(some, axis=0).astype(np.float64)
    stored = np.bincount(some.indices, minlength=points.n_columns)
    origin, filled = np.zeros(points.n_columns), np.flatnonzero(stored > some.shape[0] / 2)
    origin[filled] = np.median(some[:, filled].toarray(), axis=0)
    return origin


class _CentredPoints:
    """Points in float64, about an origin among them."""

    def __init__(
        self,
        points: Points,
        variances: np.ndarray | None,
        units: np.ndarray,
        settings: Settings,
        origin: np.ndarray | None = None,
    ) -> None:
        self.points, self.variances, self.settings = points, variances, settings
        self.units = units
        self.origin = _origin(points) if origin is None else origin
        if points.is_sparse:
            self.values = csr.centred(points.values, self.origin)
        else:
            self.values = points.values - self.origin
        self.weights = points.weights / points.weights.sum()
        self.floor = (
            np.full(len(units), settings.reg_covar) if settings.reg_covar else (1e-15 * units) ** 2
        )

    def work(self, k: int) -> float:
        """The multiplications in a step, counting 100 for each exponential and its upkeep."""
        count, d = self.values.shape
        products = (
            count * d * (2 * d + 30) if self.settings.dimensions == 3 else 4 * self.values.size
        )
        return k * (products + 100 * count) + 30 * self.values.size

    def start(self, labels: np.ndarray, k: int, given: dict[str, np.ndarray]) -> Likelihood:
        """The values that were `given`, and for the rest those of the clusters in `labels`."""
        settings, shares = self.settings, (labels == np.arange(k)[:, None]) * self.weights
        model = maximize(
            self.values, shares, settings.dimensions, self.floor, self.variances, settings.tied
        )
        means, order = model.means, np.arange(k)
        if "means" in given:  # each takes the weight and covariance of a cluster that is near it
            means = given["means"] - self.origin
            order = linear_sum_assignment(cdist(means / self.units, model.means / self.units))[1]
        return Likelihood(
            given.get("weights", model.weights[order]),
            means,
            given.get("covariances", model.covariances[order]),
        )

    def run(self, model: Likelihood, steps: int, score: float = -np.inf) -> Fit:
        rules = self.settings.tolerance, self.variances, self.settings.tied, score
        return expect_maximize(model, self.values, self.weights, self.floor, steps, *rules)
