"""Arrays in a file that the user holds open: h5py's, h5netcdf's, netCDF4's and SciPy's.

HDF5 reads the parts of a dataset that are not there as its fill value, so those are warned of.
"""

import copy
import math
import os
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from dask_sketch.errors import warn
from dask_sketch.rows.blocks import Rows
from dask_sketch.sources.arrays import CHUNK_BYTES, chunked, open_array
from dask_sketch.sources.missing import PACKING, decoder_for

_LIBRARIES = ("h5py", "h5netcdf", "netCDF4", "scipy.io")
_NETCDF_LOCK = threading.Lock()  # the C library must not be entered by two threads
_MOST_RUN_BYTES = 2**28  # in a run of rows that takes in whole stored chunks


def _is_found(source: str, virtual: str) -> bool:
    """Whether HDF5 finds a source of the file `virtual`, in the places where it looks."""
    if source == "." or "%b" in source:  # the same file, or a pattern for as many as there are
        return True
    beside = os.path.dirname(os.path.abspath(virtual))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", beside).split(os.pathsep)
    name = os.path.basename(source) if os.path.isabs(source) else source
    places = [source, *(os.path.join(folder, name) for folder in (*prefixes, beside))]
    return any(map(os.path.exists, places))


def _what_is_absent(dataset: Any) -> str | None:
    if dataset.is_virtual:
        files = sorted({source.file_name for source in dataset.virtual_sources()})
        lost = [name for name in files if not _is_found(name, dataset.file.filename)]
        if not lost:
            return None
        return f"{len(lost):,} of its {len(files):,} source files, such as {lost[0]!r}, are absent"
    if dataset.chunks is None:
        stored = dataset.external or dataset.id.get_storage_size()
        return None if stored else "its values were never written"
    total = math.prod(
        math.ceil(n / step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)
    )
    absent = total - dataset.id.get_num_chunks()
    return f"{absent:,} of {total:,} chunks were never written" if absent > 0 else None


def warn_of_unwritten(dataset: Any, *, netcdf: bool = False) -> None:
    """Say what an `h5py.Dataset` lacks, unless it is read as gaps, which are counted anyway."""
    # Through a file object, the index of the chunks could take a request for each.
    if dataset.dtype.kind not in "iuf" or not dataset.size or dataset.file.driver == "fileobj":
        return
    fill = np.array([dataset.fillvalue], dataset.dtype)
    decoder = decoder_for(dataset.dtype, dataset.attrs, netcdf=netcdf)
    if np.isnan(decoder(fill) if decoder else fill).all():
        return
    if absent := _what_is_absent(dataset):
        warn(
            f"{dataset.name!r} in {dataset.file.filename}: {absent}. Those cells are read as the "
            f"fill value, {fill[0]}. If they are not data, select the rows that are."
        )


def library_of(data: Any) -> str | None:
    """Which of the libraries for HDF5 and NetCDF made `data`. None of them is imported."""
    modules = [f"{kind.__module__}." for kind in type(data).__mro__]
    return next((n for n in _LIBRARIES if any(m.startswith(f"{n}.") for m in modules)), None)


def is_stored(data: Any) -> bool:
    """Whether `data` is an array in an open file."""
    return library_of(data) is not None and len(getattr(data, "shape", None) or ()) > 0


def _is_one_file(variable: Any) -> bool:
    """Whether a netCDF4 variable is a file's, as opposed to an `MFDataset`'s."""
    return hasattr(type(variable), "chunking")


def _attrs(array: Any) -> dict[str, Any]:
    if hasattr(array, "ncattrs"):
        attrs = {name: getattr(array, name) for name in array.ncattrs()}
        wanted = getattr(array, "scale", True)  # `set_auto_scale(False)` asks for stored units
        return {key: value for key, value in attrs.items() if wanted or key not in PACKING}
    if library_of(array) == "scipy.io":
        return {key: value for key, value in vars(array).items() if key != "data"}
    return dict(getattr(array, "attrs", {}))


def check_written(array: Any) -> None:
    """Warn if part of an array in an open file is absent, and will pass for data."""
    if library_of(array) == "h5py":
        warn_of_unwritten(array, netcdf="DIMENSION_LIST" in array.attrs)


class StoredArray:
    """Reads and decodes what is sliced from it, and nothing else."""

    def __init__(self, array: Any) -> None:
        self._library, attrs = library_of(array), _attrs(array)
        self._array = array.data if self._library == "scipy.io" else array
        self.shape = tuple(map(int, array.shape))
        self.chunks = getattr(array, "chunks", None)
        stored = np.dtype(self._array.dtype)
        if self._library == "netCDF4" and _is_one_file(array):
            self.chunks = found if isinstance(found := array.chunking(), list) else None
        elif self._library == "netCDF4":
            stored, attrs = np.dtype(np.float64), {}
        netcdf = self._library != "h5py" or "DIMENSION_LIST" in attrs
        self._decoder = decoder_for(stored, attrs, netcdf=netcdf)
        self.dtype = self._decoder.dtype if self._decoder else stored.newbyteorder("=")

    def through(self, array: Any) -> "StoredArray":
        """The same, with its stored values read from `array`."""
        other = copy.copy(self)
        other._array = array
        return other

    def _stored(self, key: Any) -> np.ndarray:
        array = self._array
        if self._library != "netCDF4":
            return array[key]
        with _NETCDF_LOCK:
            if not _is_one_file(array):  # it decodes each file by that file's own attributes
                return np.ma.filled(array[key].astype(np.float64), np.nan)
            mask, scale = array.mask, array.scale
            array.set_auto_maskandscale(False)
            try:
                return array[key]
            finally:
                array.set_auto_mask(mask)
                array.set_auto_scale(scale)

    def __getitem__(self, key: Any) -> np.ndarray:
        values = self._stored(key)
        return self._decoder(values) if self._decoder else np.asarray(values, self.dtype)


def _computed(result: da.Array, columns: Sequence[Any] | None, name: str) -> np.ndarray:
    return result.compute(scheduler="threads")


def open_stored(data: Any) -> Rows:
    """Like a memory map: read a run at a time, in this process, and results are computed at once.

    The file may be closed later, and an open one cannot be sent to workers.
    """
    array = StoredArray(data)
    row_bytes = max(math.prod(array.shape[1:]) * array.dtype.itemsize, 8)
    step = array.chunks[0] if array.chunks and array.chunks[0] * row_bytes <= _MOST_RUN_BYTES else 1
    length = step * max(1, CHUNK_BYTES // (step * row_bytes))
    rows = open_array(chunked(array, chunks=(length,)), numeric=True)
    return replace(rows, wrap=_computed, in_memory=True)
