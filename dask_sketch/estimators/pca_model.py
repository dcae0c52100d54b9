"""What fitted principal components say of rows: scores, and a Gaussian density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_is_fitted

from dask_sketch.engine.results import row_results
from dask_sketch.errors import warn
from dask_sketch.estimators.applying import apply_to_finite, weighted_sum
from dask_sketch.estimators.clipping import after_clipping
from dask_sketch.estimators.pca_errors import north_errors
from dask_sketch.estimators.pca_gaps import Conditional, as_deviate
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import Block
from dask_sketch.solvers.pca.components import decode_pca, unbiasing, weighted_units
from dask_sketch.solvers.pca.covariance import DWARFED, has_dwarfed_column
from dask_sketch.typing import PerRow

_LEAST_VARIANCE = np.finfo(np.float64).eps  # of the largest: an eigenvalue is no more precise


@dataclass(frozen=True)
class Subspace:
    """Probabilistic PCA of y = (x − mean) / units. It goes to the workers, without the sketch."""

    mean: np.ndarray
    units: np.ndarray
    directions: np.ndarray  # (k, d)
    variances: np.ndarray  # along them
    noise: float  # the variance along every other direction
    whiten: bool
    smallest_column: float = np.inf  # the least variance of a column of y that is not constant

    @cached_property
    def _floored(self) -> tuple[np.ndarray, float]:
        """The variances and the noise, made safe to divide by."""
        # Where columns are dwarfed, variances are found to the precision of those columns.
        largest = min(float(self.variances[0]), self.smallest_column / DWARFED)
        least = _LEAST_VARIANCE * largest or 1.0
        return np.maximum(self.variances, least), max(self.noise, least)

    @cached_property
    def score_units(self) -> Any:
        return np.sqrt(self._floored[0])[:, None] if self.whiten else 1.0

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.ascontiguousarray((self.directions / self.units / self.score_units).T)

    def _offsets(self, rows: Any) -> tuple[Any, np.ndarray]:
        """x − mean as a difference whose first term is sparse if `rows` are."""
        if not scipy.sparse.issparse(rows):
            return rows - self.mean, np.zeros(0)
        # Only a column that is nearly always stored can have a mean far beyond its deviation.
        full = np.bincount(rows.indices, minlength=self.mean.size) > rows.shape[0] / 2
        return csr.centred(rows, self.mean * full), self.mean * ~full

    def project(self, rows: Matrix) -> np.ndarray:
        """The scores of dense or sparse `rows`."""
        offsets, rest = self._offsets(rows)
        scores = offsets @ self._matrix
        if rest.size:
            scores -= rest @ self._matrix
        return scores

    def expand(self, scores: np.ndarray) -> np.ndarray:
        """The rows that `scores` stand for."""
        return scores @ (self.directions * self.score_units * self.units) + self.mean

    def log_density(self, rows: Matrix) -> np.ndarray:
        """Of dense or sparse `rows`, in the data's units."""
        (k, d), (variances, noise) = self.directions.shape, self._floored
        variances, distances = np.maximum(variances, noise), self._distances(rows)
        volume = np.log(variances).sum() + (d - k) * np.log(noise) + 2 * np.log(self.units).sum()
        return -(distances + volume + d * np.log(2 * np.pi)) / 2

    def anomaly(self, rows: Matrix) -> np.ndarray:
        """How far out dense or sparse `rows` lie, as standard normal deviates."""
        return as_deviate(self._distances(rows), self.directions.shape[1])

    def _distances(self, rows: Matrix) -> np.ndarray:
        """Squared Mahalanobis distances from the mean."""
        (k, d), (variances, noise) = self.directions.shape, self._floored
        scores = self.project(rows) * np.ravel(self.score_units)
        distances = np.square(scores) @ (1 / np.maximum(variances, noise))
        return distances + self._squares_outside(rows, scores) / noise if k < d else distances

    def _squares_outside(self, rows: Matrix, scores: np.ndarray) -> np.ndarray:
        offsets, rest = self._offsets(rows)
        if not rest.size:
            return np.square(offsets / self.units - scores @ self.directions).sum(axis=1)
        inverse = self.units**-2.0
        squares = offsets.power(2) @ inverse - offsets @ (2 * rest * inverse) + rest**2 @ inverse
        return np.maximum(squares - np.square(scores).sum(axis=1), 0.0)

    def covariance(self, power: int) -> np.ndarray:
        """The model's covariance in the data's units if `power` is 1, and its inverse if −1."""
        variances, noise = (self.variances, self.noise) if power > 0 else self._floored
        k, d = self.directions.shape
        outside = noise**power if k < d else 0.0
        result = (self.directions.T * (np.maximum(variances, noise) ** power - outside)) @ (
            self.directions
        )
        result.flat[:: d + 1] += outside
        return result * np.outer(self.units, self.units) ** power


