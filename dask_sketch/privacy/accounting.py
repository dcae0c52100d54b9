"""The arithmetic of (ε, δ): calibrating Gaussian noise, and adding up releases.

Gaussian noise is described by μ, the sensitivity over the standard deviation. Gaussian mechanisms
run one after another are exactly one Gaussian mechanism, whose μ² is the sum of theirs.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

_EPSILON_RANGE = 1e-12, 1e12  # outside it, noise scales leave floating point


class Cost(NamedTuple):
    """One release. With `mu`, it is also no less private than a Gaussian mechanism of that μ."""

    epsilon: float
    delta: float
    mu: float | None = None

    def part(self, share: float) -> "Cost":
        """The cost of the steps that make up `share` of this release: of its ε, or of its μ²."""
        if share >= 1:
            return self
        if self.mu is None:
            return Cost(share * self.epsilon, self.delta)
        mu = self.mu * math.sqrt(share)
        return Cost(min(gaussian_epsilon(mu, self.delta), self.epsilon), self.delta, mu)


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


def gaussian_epsilon(mu: float, delta: float) -> float:
    """The least ε that Gaussian noise of this μ gives at `delta`; infinite if there is none."""
    if not (delta > 0 and mu < 1e10):
        return math.inf
    limit = math.log(delta)
    return boundary(lambda epsilon: _log_gaussian_delta(epsilon, mu) <= limit, 1e21, 1e-20)


def before_sampling(epsilon: float, delta: float, share: float) -> tuple[float, float]:
    """What a mechanism may spend on a secret random `share` of the rows, to cost (ε, δ) in all."""
    # log(1 + (e^ε − 1) / share), in a form that cannot overflow.
    larger = epsilon + math.log1p(-math.expm1(-epsilon) * (1 / share - 1))
    return larger, min(delta / share, max(delta, 0.5))


def _mu(cost: Cost) -> float:
    """The μ of the least private Gaussian mechanism that `cost` could be mistaken for."""
    if cost.mu is not None:
        return cost.mu
    if cost.delta:  # with chance δ it may show everything, which no Gaussian mechanism does
        return math.inf
    # No ε-private mechanism is worse than randomized response, whose trade-off curve has one
    # corner, at 1 / (1 + e^ε). The convex Gaussian curve through that corner lies below it.
    if cost.epsilon < 1:  # μ = 2 Φ⁻¹(e^ε / (1 + e^ε)), in the form that keeps its digits
        return math.sqrt(8) * float(special.erfinv(math.tanh(cost.epsilon / 2)))
    return -2 * float(special.ndtri_exp(special.log_expit(-cost.epsilon)))


def fits(cost: tuple[float, float], budget: tuple[float, float]) -> bool:
    """Whether `cost` is within `budget`, where 0.1 + 0.1 + 0.1 is within 0.3."""
    # The noise is larger than it need be by far more than this allowance.
    return all(used <= most * (1 + 1e-12) for used, most in zip(cost, budget, strict=True))


def plain_sum(costs: Sequence[Cost]) -> tuple[float, float]:
    """The sums of ε and of δ, which hold however each release was chosen."""
    return math.fsum(cost.epsilon for cost in costs), math.fsum(cost.delta for cost in costs)


def total(costs: Sequence[Cost], budget: tuple[float, float]) -> tuple[float, float]:
    """What these releases cost together. It `fits` the budget if they obey the ledger's rule.

    The rule is Σμ² ≤ μ*², for the μ* of the budget; or else no release has a δ, and Σε fits.
    docs/privacy-proofs.md shows that it holds when each release is chosen after seeing the last.
    Accepting any other total that happens to fit, even the plain sum of a mix, does not.
    """
    plain = plain_sum(costs)
    if not costs:
        return plain
    # The allowance is for the rounding of μ, and is far inside the margin on every noise scale.
    least = gaussian_epsilon(math.hypot(*map(_mu, costs)) * (1 - 1e-9), budget[1])
    obeyed = fits(plain, budget) and (not plain[1] or least <= budget[0])
    if not budget[1] or (least == math.inf and not fits(plain, budget)):
        return plain
    if obeyed and (len(costs) == 1 or plain[0] <= 1.01 * least):
        return plain
    return least, budget[1]


def needs_plain_sum(first: Cost, budget: tuple[float, float]) -> bool:
    """Whether the plain sum serves better than `total`'s rule, after this first release."""
    if first.delta:  # if it sampled rows, its μ takes no credit for that
        return _mu(first) > gaussian_mu(first.epsilon, first.delta) * (1 + 1e-9)
    return not budget[1] or _mu(first) > gaussian_mu(*budget)  # it leaves no room for a δ
