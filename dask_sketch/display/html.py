"""Notebook reprs. They take the page's own colours, so they suit light and dark themes.

Every piece of text passes through `_cell`, which escapes it.
"""

from collections.abc import Sequence
from html import escape
from typing import Any

from dask_sketch.features.layout import Layout
from dask_sketch.receipt import Receipt, guarantee
from dask_sketch.result import Sketch

_RULE = "1px solid rgba(128,128,128,.45)"
_MOST = 12  # names or table rows shown


def _cell(value: Any, tag: str = "td") -> str:
    weight = 600 if tag == "th" else 400
    style = f"text-align:left;vertical-align:top;padding:2px 16px 2px 0;font-weight:{weight}"
    return f'<{tag} style="{style};max-width:42em">{escape(str(value))}</{tag}>'


def _table(lines: Sequence[Sequence[str]]) -> str:
    body = "".join(f'<tr style="background:none">{"".join(line)}</tr>' for line in lines)
    return f'<table style="margin:6px 0 0;border:0;color:inherit;table-layout:auto">{body}</table>'


def _facts(facts: dict[str, Any]) -> str:
    shown = {name: value for name, value in facts.items() if value is not None}
    return _table([[_cell(name, "th"), _cell(value)] for name, value in shown.items()])


def _grid(header: Sequence[str], lines: Sequence[Sequence[Any]]) -> str:
    if not lines:
        return ""
    cells = [[_cell(name, "th") for name in header]]
    cells += [[_cell(value) for value in line] for line in lines[-_MOST:]]
    if len(lines) > _MOST:
        cells.insert(1, [_cell(f"{len(lines) - _MOST:,} earlier")])
    return f'<div style="border-top:{_RULE};margin-top:6px">{_table(cells)}</div>'


def _card(title: str, status: str, *parts: str) -> str:
    style = f"display:inline-block;border:{_RULE};border-radius:6px;padding:8px 12px;color:inherit"
    # MathJax would otherwise typeset a name that has dollar signs in it.
    return (
        f'<div class="dask-sketch tex2jax_ignore mathjax_ignore" style="{style}">'
        f'<b>{escape(title)}</b> <span style="opacity:.8">· {escape(status)}</span>'
        f"{''.join(parts)}</div>"
    )


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST:,} more" if len(names) > _MOST else ""
    return ", ".join(names[:_MOST]) + more


def _columns(layout: Layout | None) -> str | None:
    if layout is None:
        return None
    if layout.container == "table":
        return _some(layout.names)
    names = []
    for variable in layout.variables:
        sizes = ", ".join(f"{d}: {n:,}" for d, n in zip(variable.dims, variable.shape, strict=True))
        units = variable.attrs.get("units")
        words = variable.name, sizes and f"({sizes})", units and f"in {units}"
        names.append(" ".join(word for word in words if word))
    return _some(names)


def sketch_html(sketch: Sketch) -> str:
    facts, layout, receipt = sketch._describe(), sketch.features.layout, sketch.privacy
    masked = layout.size - facts["n_columns"] if layout else 0
    rows = f"{'about ' * sketch._count_is_noisy}{facts['n_samples']:,}"
    table = {
        "Rows": rows + (f", and {facts['n_skipped']:,} skipped" if facts["n_skipped"] else ""),
        "Rows along": ", ".join(layout.sample_dims) or None if layout else None,
        "Columns": f"{facts['n_columns']:,}" + (f", and {masked:,} masked" if masked else ""),
        "Named": _columns(layout) or None,
        "Features": f"{sketch.features._summary.removesuffix(' features')}, for k ≤ {facts['k']}",
        "Rows per feature": f"{facts['rows_per_feature']:,}",
        "Feature map": facts["fingerprint"],
    }
    details = _receipt_parts(receipt) if receipt else ""
    return _card("Sketch", sketch._status, _facts(table), details)


def _receipt_parts(receipt: Receipt) -> str:
    facts = {
        "Hides": receipt.unit,
        "Most rows of a person": receipt.max_rows,
        "Noise": receipt.mechanism,
        "Centre and scale": receipt.feature_map,
        "Included for the map": receipt.map_cost and guarantee(*receipt.map_cost),
        "Composition": receipt.composition,
    }
    steps = [
        [step.name, f"{step.share:.1%}", f"{step.sensitivity:.4g}", f"{step.noise_scale:.4g}"]
        for step in receipt.steps
    ]
    parts = [[guarantee(*part._without_map), part.mechanism] for part in receipt.parts]
    return (
        _facts(facts)
        + _grid(["Statistic", "Budget", "Sensitivity", "Noise scale"], steps)
        + _grid(["Merged release", "Noise"], parts)
    )


def receipt_html(receipt: Receipt) -> str:
    return _card("Receipt", guarantee(receipt.epsilon, receipt.delta), _receipt_parts(receipt))


def ledger_html(facts: dict[str, Any]) -> str:
    table = {
        "File": facts["path"],
        "Rule": facts["rule"],
        "Spent": guarantee(*facts["spent"]),
        "Remaining": guarantee(*facts["remaining"]),
    }
    releases = [
        [entry["time"], guarantee(entry["epsilon"], entry["delta"]), entry["release"][:8]]
        for entry in facts["releases"]
    ]
    budget = "budget " + guarantee(facts["epsilon"], facts["delta"])
    return _card("Ledger", budget, _facts(table), _grid(["Charged", "Cost", "Release"], releases))


def plan_html(facts: dict[str, Any], verdict: str) -> str:
    table = {
        "Data": "{n:,} rows × {d:,} columns, k = {k}".format(**facts),
        "Holders": facts["holders"] if facts["holders"] > 1 else None,
        "Privacy": f"{guarantee(facts['epsilon'], facts['delta'])}, {facts['mechanism']} noise",
        "Size": f"{facts['size']:,}",
        "Features per row": facts["subsample"] or "all",
        "Noise to signal": "{noise_to_signal:.3g}, against a limit of {limit:.3g}".format(**facts),
    }
    return _card("Plan", verdict, _facts(table))
