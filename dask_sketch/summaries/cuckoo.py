"""The cuckoo filter: membership with removal."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from dask_sketch.errors import check_count, check_number
from dask_sketch.kernels import cuckoo
from dask_sketch.kernels.jit import read_only
from dask_sketch.summaries.base import Filter, State
from dask_sketch.summaries.words import item_words
from dask_sketch.typing import Dims

_LOAD = 0.93  # at capacity; buckets of four jam near 0.97
_Tally = tuple[np.ndarray, np.ndarray]  # distinct codes, and how often each occurs


def _add(*tallies: _Tally) -> _Tally:
    codes, counts = (np.concatenate(arrays) for arrays in zip(*tallies, strict=True))
    if not len(codes):
        return codes, counts
    order = np.argsort(codes, kind="stable")  # which merges sorted runs in one sweep
    codes = codes[order]
    starts = np.flatnonzero(np.r_[True, codes[1:] != codes[:-1]])
    return codes[starts], np.add.reduceat(counts[order], starts)


class CuckooFilter(Filter):
    """Which items were seen, with `remove`. One that was, and is not removed, is always found.

    Repeats are counted beside the table: an item that was added twice must be removed twice.

    Parameters
    ----------
    capacity : int
        The most distinct items. Items that do not fit raise `ValueError`, and the filter keeps all
        that it held.
    error : float, default 0.01
        The most chance that an absent item is found.
    random_state : int, default 0
        Picks the hash functions.

    References
    ----------
    .. [1] The `cuckoofilter` crate's account of the filter of Fan, Andersen and Kaminsky,
       https://docs.rs/crate/cuckoofilter.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> stock = dsk.CuckooFilter(100).fit(["pear", "pear", "plum"]).remove(["pear", "plum"])
    >>> stock.contains(["pear", "plum"]).tolist()
    [True, False]
    """

    _name = "cuckoo"
    _resizable = ("repeated", "repeats")

    def __init__(self, capacity: int, error: float = 0.01, *, random_state: int = 0) -> None:
        super().__init__(random_state)
        self.capacity = check_count("capacity", capacity, high=2**40)
        self.error = check_number("error", error, 0, 1)
        if self.error < 2e-9:
            raise ValueError("A cuckoo filter's error is at least 2e-9. Use BloomFilter for less.")
        # A query meets up to 8 fingerprints. Under 8 bits, items have too few second buckets.
        width = max(8, math.ceil(math.log2(2 * cuckoo.SLOTS / self.error + 1)))
        n_slots = self.capacity / _LOAD + 4 * math.sqrt(self.capacity) + 16  # small ones jam sooner
        self._check_size(n_slots * width / 8)
        self._n_buckets = math.ceil(n_slots / cuckoo.SLOTS)
        self._shape = width, self._n_buckets

    @property
    def false_positive_rate_(self) -> float:
        """The chance that an absent item is found, given the items so far."""
        n_codes = self._n_buckets * (2 ** self._shape[0] - 1) / 2
        return int(self._state["n_codes"][0]) / n_codes

    def remove(self, values: Any, *, sample_dims: Dims = None) -> Self:
        """Remove once each item that `contains` would look up. If any is absent, remove none.

        Parameters
        ----------
        values : data, list, row or value
            Only items that were added: a false positive would take another item's place.
        sample_dims : str or sequence of str, optional
            For xarray, the dimensions that index rows. The default is the first.

        Returns
        -------
        CuckooFilter
            This filter.
        """
        _, (codes, counts) = self._read(self._asked(values)[0], sample_dims)
        state = self._state
        repeated, repeats = _add((state["repeated"], state["repeats"]), (codes, -counts))
        if not self._in_table(state, codes).all() or (repeats < -1).any():
            raise ValueError(
                "Some of these items are not in the filter, or not so many times, so none was "
                "removed. Remove only items that were added."
            )
        table, gone = state["table"].copy(), repeated[repeats < 0]
        cuckoo.erase(table, *self._shape, gone)
        self._held = self._pack(table, state["n_codes"] - len(gone), (repeated, repeats))
        return self

    @staticmethod
    def _pack(table: np.ndarray, n_codes: np.ndarray, extra: _Tally) -> State:
        repeated, repeats = (array[extra[1] > 0] for array in extra)
        return {"table": table, "n_codes": n_codes, "repeated": repeated, "repeats": repeats}

    def _empty(self) -> State:
        table = np.zeros(math.ceil(math.prod(self._shape) * cuckoo.SLOTS / 64) + 1, np.uint64)
        return self._pack(table, np.zeros(1, np.int64), (table[:0], np.zeros(0, np.int64)))

    def _codes(self, values: np.ndarray) -> np.ndarray:
        codes = np.empty(values.shape[0], np.uint64)
        cuckoo.encode(item_words(values), self._key, *self._shape, codes)
        return codes

    def _in_table(self, state: State, codes: np.ndarray) -> np.ndarray:
        return cuckoo.holds(read_only(state["table"]), *self._shape, read_only(codes))

    def _full(self) -> ValueError:
        return ValueError(
            f"The cuckoo filter is full: it has room for {self.capacity:,} distinct items. It "
            "holds what it held before. Use a larger capacity; DistinctCount tells how large."
        )

    def _summarise(self, values: np.ndarray) -> _Tally:
        return np.unique(self._codes(values), return_counts=True)

    def _merge(self, first: _Tally, second: _Tally) -> _Tally:
        tally = _add(first, second)
        if len(tally[0]) > self._n_buckets * cuckoo.SLOTS:  # no need to read the rest
            raise self._full()
        return tally

    def _grown(self, state: State, part: _Tally) -> State:
        codes, counts = part
        table, new = state["table"].copy(), ~self._in_table(state, codes)
        if not cuckoo.insert(table, *self._shape, codes[new]):
            raise self._full()
        again = counts > new
        extra = _add((state["repeated"], state["repeats"]), (codes[again], (counts - new)[again]))
        return self._pack(table, state["n_codes"] + new.sum(), extra)

    def _as_part(self) -> _Tally:
        state = self._state
        codes = np.sort(cuckoo.held(read_only(state["table"]), *self._shape))
        return _add((codes, np.ones(len(codes), np.int64)), (state["repeated"], state["repeats"]))

    def _holds(self, values: np.ndarray) -> np.ndarray:
        return self._in_table(self._state, self._codes(values))

    def _facts(self) -> dict[str, Any]:
        n_items = int(self._state["n_codes"][0] + self._state["repeats"].sum())
        return {"n_items": n_items, "false_positive_rate": self.false_positive_rate_}
