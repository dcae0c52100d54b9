"""Independent components from a quartic sketch, by joint diagonalisation of cumulants (JADE).

For white sources s = Qᵀz and any quadratic f, the matrix E[z zᵀ f], less what a Gaussian would
give, is Q D Qᵀ with D diagonal. The sketch holds such matrices for every quadratic, or for some
random ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.features.base import NO_ROWS, Sketched
from dask_sketch.features.lifted import symmetric
from dask_sketch.features.quartic import QuarticFeatures
from dask_sketch.threads import one_blas_thread

_SWEEPS = 50  # a cap: Jacobi rotations settle in a few, unless sources are nearly Gaussian
_SETTLED = 1e-6  # radians
_EMPTY = 1e-5  # a variance, where the pilot's is one, that only rounding leaves
_SKEW_WEIGHT = 2.0  # a third cumulant has half the standard error of a fourth
_MOST_ERROR = 0.15  # radians between two components, at which their correlation falls below 0.99


@dataclass(frozen=True)
class Sources:
    """Unmixing (n, d) and mixing (d, n) matrices, strongest first, for sources of unit variance."""

    unmixing: np.ndarray
    mixing: np.ndarray
    mean: np.ndarray


def decode_ica(sketch: Sketched, n: int) -> Sources:
    """`n` independent components of the rows behind `sketch`."""
    features, moments = sketch.features, sketch._moments
    if not isinstance(features, QuarticFeatures):
        raise ValueError(
            f"ICA needs a quartic sketch, and this one is {features.kind}. Sketch the data with "
            f'kind="quartic" and k={n}.'
        )
    if moments is None:
        raise ValueError(NO_ROWS)
    if n > features.n_columns:
        raise ValueError(
            f"n_components={n} is more than the number of columns, n_features="
            f"{features.n_columns}. Ask for fewer."
        )
    if n > features.rank:
        raise ValueError(
            f"The sketch is too small for {n} components: it has {features.rank} directions. "
            f"Sketch the data again with k={n}, or ask for fewer."
        )
    space = features.space
    with one_blas_thread():
        products, mean, _ = features._split(sketch.values)
        second = symmetric(np.append(mean, 1.0), features.rank + 1)  # E h hᵀ, for h = (u, 1)
        covariance = second - np.outer(second[-1], second[-1])
        loadings = features._loadings(sketch._totals)
        white = _whitening(covariance[:-1, :-1], loadings / space.scale[:, None], n)
        to_white = np.column_stack([white, -white @ second[-1, :-1]])
        cumulants = _cumulants(features, products, second, to_white)
        rotation = diagonalize_jointly(cumulants)
        white, found = rotation.T @ white, len(white)
        unmixing, mixing = white @ features.directions.T, loadings @ white.T
        # Rounding in the covariance is magnified where the mixing is nearly singular.
        inverse = np.linalg.pinv(unmixing * space.spread) * space.spread[:, None]
        mixing += inverse @ (np.eye(found) - unmixing @ mixing)
    if found < n:
        warn(f"The rows span {found} directions, so the other components are zero. Ask for fewer.")
    elif features._misses_directions(sketch._totals, n):
        warn(
            "The sketch's map was made for other data, and misses some of its leading directions. "
            "Sketch this data without `features=`, or with a larger k."
        )
    else:
        _check_separation(sketch, rotation.T @ cumulants @ rotation)
    scaled = mixing / space.scale[:, None]
    order = np.argsort(-np.sum(scaled**2, axis=0), kind="stable")
    signs = np.where(scaled.max(axis=0, initial=0) >= -scaled.min(axis=0, initial=0), 1.0, -1.0)
    unmixing, mixing = (unmixing * signs[:, None])[order], (mixing * signs)[:, order]
    padding = (0, n - found), (0, 0)
    return Sources(np.pad(unmixing, padding), np.pad(mixing, padding[::-1]), moments.mean)


def _whitening(covariance: np.ndarray, loadings: np.ndarray, n: int) -> np.ndarray:
    """Up to `n` rows W, with W u white, that explain the most of the columns' variance."""
    variances, axes = np.linalg.eigh(covariance)
    real = variances > max(_EMPTY, 1e-14 * variances[-1])
    white = axes[:, real] / np.sqrt(variances[real])
    return np.linalg.svd(loadings @ white, full_matrices=False)[2][:n] @ white.T


