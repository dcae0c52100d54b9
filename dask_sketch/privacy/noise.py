"""`Budget`: spends shares of (ε, δ) on statistics, with OpenDP's exact samplers."""

from __future__ import annotations

import copy
import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dask_sketch.core.receipt import Step
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy.accounting import boundary, gaussian_mu
from dask_sketch.privacy.sensitivity import Bound
from dask_sketch.threads import in_parallel

if TYPE_CHECKING:
    from dask_sketch.privacy.statistics import Statistic

_MARGIN = 1 + 1e-6  # on every noise scale: far more than floating point can lose in calibration
# Discrete Gaussian noise of variance s² + 8² is continuous noise of variance s² followed by a
# random rounding, to within a factor of 1 + 1e-540 on each outcome. So it is as private.
_SMOOTHING = 8.0
_INT64 = 2**63 - 1
_CYCLES_PER_DRAW = 5e4
_switch = threading.Lock()


def perturb(integers: np.ndarray, scale: float, gaussian: bool) -> np.ndarray:
    """int64 `integers`, plus discrete Gaussian or Laplace noise from a secure generator."""
    import opendp.prelude as dp
    from opendp.mod import GLOBAL_FEATURES

    with _switch:  # "contrib" is a switch for the whole process, and belongs to the user
        was_on = "contrib" in GLOBAL_FEATURES
        dp.enable_features("contrib")
        try:
            domain = dp.vector_domain(dp.atom_domain(T="i64"))
            if gaussian:
                measurement = dp.m.make_gaussian(domain, dp.l2_distance(T="f64"), scale)
            else:
                measurement = dp.m.make_laplace(domain, dp.l1_distance(T="i64"), scale)
        finally:
            if not was_on:
                dp.disable_features("contrib")
    noisy = np.empty(len(integers), np.int64)

    def draw(start: int, stop: int) -> None:
        noisy[start:stop] = measurement(integers[start:stop])

    in_parallel(draw, len(integers), _CYCLES_PER_DRAW * len(integers))
    return noisy


def on_grid(sums: Exact, exponent: int) -> np.ndarray:
    """`sums` in whole units of 2^`exponent`, rounded down and held inside int64.

    No floating point is involved. Holding a value inside a range never widens a difference.
    """
    whole = np.zeros(len(sums), object)
    for digit in sums.digits[::-1]:
        whole = (whole << 32) + digit.astype(object)
    shift = 32 * sums.lowest - exponent
    whole = whole << shift if shift >= 0 else whole >> -shift
    return np.clip(whole, -_INT64, _INT64).astype(np.int64)


class Budget:
    """Laplace noise if `delta` is zero, and Gaussian noise otherwise.

    Shares are of a whole release, and (`epsilon`, `delta`) pays for `portion` of it. A share may
    be chosen from earlier noisy results: both ε and μ² add up under such choices. Neighbours
    differ in up to `rows` rows. `pay` is told each share before its noise is drawn.
    """

    def __init__(
        self,
        epsilon: float,
        delta: float,
        replace: bool,
        portion: float = 1.0,
        *,
        rows: int = 1,
        pay: Callable[[float], None] | None = None,
    ) -> None:
        self.gaussian, self.replace, self.rows = delta > 0, replace, rows
        self.left = portion
        self.steps: list[Step] = []
        self._whole = (gaussian_mu(epsilon, delta) ** 2 if delta else epsilon) / portion
        self._pay = pay
        self._owner: tuple[Budget, str, float] | None = None  # for a part: its whole, name, share

    @property
    def spent(self) -> float:
        """The share that its steps have taken so far."""
        return math.fsum(step.share for step in self.steps)

    def part(self, name: str, share: float) -> Budget:
        """Set `share` aside, as a budget of its own. This one pays for its steps and lists them."""
        self._take(share)
        part = copy.copy(self)
        part.left, part.steps, part._whole = 1.0, [], self._whole * share
        part._owner = self, name, share
        return part

    def _take(self, share: float) -> None:
        if not 0 < share <= self.left * (1 + 1e-12):
            raise RuntimeError("The shares of a release add up to more than its budget.")
        self.left -= share

    def _record(self, step: Step) -> None:
        """Pay for a step whose noise is about to be drawn."""
        if self._owner is not None:
            owner, name, share = self._owner
            name = f"{name} sketch, {step.name}"
            owner._record(dataclasses.replace(step, name=name, share=share * step.share))
        elif self._pay is not None:
            self._pay(step.share)
        self.steps.append(step)

    def scale(self, bound: Bound, share: float) -> float:
        """The noise scale that makes a statistic with this `bound` cost `share`."""
        # Change the rows one at a time: their ε add up, and so do their μ, which is not μ².
        allowed = self._whole * share / self.rows ** (2 if self.gaussian else 1)
        sensitivity = bound.sensitivity(self.gaussian, self.replace)
        if self.gaussian:
            needed = sensitivity / math.sqrt(allowed)
            return _MARGIN * math.hypot(needed, _SMOOTHING * 2.0**bound.grid)
        worst = sensitivity / allowed
        if bound.chance < 1:
            worst = boundary(
                lambda scale: bound.masked_loss(scale, self.replace) <= allowed,
                worst,
                worst * bound.chance / 2,
            )
        return _MARGIN * worst

    def deviation(self, bound: Bound, share: float) -> float:
        """The standard deviation of that noise."""
        return self.scale(bound, share) * (1 if self.gaussian else math.sqrt(2))

    def share_for(self, bound: Bound, deviation: float) -> float:
        """The share at which the noise has this standard deviation."""
        return (self.deviation(bound, 1.0) / deviation) ** (2 if self.gaussian else 1)

    def release(
        self, statistic: Statistic, sums: Sequence[Exact], share: float
    ) -> tuple[np.ndarray, float]:
        """The noisy sums, one row for each group, and the standard deviation of the noise."""
        self._take(share)
        bound, unit = statistic.bound.across(len(sums)), statistic.unit
        scale = self.scale(bound, share)
        sensitivity = self.rows * bound.sensitivity(self.gaussian, self.replace)
        self._record(Step(statistic.name, share, sensitivity * unit, scale * unit))
        integers = np.concatenate([on_grid(part, bound.grid) for part in sums])
        noisy = perturb(integers, math.ldexp(scale, -bound.grid), self.gaussian)
        values = np.ldexp(noisy.astype(float), bound.grid).reshape(len(sums), -1)
        return values, self.deviation(bound, share)
