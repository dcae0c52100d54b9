"""Paths and URLs, and replacing what is there without losing it."""

import ctypes
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_sketch.redaction import redacting, secrets_in

PathLike = str | os.PathLike[str]
BACKUP = ".previous"  # suffix of the old content, while a replacement is in doubt


def shown(path: PathLike) -> str:
    """`path` without the passwords and signatures that a URL can carry."""
    text = os.fspath(path)
    if "://" not in text:
        return text
    return re.sub(r"://[^/@:]*(:.*)?@", "://", text.split("?")[0])


def discreet(path: PathLike, storage_options: dict[str, Any] | None) -> Any:
    """A context that keeps credentials out of the errors of a storage library."""
    return redacting(secrets_in(str(path), storage_options))


def resolve(path: PathLike, storage_options: dict[str, Any] | None = None) -> tuple[Any, str]:
    """The fsspec file system that holds `path`, and the path within it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected a path or URL, not {type(path).__name__}.")
    text = os.fspath(path)
    if "://" not in text:  # fsspec would take the "::" or "[" of a local name for syntax
        return LocalFileSystem(), os.path.realpath(os.path.expanduser(text))
    fs, inner = fsspec.core.url_to_fs(text, **(storage_options or {}))
    fs.invalidate_cache()
    return fs, inner.rstrip("/")


def is_local(fs: Any) -> bool:
    """Whether `fs` is this machine's disk."""
    return isinstance(fs, LocalFileSystem)


def _exchange(first: str, second: str) -> bool:
    """Swap two local paths in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return bool(swap) and not swap(here, os.fsencode(first), here, os.fsencode(second), exchange)  # type: ignore[misc]


def _remove(path: str) -> None:
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.exists(path):
        os.remove(path)


@contextmanager
def staged(target: str, *, overwrite: bool) -> Iterator[str]:
    """Give a free local path. The file or folder made there becomes `target` on success.

    On any failure, `target` is as it was and nothing else is left.
    """
    folder, name = os.path.split(os.path.abspath(target))
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        if not os.path.exists(target):
            os.rename(draft, target)
        elif not overwrite:
            raise FileExistsError(f"{target} appeared while it was being written, and is kept.")
        elif os.path.isfile(draft) and os.path.isfile(target):
            os.replace(draft, target)
        elif not _exchange(draft, target):
            if os.path.exists(target + BACKUP):
                raise FileExistsError(f"{target + BACKUP} is in the way. Move or remove it.")
            os.rename(target, target + BACKUP)
            try:
                os.rename(draft, target)
            except BaseException:
                os.rename(target + BACKUP, target)
                raise
            _remove(target + BACKUP)
    finally:
        _remove(draft)
