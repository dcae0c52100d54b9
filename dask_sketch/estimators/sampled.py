"""What k-means and mixtures share: fitting on a sample that the sketching pass draws."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_sketch import engine
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.results import row_results
from dask_sketch.estimators.base import SketchEstimator, _check_order
from dask_sketch.features.base import FeatureMap
from dask_sketch.inputs.data import open_rows
from dask_sketch.sampling.drawing import SampleRequest, WeightedSample
from dask_sketch.sketching.options import Missing, Options, request
from dask_sketch.sketching.plain import sketch_and_sample
from dask_sketch.sources.rows import Block, Rows

_LARGEST_SKETCH_ORDER = 512  # the k of `sketch_`; Fourier decoders do not reach further
_PAIRWISE_ORDER = 4  # it is there for the columns' moments, and each probe costs time

Function = Callable[[Any], np.ndarray]  # of dense or CSR rows, which may hold NaN


def _of_values(function: Function, block: Block) -> np.ndarray:
    return function(block.values)


def _weighted_sum(function: Function, block: Block) -> np.ndarray:
    values = function(block.values)
    weights = np.ones(len(block)) if block.weights is None else block.weights
    used = ~np.isnan(values) & np.isfinite(weights)
    return np.array([values[used] @ weights[used], weights[used].sum()])


def one_weight(sample_weight: Any, weights: Any) -> Any:
    """Whichever of the two names was used."""
    if sample_weight is not None and weights is not None:
        raise ValueError("sample_weight and weights are the same thing. Pass one of them.")
    return sample_weight if weights is None else weights


class SampledEstimator(SketchEstimator):
    """An estimator that learns from a sample when it is given rows and needs no privacy."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters that were added since.
        super().__setstate__(self._defaults() | state)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def _changed(self, *names: str) -> list[str]:
        """Those of these parameters that are not at their defaults."""
        values, defaults = vars(self), self._defaults()
        return [n for n in names if np.ndim(values[n]) or values[n] != defaults[n]]

    def _can_sample(self, X: Any, person: Any) -> bool:
        has_sketch = isinstance(X, Sketch) or (
            isinstance(X, dict) and any(isinstance(item, Sketch) for item in X.values())
        )
        return not has_sketch and self.privacy is None and person is None

    def _read(
        self,
        X: Any,
        k: int,
        name: str,
        objective: Objective,
        rng: np.random.Generator,
        *,
        weights: Any,
        standardize: bool,
        size: Callable[[int], int] | None = None,
        features: FeatureMap | None = None,
        missing: Missing = "skip",
    ) -> tuple[Sketch, WeightedSample, Rows]:
        """One pass. `name` gave `k`, and `size` gives the sketch's for the number of columns."""
        rows = open_rows(X, sample_dims=self.sample_dims, weights=weights)
        if features is None:
            _check_order(k, name, rows.n_rows)
        self._check_width(k, rows.n_columns)
        order = min(k, _LARGEST_SKETCH_ORDER)
        wanted = request(
            "fourier", order, size and size(rows.n_columns), "auto", "auto", standardize
        )
        if missing == "available" and features is None:  # no other sketch takes rows with gaps
            order = min(_PAIRWISE_ORDER, rows.n_columns)
            wanted = replace(wanted, kind="pairwise", k=order, size=order * rows.n_columns)
        options = Options(
            wanted, features, "auto", "block", missing, rng.spawn(1)[0], lazy=False, light=True
        )
        options.check(rows)
        takes_gaps, seed = options.missing == "available", int(rng.integers(2**63))
        sample = SampleRequest(k, objective, takes_gaps, seed, rng.spawn(1)[0])
        result = sketch_and_sample(rows, options, sample)
        if features is None:
            _check_order(k, name, result[0].n_samples)
        return result

    def _check_width(self, k: int, n_columns: int) -> None:
        """Refuse a model that would not fit in memory, before any row is read."""

    def _map_values(
        self,
        X: Any,
        function: Function,
        name: str,
        *,
        dtype: Any = np.float64,
        columns: Sequence[Any] | None = None,
    ) -> Any:
        """As `_map`, for a `function` that takes rows as they are stored."""
        task = partial(_of_values, function)
        return row_results(self._rows(X), task, name=name, dtype=dtype, columns=columns)

    def _sum_values(self, X: Any, function: Function, weights: Any = None) -> tuple[float, float]:
        """As `_sum`, for a `function` that takes rows as they are stored."""
        task = partial(_weighted_sum, function)
        total, weight = engine.Reduction(self._rows(X, weights), task, name="score").compute(
            "scoring"
        )
        return float(total), float(weight)
