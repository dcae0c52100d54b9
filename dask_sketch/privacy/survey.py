"""Paid estimates of where the rows lie, so that loose bounds work as well as tight ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import special

from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.statistics import Count, Distances, Offsets, Statistic


class Source(Protocol):
    """The rows, as a survey may ask about them: `count`, `thin`, and then any `sums`."""

    def count(self, capacity: int) -> Exact:
        """The number of rows with a listed group and a valid weight. It may hold `capacity`."""

    def thin(self, share: float) -> None:
        """From now on, use each row with this chance, independently of the others."""

    def sums(self, domain: Domain, asked: Sequence[Statistic]) -> Sequence[Exact]:
        """The exact sums of these statistics, over the rows clipped to `domain`."""


MOST = 0.25  # of a release's budget, that a survey may take
_COUNT_SHARE = 0.01
_LEAST_SHARE, _MOST_SHARE = 0.002, 0.045  # for each other statistic
_CENTER_ERROR = 0.005  # aimed for, as a share of the radius
_FALSE_BIN = 1e-3  # the chance that noise alone fills some bin of the histogram
_ROUNDS = 5
_HELD_VALUES = 2**26  # the most that the driver holds: 256 MB in float32
# A sample this small is quick to go over, whatever the noise.
_QUICK_VALUES, _QUICK_ROWS = 2**22, 2**18
_MOST_SHORTFALL = 8  # how many times fewer rows than the noise calls for are still worth a sample


def _within(share: float) -> float:
    return min(max(share, _LEAST_SHARE), _MOST_SHARE)


def _center_share(budget: Budget, offsets: Statistic, weight: float) -> float:
    wanted = _CENTER_ERROR * weight / math.sqrt(offsets.bound.entries)
    return _within(budget.share_for(offsets.bound, wanted))


def _spread_share(budget: Budget, weight: float) -> float:
    return _within(budget.share_for(Distances.bound, 2e-4 * weight))


def expected_share(budget: Budget, n_rows: float, n_columns: int) -> float:
    """What a survey of one round takes."""
    ones = np.ones(n_columns)
    offsets = Offsets("", Domain(ones, ones, 1.0, ones, ones, 1.0))
    moving = _center_share(budget, offsets, n_rows)
    return _LEAST_SHARE + _COUNT_SHARE + moving + _spread_share(budget, n_rows)


class Survey:
    """Narrows `domain` to the rows. Every attribute is computed from noisy sums alone."""

    def __init__(self, source: Source, budget: Budget, domain: Domain, per_octave: int) -> None:
        self.domain, self.source = domain, source
        self.share = 1.0  # of the rows, that are surveyed
        self.held = True  # whether they are few enough that a question needs no pass
        self.n_rows = 1.0  # of all the rows, once they are chosen
        self.weight = 0.0  # of those rows; zero until it has been estimated
        self.distance = domain.radius  # the root mean square, from the domain's centre
        self._budget, self._per_octave = budget, per_octave
        self._floor = budget.left - MOST

    def choose_rows(self, fewest: float = 0.0, earlier: Survey | None = None) -> None:
        """Survey only as many rows as make its noise small, and at least `fewest` if they fit.

        An `earlier` survey of the same source has chosen them already.
        """
        if earlier is not None:
            self.share, self.held, self.n_rows = earlier.share, earlier.held, earlier.n_rows
            return
        budget, d = self._budget, self.domain.center.size
        noise = budget.deviation(Count.bound, _MOST_SHARE)
        # For a histogram that sees two rows in a thousand, and for the mean's `_CENTER_ERROR`.
        needed = noise * max(2500, (math.sqrt(d) if budget.gaussian else d) / _CENTER_ERROR)
        wanted, most = max(needed, fewest, min(_QUICK_VALUES / d, _QUICK_ROWS)), _HELD_VALUES / d
        capacity = math.ceil(min(wanted, most))
        rows = self.source.count(capacity)
        noisy = budget.release(Count("rows to survey", weighted=False), [rows], _LEAST_SHARE)[0]
        self.n_rows = max(noisy.item(), 1.0)
        if noisy.item() > capacity:
            self.held = wanted <= _MOST_SHORTFALL * most
            self.share = capacity / noisy.item() if self.held else 1.0
        self.source.thin(self.share)

    def _sums(self, statistic: Statistic) -> Exact:
        if self.weight:
            return self.source.sums(self.domain, [statistic])[0]
        count = Count("first count", weighted=True)
        sums, rows = self.source.sums(self.domain, [statistic, count])
        noisy, deviation = self._budget.release(count, [rows], _COUNT_SHARE)
        self.weight = max(noisy.item(), deviation, 1e-6)
        return sums

    def _move(self) -> float:
        """Centre the domain on the mean. Gives the expected error of that."""
        domain = self.domain
        offsets = Offsets("centre", domain)
        sums = self._sums(offsets)
        share = _center_share(self._budget, offsets, self.weight)
        noisy, deviation = self._budget.release(offsets, [sums], share)
        shift, error = noisy[0] / self.weight, deviation * math.sqrt(len(sums)) / self.weight
        shift /= max(float(np.linalg.norm(shift)), 1.0)
        center = np.clip(domain.center + shift * offsets.length, domain.low, domain.high)
        self.domain = domain.about(center, domain.unit)
        return error * domain.reach

    def measure(self) -> None:
        """Estimate `distance`, and cut the domain to the ball that holds nearly all the rows."""
        domain = self.domain
        histogram = Distances(domain, self._per_octave)
        sums = self._sums(histogram)
        share = _spread_share(self._budget, self.weight)
        noisy, deviation = self._budget.release(histogram, [sums], share)
        counts, chance = noisy[0], _FALSE_BIN / len(sums)
        sigmas = -special.ndtri(chance) if self._budget.gaussian else -math.log(2 * chance) / 2**0.5
        filled = counts > sigmas * deviation
        if not filled.any():  # too noisy to tell: take the likeliest bin near the public limit
            near = 4 * self._per_octave
            filled[len(counts) - near + np.argmax(counts[-near:])] = True
            counts = np.ones(len(counts))
        tops = histogram.tops[filled]
        middles = tops / domain.radius * 2 ** (-0.5 / self._per_octave)
        self.distance = domain.radius * math.sqrt(np.average(middles**2, weights=counts[filled]))
        self.domain = domain.about(domain.center, domain.unit, float(tops[-1]))

    def locate(self, *, reserve: int = 0) -> None:
        """Find the centre and the spread, leaving the budget for `reserve` more statistics."""
        for _ in range(_ROUNDS):
            radius, error = self.domain.radius, self._move()
            self.measure()
            # A smaller ball makes the mean less noisy, which may show that the ball is smaller yet.
            worthwhile = error > 0.3 * self.distance and self.domain.radius < radius / 2
            if not worthwhile or self._budget.left - self._floor < (2 + reserve) * _MOST_SHARE:
                return

    def variance(self, *, by_column: bool) -> np.ndarray:
        """Each column's variance in the data's units; or, for nothing more, their mean."""
        domain = self.domain
        if not by_column:
            return (self.distance * domain.unit) ** 2 / domain.center.size
        squares = Offsets("column variances", domain, squared=True)
        noisy, deviation = self._budget.release(squares, [self._sums(squares)], _MOST_SHARE)
        least = max(deviation / self.weight, 1e-18)
        return np.minimum(np.maximum(noisy[0] / self.weight, least), 1.0) * squares.length**2
