"""Applying what an xarray variable declares missing, whether or not xarray has decoded it.

xarray masks `_FillValue` and `missing_value` alone, and only as it opens a file. Valid ranges,
nodata and NetCDF's default fill are left as numbers.
"""

from collections.abc import Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.sources import missing
from dask_sketch.sources.missing import Decoder, Interval, Packing

NO_DEFAULT_FILL = "no_default_fill"  # in an encoding: it is masked already, or never had one
_NOT_NETCDF = (NO_DEFAULT_FILL, "compressors", "compressor", "rasterio_dtype")
_NODATA_SLACK = 2.0**-21  # GDAL masks the floats that are within this share of its nodata
_PROBES, _PROBE_VALUES = 3, 2**16
_MOST_FLAGS = 16  # codes for gaps are few: MODIS's land products, which have the most, use seven
_MOST_STRAYS = 0.1  # a range that rules out more measurements than this does not describe them


def _from_netcdf(variable: xr.Variable) -> bool:
    """HDF5 files that are not NetCDF have no default fill, and no names for their dimensions."""
    encoding = variable.encoding
    plain = any(str(dim).startswith("phony_dim") for dim in variable.dims)
    return "dtype" in encoding and not plain and not any(key in encoding for key in _NOT_NETCDF)


def _stored_gaps(variable: xr.Variable, stored: np.dtype, packing: Packing) -> list[Interval]:
    """The fill values that xarray has not masked."""
    attrs, encoding = variable.attrs, variable.encoding
    gaps = missing.fills(_declared(variable), packing)
    if "rasterio_dtype" in encoding and stored.kind == "f":  # rioxarray masks only what is equal
        nodata = missing.fills({"nodata": (encoding | attrs).get("_FillValue")}, packing)
        gaps += [(n - _NODATA_SLACK * abs(n), n + _NODATA_SLACK * abs(n)) for n, _ in nodata]
    if _from_netcdf(variable):
        overridden = any(a.get("_FillValue") is not None for a in (attrs, encoding))
        gaps += missing.default_fill(stored, packing, overridden=overridden)
    return gaps


def _declared(variable: xr.Variable) -> dict[Any, Any]:
    return {k: v for k, v in variable.encoding.items() if k == "_Unsigned"} | variable.attrs


def _probe(variable: xr.Variable) -> np.ndarray:
    """A few runs of values, at places that do not depend on the chunks."""
    lengths: list[int] = []
    room = _PROBE_VALUES
    for size in reversed(variable.shape):
        lengths.insert(0, max(1, min(size, room)))
        room //= lengths[0]
    spare = np.subtract(variable.shape, lengths)
    starts = {tuple(spare * (2 * i + 1) // (2 * _PROBES)) for i in range(_PROBES)}
    runs = [variable[tuple(map(slice, at, np.add(at, lengths)))].data for at in sorted(starts)]
    return np.concatenate([np.ravel(run) for run in dask.compute(*runs)])


def _range_holds(variable: xr.Variable, name: Hashable, decoder: Decoder, private: bool) -> bool:
    """Whether a range describes an array that is not straight from a file.

    Arithmetic keeps attributes, so anomalies still carry the range of the temperatures. Codes
    for gaps take a few values outside a range; measurements that it no longer fits take many.
    """
    subject = "The data" if name is None else f"Variable {name!r}"
    stale = (
        f"{subject} declares a valid range, which may date from before it was computed, so the "
        "range is not applied. Mask with .where(...) if it holds, and delete the attribute."
    )
    if private:  # how a row is read may not depend on other rows
        warn(stale)
        return False
    values = _probe(variable)
    values = values[np.isfinite(values)]
    strays, counts = np.unique(values[np.isnan(decoder(values))], return_counts=True)
    if len(strays) <= _MOST_FLAGS:
        return True
    if np.sort(counts)[:-_MOST_FLAGS].sum() > _MOST_STRAYS * len(values):
        warn(stale)
        return False
    warn(
        f"{subject} has values outside its declared valid range, which are taken as missing. If "
        "the range dates from before the data was computed, delete the attribute."
    )
    return True


def decoder_of(
    variable: xr.Variable, name: Hashable = None, *, private: bool = False
) -> Decoder | None:
    """What is still to be done to `variable`'s values, if anything."""
    attrs, encoding, dtype = variable.attrs, variable.encoding, variable.dtype
    if dtype.kind not in "iuf" or not variable.size:
        return None
    stored = np.dtype(encoding.get("dtype", dtype))
    as_is = Packing(dtype.newbyteorder("="))
    if stored.kind in "iuf" and dtype.kind == "f" and not attrs.keys() & set(missing.PACKING):
        # xarray may have unpacked it, and what the attributes declare is in stored units.
        packing = Packing.of(stored, encoding)
        to_apply, now = as_is, packing.unpacked
    else:
        stored, packing = dtype, Packing.of(dtype, attrs)
        to_apply, now = packing, lambda interval: interval
        if packing.is_scaled and dtype.kind == "f" and "dtype" not in encoding:
            warn(
                "The data holds floats and has a scale_factor or add_offset, which is not applied: "
                "it may have been already. Use xarray.decode_cf, or delete the attribute."
            )
            to_apply = as_is
    gaps = [*map(now, _stored_gaps(variable, stored, packing))]
    outside = tuple(map(now, missing.out_of_range(_declared(variable), packing)))
    if outside and (
        "dtype" in encoding or _range_holds(variable, name, Decoder(outside, to_apply), private)
    ):
        gaps += outside
    return Decoder(tuple(gaps), to_apply) if gaps or to_apply != as_is else None


def applied(decoder: Decoder | None, values: Any) -> Any:
    """`values` decoded, lazily if they are lazy. Sparse chunks have no gaps to mark."""
    if decoder is None:
        return values
    if not isinstance(values, da.Array):
        return decoder(values)
    if not isinstance(da.utils.meta_from_array(values), np.ndarray):
        return values
    return values.map_blocks(decoder, meta=np.empty((0,) * values.ndim, decoder.dtype))


def masked(variable: xr.Variable) -> xr.Variable:
    """A variable straight from a file, with NaN in its gaps and no attribute left to go stale."""
    if (decoder := decoder_of(variable)) is None:
        return variable
    used = [k for k in variable.attrs if missing.is_fill(k) or k in missing.RANGES]
    unpacks = decoder.packing != Packing(variable.dtype.newbyteorder("="))
    if unpacks:
        used += missing.PACKING
    attrs = {key: value for key, value in variable.attrs.items() if key not in used}
    # As xarray does, so that it packs the values again if it is asked to save them.
    packing = [key for key in ("_FillValue", *missing.PACKING) if key in variable.attrs]
    moved = {key: variable.attrs[key] for key in packing if key in used and unpacks}
    encoding = variable.encoding | moved | {NO_DEFAULT_FILL: True}
    return xr.Variable(variable.dims, applied(decoder, variable.data), attrs, encoding)
