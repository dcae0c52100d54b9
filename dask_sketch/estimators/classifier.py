"""Classification from one sketch for each class."""

from __future__ import annotations

import numbers
import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from dask_sketch import engine, limits
from dask_sketch.core.sketch import Sketch, merge
from dask_sketch.engine.results import row_results
from dask_sketch.errors import check_choice, check_count
from dask_sketch.estimators.applying import apply_to_finite
from dask_sketch.estimators.arguments import MorePerRow, per_row_options
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.features.design import working_rank
from dask_sketch.io.inputs import open_rows, opened, peek
from dask_sketch.privacy.terms import NotSaved
from dask_sketch.progress import progress
from dask_sketch.rows.blocks import Block
from dask_sketch.scanning.fitting import sampled_rows
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import generator
from dask_sketch.sketching.pipeline import sketch
from dask_sketch.solvers.fourier.mixture import COVARIANCE_TYPES, decode_mixture, size_for_full
from dask_sketch.solvers.mixture.likelihood import Likelihood
from dask_sketch.store import Record
from dask_sketch.typing import Data, Dims, PerRow, Seed

if TYPE_CHECKING:
    from dask_sketch.privacy.terms import Privacy

_FEWEST_CLUSTERS = 10  # that the feature map is made for: it should see inside each class
_ROWS_PER_COMPONENT = 20  # fewer give a variance too noisy to classify by


@dataclass(frozen=True)
class _Rule:
    """Bayes' rule over the components of all the classes."""

    likelihood: Likelihood
    starts: np.ndarray  # each class's first component
    labels: np.ndarray  # the classes, and last the label of a row with no answer

    def probabilities(self, rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.likelihood.probabilities(rows), self.starts, axis=1)

    def _best(self, rows: np.ndarray) -> np.ndarray:
        return self.probabilities(rows).argmax(axis=1)

    def predict(self, block: Block) -> np.ndarray:
        return self.labels[apply_to_finite(self._best, None, np.int64, block)]

    def tally(self, block: Block) -> np.ndarray:
        """The weight of the rows that are classed rightly, and of all that can be judged."""
        assert block.groups is not None
        found = apply_to_finite(self._best, None, np.int64, block)
        weights = np.ones(len(block)) if block.weights is None else block.weights
        used = (found >= 0) & np.isfinite(weights) & pd.notna(block.groups)
        right = self.labels[found[used]].astype(object) == block.groups[used].astype(object)
        return np.array([weights[used] @ right, weights[used].sum()])


