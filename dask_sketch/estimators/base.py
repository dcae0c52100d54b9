"""What the estimators share: getting a sketch, and applying a fitted model to rows."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from dask_sketch import engine
from dask_sketch.core.loading import load
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.results import row_results
from dask_sketch.errors import warn_unused
from dask_sketch.estimators.saving import SaveableModel
from dask_sketch.features.layout import Layout
from dask_sketch.formats.opening import is_openable, open_source
from dask_sketch.inputs.fitted import FittedColumns
from dask_sketch.privacy.terms import NotSaved
from dask_sketch.sketching.pipeline import sketch
from dask_sketch.sketching.private import check_affordable
from dask_sketch.sources.coordinates import unflatten
from dask_sketch.sources.images import SAMPLE_DIMS
from dask_sketch.sources.rows import Block, Rows
from dask_sketch.store import is_saved

_SLICE_VALUES = 2**17  # rows are converted to float64 this much at a time


def apply_to_finite(
    function: Callable[[np.ndarray], np.ndarray], width: int | None, dtype: Any, block: Block
) -> np.ndarray:
    """`function` of the finite rows of `block`, as float64. The others get -1 or NaN."""
    fill = -1 if np.dtype(dtype).kind == "i" else np.nan
    result = np.full((len(block),) if width is None else (len(block), width), fill, dtype)
    step = max(64, _SLICE_VALUES // max(block.values.shape[1], width or 1))
    for part, rows in block.dense():
        for start in range(0, len(rows), step):
            values = rows[start : start + step].astype(np.float64)
            target = result[part][start : start + step]
            if np.isfinite(values).all():
                target[:] = function(values)
            elif (finite := np.isfinite(values).all(axis=1)).any():
                target[finite] = function(values[finite])
    return result


def _weighted_sum(function: Callable[[np.ndarray], np.ndarray], block: Block) -> np.ndarray:
    values = apply_to_finite(function, None, np.float64, block)
    weights = np.ones(len(block)) if block.weights is None else block.weights
    used = ~np.isnan(values) & np.isfinite(weights)
    return np.array([values[used] @ weights[used], weights[used].sum()])


class SketchEstimator(SaveableModel, FittedColumns):
    """An estimator that learns from a sketch. Subclasses store the three parameters below."""

    sample_dims: Any
    privacy: Any
    random_state: Any
    sketch_: Sketch

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._guard_privacy()

    def _opened(self, X: Any) -> Any:
        """What a path holds, be it data or a saved sketch; anything else as it is."""
        if not is_openable(X):
            return X
        if isinstance(X, str | os.PathLike) and is_saved(X):
            return load(X)
        if self.privacy is not None:
            check_affordable(self.privacy)
        return open_source(X, private=self.privacy is not None)

    def _get_sketch(self, X: Any, k: int, name: str, **options: Any) -> Sketch:
        """`X` if it is a sketch, else a sketch of it. `name` is the parameter that gave `k`."""
        X = self._opened(X)
        if not isinstance(X, Sketch):
            if isinstance(X, dict) and any(isinstance(item, Sketch) for item in X.values()):
                raise TypeError("Got a dict of sketches. Fit one of them, or merge(d.values()).")
            if (
                self.privacy is None
                and len(getattr(X, "shape", ())) > 1
                and self.sample_dims is None
                and SAMPLE_DIMS not in getattr(X, "attrs", ())
            ):
                _check_order(k, name, X.shape[0])
            result = sketch(
                X,
                k,
                sample_dims=self.sample_dims,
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
            _check_settled(result, self.sample_dims, options.get("missing"))
        if result.privacy is None:
            _check_order(k, name, result.n_samples)
        return result

    def _keep(self, result: Sketch) -> None:
        """Set `sketch_` and the attributes that describe the input."""
        self.sketch_ = result
        self._note_columns(result.features.n_columns, result.features.layout)

    @property
    def _layout(self) -> Layout | None:
        return self.sketch_.features.layout

    def _rows(self, X: Any, weights: Any = None) -> Rows:
        if isinstance(X, Sketch):
            raise TypeError("This needs rows, and a sketch has none. Pass the data.")
        return super()._rows(X, weights)

    def _map(
        self,
        X: Any,
        function: Callable[[np.ndarray], np.ndarray],
        name: str,
        *,
        dtype: Any = np.float64,
        columns: Sequence[Any] | None = None,
    ) -> Any:
        """`function` of the rows of `X`, in the container of `X`, and lazy if that is.

        `function` goes to the workers, so it should carry its arrays and not the estimator.
        """
        rows = self._rows(X)
        width = None if columns is None else len(columns)
        task = partial(apply_to_finite, function, width, dtype)
        return row_results(rows, task, name=name, dtype=dtype, columns=columns)

    def _sum(
        self, X: Any, function: Callable[[np.ndarray], np.ndarray], weights: Any = None
    ) -> tuple[float, float]:
        """The weighted sum of `function` over the finite rows of `X`, and their total weight."""
        rows = self._rows(X, weights)
        lazy = engine.reduce(rows, partial(_weighted_sum, function), name="score")
        total, weight = engine.compute(lazy, "scoring", local=rows.in_memory)
        return float(total), float(weight)

    def _labelled(
        self, maps: dict[str, np.ndarray], others: dict[str, np.ndarray], dim: str, **options: Any
    ) -> xr.Dataset:
        """A dataset of `maps`, each (k, d) or (d,), and `others`, each (k,), along `dim`.

        A map of a `Dataset` with several variables becomes `<name>_<variable>` for each.
        """
        check_is_fitted(self)
        result: dict[str, Any] = {}
        for name, values in maps.items():
            found = unflatten(values, self._layout, (dim,) * (values.ndim - 1), name, **options)
            parts = found.data_vars if isinstance(found, xr.Dataset) else {name: found}
            result |= {name if len(parts) == 1 else f"{name}_{key}": a for key, a in parts.items()}
        result |= {name: (dim, values) for name, values in others.items()}
        dataset = xr.Dataset(result)
        return (
            dataset.assign_coords({dim: np.arange(dataset.sizes[dim])})
            if dim in dataset.dims
            else dataset
        )


def _check_settled(given: Sketch, sample_dims: Any, missing: str | None) -> None:
    """Tell of options that apply while sketching, and that `given` was made without."""
    if missing == "raise" and given.n_skipped:
        raise ValueError(
            f"The sketch left out {given.n_skipped:,} rows with missing values. Clean the data and "
            'sketch it again, or pass missing="skip".'
        )
    if missing == "available" and given.n_skipped and given.features.kind != "pairwise":
        warn_unused(["missing"], f"on the {given.n_skipped:,} rows that this sketch left out")
    dims = {sample_dims} if isinstance(sample_dims, str) else set(sample_dims or ())
    if dims and dims != set(getattr(given.features.layout, "sample_dims", dims)):
        warn_unused(["sample_dims"], "on a sketch, whose rows were chosen when it was made")


def _check_order(k: int, name: str, n_samples: Any) -> None:
    # A dask frame's length is lazy, and a dask array's may be NaN.
    if isinstance(n_samples, int) and 0 < n_samples < k:
        raise ValueError(
            f"{name}={k} is more than the number of rows, n_samples={n_samples}. Ask for fewer."
        )
