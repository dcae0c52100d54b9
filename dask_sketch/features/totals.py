"""The exact sums that a sketch is made of."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from dask_sketch.features.space import Space
from dask_sketch.kernels.exact import Exact
from dask_sketch.store import Record

_FACTOR_BITS = 24
_CANCELLED = 2.0**-48  # a variance this far below the mean square is the subtraction's rounding


@dataclass(frozen=True)
class Moments:
    """Mean and variance of each column, in the data's units and in working coordinates."""

    mean: np.ndarray
    variance: np.ndarray
    working_mean: np.ndarray
    working_variance: np.ndarray


@dataclass(frozen=True)
class Totals:
    """Weighted sums over rows. Adding and subtracting are exact."""

    sums: Exact  # of the features; for complex ones, real parts and then imaginary parts
    mass: Exact  # the weight that reached each feature; one entry if it is the same for all
    weight: Exact  # Σw, and Σw² (times any factor of `inflated`)
    counts: Exact  # rows added, and rows skipped as not finite
    columns: Exact  # Σwv and then Σwv², for v = (x − center) / spread; may be empty
    # If rows may have gaps, `columns` ends with the Σw of the rows that have each column.
    reduced: Exact  # the same along the basis; empty without one

    @classmethod
    def joined(cls, groups: Sequence[Totals]) -> Totals:
        """The totals of several groups, with their vectors end to end: see `GroupTotals`."""
        names = groups[0].parts()
        return cls(**{name: Exact.joined([getattr(one, name) for one in groups]) for name in names})

    def mapped(self, function: Callable[[Exact], Exact]) -> Totals:
        """With `function` of each vector."""
        return Totals(**{name: function(part) for name, part in self.parts().items()})

    def __add__(self, other: Totals) -> Totals:
        return Totals(**{name: part + getattr(other, name) for name, part in self.parts().items()})

    def __sub__(self, other: Totals) -> Totals:
        return Totals(**{name: part - getattr(other, name) for name, part in self.parts().items()})

    def inflated(self, factor: float) -> Totals:
        """Totals in which each feature, having seen 1 / `factor` of the rows, stands for them all.

        Sketches that were subsampled at different rates then merge in proportion to their rows.
        """
        if factor == 1:
            return self
        fraction, power = math.frexp(factor)
        whole, exponent = round(fraction * 2**_FACTOR_BITS), power - _FACTOR_BITS
        is_square = np.arange(len(self.weight)) % 2  # Σw and Σw² alternate, if groups are joined
        return replace(
            self,
            sums=self.sums.times(whole, exponent),
            mass=self.mass.times(whole, exponent),
            weight=self.weight.times(1 - is_square)
            + self.weight.times(is_square * whole, exponent),
        )

    def parts(self) -> dict[str, Exact]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def n_rows(self) -> int:
        return round(self.counts.to_floats()[0])

    @property
    def n_skipped(self) -> int:
        return round(self.counts.to_floats()[1])

    @property
    def effective_rows(self) -> float:
        """How many rows of equal weight would give each feature as precisely."""
        total, squares = self.weight.to_floats()
        return float(total**2 / squares) if squares > 0 else 0.0

    def coverage(self, n_columns: int) -> np.ndarray:
        """The share of the weight in the rows that have each column."""
        weight = self.weight.to_floats()[0]
        if len(self.columns) < 3 * n_columns or weight <= 0:
            return np.ones(n_columns)
        return self.columns.to_floats()[2 * n_columns :] / weight

    def moments(self, space: Space, rounded_off: np.ndarray | float = 0.0) -> Moments | None:
        """The moments of the rows, if they were kept.

        `rounded_off` (2, d) is what rounding took from the columns' Σwv and Σwv², if it is known.
        """
        weight = self.weight.to_floats()[0]
        if not len(self.columns) or weight <= 0:
            return None

        def central(
            sums: Exact, length: int, lost: np.ndarray | float = 0.0
        ) -> tuple[np.ndarray, np.ndarray]:
            table = sums.to_floats().reshape(-1, length)
            mass = np.where(table[2] > 0, table[2], 1.0) if len(table) > 2 else weight
            first, second = (table[:2] + lost) / mass
            variance = second - first**2
            return first, np.where(variance > _CANCELLED * np.abs(second), variance, 0.0)

        shift, variance = central(self.columns, space.n_columns, rounded_off)
        shift, variance = shift * space.spread, variance * space.spread**2
        if space.basis is None:
            working = shift / space.scale, variance / space.scale**2
        else:
            working = central(self.reduced, space.rank)
        return Moments(space.center + shift, variance, *working)

    def to_record(self) -> Record:
        parts = self.parts()
        return Record(
            "totals",
            {"lowest": {name: part.lowest for name, part in parts.items()}},
            {name: part.digits for name, part in parts.items()},
        )

    @classmethod
    def from_record(cls, record: Record) -> Totals:
        lowest = record.attrs["lowest"]
        return cls(**{name: Exact(record.arrays[name], lowest[name]) for name in lowest})
