"""`load`: a saved file back to the object that it was."""

from typing import Any

from dask_sketch import store
from dask_sketch.store import kinds
from dask_sketch.store.checks import check
from dask_sketch.store.locations import PathLike, shown
from dask_sketch.store.schemas import schema_of


def load(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Open a saved sketch, feature map, model, summary or index.

    A damaged file, or one from a newer format, raises `ValueError`. Nothing is unpickled.

    Parameters
    ----------
    path : str or path-like
        What `save` wrote: a folder or URL.
    storage_options : dict, optional
        For fsspec, when `path` is a URL.

    Returns
    -------
    object
        An object of the class that was saved.

    Examples
    --------
    >>> import numpy as np, tempfile, dask_sketch as dsk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dsk.sketch(np.eye(4), k=2).save(f"{folder}/sketch.zarr")
    ...     dsk.load(f"{folder}/sketch.zarr").n_samples
    4
    """
    record = store.read(path, storage_options=storage_options)
    try:
        check(record, schema_of(record), {})
        return kinds.class_of(kinds.kind_of(record))._from_record(record)
    except kinds.UnknownKindError as error:
        raise ValueError(
            f"{shown(path)} holds a {error.args[0]!r}, which `load` does not open. If a newer "
            "release saved it, upgrade dask-sketch."
        ) from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{shown(path)} is damaged: its parts do not fit together ({error}). Get another copy."
        ) from error
