"""Principal component analysis from a sketch."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_choice, check_count, check_number, warn, warn_unused
from dask_sketch.estimators import pca_passes
from dask_sketch.estimators.arguments import one_weight
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.estimators.pca_model import SubspaceMixin
from dask_sketch.features.covariance import whole_size
from dask_sketch.io.inputs import peek
from dask_sketch.scanning.fitting import second_moments
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import MISSING, Missing, generator
from dask_sketch.solvers.pca.components import (
    METHODS,
    Components,
    Order,
    check_method,
    check_order,
    decode_pca,
    method_of,
)
from dask_sketch.sources.restore import restore
from dask_sketch.typing import Data, Seed

if TYPE_CHECKING:
    from dask_sketch.privacy.terms import Privacy

_EXACT_SOLVERS = ("full", "covariance_eigh")


class PCA(ClassNamePrefixFeaturesOutMixin, SubspaceMixin, TransformerMixin, SketchEstimator):
    """Centred principal components, learned from a sketch.

    Parameters
    ----------
    n_components : int, float, "mle" or None, default=2
        The number of components. A float between 0 and 1 keeps the fewest that explain that share
        of the variance, "mle" chooses by Minka's rule, and None keeps them all.
    method : {"auto", "exact", "nystrom", "quadratic"}, default="auto"
        "exact" sums the whole covariance, "nystrom" its product with a few directions, and
        "quadratic" the variance along many. "auto" is exact up to 2,048 columns, then Nyström.
    size : int, optional
        The number of values in the sketch. None chooses it.
    standardize : bool, default=False
        Measure each column in its own standard deviations.
    clip : float, optional
        With `standardize`, bound each standardized value to this size, on both sides.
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
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that index rows. The default is the first.
    privacy : Privacy, optional
        Makes the sketch, and so every attribute, differentially private.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds the probes. It never seeds privacy noise.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features_in_)
        Orthonormal directions, each with its largest entry positive.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components_,)
        The variance along each, largest first, and its share of the total.
    singular_values_ : ndarray of shape (n_components_,)
        Those of the centred rows, each times the root of its weight.
    noise_variance_ : float
        The mean variance along the directions that the components leave out.
    mean_, var_ : ndarray of shape (n_features_in_,)
        Each column's mean and variance, in the data's units.
    scale_ : ndarray of shape (n_features_in_,) or None
        What each centred column is divided by; None unless standardized.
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
        whiten: bool = False,
        svd_solver: Literal["auto", "full", "covariance_eigh", "arpack", "randomized"] = "auto",
        iterated_power: int | Literal["auto"] = "auto",
        tol: float = 0.0,
        n_oversamples: int = 10,
        power_iteration_normalizer: Literal["auto", "QR", "LU", "none"] = "auto",
        copy: bool = True,
        missing: Missing = "skip",
        sample_dims: str | Sequence[str] | None = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.size = size
        self.standardize = standardize
        self.clip = clip
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.iterated_power = iterated_power
        self.tol = tol
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.copy = copy
        self.missing = missing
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
        person : array or str, optional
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
        if not hasattr(self, "sketch_"):
            return self._fit(X, of_rows, growing=True)
        order, method = self._checked()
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
        return order, method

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
        X, k = self._moments_of(X, of_rows), order if isinstance(order, int) else 1
        rows = None if isinstance(X, Sketch) or type(X) is dict else self._peek(X, of_rows)
        final = rows is not None and self.privacy is None and not growing  # all rows, and readable
        size = None
        if rows is not None:
            n_rows = rows.n_rows if final else None
            if self.missing == "available" and whole_size(2 * rows.n_columns) <= limits.MAX_SIZE:
                n_rows = None  # probes, however many, keep no count of each pair
            size = pca_passes.sketch_size(
                order, method, self.size, rows.n_columns, n_rows, self.n_oversamples
            )
        read = partial(self._get_sketch, X, k, "n_components", missing=self.missing, **of_rows)
        kind = "quadratic" if method == "quadratic" else "covariance"
        result = read(kind=kind, size=size, standardize=self.standardize)
        if rows is None and self.size not in (None, result.features.size):
            warn_unused(["size"], "on an existing sketch")
        ran = method_of(result, method if rows is None else "auto")
        found, most, further = self._decode(result, order), self.iterated_power, 0
        if most == "auto":
            cheap = final and rows.in_memory and self.size is None  # type: ignore[union-attr]
            most = pca_passes.MOST_PASSES * (cheap and found.in_doubt > pca_passes.SETTLED)
        if most and ran == "nystrom" and final:
            tol = self.tol or pca_passes.SETTLED
            result, found, further = pca_passes.iterate(
                result, found, order, self._decode, read, most, tol
            )
        elif most and ran == "nystrom":
            warn_unused(["iterated_power"], "with privacy, with partial_fit, or on a sketch")
        return self._set(result, found, method, (rows is not None) + further)

    def _decode(self, result: Sketch, order: Order) -> Components:
        rng = generator(self.random_state)
        return decode_pca(result, order, standardize=self.standardize, rng=rng)

    def _set(self, result: Sketch, found: Components, method: str, n_passes: int) -> Self:
        if found.warning:
            warn(found.warning)
        self._keep(result)
        self.components_, self.explained_variance_ = found.directions, found.variances
        self.explained_variance_ratio_ = found.variances / (found.total_variance or 1.0)
        self.mean_, self.scale_ = found.mean, found.scale
        self.residual_, self.expected_residual_ = found.residual, found.expected_residual
        self.method_ = "exact" if method == "exact" else found.method
        self.n_components_ = self._n_features_out = len(found.variances)
        self.n_passes_ = int(n_passes)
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

    def inverse_transform(self, X: Any) -> Any:
        """The rows that these scores stand for.

        Parameters
        ----------
        X : array, xarray object or frame
            Scores, as `transform` gives them.

        Returns
        -------
        array, xarray object or frame
            Rows in the data's units, labelled or lazy if the scores are.
        """
        return restore(X, self._subspace.expand, self.components_.shape, self._layout)

    def to_xarray(self) -> xr.Dataset:
        """Put the components on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `components`, `mean`, any `scale`, and the variances.
        """
        check_is_fitted(self)
        variances = {
            "explained_variance": self.explained_variance_,
            "explained_variance_ratio": self.explained_variance_ratio_,
        }
        found = self._labelled(
            {"components": self.components_}, variances, "component", units=False
        )
        columns = {"mean": self.mean_} | ({} if self.scale_ is None else {"scale": self.scale_})
        return found.merge(self._labelled(columns, {}, "component"), compat="equals", join="exact")


def _of_rows(sample_weight: Any, weights: Any, person: Any) -> dict[str, Any]:
    """The arguments of `sketch` that give a value for each row."""
    return {"weights": one_weight(sample_weight, weights), "person": person}
