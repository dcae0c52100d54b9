"""Noticing that a table's row numbers, ids or serial dates outweigh its measurements."""

import re

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.space import Pilot
from dask_sketch.sources.columns import is_id, listed

_DOMINANT = 0.5  # of the variance: the rest then count for less than these columns do
_NOTABLE = 0.02  # a column with less than this share is not looked at
_FEWEST_ROWS = 10  # fewer can be in order by chance
_COUNTER = re.compile(r"index|idx|row([ _]?(no|num|number))?|nr|no\.?|#|unnamed: \d+", re.I)
_TIME = re.compile(r"date|time|day|epoch|serial|(^|_)(ts|at|dt)$", re.I)
_SHEET_DAYS = 18_264, 55_153  # 1950 and 2051, as spreadsheets count
_RECENT_SHEET_DAYS = 36_526, 47_484  # 2000 and 2030: few amounts keep to so narrow a range
_UNIX_SECONDS = 6e8, 2.6e9  # 1989 to 2052


def _within(values: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= values.min() and values.max() <= limits[1])


def _is_ordered(values: np.ndarray) -> bool:
    """Whether the values rise, or fall, but for a few fresh starts as where files were joined."""
    steps = np.sign(np.diff(values))
    return bool(abs(steps.sum()) >= 0.9 * np.count_nonzero(steps) >= 0.9 * (_FEWEST_ROWS - 1))


def _is_date(name: str, values: np.ndarray, whole: bool) -> bool:
    if whole and _within(values, (19000101, 21001231)):  # as in 20240131
        months, days = values // 100 % 100, values % 100
        return _within(months, (1, 12)) and _within(days, (1, 31))
    unix = any(_within(values / 1000**power, _UNIX_SECONDS) for power in range(4))
    if _TIME.search(name) or _is_ordered(values):
        return unix or _within(values, _SHEET_DAYS)
    narrow = values.max() < 1.2 * values.min()
    return whole and ((unix and narrow) or _within(values, _RECENT_SHEET_DAYS))


def _is_serial(name: str, values: np.ndarray, n_rows: float) -> bool:
    whole = bool((values == values.round()).all())
    if whole and (is_id(name) or _COUNTER.fullmatch(name)):
        return True
    if len(values) < _FEWEST_ROWS:
        return False
    if whole and len(np.unique(values)) == len(values):
        span = (np.ptp(values) + 1) / n_rows
        if abs(span - 1) < 0.1 or (span < 100 and _is_ordered(values)):  # some may be deleted
            return True
    return _is_date(name, values, whole)


def warn_of_row_numbers(features: FeatureMap, pilot: Pilot, n_rows: float) -> None:
    """Name the columns of a table that only number or date its rows, if they dominate."""
    layout = features.layout
    if layout is None or layout.container != "table" or pilot.is_sparse or features.n_columns < 2:
        return
    shares = pilot.variance / features.space.scale**2
    shares, names = shares / (shares.sum() or 1), layout.kept_names
    notable = np.flatnonzero(shares > _NOTABLE).tolist()
    found = [at for at in notable if _is_serial(names[at], pilot.rows[:, at], n_rows)]
    if shares[found].sum() > _DOMINANT + 1e-6:  # one of two standardized columns has just half
        warn(
            f"The column(s) {listed([names[at] for at in found])} look like row numbers, ids or "
            f"serial dates, and make up {shares[found].sum():.0%} of the squared distances between "
            "rows, so the result mostly follows them. Choose the others with columns= (--columns), "
            "or pass standardize=True (--standardize)."
        )
