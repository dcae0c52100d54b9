"""`update`: bringing a sketch up to date with an archive that has grown."""

import os
from typing import Any

from dask_sketch.features.base import Request
from dask_sketch.formats.opening import open_data
from dask_sketch.inputs.data import open_rows
from dask_sketch.loading import load
from dask_sketch.options import Options, generator
from dask_sketch.result import Sketch
from dask_sketch.sketching import passes
from dask_sketch.sketching.plain import run_pass
from dask_sketch.sources import origin
from dask_sketch.store.locations import PathLike


def update(
    sketch: Sketch | PathLike,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "skip",
    storage_options: dict[str, Any] | None = None,
) -> Sketch:
    """The sketch of all of `data`, reading only the rows appended since `sketch` was made.

    `data` and any `weights` cover the whole archive, old rows included. The old rows are not
    read, so a change to their values goes unnoticed; a change of shape or coordinates is refused.
    """
    old = (
        load(sketch, storage_options=storage_options)
        if isinstance(sketch, str | os.PathLike)
        else sketch
    )
    if not isinstance(old, Sketch):
        raise TypeError(f"update takes a Sketch and then the data, not {type(old).__name__}.")
    if old.privacy is not None:
        raise ValueError(
            "A private sketch cannot be updated: that would be a second release. Sketch the new "
            "rows privately with features=sketch.features, and merge the two."
        )
    was = old._origin
    if was is None:
        raise ValueError(
            "This sketch does not record which rows it holds: it was merged, subtracted, grouped, "
            "or read from chunks of unknown length. Sketch the new rows with "
            "features=sketch.features, and add the two."
        )
    if was["weighted"] != (weights is not None):
        need = "Pass weights for all the rows" if was["weighted"] else "Leave them out"
        raise ValueError(
            f"The sketch was made with{'' if was['weighted'] else 'out'} weights. {need}."
        )
    features = old.features
    options = Options(
        Request(), features, was["subsample"], was["sampling"], missing, generator(0), lazy=False
    )
    if isinstance(data, str | os.PathLike):
        data = open_data(data, storage_options=storage_options)
    dims = was["dims"] if hasattr(data, "dims") else None
    rows = open_rows(data, sample_dims=dims, weights=weights, like=features.layout)
    options.check(rows)
    new = origin.appended(rows, was)
    if new is None:
        return old
    sampling = options.sampling(features, rows.n_rows or 0)
    added = run_pass(new, passes.Summarise(features, sampling, missing), {}).overall
    passes.warn_skipped(added.n_skipped, added.n_rows)
    now = origin.describe(rows, was["subsample"], was["sampling"])
    return Sketch(features, old._totals + added, _origin=now)
