"""Sentences on what looks wrong in scanned data. The report and the command line share them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.scanning.overview import Overview, number, percent, shortened

# Values that formats and instruments write where there is none. So is anything past `_HUGE`.
_NINES = [10.0**digits - 1 for digits in range(4, 10)]
_SHORT_NINES = [-99, -999, -99.9, -99.99, -999.9, -999.25, -9999.9, 9999.9]
_INTEGER_ENDS = [32767, -32767, -32768, 65535, 2**31 - 1, 1 - 2**31, -(2**31), 2**32 - 1]
_USUAL_FILLS = np.array([*_NINES, *np.negative(_NINES), *_SHORT_NINES, *_INTEGER_ENDS])
_HUGE = 9e18
_FAR = 2  # times the range of the other values, for a value that is no usual fill
_FEWEST_REPEATS = 3
_FEWEST_ROWS = 20  # fewer show no pattern
_DOMINANT = 0.8  # of the variance
_MOST_NAMES, _MOST_FILLS = 4, 5
_SLICE_VALUES = 2**21


@dataclass(frozen=True)
class Fill:
    """A value that seems to stand for a gap."""

    value: float
    places: np.ndarray  # of the columns that hold it
    count: float  # how often, as the sample estimates it


@dataclass(frozen=True)
class _Inner:
    """The sampled values of each column that lie strictly between its extremes."""

    low: np.ndarray
    high: np.ndarray
    count: np.ndarray


def _inner(rows: np.ndarray | scipy.sparse.csr_array, low: np.ndarray, high: np.ndarray) -> _Inner:
    d = len(low)
    least, most, count = np.full(d, np.inf), np.full(d, -np.inf), np.zeros(d, np.int64)
    if isinstance(rows, np.ndarray):
        for part in np.array_split(rows, min(rows.size // _SLICE_VALUES + 1, len(rows))):
            inside = (part > low) & (part < high)
            least = np.minimum(least, np.where(inside, part, np.inf).min(axis=0))
            most = np.maximum(most, np.where(inside, part, -np.inf).max(axis=0))
            count += inside.sum(axis=0)
        return _Inner(least, most, count)
    inside = (rows.data > low[rows.indices]) & (rows.data < high[rows.indices])
    columns, values = rows.indices[inside], rows.data[inside].astype(np.float64)
    np.minimum.at(least, columns, values)
    np.maximum.at(most, columns, values)
    has_zeros = (np.bincount(rows.indices, minlength=d) < rows.shape[0]) & (low < 0) & (high > 0)
    least[has_zeros], most[has_zeros] = least[has_zeros].clip(max=0), most[has_zeros].clip(min=0)
    return _Inner(least, most, np.bincount(columns, minlength=d))


def _is_usual_fill(values: np.ndarray) -> np.ndarray:
    singles = values.clip(-_HUGE, _HUGE).astype(np.float32)
    is_short = np.isin(singles, _USUAL_FILLS.astype(np.float32)) & (abs(values) < 2**24)
    return is_short | np.isin(values, _USUAL_FILLS) | (abs(values) > _HUGE)


def suspect_fills(view: Overview) -> list[Fill]:
    """Extremes that lie apart from their column's other values, the most widespread first."""
    drawn = view.scan._drawn[0]
    low, high = (view.columns[name][view.in_use] for name in ("min", "max"))
    inner = _inner(drawn.rows, low, high)
    width = np.where(inner.count > 0, inner.high - inner.low, 0.0)
    are_zeros_rare = (view.columns["nonzero"] > 0.8 * view.columns["count"])[view.in_use]
    found: dict[float, list[tuple[int, float]]] = {}
    for end, other, nearest in (low, high, inner.low), (high, low, inner.high):
        nearest = np.where(inner.count > 0, nearest, other)
        gap = abs(end - nearest)
        # A usual fill is suspect even once, and even near values that are never negative.
        is_apart = (gap > width / 2) & (gap > abs(end) / 2) & (abs(end) > 2 * abs(nearest))
        is_usual = _is_usual_fill(end) & (is_apart | ((end < 0) & (nearest >= 0)))
        is_far = (inner.count >= _FEWEST_ROWS) & (width > 0) & (gap > _FAR * width)
        is_far &= (end != 0) | are_zeros_rare
        chosen = np.flatnonzero(is_usual | is_far)
        values = drawn.rows[:, chosen]
        if isinstance(values, np.ndarray):
            hits = values == end[chosen]
        else:
            hits = values.copy()
            hits.data = values.data == end[chosen][values.indices]
        counts = (drawn.weights @ hits) * (view.scan.n_samples / drawn.weights.sum())
        for column, repeats, count in zip(chosen, hits.sum(axis=0), counts, strict=True):
            if is_usual[column] or repeats >= _FEWEST_REPEATS:
                found.setdefault(end[column], []).append((view.in_use[column], max(count, 1)))
    for place in view.in_use[(low == high) & _is_usual_fill(low)]:
        entry = place, view.columns["count"][place]
        found.setdefault(view.columns["min"][place], []).append(entry)
    fills = [
        Fill(float(value), np.unique([place for place, _ in hits]), sum(n for _, n in hits))
        for value, hits in found.items()
    ]
    return sorted(fills, key=lambda fill: -fill.count)


