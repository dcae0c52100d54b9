"""The arithmetic of (ε, δ): calibrating Gaussian noise, and adding up releases.

Gaussian noise is described by μ, the sensitivity over the standard deviation. Gaussian mechanisms
run one after another are exactly one Gaussian mechanism, whose μ² is the sum of theirs.
"""

import math
import numbers
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

_EPSILON_RANGE = 1e-12, 1e12  # outside it, noise scales leave floating point
_MOST_LOSSES = 2**13  # distinct values of the privacy loss, before they are rounded up to a grid


class Cost(NamedTuple):
    """One release. `mu` is given if it is a Gaussian mechanism, and then says more than (ε, δ)."""

    epsilon: float
    delta: float
    mu: float | None = None


def check_number(name: str, value: Any) -> float:
    """`value` as a float, if it is a real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)


def check_budget(epsilon: Any, delta: Any) -> tuple[float, float]:
    """(ε, δ) as floats, if they are a guarantee."""
    epsilon, delta = check_number("epsilon", epsilon), check_number("delta", delta)
    low, high = _EPSILON_RANGE
    if not low <= epsilon <= high:
        raise ValueError(
            f"epsilon must be positive and finite (from {low:g} to {high:g}), not {epsilon}. "
            "Values from 0.1 to 1 are usual."
        )
    if not 0 <= delta < 1:
        raise ValueError(
            f"delta must be at least 0 and below 1, not {delta}. Choose it far below one over "
            "the number of rows, such as 1e-6."
        )
    return epsilon, delta


def _log_gaussian_delta(epsilon: Any, mu: float) -> Any:
    """log δ(ε) = log(Φ(μ/2 − ε/μ) − e^ε Φ(−μ/2 − ε/μ)), rounded up (Balle and Wang, 2018)."""
    near, far = mu / 2 - epsilon / mu, -mu / 2 - epsilon / mu
    with np.errstate(all="ignore"):
        # The second term over the first. With erfcx the exponentials cancel on paper.
        ratio = special.erfcx(-far / math.sqrt(2)) / special.erfcx(-near / math.sqrt(2))
        direct = np.exp(epsilon + special.log_ndtr(far) - special.log_ndtr(near))
    return special.log_ndtr(near) + np.log(1 + 1e-14 - np.where(far > 0, direct, ratio))


def boundary(holds: Callable[[float], Any], good: float, bad: float) -> float:
    """The positive number nearest to `bad` for which `holds`, which must be monotone."""
    for _ in range(64):
        middle = math.sqrt(good) * math.sqrt(bad)
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


@lru_cache(256)
def gaussian_mu(epsilon: float, delta: float) -> float:
    """The largest μ at which Gaussian noise gives (ε, δ)."""
    limit = math.log(delta)
    return boundary(lambda mu: _log_gaussian_delta(epsilon, mu) <= limit, 1e-20, 1e20)


def before_sampling(epsilon: float, delta: float, share: float) -> tuple[float, float]:
    """What a mechanism may spend on a secret random `share` of the rows, to cost (ε, δ) in all."""
    # log(1 + (e^ε − 1) / share), in a form that cannot overflow.
    larger = epsilon + math.log1p(-math.expm1(-epsilon) * (1 / share - 1))
    return larger, min(delta / share, max(delta, 0.5))


def _losses(epsilons: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The privacy loss of randomized responses at these ε, as values and their chances.

    No ε-private mechanism is worse than randomized response (Kairouz, Oh and Viswanath, 2015).
    """
    losses, chances = np.zeros(1), np.ones(1)
    for epsilon, count in Counter(epsilons).items():
        truthful = np.arange(count + 1)
        losses = np.add.outer(losses, (2 * truthful - count) * epsilon).ravel()
        chances = np.outer(
            chances, stats.binom.pmf(truthful, count, special.expit(epsilon))
        ).ravel()
        if losses.size > _MOST_LOSSES:
            losses, chances = _coarsened(losses, chances)
    return losses, chances


def _coarsened(losses: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fewer and larger losses, on a grid that is fine wherever the chances count."""
    likely = losses[chances > 1e-30]
    step = max(np.ptp(likely), np.ptp(losses) / 16) / (_MOST_LOSSES / 2)
    places = np.ceil((np.maximum(losses, likely.min()) - likely.min()) / step).astype(np.int64)
    chances = np.bincount(places, chances)
    return likely.min() + step * np.arange(len(chances)), chances


def _least_epsilon(costs: Sequence[Cost], delta: float) -> float:
    """The least ε that the releases together meet at `delta`; infinite if there is none."""
    general = [cost for cost in costs if cost.mu is None]
    delta -= math.fsum(cost.delta for cost in general)
    mu = math.hypot(*(cost.mu for cost in costs if cost.mu is not None))
    if delta <= 0:
        return math.inf
    losses, chances = _losses([cost.epsilon for cost in general])

    def holds(epsilon: float) -> bool:
        if mu:
            return bool(chances @ np.exp(_log_gaussian_delta(epsilon - losses, mu)) <= delta)
        return bool(chances @ -np.expm1(np.minimum(epsilon - losses, 0)) <= delta)

    return boundary(holds, 1e20, 1e-20) * (1 + 1e-9) if holds(1e20) else math.inf


def fits(cost: tuple[float, float], budget: tuple[float, float]) -> bool:
    """Whether `cost` is within `budget`, where 0.1 + 0.1 + 0.1 is within 0.3."""
    # The noise is larger than it need be by far more than this allowance.
    return all(used <= most * (1 + 1e-12) for used, most in zip(cost, budget, strict=True))


def total(costs: Sequence[Cost], budget: tuple[float, float]) -> tuple[float, float]:
    """A guarantee for all these releases together, using at most the δ of `budget` if it can.

    It is the plain sum, unless composing their privacy losses is clearly better, or is needed.
    """
    plain = math.fsum(c.epsilon for c in costs), math.fsum(c.delta for c in costs)
    if len(costs) <= 1 and fits(plain, budget):
        return plain
    least = _least_epsilon(costs, budget[1])
    if least == math.inf or (fits(plain, budget) and plain[0] <= 1.01 * least):
        return plain
    return least, budget[1]
