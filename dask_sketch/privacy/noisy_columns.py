"""What the noisy sums of a private scan say of each column, with standard errors.

All of this is post-processing. Arrays lead with an axis for the groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.isotonic import isotonic_regression

from dask_sketch.privacy.columns import MISSING, NONZERO
from dask_sketch.privacy.profiles import ZERO_WIDTH

_SURELY = 4.0  # standard errors
_BENT = 0.3  # how much the density may change across a bin, even where its neighbours agree
_LUMPY = 0.1  # how far values bunch at the round numbers that users choose for a histogram's edges


class Estimate(NamedTuple):
    """Values, and their standard errors."""

    value: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class Distribution:
    """A noisy histogram of one column. Values are taken to lie evenly within each bin."""

    edges: np.ndarray
    counts: np.ndarray  # (groups, bins). Some may be negative
    covariance: np.ndarray  # (bins, bins), of the noise on a group's counts
    is_whole: bool
    span: np.ndarray  # the two ends of where nearly all the values lie

    @cached_property
    def _cumulative(self) -> np.ndarray:
        """The counts below each edge, made to rise from zero to each group's total."""
        rows = [
            np.r_[0, isotonic_regression(sums, y_min=0, y_max=max(sums[-1], 0))]
            for sums in np.cumsum(self.counts, axis=1)
        ]
        return np.array(rows)

    def _below(self, points: np.ndarray) -> np.ndarray:
        """The share of each bin that lies below each point: (points, bins)."""
        with np.errstate(over="ignore"):
            return np.clip((points[:, None] - self.edges[:-1]) / np.diff(self.edges), 0, 1)

    def _unevenness(self, group: int, below: np.ndarray, lumpy: float = 0.0) -> np.ndarray:
        """The error of the count below each point, from values that lie unevenly in its bin.

        The density may slope across the bin. With `lumpy`, the values may bunch too, so that a part
        of the bin errs as it would in a sample of 1 / `lumpy`² values.
        """
        counts, widths = np.diff(self._cumulative[group]), np.diff(self.edges)
        density = np.log(counts + np.sqrt(np.diag(self.covariance))) - np.log(widths)
        steps = np.minimum(abs(np.diff(density, prepend=density[0], append=density[-1])), 2)
        change = np.hypot((steps[:-1] + steps[1:]) / 2, _BENT)
        counts[widths <= (1 if self.is_whole else ZERO_WIDTH)] = 0  # the bin of a single value
        inside = below * (1 - below)
        return np.hypot(inside / 2 @ (counts * change), lumpy * np.sqrt(inside) @ counts)

    def _deviations(self, factors: np.ndarray) -> np.ndarray:
        """The noise on the counts' sum, weighted by each row of `factors`."""
        return np.sqrt(np.maximum(np.sum(factors @ self.covariance * factors, axis=1), 0))

    def quantiles(self, levels: np.ndarray) -> Estimate:
        """Each (levels, groups). They are NaN for a group that shows no values."""
        values, errors = np.full((2, len(levels), len(self.counts)), np.nan)
        for group, cumulative in enumerate(self._cumulative):
            if cumulative[-1] <= 0:
                continue
            ranks = levels * cumulative[-1]
            below = self._below(np.interp(ranks, cumulative, self.edges))
            noise = self._deviations(below - levels[:, None])
            reach = 2 * np.hypot(noise, self._unevenness(group, below)) * [[-1], [0], [1]]
            found = np.interp(ranks + reach, cumulative, self.edges)
            if self.is_whole:
                found = np.rint(np.clip(found, self.edges[0] + 0.5, self.edges[-1] - 0.5))
            low, middle, high = np.where(abs(found) <= ZERO_WIDTH, 0.0, found)
            values[:, group], errors[:, group] = middle, np.maximum(high - middle, middle - low) / 2
        return Estimate(values, errors)

    def histogram(self, edges: np.ndarray) -> Estimate:
        """The counts between these edges, each (groups, bins)."""
        below = self._below(np.ceil(edges) - 0.5 if self.is_whole else edges)
        parts = np.diff(below, axis=0)
        groups = range(len(self.counts))
        uneven = np.array([self._unevenness(group, below, _LUMPY) for group in groups])
        variance = self._deviations(parts) ** 2 + uneven[:, :-1] ** 2 + uneven[:, 1:] ** 2
        return Estimate(np.maximum(self.counts @ parts.T, 0), np.sqrt(variance))