def _named(view: Overview, places: np.ndarray) -> str:
    """Some columns in words: a few by name, or how many grid cells."""
    if view.is_grid and len(places) > 1:
        return f"{len(places):,} of the {view.n_columns:,} cells"
    names = [view.names[place] for place in places[:_MOST_NAMES]]
    words = ", ".join(repr(shortened(n, 80)) if isinstance(n, str) else str(n) for n in names)
    if len(places) == 1:
        return f"{'cell' if view.is_grid else 'column'} {words}"
    if len(places) <= _MOST_NAMES:
        return f"columns {words}"
    return f"{len(places):,} columns ({words}, …)"


def _fill_notes(view: Overview, fills: list[Fill]) -> list[str]:
    notes = []
    for fill in fills[:_MOST_FILLS]:
        about = "" if view.scan._drawn[1] else "about "
        times = "once" if round(fill.count) == 1 and not about else f"{fill.count:,.0f} times"
        value = f"{fill.value:.0f}" if fill.value % 1 == 0 and abs(fill.value) < 1e12 else None
        notes.append(
            f"{value or format(fill.value, '.7g')} looks like a fill value: it occurs {about}"
            f"{times} in {_named(view, fill.places)}, apart from the other values. If it marks "
            "gaps, replace it with NaN."
        )
    if len(fills) > _MOST_FILLS:
        notes.append(f"{len(fills) - _MOST_FILLS:,} more values look like fill values.")
    return notes


def _row_numbers(view: Overview) -> np.ndarray:
    """The columns that are a run of whole numbers, each once, or that count the rows."""
    columns, drawn = view.columns, view.scan._drawn[0]
    n, span = columns["count"].astype(np.float64), columns["max"] - columns["min"] + 1
    is_run = (span == n) & np.isclose(columns["std"] ** 2, (n**2 - 1) / 12, rtol=1e-6)
    if isinstance(drawn.rows, np.ndarray) and len(drawn.rows) >= _FEWEST_ROWS:
        some = np.linspace(0, len(drawn.rows) - 1, _FEWEST_ROWS).astype(np.int64)
        offsets = drawn.rows[some].astype(np.float64) - drawn.positions[some, None]
        is_run[view.in_use] |= (offsets == offsets[0]).all(axis=0) & (span[view.in_use] > 1)
    return np.flatnonzero(is_run & (n >= _FEWEST_ROWS))


def _dominance_notes(view: Overview, explained: np.ndarray) -> list[str]:
    """A note if a few columns hold most of the variance, apart from those `explained`."""
    variance = np.nan_to_num(view.columns["std"].clip(max=LARGEST_VALUE) ** 2)
    variance[explained] = 0.0
    n_varying = np.count_nonzero(variance)
    if n_varying < 2:
        return []
    largest = np.argsort(-variance)[: np.clip(n_varying // 8, 1, _MOST_NAMES)]
    shares = np.cumsum(variance[largest]) / variance.sum()
    enough = np.flatnonzero(shares > (_DOMINANT if n_varying > 4 else 0.99))
    if not len(enough):
        return []
    whose = ", the columns above apart," if len(explained) else ""
    return [
        f"{percent(shares[enough[0]])} of the variance{whose} is in "
        f"{_named(view, largest[: enough[0] + 1])}, which will decide distances and components. "
        "If the units differ, fit with standardize=True."
    ]


def _gap_notes(view: Overview) -> list[str]:
    count, missing, scan = view.columns["count"], view.columns["missing"], view.scan
    notes = []
    if len(empty := np.flatnonzero(count == 0)):
        notes.append(f"There are no values at all in {_named(view, empty)}.")
    if len(gapped := np.flatnonzero((count > 0) & (missing > 0))):
        gapped = gapped[np.argsort(-missing[gapped], kind="stable")]
        if not scan.k:
            return [*notes, f"There are gaps in {_named(view, gapped)}."]
        n_rows = scan.n_samples - scan.sketch.n_samples
        notes.append(
            f"There are gaps in {_named(view, gapped)}: {n_rows:,} of {scan.n_samples:,} rows "
            f"({percent(n_rows / scan.n_samples)}) have one. Models skip those rows, unless they "
            'are given missing="available".'
        )
    return notes


def notes_on(view: Overview, fills: list[Fill]) -> list[str]:
    """All the notes, the gravest first."""
    notes, columns = _fill_notes(view, fills), view.columns
    if len(numbers := _row_numbers(view)):
        notes.append(
            f"The values of {_named(view, numbers)} look like row numbers. Do not fit on them."
        )
    notes += _dominance_notes(view, np.concatenate([numbers, *(fill.places for fill in fills)]))
    constant = np.flatnonzero((columns["min"] == columns["max"]) & (columns["count"] > 1))
    if len(constant):
        values = np.unique(columns["min"][constant])
        words = f"Every value is {number(values[0])}" if len(values) == 1 else "Nothing varies"
        notes.append(f"{words} in {_named(view, constant)}.")
    return notes + _gap_notes(view)
