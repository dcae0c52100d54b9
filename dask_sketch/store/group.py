"""A `Record` as a zarr group. docs/format.md describes the layout."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from dask_sketch import limits
from dask_sketch.errors import MissingPathError, PathExistsError
from dask_sketch.store.locations import BACKUP, PathLike, discreet, is_local, resolve, shown, staged
from dask_sketch.store.record import Record

FORMAT = "dask-sketch"
FORMAT_VERSION = 1


class _RefusedError(ValueError):
    """A file that is whole, but not for us to read."""


def _header(fs: Any, root: str) -> dict[str, Any] | None:
    """The group's attributes, if `root` is one of our files."""
    try:
        if fs.size(f"{root}/.zattrs") > limits.MAX_METADATA_BYTES:
            return None
        header = json.loads(fs.cat_file(f"{root}/.zattrs"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def is_saved(path: PathLike, storage_options: dict[str, Any] | None = None) -> bool:
    """Whether `path` is one of our files, as opposed to data."""
    with discreet(path, storage_options):
        fs, root = resolve(path, storage_options)
        return any(_header(fs, place) is not None for place in (root, root + BACKUP))


def check_target(
    path: PathLike, *, overwrite: bool, storage_options: dict[str, Any] | None = None
) -> None:
    """Refuse a path that `write` would refuse, so that callers can do so before long work."""
    with discreet(path, storage_options):
        fs, root = resolve(path, storage_options)
        free = not fs.exists(root) or (fs.isdir(root) and not fs.ls(root))
        if free and not _header(fs, root + BACKUP):
            return
        if not overwrite:
            raise PathExistsError(
                f"{shown(path)} exists. Choose another path, or pass overwrite=True (--overwrite)."
            )
        if not is_saved(path, storage_options):
            raise PathExistsError(
                f"{shown(path)} holds something that dask-sketch did not save, so it is not "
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


def _write_local(files: dict[str, bytes], root: str, overwrite: bool) -> None:
    with staged(root, overwrite=overwrite or (os.path.isdir(root) and not os.listdir(root))) as to:
        for key, content in files.items():
            os.makedirs(os.path.dirname(f"{to}/{key}"), exist_ok=True)
            with open(f"{to}/{key}", "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())


def _put(fs: Any, files: dict[str, bytes], root: str) -> None:
    """Write a group on an object store. Its header goes last, so it is never there in part."""
    stale = set(fs.find(root)) - {f"{root}/{key}" for key in files}
    fs.pipe({f"{root}/{key}": content for key, content in files.items() if key != ".zattrs"})
    fs.pipe_file(f"{root}/.zattrs", files[".zattrs"])
    if stale:
        fs.rm(sorted(stale))


def _write_remote(fs: Any, files: dict[str, bytes], root: str) -> None:
    # There is no rename, so a whole copy stands beside the group until the new one is whole.
    try:
        old = _encode(_decode(fs, root))
    except (KeyError, OSError, TypeError, ValueError):
        old = None  # nothing there, or the remains of an interrupted save whose backup stands
    if old:
        _put(fs, old, root + BACKUP)
    _put(fs, files, root)
    if _header(fs, root + BACKUP):
        fs.rm(root + BACKUP, recursive=True)


def write(
    record: Record,
    path: PathLike,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Save `record`. If that fails or is interrupted, `read` gives what it gave before."""
    with discreet(path, storage_options):
        check_target(path, overwrite=overwrite, storage_options=storage_options)
        size = sum(array.nbytes for array in record.arrays.values())
        if size > limits.MAX_FILE_BYTES:
            raise ValueError(
                f"This would save {size:,} bytes, past the limit of {limits.MAX_FILE_BYTES:,} for "
                "one file. Ask for a smaller sketch."
            )
        fs, root = resolve(path, storage_options)
        if is_local(fs):
            if _header(fs, root + BACKUP) and not fs.exists(root):  # an interrupted replacement
                os.rename(root + BACKUP, root)
            _write_local(_encode(record), root, overwrite)
        else:
            _write_remote(fs, _encode(record), root)


def _decode(fs: Any, root: str) -> Record:
    header = _header(fs, root)
    if header is None:
        raise KeyError("its header is missing or unreadable")
    if header["format_version"] > FORMAT_VERSION:
        raise _RefusedError(
            f"has format version {header['format_version']}, which is newer than this release "
            f"reads ({FORMAT_VERSION}). Upgrade dask-sketch."
        )
    if header["format_version"] != FORMAT_VERSION or len(header["arrays"]) > limits.MAX_FILE_ARRAYS:
        raise KeyError("its header is impossible")
    store: Any = Path(root)
    if not is_local(fs):
        store = zarr.storage.FsspecStore.from_mapper(fs.get_mapper(root))
    group = zarr.open_group(store, mode="r", zarr_format=2, use_consolidated=False)
    arrays: dict[str, Any] = {name: group[name] for name in header["arrays"]}
    declared = sum(
        max(math.prod(array.shape), math.prod(array.chunks)) * array.dtype.itemsize
        for array in arrays.values()
    )
    if declared > limits.MAX_FILE_BYTES:
        raise _RefusedError(
            f"declares {declared:,} bytes of arrays, past the limit of {limits.MAX_FILE_BYTES:,}. "
            "It is damaged: get another copy."
        )
    for name, array in arrays.items():
        # One plain chunk each, so the bytes on the store bound the memory that reading takes.
        plain = not (array.compressors or array.filters) and array.dtype.kind in "biufcU"
        chunk = f"{root}/{name}/{'.'.join('0' * max(array.ndim, 1))}"
        if not plain or (array.size and (array.nchunks != 1 or fs.size(chunk) != array.nbytes)):
            raise KeyError(f"array {name!r} does not match its description")
    values = {name: np.asarray(array[...]) for name, array in arrays.items()}
    record = Record(header["kind"], header["content"], values)
    if record.digest() != header["sha256"]:
        raise KeyError("its content does not match its checksum")
    return record


def read(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Record:
    """The record saved at `path`, exactly, or an error."""
    with discreet(path, storage_options):
        fs, root = resolve(path, storage_options)
        problem = None
        for place in (root, root + BACKUP):
            if not fs.exists(place):
                continue
            try:
                return _decode(fs, place)
            except _RefusedError as error:
                raise ValueError(f"{shown(path)} {error}") from None
            except PermissionError:
                raise
            except Exception as error:  # zarr reports bad metadata in many ways
                problem = problem or error
        if problem is None:
            raise MissingPathError(f"{shown(path)} does not exist. Check the path.")
        cause = problem.args[0] if isinstance(problem, KeyError) else problem
        raise ValueError(
            f"{shown(path)} is damaged, or is not a saved sketch: {cause}. Get another copy, or "
            "sketch the data again."
        ) from problem
