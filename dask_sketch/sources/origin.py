"""What a sketch remembers of its source, so that it can later read only what was appended."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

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
            values = coordinate.values
            if values.dtype.kind in "iu":
                values = values.astype(np.int64)
            elif values.dtype.kind == "U":  # a longer label widens the whole array
                values = np.array(values.tolist(), str)
            digests[dim] = Record(coordinate.encoding, {}, {"": values}).digest()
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


def appended(rows: Rows, origin: dict[str, Any]) -> Rows | None:
    """The rows that `origin` does not cover, or None if there are none. Nothing is read."""
    again = "Sketch it again from the start."
    dims = None if rows.template is None else list(rows.template.dims)
    if rows.n_rows is None or dims != origin["dims"] or len(rows.shape) != len(origin["shape"]):
        raise ValueError(
            "The data is not laid out as it was when it was sketched: its sample dimensions "
            "differ, or their lengths are unknown. Open it the same way as then."
        )
    old = origin["shape"]
    changed = [axis for axis, length in enumerate(old) if rows.shape[axis] != length]
    if len(changed) > 1 or any(rows.shape[axis] < old[axis] for axis in changed):
        raise ValueError(
            f"The rows had shape {tuple(old)} and now have {rows.shape}, which appending along "
            f"one dimension cannot give. {again}"
        )
    now = _digest(rows, old)
    for dim in {*now, *origin["coords"]}:
        if now.get(dim) != origin["coords"].get(dim):
            raise ValueError(
                f"Coordinate {dim!r} no longer begins with the values that were sketched, so rows "
                f"could be missed or counted twice. {again}"
            )
    if not changed:
        return None
    new = (slice(None),) * changed[0] + (slice(old[changed[0]], None),)
    return replace(
        rows,
        parts=tuple(part[new] for part in rows.parts),
        weights=None if rows.weights is None else rows.weights[new],
        first_position=prod(old),
    )
