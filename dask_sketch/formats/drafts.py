"""Output is built in a scratch folder beside its target, and takes its place only when whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from dask_sketch.errors import PathExistsError
from dask_sketch.formats.location import Location
from dask_sketch.store.locations import staged


@dataclass(frozen=True)
class Scratch:
    """A folder that workers write to. It holds a marker for as long as the output is wanted."""

    folder: Location
    prefix: str = "part"

    @property
    def draft(self) -> Location:
        """The file or folder that will become the target."""
        return self.folder / "draft"

    @property
    def _marker(self) -> Location:
        return self.folder / "wanted"

    def part(self, index: int) -> Location:
        return self.folder / f"{self.prefix}-{index}"

    def section(self, number: int) -> "Scratch":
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


def is_free(place: Location) -> bool:
    """Whether `place` is absent or an empty folder."""
    return not place.exists() or (place.fs.isdir(place.path) and not place.fs.ls(place.path))


def check_writable(place: Location) -> None:
    """Refuse a local path that cannot be created."""
    if not place.is_local:
        return
    folder = os.path.dirname(place.path)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise ValueError(
            f"Cannot write {place}: {folder} is not a writable folder. Choose another."
        )


def _copy(source: Location, target: Location) -> None:
    """Copy on an object store. Shallow files go last, so zarr's metadata follows its chunks."""
    fs, sources = source.fs, source.fs.find(source.path)
    for depth in sorted({path.count("/") for path in sources}, reverse=True):
        batch = [path for path in sources if path.count("/") == depth]
        fs.copy(batch, [target.path + path.removeprefix(source.path) for path in batch])


def _replace_remote(draft: Location, target: Location, backup: Location) -> None:
    if draft.fs.isfile(draft.path) and (is_free(target) or target.fs.isfile(target.path)):
        draft.fs.cp_file(draft.path, target.path)  # one object appears whole or not at all
        return
    try:
        _copy(target, backup)
    except BaseException:
        backup.remove()
        raise
    try:
        target.remove()
        _copy(draft, target)
    except BaseException:
        target.remove()
        _copy(backup, target)
        backup.remove()
        raise
    backup.remove()


@contextmanager
def drafting(target: Location, *, overwrite: bool) -> Iterator[Scratch]:
    """Give a `Scratch` whose `draft` replaces `target` on success. Nothing else is left."""
    stem = f".{target.name[:100]}.{uuid.uuid4().hex[:8]}"
    scratch = Scratch(replace(target.parent / f"{stem}.partial", label=f"the draft of {target}"))
    try:
        if target.is_local:
            os.makedirs(scratch.folder.path)
        target.fs.pipe_file(scratch._marker.path, b"")
        yield scratch
        free = is_free(target)
        if not (free or overwrite):
            raise PathExistsError(f"{target} appeared while it was being written, and is kept.")
        if target.is_local:
            with staged(target.path, overwrite=overwrite or os.path.isdir(target.path)) as path:
                os.rename(scratch.draft.path, path)
        else:
            _replace_remote(scratch.draft, target, target.parent / f"{stem}.previous")
    finally:
        with suppress(OSError):  # the error that matters is the one on its way out
            scratch._marker.remove()
            scratch._clear()