class SketchClassifier(ClassifierMixin, SketchEstimator):
    """A Gaussian mixture for each class, learned from that class's sketch, and Bayes' rule.

    Parameters
    ----------
    n_components : int, default 3
        The Gaussians for each class; fewer for a class with few rows.
    covariance_type : {"spherical", "diag", "full"}, default "full"
        The form of the covariances.
    smoothing : float, default 0.02
        The share of each column's variance within classes that is added to every Gaussian.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows. The default is the first.
    privacy : Privacy, optional
        Makes the model differentially private. It lists the classes as `groups`.
    random_state : int, Generator or RandomState, optional
        Seeds the feature map and the search.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    class_prior_ : ndarray
        Each class's share of the rows.
    residual_, expected_residual_ : ndarray
        For each class, as for `GaussianMixture`.
    sketches_ : dict
        Each label's sketch.
    sketch_ : Sketch
        Their sum.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 2.5.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> labels = np.repeat(["land", "sea"], 500)
    >>> rows = np.random.default_rng(0).normal(8 * (labels == "sea"))[:, None]
    >>> dsk.SketchClassifier(1, random_state=0).fit(rows, labels).predict([[7.0]]).tolist()
    ['sea']
    """

    classes_: np.ndarray
    class_prior_: np.ndarray
    _rule: _Rule

    sketches_: dict[Any, Sketch]

    def __init__(
        self,
        n_components: int = 3,
        *,
        covariance_type: Literal["spherical", "diag", "full"] = "full",
        smoothing: float = 0.02,
        sample_dims: Dims = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.smoothing = smoothing
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(
        self, X: Data, y: Any = None, *, weights: PerRow = None, **per_row: Unpack[MorePerRow]
    ) -> Self:
        """Learn from rows and their labels in one pass, or from a dict of sketches by label.

        Parameters
        ----------
        X : data or dict of Sketch
            The rows, or what `sketch(by=)` gave.
        y : array or str, optional
            A label for each row, or the name of the column that has them.
        weights : array or str, optional
            A weight for each row, or the name of the column that has them.
        **per_row : array or str
            `sample_weight`, which is `weights` again, and for `Privacy(max_rows=)` `person`.

        Returns
        -------
        SketchClassifier
            This model.
        """
        options = per_row_options({"weights": weights, **per_row})
        weights, person = options["weights"], options.get("person")
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        kind = check_choice("covariance_type", self.covariance_type, COVARIANCE_TYPES)
        if not (isinstance(self.smoothing, numbers.Real) and 0 <= self.smoothing < np.inf):
            raise ValueError(f"smoothing must be a finite number ≥ 0, not {self.smoothing!r}.")
        X = self._opened(X)
        if isinstance(X, dict) and not scipy.sparse.issparse(X):  # the DOK format is a dict
            sketches = self._checked(X, y, weights, person)
        else:
            sketches = self._sketched(X, y, weights, person, k)
        whole = merge(sketches.values())
        sketches = {label: s for label, s in sketches.items() if s.n_samples > 0}
        if not sketches:
            raise ValueError("The sketches hold no rows. Add sketches of some data to them.")
        classes = _sorted_classes(list(sketches))
        ordered = [sketches[label] for label in classes.tolist()]

        rng, fits = generator(self.random_state), []
        with progress("decoding classes") as report:
            for each in ordered:
                count = int(np.clip(each.n_samples // _ROWS_PER_COMPONENT, 1, k))
                fits.append(decode_mixture(each, count, kind, 0.0, rng))
                report(len(fits) / len(ordered))
        priors = np.array([each._totals.weight.to_floats()[0] for each in ordered])
        self._keep(whole)
        self.sketches_, self.classes_, self.class_prior_ = sketches, classes, priors / priors.sum()
        self.residual_ = np.array([fit.residual for fit in fits])
        self.expected_residual_ = np.array([fit.expected_residual for fit in fits])
        shares = np.concatenate(
            [p * f.weights for p, f in zip(self.class_prior_, fits, strict=True)]
        )
        covariances = np.concatenate([fit.covariances for fit in fits])
        likelihood = Likelihood(
            shares,
            np.concatenate([fit.means for fit in fits]),
            _smoothed(covariances, shares, self.smoothing, whole.features.space.spread),
        )
        starts = np.cumsum([0] + [len(fit.weights) for fit in fits[:-1]])
        self._rule = _Rule(likelihood, starts, _with_blank(classes))
        return self

    def _checked(self, sketches: dict[Any, Any], *of_rows: Any) -> dict[Any, Sketch]:
        forgotten = isinstance(self.privacy, NotSaved)
        if any(each is not None for each in of_rows) or not (self.privacy is None or forgotten):
            raise ValueError(
                "y, weights, person and privacy apply while sketching, and these are already "
                "sketches. Pass them to sketch(), and leave them out here."
            )
        sketches = {label: self._opened(each) for label, each in sketches.items()}
        if forgotten and any(getattr(each, "privacy", None) is None for each in sketches.values()):
            raise self.privacy.refusal()
        return sketches

    def _sketched(self, X: Any, y: Any, weights: Any, person: Any, k: int) -> dict[Any, Sketch]:
        if isinstance(X, Sketch):
            raise TypeError("Got one sketch, not one for each class. Make them with sketch(by=y).")
        if isinstance(X, Scan):
            self._check_scan(weights, person)
            if X._by is None or y is not None:
                raise ValueError(
                    "A scan's groups are the classes. Scan with by=y, and leave y out."
                )
            X = sampled_rows(X, with_groups=True)
        else:
            y = self._target(y)
        clusters = max(k, _FEWEST_CLUSTERS)
        options: dict[str, Any] = {"sample_dims": self.sample_dims, "weights": weights, "by": y}
        options["person"] = person
        if self.privacy is None:
            if self.covariance_type == "full":
                rank = working_rank(peek(X, **options).n_columns, clusters)
                options["size"] = size_for_full(max(k, 2), rank)
            options["standardize"] = self.covariance_type != "spherical"
        return sketch(X, clusters, privacy=self.privacy, random_state=self.random_state, **options)

    def _target(self, y: Any) -> Any:
        """`y` as `by` takes it. Labels in memory are checked now, and lazy ones after the pass."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. Pass a "
                "label for each row, or the name of the column that has them."
            )
        if isinstance(y, str | xr.DataArray) or hasattr(y, "chunks") or hasattr(y, "npartitions"):
            return y
        if self.privacy is not None and not isinstance(y, np.ndarray | pd.DataFrame):
            return y  # NumPy would let one label choose the type of the rest
        values = np.asarray(y)
        if values.ndim == 2 and values.shape[1] == 1:
            values = column_or_1d(values, warn=True)
            y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y
        if self.privacy is None and values.dtype.kind == "f":
            _check_discrete(values[~np.isnan(values)])
        return y if isinstance(y, pd.Series) else values  # a series is matched by its index

    def predict(self, X: Data) -> Any:
        """The most probable class of each row.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n,)
            A row with NaN or infinity gets "" if the classes are text, NaN if they are floats, and
            otherwise -1, or one less than the lowest class if that is negative.
        """
        rows, rule = self._rows(X), self._rule
        return row_results(rows, rule.predict, name="label", dtype=rule.labels.dtype)

    def predict_proba(self, X: Data) -> Any:
        """The probability of each of `classes_` for each row.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n, n_classes)
            In the container of `X`, and lazy if that is.
        """
        check_is_fitted(self)
        found = self._map(
            X, self._rule.probabilities, "probability", columns=self.classes_.tolist()
        )
        if not isinstance(found, xr.DataArray):
            return found
        return found.assign_coords({found.dims[-1]: self.classes_}).rename(
            {found.dims[-1]: "class"}
        )

    def score(
        self, X: Data, y: Any, *, weights: PerRow = None, **per_row: Unpack[MorePerRow]
    ) -> float:  # type: ignore[override]
        """The share of rows that are classed rightly, among the finite ones that have a label.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.
        y : array or str
            A label for each row, or the name of the column that has them.
        weights : array or str, optional
            A weight for each row, or the name of the column that has them.
        **per_row : array or str
            `sample_weight`, which is `weights` again, and for `Privacy(max_rows=)` `person`.

        Returns
        -------
        float
            The accuracy.
        """
        X = opened(X, keep_ids=False) if isinstance(X, str | os.PathLike) else X
        rows = self._rows(X, per_row_options({"weights": weights, **per_row})["weights"])
        dims = self.sample_dims if self._layout is None and hasattr(X, "dims") else None
        labelled = open_rows(X, sample_dims=dims, by=self._target(y), like=self._layout)
        lazy = engine.reduce(replace(rows, groups=labelled.groups), self._rule.tally, name="score")
        right, total = engine.compute(lazy, "scoring", local=rows.in_memory)
        if not total > 0:
            raise ValueError("There are no finite rows with labels to score. Check the selection.")
        return float(right / total)

    def _to_record(self) -> Record:
        record, rule = super()._to_record(), self._rule
        del record.attrs["fitted"]["sketches_"]
        for name in ("weights", "means", "covariances"):
            record.arrays[f"rule.{name}"] = getattr(rule.likelihood, name)
        record.arrays["rule.starts"] = rule.starts
        # The classes share one feature map, so it is stored once.
        for at, label in enumerate(self.classes_.tolist()):
            own = self.sketches_[label]._to_record()
            arrays = {k: v for k, v in own.arrays.items() if not k.startswith("features.")}
            attrs = {k: v for k, v in own.attrs.items() if k != "features"}
            record = record.with_part(f"class{at}", Record(own.kind, attrs, arrays))
        return record

    def _restore(self, record: Record) -> None:
        *mixture, starts = (
            record.arrays[f"rule.{name}"] for name in ("weights", "means", "covariances", "starts")
        )
        self._rule = _Rule(Likelihood(*mixture), starts, _with_blank(self.classes_))
        features = record.part("sketch").part("features")
        self.sketches_ = {
            label: Sketch._from_record(record.part(f"class{at}").with_part("features", features))
            for at, label in enumerate(self.classes_.tolist())
        }

    def to_xarray(self) -> xr.Dataset:
        """Put each class's mean on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `means` and `class_prior`, along `class`.
        """
        check_is_fitted(self)
        model = self._rule.likelihood
        sums = np.add.reduceat(model.weights[:, None] * model.means, self._rule.starts)
        means = sums / np.add.reduceat(model.weights, self._rule.starts)[:, None]
        found = self._labelled({"means": means}, {"class_prior": self.class_prior_}, "class")
        return found.assign_coords({"class": self.classes_})


def _check_discrete(labels: np.ndarray) -> None:
    if not (np.isfinite(labels).all() and (labels == np.rint(labels)).all()):
        raise ValueError(
            "Unknown label type: y is continuous, and classes must be whole numbers or text. "
            "Bin it first."
        )


def _sorted_classes(labels: list[Any]) -> np.ndarray:
    text = [isinstance(label, str) for label in labels]
    if not (all(text) or all(isinstance(label, numbers.Real | np.bool_) for label in labels)):
        raise ValueError(
            "Unknown label type: classes must be all whole numbers or all text. Convert them."
        )
    classes = np.array(sorted(labels))
    if classes.dtype.kind == "f":
        _check_discrete(classes)
    return classes


def _with_blank(classes: np.ndarray) -> np.ndarray:
    if classes.dtype.kind in "Uf":
        return np.append(classes, "" if classes.dtype.kind == "U" else np.nan)
    return np.append(classes, min(int(classes[0]), 0) - 1)


def _smoothed(
    covariances: np.ndarray, weights: np.ndarray, share: float, spread: np.ndarray
) -> np.ndarray:
    """Widen each Gaussian, or a column that one class never varied in would veto that class."""
    full = covariances.ndim == 3
    within = weights @ (np.diagonal(covariances, axis1=1, axis2=2) if full else covariances)
    floor = 1e-9 * (spread**2 if covariances.ndim > 1 else np.mean(spread**2))
    extra = share * within + floor
    return covariances + (np.diag(extra) if full else extra)
