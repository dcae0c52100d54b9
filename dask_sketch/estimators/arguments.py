"""The arguments that the estimators' `fit` methods share, and their checks."""

from typing import Any, TypedDict

from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import warn_unused
from dask_sketch.features.categories import Declared, declared
from dask_sketch.scanning.result import Scan
from dask_sketch.typing import Dims


class MorePerRow(TypedDict, total=False):
    """`PerRow`, for a signature that names `weights` itself."""

    sample_weight: Any  # scikit-learn's name for `weights`
    person: Any


class PerRow(MorePerRow, total=False):
    """Keywords that hold a value for each row, or name the column that does.

    Estimators that take these do not name `sample_weight` in their signatures. To scikit-learn that
    would promise the very same model from weights as from repeated rows, and a random map gives
    that only on average.
    """

    weights: Any


def one_weight(sample_weight: Any, weights: Any) -> Any:
    """Whichever of the two names was used."""
    if sample_weight is not None and weights is not None:
        raise ValueError("sample_weight and weights are the same thing. Pass one of them.")
    return sample_weight if weights is None else weights


def per_row_options(given: PerRow) -> dict[str, Any]:
    """The keywords as `sketch` takes them."""
    for name in given.keys() - PerRow.__annotations__.keys():
        raise TypeError(f"Got an unexpected keyword argument {name!r}.")
    person = {} if given.get("person") is None else {"person": given["person"]}
    return {"weights": one_weight(given.get("sample_weight"), given.get("weights")), **person}


def sketch_options(source: Any, size: int | None, standardize: bool) -> dict[str, Any]:
    """The options of a new sketch. One that exists has settled them, so a clash is told."""
    if isinstance(source, Sketch):
        features = source.features
        clashes = {
            "size": size not in (None, features.size),
            "standardize": standardize and not features.space.standardized,
        }
        warn_unused([name for name in clashes if clashes[name]], "on an existing sketch")
    return {"size": size, "standardize": standardize}


def holds_sketches(X: Any) -> bool:
    """Whether `X` is a sketch, or the dict of them that `by` gives."""
    return isinstance(X, Sketch) or (type(X) is dict and Sketch in map(type, X.values()))


def check_settled(given: Sketch, sample_dims: Dims, missing: str | None) -> None:
    """Tell of options that apply while sketching, and that `given` was made without."""
    if missing == "raise" and given.n_skipped:
        raise ValueError(
            f"The sketch left out {given.n_skipped:,} rows with missing values. Clean the data and "
            'sketch it again, or pass missing="skip".'
        )
    if missing == "available" and given.n_skipped and not given.features._takes_gaps:
        warn_unused(["missing"], f"on the {given.n_skipped:,} rows that this sketch left out")
    dims = {sample_dims} if isinstance(sample_dims, str) else set(sample_dims or ())
    if dims and dims != set(getattr(given.features.layout, "sample_dims", dims)):
        warn_unused(["sample_dims"], "on a sketch, whose rows were chosen when it was made")


def check_categories(given: Sketch | Scan, categories: Declared | None) -> None:
    """Tell of categories that a sketch or a scan was made without."""
    layout = given.features.layout if isinstance(given, Sketch) else given._layout
    if not set(declared(categories)) <= set(layout.categories if layout else ()):
        warn_unused(["categories"], "on a sketch or a scan that was made without them")


def check_order(k: int, name: str, n_samples: Any) -> None:
    """Refuse more clusters or components than there are rows. `name` gave `k`."""
    # A dask frame's length is lazy, and a dask array's may be NaN.
    if isinstance(n_samples, int) and 0 < n_samples < k:
        raise ValueError(
            f"{name}={k} is more than the number of rows, n_samples={n_samples}. Ask for fewer."
        )
