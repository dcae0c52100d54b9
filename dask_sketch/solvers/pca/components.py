"""Principal components from a covariance or quadratic sketch alone, and how many to keep."""

from __future__ import annotations

import numbers
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import gammaln

from dask_sketch import limits
from dask_sketch.errors import check_count
from dask_sketch.features.base import NO_ROWS, Sketched
from dask_sketch.features.covariance import GRID_BITS, CovarianceFeatures, whole_size
from dask_sketch.features.pairwise import PairwiseFeatures
from dask_sketch.features.quadratic import QuadraticFeatures
from dask_sketch.features.space import standard_units
from dask_sketch.features.weights import weight_roots
from dask_sketch.solvers.pca.covariance import (
    DWARFED,
    decode_nystrom,
    decode_pairwise,
    decode_whole,
)
from dask_sketch.solvers.pca.quadratic import decode_quadratic
from dask_sketch.solvers.pca.spectrum import Observed, Spectrum
from dask_sketch.threads import one_blas_thread

# For a smaller sketch, the thread pools of NumPy's and SciPy's BLAS only get in each other's way.
_WORTH_THREADS = 2**20
METHODS = ("exact", "nystrom", "quadratic")
_MOST_LOST = 0.1  # the share of the components' variance that may be in doubt without a warning
# A count; a share of the variance; Minka's choice; or all of them.
Order = int | float | Literal["mle"] | None
_NEGLIGIBLE = 1e-11  # of the largest variance: about what rounding the rows to 2^-19 adds


@dataclass(frozen=True)
class Components:
    """The principal components of (x − mean) / units. `scale` is None unless standardized."""

    directions: np.ndarray  # (k, d)
    variances: np.ndarray  # (k,)
    total_variance: float
    mean: np.ndarray
    scale: np.ndarray | None
    method: str
    residual: float
    expected_residual: float
    in_doubt: float  # the share of `variances` that a larger sketch might turn out of `directions`
    warning: str | None  # what is wrong, if the sketch is unfit
    units: np.ndarray  # what the centred columns were divided by: `scale`, and any weights' roots


def method_of(sketch: Sketched, asked: str = "auto") -> str:
    """The method that decodes `sketch`, if it can give what was `asked`."""
    features = sketch.features
    if isinstance(features, QuadraticFeatures):
        method = "quadratic"
    elif isinstance(features, CovarianceFeatures):
        method = "exact" if features.probes is None else "nystrom"
    else:
        raise ValueError(
            f"PCA needs a covariance or quadratic sketch, and this one is {features.kind}. "
            'Sketch the data with kind="covariance" or kind="quadratic".'
        )
    if asked in ("auto", method) or (asked, method) == ("nystrom", "exact"):
        return method
    remedy = 'kind="quadratic"' if asked == "quadratic" else 'kind="covariance"'
    if asked == "exact":
        remedy += f" and size={whole_size(features.n_columns)}"
    raise ValueError(
        f'This sketch is for method="{method}", not "{asked}". Leave method out, or sketch the '
        f"data with {remedy}."
    )


def decode_pca(
    sketch: Sketched,
    order: Order,
    *,
    standardize: bool = False,
    scale: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    rng: np.random.Generator,
) -> Components:
    """The components that `order` asks for, each with its largest entry positive.

    `weights` multiply the columns' squared differences, after any standardizing. That divides by
    `scale` if one is given, and else by the sketch's own deviations.
    """
    features, moments, method = sketch.features, sketch._moments, method_of(sketch)
    if moments is None:
        raise ValueError(NO_ROWS)
    k = _most_components(sketch, order)
    if scale is None and (standardize or features.space.standardized):
        scale = _deviations(sketch)
    own_units = weighted_units(scale, weights, moments.variance)
    # Without standardizing, one common unit keeps the squares of any data within range.
    unit = 1.0 if scale is not None else float((np.sqrt(moments.variance) / own_units).max()) or 1.0
    units = own_units * unit
    noise = sketch._noise
    seen = Observed(
        sketch.values,
        0.0 if noise is None else noise.variance,
        sketch._rows_per_feature,
        moments.working_mean * features.space.scale,  # the mean itself may have lost these digits
        units,
        moments.variance / units**2,
    )
    with one_blas_thread() if features.size < _WORTH_THREADS else nullcontext():
        found = _spectrum(sketch, seen, k, rng)
        rows = sketch._totals.effective_rows
        chosen, shortfall = choose_order(order, found.variances, found.trace or seen.trace, rows)
        if chosen < k:
            found = _spectrum(sketch, seen, chosen, rng)
    factor = unit**2 * unbiasing(rows)
    return Components(
        found.directions * signs_of(found.directions)[:, None],
        found.variances * factor,
        max(found.trace or seen.trace, float(found.variances.sum())) * factor,
        np.where(sketch._totals.coverage(features.n_columns) > 0, moments.mean, np.nan),
        scale,
        method,
        found.residual,
        found.expected_residual,
        _lost(found.variances, found.size_floor),
        shortfall or found.caveat or _complaint(sketch, method, found),
        own_units,
    )


