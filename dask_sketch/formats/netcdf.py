"""NetCDF 3 and 4."""

import math
import uuid
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import xarray as xr

from dask_sketch.formats.contents import choose, dataset_entries, decoded
from dask_sketch.formats.location import Location
from dask_sketch.sources.arrays import CHUNK_BYTES

# Each is turned off by name, as `open_groups` ignores `decode_cf=False` in xarray 2025.10.
_DECODERS = (
    "concat_characters",
    "decode_coords",
    "decode_timedelta",
    "decode_times",
    "mask_and_scale",
)


def _chunks(variable: xr.Variable) -> dict[Any, int]:
    """Whole stored chunks, joined from the last axis to the first until they are worth a task."""
    chunks = list(variable.encoding.get("chunksizes") or ())
    if len(chunks) != variable.ndim:
        chunks = [1] * variable.ndim
    for axis in reversed(range(variable.ndim)):
        room = max(1, CHUNK_BYTES // (math.prod(chunks) * variable.dtype.itemsize))
        chunks[axis] = max(1, min(chunks[axis] * room, variable.shape[axis]))
    return dict(zip(variable.dims, chunks, strict=True))


def _lazy(dataset: xr.Dataset) -> xr.Dataset:
    arrays = {
        name: array.variable.chunk(_chunks(array.variable), name=f"read-netcdf-{uuid.uuid4().hex}")
        for name, array in dataset.data_vars.items()
        if array.ndim
    }
    return dataset.assign(arrays)


def _groups(place: Location, magic: bytes) -> dict[str, xr.Dataset]:
    source = place.path if place.is_local else place.fs.open(place.path, "rb")
    raw: dict[str, Any] = dict.fromkeys(("cache", *_DECODERS), False)
    if not magic.startswith(b"CDF"):
        return xr.open_groups(source, engine="h5netcdf", phony_dims="sort", **raw)
    if not magic.startswith(b"CDF\x05"):
        return {"/": xr.open_dataset(source, engine="scipy", **raw)}
    if not (place.is_local and find_spec("netCDF4")):
        raise ValueError("the CDF-5 variant needs a local file and `pip install netCDF4`")
    return {"/": xr.open_dataset(source, engine="netcdf4", **raw)}


def open_netcdf(place: Location, var: str | Sequence[str] | None, magic: bytes) -> Any:
    """A lazy `Dataset`, or the `DataArray` that `var` names. `magic` is the file's first bytes."""
    try:
        groups = _groups(place, magic)
    except PermissionError:
        raise
    except (IndexError, KeyError, OSError, TypeError, ValueError) as error:
        raise ValueError(f"{place} cannot be read as NetCDF: {error}. Check the file.") from error
    entries = []
    for name, raw in groups.items():
        for encoding in (raw.encoding, *(variable.encoding for variable in raw.variables.values())):
            encoding.pop("source", None)  # a URL can carry credentials
        shared = {
            key: coordinate
            for key, coordinate in groups["/"].coords.variables.items()
            if key not in raw.variables and raw.sizes.get(key) == coordinate.size
        }
        entries += dataset_entries(_lazy(decoded(raw.assign_coords(shared))), name.strip("/"))
    return choose(entries, var, place)
