"""A paid first look at each column, which places the bins and ranges of a private scan.

Every choice here is made from public numbers and released sums alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.features.noisy_cells import sigmas
from dask_sketch.privacy.columns import Histograms, Sides, Wholeness
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.statistics import Statistic
from dask_sketch.privacy.survey import Survey

ZERO_WIDTH = 1e-200  # of the bin that holds just the zeros
_ROUNDS, _WHOLENESS_SHARE = 3, 0.1  # that share is of what the ranges cost
_OCTAVES = 40  # below the largest magnitude that the bounds allow
_FALSE_BIN = 2e-3  # the chance that noise alone fills some bin of a column, in each round
_FEWEST_SEEN = 0.7  # of a column's values, that the filled bins must hold to be believed
_EVEN = 0.3  # how far edges lean from equal counts toward equal widths
_LOOSE = 3.0  # bounds that are this many times too wide are narrowed


@dataclass(frozen=True)
class Profile:
    """A rough distribution of one column within its bounds, `low` and `high`.

    Nearly all the values lie between the first and the last of `edges`.
    """

    low: float
    high: float
    is_whole: bool  # whether its values are whole numbers, which then lie between the edges
    edges: np.ndarray
    levels: np.ndarray  # the share of the values below each edge
    median: float

    @classmethod
    def flat(cls, low: float, high: float, is_whole: bool) -> Profile:
        """All that the bounds tell."""
        least, most = np.ceil(low), np.floor(high)  # the whole numbers within the bounds
        is_whole = bool(is_whole and least <= most and max(-low, high) < 2**50)
        high = max(high, low + max(abs(low) * 1e-12, 1e-50))  # the two may be equal
        edges = np.array([least - 0.5, most + 0.5] if is_whole else [low, high])
        return cls(low, high, is_whole, edges, np.array([0.0, 1.0]), (low + high) / 2)

    def quantile(self, levels: np.ndarray | float) -> np.ndarray:
        return np.interp(levels, self.levels, self.edges)

    @property
    def variance(self) -> float:
        middles, shares = (self.edges[:-1] + self.edges[1:]) / 2, np.diff(self.levels)
        return float(shares @ ((middles - shares @ middles) ** 2 + np.diff(self.edges) ** 2 / 12))

    @property
    def pivot(self) -> float:
        """The median, moved to where an edge may be."""
        return float(np.floor(self.median) + 0.5 if self.is_whole else self.median)

    def range(self, margin: float, loose: float = _LOOSE) -> tuple[float, float]:
        """The values' reach about their median, times `margin`; or the bounds, unless `loose`."""
        low, high = self.median + margin * (self.edges[[0, -1]] - self.median)
        low, high = max(low, self.low), min(high, self.high)
        # Where only one value shows, the mean rests on the rare others, which may be anywhere.
        is_spike = np.ptp(self.edges) <= (1 if self.is_whole else ZERO_WIDTH)
        if is_spike or not 0 < loose * (high - low) <= self.high - self.low:
            return self.low, self.high
        return low, high

    def closed(self, inner: np.ndarray) -> np.ndarray:
        """Valid edges from bound to bound, with those of `inner` between."""
        first, last = Profile.flat(self.low, self.high, self.is_whole).edges
        if self.is_whole:
            inner = np.floor(inner) + 0.5
        elif (among_zeros := (inner > 0) & (inner <= ZERO_WIDTH)).any():
            inner = np.r_[inner[~among_zeros], 0, ZERO_WIDTH]
        return np.unique(np.clip(np.r_[first, inner, last], first, last))

    def first_edges(self) -> np.ndarray:
        """Powers of two, which find values of any size, and a few even steps."""
        powers = 2.0 ** (np.frexp(max(-self.low, self.high))[1] - np.arange(_OCTAVES))
        return self.closed(np.r_[-powers, ZERO_WIDTH, powers, np.linspace(self.low, self.high, 9)])

    def spaced(self, count: int) -> np.ndarray:
        """The edges of `count` bins over the values, which hold about as many each."""
        along = (self.edges - self.edges[0]) / np.ptp(self.edges)
        mixed = (1 - _EVEN) * self.levels + _EVEN * along
        return np.interp(np.linspace(0, 1, count + 1), mixed, self.edges)

    def last_edges(self, count: int, margin: float) -> np.ndarray:
        """About `count` bins, with edges at the pivot, and at the ends of a narrowed range."""
        edges = self.spaced(count)
        edges[1 + np.argmin(abs(edges[1:-1] - self.pivot))] = self.pivot
        ends = [end for end in self.range(margin) if self.low < end < self.high]
        return self.closed(np.r_[edges, ends])

    def refined(
        self, edges: np.ndarray, counts: np.ndarray, noise: float, total: float, gaussian: bool
    ) -> Profile:
        """After a histogram of `total` values, with this `noise` on each count."""
        filled = np.flatnonzero(counts > sigmas(_FALSE_BIN / len(counts), gaussian) * noise)
        if not len(filled):
            return self
        # The wide bins outside the known values must be filled to count, and are no one's tail.
        known = np.minimum(np.searchsorted(edges, self.edges[[0, -1]]), len(counts))
        first = filled[0] - _tail(counts[known[0] : filled[0]][::-1], noise)
        stop = filled[-1] + 1 + _tail(counts[filled[-1] + 1 : known[1]], noise)
        if counts[first:stop].sum() < _FEWEST_SEEN * total:
            return self
        # Small cuts, round after round, would wear away a thin tail.
        if edges[stop] - edges[first] > np.ptp(self.edges) / 2:
            first, stop = min(first, known[0]), max(stop, known[1])
        levels = np.r_[0, np.cumsum(np.maximum(counts[first:stop], 1e-3 * noise))]
        found = replace(self, edges=edges[first : stop + 1], levels=levels / levels[-1])
        return replace(found, median=float(found.quantile(0.5)))

    def centred(self, below: float) -> Profile:
        """With a better median, from the share of the values that lie `below` the pivot."""
        level = 0.5 + np.interp(self.pivot, self.edges, self.levels) - below
        return replace(self, median=float(self.quantile(np.clip(level, 0.25, 0.75))))


