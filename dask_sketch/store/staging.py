"""Replacing a file or folder whole or not at all, on a disk or an object store.

Output is built in a staging folder beside its target. A disk then renames it, and an object store
copies it as replacing.py describes.
"""

from __future__ import annotations

import ctypes
import os
import re
import shutil
import socket
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from filelock import FileLock

from dask_sketch.errors import PathExistsError
from dask_sketch.store import replacing
from dask_sketch.store.locations import Location

_STAGING_NAME = re.compile(r"\..*\.[0-9a-f]{8}\.partial")
_MARKER, _LOCK = "wanted", "lock"
_ABANDONED_SECONDS = 7 * 24 * 3600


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
        return self.folder / _MARKER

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


def _is_abandoned(folder: Path) -> bool:
    """Whether the writer of a local staging folder is dead.

    A writer holds a lock, which the system frees when it dies, and names its host in the marker.
    Some shared disks hide one host's locks from another, so other hosts are given a week of quiet.
    """
    marker = folder / _MARKER
    if not (marker.exists() and marker.read_bytes() == socket.gethostname().encode()):
        changed = max(path.lstat().st_mtime for path in (folder, *folder.rglob("*")))
        if time.time() - changed < _ABANDONED_SECONDS:
            return False
    try:
        with FileLock(folder / _LOCK, timeout=0):
            return True
    except (TimeoutError, NotImplementedError):
        return False


def _sweep(parent: str) -> None:
    """Remove the staging folders that killed writers left in a local folder."""
    for name in filter(_STAGING_NAME.fullmatch, os.listdir(parent)):
        folder = Path(parent, name)
        with suppress(OSError):  # it is another user's, or it has just gone
            if not folder.is_symlink() and _is_abandoned(folder):
                shutil.rmtree(folder)


def _claim(folder: Location, held: ExitStack) -> bytes:
    """Make a local staging folder, locked until `held` closes. Gives the marker's content."""
    os.makedirs(folder.path)
    with suppress(OSError):  # a folder that may be written to but not listed
        _sweep(folder.parent.path)
    try:
        held.enter_context(FileLock((folder / _LOCK).path, timeout=0))
    except (OSError, NotImplementedError):  # a disk with no locks
        return b""
    return socket.gethostname().encode()


def _exchange(first: str, second: str) -> bool:
    """Swap two local paths in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    if swap is None:
        return False
    return swap(here, os.fsencode(first), here, os.fsencode(second), exchange) == 0


def _commit(output: Location, target: Location) -> None:
    one_file = output.is_file() and not target.is_folder()
    if not target.is_local and one_file:
        target.fs.cp_file(output.path, target.path)  # one object appears whole or not at all
    elif not target.is_local:
        copy = partial(replacing.copy_file, output, target)
        replacing.replace_objects(target, replacing.files_in(output), copy)
    elif one_file or not target.exists():
        os.replace(output.path, target.path)
    elif not _exchange(output.path, target.path):
        replacing.replace_by_renaming(output, target)


@contextmanager
def staging(target: Location, *, overwrite: bool) -> Iterator[Stage]:
    """Give a `Stage` whose `output` replaces `target` on success. Nothing else is left."""
    replacing.recover(target)
    folder = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    stage = Stage(replace(folder, label=f"the staging folder of {target}"))
    try:
        with ExitStack() as held:
            owner = _claim(folder, held) if target.is_local else b""
            target.fs.pipe_file(stage._marker.path, owner)
            yield stage
            if not (overwrite or target.is_free()):
                raise PathExistsError(f"{target} appeared while it was being written, and is kept.")
            _commit(stage.output, target)
    finally:
        # The error that matters is the one on its way out, and a write that is done has succeeded.
        with suppress(Exception):
            stage._marker.remove()
        with suppress(Exception):
            stage._clear()


def backup_of(target: Location) -> Location:
    """Where earlier releases kept the old content of `target` while they replaced it."""
    return replace(target, path=f"{target.path}.previous", label=f"{target}.previous")
