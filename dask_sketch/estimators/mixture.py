"""Gaussian mixtures from a sketch."""

import numbers
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.sparse import issparse
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.decoders.likelihood import Likelihood
from dask_sketch.decoders.mixture import (
    COVARIANCE_TYPES,
    count_unknowns,
    decode_mixture,
    size_for_full,
)
from dask_sketch.errors import check_choice, check_count
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.features.design import working_rank
from dask_sketch.inputs.data import peek
from dask_sketch.options import generator
from dask_sketch.result import Sketch


class GaussianMixture(DensityMixin, SketchEstimator):
    """A mixture of Gaussians, learned from a sketch: the same one that serves k-means.

    Parameters
    ----------
    n_components : the number of Gaussians.
    covariance_type : "spherical", "diag" or "full".
    reg_covar : added to every variance, in the data's units, as in scikit-learn.
    sample_dims, privacy, random_state : as for `sketch`.

    Attributes
    ----------
    weights_ : (n_components,), heaviest first.
    means_ : (n_components, d), in the data's units.
    covariances_ : (n_components,), (n_components, d) or (n_components, d, d).
    residual_, expected_residual_ : how far the decoded density is from the sketch, and how far
        noise alone would leave it.
    sketch_ : the sketch.
    """

    weights_: np.ndarray
    means_: np.ndarray
    covariances_: np.ndarray

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "diag",
        reg_covar: float = 1e-6,
        sample_dims: Any = None,
        privacy: Any = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, weights: Any = None) -> Self:
        """Learn the mixture from a `Sketch`, or from data, which is sketched first."""
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        kind = check_choice("covariance_type", self.covariance_type, COVARIANCE_TYPES)
        if not (isinstance(self.reg_covar, numbers.Real) and 0 <= self.reg_covar < np.inf):
            raise ValueError(f"reg_covar must be a finite number ≥ 0, not {self.reg_covar!r}.")
        X = self._opened(X)
        options: dict[str, Any] = {"weights": weights}
        if self.privacy is None and not isinstance(X, Sketch) and type(X) is not dict:
            # Likelihood weighs columns alike, whatever their units, unless they share a variance.
            options["standardize"] = kind != "spherical"
            if kind == "full":
                n_columns = peek(X, sample_dims=self.sample_dims).n_columns
                options["size"] = size_for_full(k, working_rank(n_columns, k))
        result = self._get_sketch(X, k, "n_components", **options)
        found = decode_mixture(result, k, kind, float(self.reg_covar), generator(self.random_state))
        self._keep(result)
        self.weights_, self.means_ = found.weights, found.means
        self.covariances_ = found.covariances
        self.residual_, self.expected_residual_ = found.residual, found.expected_residual
        return self

    @property
    def _likelihood(self) -> Likelihood:
        check_is_fitted(self)
        return Likelihood(self.weights_, self.means_, self.covariances_)

    def predict(self, X: Any) -> Any:
        """The most probable component of each row; -1 for a row with NaN or infinity."""
        return self._map(X, self._likelihood.labels, "label", dtype=np.int32)

    def fit_predict(self, X: Any, y: Any = None, *, weights: Any = None) -> Any:
        """`fit`, then the label of each row."""
        return self.fit(X, weights=weights).predict(X)

    def predict_proba(self, X: Any) -> Any:
        """The probability of each component for each row."""
        if issparse(X):
            # To scikit-learn's checks, only a classifier may give probabilities of sparse rows.
            raise TypeError(
                "predict_proba does not take a SciPy sparse matrix. Pass X.toarray(), or "
                "dask.array.from_array(X), which stays sparse."
            )
        probabilities = self._likelihood.probabilities
        return self._map(X, probabilities, "probability", columns=range(len(self.weights_)))

    def score_samples(self, X: Any) -> Any:
        """The log density of each row."""
        return self._map(X, self._likelihood.log_densities, "log_density")

    def score(self, X: Any, y: Any = None, *, weights: Any = None) -> float:
        """The mean log density of the rows."""
        total, count = self._total(X, weights)
        return total / count

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on these rows; lower is better."""
        total, count = self._total(X)
        return -2 * total + self._n_parameters * float(np.log(count))

    def aic(self, X: Any) -> float:
        """Akaike's information criterion on these rows; lower is better."""
        return -2 * self._total(X)[0] + 2 * self._n_parameters

    def _total(self, X: Any, weights: Any = None) -> tuple[float, float]:
        total, count = self._sum(X, self._likelihood.log_densities, weights)
        if not count > 0:
            raise ValueError("There are no finite rows to score. Check the selection.")
        return total, count

    @property
    def _n_parameters(self) -> int:
        k, d = self.means_.shape
        return count_unknowns(k, d, self.covariance_type) - 1

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Rows (n_samples, d) drawn from the mixture, and the component of each."""
        count = check_count("n_samples", n_samples)
        return self._likelihood.sample(count, generator(self.random_state))

    def to_xarray(self) -> xr.Dataset:
        """`means` and `variances` on the data's coordinates, and `weights`, along `component`.

        Of full covariances, `variances` holds the diagonals.
        """
        check_is_fitted(self)
        spread = self.covariances_
        if spread.ndim == 3:
            spread = np.diagonal(spread, axis1=1, axis2=2)
        variances = np.broadcast_to(spread.reshape(len(spread), -1), self.means_.shape).copy()
        maps = {"means": self.means_, "variances": variances}
        return self._labelled(maps, {"weights": self.weights_}, "component")
