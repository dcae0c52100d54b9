"""The covariance of random Fourier features, for kernel PCA.

Plain random features have an error of 1 / √m in the kernel, which mixes components whose variances
are close. So the sinusoids are combined, by regression, to follow the leading eigenfunctions of the
exact kernel on the pilot. That also leaves only a few dozen numbers a row to multiply.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from dask_sketch.errors import warn
from dask_sketch.features.base import Request
from dask_sketch.features.covariance import CovarianceFeatures, whole_size
from dask_sketch.features.lifted import LiftedFeatures, dense_rows, unpacked
from dask_sketch.features.nystrom import Probes
from dask_sketch.features.operators import Operator
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import as_floats
from dask_sketch.kernels.lifting import rounded_waves
from dask_sketch.kernels.simd import LANES, round_up
from dask_sketch.store import Record

_LANDMARKS = 2048  # rows of the pilot on which the exact kernel is formed
_MOST_ROWS = 6144  # of the pilot, in the regression
_SPARE_FUNCTIONS = 24  # beyond 2k, from which the whole pass corrects the pilot's components
_FREQUENCIES = 64, 128, 256, 512, 1024, 2048  # tried in turn
_PLAIN_FREQUENCIES = 128  # with no pilot; privacy noise grows with their number
_RIDGES = 1e-1, 1e-3, 1e-5  # penalties to try; rows that were held out choose one
_WANTED, _TOLERATED = 0.005, 0.03  # unexplained shares of a component's variance on unseen rows
_BATCH_VALUES = 2**16  # sinusoids at a time, which stay in cache
# Two vectors of whole numbers no longer than this have an exact product in float32.
_LENGTH = 2.0**12
_FARTHEST = 1e6  # in working units: float32 has no phase left there, and more could overflow


@dataclass(frozen=True, eq=False, repr=False)
class KernelFeatures(LiftedFeatures):
    """Φ(x) is the upper triangle of v vᵀ, where v is ψ(x), centred and scaled, and then a one.

    ψ(x) · ψ(y) is near exp(−`gamma` ‖x − y‖²), up to centring. With w(x) the cosines and sines of
    `operator`, rounded to whole numbers, ψ(x) is w(x) `basis` × `gains`, or w(x) × `gains`.
    """

    kind = "kernel"
    _options = ("operator", "gamma")
    _privacy_refusal = None

    gamma: float
    operator: Operator  # in turns for each working unit
    basis: np.ndarray | None  # int16 (2 × frequencies, p)
    gains: np.ndarray  # (p,)

    def __post_init__(self) -> None:
        sinusoids, length = 2 * self.operator.size, self.inner.n_columns - 1
        if not (
            self.operator.inputs == self.n_columns
            and self.operator.size % LANES == 0
            and self.inner.probes is None
            and self.gains.shape == (length,)
            and np.isfinite(self.gains).all()
            and (
                sinusoids == length
                if self.basis is None
                else self.basis.shape == (sinusoids, length)
            )
        ):
            raise ValueError("The arrays do not describe random Fourier features.")
        super().__post_init__()

    @classmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> KernelFeatures:
        space = Space.of(pilot, standardize=request.standardize)
        total = float(np.sum(pilot.variance / space.scale**2)) or 1.0
        unit = 1.0 if space.standardized else float(space.scale[0]) ** 2
        gamma = 1 / total if request.gamma is None else request.gamma * unit  # in working units
        length = _length(request)
        if len(pilot.weights) <= 2:  # two rows stand in for private data
            count = _PLAIN_FREQUENCIES if length is None else max(length // 32, 1) * LANES
            operator, basis = _draw(request, space, count, gamma, rng), None
            gains = np.full(2 * count, 1 / (_amplitude(count) * math.sqrt(count)))
            center, spread = np.zeros(2 * count), np.ones(2 * count)
        else:
            rows, weights = dense_rows(pilot, rng)
            points, weights = _padded(space.to_working(rows[:_MOST_ROWS]), weights, rng)
            length = length or 2 * request.k + _SPARE_FUNCTIONS
            targets = _eigenfunctions(points, weights, gamma, length, rng)
            # Sinusoids that hardly vary over the data would be lost to rounding.
            operator, basis, gains = _regress(
                request, space, points, targets, max(gamma, 0.1 / total), rng
            )
            lifted = _sinusoids(operator, points) @ basis * gains
            center = weights @ lifted
            spread = np.sqrt(weights @ np.square(lifted - center))
            spread = np.maximum(spread, 1e-6 * spread.max() or 1.0)
        spread = np.append(spread, 1.0 if basis is not None else 2.0)
        inner = CovarianceFeatures(Space(np.append(center, 0.0), spread, spread), None, request.k)
        # One empty probe, as only the columns' moments are wanted.
        probe = Probes(np.zeros((space.n_columns, 1), np.int32), np.array([2.0**-20]))
        linear = CovarianceFeatures(space, None, request.k, probe)
        return cls(space, None, request.k, inner, linear, gamma / unit, operator, basis, gains)

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def reach(self) -> float:
        """A bound on the length of v, wherever the row lies."""
        space, count = self.inner.space, self.operator.size
        # A sine and a cosine are each within 1e-6, and then rounded by up to a half.
        sinusoids = math.sqrt(count) * (_amplitude(count) * (1 + 4e-6) + math.sqrt(0.5))
        factors = np.abs(self.gains / space.spread[:-1])
        if self.basis is None:
            growth = float(factors.max())
        else:  # the Frobenius norm, with room for a float32 product that is not exact
            growth = float(np.linalg.norm(self.basis * factors)) * (1 + count * 2.0**-21)
        longest = math.hypot(sinusoids * growth, 1 / space.spread[-1])
        return (longest + float(np.linalg.norm(space.center / space.spread))) * (1 + 1e-9)

    def transform(self, X: Any) -> np.ndarray:
        """Φ of each row of `X`: (n, d) to (n, m)."""
        return self.inner.transform(self._lift(as_floats(self._check_rows(X))))

    @cached_property
    def _floats(self) -> np.ndarray | None:
        return None if self.basis is None else self.basis.astype(np.float32)

    def _lift(self, rows: np.ndarray) -> np.ndarray:
        out = np.ones((len(rows), self.inner.n_columns))
        step = max(_BATCH_VALUES // self.operator.size, 128)
        for start in range(0, len(rows), step):
            with np.errstate(over="ignore"):
                sinusoids = _sinusoids(
                    self.operator, self.space.to_working(rows[start : start + step])
                )
            combined = sinusoids if self._floats is None else sinusoids @ self._floats
            np.multiply(combined, self.gains, out=out[start : start + step, :-1])
        return out

    def _sums(self, inner: Totals, linear: Totals) -> Exact:
        return inner.sums

    def _lifted_moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of ψ."""
        space = self.inner.space
        products = unpacked(self.inner, values) * np.outer(space.spread, space.spread)
        shift = products[:-1, -1]
        return space.center[:-1] + shift, products[:-1, :-1] - np.outer(shift, shift)

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        moments = totals.moments(self.space)
        if moments is None or not moments.variance.any():
            return False
        # The functions vanish away from the pilot, so rows elsewhere lower their variance.
        variances = np.diagonal(self._lifted_moments(self._values(totals))[1])[: self.k]
        ratio = variances.sum() / np.sum(self.inner.space.spread[: len(variances)] ** 2)
        spread = np.sum(moments.variance / self.space.scale**2)
        expected = np.sum(pilot.variance / self.space.scale**2)
        return not (0.8 < ratio < 1.25 and 0.8 * expected < spread < 1.25 * expected)

    def _own_record(self) -> Record:
        record = super()._own_record().with_part("operator", self.operator.to_record())
        record.attrs["gamma"], record.arrays["gains"] = self.gamma, self.gains
        if self.basis is not None:
            record.arrays["basis"] = self.basis
        return record

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        return super()._own_fields(record) | {
            "gamma": float(record.attrs["gamma"]),
            "operator": Operator.from_record(record.part("operator")),
            "basis": record.arrays.get("basis"),
            "gains": record.arrays["gains"],
        }


