"""Opening a path or URL as a lazy array, cube or frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dask_sketch.errors import MissingPathError
from dask_sketch.sources.arrays import chunked
from dask_sketch.store.locations import PathLike, resolve, shown


def open_data(
    path: PathLike,
    *,
    var: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Any:
    """Open data lazily, as `sketch` does when it is given a path."""
    fs, root = resolve(path, storage_options)
    if not fs.exists(root):
        raise MissingPathError(f"{shown(path)} does not exist. Check the path.")
    if root.endswith(".npy"):
        return chunked(np.load(root, mmap_mode="r"))
    if root.endswith(".nc"):
        dataset = xr.open_dataset(root, chunks={})
        return dataset if var is None else dataset[var]
    return zarr.open_array(root, mode="r")
