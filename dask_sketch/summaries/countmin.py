"""The count-min sketch: how often each item occurs, and which occur most."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.errors import check_number
from dask_sketch.kernels.counters import add_counts, least_counts
from dask_sketch.kernels.jit import read_only
from dask_sketch.summaries.base import State, Summary
from dask_sketch.summaries.words import item_words, plain, runs
from dask_sketch.typing import Dims

_WIDEST_KEPT = 1024  # columns; wider rows are counted, but not kept as heavy hitters
_READERS: dict[str, Callable[..., Any]] = {
    "bytes": bytes.fromhex,
    "complex": complex,
    "M": lambda count, unit: np.datetime64(count, unit),
    "m": lambda count, unit: np.timedelta64(count, unit),
}


def _encode(value: Any) -> Any:
    if isinstance(value, np.bool_ | np.integer | np.floating) and value.dtype.kind != "m":
        value = value.item()
    if isinstance(value, int | float | str):
        return value if value == value else None
    value = plain(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        unit, step = np.datetime_data(value.dtype)
        return (
            None
            if np.isnat(value)
            else [value.dtype.kind, int(value.astype(np.int64)) * step, unit]
        )
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if isinstance(value, np.complexfloating):
        return ["complex", float(value.real), float(value.imag)]
    if isinstance(value, np.number):
        return _encode(value)
    return None if value is None else str(value)


def _to_lines(values: Any) -> list[bytes]:
    """A line of JSON for each row of a 2-D NumPy or CSR array, so that saving needs no pickle.

    Values of rare types become text.
    """
    parts = runs(values.toarray() if scipy.sparse.issparse(values) else values)
    parts = [run if run.dtype.kind in "Mm" else run.tolist() for run in parts]
    rows = ([_encode(value) for run in row for value in run] for row in zip(*parts, strict=True))
    return [json.dumps(row).encode() for row in rows]


def _from_line(line: bytes) -> Any:
    """The value, or the row as a tuple."""
    row = [_READERS[v[0]](*v[1:]) if isinstance(v, list) else v for v in json.loads(line)]
    return row[0] if len(row) == 1 else tuple(row)


def _pack(table: np.ndarray, words: np.ndarray, lines: list[bytes]) -> State:
    return {"table": table, "words": words, "lines": np.frombuffer(b"\n".join(lines), np.uint8)}


def _lines(state: State) -> list[bytes]:
    return state["lines"].tobytes().splitlines()


class CountMin(Summary):
    """How often each item occurs, and which occur most, by a count-min sketch.

    A count is never too low. The heavy hitters' own values are kept and saved.

    Parameters
    ----------
    error : float, default 0.001
        A count is too high by at most this share of the number of items, which is `error_bound_`.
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
    >>> counts = dsk.CountMin().fit(["pear", "plum", "pear"])
    >>> counts.count("pear"), counts.heavy_hitters(0.5)["value"].tolist()
    (2, ['pear'])
    """

    _name = "countmin"
    _needs_values = True
    _resizable = ("words", "lines")

    def __init__(
        self, error: float = 0.001, *, confidence: float = 0.99, random_state: int = 0
    ) -> None:
        super().__init__(random_state)
        self.error = check_number("error", error, 0, 1)
        self.confidence = check_number("confidence", confidence, 0, 1)
        depth, width = math.ceil(-math.log1p(-self.confidence)), math.e / self.error
        self._check_size(8 * depth * width)
        self._shape = depth, math.ceil(width)

    @property
    def n_items_(self) -> int:
        """The exact number of items, repeats included."""
        return int(self._state["table"][0].sum())

    @property
    def error_bound_(self) -> int:
        """By how much a count may be too high, with chance `confidence`."""
        return math.floor(self.error * self.n_items_)

    def count(self, values: Any, *, sample_dims: Dims = None) -> Any:
        """How often each item occurred, at most.

        Parameters
        ----------
        values : data, list, row or value
            The items to look up. Text is a value here: name a file with `pathlib.Path`.
        sample_dims : str or sequence of str, optional
            For xarray, the dimensions that index rows. The default is the first.

        Returns
        -------
        array of int, or int
            In the container of `values`, and lazy if that is. One value or one row gives an int.
        """
        return self._query(values, sample_dims, CountMin._count, "count", np.int64)

    def heavy_hitters(self, share: float | None = None) -> pd.DataFrame:
        """Every item that makes up at least `share` of the data, most frequent first.

        Parameters
        ----------
        share : float, optional
            At least `error`, which is the default. Items up to `error` short of it may be listed
            too.

        Returns
        -------
        pandas.DataFrame
            The columns `value`, `count` and `low`. The true count is between the last two.
        """
        share = self.error if share is None else check_number("share", share, 0, 1)
        if share < self.error:
            raise ValueError(
                f"share={share:g} is less than error={self.error:g}, and such rare items are not "
                f"kept. Count again with CountMin(error={share:g})."
            )
        if self._columns and self._columns.count > _WIDEST_KEPT:
            raise ValueError(
                f"Rows of more than {_WIDEST_KEPT:,} columns are not kept. Use count(data) to "
                "find the frequent ones."
            )
        state = self._state
        counts, lines = self._least(state["table"], state["words"]), _lines(state)
        order = np.argsort(-counts, kind="stable")
        order = order[counts[order] >= self._floor(state["table"], share)]
        values = pd.Series([_from_line(lines[i]) for i in order], dtype=object)
        if values.map(type).nunique() == 1:  # a mix would round large integers
            values = values.infer_objects()
        low = np.maximum(counts[order] - self.error_bound_, 1)
        return pd.DataFrame({"value": values, "count": counts[order], "low": low})

    @staticmethod
    def _floor(table: np.ndarray, share: float) -> int:
        # 0.07 × 100 is a hair over 7 in floating point, and a count of 7 must pass.
        return max(1, math.ceil(share * int(table[0].sum()) * (1 - 1e-12)))

    def _least(self, table: np.ndarray, words: np.ndarray, floor: int = 0) -> np.ndarray:
        out = np.empty(len(words), np.int64)
        least_counts(read_only(words), self._key, read_only(table), floor, out)
        return out

    def _count(self, values: np.ndarray) -> np.ndarray:
        return self._least(self._state["table"], item_words(values))

    def _empty(self) -> State:
        return _pack(np.zeros(self._shape, np.int64), np.zeros(0, np.uint64), [])

    def _summarise(self, values: np.ndarray) -> State:
        state, words = self._empty(), item_words(values)
        table = state["table"]
        add_counts(words, self._key, False, table)
        if self._columns and self._columns.count > _WIDEST_KEPT:
            return state
        floor = self._floor(table, self.error)
        suspects = np.flatnonzero(self._least(table, words, floor) >= floor)
        groups, distinct = pd.factorize(words[suspects])
        examples = np.empty(len(distinct), np.intp)
        examples[groups] = suspects
        heavy = np.bincount(groups) >= floor
        return _pack(table, distinct[heavy], _to_lines(values[examples[heavy]]))

    def _merge(self, first: State, second: State) -> State:
        # An item with some share of the whole has at least that share of one half. So it is kept
        # all the way from some chunk, as its count is never too low.
        table, lines = first["table"] + second["table"], _lines(first) + _lines(second)
        words, at = np.unique(np.r_[first["words"], second["words"]], return_index=True)
        heavy = self._least(table, words) >= self._floor(table, self.error)
        return _pack(table, words[heavy], [lines[i] for i in at[heavy]])

    def _facts(self) -> dict[str, Any]:
        return {"n_items": self.n_items_, "error_bound": self.error_bound_}
