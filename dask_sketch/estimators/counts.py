"""Transformers for counts, such as those of genes in cells. Sparse rows stay sparse."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch.embed.base import result_type
from dask_sketch.engine.columnwise import map_columns
from dask_sketch.engine.reducers import Pass, Reducer, SharedBlock
from dask_sketch.errors import check_count, check_number, warn
from dask_sketch.estimators.raw_counts import look_raw
from dask_sketch.features.layout import Layout
from dask_sketch.io.earlier_steps import note_result
from dask_sketch.io.fitted import FittedColumns, HoldsRows
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.kernels.counts import log_normalize
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import read_only
from dask_sketch.rows.blocks import Rows
from dask_sketch.scanning.columns import ColumnReducer, ColumnStats
from dask_sketch.scanning.labelling import column_names
from dask_sketch.scanning.moments import KnownMoments, moments_reducer, note_moments
from dask_sketch.store import Record
from dask_sketch.store.saveable import Saveable
from dask_sketch.typing import Data, Dims

if TYPE_CHECKING:
    from sklearn.utils import Tags

_BINS = 20  # of the mean, within which dispersions are compared
_LEAST_MEAN = 1e-12  # stands in for a mean of zero


class _ColumnTransformer(TransformerMixin, Saveable, FittedColumns):
    """A transformer whose columns are some or all of its input's, under the same names."""

    _kind: ClassVar[str]  # in store/kinds.py
    _layout: Layout | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _opened(self, X: Any, like: Layout | None = None) -> Any:
        if isinstance(X, HoldsRows):
            raise TypeError(
                f"{type(self).__name__} needs every row, and a scan holds only some. Transform the "
                "data, which is lazy, and scan the result."
            )
        return opened(X, like=like)

    def _fit_rows(self, data: Any) -> Rows:
        rows = open_rows(data, sample_dims=self.sample_dims)
        if rows.n_rows == 0:
            raise ValueError("The data has 0 rows, and fitting needs one. Check the selection.")
        self._remember(rows.n_columns, rows.layout)
        return rows

    def _remember(self, n_columns: int, layout: Layout | None) -> None:
        self._layout = layout
        self._note_columns(n_columns, layout)

    @property
    def _kept(self) -> np.ndarray:
        """The places of the result's columns among the input's."""
        return np.arange(self.n_features_in_)

    def fit_transform(self, X: Data, y: Any = None) -> Any:
        """`fit` and then `transform`, with a path opened only once.

        Parameters
        ----------
        X : data
            The rows.
        y : None
            Ignored.

        Returns
        -------
        data
            As from `transform`.
        """
        data = self._opened(X)
        return self.fit(data).transform(data)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """The names of the result's columns.

        Parameters
        ----------
        input_features : sequence of str, optional
            Names for the input's columns. The default is their own, or else x0, x1 and so on.

        Returns
        -------
        ndarray of str
            Those of them that are kept.
        """
        check_is_fitted(self)
        names: Any = input_features
        if names is None and self._layout is None:
            names = [f"x{place}" for place in range(self.n_features_in_)]
        elif names is None:
            names = column_names(self._layout, self.n_features_in_)
        elif len(names) != self.n_features_in_:
            raise ValueError(
                f"input_features should have length equal to the {self.n_features_in_} fitted "
                f"columns, not {len(names)}. Leave it out."
            )
        return np.asarray(names, object)[self._kept]

    def _mapped(
        self, data: Any, rows: Rows, function: Callable[[Matrix], Matrix], dtype: np.dtype
    ) -> Any:
        names, name = self.get_feature_names_out(), self._kind.partition(":")[2]
        return map_columns(data, rows, function, self._kept, names, name=name, dtype=dtype)

    def _to_record(self) -> Record:
        check_is_fitted(self)
        parameters = {name: np.asarray(value).tolist() for name, value in self.get_params().items()}
        arrays = {
            name: value
            for name, value in vars(self).items()
            if name.endswith("_") and name not in ("n_features_in_", "feature_names_in_")
        }
        attrs = {"parameters": parameters, "n_columns": self.n_features_in_}
        layout = None if self._layout is None else self._layout.to_record()
        return Record(self._kind, attrs, arrays).with_part("layout", layout)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        model = cls(**record.attrs["parameters"])
        layout = Layout.from_record(record.part("layout")) if "layout" in record.attrs else None
        model._remember(record.attrs["n_columns"], layout)
        for name, array in record.arrays.items():
            if name.endswith("_") and "." not in name and not name.startswith("_"):
                setattr(model, name, array)
        return model


