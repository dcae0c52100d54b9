"""A fitted model as a saved file: its parameters, its fitted arrays and its sketch."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_sketch.core.sketch import Sketch
from dask_sketch.privacy.terms import NotSaved
from dask_sketch.store import Record, kinds
from dask_sketch.store.saveable import Saveable

# Labels are facts about rows, and the rest follow from the sketch.
_NOT_SAVED = ("labels_", "sketch_", "n_features_in_", "feature_names_in_")


def _is_fitted_name(name: str) -> bool:
    fitted = name.endswith("_") and not name.startswith("_")
    return (fitted or name == "_n_features_out") and name not in _NOT_SAVED


def _plain(value: Any) -> Any:
    """A parameter as JSON. A generator or a `Privacy` belongs to the run, and becomes None."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, numbers.Real | str) else None


def fitted_values(model: Any) -> dict[str, Any]:
    """What `fit` learned, by attribute name."""
    return {name: value for name, value in vars(model).items() if _is_fitted_name(name)}


class SaveableModel(Saveable):
    """Gives an estimator `save`, for `dask_sketch.load` and `dask-sketch predict` to read."""

    def _guard_privacy(self: Any) -> None:
        """Keep a private model that has come back without its `Privacy` from an exact refit."""
        receipt = getattr(vars(self).get("sketch_"), "privacy", None)
        if receipt is not None and self.privacy is None:
            self.privacy = NotSaved()

    def _to_record(self: Any) -> Record:
        kind = type(self).__name__
        if kind not in kinds.members("model"):
            raise TypeError(
                f"A {kind} cannot be saved. Save its sketches, and fit it again from them."
            )
        check_is_fitted(self)
        fitted = fitted_values(self)
        # Floats are arrays too, because JSON has no NaN or infinity.
        arrays = {k: np.asarray(v) for k, v in fitted.items() if isinstance(v, np.ndarray | float)}
        attrs = {
            "estimator": kind,
            "parameters": {
                name: _plain(value) for name, value in self.get_params(deep=False).items()
            },
            "fitted": {name: _plain(value) for name, value in fitted.items() if name not in arrays},
        }
        return Record("model", attrs, arrays).with_part("sketch", self.sketch_._to_record())

    def _restore(self, record: Record) -> None:
        """Rebuild whatever else a loaded model needs, once its fitted attributes are set."""

    @classmethod
    def _from_record(cls: Any, record: Record) -> Any:
        parameters = record.attrs["parameters"].items()
        model = cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in parameters})
        model._keep(Sketch._from_record(record.part("sketch")))
        arrays = {k: v if v.ndim else v.item() for k, v in record.arrays.items() if "." not in k}
        fitted = record.attrs["fitted"] | arrays
        vars(model).update({name: value for name, value in fitted.items() if _is_fitted_name(name)})
        model._restore(record)
        model.to_xarray()  # fails unless the arrays fit the sketch and each other
        model._guard_privacy()
        return model
