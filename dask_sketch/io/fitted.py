"""The columns that an estimator was fitted on, and later input checked against them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from dask_sketch.core.findings import ShowsFindings
from dask_sketch.features.layout import Layout
from dask_sketch.io.inputs import open_rows
from dask_sketch.rows.blocks import Rows
from dask_sketch.typing import PerRow

if TYPE_CHECKING:
    from sklearn.utils import Tags


@runtime_checkable
class HoldsRows(Protocol):
    """A scan: it stands for the data, by a weighted sample of the rows."""

    def _rows_to_map(self, like: Layout | None) -> Rows: ...


class FittedColumns(ShowsFindings, BaseEstimator):
    """The base of every estimator and transformer. Subclasses give `_layout`."""

    sample_dims: Any
    _layout: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def _note_columns(self, count: int | None, layout: Layout | None) -> None:
        """Set `n_features_in_` and `feature_names_in_`. None is for input with no columns."""
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        if count is not None:
            self.n_features_in_ = count
        if layout is not None and layout.container == "table":
            self.feature_names_in_ = np.array(layout.kept_names, object)

    def _check_columns(self, rows: Rows) -> Rows:
        expected = getattr(self, "n_features_in_", rows.n_columns)
        if rows.n_columns != expected:
            raise ValueError(
                f"X has {rows.n_columns} features, but {type(self).__name__} is expecting "
                f"{expected} features as input. Pass the columns that it was fitted on."
            )
        return rows

    def _rows(self, X: Any, weights: PerRow = None) -> Rows:
        """`X` as rows with the fitted columns."""
        check_is_fitted(self)
        if isinstance(X, HoldsRows):
            if weights is not None:
                raise ValueError("A scan has weighed its rows already. Pass weights to scan().")
            return self._check_columns(X._rows_to_map(self._layout))
        dims = self.sample_dims if self._layout is None and hasattr(X, "dims") else None
        rows = open_rows(X, sample_dims=dims, weights=weights, like=self._layout)
        return self._check_columns(rows)
