"""Replacing a file or folder whole or not at all, on a disk or an object store.

Output is built in a staging folder beside its target. A disk then renames it. An object store
cannot, so there the old content is copied to a backup, which stands until the new is whole.
"""

from __future__ import annotations

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from dask_sketch.errors import PathExistsError
from dask_sketch.store.locations import Location

_BACKUP = ".previous"


@dataclass(frozen=True)
class Stage:
    """A folder that workers write to. It holds a marker for as long as the output is wanted."""

    folder: Location
    prefix: str = "part"

    @property
    def output(self) -> Location:
        """The file or folder that will become the target."""
        return self.folder / "output"

    @property
    def _marker(self) -> Location:
        return self.folder / "wanted"

    def part(self, index: int) -> Location:
        return self.folder / f"{self.prefix}-{index}"

    def section(self, number: int) -> Stage:
        """The same folder, with other names for its parts."""
        return replace(self, prefix=f"{self.prefix}-{number}")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wraps a task's write. A task cannot be stopped, so a late one clears up after itself."""
        with self.folder.guarded():
            if not self._marker.exists():
                raise OSError(
                    f"A worker cannot see {self.folder}. On a cluster, write to an object store or "
                    "to a disk that every worker shares."
                )
            try:
                yield
            finally:
                if not self._marker.exists():
                    self._clear()

    def _clear(self) -> None:
        if self.folder.is_local:
            shutil.rmtree(self.folder.path, ignore_errors=True)
        else:
            with suppress(FileNotFoundError):
                self.folder.remove()


def backup_of(target: Location) -> Location:
    """Where the old content of `target` is, while a replacement is in doubt."""
    return replace(target, path=target.path + _BACKUP, label=target.label.rstrip("/") + _BACKUP)


def _unused_backup(target: Location) -> Location:
    backup = backup_of(target)
    if backup.exists():
        raise PathExistsError(
            f"{backup} is in the way. It may hold what an interrupted write was replacing. Move or "
            "remove it."
        )
    return backup


def _copy(source: Location, target: Location) -> None:
    """Copy on an object store. Shallow files go last, so zarr's metadata follows its chunks."""
    fs, sources = source.fs, source.fs.find(source.path)
    for depth in sorted({path.count("/") for path in sources}, reverse=True):
        batch = [path for path in sources if path.count("/") == depth]
        fs.copy(batch, [target.path + path.removeprefix(source.path) for path in batch])


def restore(target: Location) -> None:
    """Put the backup of `target` back in its place."""
    backup = backup_of(target)
    target.remove()
    if target.is_local:
        os.rename(backup.path, target.path)
    else:
        _copy(backup, target)
        backup.remove()


@contextmanager
def replacing(target: Location) -> Iterator[None]:
    """Clear `target` for the body to fill. On failure its old content is put back."""
    backup = None if target.is_free() else _unused_backup(target)
    if backup and target.is_local:
        os.rename(target.path, backup.path)
    elif backup:
        try:
            _copy(target, backup)
        except BaseException:
            backup.remove()
            raise
    try:
        target.remove()
        yield
    except BaseException:
        with suppress(OSError):  # the backup stands, and the first error is the one to report
            restore(target) if backup else target.remove()
        raise
    if backup:
        backup.remove()


def _exchange(first: str, second: str) -> bool:
    """Swap two local paths in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return bool(swap) and not swap(here, os.fsencode(first), here, os.fsencode(second), exchange)  # type: ignore[misc]


def _commit(output: Location, target: Location) -> None:
    fs = target.fs
    one_file = fs.isfile(output.path) and not fs.isdir(target.path)
    if not target.is_local and one_file:
        fs.cp_file(output.path, target.path)  # one object appears whole or not at all
    elif not target.is_local:
        with replacing(target):
            _copy(output, target)
    elif one_file or not target.exists():
        os.replace(output.path, target.path)
    elif not _exchange(output.path, target.path):
        with replacing(target):
            os.rename(output.path, target.path)


@contextmanager
def staging(target: Location, *, overwrite: bool) -> Iterator[Stage]:
    """Give a `Stage` whose `output` replaces `target` on success. Nothing else is left."""
    folder = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    stage = Stage(replace(folder, label=f"the staging folder of {target}"))
    try:
        if target.is_local:
            os.makedirs(folder.path)
        target.fs.pipe_file(stage._marker.path, b"")
        yield stage
        if not (overwrite or target.is_free()):
            raise PathExistsError(f"{target} appeared while it was being written, and is kept.")
        _commit(stage.output, target)
    finally:
        with suppress(OSError):  # the error that matters is the one on its way out
            stage._marker.remove()
            stage._clear()
