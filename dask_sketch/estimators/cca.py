"""Coupled modes of two fields on the same rows: CCA, and maximum covariance analysis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import engine, limits
from dask_sketch.core.findings import ShowsFindings
from dask_sketch.engine.results import row_results
from dask_sketch.errors import check_choice, check_count, silenced, warn
from dask_sketch.estimators.arguments import holds_sketches
from dask_sketch.estimators.pca import PCA
from dask_sketch.features.covariance import WHOLE_UP_TO
from dask_sketch.features.layout import Layout
from dask_sketch.io.fitted import HoldsRows
from dask_sketch.io.inputs import open_rows, peek
from dask_sketch.rows.blocks import Block, Rows, finite_rows
from dask_sketch.solvers.pca.coupling import chance_correlation, coupled_modes
from dask_sketch.sources.coordinates import variables_of
from dask_sketch.sources.matching import in_row_order
from dask_sketch.store import Record
from dask_sketch.store.saveable import Saveable
from dask_sketch.typing import Data, Dims, Seed

_LEADING = 256  # components of a field that is too large to keep them all
# For correlations, a wide field keeps the components that hold this share of its variance, up to
# this share of its rank. Both are xeofs's defaults.
_VARIANCE_SHARE, _RANK_SHARE = 0.999, 0.3
_ROUNDING = 1e-11  # of the variance of the columns that a component is made of
_OVERFITTED = 0.5  # a chance correlation that is worth a warning


@dataclass(frozen=True)
class _Field:
    """One side of the modes, in the coordinates of that field's principal components."""

    pca: PCA
    mean: np.ndarray  # of the components' scores, over the rows that both fields have
    weights: np.ndarray  # (components, modes)
    loadings: np.ndarray  # the covariance of each component with each mode's standardized score

    def scores(self, data: Data, names: np.ndarray) -> Any:
        rows = _as_rows(self.pca.transform(data))
        task = partial(_combined, self.mean, self.weights)
        return row_results(rows, task, name="score", dtype=np.float64, columns=list(names))

    @property
    def column_weights(self) -> np.ndarray:
        return self.pca.components_.T @ self.weights

    @property
    def column_loadings(self) -> np.ndarray:
        return (self.loadings.T @ self.pca.components_ * self.pca._units).T

    def to_record(self) -> Record:
        arrays = {"mean": self.mean, "weights": self.weights, "loadings": self.loadings}
        return Record("field", {}, arrays).with_part("pca", self.pca._to_record())

    @classmethod
    def from_record(cls, record: Record) -> _Field:
        arrays = (record.arrays[name] for name in ("mean", "weights", "loadings"))
        return cls(PCA._from_record(record.part("pca")), *arrays)


def _combined(mean: np.ndarray, weights: np.ndarray, block: Block) -> np.ndarray:
    return (block.values - mean) @ weights


def _as_rows(scores: Any) -> Rows:
    dims = scores.dims[:-1] if isinstance(scores, xr.DataArray) else None
    return open_rows(scores, sample_dims=dims)


def _as_columns(Y: Any) -> Any:
    is_flat = isinstance(Y, np.ndarray | list | tuple) and np.ndim(Y) == 1
    return np.reshape(Y, (-1, 1)) if is_flat and not isinstance(Y[0], str) else Y


def _side_by_side(x_scores: Any, y_scores: Any) -> Rows:
    """The scores of both fields as the columns of one table. Labelled rows are paired by label."""
    x = _as_rows(x_scores)
    y = _as_rows(in_row_order(y_scores, x, "Y"))
    (part,) = y.parts
    if x.n_rows is not None and x.shape == y.shape:
        part = part.rechunk(dict(enumerate(x.chunks)))
    elif x.n_rows is not None or y.n_rows is not None or x.n_chunks != y.n_chunks:
        raise ValueError(
            "X and Y must have the same rows, and they differ in number, or have chunks of unknown "
            "length that cannot be paired. Select the rows that both have, as xarray.align does, "
            "or take both from one table."
        )
    return replace(x, parts=(*x.parts, part), layout=None, in_memory=x.in_memory and y.in_memory)


