"""How the estimators that only ever need one sketch take their input."""

from typing import Any

from dask_sketch.errors import warn_unused
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.estimators.repeats import in_canonical_order
from dask_sketch.inputs.data import open_rows
from dask_sketch.result import Sketch


class SinglePassEstimator(SketchEstimator):
    """An estimator whose `fit` takes `sample_weight`, `weights` and `person`."""

    def _source(
        self, X: Any, sample_weight: Any, weights: Any, person: Any
    ) -> tuple[Any, dict[str, Any]]:
        """For `_get_sketch`: plain data as `Rows`, and anything else with its options."""
        if sample_weight is not None and weights is not None:
            raise ValueError("sample_weight and weights are the same thing. Pass one of them.")
        weights = sample_weight if weights is None else weights
        X = self._opened(X)
        if (
            isinstance(X, Sketch)
            or type(X) is dict
            or self.privacy is not None
            or person is not None
        ):
            return X, {"weights": weights} | ({} if person is None else {"person": person})
        return in_canonical_order(open_rows(X, sample_dims=self.sample_dims, weights=weights)), {}

    @staticmethod
    def _sketch_options(source: Any, size: int | None, standardize: bool) -> dict[str, Any]:
        """The options of a new sketch. One that exists has settled them, so a clash is told."""
        if isinstance(source, Sketch):
            features = source.features
            clashes = {
                "size": size not in (None, features.size),
                "standardize": standardize and not features.space.standardized,
            }
            warn_unused([name for name in clashes if clashes[name]], "on an existing sketch")
        return {"size": size, "standardize": standardize}
