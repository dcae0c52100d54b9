"""What one Fourier feature says about the phase of each cluster in it.

A feature is y = Σ size × exp(iθ) + noise, a term for each cluster, and before y is seen each θ is
Gaussian. The posterior of one θ takes the sum of the other terms to be Gaussian in the plane, and
is integrated on a grid. All arrays are float32, with m a multiple of 16.
"""

from typing import Any

import numpy as np
from llvmlite.ir import IRBuilder
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import LANES, absolute, fma, load, sincos, single, store

_PAIRS = 13  # of nodes, one on each side of the prior's mean
_SPACING = 0.36  # in prior standard deviations
# A likelihood narrower than the grid could fall between nodes, so each cluster sees a little more
# noise: this share of (size × deviation)², along each axis. It vanishes as the phases settle.
GRID_NOISE = (0.7 * _SPACING) ** 2
WIDEST = 4.0  # radians. A wider prior is flat around the circle, and y does not move it.


@intrinsic
def _divide(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fdiv(*args)


@intrinsic
def _smaller(_: Any, a: Any, b: Any) -> Any:
    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return a(a, a), build


@inline
def _density(energy: Any) -> Any:
    """exp(−energy), to a small relative error even in the tails, where variances are decided."""
    x = _smaller(energy, single(40.0)) * single(-1 / 64)
    root = fma(x, fma(x, fma(x, single(1 / 24), single(1 / 6)), single(1 / 2)), single(1.0))
    root = fma(x, root, single(1.0))
    for _ in range(6):
        root = root * root
    return root


@inline
def _scatter(size: Any, lost: Any) -> Any:
    """(a, b) such that a term's covariance is a I − b F, with F the reflection in its mean."""
    spread = lost * (single(2.0) - lost)  # 1 − exp(−deviation²)
    round_part = single(0.5) * size * size * spread
    return round_part, round_part * (single(1.0) - spread)


@inline
def _integrate(gap: Any, inverse: Any, size: Any, deviation: Any, energies: Any) -> Any:
    """The mean and variance of x, whose prior is standard normal.

    The error is `gap` − size × (exp(i × deviation × x) − 1), and `inverse` holds the entries of
    its quadratic form.
    """
    least, diameter = single(np.inf), size + size
    for pair in range(_PAIRS):
        node = (pair + 0.5) * _SPACING
        # Half angles keep the digits of cos − 1 when the deviation is small.
        sine, cosine = sincos(deviation * single(node / (4 * np.pi)))
        along, chord = fma(diameter * sine, sine, gap[0]), diameter * sine * cosine
        shared, slope = fma(inverse[0] * along, along, single(node * node / 2)), inverse[1] * along
        for side, across in enumerate((gap[1] - chord, gap[1] + chord)):
            energy = fma(fma(inverse[2], across, slope), across, shared)
            store(energies, (2 * pair + side) * LANES, energy)
            least = _smaller(energy, least)
    mass = first = second = single(0.0)
    for pair in range(_PAIRS):
        node = (pair + 0.5) * _SPACING
        ahead = _density(load(energies, 2 * pair * LANES) - least)
        behind = _density(load(energies, (2 * pair + 1) * LANES) - least)
        mass = mass + (ahead + behind)
        first = fma(ahead - behind, single(node), first)
        second = fma(ahead + behind, single(node * node), second)
    mean = _divide(first, mass)
    return mean, absolute(_divide(second, mass) - mean * mean)


@kernel
def posterior(
    values: np.ndarray,
    noise: np.ndarray,
    turns: np.ndarray,
    deviations: np.ndarray,
    lost: np.ndarray,
    sizes: np.ndarray,
    terms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance (k, m) of each (θ − prior mean) / prior deviation.

    `values` (2, m) are the features, and `noise` (m,) their variances, both parts together. The
    rest are (k, m): the priors' means in `turns`, their `deviations` in radians, at most `WIDEST`,
    `lost` = 1 − exp(−deviation² / 2), and the terms' `sizes`. `terms` (k, 2, m) receives each
    term's prior mean.
    """
    count, length = turns.shape
    means, variances = np.empty_like(turns), np.empty_like(turns)
    energies = np.empty(2 * _PAIRS * LANES, np.float32)
    for start in range(0, length, LANES):
        real, imaginary = load(values, start), load(values, length + start)
        round_sum = single(0.5) * load(noise, start)
        skew_cos = skew_sin = single(0.0)
        for cluster in range(count):
            at = cluster * length + start
            sine, cosine = sincos(load(turns, at))
            size = load(sizes, at)
            expected = size - size * load(lost, at)
            store(terms, at + cluster * length, expected * cosine)
            store(terms, at + (cluster + 1) * length, expected * sine)
            real, imaginary = real - expected * cosine, imaginary - expected * sine
            round_part, skew = _scatter(size, load(lost, at))
            round_sum = round_sum + round_part
            skew_cos = fma(skew, cosine * cosine - sine * sine, skew_cos)
            skew_sin = fma(skew + skew, sine * cosine, skew_sin)
        for cluster in range(count):
            # Turn the plane so that this cluster's term is real, and take it out of the sums.
            at = cluster * length + start
            sine, cosine = sincos(load(turns, at))
            size, deviation = load(sizes, at), load(deviations, at)
            along = fma(real, cosine, imaginary * sine) - size * load(lost, at)
            across = imaginary * cosine - real * sine
            round_part, skew = _scatter(size, load(lost, at))
            cos2, sin2 = cosine * cosine - sine * sine, (sine + sine) * cosine
            reach = size * deviation
            # The factor keeps the covariance positive definite in spite of rounding.
            whole = fma(single(GRID_NOISE) * reach, reach, round_sum * single(1.00002) - round_part)
            a = _divide(fma(skew_cos, cos2, skew_sin * sin2) - skew, whole)
            b = _divide(skew_sin * cos2 - skew_cos * sin2, whole)
            half = _divide(single(0.5), whole * (single(1.0) - fma(a, a, b * b)))
            inverse = fma(half, a, half), half * (b + b), half - half * a
            mean, variance = _integrate((along, across), inverse, size, deviation, energies)
            store(means, at, mean)
            store(variances, at, variance)
    return means, variances
