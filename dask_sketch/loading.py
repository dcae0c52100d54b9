"""`load`: a saved file back to the object that it was."""

from importlib import import_module
from typing import Any

from dask_sketch import store
from dask_sketch.store.locations import PathLike, shown

# A record's kind, up to any colon, names the class whose `_from_record` reads it.
_READERS = {
    "sketch": ("result", "Sketch"),
    "features": ("features.base", "FeatureMap"),
    "summary": ("summaries.base", "Summary"),
    "index": ("similarity.index", "SimilarityIndex"),
    "model": ("estimators.saving", "SaveableModel"),
}


def load(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Open a saved sketch, feature map, model, summary or index.

    A damaged file, or one from a newer format, raises `ValueError`. Nothing is unpickled.
    """
    record = store.read(path, storage_options=storage_options)
    reader = _READERS.get(record.kind.partition(":")[0])
    if reader is None:
        raise ValueError(
            f"{shown(path)} holds a {record.kind!r}, which `load` does not open. If a newer "
            "release saved it, upgrade dask-sketch."
        )
    module, name = reader
    try:
        return getattr(import_module(f"dask_sketch.{module}"), name)._from_record(record)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{shown(path)} is damaged: its parts do not fit together ({error}). Get another copy."
        ) from error