def _log_normalized(target: float, dtype: np.dtype, rows: Matrix) -> Matrix:
    values = rows if isinstance(rows, np.ndarray) else rows.data
    if (values < 0).any():
        raise ValueError(
            "Negative values in data passed to LogNormalizer, which is for counts. Pass the raw "
            'counts, as with open_data(path, var="layers/counts") or --var.'
        )
    if isinstance(rows, np.ndarray):
        totals = rows.sum(axis=1, keepdims=True, dtype=np.float64)
        totals[np.isinf(totals)] = np.nan
        return np.log1p(rows * (target / np.where(totals == 0, 1.0, totals))).astype(dtype)
    values = values.astype(dtype)
    log_normalize(read_only(rows.indptr.astype(np.int64)), values, target)
    return scipy.sparse.csr_array((values, rows.indices.copy(), rows.indptr.copy()), rows.shape)


class LogNormalizer(_ColumnTransformer):
    """Scale each row of counts to the same sum, and take log(1 + x).

    This is scanpy's `normalize_total` followed by `log1p`. Fitting reads no row.

    Parameters
    ----------
    target_sum : float, default=1e4
        What each row is scaled to add up to. A row of zeros stays zero.
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that index rows. The default is the first.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> logged = dsk.LogNormalizer(100).fit_transform(np.array([[1, 3], [20, 20]]))
    >>> np.expm1(logged).round().tolist()
    [[25.0, 75.0], [50.0, 50.0]]
    """

    _kind = "transformer:log-normalize"
    _learns_from_rows = False

    def __init__(self, target_sum: float = 1e4, *, sample_dims: Dims = None) -> None:
        self.target_sum = target_sum
        self.sample_dims = sample_dims

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    def fit(self, X: Data, y: Any = None) -> Self:
        """Note the columns.

        Parameters
        ----------
        X : data
            Rows of counts.
        y : None
            Ignored.

        Returns
        -------
        LogNormalizer
            This transformer, fitted.
        """
        check_number("target_sum", self.target_sum, 0, np.inf)
        self._fit_rows(self._opened(X))
        return self

    def transform(self, X: Data) -> Any:
        """Normalise each row.

        Parameters
        ----------
        X : data
            Counts, with the fitted columns.

        Returns
        -------
        data
            Labelled, sparse or lazy if `X` is. float32 stays float32, and all else gives float64.
            The values of a row with NaN or infinity become NaN.
        """
        check_is_fitted(self)
        target = check_number("target_sum", self.target_sum, 0, np.inf)
        data = self._opened(X, self._layout)
        rows = self._rows(data)
        dtype = result_type(rows)
        return self._mapped(data, rows, partial(_log_normalized, target, dtype), dtype)


@dataclass(frozen=True)
class _Unlogged(Reducer):
    """The moments of exp(x) − 1."""

    moments: ColumnReducer

    def summarise(self, shared: SharedBlock) -> ColumnStats:
        rows = shared.raw.values
        with np.errstate(over="ignore"):
            if isinstance(rows, np.ndarray):
                rows = np.expm1(rows, dtype=np.float64)
            else:
                values = np.expm1(rows.data, dtype=np.float64)
                rows = scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
        return self.moments.summarise(SharedBlock(replace(shared.raw, values=rows), None))


