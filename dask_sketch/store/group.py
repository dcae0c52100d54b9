"""A `Record` as a zarr group. docs/format.md describes the layout."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from zarr.buffer.cpu import Buffer

from dask_sketch import limits
from dask_sketch.errors import MissingPathError, PathExistsError
from dask_sketch.store.locations import Location, PathLike, uncached
from dask_sketch.store.record import Record
from dask_sketch.store.replacing import replace_objects, standing
from dask_sketch.store.staging import backup_of, staging

FORMAT = "dask-sketch"
FORMAT_VERSION = 1
_LONGEST_DESCRIPTION = 2**16  # bytes of the metadata of one array

# zarr reports bad metadata in many ways. Any other error is a failed request, and not damage.
_DAMAGE = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    FileNotFoundError,
    IsADirectoryError,
    LookupError,
    NotADirectoryError,
    RecursionError,
    TypeError,
    ValueError,
)


class _RefusedError(ValueError):
    """A file that is whole, but not for us to read."""


def _header(place: Location) -> dict[str, Any] | None:
    """The group's attributes, if `place` is one of our files."""
    path = (place / ".zattrs").path
    if not place.holds(".zattrs"):
        return None
    try:
        if (uncached(place.fs).size(path) or 0) > limits.MAX_METADATA_BYTES:
            return None
        header = json.loads(place.fs.cat_file(path))
    except (FileNotFoundError, RecursionError, ValueError):
        return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def _copies(place: Location) -> Iterator[Location]:
    """Where what was saved at `place` may be, the newest first."""
    yield standing(place)
    if not place.is_web:
        yield backup_of(place)


def is_saved(path: PathLike | Location, storage_options: dict[str, Any] | None = None) -> bool:
    """Whether `path` is one of our files, as opposed to data."""
    place = Location.of(path, storage_options)
    with place.guarded():
        return not place.is_signed and any(map(_header, _copies(place)))


def check_target(
    path: PathLike | Location, *, overwrite: bool, storage_options: dict[str, Any] | None = None
) -> None:
    """Refuse a path that `write` would refuse, so that callers can do so before long work."""
    target = Location.of(path, storage_options)
    with target.guarded():
        if standing(target).is_free() and not _header(backup_of(target)):
            return
        if not overwrite:
            raise PathExistsError(
                f"{target} exists. Choose another path, or pass overwrite=True (--overwrite)."
            )
        if not is_saved(target):
            raise PathExistsError(
                f"{target} holds something that dask-sketch did not save, so it is not "
                "overwritten. Choose another path, or remove it yourself."
            )


def _encode(record: Record) -> dict[str, bytes]:
    buffers: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": record.kind,
        "content": record.attrs,
        "arrays": sorted(record.arrays),
        "sha256": record.digest(),
    }
    group = zarr.create_group(buffers, zarr_format=2, attributes=header)
    for name, array in record.arrays.items():
        saved = group.create_array(
            name,
            shape=array.shape,
            chunks=tuple(max(length, 1) for length in array.shape),
            dtype=array.dtype.newbyteorder("<"),
            compressors=None,
            fill_value=None,
            attributes={"_ARRAY_DIMENSIONS": [f"{name}_{axis}" for axis in range(array.ndim)]},
            config={"write_empty_chunks": True},
        )
        if array.size:
            saved[...] = array
    zarr.consolidate_metadata(buffers, zarr_format=2)
    return {key: buffer.to_bytes() for key, buffer in buffers.items()}


def put(record: Record, place: Location) -> None:
    """Write `record` where no reader looks yet, as in a staging folder."""
    for key, content in _encode(record).items():
        path = (place / key).path
        if not place.is_local:
            place.fs.pipe_file(path, content)
            continue
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())


def _write_remote(files: dict[str, bytes], target: Location) -> None:
    contents = {f"/{key}": content for key, content in files.items()}

    def put(name: str) -> None:
        target.fs.pipe_file(target.path + name, contents[name])

    replace_objects(target, list(contents), put)


