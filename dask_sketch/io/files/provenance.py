"""Which files a result is read from, so that it is never written over them."""

import os
import pickle
import threading
from contextlib import suppress
from typing import Any

import cloudpickle
import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, ZipStore

from dask_sketch.io.tables.common import SOURCE
from dask_sketch.store.locations import Location

_LONGEST_PATH = 4096
_OPAQUE = (np.ndarray, pd.DataFrame, pd.Series, pd.Index, type(threading.Lock()))


def path_of(array: zarr.Array) -> str | None:
    """Where `array` is on its file system."""
    store = array.store
    if isinstance(store, ZipStore):
        return os.path.realpath(store.path)
    if isinstance(store, LocalStore):
        return os.path.realpath(store.root / array.path)
    return f"{store.path}/{array.path}".rstrip("/") if isinstance(store, FsspecStore) else None


def is_within(inner: str, outer: str) -> bool:
    """Whether the path `inner` is `outer`, or lies under it."""
    return f"{inner.strip('/')}/".startswith(f"{outer.strip('/')}/")


class _Finder(cloudpickle.Pickler):
    """Pickling is the one public way to reach every object in a graph, whoever built it."""

    def __init__(self) -> None:
        super().__init__(self)
        self.arrays: list[zarr.Array] = []
        self.paths: set[str] = set()

    def write(self, content: bytes) -> None:
        """The pickle itself is not wanted."""

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, zarr.Array):
            self.arrays.append(value)
        elif isinstance(value, np.memmap | str | os.PathLike):
            text = str(value.filename if isinstance(value, np.memmap) else value)
            if "/" in text and "\0" not in text and len(text) < _LONGEST_PATH:
                self.paths.add(text)
        elif not isinstance(value, _OPAQUE):
            return None
        return 0


def _find(result: Any) -> _Finder:
    finder = _Finder()
    if dask.is_dask_collection(result):
        # A frame is an expression, which holds its paths without being turned into a graph.
        with suppress(pickle.PicklingError, TypeError):  # such as an open file: keep what was found
            finder.dump(getattr(result, "expr", None) if hasattr(result, "divisions") else result)
    elif isinstance(result, pd.DataFrame | pd.Series):
        finder.paths.update(np.ravel(result.attrs.get(SOURCE, "")).tolist())
    elif isinstance(result, xr.DataArray | xr.Dataset):
        finder.paths.add(str(result.encoding.get("source", "")))
    elif isinstance(result, np.memmap | zarr.Array):
        finder.persistent_id(result)
    return finder


def reads_from(result: Any, target: Location | zarr.Array) -> bool:
    """Whether writing at `target` would change what `result` is read from."""
    found = _find(result)
    if isinstance(target, zarr.Array):
        return any(a.store is target.store and a.path == target.path for a in found.arrays)
    arrays = [path for array in found.arrays if (path := path_of(array))]
    paths = [path.rpartition("://")[2] for path in found.paths if path]
    if target.is_local:
        paths = [os.path.realpath(path) for path in paths if os.path.exists(path)]
    return any(is_within(path, target.path) for path in arrays + paths) or any(
        is_within(target.path, path) for path in arrays
    )
