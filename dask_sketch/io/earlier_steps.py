"""A warning for private releases of rows that passed through a step fitted without privacy.

Such a step lets one row change all the others, which no noise scale allows for. A private model is
handed only the step's result, so the step is found in two ways: in a scikit-learn pipeline that is
being fitted, and among the results that `VariableFeatures` has noted.
"""

import sys
import weakref
from collections.abc import Iterator
from contextlib import suppress
from types import FrameType
from typing import Any

from dask_sketch.errors import warn

_made_by: dict[int, str] = {}  # the name of the step that made each living result, by its id


def note_result(step: Any, result: Any) -> None:
    """Remember that `step` made `result` of the same rows that it was fitted to."""
    with suppress(TypeError):  # a container that has no weak references cannot be followed
        weakref.finalize(result, _made_by.pop, id(result), None)
        _made_by[id(result)] = type(step).__name__


def warn_of_earlier_steps(data: Any) -> None:
    """Warn if `data`, which is about to be released privately, came from such a step."""
    names = [type(step).__name__ for step in _steps_before_privacy() if _shows_the_rows(step)]
    if not names and id(data) in _made_by:
        names = [_made_by[id(data)]]
    if names:
        warn(
            f"These rows come from {' and '.join(dict.fromkeys(names))}, fitted to them without "
            "privacy, so one row can change all the others and the guarantee does not hold. Fit "
            "earlier steps to public rows (in a pipeline, wrap them in sklearn's FrozenEstimator), "
            "or give them privacy= too. To scale the columns privately, pass standardize=True."
        )


def _shows_the_rows(step: Any) -> bool:
    """Whether fitting `step` learns something from the rows, and adds no noise to it."""
    if not hasattr(step, "fit") or type(step).__name__ == "FrozenEstimator":
        return False  # a pipeline also takes "passthrough" and None
    if hasattr(step, "steps"):
        return any(_shows_the_rows(inner) for _, inner in step.steps)
    if getattr(step, "privacy", None) is not None:
        return False
    needs_fit = not hasattr(step, "__sklearn_tags__") or step.__sklearn_tags__().requires_fit
    return bool(getattr(step, "_learns_from_rows", needs_fit))


def _steps_before_privacy() -> Iterator[Any]:
    """The steps that precede a private one, in each pipeline that has called this."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "sklearn.pipeline":
            steps = [step for _, step in getattr(frame.f_locals.get("self"), "steps", ())]
            private = [place for place, step in enumerate(steps) if _holds_privacy(step)]
            yield from steps[: max(private, default=0)]
        frame = frame.f_back


def _holds_privacy(step: Any) -> bool:
    """Whether `step`, or an estimator inside it, has been given a `privacy`."""
    parameters = step.get_params() if hasattr(step, "get_params") else {}
    return any(
        name.rpartition("__")[2] == "privacy" and value is not None
        for name, value in parameters.items()
    )
