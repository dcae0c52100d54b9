"""How far one row can move a sum. docs/privacy-proofs.md derives each bound."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketch.features.base import class_of
from dask_sketch.features.operators import Operator
from dask_sketch.features.sampling import Sampling
from dask_sketch.kernels import batches, draws

_GRID_BITS = (
    22  # noise is drawn this far below a row's largest term, which leaves room for 2^40 rows
)
_WAVE = 1 + 4e-6  # the kernel's sine and cosine are each within 1e-6, and are then rounded
_SINGLE = 2.0**-23  # twice the relative error of one float32 operation


@dataclass(frozen=True)
class Bound:
    """Limits on the term that one row, of weight at most one, adds to a vector of sums."""

    l1: float
    l2: float
    peak: float  # on one feature, in ℓ1
    entries: int  # that it can touch
    rounding: float  # of each entry, by the kernel
    opposed: bool = False  # whether two rows' terms can have a negative inner product
    single: bool = False  # whether the vector is one sum of terms that are never negative
    parts: int = 1  # entries in one feature
    chance: float = 1.0  # that a feature is computed, where each is drawn on its own

    @property
    def grid(self) -> int:
        """The power of two in whose multiples the sums are released."""
        return math.frexp(self.peak)[1] - _GRID_BITS

    @property
    def _slack(self) -> float:
        return self.rounding + 2.0**self.grid

    def across(self, n_groups: int) -> Bound:
        """The bound for several groups' sums, end to end. A replaced row may change its group."""
        return self if n_groups == 1 else replace(self, single=False)

    def sensitivity(self, euclidean: bool, replaced: bool) -> float:
        """The most that the released sums differ between neighbours, in ℓ2 or ℓ1."""
        rows = 2 if replaced and not self.single else 1
        if not euclidean:
            return rows * (self.l1 + self.entries * self._slack)
        factor = rows if self.opposed else math.sqrt(rows)
        return factor * self.l2 + rows * math.sqrt(self.entries) * self._slack

    def masked_loss(self, scale: float, replaced: bool) -> float:
        """The ε of Laplace noise of this `scale`, averaged over secret Bernoulli masks."""
        peak = self.peak + self.parts * self._slack
        step, chance = peak / scale, self.chance
        # log E exp(±step × drawn), in forms that neither overflow nor lose small values.
        up = step + math.log1p((1 - chance) * math.expm1(-step))
        down = math.log1p(chance * math.expm1(-step))
        features = self.sensitivity(False, False) / peak
        return features * up - (self.entries / self.parts * down if replaced else 0.0)


