"""A Gaussian mixture of weighted points: a sample of the rows, or the cells of a sketch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketch.clustering.kmeans import Effort, kmeans, subsample
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.clustering.seeding import d2_seeds, draw
from dask_sketch.decoders.likelihood import Fit, Likelihood, expect_maximize, maximize

# Starts are compared on these, and only the best sees all the points.
_SEARCH_POINTS, _SEARCH_PER_COMPONENT = 4096, 128
_SEARCH_STEPS, _MOST_STARTS = 30, 6  # enough to rank starts, which need not converge
# In multiplications: about a second for the starts, and a minute for the steps on all the points.
_SEARCH_WORK, _FINISH_WORK = 4e9, 1e12
_SAME = 0.01  # nats for each row, within which two starts found one maximum


@dataclass(frozen=True)
class Settings:
    """`dimensions` is that of the array of covariances."""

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
        if not (np.linalg.eigvalsh(found) if full else found).min() > 0:
            raise ValueError("precisions_init must be positive definite.")
        given["covariances"] = (
            np.broadcast_to(np.linalg.inv(found), (k, d, d)) if full else 1 / found
        )
    return given


def fit_mixture(
    points: Points,
    variances: np.ndarray | None,
    units: np.ndarray,
    k: int,
    settings: Settings,
    given: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> Fit:
    """The likeliest mixture found from several starts. `units` are the columns' deviations.

    With `variances`, each point stands for rows that are so spread about it.
    """
    chosen, weights = np.arange(len(points)), points.weights
    size = max(
        _SEARCH_POINTS,
        _SEARCH_PER_COMPONENT * k,
        2 * k * points.n_columns * (settings.dimensions == 3),
    )
    standard = Points(scaled(points.values, 1 / units), weights)
    if len(points) > 2 * size and not given:
        chosen, weights = subsample(standard, size, k, Objective(), rng)
    few = _Cloud(
        points.take(chosen, weights),
        None if variances is None else variances[chosen],
        units,
        settings,
    )
    views = [standard.take(chosen, weights), few.points]

    fits: list[Fit] = []
    affordable = min(int(_SEARCH_WORK / (_SEARCH_STEPS * few.work(k))), _MOST_STARTS)
    for attempt in range(max(settings.starts, 1 if given or k == 1 else affordable)):
        # Likelihood weighs columns alike, whatever their units, unless they share a variance.
        view = views[(attempt + (settings.dimensions == 1)) % 2]
        start = few.start(_labels(view, k, settings.seeding, attempt, rng), k, given)
        if given and settings.starts == 1:
            return _restored(few.run(start, settings.max_steps), few)
        fits.append(few.run(start, min(_SEARCH_STEPS, settings.max_steps)))
        fits.sort(key=lambda fit: -fit.score)
        if len(fits) >= max(settings.starts, 3) and fits[2].score > fits[0].score - _SAME:
            break
    whole = _Cloud(points, variances, units, settings, few.origin)
    steps = min(settings.max_steps, max(int(_FINISH_WORK / whole.work(k)), 2))
    return _restored(whole.run(fits[0].model, steps), whole)


def _labels(points: Points, k: int, seeding: str, attempt: int, rng: np.random.Generator) -> Any:
    """A first component for each point."""
    if seeding == "random":
        return rng.integers(k, size=len(points))
    if seeding == "random_from_data":
        return points.nearest(points.rows(draw(points.weights, k, rng)))[0]
    if seeding == "kmeans" and attempt < 4:
        effort = Effort(max_steps=20, budget=Effort().budget / 3 if attempt < 2 else 0.0)
        return kmeans(points, k, Objective(), rng, effort).labels
    return d2_seeds(points, k, Objective(), rng)[1]


class _Cloud:
    """Points in float64, about an origin among them."""

    def __init__(
        self,
        points: Points,
        variances: np.ndarray | None,
        units: np.ndarray,
        settings: Settings,
        origin: np.ndarray | None = None,
    ) -> None:
        if origin is None:
            origin = (
                np.zeros(points.n_columns)
                if points.is_sparse
                else np.median(points.values, axis=0).astype(float)
            )
        self.points, self.variances, self.settings, self.origin = (
            points,
            variances,
            settings,
            origin,
        )
        self.values = points.values if points.is_sparse else points.values - origin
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
        settings, shares = self.settings, (labels == np.arange(k)[:, None]) * self.weights
        model = maximize(
            self.values, shares, settings.dimensions, self.floor, self.variances, settings.tied
        )
        return Likelihood(
            given.get("weights", model.weights),
            given["means"] - self.origin if "means" in given else model.means,
            given.get("covariances", model.covariances),
        )

    def run(self, model: Likelihood, steps: int) -> Fit:
        rules = self.settings.tolerance, self.variances, self.settings.tied
        return expect_maximize(model, self.values, self.weights, self.floor, steps, *rules)


def _restored(fit: Fit, cloud: _Cloud) -> Fit:
    model = fit.model
    return fit._replace(
        model=Likelihood(model.weights, model.means + cloud.origin, model.covariances)
    )
