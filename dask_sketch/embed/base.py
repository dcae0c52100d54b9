"""What the transformers share: remembering the columns, and mapping chunks."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.system import CPU_COUNT
from numpy.typing import DTypeLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from dask_sketch.embed.maps import float_type
from dask_sketch.engine.results import row_results, split_chunks
from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout
from dask_sketch.io.fitted import FittedColumns, HoldsRows
from dask_sketch.io.inputs import open_rows
from dask_sketch.rows.blocks import Block, Rows, finite_rows
from dask_sketch.typing import Data

if TYPE_CHECKING:
    from sklearn.utils import Tags

_RESULT_VALUES = 2**24  # in one chunk of a result
_FEWEST_ROWS = 512


def result_type(rows: Rows) -> np.dtype:
    """float32 if every column is, and else float64."""
    return float_type(np.result_type(*(part.dtype for part in rows.parts)))


def _apply(function: Callable[[Any], np.ndarray], block: Block) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        result = function(block.values)
    # Every map carries a NaN or an infinity to some output, and the outputs are fewer to check.
    lost = ~finite_rows(result)
    result[lost] = np.nan
    if len(lost) > 1 and lost.all():
        warn(
            "Every row of a chunk has a missing value, so all their results are NaN. If some "
            "columns are always missing, as under a land mask, fill them with 0 first "
            "(--fill 0)."
        )
    return result


class RowTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FittedColumns):
    """A fitted function of single rows. `fit` sets `_n_features_out`."""

    _n_features_out: int
    _layout: Layout | None
    _result_name: str  # of the tasks, and of an xarray result

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_n_features_out")

    def _remember(self, rows: Rows | None) -> None:
        """Note the columns of `rows`. None is for input that has no columns."""
        if rows is not None and rows.n_rows == 0:
            raise ValueError("The data has 0 rows, and fitting needs one. Check the selection.")
        self.__dict__.pop("_n_features_out", None)
        self._layout = None if rows is None else rows.layout
        self._note_columns(None if rows is None else rows.n_columns, self._layout)

    def _map(self, rows: Rows, function: Callable[[Block], np.ndarray], dtype: DTypeLike) -> Any:
        """`function` of each chunk, in the container of `rows`, and lazy if that is."""
        width, name = self._n_features_out, self._result_name
        most = math.ceil(_RESULT_VALUES / width)
        if rows.in_memory and rows.n_rows:  # give every core a chunk
            most = min(most, max(_FEWEST_ROWS, math.ceil(rows.n_rows / CPU_COUNT)))
        rows = split_chunks(rows, most)
        columns = list(self.get_feature_names_out())
        return row_results(rows, function, name=name, dtype=dtype, columns=columns)


class NumericTransformer(RowTransformer):
    """A transformer from rows of numbers to floats. `fit` also sets `_function`."""

    _function: Callable[[Any], np.ndarray]  # goes to the workers

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit_rows(self, X: Any, like: Layout | None = None) -> Rows:
        if isinstance(X, HoldsRows):
            X = X._rows_to_map(like)
        rows = open_rows(X, sample_dims=self.sample_dims, like=like)
        self._remember(rows)
        return rows

    def transform(self, X: Data) -> Any:
        """Map each row to its new features.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        data
            In the container of `X`, and lazy if that is. float32 stays float32, and all else gives
            float64. A row with a missing value gives NaN.
        """
        rows = self._rows(X)
        return self._map(rows, partial(_apply, self._function), result_type(rows))