def _dispersions(stats: ColumnStats) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log(1 + mean), log(variance / mean), and that as a z-score among columns of like mean."""
    count, mean = stats.count[0], stats.mean[0]
    mean = np.where(mean == 0, _LEAST_MEAN, mean)
    variance = stats.variance[0] * count / np.maximum(count - 1, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        dispersions = pd.Series(np.where(variance > 0, np.log(variance / mean), np.nan))
        means = np.log1p(mean)
    bins = dispersions.groupby(pd.cut(means, _BINS, labels=False))
    centre, spread = bins.transform("mean"), bins.transform("std")
    # Seurat gives a column that is alone in its bin a score of one.
    is_alone = spread.isna() & dispersions.notna()
    scores = ((dispersions - centre) / spread).mask(is_alone, 1.0)
    return means, dispersions.to_numpy(), scores.to_numpy()


def _selected(places: np.ndarray, rows: Matrix) -> Matrix:
    return rows.take(places, axis=1) if isinstance(rows, np.ndarray) else rows[:, places]


class VariableFeatures(_ColumnTransformer):
    """Keep the columns that vary most for their mean: the highly variable genes.

    This is scanpy's `highly_variable_genes` with its default flavour, "seurat", and `n_top_genes`.
    Like that, it takes log-normalised values. Fitting is one read.

    Parameters
    ----------
    n_features : int, default=2000
        How many columns to keep. Constant columns are never kept.
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that index rows. The default is the first.

    Attributes
    ----------
    support_ : ndarray of shape (n_features_in_,)
        True for each column that is kept.
    means_, dispersions_ : ndarray of shape (n_features_in_,)
        log(1 + mean) and log(variance / mean) of exp(x) − 1.
    scores_ : ndarray of shape (n_features_in_,)
        Each dispersion as a z-score, within one of 20 equal bins of `means_`.

    References
    ----------
    .. [1] scanpy's `pp.highly_variable_genes`, which follows Seurat.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> counts = np.random.default_rng(0).poisson(2, size=(500, 200))
    >>> logged = dsk.LogNormalizer().fit_transform(counts)
    >>> dsk.VariableFeatures(10).fit_transform(logged).shape
    (500, 10)
    """

    _kind = "transformer:variable-features"
    _seen: KnownMoments | None = None  # of the kept columns of the lazy array that was fitted
    _fitted_id: int | None = None  # of the object that was fitted

    def __init__(self, n_features: int = 2000, *, sample_dims: Dims = None) -> None:
        self.n_features = n_features
        self.sample_dims = sample_dims

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "support_")

    def fit(self, X: Data, y: Any = None) -> Self:
        """Choose the columns.

        Parameters
        ----------
        X : data
            Log-normalised rows, as `LogNormalizer` gives. A gap is left out of its own column.
        y : None
            Ignored.

        Returns
        -------
        VariableFeatures
            This transformer, fitted.
        """
        wanted = check_count("n_features", self.n_features)
        self.__dict__.pop("support_", None)
        rows = self._fit_rows(self._opened(X))
        moments = moments_reducer(rows.n_columns)
        reading = Pass({"logged": moments, "unlogged": _Unlogged(moments)})
        found = reading.run(rows, "measuring dispersions")
        logged, unlogged = found["logged"], found["unlogged"]
        if not (logged.variance > 0).any():
            raise ValueError(
                f"No column varies among these {logged.group_sizes.sum()} sample(s). Check the "
                "selection."
            )
        if (
            look_raw(logged.mean[0], logged.variance[0], logged.count[0])
            or (unlogged.count < logged.count).any()
            or (logged.mean < 0).any()
        ):
            warn(
                "VariableFeatures takes log-normalised counts, and these values look raw or "
                "centred, so it may choose the wrong columns. Put LogNormalizer before it "
                "(--log-normalize)."
            )
        self.means_, self.dispersions_, self.scores_ = _dispersions(unlogged)
        # A column that ties with all the others in its bin has no score, and comes last.
        varying = np.flatnonzero(logged.variance[0] > 0)
        best = varying[np.argsort(-self.scores_[varying], kind="stable")[:wanted]]
        if len(best) < wanted:
            warn(f"n_features={wanted:,}, but only {len(best):,} columns vary. Those are kept.")
        self.support_ = np.isin(np.arange(rows.n_columns), best)
        self._seen, self._fitted_id = None, id(X)
        if not rows.in_memory and len(rows.parts) == 1:
            self._seen = KnownMoments(rows.parts[0].name, logged.selected(self.support_))
        return self

    @property
    def _kept(self) -> np.ndarray:
        return np.flatnonzero(self.support_)

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which columns are kept, as scikit-learn's selectors tell.

        Parameters
        ----------
        indices : bool, default=False
            Give their places, and not a boolean for each column.

        Returns
        -------
        ndarray
            The places or the booleans.
        """
        check_is_fitted(self)
        return self._kept if indices else self.support_.copy()

    def transform(self, X: Data) -> Any:
        """Take the chosen columns, in their order.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        data
            Labelled, sparse or lazy if `X` is.
        """
        check_is_fitted(self)
        data = self._opened(X, self._layout)
        rows = self._rows(data)
        dtype = np.result_type(*(part.dtype for part in rows.parts))
        result = self._mapped(data, rows, partial(_selected, self._kept), dtype)
        seen = self._seen if self._seen is not None and self._seen.are_of(rows) else None
        # A clipped PCA of the result needs its moments, and `fit` has already read those.
        lazy = result.data if isinstance(result, xr.DataArray) else result
        if isinstance(lazy, da.Array) and seen is not None:
            note_moments(lazy, seen.stats)
        if seen is not None or id(X) == self._fitted_id:
            note_result(self, result)
        return result
