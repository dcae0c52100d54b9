"""Non-linear regression from a joint sketch of inputs and targets."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import xarray as xr
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import engine, limits
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_count
from dask_sketch.estimators import targets
from dask_sketch.estimators.applying import apply_to_finite
from dask_sketch.estimators.arguments import PerRow, per_row_options
from dask_sketch.estimators.base import SketchEstimator, layout_and_width
from dask_sketch.features.design import working_rank
from dask_sketch.features.layout import Layout
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import generator
from dask_sketch.solvers.fourier.mixture import size_for_full
from dask_sketch.solvers.mixture.experts import Experts, fit_experts, rows_for_experts
from dask_sketch.store import Record
from dask_sketch.threads import one_blas_thread
from dask_sketch.typing import Data, Dims, Seed

if TYPE_CHECKING:
    from dask_sketch.privacy.terms import Privacy


class MixtureRegressor(MultiOutputMixin, RegressorMixin, SketchEstimator):
    """A mixture of linear experts: Gaussians over inputs and targets, conditioned on the inputs.

    Parameters
    ----------
    n_components : int, default 8
        The number of experts. One gives linear least squares.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    privacy : Privacy, optional
        Makes the model differentially private. Its bounds cover the inputs and then `y`, or if
        `y` is a name, the columns as they come.
    random_state : int or Generator, optional
        Seeds the feature map and the search.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Each expert's share of the rows, heaviest first.
    coef_, intercept_ : ndarray of shape (n_components, d) and (n_components,)
        Each expert's line. With several targets, an axis for them comes second.
    means_, covariances_ : ndarray
        The Gaussians, over all the columns of `sketch_`.
    target_ : int or ndarray
        The place of the target, or of each, among those columns.
    sketch_ : Sketch
        The joint Fourier sketch, from which any other column can be learned too.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 2.5.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> x = np.random.default_rng(0).uniform(-3, 3, (2000, 1))
    >>> model = dsk.MixtureRegressor(random_state=0).fit(x, np.abs(x[:, 0]))
    >>> model.predict([[-2.0], [1.0]]).round(1)
    array([2., 1.])
    """

    weights_: np.ndarray
    means_: np.ndarray
    covariances_: np.ndarray
    target_: Any

    def __init__(
        self,
        n_components: int = 8,
        *,
        sample_dims: Dims = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(
        self, X: Data | Sketch, y: Any = None, *, target: Any = None, **per_row: Unpack[PerRow]
    ) -> Self:
        """Learn to predict `y` from `X`, or the `target` columns of `X` from the others.

        Parameters
        ----------
        X : data or Sketch
            With `target`, it may be a Fourier sketch, best made with `standardize=True`.
        y : array or str, optional
            One value or several for each row, which may be lazy; or as `target`.
        target : str, int or a list of them, optional
            The names or places of the columns to predict.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        MixtureRegressor
            This model.
        """
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        if y is not None and target is not None:
            raise ValueError("Both y and target say what to predict. Pass one of them.")
        X = self._opened(X)
        if targets.are_names(y) and not (isinstance(y, str) and y in getattr(X, "coords", ())):
            y, target = None, y
        if y is None and target is None:
            raise ValueError(
                "MixtureRegressor requires y to be passed, but the target y is None. Pass a value "
                "for each row, or with target= the column to predict."
            )
        source = self._source(X, k, "n_components", per_row_options(per_row))
        if y is not None:
            if isinstance(source, Sketch) or isinstance(X, Scan):
                raise ValueError(
                    "A sketch has no rows to match with y, and a scan has only some. Name a column "
                    "as target=."
                )
            y = targets.values_in(X, y)
            source, target = targets.joined(source, y, private=self.privacy is not None)
        layout, d = layout_and_width(source)
        remedy = "Ask for fewer experts, or fit the scores of PCA."
        limits.check_product(limits.MAX_EXPERT_VALUES, remedy, experts=k, covariances_each=d * d)
        # Under privacy a wrong target must be found before anything is spent.
        place: Any = targets.find(target, layout, d)
        size = size_for_full(k, working_rank(d, k)) if self.privacy is None else None
        result, sample = self._summarise(source, k, "n_components", k, size, standardize=True)
        layout = result.features.layout
        if layout is not None and layout.keep is not None and not isinstance(source, Sketch):
            if not layout.keep[place].all():
                raise ValueError("The target holds no values: it is NaN throughout.")
            place = (np.cumsum(layout.keep) - 1)[place]
            place = place if np.ndim(place) else int(place)
        rng = generator(self.random_state)
        with one_blas_thread():
            rows, weights = sample or rows_for_experts(result, k, rng)
            found = fit_experts(rows, weights, k, np.atleast_1d(place), rng)
        self._keep(result)
        self.target_, self.weights_ = place, found.weights
        self.means_, self.covariances_ = found.means, found.covariances
        experts = self._experts
        intercepts = experts.levels - np.einsum("kd,kdt->kt", experts.gate.means, experts.slopes)
        chosen = slice(None) if np.ndim(place) else 0
        self.coef_, self.intercept_ = experts.slopes.mT[:, chosen], intercepts[:, chosen]
        self._describe_inputs()
        return self

    def _describe_inputs(self) -> None:
        self.n_features_in_ = self.coef_.shape[-1]
        if hasattr(self, "feature_names_in_"):
            self.feature_names_in_ = np.delete(self.feature_names_in_, self.target_)

    def _restore(self, record: Record) -> None:
        self._describe_inputs()

    @property
    def _layout(self) -> Layout | None:
        return targets.without(self.sketch_.features.layout, np.atleast_1d(self.target_))

    @property
    def _target_names(self) -> list[str]:
        features, places = self.sketch_.features, np.atleast_1d(self.target_)
        names = targets.names_in_use(features.layout, features.n_columns)
        chosen = [names[place] for place in places]
        return chosen if len(set(chosen)) == len(chosen) else [f"{names[p]}{p}" for p in places]

    def _rows(self, X: Any, weights: Any = None) -> Rows:
        check_is_fitted(self)
        return super()._rows(targets.dropped(X, self._target_names, self._layout), weights)

    @property
    def _experts(self) -> Experts:
        check_is_fitted(self)
        return Experts(self.weights_, self.means_, self.covariances_, np.atleast_1d(self.target_))

    def predict(self, X: Data, return_std: bool = False) -> Any:
        """The expected target of each row.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.
        return_std : bool, default False
            Whether to give the spread of the target about the prediction too. That leaves out doubt
            in the model.

        Returns
        -------
        array, or a pair of arrays
            The means, and any standard deviations; lazy if `X` is. A row with NaN or infinity gets
            NaN.
        """
        experts, rows = self._experts, self._rows(X)
        means = self._each_row(rows, experts.means, "prediction")
        return (means, self._each_row(rows, experts.deviations, "std")) if return_std else means

    def _each_row(self, rows: Any, function: Callable[[np.ndarray], np.ndarray], name: str) -> Any:
        if np.ndim(self.target_):
            return self._map(rows, function, name, columns=self._target_names)
        return self._map(rows, partial(_first, function), name)

    def score(self, X: Data, y: Any, **per_row: Unpack[PerRow]) -> float:  # type: ignore[override]
        """R² over the finite rows, averaged over the targets.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.
        y : array or str
            The targets, or the names of the columns of `X` that hold them.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        float
            At most 1.
        """
        X, experts = self._opened(X), self._experts
        y = targets.values_in(X, y)
        rows, _ = targets.joined(self._rows(X, per_row_options(per_row)["weights"]), y)
        if rows.n_columns != self.means_.shape[1]:
            raise ValueError(f"y needs {np.size(self.target_)} value(s) for each row.")
        lazy = engine.reduce(rows, partial(_error_sums, experts), name="score")
        weight, first, second, misses = engine.compute(lazy, "scoring", local=rows.in_memory)
        if not weight[0] > 0:
            raise ValueError("There are no finite rows to score. Check the selection.")
        spread = second - first**2 / weight
        constant = spread <= 1e-12 * second
        return float(np.where(constant, misses == 0, 1 - misses / (spread + constant)).mean())

    def to_xarray(self) -> xr.Dataset:
        """Put the experts on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            Each expert's `coef`, input `means` and `intercept`.
        """
        gate, k = self._experts.gate, len(self.weights_)
        slopes = self.coef_.reshape(k, -1, gate.means.shape[1]).swapaxes(0, 1)
        lines = [
            self._labelled({"coef": slope}, {"intercept": level}, "component", units=False)
            for slope, level in zip(slopes, self.intercept_.reshape(k, -1).T, strict=True)
        ]
        found = self._labelled({"means": gate.means}, {"weights": self.weights_}, "component")
        if not np.ndim(self.target_):
            return found.merge(lines[0], compat="equals", join="exact")
        stacked = xr.concat(lines, "target").assign_coords(target=self._target_names)
        stacked = stacked.transpose("component", "target", ...)
        return found.merge(stacked, compat="equals", join="exact")


def _first(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    return function(rows)[:, 0]


def _error_sums(experts: Experts, block: Block) -> np.ndarray:
    """Σw, Σwv, Σwv² and the squared errors, for each target's offset v from its fitted mean."""
    d, t = experts.slopes.shape[1:]

    def terms(rows: np.ndarray) -> np.ndarray:
        offsets = rows[:, d:] - experts.gate.weights @ experts.levels
        misses = rows[:, d:] - experts.means(rows[:, :d])
        return np.hstack([np.ones_like(offsets), offsets, offsets**2, misses**2])

    values = apply_to_finite(terms, 4 * t, np.float64, block)
    weights = np.ones(len(block)) if block.weights is None else block.weights
    used = ~np.isnan(values[:, 0]) & np.isfinite(weights)
    return (weights[used] @ values[used]).reshape(4, t)
