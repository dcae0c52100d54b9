"""Mixtures of α-stable laws from a sketch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import xarray as xr
from scipy.sparse import issparse
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.errors import check_count
from dask_sketch.estimators.arguments import PerRow, per_row_options
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.sketching.options import generator
from dask_sketch.solvers.fourier.stable import StableDensity, StableLaws, decode_stable
from dask_sketch.typing import Data, Dims, Seed

if TYPE_CHECKING:
    from dask_sketch.core.sketch import Sketch
    from dask_sketch.privacy.terms import Privacy


class StableMixture(DensityMixin, SketchEstimator):
    """A mixture of elliptical α-stable laws, for tails so heavy that variances do not exist.

    A component's characteristic function is exp(i ω·mean − (ωᵀ dispersion ω)^(α/2)).

    Parameters
    ----------
    n_components : int, default 1
        The number of laws.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    privacy : Privacy, optional
        Makes the sketch, and so the model, differentially private.
    random_state : int or Generator, optional
        Seeds the feature map and the search.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Each law's share of the rows, heaviest first.
    means_ : ndarray of shape (n_components, d)
        The locations, which are the means where α > 1.
    alphas_ : ndarray of shape (n_components,)
        From 0.3 to 2. One is Cauchy's law, and two is a Gaussian.
    scales_ : ndarray of shape (n_components, d)
        Each column's scale, as in `scipy.stats.levy_stable`.
    dispersions_ : ndarray of shape (n_components, d, d)
        The shapes. Their diagonals are the squares of `scales_`.
    residual_, expected_residual_ : float
        How far the model is from the sketch, and how far noise alone would leave it.
    sketch_ : Sketch
        The sketch, of kind "robust" if it was made here.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 2.5.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).standard_cauchy((20_000, 1))
    >>> dsk.StableMixture(1, random_state=0).fit(rows).alphas_.round(1)
    array([1.])
    """

    weights_: np.ndarray
    means_: np.ndarray
    alphas_: np.ndarray
    dispersions_: np.ndarray

    def __init__(
        self,
        n_components: int = 1,
        *,
        sample_dims: Dims = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(self, X: Data | Sketch, y: Any = None, **per_row: Unpack[PerRow]) -> Self:
        """Learn the mixture.

        Parameters
        ----------
        X : data or Sketch
            The rows, or a sketch of kind "robust" or "fourier".
        y : None
            Ignored.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        StableMixture
            This model.
        """
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        options = per_row_options(per_row)
        result = self._get_sketch(X, k, "n_components", kind="robust", standardize=True, **options)
        laws, *residuals = decode_stable(result, k, generator(self.random_state))
        self._keep(result)
        self.weights_, self.means_, self.alphas_ = laws.weights, laws.means, laws.alphas
        self.dispersions_ = laws.dispersions
        self.scales_ = np.sqrt(np.diagonal(laws.dispersions, axis1=1, axis2=2))
        self.residual_, self.expected_residual_ = residuals
        return self

    @property
    def _density(self) -> StableDensity:
        check_is_fitted(self)
        return StableDensity(
            StableLaws(self.weights_, self.means_, self.alphas_, self.dispersions_)
        )

    def predict(self, X: Data) -> Any:
        """Label each row with its most probable component.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n,)
            Lazy if `X` is. A row with NaN or infinity gets -1.
        """
        return self._map(X, self._density.labels, "label", dtype=np.int32)

    def fit_predict(self, X: Data, y: Any = None, **per_row: Unpack[PerRow]) -> Any:
        """Learn the mixture, and label each row.

        Parameters
        ----------
        X : data
            The rows.
        y : None
            Ignored.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        array of shape (n,)
            As from `predict`.
        """
        return self.fit(X, **per_row).predict(X)

    def predict_proba(self, X: Data) -> Any:
        """The probability of each component for each row.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n, n_components)
            In the container of `X`, and lazy if that is.
        """
        if issparse(X):  # scikit-learn allows that only of classifiers
            raise TypeError("predict_proba does not take a sparse matrix. Pass X.toarray().")
        probabilities = self._density.probabilities
        return self._map(X, probabilities, "probability", columns=range(len(self.weights_)))

    def score_samples(self, X: Data) -> Any:
        """The log density of each row.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n,)
            In the container of `X`, and lazy if that is.
        """
        return self._map(X, self._density.log_densities, "log_density")

    def score(self, X: Data, y: Any = None, **per_row: Unpack[PerRow]) -> float:
        """The mean log density of the rows.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.
        y : None
            Ignored.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        float
            Higher is better.
        """
        weights = per_row_options(per_row)["weights"]
        total, count = self._sum(X, self._density.log_densities, weights)
        if not count > 0:
            raise ValueError("There are no finite rows to score. Check the selection.")
        return total / count

    def to_xarray(self) -> xr.Dataset:
        """Put the components on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `means`, `scales`, `alphas` and `weights`.
        """
        check_is_fitted(self)
        maps = {"means": self.means_, "scales": self.scales_}
        return self._labelled(maps, {"alphas": self.alphas_, "weights": self.weights_}, "component")
