"""What every summary shares: fitting, merging, queries and saving."""

from __future__ import annotations

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from dask_sketch import engine
from dask_sketch.engine.results import row_results
from dask_sketch.errors import check_count
from dask_sketch.features.layout import Layout
from dask_sketch.kernels.hashing import seed_key
from dask_sketch.rows.blocks import Block, Rows, flatten
from dask_sketch.store import Record, kinds
from dask_sketch.store.saveable import Saveable
from dask_sketch.summaries.items import Columns, as_collection, count_columns, is_single, open_items
from dask_sketch.typing import Data, Dims

MAX_BYTES = 2**31  # of one summary
_DIRECT_BYTES = 2**22  # a NumPy array up to this size is not worth a task graph

State = dict[str, np.ndarray]  # never changed in place, so copies and lazy queries can share one


def _on_values(function: Callable[[Any], Any], block: Block) -> Any:
    return function(block.values)


class Summary(Saveable):
    """A small, mergeable digest of items. An item is a row, or a value of 1-D data.

    A subclass stores its constructor's arguments under their own names, and gives `_empty`,
    `_summarise` and `_merge`. Where a chunk's part differs from the state, it also gives `_grown`
    and `_as_part`.
    """

    _name: ClassVar[str]
    _needs_values: ClassVar[bool] = False  # as opposed to only their words
    _resizable: ClassVar[tuple[str, ...]] = ()  # arrays of the state that grow along axis 0
    _columns: Columns | None
    _held: State | None

    def __init__(self, random_state: int) -> None:
        seed = 0 if random_state is None else random_state
        self.random_state = check_count("random_state", seed, low=0)
        self._key = seed_key(self.random_state)
        self._columns, self._held = None, None

    @abstractmethod
    def _empty(self) -> State:
        """The state of no items."""

    @abstractmethod
    def _summarise(self, values: Any) -> Any:
        """The part for one chunk, a 2-D NumPy or CSR array."""

    @abstractmethod
    def _merge(self, first: Any, second: Any) -> Any:
        """The part for the items of two."""

    @abstractmethod
    def _facts(self) -> dict[str, Any]:
        """The headline answers."""

    def _grown(self, state: State, part: Any) -> State:
        return self._merge(state, part)

    def _as_part(self) -> Any:
        return self._state

    def _check_load(self) -> None:
        """Warn if the items are more than the error was promised for."""

    @property
    def _state(self) -> State:
        if self._held is None:
            self._held = self._empty()
        return self._held

    @property
    def nbytes(self) -> int:
        """The size of the summary, in bytes."""
        return sum(array.nbytes for array in self._state.values())

    def _check_size(self, n_bytes: float) -> None:
        if n_bytes > MAX_BYTES:
            raise ValueError(
                f"This {type(self).__name__} would take {n_bytes:.3g} bytes, past the limit of "
                f"{MAX_BYTES:,}. Allow a larger error, or split the items among several."
            )

    def _with(self, columns: Columns | None, state: State | None) -> Self:
        result = copy.copy(self)
        result._columns, result._held = columns, state
        return result

    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def _open(self, data: Any, sample_dims: Any) -> tuple[Rows | np.ndarray, Columns | None]:
        """`data` as chunked rows, or as a 2-D array if it is small."""
        rows: Rows | np.ndarray
        small = type(data) is np.ndarray and data.size and data.nbytes <= _DIRECT_BYTES
        if small and sample_dims is None:
            rows, columns = flatten(data, 1), Columns(count_columns(data.shape[1:], data.dtype))
        else:
            rows, columns = open_items(
                data, sample_dims, self._columns, hashed=not self._needs_values
            )
            if rows.n_rows == 0 and len(rows.parts[0].shape) == 1:  # [] has no width of its own
                return rows, self._columns
        return rows, columns.joined(self._columns)

    def _read(self, data: Any, sample_dims: Any, *, lazy: bool = False) -> tuple[Any, Any]:
        """One pass over `data`: its columns and its part."""
        rows, columns = self._open(as_collection(data), sample_dims)
        blank = self._with(columns or Columns(1), None)  # tasks do not need the state
        if isinstance(rows, np.ndarray):
            return columns, blank._summarise(rows)
        summarise = partial(_on_values, blank._summarise)
        part = engine.reduce(rows, summarise, name=self._name, merge=blank._merge, fuse=not lazy)
        if lazy:
            return columns, part
        return columns, engine.compute(part, type(self).__name__, local=rows.in_memory)

    def _plus(self, columns: Columns | None, part: Any) -> Self:
        result = self._with(columns, self._held if self._columns else None)
        result._held = result._grown(result._state, part)
        result._check_load()
        return result

    def _become(self, other: Self) -> Self:
        self._columns, self._held = other._columns, other._held
        return self

    def fit(self, data: Data, *, sample_dims: Dims = None, compute: bool = True) -> Any:
        """Summarise `data` in one pass, in place of any earlier items.

        Parameters
        ----------
        data : data, list or set
            Anything that `sketch` takes, of any dtype. An item is a row, or a value of 1-D data.
        sample_dims : str or sequence of str, optional
            For xarray, the dimensions that index rows. The default is the first.
        compute : bool, default True
            False leaves this summary alone, and gives a lazy new one for `dask.compute`.

        Returns
        -------
        summary or Delayed
            This summary, or the lazy one.
        """
        blank = self._with(None, None)
        columns, part = blank._read(data, sample_dims, lazy=not compute)
        if not compute:
            return engine.then(partial(blank._plus, columns), part, name=f"{self._name}-finish")
        return self._become(blank._plus(columns, part))

    def partial_fit(self, data: Data, *, sample_dims: Dims = None) -> Self:
        """Add the items of `data`. If that fails, the summary is as it was.

        Parameters
        ----------
        data : data, list or set
            More items, as for `fit`.
        sample_dims : str or sequence of str, optional
            For xarray, the dimensions that index rows. The default is the first.

        Returns
        -------
        summary
            This summary.
        """
        return self._become(self._plus(*self._read(data, sample_dims)))

    def _asked(self, values: Any) -> tuple[Any, bool]:
        """`values` as a collection, and whether they were just one value or one row."""
        if is_single(values):
            if hasattr(values, "ndim") and not isinstance(values, np.generic):
                values = np.asanyarray(values)[()]
            return as_collection([values]), True
        values, width = as_collection(values), self._columns.count if self._columns else 1
        flat = isinstance(values, np.ndarray) and values.dtype.names is None
        if width > 1 and flat and values.shape == (width,):
            return values[np.newaxis], True
        return values, False

    def _query(
        self, values: Any, sample_dims: Dims, answer: Any, name: str, dtype: DTypeLike
    ) -> Any:
        """`answer(summary, chunk)` for each item, in the container that `values` came in."""
        values, single = self._asked(values)
        rows, _ = self._open(values, sample_dims)
        if isinstance(rows, np.ndarray):
            return answer(self, rows)[0].item() if single else answer(self, rows)
        # A copy, so that a lazy answer is not changed by a later fit.
        function = partial(_on_values, partial(answer, self._with(self._columns, self._state)))
        result = row_results(rows, function, name=name, dtype=dtype)
        return result[0].item() if single else result

    def __add__(self, other: Any) -> Self:
        """The summary of the items of both."""
        if not isinstance(other, Summary):
            return NotImplemented
        if type(other) is not type(self) or other._parameters() != self._parameters():
            raise ValueError(
                f"Cannot merge {self._call()} with {other._call()}. Make both with the same "
                "class and parameters."
            )
        if other._columns is None:
            return self._with(self._columns, self._held)
        return self._plus(other._columns.joined(self._columns), other._as_part())

    def __radd__(self, other: Any) -> Self:
        """Lets `sum` start from 0."""
        return copy.copy(self) if isinstance(other, int) and other == 0 else NotImplemented

    def _call(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({arguments})"

    def _describe(self) -> dict[str, Any]:
        """Plain facts, for reprs and the command line."""
        return {
            "kind": type(self).__name__,
            **self._parameters(),
            "n_columns": self._columns and self._columns.count,
            **self._facts(),
            "nbytes": self.nbytes,
            "privacy": None,
        }

    def __repr__(self) -> str:
        facts = (
            f"{name.replace('_', ' ')} {value:{'.3g' if isinstance(value, float) else ','}}"
            for name, value in self._facts().items()
        )
        return f"<{self._call()}: {', '.join(facts)}, {self.nbytes:,} bytes, not private>"

    def _to_record(self) -> Record:
        columns = self._columns
        attrs = {"parameters": self._parameters(), "n_columns": columns and columns.count}
        layout = columns.layout.to_record() if columns and columns.layout else None
        return Record(f"summary:{self._name}", attrs, self._state).with_part("layout", layout)

    @staticmethod
    def _from_record(record: Record) -> Summary:
        summary: Summary = kinds.class_of(record.kind)(**record.attrs["parameters"])
        if record.attrs["n_columns"] is not None:
            layout = Layout.from_record(record.part("layout")) if "layout" in record.attrs else None
            summary._columns = Columns(check_count("n_columns", record.attrs["n_columns"]), layout)
        # Kernels trust these shapes.
        state = {}
        for key, empty in summary._empty().items():
            array, fixed = record.arrays[key], slice(key in summary._resizable, None)
            expected = (empty.ndim, empty.shape[fixed], empty.dtype.newbyteorder("<"))
            if (array.ndim, array.shape[fixed], array.dtype) != expected:
                raise ValueError(f"array {key!r} does not fit the parameters")
            state[key] = np.array(array, empty.dtype, order="C")
        return summary._with(summary._columns, state)


class Filter(Summary):
    """A summary that answers membership, with no false negatives."""

    @abstractmethod
    def _holds(self, values: Any) -> np.ndarray:
        """A bool for each row of a 2-D NumPy or CSR array."""

    def contains(self, values: Any, *, sample_dims: Dims = None) -> Any:
        """For each item, False if it is certainly absent, and True if it is probably there.

        Parameters
        ----------
        values : data, list, row or value
            The items to look up. Text is a value here: name a file with `pathlib.Path`.
        sample_dims : str or sequence of str, optional
            For xarray, the dimensions that index rows. The default is the first.

        Returns
        -------
        array of bool, or bool
            In the container of `values`, and lazy if that is. One value or one row gives a bool.
        """
        return self._query(values, sample_dims, type(self)._holds, "contains", bool)

    def __contains__(self, item: Any) -> bool:
        if is_single(item):
            return self.contains(item)
        return bool(self.contains(np.asarray(as_collection(item))[np.newaxis])[0])
