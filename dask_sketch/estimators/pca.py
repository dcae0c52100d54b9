"""Principal component analysis from a sketch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_choice, check_count, check_number, warn, warn_unused
from dask_sketch.estimators import pca_passes, wide
from dask_sketch.estimators.anomalies import GroupedRunner, GroupMeans, moments_of_scan
from dask_sketch.estimators.arguments import check_order as check_row_count
from dask_sketch.estimators.arguments import one_weight
from dask_sketch.estimators.clipping import Clipping, check_clipping
from dask_sketch.estimators.fields import FieldEstimator
from dask_sketch.estimators.pca_anomalies import restore_grouped, within_groups
from dask_sketch.estimators.pca_errors import RunReducer, autocorrelation, joined
from dask_sketch.estimators.pca_model import SubspaceMixin
from dask_sketch.estimators.raw_counts import warn_if_raw
from dask_sketch.estimators.weighting import column_weights
from dask_sketch.estimators.wide_models import exact_components
from dask_sketch.features.covariance import whole_size
from dask_sketch.io.inputs import peek
from dask_sketch.neighbors.scratch import Scratch
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sampling.drawing import GROUP
from dask_sketch.scanning.fitting import second_moments
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import MISSING, Missing, Options, generator, request
from dask_sketch.sketching.plain import sketch_plainly
from dask_sketch.solvers.pca.components import (
    METHODS,
    Components,
    Order,
    check_method,
    check_order,
    decode_pca,
    method_of,
)
from dask_sketch.solvers.pca.rotation import varimax
from dask_sketch.sources.restore import restore
from dask_sketch.typing import Data, Seed

if TYPE_CHECKING:
    from dask_sketch.privacy.terms import Privacy

_EXACT_SOLVERS = ("full", "covariance_eigh")
_NO_QUADRATIC_WEIGHTS = (
    "A quadratic sketch cannot take feature_weights. Leave method out, or fit a covariance sketch."
)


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
        sample_weight: Any = None,
        *,
        weights: Any = None,
        person: Any = None,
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
        return self._fit(X, _of_rows(sample_weight, weights, person), growing=False)

    def partial_fit(
        self,
        X: Data | Sketch,
        y: Any = None,
        sample_weight: Any = None,
        *,
        weights: Any = None,
        person: Any = None,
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
        of_rows = _of_rows(sample_weight, weights, person)
        self._check_center_by(X, growing=True)
        if not hasattr(self, "sketch_"):
            return self._fit(X, of_rows, growing=True)
        order, method = self._checked()
        self._check_clip(False, growing=True)
        X, features = self._moments_of(X, of_rows), self.sketch_.features
        if not isinstance(X, Sketch):
            pca_passes.check_width(self._peek(X, of_rows, like=self._layout), self.n_features_in_)
        result = self.sketch_ + self._get_sketch(
            X, 1, "", features=features, missing=self.missing, **of_rows
        )
        pca_passes.check_scale(result)
        return self._set(result, self._decode(result, order), method, not isinstance(X, Sketch))

    def _checked(self) -> tuple[Order, str]:
        """The order and the method that the parameters ask for, if they are all valid."""
        order = check_order(self.n_components)
        method = check_choice("method", self.method, ("auto", *METHODS))
        check_choice(
            "svd_solver", self.svd_solver, ("auto", *_EXACT_SOLVERS, "arpack", "randomized")
        )
        normalizers = ("auto", "QR", "LU", "none")
        check_choice("power_iteration_normalizer", self.power_iteration_normalizer, normalizers)
        check_choice("missing", self.missing, MISSING)
        check_count("n_oversamples", self.n_oversamples)
        check_number("tol", self.tol, 0, np.inf, "[)")
        if self.iterated_power != "auto":
            check_count('iterated_power, unless "auto",', self.iterated_power, low=0)
        if self.size is not None:
            check_count("size", self.size, high=limits.MAX_SIZE)
        if self.svd_solver in _EXACT_SOLVERS:
            if method not in ("auto", "exact"):
                raise ValueError(
                    f'svd_solver="{self.svd_solver}" is exact, and method="{method}" is not. '
                    "Leave one of them out."
                )
            method = "exact"
        check_method(order, method)
        if self.rotation is not None:
            check_choice("rotation, unless None,", self.rotation, ("varimax",))
        return order, method

    def _check_clip(self, is_summary: bool, growing: bool) -> None:
        if self.clip is not None or (growing and hasattr(self, "clip_bounds_")):
            check_clipping(self.get_params(), is_summary=is_summary, growing=growing)

    def _moments_of(self, X: Any, of_rows: dict[str, Any]) -> Any:
        """`X`, opened. A scan gives its sketch of second moments."""
        if isinstance(X := self._opened(X), Scan):
            self._check_scan(**of_rows)
            return second_moments(X, self.missing)
        return X

    def _peek(self, X: Any, of_rows: dict[str, Any], like: Any = None) -> Any:
        dims = self.sample_dims if like is None else None
        return peek(X, sample_dims=dims, like=like, private=self.privacy is not None, **of_rows)

    def _fit(self, X: Any, of_rows: dict[str, Any], *, growing: bool) -> Self:
        order, method = self._checked()
        X, k = self._opened(X), order if isinstance(order, int) else 1
        self._check_center_by(X)
        self._check_clip(isinstance(X, Scan | Sketch | dict), growing)
        self.__dict__.pop("clip_bounds_", None)
        if isinstance(X, Scan):
            return self._fit_scan(X, of_rows, order, method)
        if isinstance(X, Sketch) or type(X) is dict:
            result = self._get_sketch(X, k, "n_components", missing=self.missing, **of_rows)
            return self._fit_sketch(result, order, method)

        final = self.privacy is None and not growing  # all the rows, and they can be read again
        if final and of_rows["person"] is None:
            return self._fit_rows(self._open_grouped(X, of_rows["weights"]), order, method)
        options = self._sketching(self._peek(X, of_rows), order, method, final=False)
        result = self._get_sketch(X, k, "n_components", missing=self.missing, **of_rows, **options)
        self._warn_of_no_passes(result)
        return self._set(result, self._decode(result, order), method, 1)

    def _sketching(self, rows: Rows, order: Order, method: str, *, final: bool) -> dict[str, Any]:
        """The options of the sketch for these rows, if the parameters suit them."""
        if self._weights_before_masking(rows) is not None and method == "quadratic":
            raise ValueError(_NO_QUADRATIC_WEIGHTS)
        n_rows = rows.n_rows if final else None
        if self.missing == "available" and whole_size(2 * rows.n_columns) <= limits.MAX_SIZE:
            n_rows = None  # probes, however many, keep no count of each pair
        size = pca_passes.sketch_size(
            order, method, self.size, rows.n_columns, n_rows, self.n_oversamples
        )
        kind = "quadratic" if method == "quadratic" else "covariance"
        return {"kind": kind, "size": size, "standardize": self.standardize}

    def _warn_of_no_passes(self, result: Sketch) -> None:
        if self.iterated_power not in ("auto", 0) and method_of(result) == "nystrom":
            warn_unused(["iterated_power"], "with privacy, with partial_fit, or on a sketch")

    def _fit_sketch(
        self, result: Sketch, order: Order, method: str, means: GroupMeans | None = None
    ) -> Self:
        if self.size not in (None, result.features.size):
            warn_unused(["size"], "on an existing sketch")
        method_of(result, method)
        found = self._decode(result, order)
        self._warn_of_no_passes(result)
        return self._set(result, found, method, 0, means)

    def _fit_scan(self, scan: Scan, of_rows: dict[str, Any], order: Order, method: str) -> Self:
        k, means = order if isinstance(order, int) else 1, None
        result = self._get_sketch(
            self._moments_of(scan, of_rows), k, "n_components", missing=self.missing
        )
        if self.center_by is not None:
            groups = moments_of_scan(scan, self.center_by)
            standardize = self.standardize or result.features.space.standardized
            centred = within_groups(result, groups, self._weights_for(result), standardize)
            if centred is None:
                raise ValueError(
                    "The groups' means are nearly all of some variance, so the scan holds too few "
                    "digits of the anomalies. For center_by, fit the data itself."
                )
            result, means = centred, groups.means
        self._fit_sketch(result, order, method, means)
        drawn, is_complete = scan._drawn
        if is_complete:  # a sample favours far rows, whose neighbours are no fair measure
            groups_of_rows = drawn.labels.get(GROUP)
            offsets = (drawn.positions,)
            shape = drawn.positions.shape
            self._measure_persistence([Block(drawn.rows, shape, offsets, groups=groups_of_rows)])
        return self

    def _fit_rows(self, rows: Rows, order: Order, method: str) -> Self:
        k = order if isinstance(order, int) else 1
        check_row_count(k, "n_components", rows.n_rows)
        if (scratch := self._scratch_for(rows, order, method)) is not None:
            return self._fit_wide(rows, scratch, order)

        wanted, features = self._sketching(rows, order, method, final=True), None
        if self.clip is not None:
            clipping = Clipping.of(rows, self.clip, self.missing)
            rows, self.clip_bounds_ = clipping.rows, clipping.bounds
            self.scale_: np.ndarray | None = clipping.scale
            features = clipping.exact_features(k, wanted["kind"], wanted["size"], self.missing)
            wanted["size"] = wanted["size"] if features is None else None
        asked = request(k=k, operator="auto", radii="auto", **wanted)
        options = Options(
            replace(asked, column_weights=self._weights_before_masking(rows)),
            features,
            "auto",
            "block",
            self.missing,
            generator(self.random_state),
            lazy=False,
        )
        options.check(rows)
        runner = GroupedRunner({"runs": RunReducer.of(rows)})
        result = sketch_plainly(
            replace(rows, tall=options.maker._wants_tall_blocks), options, runner
        )
        check_row_count(k, "n_components", result.n_samples)
        means, n_passes = None, 1
        if (groups := runner.found.get("groups")) is not None:
            means = groups.means
            rows = means.removed(replace(rows, layout=result.features.layout))
            centred = within_groups(result, groups, self._weights_for(result), self.standardize)
            if centred is None:
                centred, n_passes = pca_passes.sketch_again(rows, options), 2
            result = centred

        found, most = self._decode(result, order), self.iterated_power
        if most == "auto":
            cheap = rows.in_memory and self.size is None
            most = pca_passes.MOST_PASSES * (cheap and found.in_doubt > pca_passes.SETTLED)
        if most and method_of(result) == "nystrom":
            rows = replace(rows, layout=result.features.layout)
            read = partial(self._get_sketch, rows, k, "n_components", missing=self.missing)
            tol = self.tol or pca_passes.SETTLED
            result, found, further = pca_passes.iterate(
                result, found, order, self._decode, read, most, tol
            )
            n_passes += further
        self._set(result, found, method, n_passes, means)
        self._measure_persistence(runner.found["runs"])
        return self

    def _scratch_for(self, rows: Rows, order: Order, method: str) -> Scratch | None:
        """Where the rows can wait, if their Gram matrix is the way to the components."""
        asks_for_a_sketch = self.size is not None or method not in ("auto", "exact")
        if asks_for_a_sketch or order == "mle" or self.missing == "available" or self.clip:
            return None
        needed = pca_passes.needs_gram(order, method, rows.n_columns, rows.n_rows or 0)
        if self.iterated_power != "auto" and not needed:
            return None
        return wide.scratch_for(rows, needed=needed)

    def _fit_wide(self, rows: Rows, scratch: Scratch, order: Order) -> Self:
        self._weights_before_masking(rows)
        kept = wide.Wide.read(rows, scratch, self.missing)
        weights = column_weights(self.feature_weights, kept.layout, kept.shape[1])
        rng = generator(self.random_state)
        found, result, scores = exact_components(kept, order, weights, self.standardize, rng)
        self._set(result, found, "exact", 1, kept.group_means)
        if self.rotation is not None:
            scores = (scores / self._subspace.score_units.T) @ self.rotation_matrix_
        self.autocorrelation_: np.ndarray | None = autocorrelation(scores, kept.positions)
        return self

    def _measure_persistence(self, runs: list[Block]) -> None:
        """Set `autocorrelation_`, from some blocks of consecutive rows."""
        if runs:
            block = joined(runs)
            scores = self._task("project", self.n_components_)(block)
            self.autocorrelation_ = autocorrelation(scores, block.positions())

    def _decode(self, result: Sketch, order: Order) -> Components:
        rng, weights = generator(self.random_state), self._weights_for(result)
        if weights is not None and method_of(result) == "quadratic":
            raise ValueError(_NO_QUADRATIC_WEIGHTS)
        scale = self.scale_ if hasattr(self, "clip_bounds_") else None  # from before the clipping
        return decode_pca(
            result, order, standardize=self.standardize, scale=scale, weights=weights, rng=rng
        )

    def _set(
        self,
        result: Sketch,
        found: Components,
        method: str,
        n_passes: int,
        means: GroupMeans | None = None,
    ) -> Self:
        if found.warning:
            warn(found.warning)
        self._keep(result)
        self._keep_fields(means)
        if result.privacy is None and self.clip is None:
            warn_if_raw(self._layout, found.mean, self.var_, result.n_samples)
        self.components_, self.explained_variance_ = found.directions, found.variances
        for name in "rotation_matrix_", "unrotated_components_", "unrotated_variance_":
            self.__dict__.pop(name, None)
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
        self.n_passes_ = int(n_passes)
        self.autocorrelation_ = None
        return self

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


def _of_rows(sample_weight: Any, weights: Any, person: Any) -> dict[str, Any]:
    """The arguments of `sketch` that give a value for each row."""
    return {"weights": one_weight(sample_weight, weights), "person": person}
