"""Sums for each column, in which a row with gaps counts for the values that it has.

A row adds at most 1 to one sum of each column, so with d columns the bounds are d and √d.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dask_sketch.kernels.clip import BITS
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy.sensitivity import Bound
from dask_sketch.privacy.statistics import Batch, Statistic

NONZERO, ZERO, MISSING = range(3)  # the tallies of each column in `Presence`


def _numbers(batch: Batch, places: np.ndarray | slice) -> np.ndarray:
    """These columns as float64, with NaN for whatever is not finite."""
    values = batch.rows[:, places].astype(np.float64)
    values[np.isinf(values)] = np.nan
    return values


def _whole_weights(batch: Batch) -> np.ndarray:
    weights = np.ones(len(batch.rows)) if batch.weights is None else batch.weights
    return np.rint(weights * 2.0**BITS)


class Tallies(Statistic):
    """Each column has some bins, and a row adds its weight to at most one of them."""

    def __init__(self, name: str, sizes: Sequence[int]) -> None:
        self.name, self.starts, d = name, np.cumsum([0, *sizes]), len(sizes)
        self.bound = Bound(d, math.sqrt(d), 1.0, d, 0.0)

    def bins(self, batch: Batch) -> np.ndarray:
        """The bin of each row in each column, or −1 for none."""
        raise NotImplementedError

    def of_batch(self, batch: Batch) -> Exact:
        bins, size = self.bins(batch), int(self.starts[-1])
        places = np.where(bins < 0, size, bins + self.starts[:-1]).ravel()
        if batch.weights is None:
            return Exact.from_integers(np.bincount(places, minlength=size + 1)[:size])
        sums = np.zeros(size + 1, np.int64)
        np.add.at(sums, places, np.repeat(_whole_weights(batch).astype(np.int64), bins.shape[1]))
        return Exact.from_integers(sums[:size], -BITS)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Each column's part of the last axis of `values`."""
        return np.split(values, self.starts[1:-1], axis=-1)


class Presence(Tallies):
    """How many values of each column are nonzero, zero and missing."""

    def __init__(self, places: np.ndarray) -> None:
        super().__init__("counts", [3] * len(places))
        self.places = places

    def bins(self, batch: Batch) -> np.ndarray:
        values = _numbers(batch, self.places)
        return np.where(np.isnan(values), MISSING, np.where(values == 0, ZERO, NONZERO))


class Wholeness(Tallies):
    """How many values of each column are whole numbers, and how many are fractions."""

    def __init__(self, places: np.ndarray) -> None:
        super().__init__("whole numbers", [2] * len(places))
        self.places = places

    def bins(self, batch: Batch) -> np.ndarray:
        values = _numbers(batch, self.places)
        return np.where(np.isnan(values), -1, values != np.rint(values))


class Histograms(Tallies):
    """The values between each pair of a column's `edges`. The outer bins take all beyond them."""

    def __init__(self, name: str, places: np.ndarray, edges: Sequence[np.ndarray]) -> None:
        super().__init__(name, [len(own) - 1 for own in edges])
        self.places, self.edges = places, edges

    def bins(self, batch: Batch) -> np.ndarray:
        values = _numbers(batch, self.places)
        pairs = zip(self.edges, values.T, strict=True)
        found = [np.searchsorted(edges[1:-1], column, "right") for edges, column in pairs]
        return np.where(np.isnan(values), -1, np.column_stack(found))


class CategoryCounts(Tallies):
    """The rows in each category, and then the gaps, for each block of one-hot columns."""

    def __init__(self, blocks: Sequence[slice]) -> None:
        super().__init__("categories", [block.stop - block.start + 1 for block in blocks])
        self.blocks = blocks

    def bins(self, batch: Batch) -> np.ndarray:
        blocks = (_numbers(batch, block) for block in self.blocks)
        return np.column_stack(
            [np.where(np.isnan(b).any(axis=1), b.shape[1], b.argmax(axis=1)) for b in blocks]
        )


class ColumnSums(Statistic):
    """The weighted sum of a function of each column's values, held between −1 and 1."""

    def __init__(self, name: str, places: np.ndarray, center: np.ndarray) -> None:
        self.name, self.places, self.center, d = name, places, center, len(places)
        self.bound = Bound(d, math.sqrt(d), 1.0, d, 0.0, opposed=True)

    def terms(self, offsets: np.ndarray) -> np.ndarray:
        """The function, of the values less `center`."""
        raise NotImplementedError

    def of_batch(self, batch: Batch) -> Exact:
        values = _numbers(batch, self.places)
        terms = np.clip(self.terms(values - self.center), -1, 1)
        terms = np.where(np.isnan(values) | np.isnan(terms), 0.0, terms)
        whole = np.rint(terms * _whole_weights(batch)[:, None]).astype(np.int64)
        return Exact.from_integers(whole.sum(axis=0), -BITS)


class Sides(ColumnSums):
    """How many more values lie at or above `center` than below it."""

    def terms(self, offsets: np.ndarray) -> np.ndarray:
        return np.where(offsets >= 0, 1.0, -1.0)


class Moments(ColumnSums):
    """Of u, which runs from −1 to 1 over a column's range: u, or if `squared`, 2u² − 1."""

    def __init__(self, name: str, places: np.ndarray, ranges: np.ndarray, squared: bool) -> None:
        super().__init__(name, places, ranges.mean(axis=1))
        self.radius, self.squared = (ranges[:, 1] - ranges[:, 0]) / 2, squared

    def terms(self, offsets: np.ndarray) -> np.ndarray:
        scaled = offsets / self.radius
        return 2 * scaled * scaled - 1 if self.squared else scaled
