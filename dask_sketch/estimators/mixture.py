"""Fitting a Gaussian mixture. What a fitted one does is in mixture_model.py."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from dask_sketch import limits
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_choice, check_count, check_number, warn, warn_unused
from dask_sketch.estimators.arguments import one_weight
from dask_sketch.estimators.mixture_model import DIMENSIONS, MixtureModel
from dask_sketch.features.categories import Declared, as_shares
from dask_sketch.features.design import working_rank
from dask_sketch.features.weights import weighted_factors
from dask_sketch.io.inputs import matched_points
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import generator
from dask_sketch.solvers.cells import as_fourier, cells_of
from dask_sketch.solvers.fourier.diagnostics import residuals
from dask_sketch.solvers.fourier.mixture import (
    decode_mixture,
    size_for_full,
)
from dask_sketch.solvers.mixture.em import Settings, fit_mixture, starting_values
from dask_sketch.solvers.mixture.likelihood import Fit, Likelihood
from dask_sketch.typing import Data, Dims, PerRow, Seed

if TYPE_CHECKING:
    from dask_sketch.privacy.terms import Privacy

_SEEDINGS = "kmeans", "k-means++", "random", "random_from_data"
_VARIES = 1e4  # times reg_covar: a column with this variance gains over 4 nats if it collapses
_MANY_COLLAPSED = 5
_STARTING = "weights_init", "means_init", "precisions_init"
_EM_OPTIONS = "tol", "max_iter", "n_init", "init_params", *_STARTING, "warm_start"


class GaussianMixture(MixtureModel):
    """A mixture of Gaussians, from one pass over the rows or from a sketch.

    From data, EM runs on a weighted sample that the pass draws, and the model keeps none of it.
    From a Fourier sketch, the mixture is decoded [1]_. Cells give spherical and diagonal ones.

    Parameters
    ----------
    n_components : int, default 1
        The number of Gaussians.
    covariance_type : {"spherical", "diag", "full", "tied"}, default "diag"
        The form of the covariances. scikit-learn's default is "full".
    reg_covar : float, default 1e-6
        Added to every variance, in the data's units.
    tol : float, default 1e-3
        EM stops when a step changes the mean log density by less.
    max_iter : int, default 100
        The most steps of EM. Trials that choose among starts are not counted.
    n_init : int, default 1
        The fewest starts. More are tried while they are cheap and disagree.
    init_params : {"kmeans", "k-means++", "random", "random_from_data"}, default "kmeans"
        How each start shares out the rows.
    weights_init, means_init, precisions_init : array, optional
        Starting values, shaped as the attributes. The components then keep their order.
    warm_start : bool, default False
        Whether a fitted model starts its next fit from where it is. A private fit does so only if
        the last one was of the same sketch.
    verbose : int, default 0
        Whether to print the outcome of each fit.
    categories : dict, optional
        The values of some text columns, as in `{"site": ["NA", "EU"]}`. Each value, and "other",
        becomes a feature, in which the means give its share.
    feature_weights : "coslat", array, DataArray or dict, optional
        What multiplies each column's squared differences, chiefly for "spherical". "coslat" is the
        cosine of the latitude. A dict gives a weight, or any of these, by variable or column.
    center_by : str, optional
        A column or coordinate, such as "time.month", whose groups each lose their own mean. The
        model is then of the anomalies, and refuses rows of a group that it has not seen.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    privacy : Privacy, optional
        Makes the sketch, and so the model, differentially private.
    random_state : int or Generator, optional
        Seeds the sample and the starts. It never seeds privacy noise.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Heaviest first.
    means_ : ndarray of shape (n_components, d)
        In the data's units.
    covariances_, precisions_, precisions_cholesky_ : ndarray
        Of shape (k,), (k, d), (k, d, d) or (d, d), by `covariance_type`.
    converged_ : bool
        Whether EM stopped by `tol`. For a Fourier sketch, it runs on a decoded density.
    n_iter_ : int
        The steps of EM from the chosen start.
    lower_bound_ : float
        The mean log density of the sample or the cells; NaN for a Fourier sketch.
    residual_, expected_residual_ : float
        As for `KMeans`.
    scale_ : ndarray of shape (d,)
        With `feature_weights`, the unit of each column. A spherical variance is in those units.
    feature_weights_ : ndarray of shape (d,)
        The weight of each column. Only a model with `feature_weights` has it.
    groups_, group_means_ : ndarray of shape (n_groups,) and (n_groups, d)
        The sorted labels of the groups, and their means. Only a model with `center_by` has them.
    sketch_ : Sketch
        The sketch that was given, or a Fourier sketch from the same pass.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       sections 2.4 and 2.5.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal([[0]] * 900 + [[9]] * 100)
    >>> dsk.GaussianMixture(2).fit(rows).weights_.round(2).tolist()
    [0.9, 0.1]
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: Literal["spherical", "diag", "full", "tied"] = "diag",
        reg_covar: float = 1e-6,
        tol: float = 1e-3,
        max_iter: int = 100,
        n_init: int = 1,
        init_params: Literal["kmeans", "k-means++", "random", "random_from_data"] = "kmeans",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        categories: Declared | None = None,
        feature_weights: Any = None,
        center_by: str | None = None,
        sample_dims: Dims = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.warm_start = warm_start
        self.verbose = verbose
        self.categories = categories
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
        """Learn the mixture.

        Parameters
        ----------
        X : data, Scan or Sketch
            Anything that `sketch` takes, a scan, or a Fourier, quantized or cell sketch.
        y : None
            Ignored.
        sample_weight : array or str, optional
            A weight for each row, or the name of the column that has them.
        weights : array or str, optional
            Another name for `sample_weight`.
        person : array, str or list of str, optional
            Whose each row is, or the column that tells, for `Privacy(max_rows=)`.

        Returns
        -------
        GaussianMixture
            This model.
        """
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        settings, weights = self._settings(), one_weight(sample_weight, weights)
        X, rng = self._opened(X), generator(self.random_state)
        self._check_center_by(X)
        means = None
        if self._can_sample(X, person):
            # Likelihood weighs columns alike, whatever their units, unless they share a variance.
            options: dict[str, Any] = {"standardize": settings.dimensions > 1, "weights": weights}
            if settings.dimensions == 3:
                options["size"] = lambda d: size_for_full(k, working_rank(d, k))
            gathered, means = self._read_fields(X, k, "n_components", Objective(), rng, **options)
            sketch, sample = gathered.sketch, gathered.sample
            fit = self._by_em(sketch, sample.points, None, settings, rng)
            checked = residuals(sketch, sample.points, rng)
            if not sample.is_complete:
                _warn_if_collapsed(fit.model, sketch, settings.reg_covar)
        else:
            if self.feature_weights is not None and not _holds_plain_cells(X):
                raise ValueError(
                    "A mixture that is decoded from a Fourier or a private sketch cannot take "
                    "feature_weights. Fit the data or a scan without privacy, or multiply each "
                    "column by the root of its weight first."
                )
            sketch = self._get_sketch(X, k, "n_components", weights=weights, person=person)
            fit, checked = self._decoded(sketch, settings, rng)
        keeps_order = self.means_init is not None or self._starts_warm(sketch)
        model = fit.model
        order = slice(None) if keeps_order else np.argsort(-model.weights, kind="stable")
        self._keep(sketch)
        self._keep_fields(means)
        self.__dict__.pop("scale_", None)
        if (roots := self._roots(sketch)) is not None:
            self.scale_ = 1 / roots
        self.weights_, self.means_ = model.weights[order], model.means[order]
        self.means_ = as_shares(self.means_, sketch.features._category_blocks)
        self.covariances_ = model.covariances[0 if settings.tied else order]
        self.lower_bound_, self.n_iter_, self.converged_ = fit.score, fit.n_steps, fit.converged
        self.residual_, self.expected_residual_ = checked
        if self.verbose:
            print(f"mean log density {fit.score:.6g} after {fit.n_steps} steps")
        return self

    def fit_predict(
        self,
        X: Data,
        y: Any = None,
        sample_weight: PerRow = None,
        *,
        weights: PerRow = None,
        person: PerRow = None,
    ) -> Any:
        """Learn the mixture, and label each row.

        Parameters
        ----------
        X : data
            The rows.
        y : None
            Ignored.
        sample_weight : array or str, optional
            A weight for each row, or the name of the column that has them.
        weights : array or str, optional
            Another name for `sample_weight`.
        person : array, str or list of str, optional
            Whose each row is, or the column that tells, for `Privacy(max_rows=)`.

        Returns
        -------
        array
            As from `predict`.
        """
        return self.fit(X, sample_weight=sample_weight, weights=weights, person=person).predict(X)

    def _settings(self) -> Settings:
        kind = check_choice("covariance_type", self.covariance_type, DIMENSIONS)
        try:
            reg_covar = check_number("reg_covar", self.reg_covar, 0, np.inf, "[)")
        except TypeError as error:
            raise ValueError(str(error)) from None
        return Settings(
            DIMENSIONS[kind],
            kind == "tied",
            reg_covar,
            check_count("n_init", self.n_init),
            check_count("max_iter", self.max_iter, low=0),
            check_number("tol", self.tol, 0, np.inf, "[)"),
            check_choice("init_params", self.init_params, _SEEDINGS),
        )

    def _check_width(self, k: int, n_columns: int) -> None:
        each = n_columns ** (2 if DIMENSIONS[self.covariance_type] == 3 else 1)
        remedy = 'Use covariance_type="diag", or fewer columns.'
        limits.check_product(limits.MAX_CENTER_VALUES, remedy, components=k, values_each=each)

    def _starts_warm(self, sketch: Sketch) -> bool:
        """A private model may not start from a fit that its receipt does not cover."""
        fitted = self.warm_start and hasattr(self, "means_")
        return bool(fitted and (sketch.privacy is None or self.sketch_ == sketch))

    def _by_em(
        self,
        sketch: Sketch,
        points: Points,
        variances: np.ndarray | None,
        settings: Settings,
        rng: np.random.Generator,
    ) -> Fit:
        """EM on weighted points. If they are the means of cells, `variances` are the cells' own."""
        k, score = self.n_components, -np.inf
        weights, precisions = self.weights_init, self.precisions_init
        means = matched_points(self.means_init, sketch.features.layout, "means_init")
        if self._starts_warm(sketch):
            weights, means, precisions = self.weights_, self.means_, self.precisions_
            score = self.lower_bound_
        start = starting_values(weights, means, precisions, k, points.n_columns, settings)
        units = sketch.features.space.spread
        if (roots := self._roots(sketch)) is None:
            fit = fit_mixture(points, variances, units, k, settings, start, rng, score)
        else:
            self._warn_if_weights_cancel(sketch, settings)
            points = Points(scaled(points.values, roots), points.weights)
            variances = None if variances is None else variances * roots**2
            if "means" in start:
                start["means"] = start["means"] * roots
            if "covariances" in start:
                start["covariances"] = _rescaled(start["covariances"], roots)
            volume = float(np.log(roots).sum())  # by which log densities differ between the units
            # The starts are sought in standard units, where the weights must still count.
            units = units * roots.max()
            fit = fit_mixture(points, variances, units, k, settings, start, rng, score - volume)
            found = fit.model
            covariances = _rescaled(found.covariances, 1 / roots)
            model = Likelihood(found.weights, found.means / roots, covariances)
            fit = fit._replace(model=model, score=fit.score + volume)
        if fit.n_steps and not fit.converged and not self.warm_start:
            warn(
                f"EM had not converged after {fit.n_steps} steps. Raise max_iter or tol, or ask "
                "for fewer components."
            )
        return fit

    def _roots(self, sketch: Sketch) -> np.ndarray | None:
        """What each column is multiplied by, if there are `feature_weights`."""
        return weighted_factors(None, self._weights_for(sketch), sketch.features.space.spread**2)

    def _warn_if_weights_cancel(self, sketch: Sketch, settings: Settings) -> None:
        weights = self._weights_for(sketch)
        if weights is not None and settings.dimensions > 1 and np.ptp(weights[weights > 0]):
            warn(
                f"covariance_type={self.covariance_type!r} learns each column's variance, which "
                "undoes any weight but zero, so feature_weights only guide the starts. For weights "
                'that shape the clusters, use covariance_type="spherical", or KMeans.'
            )

    def _decoded(
        self, sketch: Sketch, settings: Settings, rng: np.random.Generator
    ) -> tuple[Fit, tuple[float, float]]:
        """The mixture that a sketch gives, with its residual and the expected residual."""
        if sketch.features._has_cells and sketch.privacy is not None:
            warn(
                "Private cells hold one rough variance each, so these covariances are rough too. "
                "For a mixture, fit the data with privacy=, or a private Fourier sketch."
            )
            sketch = as_fourier(sketch, rng) if settings.dimensions == 3 else sketch
        if sketch.features._has_cells:
            if settings.dimensions == 3:
                raise ValueError(
                    'Cells hold no covariances between columns. Use covariance_type="diag", or '
                    "fit the data or a Fourier sketch."
                )
            cells = cells_of(sketch)
            points = Points(cells.means, cells.weights)
            return self._by_em(sketch, points, cells.variances, settings, rng), (0.0, 0.0)
        warn_unused(self._changed(*_EM_OPTIONS), "when a Fourier sketch is decoded")
        kind = "full" if settings.tied else self.covariance_type
        found = decode_mixture(sketch, self.n_components, kind, settings.reg_covar, rng)
        covariances = found.covariances
        if settings.tied:
            covariances[:] = np.tensordot(found.weights, covariances, 1)
        model = Likelihood(found.weights, found.means, covariances)
        fit = Fit(model, np.nan, found.n_steps, found.converged)
        return fit, (found.residual, found.expected_residual)