def _with_gaps(
    complete: Callable[[Block], np.ndarray], function: Callable[[Any], np.ndarray], block: Block
) -> np.ndarray:
    """`complete(block)`, and `function` of the rows for which that is NaN but which have values."""
    result = complete(block)
    failed = np.isnan(result if result.ndim == 1 else result[:, 0])
    for part, rows in block.dense():
        chosen = failed[part] & np.isfinite(rows).any(axis=1)
        if chosen.any():
            result[part][chosen] = function(rows[chosen])
    return result


def _of_block(function: Callable[[Any], np.ndarray], width: int | None, block: Block) -> np.ndarray:
    """`function` of the finite rows of `block`, which stay sparse if they are. Others get NaN."""
    if not scipy.sparse.issparse(block.values):
        return apply_to_finite(function, width, np.float64, block)
    rows = csr.canonical(block.values)
    with np.errstate(invalid="ignore"):
        result = function(rows)
    result[~np.isfinite(csr.largest(rows))] = np.nan
    return result


def _times(task: Callable[[Block], np.ndarray], matrix: np.ndarray, block: Block) -> np.ndarray:
    return task(block) @ matrix


def _of_product(
    function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    return function(scores @ matrix)


class SubspaceMixin:
    """The methods and attributes of `PCA` that follow from its components and its sketch."""

    @property
    def n_samples_(self: Any) -> int:
        """The number of rows; for a private model, the sketch's estimate of it."""
        return self.sketch_.n_samples

    n_samples_seen_ = n_samples_

    @property
    def var_(self: Any) -> np.ndarray:
        """Each column's variance."""
        return self.sketch_._moments.variance

    @property
    def singular_values_(self: Any) -> np.ndarray:
        """Those of the centred rows, each times the root of its weight."""
        totals = self.sketch_._totals
        weight = max(totals.weight.to_floats()[0], 0.0)
        return np.sqrt(self.explained_variance_ * weight / unbiasing(totals.effective_rows))

    @property
    def explained_variance_error_(self: Any) -> np.ndarray:
        """North's standard error of each variance, allowing for `autocorrelation_`."""
        variances, correlation = self.explained_variance_, getattr(self, "autocorrelation_", None)
        if correlation is None:
            noise = "" if self.sketch_.privacy is None else " They leave out the privacy noise too."
            warn(
                "This model has not seen consecutive rows, so these errors take the rows as "
                "independent, and are too small for a time series. To allow for that, fit the data "
                f"itself.{noise}"
            )
        n_rows = self.sketch_._totals.effective_rows
        return north_errors(variances, n_rows, 0.0 if correlation is None else correlation)

    @property
    def noise_variance_(self: Any) -> float:
        """The mean variance along the directions that the components leave out."""
        k, rank = self.components_.shape
        if self.sketch_._noise is None:
            rank = min(rank, self.n_samples_)
        explained, share = self.explained_variance_.sum(), self.explained_variance_ratio_.sum()
        if not share or k >= rank:
            return 0.0
        rest = max(explained / share - explained, 0.0)
        is_whole = self.method_ == "exact" and getattr(self.sketch_.features, "probes", 0) is None
        if (
            is_whole
            and rest < DWARFED * explained
            and has_dwarfed_column(self._variances, explained)
        ):
            # The difference has no digits left, so the other components are summed.
            standardize, rng = self.scale_ is not None, np.random.default_rng(0)
            weights = getattr(self, "feature_weights_", None)
            found = decode_pca(
                self.sketch_, rank, standardize=standardize, weights=weights, rng=rng
            )
            rest = found.variances[k:].sum()
        return float(rest / (rank - k))

    @property
    def _variances(self: Any) -> np.ndarray:
        """Each column's variance, in the units of the components."""
        weights = getattr(self, "feature_weights_", 1.0)
        if self.scale_ is None:
            return self.var_ * weights
        return np.rint(self.var_ / self.scale_**2) * weights  # zero if it is constant

    @property
    def _units(self: Any) -> np.ndarray:
        """What each centred column is divided by."""
        return weighted_units(self.scale_, getattr(self, "feature_weights_", None), self.var_)

    @property
    def _subspace(self: Any) -> Subspace:
        """The model before any rotation. A rotation applies to whitened scores."""
        check_is_fitted(self)
        spectrum, whiten = (self.components_, self.explained_variance_), bool(self.whiten)
        if hasattr(self, "rotation_matrix_"):
            spectrum, whiten = (self.unrotated_components_, self.unrotated_variance_), True
        smallest = float(self._variances.min(where=self._variances > 0, initial=np.inf))
        return Subspace(self.mean_, self._units, *spectrum, self.noise_variance_, whiten, smallest)

    @property
    def _rotated_units(self: Any) -> np.ndarray | float:
        """What multiplies the whitened, rotated scores."""
        return 1.0 if self.whiten else np.sqrt(self.explained_variance_)

    @property
    def _expand(self: Any) -> Callable[[np.ndarray], np.ndarray]:
        """From scores to the rows, or the anomalies, that they stand for."""
        expand = self._subspace.expand
        if not hasattr(self, "rotation_matrix_"):
            return expand
        units = np.where(self._rotated_units > 0, self._rotated_units, np.inf)
        return partial(_of_product, expand, (self.rotation_matrix_ / units).T)

    def _task(self: Any, method: str, width: int | None = None) -> Callable[[Block], np.ndarray]:
        """What a worker does with each chunk: the `Subspace` method of this name."""
        model = self._subspace
        task = partial(_of_block, getattr(model, method), width)
        if self.missing == "available" or self.sketch_.features._takes_gaps:
            task = partial(_with_gaps, task, getattr(Conditional(model), method))
        if method == "project" and hasattr(self, "rotation_matrix_"):
            task = partial(_times, task, self.rotation_matrix_ * self._rotated_units)
        if hasattr(self, "clip_bounds_"):
            task = partial(after_clipping, self.clip_bounds_, task)
        return self._prepared(task)

    def _apply(self: Any, X: Any, method: str, name: str, columns: Any = None) -> Any:
        rows, width = self._rows(X), None if columns is None else len(columns)
        task = self._task(method, width)
        return row_results(rows, task, name=name, dtype=np.float64, columns=columns)

    def score_samples(self, X: Any) -> Any:
        """Each row's log density under probabilistic PCA (Tipping and Bishop, 1999).

        Parameters
        ----------
        X : array, sparse matrix, xarray object, frame or path
            Rows with the fitted columns.

        Returns
        -------
        array, xarray object or series
            One value for each row, lazy if `X` is; NaN for a row with NaN or infinity.
        """
        return self._apply(X, "log_density", "log_density")

    def anomaly_score(self, X: Any) -> Any:
        """How unusual each row is, on a scale that does not depend on how many values it has.

        This is the row's Mahalanobis distance under probabilistic PCA, as the standard normal
        deviate that is about as rare. Rank rows with gaps by this, because `score_samples` has a
        term for each value.

        Parameters
        ----------
        X : array, sparse matrix, xarray object, frame or path
            Rows with the fitted columns.

        Returns
        -------
        array, xarray object or series
            One value for each row, lazy if `X` is: near 0 for a typical row, and large for an odd
            one. A row with gaps gets NaN, unless `missing` is "available".
        """
        return self._apply(X, "anomaly", "anomaly")

    def score(self: Any, X: Any, y: Any = None, sample_weight: PerRow = None) -> float:
        """The mean of `score_samples` over the finite rows.

        Parameters
        ----------
        X : array, sparse matrix, xarray object, frame or path
            Rows with the fitted columns.
        y : None
            Ignored.
        sample_weight : array or str, optional
            A weight for each row, or the column that holds them.

        Returns
        -------
        float
            The mean log density.
        """
        total, weight = weighted_sum(self._rows(X, sample_weight), self._task("log_density"))
        if not weight:
            raise ValueError("There are no rows to score. Check the selection, and any weights.")
        return float(total / weight)

    def get_covariance(self) -> np.ndarray:
        """The covariance that the components and `noise_variance_` imply.

        Returns
        -------
        ndarray of shape (n_features_in_, n_features_in_)
            In the data's units, whatever `whiten` and `standardize` are.
        """
        return self._subspace.covariance(1)

    def get_precision(self) -> np.ndarray:
        """The inverse of `get_covariance`.

        Returns
        -------
        ndarray of shape (n_features_in_, n_features_in_)
            The precision matrix.
        """
        return self._subspace.covariance(-1)
