"""Kernel principal component analysis from a sketch."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.errors import check_count
from dask_sketch.estimators.arguments import PerRow, per_row_options, sketch_options
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.sketching.options import checked_gamma
from dask_sketch.solvers.pca.kernel import decode_kernel_pca
from dask_sketch.typing import Data, Dims, Seed

if TYPE_CHECKING:
    from dask_sketch.core.sketch import Sketch
    from dask_sketch.privacy.terms import Privacy


class KernelPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, SketchEstimator):
    """Principal components under a Gaussian kernel, from a sketch of random Fourier features.

    Parameters
    ----------
    n_components : int, default 2
        The number of components.
    gamma : float or "auto", default "auto"
        The kernel is exp(−gamma ‖x − y‖²). "auto" is one over the sum of the columns' variances,
        or the gamma of the sketch that is fitted.
    size : int, optional
        The most values in the sketch.
    standardize : bool, default False
        Whether distances count each column in its own standard deviations.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    privacy : Privacy, optional
        Makes the sketch, and so the model, differentially private.
    random_state : int or Generator, optional
        Seeds the feature map.

    Attributes
    ----------
    gamma_ : float
        The gamma in use.
    explained_variance_ : ndarray of shape (n_components,)
        The variance of each score, largest first.
    eigenvalues_ : ndarray of shape (n_components,)
        Those of the centred kernel matrix, as in scikit-learn: the variances times the rows.
    axes_, offsets_ : ndarray of shape (n_components, p) and (n_components,)
        The scores are a row's p features times `axes_`, less `offsets_`.
    sketch_ : Sketch
        The sketch, of kind "kernel".

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       sections 2.3.2 and 11.2.2.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(500, 3))
    >>> dsk.KernelPCA(2, gamma=0.5, random_state=0).fit_transform(rows).shape
    (500, 2)
    """

    axes_: np.ndarray
    offsets_: np.ndarray

    def __init__(
        self,
        n_components: int = 2,
        *,
        gamma: float | Literal["auto"] = "auto",
        size: int | None = None,
        standardize: bool = False,
        sample_dims: Dims = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.gamma = gamma
        self.size = size
        self.standardize = standardize
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(self, X: Data | Sketch, y: Any = None, **per_row: Unpack[PerRow]) -> Self:
        """Learn the components.

        Parameters
        ----------
        X : data or Sketch
            The rows, or a sketch of kind "kernel".
        y : None
            Ignored.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        KernelPCA
            This model.
        """
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        gamma = checked_gamma(self.gamma)
        source, options = self._opened(X), per_row_options(per_row)
        options |= sketch_options(source, size=self.size, standardize=self.standardize)
        result = self._get_sketch(
            source, k, "n_components", kind="kernel", gamma=self.gamma, **options
        )
        mean, axes, variances = decode_kernel_pca(result, k)
        features: Any = result.features
        if gamma is not None and not math.isclose(gamma, features.gamma, rel_tol=1e-6):
            raise ValueError(
                f"The sketch was made with gamma={features.gamma:.6g}, not {gamma:.6g}. Leave "
                f"gamma out, or sketch the data again with gamma={gamma:.6g}."
            )
        self._keep(result)
        self.gamma_, self.axes_, self.offsets_ = gamma or features.gamma, axes, axes @ mean
        self.explained_variance_, self.eigenvalues_ = variances, variances * result.n_samples
        self._n_features_out = k
        return self

    def transform(self, X: Data) -> Any:
        """Score each row on each component.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n, n_components)
            Lazy if `X` is. A row with NaN or infinity gets NaN.
        """
        check_is_fitted(self)
        project = partial(_project, self.sketch_.features, self.axes_, self.offsets_)
        return self._map(X, project, "score", columns=self.get_feature_names_out())

    def to_xarray(self) -> xr.Dataset:
        """Label the spectrum.

        Returns
        -------
        xarray.Dataset
            `explained_variance` and `eigenvalues`, along `component`.
        """
        check_is_fitted(self)
        values = {"explained_variance": self.explained_variance_, "eigenvalues": self.eigenvalues_}
        return self._labelled({}, values, "component")


def _project(features: Any, axes: np.ndarray, offsets: np.ndarray, rows: np.ndarray) -> np.ndarray:
    # Narrow rows come in tall slices, and their features are far longer than they are.
    parts = np.array_split(rows, -(-len(rows) // 4096))
    return np.vstack([features._lift(part)[:, :-1] @ axes.T for part in parts]) - offsets
