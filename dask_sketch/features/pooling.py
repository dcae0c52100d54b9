"""Noisy totals, and how those of several holders are weighed against each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_sketch.features.totals import Totals
from dask_sketch.kernels.exact import Exact


@dataclass(frozen=True)
class Noise:
    """How far a sketch's values are from the exact means over its rows."""

    variance: float  # of each value, from privacy noise and subsampling
    share: float = 1.0  # of the rows, that reached each feature

    def __post_init__(self) -> None:
        if not (0 <= self.variance < np.inf and 0 < self.share < np.inf):
            raise ValueError("the noise level is not a valid number")


def subsampling_variance(values: np.ndarray, share: float, n_rows: float) -> float:
    """What is added to the variance of `values` when only `share` of the rows reach each."""
    # |Φ|² is one for sinusoids. The square of a Gaussian has a mean square of three squared means.
    power = 1.0 if np.iscomplexobj(values) else 3 * float(np.mean(values**2))
    return power * max(1 / share - 1, 0.0) / max(n_rows, 1.0)


def estimated_totals(
    sums: np.ndarray, mass: np.ndarray, weight: float, n_rows: float, columns: np.ndarray
) -> Totals:
    """Totals made of estimates, which tell nothing of skipped rows or of how weights vary."""
    squares = weight**2 / max(n_rows, 1)
    return Totals(
        sums=_exact(sums),
        mass=_exact(mass),
        weight=_exact(np.array([weight, 0])) + _exact(np.array([0, squares])),
        counts=Exact.from_floats(np.array([n_rows, 0]), 0),
        columns=_exact(columns),
        reduced=Exact.zeros(0),
    )


def _exact(floats: np.ndarray) -> Exact:
    return Exact.from_floats(floats, int(np.frexp(np.abs(floats).max(initial=0.0))[1]) - 60)


def _shares(values: np.ndarray, variances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The shares, summing to one, that best estimate the mean over all the holders' rows.

    If holders' true values scatter with variance τ², the error is Σ (a − p)² τ² + a² v, for shares
    a, shares of the rows p and noise variances v. So holders that differ count by their rows, and
    holders that agree to within their noise count by its inverse.
    """
    count, size = values.shape
    variances = np.maximum(variances, 1e-12 * variances.max())
    precision = 1 / variances
    scatter = precision @ np.mean(np.abs(values - precision @ values / precision.sum()) ** 2, 1)
    # DerSimonian and Laird's estimate of τ², less four standard errors: a noisy count rescales
    # all of a holder's values together, which gives the scatter a long tail.
    excess = scatter - (count - 1) * (1 + 4 * np.sqrt(2 / (size * (count - 1))))
    between = max(excess, 0.0) / (precision.sum() - precision @ precision / precision.sum())
    inverse = 1 / (between + variances)
    by_rows = sizes / sizes.sum() * between * inverse
    return by_rows + (1 - by_rows.sum()) * inverse / inverse.sum()


def pool(
    totals: Sequence[Totals], values: Sequence[np.ndarray], noises: Sequence[Noise]
) -> tuple[Totals, Noise]:
    """The totals of all the rows, from two or more parts that each have some weight."""
    weights = np.array([part.weight.to_floats()[0] for part in totals])
    variances = np.array([noise.variance for noise in noises])
    shares, weight = _shares(np.stack(values), variances, weights), float(weights.sum())
    has_moments = all(len(part.columns) and not len(part.reduced) for part in totals)
    sums, mass, columns = np.zeros(()), np.zeros(()), np.zeros(() if has_moments else 0)
    for part, share, own_weight in zip(totals, shares, weights, strict=True):
        reached = np.broadcast_to(part.mass.to_floats(), values[0].shape)
        factor = np.divide(share * weight, reached, out=np.zeros_like(reached), where=reached > 0)
        sums = sums + part.sums.to_floats().reshape(-1, len(reached)) * factor
        mass = mass + reached * factor
        if has_moments:
            columns = columns + part.columns.to_floats() * (share * weight / own_weight)
    mass = mass[:1] if (mass == mass[0]).all() else mass
    n_rows = sum(part.n_rows for part in totals)
    noise = Noise(float(shares**2 @ variances), float(shares @ [n.share for n in noises]))
    return estimated_totals(sums, mass, weight, n_rows, columns), noise