def _length(request: Request) -> int | None:
    """The length of ψ that the size allows, if one is given."""
    if request.size is None:
        return None
    if request.size < whole_size(request.k + 1):
        raise ValueError(
            f"size={request.size:,} is too small for {request.k:,} kernel components. Leave size "
            f"out, or pass at least {whole_size(request.k + 1):,}."
        )
    return (math.isqrt(8 * request.size + 1) - 1) // 2 - 1


def _amplitude(count: int) -> float:
    """The most by which `count` sines and cosines can be scaled, and rounded, within `_LENGTH`."""
    return _LENGTH / math.sqrt(count) - 1


def _draw(
    request: Request, space: Space, count: int, gamma: float, rng: np.random.Generator
) -> Operator:
    radii = np.sqrt(2 * gamma * rng.chisquare(space.n_columns, round_up(count))) / (2 * np.pi)
    return Operator.draw(request.operator, space.n_columns, np.minimum(radii, 1e9), rng)


def _sinusoids(operator: Operator, points: np.ndarray) -> np.ndarray:
    turns = operator.apply(np.clip(points, -_FARTHEST, _FARTHEST))
    out = np.empty((len(points), 2 * operator.size), np.float32)
    rounded_waves(turns, _amplitude(operator.size), out)
    return out


def _padded(
    points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A short pilot, and then weightless points near its rows, on which to learn and test too."""
    weights = weights[: len(points)] / weights[: len(points)].sum()
    extra = max(min(_LANDMARKS, 16 * len(points)) - len(points), 0)
    near, first, second = points[rng.integers(len(points), size=(3, extra))]
    return np.vstack([points, near + 0.1 * (first - second)]), np.pad(weights, (0, extra))


def _eigenfunctions(
    points: np.ndarray, weights: np.ndarray, gamma: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` principal scores of `points`, under the exact kernel on the first of them."""
    chosen = np.flatnonzero(weights)[:_LANDMARKS]
    landmarks, root = points[chosen], np.sqrt(weights[chosen] / weights[chosen].sum())[:, None]

    def kernel(rows: np.ndarray) -> np.ndarray:
        """The kernel less one, which keeps its digits at a small gamma. Centring drops the one."""
        squares = rows @ (-2 * landmarks.T)
        squares += np.sum(rows**2, axis=1)[:, None]
        squares += np.sum(landmarks**2, axis=1)
        return np.expm1(-gamma * np.maximum(squares, 0, out=squares), out=squares)

    def centred(vectors: np.ndarray) -> np.ndarray:
        return vectors - root @ (root.T @ vectors)

    gram = kernel(landmarks)
    span = rng.standard_normal((len(chosen), count + 8))
    for _ in range(5):  # subspace iteration
        span = np.linalg.qr(span)[0]
        basis, span = span, centred(root * (gram @ (root * centred(span))))
    variances, axes = np.linalg.eigh(basis.T @ span)
    order = np.argsort(-variances)[:count]
    real = variances[order] > max(1e-12 * variances.max(), 1e-200)
    factors = real / np.sqrt(np.where(real, variances[order], 1.0))
    coefficients = root * centred(basis @ axes[:, order]) * factors
    parts = np.array_split(points, math.ceil(len(points) / 256))
    return np.vstack([kernel(part) @ coefficients for part in parts])


def _regress(
    request: Request,
    space: Space,
    points: np.ndarray,
    targets: np.ndarray,
    gamma: float,
    rng: np.random.Generator,
) -> tuple[Operator, np.ndarray, np.ndarray]:
    """The fewest sinusoids that give the leading `targets` on new rows, with basis and gains."""
    tested = np.arange(len(points)) >= len(points) - max(len(points) // 8, 1)
    targets = targets - targets[~tested].mean(axis=0)
    variances = np.mean(targets**2, axis=0)
    variances = np.maximum(variances, 1e-4 * variances.max() or 1.0)  # fainter ones matter less
    error, count = np.inf, 0
    for trial in _FREQUENCIES:
        # The error falls about as 1 / frequencies, which rules some out untried.
        if count and trial < min(count * math.sqrt(error / _WANTED), _FREQUENCIES[-2]):
            continue
        count, operator = trial, _draw(request, space, trial, gamma, rng)
        sinusoids = _sinusoids(operator, points) / _LENGTH
        sinusoids -= sinusoids[~tested].mean(axis=0)
        fits = _ridge(sinusoids[~tested].astype(np.float64), targets[~tested])
        errors = np.mean(np.square(sinusoids[tested] @ fits - targets[tested]), axis=1) / variances
        error = float(errors.min(axis=0)[: request.k].max())
        if error < (_WANTED if count < _FREQUENCIES[-2] else _TOLERATED / 2):
            break
    if error > _TOLERATED:
        warn(
            f"The kernel is too narrow to sketch well: random features miss {min(error, 1):.0%} of "
            f"one of the first {request.k} components. Lower gamma, or ask for fewer."
        )
    best = fits[errors.argmin(axis=0), :, np.arange(targets.shape[1])].T
    lengths = np.linalg.norm(best, axis=0)
    factors = (_LENGTH - math.sqrt(count)) / np.where(lengths > 0, lengths, 1.0)
    return operator, np.rint(best * factors).astype(np.int16), 1 / (factors * _LENGTH)


def _ridge(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The coefficients for each of `_RIDGES`, through the smaller Gram matrix."""
    tall = len(inputs) >= inputs.shape[1]
    gram, right = (inputs.T @ inputs, inputs.T @ targets) if tall else (inputs @ inputs.T, targets)
    # Many sinusoids are tried only for a kernel of high rank, which the strongest ridge suits.
    ridges = _RIDGES if len(gram) <= 1024 else _RIDGES[:1]
    shifted = (gram + ridge * np.eye(len(gram)) for ridge in ridges)
    fits = np.stack([linalg.cho_solve(linalg.cho_factor(each), right) for each in shifted])
    return fits if tall else inputs.T @ fits
