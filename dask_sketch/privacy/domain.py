"""`Domain`: the public region into which rows are moved before anything is summed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.kernels.clip import clip
from dask_sketch.privacy.terms import Privacy


@dataclass(frozen=True, eq=False)
class Domain:
    """A box or a ball from the user, and then a ball of `radius` about `center`.

    Distances from `center` count each column in its `unit`. Sensitivities rest on the last ball
    alone, through `reach`. `blocks` are runs of one-hot columns, whose rows need a smaller ball
    than their box would.
    """

    low: np.ndarray
    high: np.ndarray
    norm: float
    center: np.ndarray
    unit: np.ndarray
    radius: float = np.inf
    blocks: tuple[slice, ...] = ()

    @classmethod
    def of(
        cls,
        privacy: Privacy,
        n_columns: int,
        *,
        standardize: bool = False,
        blocks: tuple[slice, ...] = (),
    ) -> Domain:
        """The region that `privacy` names, about its middle. It may be all of space."""
        ones = np.ones(n_columns)
        if privacy.bounds is None:
            whole = cls(-np.inf * ones, np.inf * ones, privacy.norm or np.inf, 0 * ones, ones)
            return whole.about(whole.center, ones) if privacy.norm else whole
        for side in privacy.bounds:
            if np.size(side) not in (1, n_columns):
                raise ValueError(
                    f"bounds has {np.size(side)} values a side, and there are {n_columns} "
                    "columns. Pass one number, or one for each column."
                )
        low, high = (ones * side for side in privacy.bounds)
        unit = np.where(high - low > 1e-50, high - low, 1.0) if standardize else ones
        middle = (low + high) / 2
        for block in blocks:
            middle[block] = 1 / (block.stop - block.start)
        return cls(low, high, np.inf, ones, ones, blocks=blocks).about(middle, unit)

    @property
    def is_number(self) -> np.ndarray:
        """Which columns are in no block."""
        found = np.ones(self.center.size, bool)
        for block in self.blocks:
            found[block] = False
        return found

    @property
    def is_bounded(self) -> bool:
        return self.radius < np.inf

    @property
    def reach(self) -> float:
        """A bound on a clipped row's distance from `center`, with the rounding of `confine`."""
        return self.radius * (1 + 1e-8) + 2.0**-50 * float(np.linalg.norm(self.center / self.unit))

    def about(self, center: np.ndarray, unit: np.ndarray, radius: float = np.inf) -> Domain:
        """The same region, cut to `radius` about `center`, or measured from there."""
        with np.errstate(over="ignore"):
            if self.norm < np.inf:
                farthest = (self.norm + np.linalg.norm(center)) / unit.min()
            else:
                offsets = np.maximum(self.high - center, center - self.low) / unit
                for block in self.blocks:  # all are 0, but for the one whose 1 is farthest
                    zeros, ones = center[block] / unit[block], (1 - center[block]) / unit[block]
                    offsets[block] = np.where(
                        np.arange(len(zeros)) == np.argmax(ones**2 - zeros**2), ones, zeros
                    )
                farthest = np.linalg.norm(offsets)
        if not 1e-100 < farthest < 1e100:
            raise ValueError(
                "The bounds or norm are out of all proportion to the scale of the feature map. "
                "Check their units."
            )
        return replace(self, center=center, unit=unit, radius=min(radius, float(farthest)))

    def uncut(self) -> Domain:
        """The user's region alone, for features that are bounded wherever a row lies."""
        return replace(self, radius=np.inf)

    def confine(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A clipped float64 copy of `rows`, and their distances before the last cut.

        The distance is NaN for a row that is not finite, and such a row must be left out.
        """
        with np.errstate(over="ignore"):
            rows = np.array(rows, np.float64, order="C")
        distances = np.empty(len(rows))
        center, unit = self.center.copy(), self.unit.copy()  # writable: one compiled version
        clip(
            rows, self.low.copy(), self.high.copy(), self.norm, center, unit, self.radius, distances
        )
        return rows, distances
