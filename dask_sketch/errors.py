"""The project's own errors and warnings, and the checks that arguments share."""

import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# The lists that `warn` adds its messages to: one for each `recorded_warnings` that is open.
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class SketchWarning(UserWarning):
    """Something that affects the answer: skipped rows, or a sketch unfit for the request.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", dsk.SketchWarning)
    ...     dsk.sketch([[0.0], [1.0], [float("nan")]], k=1).n_skipped
    1
    """


class MissingPathError(FileNotFoundError, ValueError):
    """A path or URL leads nowhere."""


class PathExistsError(FileExistsError, ValueError):
    """Writing would replace something, and that was not asked for."""


def warn(message: str) -> None:
    """Issue a `SketchWarning` that points at the user's line, not at ours."""
    package = os.path.dirname(__file__) + os.sep
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and _is_ours(frame, package):
        frame, level = frame.f_back, level + 1
    for messages in _RECORDS.get():
        messages.append(message)
    warnings.warn(message, SketchWarning, stacklevel=level)


def _is_ours(frame: Any, package: str) -> bool:
    """Whether `frame` runs our code, or a method that `dataclass` wrote for a class of ours."""
    filename, module = frame.f_code.co_filename, str(frame.f_globals.get("__name__"))
    is_generated = filename == "<string>" and module.startswith("dask_sketch.")
    return is_generated or filename.startswith(package)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list of the messages that `warn` gets meanwhile. They are issued as usual too."""
    messages: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), messages))
    try:
        yield messages
    finally:
        _RECORDS.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Neither issue nor record a `SketchWarning`: for trials, and for work that is repeated."""
    token = _RECORDS.set(())
    try:
        with warnings.catch_warnings(action="ignore", category=SketchWarning):
            yield
    finally:
        _RECORDS.reset(token)


def warn_unused(names: Collection[str], reason: str) -> None:
    """Say that the options in `names`, if there are any, have no effect, and why."""
    if names:
        verb, them = ("has", "it") if len(names) == 1 else ("have", "them")
        warn(f"{', '.join(names)} {verb} no effect {reason}. Leave {them} out.")


def check_count(name: str, value: Any, *, low: int = 1, high: int | None = None) -> int:
    """`value` as an int, if it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    count = int(value)
    if count < low:
        raise ValueError(f"{name} must be at least {low}, not {count}.")
    if high is not None and count > high:
        raise ValueError(f"{name} is {count:,}, past the limit of {high:,}. Ask for less.")
    return count


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_number(name: str, value: Any, low: float, high: float, ends: str = "()") -> float:
    """`value` as a float, if it lies in the interval whose brackets are `ends`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    closed = (number == low and ends[0] == "[") or (number == high and ends[1] == "]")
    if not (low < number < high or closed):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {number:g}.")
    return number
