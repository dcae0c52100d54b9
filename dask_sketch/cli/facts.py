"""What the commands say of scans, sketches, feature maps and models."""

from typing import Any

from dask_sketch.cli.terminal import report, say, say_table

_MOST_COLUMNS = 8
_MOST_SCANNED = 40  # columns of a scan that are listed
_POINTS = "cluster_centers", "means", "components"
_HEADINGS = {
    "weights": "weight",
    "weight_errors": "weight_error",
    "explained_variance_ratio": "explained_variance_ratio",
    "alphas": "alpha",
    "eigenvalues": "eigenvalue",
    "classes": "class",
    "class_prior": "share",
}


def input_facts(features: Any) -> dict[str, Any]:
    """The columns or variables of a feature map, or of whatever else has a `layout`."""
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


def _column_names(model: Any) -> list[str] | None:
    """The names of the columns in use, such as genes or bands, if they have any."""
    layout = model.sketch_.features.layout
    if layout is None or (names := layout.column_names) is None:
        return None
    return [name for i, name in enumerate(names) if layout.keep is None or layout.keep[i]]


def show_model(model: Any, facts: dict[str, Any], as_json: bool) -> None:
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
    columns = (_column_names(model) or range(width))[: min(width, _MOST_COLUMNS)]
    lines = [[i, *(each[i] for each in values.values())] for i in range(count)]
    if points is not None:
        lines = [[*line, *point[:_MOST_COLUMNS]] for line, point in zip(lines, points, strict=True)]
    say()
    say_table(["", *values, *columns], lines)
    if width > _MOST_COLUMNS:
        say(f"The first {_MOST_COLUMNS} of {width:,} columns. --json gives them all.")


def scan_facts(scan: Any) -> dict[str, Any]:
    """The summary and the notes of a scan, and the statistics of its first columns."""
    from dask_sketch.scanning.overview import Overview

    if scan.privacy is not None:
        return {
            "summary": repr(scan).strip("<>"),
            "n_samples": scan.n_samples,
            "n_columns": scan.sketch.features.n_columns,
            "k": scan.k,
            "columns": scan._lines(),
            "texts": {},
            "groups": {},
            "notes": scan.notes,
            "privacy": scan.privacy._describe(),
        }
    view = Overview(scan)
    shown = range(0 if view.is_grid else min(view.n_columns, _MOST_SCANNED))
    return {
        "summary": repr(scan).strip("<>"),
        "n_samples": scan.n_samples,
        "n_columns": view.n_columns,
        "k": scan.k,
        "fraction": scan.fraction,
        **({"variables": input_facts(view)["variables"]} if view.is_grid else {}),
        "columns": [
            {"name": view.names[place]} | {key: own[place] for key, own in view.columns.items()}
            for place in shown
        ],
        "texts": view.texts,
        "groups": view.groups,
        "notes": scan.notes,
    }


def show_scan(facts: dict[str, Any], as_json: bool) -> None:
    """Print `scan_facts`: as JSON, or else with a row for each column, and the notes last."""
    if as_json:
        report(facts, as_json)
        return
    say(facts["summary"])
    if columns := facts["columns"]:
        say()
        say_table(list(columns[0]), [list(column.values()) for column in columns])
        if facts["n_columns"] > len(columns):
            say(f"The first {len(columns)} of {facts['n_columns']:,} columns.")
    say()
    for name, text in facts["texts"].items():
        frequent = ", ".join(f"{value!r} ({n:,})" for value, n in text["frequent"].items())
        distinct = f"{'about ' if text['error'] else ''}{text['distinct']:,} distinct"
        say(f"{name}: {distinct}, {text['missing']:,} missing; {frequent}")
    if facts["groups"]:
        report({"groups": [f"{label} ({n:,})" for label, n in facts["groups"].items()]}, False)
    for note in facts["notes"]:
        say(f"Note: {note}")
    report({k: facts[k] for k in ("variables", "n_added", "output", "report") if k in facts}, False)


def show_saved(thing: Any, more: dict[str, Any], as_json: bool) -> None:
    """Print the facts of a sketch or a scan, and then `more`."""
    from dask_sketch.core.sketch import Sketch

    if isinstance(thing, Sketch):
        report(sketch_facts(thing) | more, as_json)
    else:
        show_scan(scan_facts(thing) | more, as_json)