@dataclass(frozen=True)
class Mask:
    """The features that a row is given: each with `chance`, and never more than `most`."""

    chance: float
    most: int
    blocks: int | None = None  # if they come in whole blocks, how many
    independent: bool = False

    @classmethod
    def of(cls, sampling: Sampling, size: int, width: int) -> Mask:
        """The masks that the kernel draws, for `size` features in blocks of `width`."""
        scheme, count = sampling.resolve(size, width)
        if scheme == draws.ALL:
            return cls(1.0, size)
        if scheme == draws.BLOCK:
            return cls(count / -(-size // width), count * width, count)
        if scheme == draws.UNIFORM:
            return cls(count / size, count)
        return cls(count / size, size, independent=True)


def check_provable(kind: str) -> None:
    """Refuse a kind of sketch for which no bound is derived."""
    if refusal := class_of(kind)._privacy_refusal:
        raise ValueError(refusal)


def wave_bound(mask: Mask, quantized: bool = False) -> Bound:
    """For Fourier features, each a point on the unit circle; quantized, a corner (±1, ±1)."""
    length = math.sqrt(2) if quantized else _WAVE
    peak = math.sqrt(2) * length
    return Bound(
        l1=peak * mask.most,
        l2=length * math.sqrt(mask.most),
        peak=peak,
        entries=2 * mask.most,
        rounding=2.0**-batches.WAVE_BITS,
        opposed=True,
        parts=2,
        chance=mask.chance if mask.independent else 1.0,
    )


def check_operator(operator: Operator, basis: np.ndarray | None) -> None:
    """Refuse a map, such as one from another holder, on which float32 could overflow."""
    entries = np.abs(operator.entries).astype(float)
    stages = [entries.max()] if operator.name == "dense" else entries.max(axis=(0, 2))
    growth = math.prod(max(stage * math.sqrt(operator.stride), 1.0) for stage in stages)
    growth *= 1.0 if basis is None else max(float(np.linalg.norm(basis.astype(float))), 1.0)
    gain = float(np.abs(operator.gains).max())
    if not growth * max(gain, 1e-9) < 1e20 or gain > 1e20:  # the kernel's rows reach 2^52
        raise ValueError(
            "The feature map has frequencies too large to compute with, so no privacy can be "
            "promised. Use a map that dask-sketch made."
        )


def _spectral_norm(matrices: np.ndarray) -> np.ndarray:
    """An upper bound on the largest singular value of each matrix."""
    wide = matrices if matrices.shape[-2] <= matrices.shape[-1] else matrices.mT
    return np.sqrt(np.linalg.eigvalsh(wide @ wide.mT)[..., -1]) * (1 + 1e-7)


def quadratic_bound(features: Any, mask: Mask, reach: float) -> Bound:
    """For the squared projections of a row within `reach` of the centre, in working units."""
    operator, space = features.operator, features.space
    matrix, width = operator.matrix(), operator.width
    lengths = np.linalg.norm(matrix, axis=0)
    # The error of a float32 projection, for each unit of the row's and the column's length. It is
    # counted twice, as `matrix` came from the same arithmetic.
    if operator.name == "dense":
        error = np.full(operator.size, (operator.inputs + 8) * _SINGLE) * lengths
        size_error = float(np.linalg.norm(error))
    else:
        stages = np.abs(operator.entries).max(axis=2).astype(float) * math.sqrt(width)
        growth = np.repeat(stages.prod(axis=1), width)[: operator.size] * np.abs(operator.gains)
        error = (3 * math.log2(width) + 8) * _SINGLE * growth * (1 + math.sqrt(operator.inputs))
        size_error = float(error.max()) * math.sqrt(len(stages))
    longest = float((lengths + error).max())
    gain = min(
        float(_spectral_norm(matrix)) + size_error,
        float(np.linalg.norm(np.sort(lengths + error)[-mask.most :])),
    )
    if mask.blocks is not None:
        padded = np.pad(matrix, ((0, 0), (0, -operator.size % width)))
        each = _spectral_norm(padded.reshape(len(matrix), -1, width).transpose(1, 0, 2))
        gain = min(gain, float(np.linalg.norm(np.sort(each)[-mask.blocks :])) + size_error)

    # A row too long for the kernel is halved, up to 2^8 times more than needed, and then its
    # terms are rounded more coarsely.
    stretch = reach * math.hypot(1, float((space.scale / space.spread).max()))
    excess = stretch**2 / batches.MAX_SQUARED_NORM
    rounding = 2.0**-batches.SQUARE_BITS * (2.0**18 * excess if excess > 0.99 else 1.0)
    widening = 1 + 8 * _SINGLE
    if space.basis is not None:
        basis = space.basis.astype(float)
        widening *= _spectral_norm(basis) + (len(basis) + 16) * _SINGLE * np.linalg.norm(basis)
    largest = longest * widening * min(reach, math.sqrt(batches.MAX_SQUARED_NORM))
    reach *= widening
    if not 0 < largest**2 < 2.0**25.9:  # the kernel adds 2^17 rows in units of 2^-20, in int64
        raise ValueError(
            "The bounds or norm are too wide for the scale of this feature map: its sums could "
            "overflow. Pass tighter ones."
        )
    l1, peak = float(gain * reach) ** 2, float(longest * reach) ** 2
    chance = mask.chance if mask.independent else 1.0
    return Bound(l1, math.sqrt(l1 * peak), peak, mask.most, rounding, chance=chance)


def covariance_bound(features: Any, reach: float) -> Bound:
    """For a row v within `reach` of the centre, in spreads.

    The whole covariance is the upper triangle of v vᵀ, with the entries off the diagonal doubled:
    each stands for two, and doubling them halves the variance of their noise.
    """
    d = features.n_columns
    # The kernel rounds the row and its projections, and then multiplies exactly.
    step = max(2.0**-20, 2.0**-26 * reach) * 1.01
    length = reach * (1 + 1e-12) + step * math.sqrt(d)
    if features.probes is None:
        return Bound(d * length**2, math.sqrt(2) * length**2, length**2, features.size, 0.0)
    matrix = features.probes.matrix().astype(float)
    count = matrix.shape[1]
    projected = float(_spectral_norm(matrix)) * length + 2 * step * math.sqrt(count)
    longest = float(np.linalg.norm(matrix, axis=0).max()) * length + 2 * step
    l2 = length * projected
    return Bound(math.sqrt(d * count) * l2, l2, length * longest, features.size, 0.0, opposed=True)
