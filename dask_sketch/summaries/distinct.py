"""HyperLogLog: how many distinct items there are."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from dask_sketch.errors import check_number
from dask_sketch.kernels.counters import raise_ranks
from dask_sketch.summaries.base import State, Summary
from dask_sketch.summaries.words import item_words


def _from_empty_registers(share: float) -> float:
    """Ertl's σ(x) = x + Σ 2^(k-1) x^(2^k), which keeps small counts unbiased with no tables."""
    return share + sum(2.0 ** (k - 1) * share ** (2.0**k) for k in range(1, 64))


def estimate_distinct(ranks: np.ndarray) -> float:
    """About how many distinct items raised these HyperLogLog registers."""
    shares = np.bincount(ranks) / len(ranks)
    if shares[0] == 1:
        return 0.0
    mean = _from_empty_registers(shares[0]) + shares[1:] @ 0.5 ** np.arange(1, len(shares))
    return float(len(ranks) / (2 * math.log(2) * mean))


class DistinctCount(Summary):
    """The number of distinct items, by HyperLogLog.

    Its size does not depend on the data. Counts merge with `+` if they have the same parameters,
    and an item that is in both counts once.

    Parameters
    ----------
    error : float, default 0.01
        The estimate is within this share of the truth.
    confidence : float, default 0.99
        The least chance that the bound holds.
    random_state : int, default 0
        Picks the hash function.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 3.1.2.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> dsk.DistinctCount().fit(["pear", "plum", "pear"]).estimate_
    2
    """

    _name = "distinct"

    def __init__(
        self, error: float = 0.01, *, confidence: float = 0.99, random_state: int = 0
    ) -> None:
        super().__init__(random_state)
        self.error = check_number("error", error, 0, 1)
        self.confidence = check_number("confidence", confidence, 0, 1)
        # m registers have a relative standard error of 1.04 / √m.
        root = -NormalDist().inv_cdf((1 - self.confidence) / 2) * 1.04 / self.error
        self._check_size(root * root)
        self._precision = math.ceil(math.log2(max(root * root, 256)))

    def _estimate(self) -> float:
        return estimate_distinct(self._state["ranks"])

    @property
    def estimate_(self) -> int:
        """About how many distinct items there are."""
        return round(self._estimate())

    @property
    def bounds_(self) -> tuple[int, int]:
        """The true count is between these, with chance `confidence`."""
        estimate = self._estimate()
        return math.floor(estimate / (1 + self.error)), math.ceil(estimate / (1 - self.error))

    def _empty(self) -> State:
        return {"ranks": np.zeros(2**self._precision, np.uint8)}

    def _summarise(self, values: np.ndarray) -> State:
        state = self._empty()
        raise_ranks(item_words(values), self._key, self._precision, state["ranks"])
        return state

    def _merge(self, first: State, second: State) -> State:
        return {"ranks": np.maximum(first["ranks"], second["ranks"])}

    def _facts(self) -> dict[str, Any]:
        low, high = self.bounds_
        return {"estimate": self.estimate_, "low": low, "high": high}
