"""Independent checks of the privacy claims. benchmarks/privacy_checks.py runs them at full size."""

from collections.abc import Callable, Sequence

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import special, stats

import dask_sketch as dsk
from dask_sketch.privacy.accounting import Cost, boundary, fits, gaussian_mu, total
from dask_sketch.privacy.cells import Anchors

STEPS = ("join", "sort", "shuffle")


def true_epsilon(releases: Sequence[tuple[float, float]], delta: float) -> float:
    """dp-accounting's optimistic ε, at `delta`, for Laplace and Gaussian releases of (ε, δ)."""
    from dp_accounting import get_sigma_gaussian
    from dp_accounting.pld import privacy_loss_distribution as pld

    options = {
        "pessimistic_estimate": False,
        "value_discretization_interval": 2e-4,
        "use_connect_dots": False,
    }
    whole = pld.identity(2e-4, pessimistic_estimate=False)
    for epsilon, own_delta in releases:
        if own_delta:
            one = pld.from_gaussian_mechanism(get_sigma_gaussian(epsilon, own_delta), **options)
        else:
            one = pld.from_laplace_mechanism(1 / epsilon, **options)
        whole = whole.compose(one)
    return float(whole.get_epsilon_for_delta(delta))


def mixed_releases(seed: int, largest: float) -> list[tuple[float, float]]:
    """Twenty releases, about half of them Gaussian."""
    rng = np.random.default_rng(seed)
    return [(rng.uniform(0.1, 1) * largest, rng.choice([0.0, 1e-7])) for _ in range(20)]


def gaussian_delta(epsilon: np.ndarray | float, mu: float) -> np.ndarray:
    """The δ, at any real ε, of Gaussian noise whose standard deviation is the sensitivity / μ."""
    near, far = mu / 2 - epsilon / mu, -mu / 2 - epsilon / mu
    return stats.norm.cdf(near) - np.exp(epsilon + stats.norm.logcdf(far))


def _ledger_accepts(costs: list[Cost], budget: tuple[float, float]) -> bool:
    return fits(total(costs, budget), budget)


def adaptive_delta(budget: tuple[float, float], accepts: Callable = _ledger_accepts) -> float:
    """The δ, over the budget's, that an analyst reaches who chooses a release after seeing one.

    The first is Gaussian. Knowing its privacy loss, they take the worse of the largest Gaussian
    release and the largest pure one that the rule `accepts`.
    """
    epsilon, delta = budget

    def reached(mu: float) -> float:
        def largest(second: Callable[[float], Cost]) -> float:
            first = Cost(epsilon, delta, mu)
            return boundary(lambda size: accepts([first, second(size)], budget), 1e-6, 10)

        steps = np.linspace(-9, 12, 20_001)
        left = epsilon - (steps * mu + mu**2 / 2)
        gaussian = gaussian_delta(left, largest(lambda size: Cost(epsilon, delta, size)))
        size = largest(lambda size: Cost(size, 0.0))
        pure = sum(
            special.expit(loss) * -np.expm1(np.minimum(left - loss, 0)) for loss in (size, -size)
        )
        return float(stats.norm.pdf(steps) @ np.maximum(gaussian, pure) * (steps[1] - steps[0]))

    return max(reached(part * gaussian_mu(*budget)) for part in (0.3, 0.5, 0.7, 0.9)) / delta


def routed(table: pd.DataFrame, route: Sequence[str]) -> dd.DataFrame:
    """The rows of `table` as a dask frame that has been through these of `STEPS`."""
    keys = np.random.default_rng(0).integers(20, size=(2, len(table)))
    frame = dd.from_pandas(table.assign(key=keys[0], other=keys[1]), 3)
    if "join" in route:
        frame = frame.merge(dd.from_pandas(pd.DataFrame({"key": range(20)}), 2), on="key")
    if "sort" in route:
        frame = frame.sort_values("other")
    if "shuffle" in route:
        frame = frame.shuffle("key")
    return frame[list(table.columns)]