def _cumulants(
    features: QuarticFeatures, products: np.ndarray, second: np.ndarray, to_white: np.ndarray
) -> np.ndarray:
    """The matrices (·, n, n) of z = `to_white` h, for the quadratics f = hᵀ M h."""
    n, size = to_white.shape
    upper = np.triu_indices(size)
    twice = np.where(upper[0] == upper[1], 1.0, 2.0)
    mean = second[upper][:-1]
    if features.inner.probes is None:  # choose an orthonormal basis of the quadratics in z
        first, other = np.triu_indices(n + 1)
        factors = np.vstack([to_white, _SKEW_WEIGHT / np.sqrt(2) * np.eye(size)[-1]])
        forms = factors[first, :, None] * factors[other, None, :]
        forms = (forms + forms.mT) / np.where(first == other, 2, np.sqrt(2))[:, None, None]
        coefficients = (forms[:-1, *upper] * twice)[:, :-1]
        products = products @ coefficients.T
    else:
        coefficients = features.inner.probes.matrix().T
    forms = symmetric(np.pad(coefficients, ((0, 0), (0, 1))) / twice, size)
    means = coefficients @ mean
    weighted = symmetric(np.column_stack([products.T, means]), size)  # E h hᵀ f
    cross = to_white @ (second - np.outer(second[-1], second[-1]))
    gaussian = means[:, None, None] * np.eye(n) + 2 * cross @ forms @ cross.T
    return to_white @ weighted @ to_white.T - gaussian


def diagonalize_jointly(matrices: np.ndarray) -> np.ndarray:
    """The rotation Q that makes every Qᵀ M Q most nearly diagonal, by Jacobi's method."""
    count, n, _ = matrices.shape
    rotation = np.eye(n)
    if n < 2:
        return rotation
    flat = matrices.reshape(count, -1)
    # The matrices of n sources span n dimensions, and the rest is noise.
    leading = np.linalg.eigh(flat @ flat.T)[1][:, -2 * n :]
    stack = (flat.T @ leading).reshape(n, n, -1)
    for _ in range(_SWEEPS):
        largest = 0.0
        for pair in combinations(range(n), 2):
            a, b = pair
            gap, off = stack[a, a] - stack[b, b], 2 * stack[a, b]
            angle = np.arctan2(2 * gap @ off, gap @ gap - off @ off) / 4
            largest = max(largest, abs(angle))
            if abs(angle) > _SETTLED:
                cosine, sine = np.cos(angle), np.sin(angle)
                for part in (stack, stack.swapaxes(0, 1), rotation.T):
                    part[a], part[b] = (
                        cosine * part[a] + sine * part[b],
                        cosine * part[b] - sine * part[a],
                    )
        if largest <= _SETTLED:
            break
    return rotation


def _check_separation(sketch: Sketched, matrices: np.ndarray) -> None:
    """Warn if the angle between two components is in doubt.

    Each pair's angle is fitted to the matrices' off-diagonal entries, so what is left of those
    gives its standard error.
    """
    count, n, _ = matrices.shape
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    signal = np.square(diagonals[:, :, None] - diagonals[:, None]).sum(axis=0)
    noise = np.square(matrices).mean(axis=0)
    # Between two Gaussians the gap on the diagonal is noise too, of four times that variance.
    error = np.sqrt(noise / np.maximum(signal - 4 * count * noise, 1e-300))
    weak = signal < (4 * count + 12 * np.sqrt(2 * count)) * noise
    gaussian = signal < 150 / max(sketch._totals.effective_rows, 1)
    doubtful = (gaussian | weak & (error > _MOST_ERROR / 2)) & ~np.eye(n, dtype=bool)
    if doubtful.any():
        warn(
            f"{doubtful.any(axis=1).sum()} of the {n} components are too near Gaussian to be told "
            "apart in this sketch, so they are mixed at random. Ask for fewer, or use more rows."
        )