def weighted_units(
    scale: np.ndarray | None, weights: np.ndarray | None, variances: np.ndarray
) -> np.ndarray:
    """What each column is divided by: any `scale`, over the root of any weight."""
    units = np.ones(len(variances)) if scale is None else scale
    return units if weights is None else units / weight_roots(weights, variances / units**2)


def unbiasing(n_rows: float) -> float:
    """The factor that makes a variance divide by n − 1, as scikit-learn's does."""
    return n_rows / (n_rows - 1) if n_rows > 1.001 else 1.0


def _spectrum(sketch: Sketched, seen: Observed, k: int, rng: np.random.Generator) -> Spectrum:
    features = sketch.features
    if isinstance(features, PairwiseFeatures):
        return decode_pairwise(features, seen, sketch._totals.coverage(features.n_columns), k, rng)
    if isinstance(features, QuadraticFeatures):
        return decode_quadratic(features, seen, k, rng)
    assert isinstance(features, CovarianceFeatures)
    if features.probes is None:
        return decode_whole(features, seen, k)
    return decode_nystrom(features, seen, k, rng)


def _most_components(sketch: Sketched, order: Order) -> int:
    """How many components to decode, so that `order` can choose among them."""
    d, method = sketch.features.n_columns, method_of(sketch)
    probes = getattr(sketch.features, "probes", None)
    room = d if probes is None else probes.count
    rank = d if sketch._noise is not None else min(d, sketch.n_samples)
    check_method(order, method)
    if order == "mle" and rank < d:
        raise ValueError(
            'n_components="mle" needs at least as many rows as columns. Pass a number, or a share '
            "of the variance."
        )
    if isinstance(order, float):
        return min(rank, room)
    k = order if isinstance(order, int) else rank
    check_components(k, d)
    if k > room:
        raise ValueError(
            f"The sketch has room for {room} components, not {k}. Ask for fewer, or "
            f"sketch the data with k={k} and no `size`."
        )
    return k


def check_components(k: int, n_columns: int) -> None:
    """Refuse more components than there are columns."""
    if k > n_columns:
        raise ValueError(
            f"n_components={k} is more than the number of columns, n_features={n_columns}. "
            "Ask for fewer."
        )


def _deviations(sketch: Sketched) -> np.ndarray:
    """Each column's standard deviation; for a constant column, a unit that leaves it at zero."""
    assert sketch._moments is not None
    moments, spread = sketch._moments, sketch.features.space.spread
    deviations = np.sqrt(moments.variance)
    if sketch.privacy is not None:
        return np.maximum(deviations, 0.05 * spread)  # noise can take a variance to zero
    units = standard_units(moments.mean, moments.variance, sketch.n_samples)
    return np.where(deviations > spread * 2.0 ** (1 - GRID_BITS), units, spread)


def signs_of(directions: np.ndarray) -> np.ndarray:
    """The sign of each row's largest entry; of several that nearly tie, the first."""
    sizes = np.abs(directions)
    first = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=1, keepdims=True), axis=1)
    return np.sign(directions[np.arange(len(first)), first])


def _lost(variances: np.ndarray, floor: float) -> float:
    """The share of `variances` that an error of this size turns out of their directions."""
    if not floor:
        return 0.0
    if not variances.any():
        return 1.0
    return float(variances @ (floor / np.maximum(variances, floor)) ** 2 / variances.sum())


def _complaint(sketch: Sketched, method: str, found: Spectrum) -> str | None:
    k, d, size = len(found.variances), sketch.features.n_columns, sketch.features.size
    doubtful = _lost(found.variances, np.hypot(found.noise_floor, found.size_floor)) > _MOST_LOST
    # Noise in the mean adds to the misfit that the size is judged by, so noise is blamed first.
    drowned = sketch._noise is not None and sketch._noise.variance > np.mean(sketch.values**2) / 4
    if doubtful and (drowned or 4 * found.noise_floor > found.size_floor):
        return (
            f"The sketch is too noisy to find {k} components. Ask for fewer, use more rows or "
            "tighter bounds, or raise epsilon (with delta above zero, for Gaussian noise)."
        )
    columns = np.sort(sketch._moments.variance)[::-1] if sketch._moments else np.zeros(k)
    dwarfed = 0 < columns[k - 1] < DWARFED * columns[0]
    if dwarfed and method != "exact" and found.variances[-1] < DWARFED * found.variances[0]:
        return (
            "Some columns are so much larger than the others that the later components are lost "
            "in rounding. Pass standardize=True, or rescale those columns."
        )
    if doubtful or (method == "quadratic" and size < 2 * min(k * d, whole_size(d))):
        larger = min(max(4 * size, 5 * k * d), limits.MAX_SIZE)
        remedy = "Ask for fewer"
        if larger > size:
            remedy += f", or sketch the data with a larger `size`, such as {larger}"
        if method == "quadratic":
            remedy += ', or use kind="covariance"'
        elif sketch._noise is None:
            remedy += ", or allow more passes over the rows with `iterated_power`"
        return f"The sketch is too small to tell {k} components from the rest. {remedy}."
    return None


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