def _tail(counts: np.ndarray, noise: float) -> int:
    """How many of the first bins hold values, judged one, two or four at a time."""
    taken = 0
    while True:
        for width in (1, 2, 4):
            if counts[taken : taken + width].sum() > 2 * noise * np.sqrt(width):
                taken = min(taken + width, len(counts))
                break
        else:
            return taken


def survey_columns(
    look: Survey, budget: Budget, places: np.ndarray, ranges_share: float, medians_share: float
) -> tuple[list[Profile], np.ndarray]:
    """The profile of each of these columns, and about how many values each has."""

    def ask(statistic: Statistic, share: float) -> tuple[np.ndarray, float]:
        noisy, noise = budget.release(statistic, look.source.sums(look.domain, [statistic]), share)
        return noisy[0], noise

    tallies, noise = ask(Wholeness(places), _WHOLENESS_SHARE * ranges_share)
    whole, fractions = tallies.reshape(-1, 2).T
    totals = np.maximum(whole + fractions, noise)
    are_whole = (fractions < 3 * noise) & (whole > 8 * noise)
    norm = look.domain.norm
    sides = (np.clip(side[places], -norm, norm) for side in (look.domain.low, look.domain.high))
    profiles = [Profile.flat(*column) for column in zip(*sides, are_whole, strict=True)]

    edges = [profile.first_edges() for profile in profiles]
    for _ in range(_ROUNDS):
        histograms = Histograms("column ranges", places, edges)
        noisy, noise = ask(histograms, (1 - _WHOLENESS_SHARE) * ranges_share / _ROUNDS)
        for at, counts in enumerate(histograms.split(noisy)):
            found = profiles[at].refined(edges[at], counts, noise, totals[at], budget.gaussian)
            count = int(np.clip(totals[at] / (8 * noise), 4, 32))
            profiles[at], edges[at] = found, found.closed(found.spaced(count))

    if medians_share:
        pivots = np.array([profile.pivot for profile in profiles])
        excess = ask(Sides("rough medians", places, pivots), medians_share)[0]
        profiles = list(map(Profile.centred, profiles, (1 - excess / totals) / 2))
    return profiles, totals / look.share
