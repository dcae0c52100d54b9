"""The sums that a private release may take of the rows. Each states its own bound."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_sketch.core.receipt import FEATURE_SUMS
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.projected import ProjectedFeatures
from dask_sketch.features.sampling import Sampling
from dask_sketch.kernels.clip import BITS, sum_offsets
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import as_floats
from dask_sketch.privacy import sensitivity
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.sensitivity import Bound, Mask

_STEP = 2.0**-BITS
_OCTAVES = 32  # of distance, below the farthest that the domain allows


class Clipped(NamedTuple):
    """Finite rows that `Domain.confine` has moved."""

    rows: np.ndarray
    distances: np.ndarray
    weights: np.ndarray | None  # in (0, 1]

    def factors(self) -> np.ndarray:
        return np.ones(len(self.rows)) if self.weights is None else self.weights

    def whole_weights(self) -> np.ndarray:
        return np.rint(self.factors() * 2.0**BITS).astype(np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Dense rows as they were read, with weights in (0, 1]."""

    domain: Domain
    rows: np.ndarray
    weights: np.ndarray | None

    @property
    def clipped(self) -> Clipped:
        """The finite rows, moved into the domain once for all the statistics that ask."""
        if "_clipped" not in vars(self):  # `cached_property` has one lock for every thread
            (rows, distances), weights = self.domain.confine(self.rows), self.weights
            finite = ~np.isnan(distances)
            if not finite.all():
                rows, distances = rows[finite], distances[finite]
                weights = None if weights is None else weights[finite]
            vars(self)["_clipped"] = Clipped(rows, distances, weights)
        return vars(self)["_clipped"]


class Statistic:
    """A sum over rows, to which no row adds more than `bound` allows."""

    name: str
    bound: Bound
    unit = 1.0  # of the sums, on a receipt

    def __call__(self, clipped: Clipped) -> Exact:
        raise NotImplementedError

    def of_batch(self, batch: Batch) -> Exact:
        """The sums of rows that have yet to be clipped."""
        return self(batch.clipped)


def secret_integers(count: int) -> np.ndarray:
    """uint64 values from the system's secure generator. No seed repeats them."""
    return np.frombuffer(bytearray(os.urandom(8 * count)), np.uint64)


class Count(Statistic):
    """The number of rows, or their total weight."""

    bound = Bound(1.0, 1.0, 1.0, 1, 0.0, single=True)

    def __init__(self, name: str, *, weighted: bool) -> None:
        self.name, self.weighted = name, weighted

    def __call__(self, clipped: Clipped) -> Exact:
        if self.weighted:
            return Exact.from_integers(clipped.whole_weights().sum(keepdims=True), -BITS)
        return Exact.from_integers(np.array([len(clipped.rows)]))

    def of_batch(self, batch: Batch) -> Exact:
        # Clipping takes ten times as long as this check, and drops no finite row.
        if batch.weights is None and np.isfinite(as_floats(batch.rows)).all():
            return Exact.from_integers(np.array([len(batch.rows)]))
        return self(batch.clipped)


class Offsets(Statistic):
    """Each column's offset from the domain's centre, or its square, in units of the reach."""

    def __init__(self, name: str, domain: Domain, *, squared: bool = False) -> None:
        self.name, self.squared = name, squared
        self.center, self.length = domain.center.copy(), domain.unit * domain.reach
        d = self.center.size
        self.bound = Bound(
            1.0 if squared else math.sqrt(d), 1.0, 1.0, d, _STEP, opposed=not squared
        )

    def __call__(self, clipped: Clipped) -> Exact:
        center, length = self.center.copy(), self.length.copy()  # unpickled, they may be read-only
        sums = sum_offsets(clipped.rows, clipped.factors(), center, length, self.squared)
        return Exact.from_integers(sums, -BITS)


class Distances(Statistic):
    """A histogram of the distances from the domain's centre, even in their logarithm."""

    name = "spread"
    bound = Bound(1.0, 1.0, 1.0, 1, 0.0)

    def __init__(self, domain: Domain, per_octave: int) -> None:
        self.tops = domain.radius * 2.0 ** (np.arange(-_OCTAVES * per_octave, 1) / per_octave)

    def __call__(self, clipped: Clipped) -> Exact:
        sums = np.zeros(len(self.tops), np.int64)
        np.add.at(sums, np.searchsorted(self.tops[:-1], clipped.distances), clipped.whole_weights())
        return Exact.from_integers(sums, -BITS)


class Features(Statistic):
    """The sums of a feature map, with a fresh secret mask for every row.

    `domain` must be centred as `features` is, unless they are made of sinusoids, which are bounded
    anywhere.
    """

    name = FEATURE_SUMS

    def __init__(self, features: Any, sampling: Sampling, domain: Domain) -> None:
        sensitivity.check_provable(features.kind)
        self.features, self.sampling = features, sampling
        self.doubled: np.ndarray | None = None  # entries that count twice; see `covariance_bound`
        mask = Mask(1.0, features.size)
        if isinstance(features, ProjectedFeatures):
            sensitivity.check_operator(features.operator, features.space.basis)
            mask = Mask.of(sampling, features.size, features.operator.width)
        self.chance = mask.chance  # that a given row reaches a given feature
        if isinstance(features, FourierFeatures):
            self.bound = sensitivity.wave_bound(mask, features.dither is not None)
            self.unit = 1.0 if features.dither is None else math.sqrt(0.5)
            return
        if features.kind == "kernel":
            self.bound = sensitivity.covariance_bound(features.inner, features.reach)
            self.doubled, self.unit = np.not_equal(*np.triu_indices(features.inner.n_columns)), 0.5
            return
        if not np.array_equal(domain.center, features.center):
            raise RuntimeError("The rows are clipped about a point that is not the map's centre.")
        reach = domain.reach * float((domain.unit / features._working_unit).max())
        if features.kind == "quadratic":
            self.bound = sensitivity.quadratic_bound(features, mask, reach)
            return
        self.bound = sensitivity.covariance_bound(features, reach)
        if features.probes is None:
            self.doubled, self.unit = np.not_equal(*np.triu_indices(features.n_columns)), 0.5

    def __call__(self, clipped: Clipped) -> Exact:
        count = len(clipped.rows)
        keys = secret_integers(count) if self.chance < 1 else np.zeros(count, np.uint64)
        # The kernel's other totals are exact facts about the rows, and go no further.
        sums = self.features._accumulate(clipped.rows, clipped.weights, keys, self.sampling).sums
        return (
            sums if self.doubled is None else sums + Exact(sums.digits * self.doubled, sums.lowest)
        )

    def estimate(self, noisy: np.ndarray, deviation: float) -> tuple[np.ndarray, float]:
        """The sums that every row reaching every feature would give, and the variance of each."""
        if self.doubled is None:
            variance = self.bound.parts * (self.unit * deviation / self.chance) ** 2
            return noisy / self.chance, variance
        factors = np.where(self.doubled, 0.5, 1.0)
        return noisy * factors, deviation**2 * float(np.mean(factors**2))
