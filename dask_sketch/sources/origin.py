"""What a sketch remembers of its source, so that it can later read only what was appended."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.rows import spot_checks
from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.grid import Box
from dask_sketch.sources import coordinates
from dask_sketch.store import Record

AGAIN = "Sketch it again from the start."
_MOST_LABELS = 4096  # hashed of those that are not an index coordinate, as text is slow


def _hash_labels(labels: xr.DataArray) -> str:
    if labels.dtype.kind == "M":  # the unit depends on who decoded the file
        labels = labels.astype("datetime64[us]")
    coordinate = coordinates.encode(labels)
    values = coordinate.values
    if values.dtype.kind in "iu":
        values = values.astype(np.int64)
    elif values.dtype.kind == "U":  # a longer label widens the whole array
        values = np.array(values.tolist(), str)
    return Record(coordinate.encoding, {}, {"": values}).digest()


def _coords(rows: Rows, shape: list[int]) -> dict[str, str]:
    """A hash of each index coordinate, over the leading `shape` of the sample dimensions."""
    if rows.template is None:
        return {}
    return {
        dim: _hash_labels(rows.template[dim][:length])
        for dim, length in zip(rows.template.dims, shape, strict=True)
        if dim in rows.template.coords and rows.template[dim].chunks is None
    }


def _other_labels(rows: Rows, shape: list[int]) -> dict[str, str]:
    """The same for a frame's index, and for other coordinates that are in memory."""
    found: dict[str, tuple[Any, int]] = {}
    if rows.index is not None and not isinstance(rows.index, pd.RangeIndex):
        found["index"] = rows.index, shape[0]
    for name, labels in ({} if rows.template is None else rows.template.coords).items():
        if labels.ndim == 1 and name not in labels.dims and labels.chunks is None:
            found[str(name)] = labels.variable, shape[rows.template.dims.index(labels.dims[0])]
    return {
        name: _hash_labels(xr.DataArray(np.asarray(labels[: n : n // _MOST_LABELS + 1])))
        for name, (labels, n) in found.items()
    }


def describe(rows: Rows, subsample: Any, scheme: str) -> dict[str, Any] | None:
    """The extent of `rows`, as JSON. It holds no path, so no credentials either."""
    if rows.n_rows is None or rows.groups is not None:
        return None
    shape = [int(length) for length in rows.shape]
    return {
        "shape": shape,
        "dims": None if rows.template is None else list(rows.template.dims),
        "coords": _coords(rows, shape),
        "labels": _other_labels(rows, shape),
        "weighted": rows.weights is not None,
        "subsample": subsample if subsample in (None, "auto") else int(subsample),
        "sampling": scheme,
    }


def with_spots(
    origin: dict[str, Any], hashes: spot_checks.Hashes, chosen: list[Box]
) -> dict[str, Any]:
    """`origin` with a spot check of the rows that it covers."""
    return origin | {
        "spots": list(map(spot_checks.to_json, chosen)),
        "digest": hashes.digest(chosen),
    }


def check_covers(rows: Rows, origin: dict[str, Any]) -> None:
    """Refuse `rows` unless their shape and labels begin as `origin` has them. Nothing is read."""
    dims = None if rows.template is None else list(rows.template.dims)
    if origin["dims"] is None and dims == ["obs"]:  # as AnnData was once read, with no labels
        rows, dims = replace(rows, template=None), None
    if rows.n_rows is None:
        raise ValueError(
            "update cannot tell the new rows from the old in chunks of unknown length, such as "
            "those of a dask frame, a large table or a folder of tables. Sketch the new rows with "
            "features=sketch.features (--features), and merge the two."
        )
    if dims != origin["dims"] or len(rows.shape) != len(origin["shape"]):
        raise ValueError(
            "The data is not laid out as it was when it was sketched: its sample dimensions "
            "differ. Open it the same way as then."
        )
    old = origin["shape"]
    changed = [axis for axis, length in enumerate(old) if rows.shape[axis] != length]
    if len(changed) > 1 or any(rows.shape[axis] < old[axis] for axis in changed):
        raise ValueError(
            f"The rows had shape {tuple(old)} and now have {rows.shape}, which appending along "
            f"one dimension cannot give. {AGAIN}"
        )
    now, others = _coords(rows, old), _other_labels(rows, old)
    lazy = {dim for dim in dims or () if rows.template[dim].chunks is not None}
    moved = [d for d in {*now, *origin["coords"]} - lazy if now.get(d) != origin["coords"].get(d)]
    moved += [
        n for n, digest in origin.get("labels", {}).items() if others.get(n, digest) != digest
    ]
    if moved:
        what = "The index" if rows.template is None else f"Coordinate {min(moved)!r}"
        raise ValueError(
            f"{what} no longer begins with the values that were sketched, so rows could be missed "
            f"or counted twice. {AGAIN}"
        )


def between(rows: Rows, before: list[int], after: list[int]) -> Rows:
    """The rows that came when the shape grew from `before` to `after`, along one dimension."""
    window = tuple(range(a if a < b else 0, b) for a, b in zip(before, after, strict=True))
    return replace(rows, window=window, first_position=prod(before))
