"""What a fitted model shows in a notebook, above scikit-learn's box of its parameters."""

from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from sklearn import get_config
from sklearn.utils import estimator_html_repr

from dask_sketch.core import html
from dask_sketch.errors import recorded_warnings, silenced

# The fitted attributes that are shown, each with its heading and its format. The first are single
# values. The others have a value for each cluster, class or component.
_SINGLE_VALUES = {
    "inertia_": ("Sum of squared distances", ".6g"),
    "lower_bound_": ("Log-likelihood of a row", ".6g"),
    "converged_": ("Converged", ""),
    "method_": ("Method", ""),
    "gamma_": ("Gamma", ".4g"),
}
_LISTED_VALUES = {
    "classes_": ("Class", ""),
    "class_prior_": ("Share of rows", ".1%"),
    "weights_": ("Share of rows", ".1%"),
    "weight_errors_": ("± from noise", ".2%"),
    "alphas_": ("Tail index α", ".2f"),
    "explained_variance_": ("Variance", ".4g"),
    "explained_variance_ratio_": ("Share of variance", ".1%"),
    "singular_values_": ("Singular value", ".4g"),
}
_MOST_LISTED = 12
_MOST_COLUMNS = 8  # of private centres

# A warning may quote the data, so it is kept apart from the model and goes into no pickle.
_WARNINGS: WeakKeyDictionary[object, list[str]] = WeakKeyDictionary()


def _keeping_warnings(method: Callable[..., Any]) -> Callable[..., Any]:
    """A fitting method that notes its warnings. Only `partial_fit` keeps the earlier ones too."""

    @wraps(method)
    def fit(self: object, *arguments: Any, **options: Any) -> Any:
        earlier = _WARNINGS.get(self, []) if method.__name__ == "partial_fit" else []
        with recorded_warnings() as messages:
            result = method(self, *arguments, **options)
        _WARNINGS[self] = list(dict.fromkeys(earlier + messages))
        return result

    return fit


class ShowsFindings:
    """A mixin for estimators. It must come before scikit-learn's `BaseEstimator`."""

    def __init_subclass__(cls, **options: Any) -> None:
        for name in ("fit", "partial_fit", "fit_predict", "fit_transform"):
            if name in vars(cls):
                setattr(cls, name, _keeping_warnings(vars(cls)[name]))
        super().__init_subclass__(**options)

    def _repr_html_(self) -> str | None:
        if get_config()["display"] != "diagram":
            return None
        with silenced():  # scikit-learn reads every attribute, and some warn when they are read
            return _card(self) + estimator_html_repr(self)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        page = self._repr_html_()
        return {"text/plain": repr(self)} | ({"text/html": page} if page else {})


def _card(model: object) -> str:
    """What the model found, or nothing if it is not fitted or has nothing to show."""
    fitted = vars(model)
    sketch = fitted.get("sketch_")
    facts = {}
    if sketch is not None:
        about = "about " if sketch._count_is_noisy else ""
        facts["Rows"] = f"{about}{sketch.n_samples:,}"
        facts["Columns"] = f"{sketch.features.n_columns:,}"
    for name, (heading, style) in _SINGLE_VALUES.items():
        if fitted.get(name) is not None:
            facts[heading] = format(fitted[name], style)

    parts = [html.facts(facts)] if facts else []
    if listing := _listing(fitted):
        parts.append(listing)
    if "cluster_center_errors_" in fitted:
        parts.append(_noisy_centers(fitted))
    if messages := _WARNINGS.get(model):
        parts.append(html.section("Warnings", html.table([], [[text] for text in messages])))
    if sketch is not None and sketch.privacy is not None:
        parts.append(html.section("Privacy receipt", sketch.privacy._html_details()))
    status = "not private" if sketch is None else sketch._status
    return html.card(type(model).__name__, status, *parts) if parts else ""


def _noisy_centers(fitted: dict[str, Any]) -> str:
    """A table of the first private centres, each value with its standard error."""
    centers, errors = fitted["cluster_centers_"], fitted["cluster_center_errors_"]
    width = centers.shape[1]
    names = [str(name) for name in fitted.get("feature_names_in_", range(width))][:_MOST_COLUMNS]
    lines = [
        [row, *(f"{centers[row, at]:,.5g} ± {errors[row, at]:,.2g}" for at in range(len(names)))]
        for row in range(min(len(centers), len(errors), _MOST_LISTED))
    ]
    remark = "± one standard error from noise"
    if width > len(names):
        remark += f"; the first {len(names)} of {width:,} columns"
    return html.section("Centres", html.table(["", *names], lines), remark)


def _listing(fitted: dict[str, Any]) -> str:
    """A table with a line for each of the first clusters, classes or components."""
    listed = {
        name: how for name, how in _LISTED_VALUES.items() if np.ndim(fitted.get(name, 0)) == 1
    }
    columns = {
        heading: [format(value, style) for value in fitted[name][:_MOST_LISTED]]
        for name, (heading, style) in listed.items()
    }
    if not columns:
        return ""
    count = max(len(fitted[name]) for name in listed)
    lines = [[number, *line] for number, line in enumerate(zip(*columns.values(), strict=False))]
    title = "Components"
    if "classes_" in fitted:
        title = "Classes"
    elif "weights_" in fitted:
        title = "Clusters"
    remark = f"the first {len(lines)} of {count:,}" if count > len(lines) else ""
    return html.section(title, html.table(["", *columns], lines), remark)
