"""A fitted model as a saved file: its parameters, its fitted arrays and its sketch."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_sketch.core.sketch import Sketch
from dask_sketch.privacy.terms import NotSaved
from dask_sketch.sources.rows import Rows
from dask_sketch.store import Record, kinds
from dask_sketch.store.checks import Array, MisfitError
from dask_sketch.store.saveable import Saveable
from dask_sketch.store.schemas import SCHEMAS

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

    def _check_arrays(self, n_columns: int, *, together: bool) -> None:
        """Refuse fitted arrays that were edited out of shape: kernels would read past their ends.

        Unless `together`, each need only fit the columns, so that one may drop some centres.
        """
        kinds_held = (f"model:{cls.__name__}" for cls in type(self).__mro__)
        schema = next((SCHEMAS[kind] for kind in kinds_held if kind in SCHEMAS), {})
        sizes = {"d": n_columns}
        for name, value in fitted_values(self).items():
            declared = schema.get(name)
            if not isinstance(declared, Array) or value is None:
                continue
            try:
                declared.check_shape(name, np.shape(value), sizes if together else dict(sizes))
                declared.check_values(name, np.asarray(value))
            except MisfitError as error:
                raise ValueError(
                    f"This {type(self).__name__} has been edited, and {error}. Undo the change, or "
                    "fit it again."
                ) from None

    def _check_columns(self: Any, rows: Rows) -> Rows:
        rows = super()._check_columns(rows)  # type: ignore[misc]
        n_targets = np.size(getattr(self, "target_", ()))  # a regressor models these too
        self._check_arrays(rows.n_columns + n_targets, together=False)
        return rows

    def _to_record(self: Any) -> Record:
        kind = type(self).__name__
        if kind not in kinds.members("model"):
            raise TypeError(
                f"A {kind} cannot be saved. Save its sketches, and fit it again from them."
            )
        check_is_fitted(self)
        self._check_arrays(self.sketch_.features.n_columns, together=True)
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