@dataclass(frozen=True)
class NoisyColumns:
    """The released sums by the name of their step, their noise, and what they were measured with.

    `blocks` are the one-hot columns of each category. `design` is for the other columns.
    """

    blocks: Sequence[slice]
    design: dict[str, np.ndarray]
    sums: dict[str, np.ndarray]
    noises: dict[str, float]

    @cached_property
    def places(self) -> np.ndarray:
        """Where the columns of numbers are among all the columns."""
        one_hot = [place for block in self.blocks for place in range(block.start, block.stop)]
        return np.delete(np.arange(len(self.design.get("pivot", ())) + len(one_hot)), one_hot)

    @property
    def n_columns(self) -> int:
        return len(self.places) + sum(block.stop - block.start for block in self.blocks)

    @cached_property
    def _tallies(self) -> list[tuple[np.ndarray, float]]:
        """For each column of numbers and then each category: its tallies, and their noise."""
        found = []
        if len(self.places):
            tables = np.split(self.sums["counts"], len(self.places), axis=1)
            found += [(table, self.noises["counts"]) for table in tables]
        if self.blocks:
            ends = np.cumsum([block.stop - block.start + 1 for block in self.blocks])
            tables = np.split(self.sums["categories"], ends[:-1], axis=1)
            found += [(table, self.noises["categories"]) for table in tables]
        return found

    @cached_property
    def n_rows(self) -> Estimate:
        """Each group's rows. Every column's tallies add up to them, so all are weighed together."""
        precisions = np.array([1 / (table.shape[1] * noise**2) for table, noise in self._tallies])
        totals = np.array([table.sum(axis=1) for table, _ in self._tallies])
        return Estimate(precisions @ totals / precisions.sum(), precisions.sum() ** -0.5)

    def _reconciled(self, at: int) -> tuple[np.ndarray, np.ndarray]:
        """One of the `_tallies`, moved to add up to `n_rows`, and the covariance of its noise."""
        (table, noise), rows = self._tallies[at], self.n_rows
        size = table.shape[1]
        table = table + ((rows.value - table.sum(axis=1)) / size)[:, None]
        return table, noise**2 * (np.eye(size) - 1 / size) + (rows.error / size) ** 2

    def category(self, number: int) -> Estimate:
        """The counts of one category's values, and then of its gaps."""
        table, covariance = self._reconciled(len(self.places) + number)
        return Estimate(
            np.maximum(table, 0), np.broadcast_to(np.diag(covariance) ** 0.5, table.shape)
        )

    def describe(self) -> dict[str, np.ndarray]:
        """The variables of `Scan.describe`, each (groups, columns)."""
        found: dict[str, np.ndarray] = {}
        parts = [(place, self._of_numbers(at)) for at, place in enumerate(self.places)]
        parts += [(block, self._of_category(at)) for at, block in enumerate(self.blocks)]
        for place, own in parts:
            for name, values in own.items():
                found.setdefault(name, np.empty((len(self.n_rows.value), self.n_columns)))
                found[name][:, place] = values
        for name in ("count", "missing", "nonzero"):
            found[name] = np.rint(np.maximum(found[name], 0))
        return found

    def _of_numbers(self, at: int) -> dict[str, np.ndarray]:
        table, covariance = self._reconciled(at)
        count, count_error = table[:, :MISSING].sum(axis=1), covariance[:2, :2].sum() ** 0.5
        design = {name: values[at] for name, values in self.design.items() if name != "edges"}

        def average(name: str) -> Estimate:
            """Of terms between −1 and 1. Its error need not exceed that of guessing."""
            rows = np.maximum(count, count_error)
            value = np.clip(self.sums[name][:, at] / rows, -1, 1)
            error = np.hypot(self.noises[name], value * count_error) / rows
            return Estimate(value, np.minimum(error, 1))

        first, second = average("means"), average("deviations")
        center, radius = design["mean_center"], design["mean_radius"]
        mean, mean_error = center + radius * first.value, radius * first.error
        shift, square = mean - design["square_center"], design["square_radius"] ** 2
        variance = np.clip(square * (second.value + 1) / 2 - shift**2, 0, radius**2)
        variance_error = np.hypot(square * second.error / 2, 2 * shift * mean_error)
        return {
            "count": count,
            "missing": table[:, MISSING],
            "nonzero": table[:, NONZERO],
            "mean": mean,
            **_deviation(variance, variance_error),
            "count_error": count_error,
            "missing_error": covariance[MISSING, MISSING] ** 0.5,
            "nonzero_error": covariance[NONZERO, NONZERO] ** 0.5,
            "mean_error": mean_error,
            "clip_low": center - radius,
            "clip_high": center + radius,
        }

    def _of_category(self, number: int) -> dict[str, np.ndarray]:
        table, covariance = self._reconciled(len(self.places) + number)
        ones, known = table[:, :-1], covariance[:-1, :-1]
        count, count_error = ones.sum(axis=1, keepdims=True), known.sum() ** 0.5
        rows = np.maximum(count, count_error)
        share = np.clip(ones / rows, 0, 1)
        squares = np.diag(known) - 2 * share * known.sum(axis=0) + (share * count_error) ** 2
        error = np.minimum(np.sqrt(np.maximum(squares, 0)) / rows, 0.5)
        return {
            "count": count,
            "missing": table[:, -1:],
            "nonzero": ones,
            "mean": share,
            **_deviation(share * (1 - share), np.hypot((1 - 2 * share) * error, error**2)),
            "count_error": count_error,
            "missing_error": covariance[-1, -1] ** 0.5,
            "nonzero_error": np.diag(known) ** 0.5,
            "mean_error": error,
            "clip_low": np.zeros(1),
            "clip_high": np.ones(1),
        }

    def distribution(self, place: int) -> Distribution:
        """Of the column at this place."""
        for number, block in enumerate(self.blocks):
            if block.start <= place < block.stop:
                table, covariance = self._reconciled(len(self.places) + number)
                ones = np.eye(table.shape[1])[place - block.start]
                both = np.array([np.r_[1 - ones[:-1], 0], ones])
                edges = np.array([-0.5, 0.5, 1.5])
                spread = both @ covariance @ both.T
                return Distribution(edges, table @ both.T, spread, True, edges[[0, -1]])
        at, design = int(np.searchsorted(self.places, place)), self.design
        start, size = int(design["n_bins"][:at].sum()), int(design["n_bins"][at])
        edges = design["edges"][start + at : start + at + size + 1]
        # Least squares, on the bins, on their total, and on the excess of one side of the pivot.
        table, covariance = self._reconciled(at)
        asked = [np.eye(size), np.ones(size)]
        seen = [self.sums["histograms"][:, start : start + size], table[:, :MISSING].sum(axis=1)]
        noises = [np.full(size, self.noises["histograms"]), covariance[:2, :2].sum() ** 0.5]
        if "medians" in self.sums and design["pivot"][at] in edges[1:-1]:
            asked.append(np.where(edges[:-1] >= design["pivot"][at], 1.0, -1.0))
            seen.append(self.sums["medians"][:, at])
            noises.append(self.noises["medians"])
        matrix = np.vstack(asked) / np.hstack(noises)[:, None]
        covariance = np.linalg.inv(matrix.T @ matrix)
        counts = np.column_stack(seen) / np.hstack(noises) @ matrix @ covariance
        return Distribution(edges, counts, covariance, design["is_whole"][at], design["span"][at])

    def clipped_places(self) -> list[int]:
        """The columns that plainly have values outside the range to which their mean is clipped."""
        found = []
        for at, place in enumerate(self.places):
            column = self.distribution(place)
            offsets = (column.edges[:-1] + column.edges[1:]) / 2 - self.design["mean_center"][at]
            outside = abs(offsets) > self.design["mean_radius"][at] + 0.5 * column.is_whole
            noise = np.sqrt(len(column.counts) * column.covariance[outside][:, outside].sum())
            if column.counts[:, outside].sum() > _SURELY * noise:
                found.append(int(place))
        return found


def _deviation(variance: np.ndarray, error: np.ndarray) -> dict[str, np.ndarray]:
    """A standard deviation, with half the width of the longer side of its two-error interval."""
    low, middle, high = (np.sqrt(np.maximum(variance + step * error, 0)) for step in (-2, 0, 2))
    return {"std": middle, "std_error": np.maximum(high - middle, middle - low) / 2}
