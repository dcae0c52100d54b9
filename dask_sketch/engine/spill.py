"""Values that wait on disk between tasks, since dask's local schedulers never spill."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple


class Spilled(NamedTuple):
    """Where a value lies."""

    path: str
    start: int


def spill(values: Sequence[Any], folder: str | None) -> list[Any]:
    """Write `values` to one new file in `folder`, for `restore`. With no folder, keep them."""
    if folder is None:
        return list(values)
    handle, path = tempfile.mkstemp(dir=folder)
    places = []
    with os.fdopen(handle, "wb") as file:
        for value in values:
            places.append(Spilled(path, file.tell()))
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
    return places


def restore(item: Any) -> Any:
    """The value behind an item of `spill`. The file is this run's own, in a private folder."""
    if not isinstance(item, Spilled):
        return item
    with open(item.path, "rb") as file:
        file.seek(item.start)
        return pickle.load(file)