def _warn_if_collapsed(model: Likelihood, sketch: Sketch, reg_covar: float) -> None:
    """Tell of columns that vary, yet are constant among the sampled rows of a component.

    Each adds several nats to a row's log density, and an unseen row that differs there loses them.
    """
    if model.covariances.ndim == 1:  # a spherical variance is shared by all the columns
        return
    is_full = model.covariances.ndim == 3
    variances = np.einsum("kdd->kd", model.covariances) if is_full else model.covariances
    overall = model.weights @ (variances + (model.means - model.weights @ model.means) ** 2)
    is_collapsed = (variances < 2 * reg_covar) & (overall > _VARIES * reg_covar)
    for block in sketch.features._category_blocks:  # these are meant to be constant
        is_collapsed[:, block] = False
    if (count := model.weights @ is_collapsed.sum(axis=1)) >= _MANY_COLLAPSED:
        warn(
            f"About {count:.0f} columns are constant among the sampled rows of each component, so "
            f"reg_covar={reg_covar:g} is all their variance. Log densities may then differ by tens "
            "of nats with another sample or seed. Raise reg_covar to the square of the least "
            "difference that matters, such as 1 for whole numbers, or reduce the columns by PCA."
        )


def _holds_plain_cells(X: Any) -> bool:
    return isinstance(X, Sketch) and X.features._has_cells and X.privacy is None


def _rescaled(covariances: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The covariances of columns times `factors`. Spherical ones stay in weighted units."""
    if covariances.ndim == 1:
        return covariances
    return covariances * (factors**2 if covariances.ndim == 2 else np.outer(factors, factors))
