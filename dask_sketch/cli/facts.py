"""What the commands say of sketches, feature maps and models."""

from typing import Any

from dask_sketch.cli.terminal import report, say, say_table

_MOST_COLUMNS = 8
_POINTS = "cluster_centers", "means", "components"
_HEADINGS = {
    "weights": "weight",
    "explained_variance_ratio": "explained_variance_ratio",
    "alphas": "alpha",
    "eigenvalues": "eigenvalue",
    "classes": "class",
    "class_prior": "share",
}


def input_facts(features: Any) -> dict[str, Any]:
    """The columns or variables that a feature map was made for."""
    layout = features.layout
    if layout is None:
        return {}
    if layout.container == "table":
        return {"columns": layout.kept_names}
    variables = {
        variable.name or "data": dict(zip(variable.dims, variable.shape, strict=True)) or None
        for variable in layout.variables
    }
    return {"sample_dims": layout.sample_dims, "variables": variables}


def map_facts(features: Any) -> dict[str, Any]:
    return {
        "kind": features.kind,
        "n_columns": features.n_columns,
        "size": features.size,
        "k": features.k,
        "fingerprint": features.fingerprint[:8],
        **input_facts(features),
    }


def sketch_facts(sketch: Any) -> dict[str, Any]:
    return sketch._describe() | input_facts(sketch.features)


def model_facts(model: Any) -> dict[str, Any]:
    """The fitted attributes, without their last underscore, and the sketch's essentials."""
    from dask_sketch.estimators.saving import fitted_values

    sketch = model.sketch_._describe()
    fitted = {k: v for k, v in fitted_values(model).items() if k[-1] == "_" and k != "sketches_"}
    return {
        "model": type(model).__name__,
        **{name: sketch[name] for name in ("n_samples", "n_skipped", "n_columns", "privacy")},
        **input_facts(model.sketch_.features),
        **{name[:-1]: value for name, value in fitted.items()},
    }


def show_model(facts: dict[str, Any], as_json: bool) -> None:
    """Print `model_facts`: in full as JSON, or else with a row for each cluster or component."""
    if as_json:
        report(facts, as_json)
        return
    report({k: v for k, v in facts.items() if not getattr(v, "ndim", 0) and k != "scale"}, False)
    # One number, and then a row, for each cluster or component.
    values = {heading: facts[key] for key, heading in _HEADINGS.items() if key in facts}
    points = next((facts[key] for key in _POINTS if key in facts), None)
    count = len(next(iter(values.values())) if points is None else points)
    width = 0 if points is None else points.shape[1]
    columns = facts.get("columns", range(width))[: min(width, _MOST_COLUMNS)]
    lines = [[i, *(each[i] for each in values.values())] for i in range(count)]
    if points is not None:
        lines = [[*line, *point[:_MOST_COLUMNS]] for line, point in zip(lines, points, strict=True)]
    say()
    say_table(["", *values, *columns], lines)
    if width > _MOST_COLUMNS:
        say(f"The first {_MOST_COLUMNS} of {width:,} columns. --json gives them all.")
