"""`Privacy`: the terms of a private release."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Literal

import numpy as np

from dask_sketch import limits
from dask_sketch.core.receipt import NEIGHBORS, Side, Unit, as_side
from dask_sketch.errors import check_choice, check_count, warn
from dask_sketch.privacy.accounting import (
    Cost,
    before_sampling,
    check_budget,
    check_number,
    gaussian_mu,
)
from dask_sketch.privacy.ledger import Ledger

_LARGEST = 1e50  # squares and products of public limits must stay inside floating point
_MOST_ROWS = 10**6  # of one person; times their number of rows, it must fit in int64
_WEAKEST_EPSILON, _WEAKEST_DELTA = 20.0, 1e-3  # that pass without a warning


@dataclass(frozen=True, repr=False)
class Privacy:
    """A request for (ε, δ)-differential privacy. Every argument must be public knowledge.

    Parameters
    ----------
    epsilon : float
        The privacy loss. Smaller is more private. Above 20 it protects nothing, and warns.
    delta : float, default 0
        0 gives Laplace noise. Above 0 gives Gaussian noise, which is much smaller. Keep it well
        below one over the number of rows. Above 0.001 it warns.
    bounds : (low, high), optional
        Each is a number, or one for each column; a series or `DataArray` is matched by name. Rows
        are clipped to this box. Loose bounds will do, but never compute them from the data.
    norm : float, optional
        Instead of `bounds`, a length to which longer rows are shortened.
    neighbors : {"add-remove", "replace"}, default "add-remove"
        The first hides whether a row, or a person, is there. The second hides only their values,
        and without `max_rows` makes the number of rows public.
    ledger : Ledger, optional
        A budget to charge.
    max_weight : float, optional
        Needed with `weights`. Larger weights are clipped to it.
    groups : list, optional
        Needed with `by`. The labels to release; rows with any other are left out.
    row_share : float, default 1
        Sketch a secret random share of the rows. It saves time, and costs accuracy.
    max_rows : int, optional
        Needed with `person`, and makes a person the unit of privacy. At most this many rows of
        each person are used, and the noise grows in proportion to it.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       chapters 7 and 8.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> dsk.Privacy(1.0, 1e-6, bounds=(0, 255), max_rows=5)
    Privacy(epsilon=1.0, delta=1e-06, bounds=(0.0, 255.0), max_rows=5)
    """

    epsilon: float
    delta: float = 0.0
    _: KW_ONLY
    bounds: Any = None
    norm: float | None = None
    neighbors: Literal["add-remove", "replace"] = "add-remove"
    ledger: Ledger | None = None
    max_weight: float | None = None
    groups: Any = None
    row_share: float = 1.0
    max_rows: int | None = None

    def __post_init__(self) -> None:
        epsilon, delta = check_budget(self.epsilon, self.delta)
        check_choice("neighbors", self.neighbors, NEIGHBORS)
        if self.bounds is not None and self.norm is not None:
            raise ValueError("Pass bounds or norm, not both.")
        if self.ledger is not None and not isinstance(self.ledger, Ledger):
            raise TypeError(
                f"ledger must be a Ledger, not {type(self.ledger).__name__}. Pass "
                "Ledger(path, epsilon, delta)."
            )
        row_share = check_number("row_share", self.row_share)
        if not 1e-9 <= row_share <= 1:
            raise ValueError(f"row_share must be from 1e-9 to 1, not {row_share}.")
        if self.max_rows is not None:
            vars(self)["max_rows"] = check_count("max_rows", self.max_rows, high=_MOST_ROWS)
            if row_share < 1:
                raise ValueError(
                    "row_share samples rows, which does not hide a person who has several. Leave "
                    "it out, and lower max_rows to use fewer rows."
                )
        vars(self).update(
            epsilon=epsilon,
            delta=delta,
            bounds=None if self.bounds is None else _check_bounds(self.bounds),
            norm=_check_limit("norm", self.norm),
            max_weight=_check_limit("max_weight", self.max_weight),
            groups=None if self.groups is None else _check_groups(self.groups),
            row_share=row_share,
        )
        _warn_if_meaningless(epsilon, delta)

    def _with(self, **changes: Any) -> Privacy:
        """A copy with other bounds, ledger or groups. Unlike `replace`, it repeats no warning."""
        if "bounds" in changes:
            changes["bounds"] = _check_bounds(changes["bounds"])
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def _unit(self) -> Unit:
        return Unit(self.neighbors, self.max_rows is not None)

    @property
    def _cost(self) -> Cost:
        """What a ledger is charged."""
        if not self.delta:
            return Cost(self.epsilon, 0.0)
        if self.row_share == 1:
            return Cost(self.epsilon, self.delta, gaussian_mu(self.epsilon, self.delta))
        # Sampling lowers ε and δ, but by no known amount μ. So this μ takes no credit for it: it
        # is that of a survey at up to the whole budget, and of the last pass on all the rows.
        last = gaussian_mu(*before_sampling(self.epsilon, self.delta, self.row_share))
        return Cost(
            self.epsilon, self.delta, math.hypot(gaussian_mu(self.epsilon, self.delta), last)
        )

    def __repr__(self) -> str:
        given = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        return f"Privacy({', '.join(f'{n}={v!r}' for n, v, default in given if v != default)})"


@dataclass(frozen=True, repr=False)
class NotSaved:
    """What a loaded private model has as its `privacy`. A clone has it too, and cannot be fit."""

    def refusal(self) -> ValueError:
        return ValueError(
            "This model is private, but its Privacy and ledger were not saved with it, so a new "
            "fit would be exact and uncharged. Call set_params(privacy=Privacy(...)) first, or "
            "set_params(privacy=None) to fit without privacy."
        )

    def __repr__(self) -> str:
        return "<not saved: set a Privacy, or None, before fitting again>"


def _warn_if_meaningless(epsilon: float, delta: float) -> None:
    if epsilon > _WEAKEST_EPSILON:
        warn(
            f"epsilon={epsilon:g} is so large that it protects nothing: a release may show for "
            "certain whether someone is in the data. Usual values are from 0.1 to 10."
        )
    if delta > _WEAKEST_DELTA:
        warn(
            f"delta={delta:g} is so large that it protects nothing: it allows that share of the "
            "rows to be published as they are. Keep it well below one over the number of rows, "
            "such as 1e-6."
        )


def _check_limit(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not 1 / _LARGEST <= check_number(name, value) <= _LARGEST:
        raise ValueError(f"{name} must be positive and finite (1e-50 to 1e50), not {value}.")
    return float(value)


class LabelledSide(tuple[float, ...]):
    """One side of a box, which remembers the series or `DataArray` that it came as."""

    labelled: Any


def _is_labelled(side: Any) -> bool:
    if hasattr(side, "dims"):
        return bool(side.dims)
    return hasattr(side, "iloc") and side.ndim == 1 and list(side.index) != list(range(len(side)))


def _side(given: Any) -> Side:
    if not _is_labelled(given):
        return given if isinstance(given, LabelledSide) else as_side(given)
    side = LabelledSide(np.ravel(as_side(given)).tolist())
    side.labelled = given.copy()
    return side


def _sides(low: Any, high: Any) -> tuple[Side, Side]:
    if _is_labelled(low) and _is_labelled(high) and type(low) is type(high):
        high = high.reindex_like(low)
        high = high.transpose(*low.dims) if hasattr(high, "dims") else high
    return _side(low), _side(high)


def _check_bounds(bounds: Any) -> tuple[Side, Side]:
    try:
        low, high = _sides(*(() if isinstance(bounds, str | dict) else bounds))
        widths = np.subtract(high, low) if np.abs(np.r_[low, high]).max() <= _LARGEST else None
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be (low, high), each a number or one number for each column, such as "
            "bounds=(0, 255) or bounds=([0, -90], [120, 90])."
        ) from None
    if widths is None:
        raise ValueError("bounds must be finite, and within ±1e50. Loose bounds will do.")
    if widths.min() < 0 or widths.max() < 1 / _LARGEST:
        raise ValueError("bounds are reversed or empty. Pass (low, high), with low below high.")
    return low, high


def _check_groups(groups: Any) -> tuple[Any, ...]:
    if isinstance(groups, str | bytes) or not isinstance(groups, Iterable):
        raise TypeError(f"groups must be a list of labels, not {groups!r}.")
    labels = tuple(map(_plain, groups))
    check_count("The number of groups", len(labels), high=limits.MAX_GROUPS)
    if len(set(labels)) < len(labels):
        raise ValueError("groups names a label twice. List each once.")
    return labels


def _plain(label: Any) -> Any:
    """A label as the keys of a grouped sketch have it."""
    if isinstance(label, np.datetime64):
        import pandas as pd

        return pd.Timestamp(label)
    return label.item() if isinstance(label, np.generic) else label
