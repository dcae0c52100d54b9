"""Principal component analysis from a sketch."""

from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.decoders.pca import METHODS, check_components, decode_pca, method_of
from dask_sketch.errors import check_choice, check_count
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.features.covariance import PROBES_PER_COMPONENT, WHOLE_UP_TO, whole_size
from dask_sketch.inputs.data import peek
from dask_sketch.options import generator
from dask_sketch.result import Sketch
from dask_sketch.sources.restore import restore

_FEWEST_PROBES = 32
_SPARE_PROBES = 8


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, SketchEstimator):
    """Centred principal components, learned from a sketch.

    Parameters
    ----------
    n_components : the number of components.
    method : "exact" sums the whole covariance, "nystrom" its product with a few directions, and
        "quadratic" the variance along many. "auto" is exact up to 2,048 columns, then Nyström.
    size : m, the number of values in the sketch. None chooses it.
    standardize : measure each column in its own standard deviations.
    sample_dims, privacy, random_state : as for `sketch`.

    Attributes
    ----------
    components_ : (n_components, d), orthonormal, each with its largest entry positive.
    explained_variance_, explained_variance_ratio_ : (n_components,), largest first.
    mean_ : (d,), in the data's units.
    scale_ : (d,), what each centred column is divided by; None unless standardized.
    residual_, expected_residual_ : how far the model is from the sketch, and how far noise alone
        would leave it, as shares of the sketch's length.
    method_ : the method that ran.
    sketch_ : the sketch.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        method: str = "auto",
        size: int | None = None,
        standardize: bool = False,
        sample_dims: Any = None,
        privacy: Any = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.size = size
        self.standardize = standardize
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, weights: Any = None) -> Self:
        """Learn the components from a `Sketch`, or from data, which is sketched first."""
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        check_choice("method", self.method, ("auto", *METHODS))
        if self.size is not None:
            check_count("size", self.size, high=limits.MAX_SIZE)
        X = self._opened(X)
        given = isinstance(X, Sketch) or type(X) is dict
        result = self._get_sketch(
            X,
            k,
            "n_components",
            weights=weights,
            kind="quadratic" if self.method == "quadratic" else "covariance",
            size=None if given else self._size(X, k, weights),
            standardize=self.standardize,
        )
        method = method_of(result, self.method if given else "auto")
        found = decode_pca(
            result, k, standardize=self.standardize, rng=generator(self.random_state)
        )
        self._keep(result)
        self.components_, self.explained_variance_ = found.directions, found.variances
        self.explained_variance_ratio_ = found.variances / (found.total_variance or 1.0)
        self.mean_, self.scale_ = found.mean, found.scale
        self.residual_, self.expected_residual_ = found.residual, found.expected_residual
        self.method_ = "exact" if self.method == "exact" else method
        self.n_components_ = self._n_features_out = k
        return self

    def _size(self, X: Any, k: int, weights: Any) -> int | None:
        """The size that makes `sketch` use this method. No row is read."""
        rows = peek(X, sample_dims=self.sample_dims, weights=weights, counted=self.privacy is None)
        d = rows.n_columns
        check_components(k, d)
        if self.method == "exact":
            return _exact_size(d, rows.n_rows if self.privacy is None else None, self.size)
        if self.method == "nystrom" and self.size is None and d <= WHOLE_UP_TO:
            probes = max(PROBES_PER_COMPONENT * k, min(_FEWEST_PROBES, d // 4))
            return min(probes * d, whole_size(d))
        return self.size

    @property
    def _units(self) -> Any:
        return 1.0 if self.scale_ is None else self.scale_

    def transform(self, X: Any) -> Any:
        """Each row's score on each component; NaN for a row with NaN or infinity."""
        check_is_fitted(self)
        project = partial(_project, self.mean_, (self.components_ / self._units).T)
        return self._map(X, project, "score", columns=self.get_feature_names_out())

    def inverse_transform(self, X: Any) -> Any:
        """The rows that these scores stand for, labelled or lazy if the scores are."""
        check_is_fitted(self)
        expand = partial(_expand, self.mean_, self.components_ * self._units)
        return restore(X, expand, self.components_.shape, self._layout)

    def to_xarray(self) -> xr.Dataset:
        """`components`, `mean` and any `scale` on the data's coordinates, and the variances."""
        check_is_fitted(self)
        variances = {
            "explained_variance": self.explained_variance_,
            "explained_variance_ratio": self.explained_variance_ratio_,
        }
        found = self._labelled(
            {"components": self.components_}, variances, "component", units=False
        )
        columns = {"mean": self.mean_} | ({} if self.scale_ is None else {"scale": self.scale_})
        return found.assign(self._labelled(columns, {}, "component").data_vars)


def _project(mean: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (rows - mean) @ matrix


def _expand(mean: np.ndarray, matrix: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return scores @ matrix + mean


def _exact_size(n_columns: int, n_rows: int | None, most: int | None) -> int:
    """The size of the smallest sketch that loses nothing."""
    size = whole_size(n_columns)
    if n_columns > WHOLE_UP_TO and n_rows is not None:
        size = min(size, (n_rows + _SPARE_PROBES) * n_columns)  # more probes than the rank
    if size > (most or limits.MAX_SIZE):
        bound = f"size={most:,}" if most else f"the limit of {limits.MAX_SIZE:,}"
        raise ValueError(
            f'method="exact" needs {size:,} values for {n_columns:,} columns, which is past '
            f'{bound}. Use method="nystrom".'
        )
    return size
