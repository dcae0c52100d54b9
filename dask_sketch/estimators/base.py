"""The base of every model: getting a sketch or a sample, applying the model to rows, saving."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from sklearn.utils.validation import check_is_fitted

from dask_sketch.clustering.lloyd import Objective
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.results import array_results, is_small_array, row_results
from dask_sketch.errors import warn
from dask_sketch.estimators import applying, saving
from dask_sketch.estimators.applying import BlockFunction, RowFunction
from dask_sketch.estimators.arguments import (
    check_categories,
    check_order,
    check_settled,
    holds_sketches,
)
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.layout import Layout
from dask_sketch.io.fitted import FittedColumns
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.privacy.terms import NotSaved
from dask_sketch.rows.blocks import Rows
from dask_sketch.sampling.drawing import SampleRequest
from dask_sketch.scanning import fitting
from dask_sketch.scanning.private_result import PrivateScan
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import Missing, Options, generator, request
from dask_sketch.sketching.pipeline import sketch
from dask_sketch.sketching.plain import Gathered, Runner, run_pass, sketch_and_sample
from dask_sketch.sketching.private import check_affordable, refuse_person
from dask_sketch.sources.coordinates import variables_of
from dask_sketch.sources.images import SAMPLE_DIMS
from dask_sketch.store import Record
from dask_sketch.store.saveable import Saveable
from dask_sketch.typing import PerRow

_LARGEST_ORDER = 128  # of the sketch beside a sample. Fourier decoders place more centres poorly
_PAIRWISE_ORDER = 4  # it is there for the columns' moments, and each probe costs time
_MOST_ROWS, _MOST_VALUES = 40_000, 2**25  # of a sample, that EM runs on
_ROWS_PER_CLUSTER = 10  # of a sample, below which its fit is the sample's accident


class SketchEstimator(Saveable, FittedColumns):
    """An estimator that learns from a sketch, or from a sample that the sketching pass draws.

    Subclasses store the parameters `sample_dims`, `privacy` and `random_state`.
    """

    sample_dims: Any
    privacy: Any
    random_state: Any
    sketch_: Sketch
    categories: Any = None  # a parameter of the models that take text columns
    _private_kind: Any = "fourier"  # of the sketch that it takes from a private scan

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters that were added since.
        super().__setstate__(self._defaults() | state)
        self._guard_privacy()

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def _changed(self, *names: str) -> list[str]:
        """Those of these parameters that are not at their defaults."""
        values, defaults = vars(self), self._defaults()
        return [n for n in names if np.ndim(values[n]) or values[n] != defaults[n]]

    def _guard_privacy(self) -> None:
        """Keep a private model that has come back without its `Privacy` from an exact refit."""
        receipt = getattr(vars(self).get("sketch_"), "privacy", None)
        if receipt is not None and self.privacy is None:
            self.privacy = NotSaved()

    def _to_record(self) -> Record:
        return saving.to_record(self)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return saving.from_record(cls, record)

    def _restore(self, record: Record) -> None:
        """Rebuild whatever else a loaded model needs, once its fitted attributes are set."""

    def _opened(self, X: Any) -> Any:
        """What a path holds, be it data, a saved sketch or a saved scan; anything else as it is.

        A private scan stands for one of its sketches.
        """
        private = self.privacy is not None
        check = partial(check_affordable, self.privacy) if private else None
        X = opened(
            X, private=private, allow_saved=True, before_reading=check, categories=self.categories
        )
        if isinstance(X, Sketch | Scan):
            check_categories(X, self.categories)
        return X._sketch_for_model(self._private_kind) if isinstance(X, PrivateScan) else X

    def _get_sketch(self, X: Any, k: int, name: str, **options: Any) -> Sketch:
        """`X` if it is a sketch, else a sketch of it. `name` is the parameter that gave `k`."""
        X = self._opened(X)
        if isinstance(X, Scan):
            self._check_scan(options.pop("weights", None), options.pop("person", None))
            rows: Any = fitting.sampled_rows(X)
            return fitting.counted_as(sketch(rows, k, random_state=self.random_state, **options), X)
        if not isinstance(X, Sketch):
            if holds_sketches(X):
                raise TypeError("Got a dict of sketches. Fit one of them, or merge(d.values()).")
            if (
                self.privacy is None
                and len(getattr(X, "shape", ())) > 1
                and self.sample_dims is None
                and SAMPLE_DIMS not in getattr(X, "attrs", ())
            ):
                check_order(k, name, X.shape[0])
            result = sketch(
                X,
                k,
                sample_dims=self.sample_dims,
                categories=self.categories,
                privacy=self.privacy,
                random_state=self.random_state,
                **options,
            )
        elif options.get("weights") is not None:
            raise ValueError("A sketch has no rows left to weigh. Pass weights to sketch().")
        elif options.get("person") is not None:
            raise ValueError("A sketch has no rows left to cap. Pass person to sketch().")
        elif isinstance(self.privacy, NotSaved):
            if X.privacy is None:
                raise self.privacy.refusal()
            result = X
        elif self.privacy is not None:
            raise ValueError(
                "privacy= applies while sketching, and this is already a sketch. Pass it to "
                "sketch(), and leave it out here: models of a private sketch are private."
            )
        else:
            result = X
        if result is X:
            check_settled(result, self.sample_dims, options.get("missing"))
        if result.privacy is None:
            check_order(k, name, result.n_samples)
        return result

    def _check_scan(self, weights: Any, person: Any) -> None:
        """Refuse what cannot apply to a scan, whose rows have been read."""
        if self.privacy is not None or person is not None:
            raise ValueError(
                "A scan holds real rows, so no model of it is private. For privacy=, fit the data."
            )
        if weights is not None:
            raise ValueError("A scan has weighed its rows already. Pass weights to scan().")

    def _can_sample(self, X: Any, person: Any) -> bool:
        return not holds_sketches(X) and self.privacy is None and person is None

    def _read(
        self,
        X: Any,
        k: int,
        name: str,
        objective: Objective,
        rng: np.random.Generator,
        *,
        weights: Any,
        **options: Any,
    ) -> Gathered:
        """`gather`, with this model's parameters and checks."""
        if isinstance(X, Scan):
            self._check_scan(weights, None)
        else:
            X = open_rows(
                X, sample_dims=self.sample_dims, weights=weights, categories=self.categories
            )
        return gather(X, k, name, objective, rng, self._check_width, **options)

    def _check_width(self, k: int, n_columns: int) -> None:
        """Refuse a model that would not fit in memory, before any row is read."""

    def _source(self, X: Any, k: int, name: str, options: dict[str, Any]) -> Sketch | Rows:
        """A sketch, once it is checked, or else the data as rows, of which none is read yet."""
        X = self._opened(X)
        if holds_sketches(X):
            return self._get_sketch(X, k, name, **options)
        if isinstance(X, Scan):
            self._check_scan(options["weights"], options.get("person"))
            return fitting.sampled_rows(X)
        if self.privacy is not None:
            check_affordable(self.privacy)
        elif "person" in options:
            refuse_person()
        return open_rows(
            X, sample_dims=self.sample_dims, private=self.privacy is not None, **options
        )

    def _summarise(
        self,
        source: Sketch | Rows,
        k: int,
        name: str,
        order: int,
        size: int | None,
        standardize: bool,
    ) -> tuple[Sketch, tuple[np.ndarray, np.ndarray] | None]:
        """A Fourier sketch for `order` clusters; and if rows may be kept, a weighted sample.

        The sample is what is fitted then, so the sketch is only made for `k`.
        """
        if isinstance(source, Sketch):
            return source, None
        if self.privacy is not None:
            return self._get_sketch(source, order, name, size=size, standardize=standardize), None
        rng = generator(self.random_state)
        options: dict[str, Any] = {"weights": None, "standardize": standardize}
        options["size"] = size and (lambda n_columns: size)
        found = self._read(source, k, name, Objective(), rng, **options)
        result, sample, points = found.sketch, found.sample, found.sample.points
        chosen = rng.permutation(len(points))[: min(_MOST_ROWS, _MOST_VALUES // points.n_columns)]
        if len(chosen) < _ROWS_PER_CLUSTER * order and (
            len(chosen) < len(points) or not sample.is_complete
        ):
            warn(
                f"The sample has only {len(chosen):,} distinct rows, too few for {name}={k}. Ask "
                "for fewer, or fit fewer columns."
            )
        return result, (points.rows(chosen), points.weights[chosen])

    def _keep(self, result: Sketch) -> None:
        """Set `sketch_` and the attributes that describe the input."""
        self.sketch_ = result
        self._note_columns(result.features.n_columns, result.features.layout)

    @property
    def _layout(self) -> Layout | None:
        return self.sketch_.features.layout

    def _check_columns(self, rows: Rows) -> Rows:
        rows = super()._check_columns(rows)
        n_targets = np.size(getattr(self, "target_", ()))  # a regressor models these too
        saving.check_arrays(self, rows.n_columns + n_targets, together=False)
        return rows

    def _rows(self, X: Any, weights: PerRow = None) -> Rows:
        if isinstance(X, Sketch):
            raise TypeError("This needs rows, and a sketch has none. Pass the data.")
        return super()._rows(X, weights)

    def _takes_as_is(self, values: np.ndarray) -> bool:
        """Whether these are the fitted columns, with no names, mask, groups or targets to match."""
        fitted = vars(self)
        if "sketch_" not in fitted or "groups_" in fitted or "target_" in fitted:
            return False
        return self._layout is None and values.shape[1] == fitted.get("n_features_in_")

    def _prepared(self, task: BlockFunction) -> BlockFunction:
        """`task`, after whatever the model does to a block of rows first."""
        return task

    def _map(
        self,
        X: Any,
        function: RowFunction,
        name: str,
        *,
        dtype: DTypeLike = np.float64,
        columns: Sequence[Any] | None = None,
        as_stored: bool = False,
    ) -> Any:
        """`function` of the rows of `X`, in the container of `X`, and lazy if that is.

        `function` gets finite float64 rows, or with `as_stored` the rows as they are. It goes to
        the workers, so it should carry its arrays and not the estimator.
        """
        width = None if columns is None else len(columns)
        task = partial(applying.apply_to_finite, function, width, dtype)
        if as_stored:
            task = partial(applying.apply_as_stored, function)
        if is_small_array(X) and self._takes_as_is(X):
            saving.check_arrays(self, X.shape[1], together=False)
            return array_results(X, self._prepared(task)).astype(dtype, copy=False)
        return row_results(
            self._rows(X), self._prepared(task), name=name, dtype=dtype, columns=columns
        )

    def _sum(
        self, X: Any, function: RowFunction, weights: PerRow = None, *, as_stored: bool = False
    ) -> tuple[float, float]:
        """The weighted sum of `function`, as `_map` applies it, and the weight of the rows."""
        task = partial(applying.apply_to_finite, function, None, np.float64)
        if as_stored:
            task = partial(applying.apply_as_stored, function)
        return applying.weighted_sum(self._rows(X, weights), self._prepared(task))

    def _labelled(
        self, maps: dict[str, np.ndarray], others: dict[str, np.ndarray], dim: str, **options: Any
    ) -> xr.Dataset:
        """A dataset of `maps`, each (k, d) or (d,), and `others`, each (k,), along `dim`.

        A map of a `Dataset` with several variables becomes `<name>_<variable>` for each.
        """
        check_is_fitted(self)
        result: dict[str, Any] = {}
        for name, values in maps.items():
            result |= variables_of(
                values, self._layout, (dim,) * (values.ndim - 1), name, **options
            )
        result |= {name: (dim, values) for name, values in others.items()}
        dataset = xr.Dataset(result)
        return (
            dataset.assign_coords({dim: np.arange(dataset.sizes[dim])})
            if dim in dataset.dims
            else dataset
        )


def gather(
    source: Scan | Rows,
    k: int,
    name: str,
    objective: Objective,
    rng: np.random.Generator,
    check_width: Callable[[int, int], None],
    *,
    standardize: bool,
    size: Callable[[int], int] | None = None,
    features: FeatureMap | None = None,
    missing: Missing = "skip",
    column_weights: np.ndarray | None = None,
    run: Runner = run_pass,
) -> Gathered:
    """A weighted sample for `k` clusters, and a sketch: from one pass, or from a scan.

    `name` is the parameter that gave `k`. `check_width` may refuse `k` and the number of columns
    before any row is read. `size` gives the size of the sketch from the number of columns.
    """
    if isinstance(source, Scan):
        check_width(k, source.sketch.features.n_columns)
        found = fitting.gathered(source, objective, standardize, missing)
        check_order(k, name, source.n_samples)
        fitting.check_sample(source, found, k)
        return found
    if features is None:
        check_order(k, name, source.n_rows)
    check_width(k, source.n_columns)
    options = light_options(source, k, rng, standardize, missing, size, features)
    takes_gaps, seed = options.missing == "available", int(rng.integers(2**63))
    sample = SampleRequest(k, objective, takes_gaps, seed, rng.spawn(1)[0], column_weights)
    result = sketch_and_sample(source, options, sample, run)
    if features is None:
        check_order(k, name, result.sketch.n_samples)
    return result


def light_options(
    rows: Rows,
    k: int,
    rng: np.random.Generator,
    standardize: bool,
    missing: Missing,
    size: Callable[[int], int] | None = None,
    features: FeatureMap | None = None,
) -> Options:
    """For a cheap sketch that goes with a model of `k` clusters, which is not fitted from it."""
    order = min(k, _LARGEST_ORDER)
    wanted = request("fourier", order, size and size(rows.n_columns), "auto", "auto", standardize)
    if missing == "available" and features is None:  # no other sketch takes rows with gaps
        order = min(_PAIRWISE_ORDER, rows.n_columns)
        wanted = replace(wanted, kind="pairwise", k=order, size=order * rows.n_columns)
    options = Options(
        wanted, features, "auto", "block", missing, rng.spawn(1)[0], lazy=False, light=True
    )
    options.check(rows)
    return options


def layout_and_width(source: Sketch | Rows) -> tuple[Any, int]:
    """The labels of the columns, and how many are in use."""
    holder = source.features if isinstance(source, Sketch) else source
    return holder.layout, holder.n_columns
