"""What a fitted Gaussian mixture says of rows: labels, probabilities and densities."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import issparse
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch.errors import check_count
from dask_sketch.estimators.arguments import one_weight
from dask_sketch.estimators.fields import FieldEstimator
from dask_sketch.sketching.options import generator
from dask_sketch.solvers.fourier.mixture import COVARIANCE_TYPES, count_unknowns
from dask_sketch.solvers.mixture.likelihood import Likelihood
from dask_sketch.typing import Data, PerRow

# The number of axes in the array of all the components' covariances, for each `covariance_type`.
DIMENSIONS = COVARIANCE_TYPES | {"tied": 3}


class MixtureModel(DensityMixin, FieldEstimator):
    """The methods of a fitted `GaussianMixture`."""

    covariance_type: str
    weights_: np.ndarray
    means_: np.ndarray
    covariances_: np.ndarray

    @property
    def _likelihood(self) -> Likelihood:
        check_is_fitted(self)
        covariances = self.covariances_
        if self.covariance_type == "tied":
            covariances = np.broadcast_to(covariances, (len(self.means_), *covariances.shape))
        elif self.covariance_type == "spherical" and hasattr(self, "scale_"):
            covariances = np.outer(covariances, self.scale_**2)
        return Likelihood(self.weights_, self.means_, covariances)

    @property
    def precisions_cholesky_(self) -> np.ndarray:
        """The upper Cholesky factors of the precisions."""
        if DIMENSIONS[self.covariance_type] < 3:
            check_is_fitted(self)
            return self.covariances_**-0.5
        return self._likelihood.whiten[0 if self.covariance_type == "tied" else slice(None)]

    @property
    def precisions_(self) -> np.ndarray:
        """The inverses of the covariances."""
        factors = self.precisions_cholesky_
        return factors @ factors.mT if DIMENSIONS[self.covariance_type] == 3 else factors**2

    def predict(self, X: Data) -> Any:
        """Label each row with its most probable component.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array
            In the container of `X`, and lazy if that is. A row with NaN or infinity gets -1.
        """
        labels = partial(self._likelihood.of_any_rows, "labels")
        return self._map(X, labels, "label", dtype=np.int32, as_stored=True)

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
        if issparse(X):
            # To scikit-learn's checks, only a classifier may give probabilities of sparse rows.
            raise TypeError(
                "predict_proba does not take a SciPy sparse matrix. Pass X.toarray(), or "
                "dask.array.from_array(X), which stays sparse."
            )
        probabilities = partial(self._likelihood.of_any_rows, "probabilities")
        return self._map(
            X, probabilities, "probability", columns=range(len(self.weights_)), as_stored=True
        )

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
        densities = partial(self._likelihood.of_any_rows, "log_densities")
        return self._map(X, densities, "log_density", as_stored=True)

    def score(
        self, X: Data, y: Any = None, sample_weight: PerRow = None, *, weights: PerRow = None
    ) -> float:
        """The mean log density of the rows.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.
        y : None
            Ignored.
        sample_weight : array or str, optional
            A weight for each row, or the name of the column that has them.
        weights : array or str, optional
            Another name for `sample_weight`.

        Returns
        -------
        float
            Higher is better.
        """
        total, count = self._total(X, one_weight(sample_weight, weights))
        return total / count

    def bic(self, X: Data) -> float:
        """The Bayesian information criterion on these rows.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        float
            Lower is better.
        """
        total, count = self._total(X)
        return -2 * total + self._n_parameters * float(np.log(count))

    def aic(self, X: Data) -> float:
        """Akaike's information criterion on these rows.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        float
            Lower is better.
        """
        return -2 * self._total(X)[0] + 2 * self._n_parameters

    def _total(self, X: Any, weights: PerRow = None) -> tuple[float, float]:
        densities = partial(self._likelihood.of_any_rows, "log_densities")
        total, count = self._sum(X, densities, weights, as_stored=True)
        if not count > 0:
            raise ValueError("There are no finite rows to score. Check the selection.")
        return total, count

    @property
    def _n_parameters(self) -> int:
        k, d = self.means_.shape
        if self.covariance_type == "tied":
            return count_unknowns(1, d, "full") + (k - 1) * (1 + d) - 1
        return count_unknowns(k, d, self.covariance_type) - 1

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the mixture.

        Parameters
        ----------
        n_samples : int, default 1
            The number of rows.

        Returns
        -------
        rows : ndarray of shape (n_samples, d)
            In the data's units.
        labels : ndarray of shape (n_samples,)
            The component of each.
        """
        count = check_count("n_samples", n_samples)
        return self._likelihood.sample(count, generator(self.random_state))

    def to_xarray(self) -> xr.Dataset:
        """Put the components on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `means`, `variances` (the diagonals) and `weights`, along `component`; and any
            `group_means`.
        """
        check_is_fitted(self)
        spread = self._likelihood.covariances
        if spread.ndim == 3:
            spread = np.diagonal(spread, axis1=1, axis2=2)
        variances = np.broadcast_to(spread.reshape(len(spread), -1), self.means_.shape).copy()
        maps = {"means": self.means_, "variances": variances}
        return self._with_group_means(self._labelled(maps, {"weights": self.weights_}, "component"))