def audit(
    privacy: dsk.Privacy,
    trials: int,
    kind: str = "fourier",
    route: Sequence[str] = (),
    excess: int = 4,
) -> float:
    """A lower bound on ε, with 99.9% confidence, from sketches of two neighbouring data sets.

    The differing row is the worst there is. The attack sees the released sketch and nothing else.
    `privacy` must list `trials` groups: each holds a copy of the data, and gets its own noise.
    With `max_rows`, the differing person has that row `excess` times as often as is allowed. With
    `max_weight`, which must be 1, those rows weigh three times too much, and the others half.
    With a `route`, the rows and all their labels are the columns of a frame that takes it.
    """
    features = dsk.plan(10, 1, 1, 1.0, size=1).features(norm=1, random_state=0)
    row, opposite = np.array([[1], [5]]) * np.pi / 4 / features.matrix()
    if kind == "cells":  # one cell, and rows far outside it
        cell = Anchors(np.zeros((1, 1)), np.ones(1), np.ones(1))
        features = cell.map(features.space, 1, privacy.delta > 0)
        row, opposite = np.array([[1e3], [-1e3]])
    common = [np.zeros(1)] * 3
    copies = excess * privacy.max_rows if privacy.max_rows else 1
    others = [opposite] * copies * (privacy.neighbors == "replace")
    neighbors = common + [row] * copies, common + others

    def weights_of(rows: list[np.ndarray]) -> np.ndarray:
        return np.where(np.arange(len(rows)) < len(common), 0.5 if privacy.max_weight else 1, 3.0)

    exact = [np.minimum(weights_of(r), 1) @ features.transform(np.array(r)) for r in neighbors]
    high, low = (np.r_[sums.real, sums.imag][: 2 if kind == "fourier" else 3] for sums in exact)

    def scores(rows: list[np.ndarray]) -> np.ndarray:
        data, by = np.tile(rows, (trials, 1)), np.repeat(np.arange(trials), len(rows))
        person = 4 * by + np.tile(np.minimum(np.arange(len(rows)), 3), trials)
        of_rows: dict = {"by": by}
        if privacy.max_rows:
            of_rows["person"] = person
        if privacy.max_weight:
            of_rows["weights"] = np.tile(weights_of(rows), trials)
        if route:
            data = routed(pd.DataFrame({"x": data[:, 0], **of_rows}), route)
            of_rows = {name: name for name in of_rows}
        found = dsk.sketch(data, features=features, privacy=privacy, **of_rows)
        sums = np.array([one._totals.sums.to_floats() for one in found.values()])
        # The logarithm of the likelihood ratio, up to a factor and without rounding's false order.
        power = 2 if privacy.delta else 1
        return (abs(sums - low) ** power - abs(sums - high) ** power).sum(axis=1).round(6)

    first, second = map(scores, neighbors)
    # The threshold is chosen on a quarter of the trials, and judged on the rest.
    cut = trials // 4
    levels = np.quantile(second[:cut], [0.5, 0.7, 0.8, 0.9, 0.95, 0.98])
    best = max(levels, key=lambda at: _bound(first[:cut], second[:cut], at, privacy.delta))
    return _bound(first[cut:], second[cut:], best, privacy.delta)


def _bound(first: np.ndarray, second: np.ndarray, threshold: float, delta: float) -> float:
    """The ε that the hits and false alarms imply, at the ends of their Clopper-Pearson ranges."""
    hits, alarms = (
        stats.binomtest(int((scores >= threshold).sum()), len(scores)).proportion_ci(0.999)
        for scores in (first, second)
    )
    return float(np.log(max((hits.low - delta) / alarms.high, 1)))


def noise_to_signal(
    rows: np.ndarray, privacy: dsk.Privacy, subsample: int | None, sampling: str, trials: int
) -> tuple[float, float]:
    """The measured noise-to-signal ratio, and that of lemma 9.1 (Chatalic, 2020)."""
    (n, d), m = rows.shape, 256
    features = dsk.plan(n, d, 4, 1.0, size=m).features(norm=30, random_state=0)
    exact = features.transform(rows).mean(axis=0)
    signal = np.sum(np.abs(exact) ** 2)
    options = {"features": features, "subsample": subsample, "sampling": sampling}
    sketches = [dsk.sketch(rows, privacy=privacy, **options) for _ in range(trials)]
    measured = np.mean([np.sum(np.abs(one.values - exact) ** 2) for one in sketches]) / signal
    # The receipt's noise is on sums of r features. The lemma's is on those sums times m / r.
    alpha, beta = (subsample or m) / m, privacy.row_share
    parts = 2 if privacy.delta else 4  # real and imaginary; a Laplace variance is 2 b²
    variance = parts * (sketches[0].privacy.noise_scale / alpha) ** 2
    lemma = (1 / (alpha * beta) - 1) * m / n + m * variance / (n * beta) ** 2
    return float(measured), float(lemma / signal)


def audit_scan(trials: int = 3000, max_rows: int | None = None) -> float:
    """A lower bound on ε, with 99.9% confidence. Every other group has one more, extreme, row.

    With `max_rows`, that is a person, who is named by two columns and has eight times as many rows.
    """
    extra = np.repeat(np.arange(0, 2 * trials, 2), 8 * max_rows if max_rows else 1)
    by = np.r_[np.arange(2 * trials), extra]
    is_extra = np.arange(len(by)) >= 2 * trials
    rows = pd.DataFrame({"x": is_extra, "site": "NA", "group": by})
    options: dict = {"by": "group", "categories": {"site": ["NA", "EU"]}}
    if max_rows:
        rows, options["person"] = rows.assign(number=is_extra), ["group", "number"]
    privacy = dsk.Privacy(1.0, 0.01, bounds=(0, 1), groups=range(2 * trials), max_rows=max_rows)
    released = dsk.scan(rows, 1, privacy=privacy, **options)._columns
    sums = np.hstack([values / released.noises[name] for name, values in released.sums.items()])
    cut = trials // 2  # the attack is chosen on half of the trials, and judged on the rest
    scores = sums @ (sums[::2] - sums[1::2])[:cut].mean(axis=0)
    threshold = np.quantile(scores[1::2][:cut], 0.9)
    return _bound(scores[::2][cut:], scores[1::2][cut:], threshold, privacy.delta)
