"""The second frequency moment, by the hashed form of the Alon-Matias-Szegedy sketch."""

import math
from typing import Any

import numpy as np
from scipy.special import betaincinv

from dask_sketch.errors import check_number
from dask_sketch.kernels.counters import add_counts
from dask_sketch.summaries.base import State, Summary
from dask_sketch.summaries.words import item_words


class SecondMoment(Summary):
    """The sum, over distinct items, of the square of each one's count.

    That is the size of the data's join with itself, and a measure of skew. The method is the AMS
    sketch, hashed into buckets as a CountSketch is.

    Parameters
    ----------
    error : float, default 0.05
        The estimate is within this share of the truth.
    confidence : float, default 0.99
        The least chance that the bound holds.
    random_state : int, default 0
        Picks the hash functions.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 3.1.2.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> dsk.SecondMoment().fit(["pear", "plum", "pear"]).estimate_
    5.0
    """

    _name = "moment"

    def __init__(
        self, error: float = 0.05, *, confidence: float = 0.99, random_state: int = 0
    ) -> None:
        super().__init__(random_state)
        self.error = check_number("error", error, 0, 1)
        self.confidence = check_number("confidence", confidence, 0, 1)
        # A row of w counters misses with chance at most 2 / (w error²), by Chebyshev. The median
        # of 2h - 1 rows misses only if h of them do. Take the smallest table that is sure enough.
        halves = np.arange(1, 40)
        misses = betaincinv(halves, halves, 1 - self.confidence)
        best = int(np.argmin((2 * halves - 1) / misses))
        depth, width = 2 * best + 1, 2 / float(misses[best]) / self.error / self.error
        self._check_size(8 * depth * width)
        self._shape = depth, math.ceil(width)

    @property
    def estimate_(self) -> float:
        """About the sum of the squared counts."""
        return float(np.median(np.square(self._state["table"], dtype=float).sum(axis=1)))

    @property
    def bounds_(self) -> tuple[float, float]:
        """The true sum is between these, with chance `confidence`."""
        estimate = self.estimate_
        return estimate / (1 + self.error), estimate / (1 - self.error)

    def _empty(self) -> State:
        return {"table": np.zeros(self._shape, np.int64)}

    def _summarise(self, values: np.ndarray) -> State:
        state = self._empty()
        add_counts(item_words(values), self._key, True, state["table"])
        return state

    def _merge(self, first: State, second: State) -> State:
        return {"table": first["table"] + second["table"]}

    def _facts(self) -> dict[str, Any]:
        return dict(zip(("estimate", "low", "high"), (self.estimate_, *self.bounds_), strict=True))
