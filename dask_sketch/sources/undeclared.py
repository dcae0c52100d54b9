"""A column of a text file that is read privately, with no declared type.

Whether it holds numbers or labels may not be told from its cells, and is not known until it is
used. So it keeps both readings: as a feature or a weight it is numbers, and as `by` or `person`
it is literal text.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from pandas.api.extensions import ExtensionArray, ExtensionDtype, take


class UndeclaredDtype(ExtensionDtype):
    """The dtype of an `UndeclaredArray`. pandas takes it for a kind of float."""

    name = "undeclared"
    type = object
    kind = "f"
    _is_numeric = True

    @classmethod
    def construct_array_type(cls) -> Any:
        return UndeclaredArray


class UndeclaredArray(ExtensionArray):
    """Cells as `text`, where an empty one is missing, and as `numbers`, where text is NaN."""

    dtype = UndeclaredDtype()

    def __init__(self, text: Any, numbers: np.ndarray) -> None:
        self.text, self.numbers = text, numbers

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> Any:
        if isinstance(scalars, cls):
            return scalars.copy() if copy else scalars
        cells = pd.Series(list(scalars), dtype=object)
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        return cls(cells.astype("string[pyarrow]").array, numbers)

    def _values_for_factorize(self) -> tuple[np.ndarray, Any]:
        return self.text.to_numpy(object, na_value=None), None

    @classmethod
    def _from_factorized(cls, values: Any, original: UndeclaredArray) -> Any:
        distinct = original.unique()
        return distinct.take(pd.Index(distinct.text).get_indexer(values), True)

    def unique(self) -> Any:
        return self[~self.text.duplicated()]

    def _values_for_argsort(self) -> np.ndarray:
        return self.numbers

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[UndeclaredArray]) -> Any:
        text = pd.concat([pd.Series(part.text) for part in to_concat]).array
        return cls(text, np.concatenate([part.numbers for part in to_concat]))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, key: Any) -> Any:
        if not pd.api.types.is_integer(key):
            key = pd.api.indexers.check_array_indexer(self, key)
            return type(self)(self.text[key], self.numbers[key])
        is_text = np.isnan(self.numbers[key]) and self.text[key] is not pd.NA
        return self.text[key] if is_text else float(self.numbers[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        key = pd.api.indexers.check_array_indexer(self, key)
        many = pd.api.types.is_list_like(value)
        new, at = self._from_sequence(value if many else [value]), slice(None) if many else 0
        self.text[key], self.numbers[key] = new.text[at], new.numbers[at]

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype).kind in "OU":
            return np.array(list(self), dtype)
        return self.numbers.astype(dtype or float)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if dtype is not object and dtype != "object" and pd.api.types.is_string_dtype(dtype):
            return self.text.astype(dtype)
        return super().astype(dtype, copy)

    @property
    def nbytes(self) -> int:
        return self.text.nbytes + self.numbers.nbytes

    def isna(self) -> np.ndarray:
        return self.text.isna()

    def take(self, indices: Any, allow_fill: bool = False, fill_value: Any = None) -> Any:
        text = self.text.take(indices, allow_fill=allow_fill)
        return type(self)(text, take(self.numbers, indices, allow_fill=allow_fill))

    def copy(self) -> Any:
        return type(self)(self.text.copy(), self.numbers.copy())

    def _reduce(self, name: str, *, keepdims: bool = False, **options: Any) -> Any:
        result = getattr(pd.Series(self.numbers), name)(**options)
        return np.array([result]) if keepdims else result


def _method(name: str, reflected: bool = False) -> Callable[[UndeclaredArray, Any], Any]:
    function = getattr(operator, name)

    def method(self: UndeclaredArray, other: Any) -> np.ndarray:
        if isinstance(other, pd.Series | pd.DataFrame | pd.Index):
            return NotImplemented
        if isinstance(other, str):
            return function(self.text, other).to_numpy(bool, na_value=name == "ne")
        other = other.numbers if isinstance(other, UndeclaredArray) else other
        return function(other, self.numbers) if reflected else function(self.numbers, other)

    return method


for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(UndeclaredArray, f"__{_name}__", _method(_name))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    setattr(UndeclaredArray, f"__{_name}__", _method(_name))
    setattr(UndeclaredArray, f"__r{_name}__", _method(_name, reflected=True))
