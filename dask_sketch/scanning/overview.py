"""What the notes, the report and the command line show of a scan, with its groups pooled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dask_sketch.features.layout import Layout
from dask_sketch.scanning import labelling
from dask_sketch.scanning.columns import ColumnStats
from dask_sketch.scanning.quantiles import Distributions

if TYPE_CHECKING:
    from dask_sketch.scanning.result import Scan

_BINS = 32
_TAIL = 0.002  # the share of the values that a histogram may leave out at each end
_FREQUENT = 5


def number(value: float) -> str:
    """A number in few characters, with all the digits of its whole part up to a trillion."""
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def percent(share: float) -> str:
    """A share, which is shown as none or all only if it is."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{100 * share:.3g}%"


def shortened(text: object, most: int = 40) -> str:
    whole = str(text)
    return whole if len(whole) <= most else f"{whole[: most - 1]}…"


@dataclass(frozen=True)
class Histogram:
    """The bulk of one column's values."""

    edges: np.ndarray
    counts: np.ndarray
    median: float


@dataclass(frozen=True)
class Overview:
    """A scan as flat arrays. A `place` counts all the columns, masked ones included."""

    scan: Scan

    @property
    def layout(self) -> Layout | None:
        return self.scan._design.layout

    @cached_property
    def _stats(self) -> ColumnStats:
        return self.scan._contents.columns.pooled()

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The statistics of `Scan.describe`, each of shape (columns,)."""
        found = self._stats.described(with_errors=self.scan.fraction < 1)
        return {name: values[0] for name, values in found.items()}

    @property
    def n_columns(self) -> int:
        return len(self.columns["count"])

    @cached_property
    def in_use(self) -> np.ndarray:
        """The places of the columns that the sampled rows have."""
        keep = self.scan._design.keep
        return np.arange(self.n_columns) if keep is None else np.flatnonzero(keep)

    @cached_property
    def names(self) -> pd.Index:
        return labelling.column_names(self.layout, self.n_columns)

    @property
    def is_grid(self) -> bool:
        """Whether the columns are cells on two or more dimensions."""
        return self.layout is not None and any(len(v.dims) > 1 for v in self.layout.variables)

    @property
    def groups(self) -> dict[Any, int]:
        """How many rows each group of `by` has."""
        stats = self.scan._stats
        sizes = zip(stats.labels, stats.group_sizes.tolist(), strict=True)
        return {label: size for label, size in sizes if label is not None}

    @cached_property
    def texts(self) -> dict[str, dict[str, Any]]:
        """Each text column's `frequent` values, and how many are `distinct` and `missing`."""
        found = {}
        for name, text in self.scan._contents.texts.items():
            counts = text.as_series(name, None)
            found[name] = counts.attrs | {"frequent": counts.head(_FREQUENT).to_dict()}
        return found

    def histogram(self, place: int, without: list[float]) -> Histogram:
        """Of a column that has values. Its bins leave out the far tails, and those `without`."""
        mine = self.in_use == place
        every = self._distributions
        one = replace(
            every, stats=every.stats.selected(mine), rows=every.rows[:, np.flatnonzero(mine)]
        )
        values = one.rows if isinstance(one.rows, np.ndarray) else one.rows.toarray()
        values = values[:, 0].astype(np.float64)
        usual = np.isfinite(values) & ~np.isin(values, without)
        low, high = self.columns["min"][place], self.columns["max"][place]
        if usual.any():
            levels, weights = [0, _TAIL, 1 - _TAIL, 1], one.weights[usual]
            ends = np.quantile(values[usual], levels, weights=weights, method="inverted_cdf")
            low, high = ends[1:3] if ends[1] < ends[2] else ends[::3]
        if one.are_whole[0] and max(-low, high) < 2**50:  # equally many whole numbers in each bin
            step = np.ceil((high - low + 1) / _BINS)
            edges = np.arange(low, high + step + 1, step) - 0.5
        else:
            edges = np.linspace(low, high, _BINS + 1 if low < high else 2)
        median = one.quantiles(np.array([0.5])).values.item()
        return Histogram(edges, one.histogram(0, edges)[0], median)

    @cached_property
    def _distributions(self) -> Distributions:
        return self.scan._distributions(pooled=True)
