"""Replacing a folder where that cannot be done in one step, as on an object store.

The old content is first kept in a hidden folder beside the target, and a marker is put there. The
files that make a folder a zarr array or group are removed first and written last, so no reader
ever opens a mixture. While the marker is there and the target is not whole, the kept content
stands for the target: `standing` leads readers to it, and `recover` puts it back.
"""

import os
import posixpath
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeVar

from dask_sketch.store.locations import ZARR_METADATA, Location, is_async

_REQUESTS_AT_ONCE = 32
_LONGEST_NAME = 240  # leaves room for our additions within a file system's 255

Item = TypeVar("Item")


def _folder(target: Location) -> Location:
    return target.parent / f".{target.name[:_LONGEST_NAME]}.previous"


def _kept(target: Location) -> Location:
    return replace(_folder(target) / "content", label=target.label)


def _marker(target: Location) -> Location:
    return _folder(target) / "stands"


def _each(place: Location, request: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Make the requests. After an error or Ctrl-C none is left running to spoil a recovery."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE if is_async(place.fs) else 1) as pool:
        list(pool.map(request, items))


class _Step(NamedTuple):
    """When a file is written: the data, and then zarr's metadata from the inside outwards."""

    is_metadata: bool
    height: int = 0  # minus the number of folders above it
    makes_node: bool = False  # it is what makes its folder an array or a group


def _step(name: str) -> _Step:
    base = posixpath.basename(name)
    if base not in (*ZARR_METADATA, ".zmetadata"):
        return _Step(is_metadata=False)
    return _Step(is_metadata=True, height=-name.count("/"), makes_node=base in ZARR_METADATA)


def _in_steps(names: Iterable[str]) -> list[list[str]]:
    return [list(step) for _, step in groupby(sorted(names, key=_step), _step)]


def files_in(place: Location) -> list[str]:
    """What to add to the path of `place` to get each of its files: "" if it is itself one."""
    paths = [path for path in place.fs.find(place.path) if not path.endswith("/")]
    return [path.removeprefix(place.path) for path in paths]


def copy_file(source: Location, target: Location, name: str) -> None:
    """Copy one of `files_in(source)`."""
    source.fs.cp_file(source.path + name, target.path + name)


def _copy(source: Location, target: Location) -> None:
    for names in _in_steps(files_in(source)):
        _each(target, partial(copy_file, source, target), names)


def _clear(target: Location) -> None:
    metadata = [name for name in files_in(target) if _step(name).is_metadata]
    for names in reversed(_in_steps(metadata)):
        _each(target, target.fs.rm_file, [target.path + name for name in names])
    _each(target, Location.remove, [target])
    if files_in(target):  # S3 reports no error for the keys that a bulk deletion left
        raise PermissionError(f"Cannot remove the old content of {target}. Check your rights.")


def _is_in_doubt(target: Location) -> bool:
    if target.is_web or target.is_signed or not target.name:
        return False
    try:
        marked = _marker(target).is_file()
    except PermissionError:  # whoever may not look beside the target has not replaced it
        return False
    if not marked or target.is_file():
        return False
    return not (target.exists() if target.is_local else target.is_zarr())


def standing(target: Location) -> Location:
    """Where the content of `target` is: there, unless a replacement was interrupted."""
    with target.guarded():
        return _kept(target) if _is_in_doubt(target) else target


def _forget(target: Location) -> None:
    _each(target, Location.remove, [_marker(target)])  # first, as it vouches for the rest
    _each(target, Location.remove, [_folder(target)])


def recover(target: Location) -> None:
    """Undo a replacement that was interrupted, and remove what it left."""
    if not _folder(target).exists():
        return
    if _is_in_doubt(target):
        if target.is_local:
            os.rename(_kept(target).path, target.path)
        else:
            _clear(target)
            _copy(_kept(target), target)
    _forget(target)


def replace_objects(target: Location, names: Sequence[str], put: Callable[[str], None]) -> None:
    """Make `target` hold the files `names`, as `files_in` gives them. `put` writes one."""
    recover(target)
    try:
        _copy(target, _kept(target))
        _each(target, lambda path: target.fs.pipe_file(path, b""), [_marker(target).path])
        _clear(target)
        for step in _in_steps(names):
            _each(target, put, step)
        if not any(f"/{name}" in names for name in ZARR_METADATA):
            _marker(target).remove()  # nothing else tells that a plain folder is whole
    except BaseException:
        with suppress(Exception):  # the kept content stands, and the first error is the one to tell
            recover(target)
        raise
    with suppress(Exception):  # the write has succeeded, and the next one will tidy up
        _forget(target)


def replace_by_renaming(output: Location, target: Location) -> None:
    """Move `output` to `target`, on a disk that cannot swap the two."""
    recover(target)
    try:
        os.mkdir(_folder(target).path)
        target.fs.pipe_file(_marker(target).path, b"")
        os.rename(target.path, _kept(target).path)
        os.rename(output.path, target.path)
    finally:
        with suppress(OSError):
            recover(target)