def _products(block: Block) -> np.ndarray:
    """The sum of [1, z]ᵀ [1, z] over the finite rows z, which are already nearly centred."""
    values = block.values[finite_rows(block.values)]
    values = np.column_stack([np.ones(len(values)), values])
    return values.T @ values


class CCA(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, Saveable, ShowsFindings, BaseEstimator
):
    """Pairs of patterns, one in each of two fields, whose scores vary together the most.

    Each field is read twice: for its principal components, and for the covariance of the two
    fields' scores.

    Parameters
    ----------
    n_components : int, default=2
        The number of modes.
    maximize : {"correlation", "covariance"}, default="correlation"
        "covariance" gives maximum covariance analysis (MCA), the SVD of the cross-covariance.
    n_pca_components : int, float, None or "auto", default="auto"
        How many principal components of each field to use, or the share of its variance, or None
        for all. "auto" uses all of them, with two exceptions. For correlations, a field with at
        least half as many columns as rows keeps 99.9% of its variance, in at most 30% of its
        components. A field too large to keep all keeps 256 at most.
    standardize : bool, default=False
        Measure each column in its own standard deviations.
    feature_weights : optional
        As for `PCA`, such as "coslat". A tuple of two gives each field its own.
    center_by : str, optional
        As for `PCA`: remove each group's mean from both fields, as with "time.month".
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that index rows. The default is the first.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds the sketch of a field that is too large for exact components.

    Attributes
    ----------
    singular_values_ : ndarray of shape (n_components,)
        The correlation, or the covariance, of each pair of scores, largest first.
    x_weights_, y_weights_ : ndarray of shape (n_columns, n_components)
        What the centred, standardized and weighted columns are multiplied by to give the scores.
        For "covariance" they are orthonormal; for "correlation" the scores have unit variance.
    x_loadings_, y_loadings_ : ndarray of shape (n_columns, n_components)
        The patterns to draw: each column's change, in its own units, for one standard deviation
        of its field's score.
    variance_kept_ : ndarray of shape (2,)
        The share of each field's variance in the principal components that were used.
    n_samples_ : int
        The number of rows that are whole in both fields.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 3.2.2.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> X, Y = np.random.default_rng(0).normal(size=(2, 5000, 3))
    >>> Y[:, 2] += 3 * X[:, 0]
    >>> dsk.CCA(1).fit(X, Y).singular_values_.round(2).tolist()
    [0.95]
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        maximize: Literal["correlation", "covariance"] = "correlation",
        n_pca_components: int | float | Literal["auto"] | None = "auto",
        standardize: bool = False,
        feature_weights: Any = None,
        center_by: str | None = None,
        sample_dims: Dims = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.maximize = maximize
        self.n_pca_components = n_pca_components
        self.standardize = standardize
        self.feature_weights = feature_weights
        self.center_by = center_by
        self.sample_dims = sample_dims
        self.random_state = random_state

    def fit(self, X: Data, Y: Data) -> Self:
        """Find the modes.

        Parameters
        ----------
        X, Y : array, sparse matrix, xarray object, frame or path
            The two fields. Labelled rows are paired by their labels, and others by position.

        Returns
        -------
        CCA
            This estimator, fitted.
        """
        k = check_count("n_components", self.n_components)
        check_choice("maximize", self.maximize, ("correlation", "covariance"))
        if Y is None:
            raise ValueError("CCA needs two fields. Call fit(X, Y).")
        is_pair = isinstance(self.feature_weights, tuple) and len(self.feature_weights) == 2
        x_weights, y_weights = self.feature_weights if is_pair else [self.feature_weights] * 2
        x_pca, x_scores = self._reduced(X, x_weights)
        y_pca, y_scores = self._reduced(_as_columns(Y), y_weights)

        both = _side_by_side(x_scores, y_scores)
        sums = engine.Reduction(both, _products, name="coupling").compute("coupling")
        n_rows = round(sums[0, 0])
        if n_rows < 2:
            raise ValueError(f"X and Y have {n_rows} sample(s) without gaps in common. Pass more.")
        mean = sums[0, 1:] / n_rows
        covariance = (sums[1:, 1:] - n_rows * np.outer(mean, mean)) / (n_rows - 1)

        x, y = slice(x_pca.n_components_), slice(x_pca.n_components_, None)
        variances = np.diagonal(covariance)
        x_used, y_used = self._used(x_pca, variances[x]), self._used(y_pca, variances[y])
        used = np.concatenate([x_used, y_used])
        modes = coupled_modes(covariance[np.ix_(used, used)], x_used.sum(), self.maximize)
        if k > len(modes.singular_values):
            raise ValueError(
                f"n_components={k}, but X gives {x_used.sum()} components and Y {y_used.sum()}, "
                f"which make {len(modes.singular_values)} modes. Ask for fewer, or raise "
                "n_pca_components."
            )
        weights = np.zeros((len(used), k))
        weights[used] = np.vstack([modes.x_weights[:, :k], modes.y_weights[:, :k]])
        of_columns = x_pca.components_.T @ weights[x]
        weights *= np.sign(of_columns[abs(of_columns).argmax(axis=0), range(k)])

        def field(pca: PCA, own: slice) -> _Field:
            with_scores = covariance[own, own] @ weights[own]
            deviations = np.sqrt(np.sum(weights[own] * with_scores, axis=0))
            return _Field(pca, mean[own], weights[own], with_scores / deviations)

        shares = x_pca.explained_variance_ratio_[x_used], y_pca.explained_variance_ratio_[y_used]
        kept = np.array([share.sum() for share in shares])
        self._set(field(x_pca, x), field(y_pca, y), modes.singular_values[:k], kept, n_rows)
        if self.maximize == "correlation":
            self._warn_of_chance(int(x_used.sum()), int(y_used.sum()))
        return self

    def _reduced(self, data: Any, feature_weights: Any) -> tuple[PCA, Any]:
        """A field's principal components, and their scores, which are lazy if the field is."""
        pca = PCA(
            standardize=self.standardize,
            feature_weights=feature_weights,
            center_by=self.center_by,
            sample_dims=self.sample_dims,
            random_state=self.random_state,
        )
        data = pca._opened(data)
        if isinstance(data, HoldsRows) or holds_sketches(data):
            raise TypeError(
                "CCA pairs the rows of two fields, and a scan or a sketch does not hold them. Pass "
                "the data."
            )
        order = self.n_pca_components
        if order == "auto":
            rows = peek(data, sample_dims=self.sample_dims)
            n_rows, width = rows.n_rows or np.inf, rows.n_columns
            is_small = width <= WHOLE_UP_TO or n_rows * width <= limits.MAX_SIZE / 2
            order = None if is_small else int(min(_LEADING, n_rows))
        elif isinstance(order, int):
            order = min(order, peek(data, sample_dims=self.sample_dims).n_columns)
        pca.set_params(n_components=order).fit(data)
        with silenced():  # the fit gave them
            return pca, pca.transform(data)

    def _used(self, pca: PCA, variances: np.ndarray) -> np.ndarray:
        """Which components to use. `variances` are those of their scores in the shared rows."""
        squares = pca.components_**2
        of_columns = squares @ (pca.explained_variance_ @ squares)
        used = (variances > _ROUNDING * of_columns) & (pca.explained_variance_ > 0)
        n_rows, width = pca.n_samples_, pca.n_features_in_
        if (
            self.maximize == "correlation"
            and self.n_pca_components == "auto"
            and 2 * width >= n_rows
        ):
            enough = np.searchsorted(np.cumsum(pca.explained_variance_ratio_), _VARIANCE_SHARE) + 1
            most = int(_RANK_SHARE * min(n_rows, width))
            used[max(min(enough, most), self.n_components) :] = False
        if not used.any():
            raise ValueError("One of the fields is constant, so it has no modes. Check the data.")
        return used

    def _warn_of_chance(self, n_x: int, n_y: int) -> None:
        chance = chance_correlation(n_x, n_y, self.n_samples_)
        n_doubtful = np.count_nonzero(self.singular_values_ <= chance)
        if chance > _OVERFITTED and n_doubtful:
            warn(
                f"With {n_x} and {n_y} components of {self.n_samples_} rows, unrelated fields "
                f"would correlate at about {chance:.2f}, and {n_doubtful} of the modes do no "
                'better. Pass a smaller n_pca_components, or maximize="covariance".'
            )

    def _set(self, x: _Field, y: _Field, values: np.ndarray, kept: np.ndarray, n_rows: int) -> Self:
        self._x, self._y = x, y
        self.singular_values_, self.variance_kept_, self.n_samples_ = values, kept, n_rows
        self.x_weights_, self.y_weights_ = x.column_weights, y.column_weights
        self.x_loadings_, self.y_loadings_ = x.column_loadings, y.column_loadings
        self.n_features_in_, self._n_features_out = x.pca.n_features_in_, len(values)
        return self

    @property
    def _layout(self) -> Layout | None:
        return self._x.pca._layout

    def transform(self, X: Data, Y: Data | None = None) -> Any:
        """Each row's score on each mode.

        Parameters
        ----------
        X, Y : array, sparse matrix, xarray object, frame or path
            Rows with the fitted columns. `Y` may be left out.

        Returns
        -------
        array, xarray object or frame, or a pair of them
            The scores of `X`, and with `Y` those of both. They are lazy if the rows are.
        """
        check_is_fitted(self)
        names = self.get_feature_names_out()
        scores = self._x.scores(X, names)
        return scores if Y is None else (scores, self._y.scores(_as_columns(Y), names))

    def fit_transform(self, X: Data, Y: Data) -> Any:
        """Find the modes, and give the scores of both fields.

        Parameters
        ----------
        X, Y : array, sparse matrix, xarray object, frame or path
            The two fields.

        Returns
        -------
        tuple
            The scores of `X`, and those of `Y`.
        """
        return self.fit(X, Y).transform(X, Y)

    def to_xarray(self) -> xr.Dataset:
        """Put the modes on the fields' coordinates.

        Returns
        -------
        xarray.Dataset
            `x_weights`, `y_weights`, `x_loadings`, `y_loadings` and `singular_values`. If the two
            fields lie on different grids, the names of the second's coordinates begin with `y_`.
        """
        check_is_fitted(self)
        x, y = self._maps("x", self._x), self._maps("y", self._y)
        shared = (set(x.dims) | set(x.coords)) & (set(y.dims) | set(y.coords)) - {"component"}
        if not all(x[name].variable.equals(y[name].variable) for name in shared):
            y = y.rename({name: f"y_{name}" for name in shared})
        found = x.merge(y, compat="equals", join="exact")
        found["singular_values"] = "component", self.singular_values_
        return found.assign_coords(component=np.arange(len(self.singular_values_)))

    def _maps(self, side: str, field: _Field) -> xr.Dataset:
        labelled = partial(variables_of, layout=field.pca._layout, dims=("component",))
        weights = labelled(field.column_weights.T, name=f"{side}_weights", units=False)
        return xr.Dataset(weights | labelled(field.column_loadings.T, name=f"{side}_loadings"))

    def _to_record(self) -> Record:
        check_is_fitted(self)
        # The other parameters are saved with each field's PCA.
        names = "n_components", "maximize", "n_pca_components"
        parameters = {name: np.asarray(getattr(self, name)).item() for name in names}
        attrs = {"parameters": parameters, "n_samples": self.n_samples_}
        arrays = {"singular_values_": self.singular_values_, "variance_kept_": self.variance_kept_}
        record = Record("cca", attrs, arrays)
        return record.with_part("x", self._x.to_record()).with_part("y", self._y.to_record())

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        x, y = _Field.from_record(record.part("x")), _Field.from_record(record.part("y"))
        names = "standardize", "center_by", "sample_dims", "random_state"
        model = cls(**record.attrs["parameters"], **{name: getattr(x.pca, name) for name in names})
        both = x.pca.feature_weights, y.pca.feature_weights
        is_shared = all(isinstance(one, str | None) for one in both) and both[0] == both[1]
        model.feature_weights = both[0] if is_shared else both
        values, kept = record.arrays["singular_values_"], record.arrays["variance_kept_"]
        return model._set(x, y, values, kept, int(record.attrs["n_samples"]))
