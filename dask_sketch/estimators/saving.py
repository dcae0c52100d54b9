"""A fitted model as a saved file: its parameters, its fitted arrays and its sketch."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_sketch.core.sketch import Sketch
from dask_sketch.features.categories import declared
from dask_sketch.store import Record, kinds
from dask_sketch.store.checks import Array, MisfitError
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


def check_arrays(model: Any, n_columns: int, *, together: bool) -> None:
    """Refuse fitted arrays that were edited out of shape: kernels would read past their ends.

    Unless `together`, each need only fit the columns, so that one may drop some centres.
    """
    kinds_held = (f"model:{cls.__name__}" for cls in type(model).__mro__)
    schema = next((SCHEMAS[kind] for kind in kinds_held if kind in SCHEMAS), {})
    sizes = {"d": n_columns}
    for name, value in fitted_values(model).items():
        declared = schema.get(name)
        if not isinstance(declared, Array) or value is None:
            continue
        try:
            declared.check_shape(name, np.shape(value), sizes if together else dict(sizes))
            declared.check_values(name, np.asarray(value))
        except MisfitError as error:
            raise ValueError(
                f"This {type(model).__name__} has been edited, and {error}. Undo the change, or "
                "fit it again."
            ) from None


def to_record(model: Any) -> Record:
    """The record of a fitted model."""
    kind = type(model).__name__
    if kind not in kinds.members("model"):
        raise TypeError(f"A {kind} cannot be saved. Save its sketches, and fit it again from them.")
    check_is_fitted(model)
    check_arrays(model, model.sketch_.features.n_columns, together=True)
    fitted = fitted_values(model)
    # Floats are arrays too, because JSON has no NaN or infinity.
    arrays = {k: np.asarray(v) for k, v in fitted.items() if isinstance(v, np.ndarray | float)}
    parameters = model.get_params(deep=False)
    if not isinstance(parameters.get("feature_weights", ""), str):
        parameters["feature_weights"] = None  # the fitted weights stand for them
    plain = {name: _plain(value) for name, value in parameters.items()}
    if categories := parameters.get("categories"):
        plain["categories"] = {one.name: list(one.declared) for one in declared(categories)}
    attrs = {
        "estimator": kind,
        "parameters": plain,
        "fitted": {name: _plain(value) for name, value in fitted.items() if name not in arrays},
    }
    return Record("model", attrs, arrays).with_part("sketch", model.sketch_._to_record())


def from_record(cls: Any, record: Record) -> Any:
    """The model of this class that `record` holds."""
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
