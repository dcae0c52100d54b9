"""What a sketch remembers of its source, so that it can later read only what was appended."""

from typing import Any

from dask_sketch.sources import coordinates
from dask_sketch.sources.rows import Rows
from dask_sketch.store import Record


def _digest(rows: Rows, shape: list[int]) -> dict[str, str]:
    """A hash of each index coordinate, over the leading `shape` of the sample dimensions."""
    if rows.template is None:
        return {}
    digests = {}
    for dim, length in zip(rows.template.dims, shape, strict=True):
        if dim in rows.template.coords:
            labels = rows.template[dim][:length]
            if labels.dtype.kind == "M":  # the unit depends on who decoded the file
                labels = labels.astype("datetime64[us]")
            coordinate = coordinates.encode(labels)
            digests[dim] = Record(coordinate.encoding, {}, {"": coordinate.values}).digest()
    return digests


def describe(rows: Rows, subsample: Any, scheme: str) -> dict[str, Any] | None:
    """The extent of `rows`, as JSON. It holds no path, so no credentials either."""
    if rows.n_rows is None or rows.groups is not None:
        return None
    shape = [int(length) for length in rows.shape]
    return {
        "shape": shape,
        "dims": None if rows.template is None else list(rows.template.dims),
        "coords": _digest(rows, shape),
        "weighted": rows.weights is not None,
        "subsample": subsample if subsample in (None, "auto") else int(subsample),
        "sampling": scheme,
    }
