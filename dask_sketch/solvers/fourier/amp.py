"""CL-AMP: k-means centres by approximate message passing (SHyGAMP), with restarts.

Feature j sees centre l only through the projection z = cₗ · ωⱼ / |ωⱼ|. A sweep gives each z a
Gaussian prior from all the other features, asks feature j how far to move it, and pools the
answers into new centres. Each centre carries one `uncertainty`: its variance along any axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dask_sketch.kernels.phases import WIDEST, posterior
from dask_sketch.progress import progress
from dask_sketch.solvers.fourier.isotropic import Outline, PackedFeatures, RoundGaussians
from dask_sketch.solvers.fourier.measurements import Measurements

_RUNS = 10  # message passing from a poor start stalls, so it starts again
_SWEEPS = 200  # a cap, for runs that oscillate
_DAMPINGS = (0.3, 0.2, 0.4)  # fresh runs take these in turn
_SLACK = 1.5  # residuals up to this multiple of their predicted variance are no surprise
_COOLING = 0.9  # while they are a surprise, uncertainty falls by no more than this factor a sweep
_SETTLED = 1e-7  # a squared step, as a share of the variance within clusters
_LIKENESS = 1.0  # the prior precision of a cluster's log weight and log variance about the mean


class Forecast(NamedTuple):
    """What the priors say of the features."""

    terms: np.ndarray  # (k, 2, m): each cluster's expected part
    residual: np.ndarray  # (2, m)
    variance: np.ndarray  # (m,), of the residual


class Messages:
    """The state of a run. `damping` is the share of each new message that is believed."""

    def __init__(
        self,
        packed: PackedFeatures,
        outline: Outline,
        start: RoundGaussians,
        uncertainty: np.ndarray,
        damping: float,
    ) -> None:
        self.packed, self.outline, self.damping = packed, outline, damping
        self.centers, self.weights, self.variances = start
        self.uncertainty = uncertainty
        self.prior = prior_variance(outline)
        self.level = 0.0  # of the detail that the model cannot follow, which counts as noise
        self._radii = np.sqrt(packed.squares)
        self._over_radii = packed.live / np.maximum(self._radii, 1e-20)
        self._scores = np.zeros((len(uncertainty), packed.length), np.float32)
        self._information = np.zeros(len(uncertainty))
        self._anchors = self.centers
        self._sweeps = 0

    @property
    def clusters(self) -> RoundGaussians:
        return RoundGaussians(self.centers, self.weights, self.variances)

    def sweep(self) -> bool:
        """Pass the messages once. Returns whether the centres have settled."""
        before = self.centers
        forecast, shifts, variances = self._ask_features()
        # A feature's worth to a centre, and with it how far the residuals exceed their forecast.
        worth = self.packed.squares / forecast.variance
        coupling = (forecast.terms * np.sqrt(worth)).reshape(len(before), -1)
        worth *= np.square(forecast.terms).sum(axis=(0, 1))
        excess = np.square(forecast.residual).sum(axis=0) / forecast.variance
        surprise = float(worth @ excess) / (float(worth.sum()) + 1e-30)
        self._pool(shifts, variances, surprise)
        self._move(coupling @ coupling.T, surprise)
        self._sweeps += 1
        # While the centres are vague, a wider cluster and a vaguer one look the same.
        if self._sweeps % 2 or np.median(self.uncertainty) > 0.5 * self.outline.within:
            return False
        change = self.learn(forecast)
        step = self.weights @ np.mean((self.centers - before) ** 2, axis=1)
        return bool(step < _SETTLED * (self.weights @ self.variances) and change < 1e-3)

    def _ask_features(self) -> tuple[Forecast, np.ndarray, np.ndarray]:
        packed, uncertainty = self.packed, self.uncertainty.astype(np.float32)[:, None]
        # The Onsager term: take back what each feature itself did to the centres.
        turns = packed.turns(self.centers)
        turns -= self._scores * (uncertainty / np.float32(2 * np.pi)) * self._radii
        deviations = np.minimum(np.sqrt(uncertainty) * self._radii, WIDEST)
        lost = -np.expm1(-0.5 * deviations**2)
        sizes = packed.envelope(self.variances) * self.weights.astype(np.float32)[:, None]
        noise = packed.noise + np.float32(self.level) * packed.detail
        terms = np.empty((len(turns), 2, packed.length), np.float32)
        shifts, variances = posterior(packed.values, noise, turns, deviations, lost, sizes, terms)
        variance = noise + (sizes**2 * lost * (2 - lost)).sum(axis=0)
        return Forecast(terms, packed.values - terms.sum(axis=0), variance), shifts, variances

    def _pool(self, shifts: np.ndarray, variances: np.ndarray, surprise: float) -> None:
        live = self.packed.live
        # Both estimate the same information. The first can be negative, and the second cannot.
        narrowing, scatter = (1 - variances) @ live, shifts**2 @ live
        found = np.maximum(narrowing, scatter / max(surprise / _SLACK, 1))
        information = np.maximum(found, 1e-7 * self.packed.size) / self.uncertainty
        share = self.damping if self._sweeps else 1.0
        self._information += share * (information / self.packed.rank - self._information)
        scores = shifts / np.sqrt(self.uncertainty).astype(np.float32)[:, None]
        self._scores += np.float32(share) * (scores - self._scores)
        self._anchors = self._anchors + share * (self.centers - self._anchors)

    def _move(self, coupling: np.ndarray, surprise: float) -> None:
        variance = 1 / (self._information[:, None] + 1 / self.prior)
        slope = self.packed.pull_back(self._scores * self._over_radii)
        steps = variance * (slope - (self._anchors - self.outline.mean) / self.prior)
        # Each centre moves as if the others stood still, so at low frequencies all k correct the
        # same error. Shortening such joint steps keeps the fixed points and ends the overshoot.
        norms = np.sqrt(np.diag(coupling).astype(float))[:, None] + 1e-30
        gains, modes = np.linalg.eigh(coupling / norms / norms.T)
        steps = (modes / np.maximum(gains, 1)) @ (modes.T @ (steps * norms)) / norms
        self.centers = self._anchors + steps
        # In few dimensions the recursion grows sure of wrong centres, unless it is held back.
        held = self.uncertainty * min(0.6 * surprise, _COOLING)
        self.uncertainty = np.maximum((self.uncertainty + variance.mean(axis=1)) / 2, held)

    def learn(self, forecast: Forecast) -> float:
        """An EM step for the weights, variances and `level`. Returns the mean relative change.

        It is one Gauss-Newton step on the features' likelihood under the priors, whose gradient
        is that of EM's bound. The priors have not seen their own feature, so they do not overfit.
        """
        k, detail = len(self.weights), self.packed.detail
        precision = self.packed.live / forecast.variance
        excess = np.square(forecast.residual).sum(axis=0) * precision - 1
        leverage = (precision * detail).astype(float)
        self.level = max(self.level + 0.5 * (excess @ leverage) / (leverage @ leverage), 0.0)

        root = np.sqrt(2 * precision)
        jacobian = (self.jacobian(forecast.terms) * root).reshape(2 * k, -1)
        likeness = _LIKENESS * np.kron(np.eye(2), np.eye(k) - 1 / k)
        curvature = jacobian @ jacobian.T + likeness
        curvature += np.diag(1 + 1e-5 * np.diag(curvature))
        slope = jacobian @ (forecast.residual * root).ravel()
        slope = slope - likeness @ np.log(np.r_[self.weights, self.variances])
        total = np.r_[self.weights, np.zeros(k)]  # the step must keep the weights' sum
        free, bound = np.linalg.solve(curvature, np.column_stack([slope, total])).T
        step = np.clip(free - bound * (total @ free) / (total @ bound), -0.3, 0.3)
        weights = self.weights * np.exp(step[:k])
        weights /= weights.sum()
        shift = (self.weights - weights) @ self.centers
        self.centers, self._anchors = self.centers + shift, self._anchors + shift
        self.weights, self.variances = weights, self.variances * np.exp(step[k:])
        return float(self.weights @ (np.abs(step[:k]) + np.abs(step[k:])))

    def jacobian(self, terms: np.ndarray) -> np.ndarray:
        """The derivatives (2k, 2, m) of the sum of `terms` in each log weight and log variance.

        A change of weight comes with the shift of all centres that keeps their mean. Low
        frequencies pin that mean, and would otherwise let the weights only creep.
        """
        offsets = self.weights[:, None] * (self.centers - self.weights @ self.centers)
        real, imaginary = terms.sum(axis=0)
        by_shift = self.packed.turns(2 * np.pi * offsets)[:, None] * np.stack([imaginary, -real])
        decay = np.outer((self.variances / 2).astype(np.float32), self.packed.squares)
        return np.concatenate([terms + by_shift, -decay[:, None] * terms])


def prior_variance(outline: Outline) -> np.ndarray:
    """The variance of the centres along each coordinate."""
    return outline.variance * max(1 - outline.within / outline.variance.mean(), 0.1)


def amp(measurements: Measurements, k: int, rng: np.random.Generator) -> RoundGaussians:
    """The best of several runs. They end early once only noise is left of the sketch."""
    packed = PackedFeatures(measurements)
    outline = packed.outline(k)
    precision = packed.precision(k)
    only_noise = packed.size - k * (packed.rank + 2) / 4 + 2 * np.sqrt(packed.size)
    best, least, repair, fresh = None, np.inf, False, 0
    with progress("CL-AMP") as report:
        for run in range(_RUNS):
            if best is not None and repair and k > 2:
                messages = Messages(packed, outline, *_repaired(best, rng), _DAMPINGS[0])
            else:
                damping = _DAMPINGS[fresh % len(_DAMPINGS)]
                messages = Messages(packed, outline, *_scattered(outline, k, rng), damping)
                fresh += 1
            found = _converge(messages, report, run)
            errors = None if found is None else packed.errors(found)
            misfit = np.inf if errors is None else float(errors @ precision)
            repair = misfit < 0.95 * least or not repair
            if errors is not None and misfit < least:
                best, least = found, misfit
                if errors @ (1 / packed.noise) < only_noise:
                    break
    return packed.checked(best, outline, "CL-AMP")


def _converge(
    messages: Messages, report: Callable[[float], None], run: int
) -> RoundGaussians | None:
    """Where the sweeps lead, or None if that is to infinity."""
    with np.errstate(all="ignore"):
        for sweep in range(_SWEEPS):
            try:
                settled = messages.sweep()
            except np.linalg.LinAlgError:
                return None
            if not all(np.isfinite(part).all() for part in messages.clusters):
                return None
            if settled:
                break
            report((run + sweep / _SWEEPS) / _RUNS)
    return messages.clusters


def _scattered(
    outline: Outline, k: int, rng: np.random.Generator
) -> tuple[RoundGaussians, np.ndarray]:
    """Equal clusters at random places, and the uncertainty of knowing nothing."""
    prior = prior_variance(outline)
    centers = outline.mean + 0.5 * np.sqrt(prior) * rng.standard_normal((k, len(prior)))
    start = RoundGaussians(centers, np.full(k, 1 / k), np.full(k, outline.within))
    return start, np.full(k, prior.mean())


def _repaired(
    clusters: RoundGaussians, rng: np.random.Generator
) -> tuple[RoundGaussians, np.ndarray]:
    """Merge two clusters that are alike and split a wide one, as a stuck run usually needs."""
    centers, weights, variances = (part.copy() for part in clusters)
    k, rank = centers.shape
    # Ward's cost of each merge. Jitter lets a second repair try something else.
    costs = cdist(centers, centers, "sqeuclidean") / np.add.outer(1 / weights, 1 / weights)
    costs *= rng.lognormal(0, 0.5, (k, k))
    np.fill_diagonal(costs, np.inf)
    pair = list(np.unravel_index(costs.argmin(), costs.shape))
    kept, freed = pair
    centers[kept] = np.average(centers[pair], axis=0, weights=weights[pair])
    weights[kept] = weights[pair].sum()
    losses = weights * variances * rng.lognormal(0, 0.3, k)
    losses[pair] = -1
    wide = losses.argmax()
    halves = [wide, freed]
    uncertainty = np.full(k, 0.1 * np.median(variances))
    uncertainty[halves] = variances[wide]
    offset = 0.5 * np.sqrt(variances[wide]) * rng.standard_normal(rank)
    centers[halves] = centers[wide] + [offset, -offset]
    weights[halves] = weights[wide] / 2
    variances[halves] = min(variances[wide], np.median(variances))
    return RoundGaussians(centers, weights, variances), uncertainty
