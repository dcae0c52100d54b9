"""The Bloom filter: the smallest way to ask whether an item was seen."""

import math
from typing import Any

import numpy as np

from dask_sketch.errors import check_count, check_number, warn
from dask_sketch.kernels.counters import check_bits, set_bits
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import read_only
from dask_sketch.summaries.base import Filter, State
from dask_sketch.summaries.words import item_words

# Bits, and words that are not yet in them. A chunk of a large filter is smaller as its words.
_Part = tuple[np.ndarray | None, list[np.ndarray]]


class BloomFilter(Filter):
    """Which items were seen. One that was is always found.

    Filters with the same parameters merge with `+`.

    Parameters
    ----------
    capacity : int
        The most distinct items. Past it, false positives grow and there is a warning.
    error : float, default 0.01
        The most chance that an absent item is found.
    random_state : int, default 0
        Picks the hash functions.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 3.1.1.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> seen = dsk.BloomFilter(100).fit(["pear", "plum"])
    >>> seen.contains(["pear", "fig"]).tolist()
    [True, False]
    """

    _name = "bloom"

    def __init__(self, capacity: int, error: float = 0.01, *, random_state: int = 0) -> None:
        super().__init__(random_state)
        self.capacity = check_count("capacity", capacity, high=2**40)
        self.error = check_number("error", error, 0, 1)
        # The rate depends on how the bits happen to fall, so both margins keep it under `error`.
        n_items, rate = self.capacity + 1.5 * math.sqrt(self.capacity), 0.9 * self.error
        self._n_hashes = max(1, round(-math.log2(rate)))
        n_bits = -self._n_hashes * n_items / math.log1p(-(rate ** (1 / self._n_hashes)))
        self._check_size(n_bits / 8)
        self._n_words = math.ceil(n_bits / 64)

    @property
    def false_positive_rate_(self) -> float:
        """The chance that an absent item is found, given the items so far."""
        return (
            int(np.bitwise_count(self._state["bits"]).sum()) / (64 * self._n_words)
        ) ** self._n_hashes

    def _empty(self) -> State:
        return {"bits": np.zeros(self._n_words, np.uint64)}

    def _settled(self, bits: np.ndarray | None, waiting: list[np.ndarray]) -> np.ndarray:
        bits = self._empty()["bits"] if bits is None else bits.copy()
        for words in waiting:
            set_bits(read_only(words), self._key, self._n_hashes, bits)
        return bits

    def _compact(self, bits: np.ndarray | None, waiting: list[np.ndarray]) -> _Part:
        if sum(map(len, waiting)) * self._n_hashes < self._n_words:
            return bits, waiting
        return self._settled(bits, waiting), []

    def _summarise(self, values: Matrix) -> _Part:
        bits, waiting = self._compact(None, [item_words(values)])
        return bits, [words.copy() for words in waiting]  # they may be a view of the user's array

    def _merge(self, first: _Part, second: _Part) -> _Part:
        a, b = first[0], second[0]
        return self._compact(a if b is None else b if a is None else a | b, first[1] + second[1])

    def _grown(self, state: State, part: _Part) -> State:
        bits = self._settled(*part)
        bits |= state["bits"]
        return {"bits": bits}

    def _as_part(self) -> _Part:
        return self._state["bits"], []

    def _holds(self, values: np.ndarray) -> np.ndarray:
        out = np.empty(values.shape[0], bool)
        check_bits(
            item_words(values), self._key, self._n_hashes, read_only(self._state["bits"]), out
        )
        return out

    def _check_load(self) -> None:
        rate = self.false_positive_rate_
        if rate > self.error:
            warn(
                f"The Bloom filter holds more than its capacity of {self.capacity:,} distinct "
                f"items, so its false positive rate is {rate:.2g}, not {self.error:g}. Use a "
                "larger capacity; DistinctCount tells how large."
            )

    def _facts(self) -> dict[str, Any]:
        return {"false_positive_rate": self.false_positive_rate_}