def write(
    record: Record,
    path: PathLike,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Save `record`. If that fails or is interrupted, `read` gives what it gave before."""
    target = Location.of(path, storage_options)
    check_target(target, overwrite=overwrite)
    size = sum(array.nbytes for array in record.arrays.values())
    if size > limits.MAX_FILE_BYTES:
        raise ValueError(
            f"This would save {size:,} bytes, past the limit of {limits.MAX_FILE_BYTES:,} for "
            "one file. Ask for a smaller sketch."
        )
    with target.guarded():
        replaces_remote = overwrite and not target.is_local and _header(target) is not None
        if target.is_local:
            with staging(target, overwrite=overwrite) as stage:
                put(record, stage.output)
        else:
            _write_remote(_encode(record), target)
        with suppress(Exception):  # the save has succeeded
            # On an object store, a backup may lack its header because it was never finished.
            if _header(backup := backup_of(target)) or replaces_remote:
                backup.remove()


def _fetched(place: Location, most: int) -> Buffer:
    """The content of a file, which is damaged if it is longer than `most` bytes."""
    if (uncached(place.fs).size(place.path) or 0) > most:
        raise KeyError("one of its files is longer than it declares")
    return Buffer.from_bytes(place.fs.cat_file(place.path))


def _decode(place: Location) -> Record:
    header = _header(place)
    if header is None:
        raise KeyError("its header is missing or unreadable")
    if header["format_version"] > FORMAT_VERSION:
        raise _RefusedError(
            f"has format version {header['format_version']}, which is newer than this release "
            f"reads ({FORMAT_VERSION}). Upgrade dask-sketch."
        )
    if header["format_version"] != FORMAT_VERSION or len(header["arrays"]) > limits.MAX_FILE_ARRAYS:
        raise KeyError("its header is impossible")
    if any("/" in name or name == ".." for name in header["arrays"]):
        raise KeyError("its header names an array elsewhere")
    # Each array is decoded from a store in memory, which is given only files of the right length.
    stores = {
        name: {".zarray": _fetched(place / name / ".zarray", _LONGEST_DESCRIPTION)}
        for name in header["arrays"]
    }
    arrays = {name: zarr.open_array(store, zarr_format=2) for name, store in stores.items()}
    declared = sum(
        max(math.prod(array.shape), math.prod(array.chunks)) * array.dtype.itemsize
        for array in arrays.values()
    )
    if declared > limits.MAX_FILE_BYTES:
        raise _RefusedError(
            f"declares {declared:,} bytes of arrays, past the limit of {limits.MAX_FILE_BYTES:,}. "
            "It is damaged: get another copy."
        )
    values = {}
    for name, array in arrays.items():
        # One plain chunk each, so the bytes on the store bound the memory that reading takes.
        plain = not (array.compressors or array.filters) and array.dtype.kind in "biufcU"
        if not plain or (array.size and array.chunks != array.shape):
            raise KeyError(f"array {name!r} does not match its description")
        if array.size:
            key = ".".join("0" * max(array.ndim, 1))
            stores[name][key] = _fetched(place / name / key, array.nbytes)
        values[name] = np.asarray(array[...], order="C")
        stores[name].clear()
    record = Record(header["kind"], header["content"], values)
    if record.digest() != header["sha256"]:
        raise KeyError("its content does not match its checksum")
    return record


def read(path: PathLike | Location, *, storage_options: dict[str, Any] | None = None) -> Record:
    """The record saved at `path`, exactly, or an error."""
    saved = Location.of(path, storage_options)
    with saved.guarded():
        problem = None
        for place in _copies(saved):
            if not (place.holds(".zattrs") or place.exists()):
                continue
            try:
                return replace(_decode(place), origin=saved)
            except _RefusedError as error:
                raise ValueError(f"{saved} {error}") from None
            except _DAMAGE as error:
                problem = problem or error
        if problem is None:
            raise MissingPathError(f"{saved} does not exist. Check the path.")
        cause = problem.args[0] if isinstance(problem, KeyError) else problem
        raise ValueError(
            f"{saved} is damaged, or is not a saved sketch: {cause}. Get another copy, or "
            "sketch the data again."
        ) from problem
