"""The estimator `PCA`. `pca_fitting` finds its components, and `pca_model` applies them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import warn, warn_unused
from dask_sketch.estimators.arguments import holds_sketches, one_weight
from dask_sketch.estimators.clipping import check_clipping
from dask_sketch.estimators.fields import FieldEstimator
from dask_sketch.estimators.pca_anomalies import restore_grouped
from dask_sketch.estimators.pca_errors import autocorrelation, joined
from dask_sketch.estimators.pca_fitting import Fit, Fitter
from dask_sketch.estimators.pca_model import SubspaceMixin
from dask_sketch.estimators.raw_counts import warn_if_raw
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import Missing
from dask_sketch.solvers.pca.rotation import varimax
from dask_sketch.sources.restore import restore
from dask_sketch.typing import Data, PerRow, Seed

if TYPE_CHECKING:
    from dask_sketch.privacy.terms import Privacy

# The fitted attributes that only some options give.
_OPTIONAL = "clip_bounds_", "rotation_matrix_", "unrotated_components_", "unrotated_variance_"


class PCA(ClassNamePrefixFeaturesOutMixin, SubspaceMixin, TransformerMixin, FieldEstimator):
    """Centred principal components, learned from a sketch.

    Parameters
    ----------
    n_components : int, float, "mle" or None, default=2
        The number of components. A float between 0 and 1 keeps the fewest that explain that share
        of the variance, "mle" chooses by Minka's rule, and None keeps them all.
    method : {"auto", "exact", "nystrom", "quadratic"}, default="auto"
        "exact" sums the whole covariance, "nystrom" its product with a few directions, and
        "quadratic" the variance along many. "auto" is exact up to 2,048 columns, then Nyström.
        Few rows of very many columns are exact too, from their Gram matrix.
    size : int, optional
        The number of values in the sketch. None chooses it.
    standardize : bool, default=False
        Measure each column in its own standard deviations.
    clip : float, optional
        With `standardize`, bound each standardized value to this size, on both sides.
    rotation : {"varimax"}, optional
        Rotate the components so that each is large in few columns. Their scores stay uncorrelated.
    whiten : bool, default=False
        Give each score unit variance.
    svd_solver : {"auto", "full", "covariance_eigh", "arpack", "randomized"}, default="auto"
        "full" and "covariance_eigh" ask for the exact method. The others leave it to `method`.
    iterated_power : int or "auto", default="auto"
        The most further passes that may sharpen a Nyström sketch. "auto" takes some only if the
        components are in doubt, the rows are in memory, and there is no `size` or `privacy`.
    tol : float, default=0.0
        Further passes end with one that adds less than this share to the components' variance.
        Zero stands for 0.001.
    n_oversamples : int, default=10
        The fewest Nyström probes beyond `n_components`, when `size` is None.
    power_iteration_normalizer : {"auto", "QR", "LU", "none"}, default="auto"
        Accepted for scikit-learn code. Probes are always made orthonormal between passes.
    copy : bool, default=True
        Accepted for scikit-learn code. The data is never overwritten.
    missing : {"skip", "raise", "available"}, default="skip"
        What `fit` does with rows that hold NaN or infinity: leave them out, refuse them, or use
        the values that they have. With "available", each covariance comes from the rows that have
        both columns, and `transform` and `score` take rows with gaps too.
    feature_weights : "coslat", array, DataArray or dict, optional
        What multiplies each column's squared differences, after any standardizing. "coslat" is the
        cosine of the latitude. A dict gives a weight, or any of these, by variable or column.
    center_by : str, optional
        A column or coordinate, such as "time.month", whose groups each lose their own mean. The
        model is then of the anomalies, and refuses rows of a group that it has not seen.
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that index rows. The default is the first.
    privacy : Privacy, optional
        Makes the sketch, and so every attribute, differentially private.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds the probes. It never seeds privacy noise.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features_in_)
        Unit directions among the weighted, standardized columns, each with its largest entry
        positive. They are orthogonal unless rotated.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components_,)
        The variance along each, largest first, and its share of the total.
    explained_variance_error_ : ndarray of shape (n_components_,)
        North's standard error of each variance, allowing for `autocorrelation_`.
    autocorrelation_ : ndarray of shape (n_components_,) or None
        The correlation of each score between consecutive rows; None if their order was not seen.
    singular_values_ : ndarray of shape (n_components_,)
        Those of the centred rows, each times the root of its weight.
    noise_variance_ : float
        The mean variance along the directions that the components leave out.
    mean_, var_ : ndarray of shape (n_features_in_,)
        Each column's mean and variance, in the data's units.
    scale_ : ndarray of shape (n_features_in_,) or None
        What each centred column is divided by; None unless standardized.
    clip_bounds_ : ndarray of shape (2, n_features_in_)
        With `clip`, each column's lower and upper bound. `mean_` and `var_` are then those of the
        clipped values, and `scale_` is from before the clipping.
    n_components_ : int
        The number of components kept.
    n_samples_, n_samples_seen_ : int
        The number of rows; for a private model, the sketch's estimate of it.
    n_passes_ : int
        How many sketches of the rows the last fit made: 1, plus any further passes, or 0.
    residual_, expected_residual_ : float
        How far the model is from the sketch, and how far noise alone would leave it, as shares of
        the sketch's length.
    method_ : str
        The method that ran.
    feature_weights_ : ndarray of shape (n_features_in_,)
        The weight of each column. Only a model with `feature_weights` has it.
    groups_, group_means_ : ndarray of shape (n_groups,) and (n_groups, n_features_in_)
        The sorted labels of the groups, and their means. Only a model with `center_by` has them.
    rotation_matrix_ : ndarray of shape (n_components_, n_components_)
        With `rotation`, what takes whitened scores to whitened rotated ones.
    unrotated_components_, unrotated_variance_ : ndarray
        With `rotation`, the components and variances before it.
    sketch_ : Sketch
        The sketch that the components come from.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       sections 3.4.2 and 9.3.2.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_sketch as dsk
    >>> X = np.random.default_rng(0).normal(size=(1000, 5)) * [10, 5, 1, 0.1, 0.1]
    >>> dsk.PCA(0.95, whiten=True).fit_transform(X).shape
    (1000, 2)
    """

    _private_kind = "covariance"

    def __init__(
        self,
        n_components: int | float | Literal["mle"] | None = 2,
        *,
        method: Literal["auto", "exact", "nystrom", "quadratic"] = "auto",
        size: int | None = None,
        standardize: bool = False,
        clip: float | None = None,
        rotation: Literal["varimax"] | None = None,
        whiten: bool = False,
        svd_solver: Literal["auto", "full", "covariance_eigh", "arpack", "randomized"] = "auto",
        iterated_power: int | Literal["auto"] = "auto",
        tol: float = 0.0,
        n_oversamples: int = 10,
        power_iteration_normalizer: Literal["auto", "QR", "LU", "none"] = "auto",
        copy: bool = True,
        missing: Missing = "skip",
        feature_weights: Any = None,
        center_by: str | None = None,
        sample_dims: str | Sequence[str] | None = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.size = size
        self.standardize = standardize
        self.clip = clip
        self.rotation = rotation
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.iterated_power = iterated_power
        self.tol = tol
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.copy = copy
        self.missing = missing
        self.feature_weights = feature_weights
        self.center_by = center_by
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(
        self,
        X: Data | Sketch | Scan,
        y: Any = None,
        sample_weight: PerRow = None,
        *,
        weights: PerRow = None,
        person: PerRow = None,
    ) -> Self:
        """Learn the components.

        Parameters
        ----------
        X : array, sparse matrix, xarray object, frame, path, Scan or Sketch
            The rows, which are sketched first, or a scan or a covariance or quadratic sketch.
        y : None
            Ignored.
        sample_weight, weights : array or str, optional
            Two names for one thing: a weight for each row, or the column that holds them.
        person : array, str or list of str, optional
            Whose each row is, or the column that tells, for `Privacy(max_rows=)`.

        Returns
        -------
        PCA
            This estimator, fitted.
        """
        return self._fit(X, Fitter.of(self, one_weight(sample_weight, weights), person))

    def partial_fit(
        self,
        X: Data | Sketch,
        y: Any = None,
        sample_weight: PerRow = None,
        *,
        weights: PerRow = None,
        person: PerRow = None,
    ) -> Self:
        """Add rows to those already learned from, as `IncrementalPCA` does.

        Sketches add exactly, so no row is forgotten. With `privacy`, each call is a release, and
        their ε and δ add up.

        Parameters
        ----------
        X : array, sparse matrix, xarray object, frame, path or Sketch
            More rows, or a sketch of them with the features of `sketch_`.
        y : None
            Ignored.
        sample_weight, weights, person : array or str, optional
            As for `fit`.

        Returns
        -------
        PCA
            This estimator, fitted to all the rows so far.
        """
        fitter = Fitter.of(self, one_weight(sample_weight, weights), person)
        self._check_center_by(X, growing=True)
        if self.clip is not None or hasattr(self, "clip_bounds_"):
            raise ValueError(
                "clip needs the deviations of all the rows. Use fit, and not partial_fit."
            )
        if not hasattr(self, "sketch_"):
            return self._fit(X, fitter, is_first_batch=True)
        return self._set(fitter.from_another_batch(self._opened(X)), fitter.method)

    def _fit(self, X: Data | Sketch | Scan, fitter: Fitter, is_first_batch: bool = False) -> Self:
        source = self._opened(X)
        self._check_center_by(source)
        if self.clip is not None:
            is_summary = isinstance(source, Scan) or holds_sketches(source)
            check_clipping(self.get_params(), is_summary=is_summary)
        if isinstance(source, Scan):
            fit = fitter.from_scan(source)
        elif holds_sketches(source):
            fit = fitter.from_sketch(source)
        elif is_first_batch or self.privacy is not None or fitter.person is not None:
            fit = fitter.from_one_read(source)
        else:
            fit = fitter.from_rows(self._open_grouped(source, fitter.weights))
        return self._set(fit, fitter.method)

    def _set(self, fit: Fit, method: str) -> Self:
        """Set the fitted attributes. `method` is the one that was asked for."""
        found = fit.components
        if found.warning:
            warn(found.warning)
        self._keep(fit.sketch)
        self._keep_fields(fit.means)
        for name in _OPTIONAL:
            self.__dict__.pop(name, None)
        if fit.clip_bounds is not None:
            self.clip_bounds_ = fit.clip_bounds
        elif fit.sketch.privacy is None:
            warn_if_raw(self._layout, found.mean, self.var_, fit.sketch.n_samples)
        self.components_, self.explained_variance_ = found.directions, found.variances
        if self.rotation is not None:
            rotated = varimax(found.directions, found.variances)
            self.unrotated_components_, self.unrotated_variance_ = found.directions, found.variances
            self.components_, self.explained_variance_ = rotated.directions, rotated.variances
            self.rotation_matrix_ = rotated.matrix
        self.explained_variance_ratio_ = self.explained_variance_ / (found.total_variance or 1.0)
        self.mean_, self.scale_ = found.mean, found.scale
        self.residual_, self.expected_residual_ = found.residual, found.expected_residual
        self.method_ = "exact" if method == "exact" else found.method
        self.n_components_ = self._n_features_out = len(found.variances)
        self.n_passes_ = fit.n_passes
        self.autocorrelation_ = self._autocorrelation(fit)
        return self

    def _autocorrelation(self, fit: Fit) -> np.ndarray | None:
        """Of each score between consecutive rows, once the components are set."""
        if fit.runs:
            block = joined(fit.runs)
            scores = self._task("project", self.n_components_)(block)
            return autocorrelation(scores, block.positions())
        if fit.scores is None or fit.positions is None:
            return None
        if self.rotation is None:
            return autocorrelation(fit.scores, fit.positions)
        whitened = fit.scores / self._subspace.score_units.T
        return autocorrelation(whitened @ self.rotation_matrix_, fit.positions)

    def transform(self, X: Data) -> Any:
        """Each row's score on each component.

        Parameters
        ----------
        X : array, sparse matrix, xarray object, frame or path
            Rows with the fitted columns.

        Returns
        -------
        array, xarray object or frame
            The scores, lazy if `X` is. A row with NaN or infinity gets NaN, unless `missing` is
            "available" and the row has some value.
        """
        return self._apply(X, "project", "score", self.get_feature_names_out())

    def inverse_transform(self, X: Any, *, groups: Any = None) -> Any:
        """The rows that these scores stand for.

        Parameters
        ----------
        X : array, xarray object or frame
            Scores, as `transform` gives them.
        groups : array, optional
            With `center_by`, each row's group, whose mean is added back. Scores that carry it as
            a coordinate, a column or an index need none.

        Returns
        -------
        array, xarray object or frame
            Rows in the data's units, labelled or lazy if the scores are.
        """
        expand, means = self._expand, self._group_means
        if means is not None:
            return restore_grouped(
                X, groups, self.center_by, means, expand, len(self.components_), self._layout
            )
        if groups is not None:
            warn_unused(["groups"], "on a model without center_by")
        return restore(X, expand, self.components_.shape, self._layout)

    def to_xarray(self) -> xr.Dataset:
        """Put the components on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `components`, `mean`, any `scale`, and the variances with any measured errors. With
            `feature_weights`, `center_by` or `rotation` there are also `patterns`: the change in
            the data, in its own units, for one standard deviation of each score.
        """
        check_is_fitted(self)
        variances = {
            "explained_variance": self.explained_variance_,
            "explained_variance_ratio": self.explained_variance_ratio_,
        }
        if getattr(self, "autocorrelation_", None) is not None:
            variances["explained_variance_error"] = self.explained_variance_error_
        found = self._labelled(
            {"components": self.components_}, variances, "component", units=False
        )
        columns = {"mean": self.mean_} | ({} if self.scale_ is None else {"scale": self.scale_})
        if vars(self).keys() & {"feature_weights_", "groups_", "rotation_matrix_"}:
            deviations = np.sqrt(self.explained_variance_)[:, None]
            columns["patterns"] = self.components_ * deviations * self._units
        found = found.merge(self._labelled(columns, {}, "component"), compat="equals", join="exact")
        return self._with_group_means(found)
