"""The parts of notebook reprs, in the page's own colours, so as to suit light and dark themes.

All text is escaped, unless it is marked as `Markup`.
"""

from collections.abc import Sequence
from html import escape
from typing import Any

from dask_sketch.features.layout import Layout

_RULE = "1px solid rgba(128,128,128,.45)"
_MOST = 12  # names or table rows shown


class Markup(str):
    """HTML of our own making, which a cell does not escape."""


def _cell(value: Any, tag: str = "td", align: str = "top") -> str:
    content = value if isinstance(value, Markup) else escape(str(value))
    weight = 600 if tag == "th" else 400
    style = f"text-align:left;vertical-align:{align};padding:2px 16px 2px 0;font-weight:{weight}"
    return f'<{tag} style="{style};max-width:42em">{content}</{tag}>'


def _table(lines: Sequence[Sequence[str]]) -> str:
    body = "".join(f'<tr style="background:none">{"".join(line)}</tr>' for line in lines)
    return f'<table style="margin:6px 0 0;border:0;color:inherit;table-layout:auto">{body}</table>'


def facts(table: dict[str, Any]) -> str:
    shown = {name: value for name, value in table.items() if value is not None}
    return _table([[_cell(name, "th"), _cell(value)] for name, value in shown.items()])


def grid(header: Sequence[str], lines: Sequence[Sequence[Any]]) -> str:
    if not lines:
        return ""
    cells = [[_cell(name, "th") for name in header]]
    cells += [[_cell(value) for value in line] for line in lines[-_MOST:]]
    if len(lines) > _MOST:
        cells.insert(1, [_cell(f"{len(lines) - _MOST:,} earlier")])
    return f'<div style="border-top:{_RULE};margin-top:6px">{_table(cells)}</div>'


def table(header: Sequence[str], lines: Sequence[Sequence[Any]]) -> str:
    """All of `lines`, which scroll sideways on a narrow page."""
    cells = [[_cell(name, "th") for name in header]]
    cells += [[_cell(value, align="middle") for value in line] for line in lines]
    return f'<div style="overflow-x:auto">{_table(cells)}</div>'


def section(title: str, body: str, remark: str = "") -> str:
    """The HTML `body` under a rule and a heading."""
    aside = f' <span style="opacity:.8">· {escape(remark)}</span>' if remark else ""
    heading = f'<div><span style="font-weight:600">{escape(title)}</span>{aside}</div>'
    return f'<div style="border-top:{_RULE};margin-top:8px;padding-top:6px">{heading}{body}</div>'


def card(title: str, status: str, *parts: str) -> str:
    style = f"display:inline-block;border:{_RULE};border-radius:6px;padding:8px 12px;color:inherit"
    style += ";box-sizing:border-box;max-width:100%"
    # MathJax would otherwise typeset a name that has dollar signs in it.
    return (
        f'<div class="dask-sketch tex2jax_ignore mathjax_ignore" style="{style}">'
        f'<b>{escape(title)}</b> <span style="opacity:.8">· {escape(status)}</span>'
        f"{''.join(parts)}</div>"
    )


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST:,} more" if len(names) > _MOST else ""
    return ", ".join(names[:_MOST]) + more


def column_names(layout: Layout | None) -> str | None:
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
