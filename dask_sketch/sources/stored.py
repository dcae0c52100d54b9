"""Arrays in a file that the user holds open: h5py's, h5netcdf's, netCDF4's and SciPy's."""

import copy
import threading
from typing import Any

import numpy as np

from dask_sketch.sources.missing import PACKING, decoder_for
from dask_sketch.sources.unwritten import warn_of_unwritten

_LIBRARIES = ("h5py", "h5netcdf", "netCDF4", "scipy.io")
_NETCDF_LOCK = threading.Lock()  # the C library must not be entered by two threads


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
