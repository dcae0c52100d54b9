"""A scan as HTML, with no script and nothing to fetch. Its size is bounded at any width."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from dask_sketch.core import html
from dask_sketch.features.layout import Layout, Variable
from dask_sketch.scanning import notes, picking, pictures
from dask_sketch.scanning.overview import Overview, number, percent, shortened
from dask_sketch.sources.coordinates import decode

if TYPE_CHECKING:
    from dask_sketch.scanning.result import Scan

_MOST_COLUMNS, _MOST_TABLE_COLUMNS = 32, 100  # that all get a line
_CHOSEN_COLUMNS = 8  # of more than those
_MOST_VARIABLES, _MOST_TEXTS, _MOST_GROUPS, _ODD_ROWS = 8, 30, 24, 5
_SEARCHED_ROWS = 4096  # for the oddest


def _row_of(figures: Iterable[str]) -> str:
    return f'<div style="display:flex;flex-wrap:wrap;gap:8px 14px">{"".join(figures)}</div>'


def _figure(title: str, picture: str, left: str, right: str, width: int = 220) -> html.Markup:
    ends = f"<span>{escape(left)}</span><span>{escape(right)}</span>"
    return html.Markup(
        f'<div style="width:{width}px;max-width:100%">{escape(title)}{picture}<div style="display:'
        f'flex;justify-content:space-between;font-size:75%;opacity:.8">{ends}</div></div>'
    )


def _statistics(view: Overview) -> dict[str, np.ndarray]:
    """Those that are worth a picture."""
    columns, n_rows = view.columns, view.scan.n_samples
    found = {name: columns[name] for name in ("mean", "std", "min", "max")}
    if "mean_error" in columns:
        found["error of the mean"] = columns["mean_error"]
    if columns["missing"].any():
        found["% missing"] = 100 * columns["missing"] / n_rows
    if columns["nonzero"].sum() < 0.9 * columns["count"].sum():
        found["% nonzero"] = 100 * columns["nonzero"] / n_rows
    return found


def _column_table(view: Overview, places: np.ndarray, fills: list[notes.Fill]) -> str:
    columns, lines = view.columns, []
    for place in places:
        picture, median = "", np.nan
        if columns["count"][place] and place in view.in_use:
            found = view.histogram(place, [fill.value for fill in fills if place in fill.places])
            left, right = found.edges[[0, -1]]
            if left % 1 == right % 1 == 0.5:  # bins of whole numbers
                left, right = left + 0.5, min(right - 0.5, columns["max"][place])
            picture = _figure("", pictures.bars(found.counts), number(left), number(right), 160)
            median = found.median
        mean, std, low, high = (number(columns[n][place]) for n in ("mean", "std", "min", "max"))
        if "mean_error" in columns:
            mean += f" ± {columns['mean_error'][place]:.2g}"
        gaps = percent(columns["missing"][place] / view.scan.n_samples)
        lines.append(
            [shortened(view.names[place]), picture, mean, std, low, number(median), high, gaps]
        )
    return html.table(["column", "", "mean", "std", "min", "median", "max", "missing"], lines)


def _across_columns(view: Overview) -> str:
    """How each statistic is spread over columns that have no order."""
    figures = []
    for name, values in _statistics(view).items():
        values = values[np.isfinite(values)]
        if len(values) and values.min() < values.max():
            low, high = np.quantile(values, [0.005, 0.995], method="nearest")
            counts = np.histogram((values.clip(low, high) - low) / (high - low or 1), 32, (0, 1))[0]
            picture = pictures.bars(counts, 160, 48)
            figures.append(_figure(name, picture, number(low), number(high), 160))
    return html.section(f"How the {view.n_columns:,} columns differ", _row_of(figures))


def _axis(layout: Layout, dim: str, length: int) -> np.ndarray:
    return decode(layout.coords[dim]).values if dim in layout.coords else np.arange(length)


def _label(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return number(float(value)) if isinstance(value, float | np.floating) else shortened(value, 24)


def _variable_section(view: Overview, layout: Layout, variable: Variable, start: int) -> str:
    """A map or a line for each statistic. Of more than two dimensions, the longest show."""
    axes = {d: _axis(layout, d, n) for d, n in zip(variable.dims, variable.shape, strict=True)}
    drawn = sorted(axes, key=lambda dim: -len(axes[dim]))[:2]
    drawn = [dim for dim in axes if dim in drawn and len(axes[dim]) > 1] or drawn[:1]
    cut = tuple(slice(None) if dim in drawn else 0 for dim in axes)
    is_turned = len(drawn) == 2 and drawn[0].lower() in ("x", "lon", "longitude")
    drawn = drawn[::-1] if is_turned else drawn
    # A coordinate rises up the page, and an image with none has its first line at the top.
    rises = drawn[0] in layout.coords and axes[drawn[0]][0] < axes[drawn[0]][-1]
    figures = []
    for name, statistic in _statistics(view).items():
        values = statistic[start : start + variable.size].reshape(variable.shape)[cut]
        if not len(known := values[np.isfinite(values)]):
            continue
        if len(drawn) == 1:
            title = f"{name}: {number(known.min())} to {number(known.max())}"
            first, last = map(_label, axes[drawn[0]][[0, -1]])
            figures.append(_figure(title, pictures.line(values), first, last))
            continue
        low, high = np.quantile(known, [0.01, 0.99], method="nearest")
        low, high = (low, high) if low < high else (known.min(), known.max())
        values = values.T if is_turned else values
        picture, width = pictures.image(values[::-1] if rises else values, low, high)
        figures.append(_figure(name, picture, number(low), number(high), width))
    spans = [
        f"{dim} {_label(axis[0])}" + (f" to {_label(axis[-1])}" if dim in drawn else " only")
        for dim, axis in axes.items()
    ]
    title = shortened(variable.name or "Values") + (
        f" in {variable.units}" if variable.units else ""
    )
    return html.section(title, _row_of(figures), ", ".join(spans))


def _column_sections(view: Overview, fills: list[notes.Fill]) -> list[str]:
    layout = view.layout
    most = _MOST_TABLE_COLUMNS if layout and layout.container == "table" else _MOST_COLUMNS
    if view.n_columns <= most and not view.is_grid:
        return [html.section("Columns", _column_table(view, np.arange(view.n_columns), fills))]
    has_order = layout is not None and any(
        dim in layout.coords and layout.coords[dim].values.dtype.kind in "iuf"
        for variable in layout.variables
        for dim in variable.dims
    )
    if layout is None or not (view.is_grid or has_order):
        suspects = [place for fill in fills for place in fill.places[:2]]
        widest = np.argsort(-np.nan_to_num(view.columns["std"]))[:_CHOSEN_COLUMNS].tolist()
        places = np.array(list(dict.fromkeys(suspects + widest))[:_CHOSEN_COLUMNS])
        title = "The columns that vary most" + (", or are suspect" if suspects else "")
        return [_across_columns(view), html.section(title, _column_table(view, places, fills))]
    starts = np.cumsum([0, *(variable.size for variable in layout.variables)])
    placed = list(zip(layout.variables, starts, strict=False))
    shaped = [(variable, start) for variable, start in placed if variable.dims]
    sections = [_variable_section(view, layout, *pair) for pair in shaped[:_MOST_VARIABLES]]
    if len(shaped) > _MOST_VARIABLES:
        more = f"{len(shaped) - _MOST_VARIABLES:,} more variables"
        sections.append(html.section(more, "", "describe() has them all"))
    if single := [start for variable, start in placed if not variable.dims][:most]:
        sections.append(html.section("Columns", _column_table(view, np.array(single), fills)))
    return sections


def _text_section(view: Overview) -> str:
    lines, n_rows = [], view.scan.n_samples
    for name, text in list(view.texts.items())[:_MOST_TEXTS]:
        frequent = (
            f"{shortened(v, 24)} ({percent(n / n_rows)})" for v, n in text["frequent"].items()
        )
        distinct = f"{'about ' if text['error'] else ''}{text['distinct']:,}"
        lines.append(
            [shortened(name), distinct, percent(text["missing"] / n_rows), ", ".join(frequent)]
        )
    table = html.table(["column", "distinct", "missing", "most frequent"], lines)
    more = f"the first {_MOST_TEXTS} of {len(view.texts):,}" if len(view.texts) > len(lines) else ""
    return html.section("Text", table, more) if lines else ""


def _group_section(view: Overview) -> str:
    if not (sizes := list(view.groups.items())):
        return ""
    remark = f"{len(sizes):,}, with their numbers of rows"
    if len(sizes) > _MOST_GROUPS:
        remark = f"the largest of {remark}; the smallest has {min(n for _, n in sizes):,}"
        sizes = sorted(sizes, key=lambda pair: -pair[1])[:_MOST_GROUPS]
    items = [f"<span>{escape(shortened(label))} ({size:,})</span>" for label, size in sizes]
    return html.section("Groups", _row_of(items), remark)


def _odd_section(view: Overview) -> str:
    """The oddest rows, each with the values that lie most deviations from their column's mean."""
    drawn = view.scan._drawn[0]
    if len(drawn.weights) < 4 * _ODD_ROWS:
        return ""
    # The sample gives far rows the least weight, so a search among those and some others is quick.
    rng = np.random.default_rng(0)
    searched: np.ndarray | slice = slice(None)
    if np.prod(drawn.rows.shape) > 2**22 and len(drawn.weights) > 2 * _SEARCHED_ROWS:
        farthest = np.argsort(-drawn.losses / drawn.weights)[: _SEARCHED_ROWS // 2]
        searched = np.union1d(farthest, picking.uniform(drawn.weights, _SEARCHED_ROWS, rng)[0])
    chosen = picking.odd(view.scan._points(searched, robust=True), _ODD_ROWS, rng)[0]
    odd = drawn.take(np.arange(len(drawn.weights))[searched][chosen])
    rows = odd.rows if isinstance(odd.rows, np.ndarray) else odd.rows.toarray()
    mean, std = (view.columns[name][view.in_use] for name in ("mean", "std"))
    telling = [pair for pair in odd.labels.items() if pair[1].tolist() != odd.positions.tolist()]
    labels = dict(telling[:2])
    where = "at" if view.is_grid else "in column" if view.layout is None else "in"
    lines = []
    for at, row in enumerate(rows):
        deviations = np.nan_to_num(abs(row - mean) / np.where(std > 0, std, np.inf))
        values = [
            f"{number(float(row[column]))} {where} {shortened(view.names[view.in_use[column]], 60)}"
            for column in np.argsort(-deviations)[: 1 if view.is_grid else 3]
        ]
        position = f"{odd.positions[at]:,}" if odd.positions[at] >= 0 else "unknown"
        lines.append([position, *(_label(own[at]) for own in labels.values()), "; ".join(values)])
    header = ["position", *map(shortened, labels), "its most unusual values"]
    return html.section("The oddest rows", html.table(header, lines))


def card(scan: Scan) -> str:
    """The report, to set within a page."""
    view = Overview(scan)
    fills = notes.suspect_fills(view)
    items = "".join(f"<li>{escape(note)}</li>" for note in notes.notes_on(view, fills))
    listed = f'<ul style="margin:2px 0;padding-left:20px;max-width:56em">{items}</ul>'
    return html.card(
        "Scan",
        repr(scan).removeprefix("<Scan of ").removesuffix(">"),
        html.section("Notes", listed) if items else html.section("Notes", "", "nothing stands out"),
        *_column_sections(view, fills),
        _text_section(view),
        _group_section(view),
        _odd_section(view),
    )


def page(scan: Scan) -> str:
    """The report as a whole file, which follows the reader's light or dark theme."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>Scan</title>'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        '<meta name="color-scheme" content="light dark"></head>'
        '<body style="font:14px/1.4 system-ui,sans-serif;margin:16px;max-width:960px">'
        f"{scan._repr_html_()}</body></html>\n"
    )
