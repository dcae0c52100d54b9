"""How many principal components to keep."""

import numbers
from typing import Any, Literal

import numpy as np
from scipy.special import gammaln

from dask_sketch import limits
from dask_sketch.errors import check_count

# A count; a share of the variance; Minka's choice; or all of them.
Order = int | float | Literal["mle"] | None
_NEGLIGIBLE = 1e-11  # of the largest variance: about what rounding the rows to 2^-19 adds


def check_order(value: Any) -> Order:
    """`value`, if `n_components` can take it."""
    if value is None:
        return None
    if isinstance(value, str) and value == "mle":
        return "mle"
    if isinstance(value, numbers.Integral):
        return check_count("n_components", value, high=limits.MAX_ORDER)
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise TypeError(
        "n_components must be a whole number, a share of the variance between 0 and 1, "
        f'"mle" or None, not {value!r}.'
    )


def check_method(order: Order, method: str) -> None:
    """Refuse an order that needs more of the spectrum than `method` finds."""
    if (method == "quadratic" and not isinstance(order, int)) or (
        method == "nystrom" and order == "mle"
    ):
        raise ValueError(
            f'n_components={order!r} needs variances that method="{method}" does not find. Pass '
            'a number of components, or use method="exact".'
        )


def choose_order(
    order: Order, variances: np.ndarray, total: float, n_rows: float
) -> tuple[int, str | None]:
    """How many of the descending `variances` to keep, and a warning if they are too few."""
    if order == "mle":
        return _most_likely(variances, n_rows), None
    if not isinstance(order, float):
        return len(variances), None
    if not total:
        return 1, None
    shares = np.cumsum(variances) / total
    count = min(int(np.searchsorted(shares, order, side="right")) + 1, len(shares))
    if shares[-1] > order - 1e-6:
        return count, None
    return count, (
        f"The {count:,} components that the sketch has room for explain {shares[-1]:.1%} of the "
        f"variance, short of {order:.1%}. Ask for a smaller share, or pass a larger `size`."
    )


def _most_likely(variances: np.ndarray, n: float) -> int:
    """The order with the most evidence under probabilistic PCA, by Laplace's approximation.

    It is the rule of Minka (2000), "Automatic choice of dimensionality for PCA".
    """
    d = len(variances)
    if d < 2 or not variances[0]:
        return 1
    values = variances / variances[0]
    rank = int(np.sum(values > _NEGLIGIBLE))
    if rank < d:  # the evidence is unbounded once nothing is left over
        return rank
    evidence, volume, curvature = np.empty(d - 1), 0.0, 0.0

    def log_gaps(gaps: np.ndarray) -> float:
        return float(np.log(np.maximum(gaps, _NEGLIGIBLE)).sum())

    for k in range(1, d):
        kept, last, noise, half = values[:k], values[k - 1], values[k:].mean(), (d - k + 1) / 2
        free = d * k - k * (k + 1) / 2
        volume += gammaln(half) - half * np.log(np.pi) - np.log(2)
        curvature += log_gaps(last - values[k:]) + log_gaps(1 / last - 1 / kept[:-1])
        hessian = curvature + (d - k) * log_gaps(1 / noise - 1 / kept) + free * np.log(n)
        fit = -n / 2 * (np.log(kept).sum() + (d - k) * np.log(noise))
        spread = ((free + k) * np.log(2 * np.pi) - hessian - k * np.log(n)) / 2
        evidence[k - 1] = volume + fit + spread
    return int(np.argmax(evidence)) + 1
