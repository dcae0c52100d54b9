"""Paths and URLs. A `Location` is safe to print and to send to workers."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING, Any

import fsspec
from fsspec.compression import compr
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import infer_compression

from dask_sketch.redaction import redact, redacting, secrets_in

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


def shown(path: PathLike) -> str:
    """`path` without the passwords and signatures that a URL can carry."""
    text = os.fspath(path)
    if "://" not in text:
        return text
    return re.sub(r"://[^/@:]*(:.*)?@", "://", text.split("?")[0])


def resolve(path: PathLike, storage_options: dict[str, Any] | None = None) -> tuple[Any, str]:
    """The fsspec file system that holds `path`, and the path within it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected a path or URL, not {type(path).__name__}.")
    text = os.fspath(path)
    if "://" not in text:  # fsspec would take the "::" or "[" of a local name for syntax
        return LocalFileSystem(), os.path.realpath(os.path.expanduser(text))
    options = dict(storage_options or {})
    if text.startswith("reference://"):
        options["skip_instance_cache"] = True  # the references may have been made again
        if isinstance(held := options.get("fo"), str) and os.path.exists(held):
            options["fo"] = os.path.realpath(held)  # workers open them too, from other folders
    fs, inner = fsspec.core.url_to_fs(text, **options)
    fs.invalidate_cache()
    if is_async(fs):
        fs = reopened(fs)
    return strict(fs), inner.rstrip("/")


def uncached(fs: AbstractFileSystem) -> Any:
    """The file system behind any simplecache::, filecache:: or blockcache::."""
    while isinstance(fs, CachingFileSystem):
        fs = fs.fs
    return fs


def strict(fs: AbstractFileSystem) -> Any:
    """`fs`, or one like it that never takes a web server's failure for an absent file."""
    if "http" not in uncached(fs).protocol:
        return fs
    from dask_sketch.store.web import HTTPFileSystem, WebFileSystem  # these need aiohttp

    if isinstance(fs, CachingFileSystem):
        replaced = ("fs", "fo", "target_protocol", "target_options")
        options = {name: v for name, v in fs.storage_options.items() if name not in replaced}
        return type(fs)(fs=strict(fs.fs), **options)
    if type(fs) is HTTPFileSystem:
        return WebFileSystem(*fs.storage_args, **fs.storage_options)
    return fs


def is_async(fs: AbstractFileSystem) -> bool:
    """Whether `fs` is the client of an object store or a web server, and not a layer on one."""
    return type(fs).async_impl and "reference" not in fs.protocol and not hasattr(fs, "sync_fs")


def reopened(fs: AbstractFileSystem, **changes: Any) -> Any:
    """`fs` without a cache of listings.

    fsspec keeps an instance for as long as the process lives, on workers too, so a cached listing
    would hide every later change to the store.
    """
    options = {**fs.storage_options, "use_listings_cache": False, **changes}
    return type(fs)(*fs.storage_args, **options)


@dataclass(frozen=True, repr=False)
class Location:
    """`path` on `fs`. Its text is `label`, which holds none of `secrets`."""

    fs: Any
    path: str
    label: str
    secrets: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, path: PathLike | Location, storage_options: dict[str, Any] | None = None
    ) -> Location:
        if isinstance(path, Location):
            return path
        secrets = secrets_in(str(path), storage_options)
        with redacting(secrets):
            fs, inner = resolve(path, storage_options)
        return cls(fs, inner, redact(shown(path), secrets), secrets)

    def __repr__(self) -> str:
        return self.label

    def __truediv__(self, name: str) -> Location:
        path = f"{self.path}/{name}" if self.path else name
        return replace(self, path=path, label=f"{self.label.rstrip('/')}/{name}")

    @property
    def parent(self) -> Location:
        return replace(self, path=posixpath.dirname(self.path))

    @property
    def name(self) -> str:
        return posixpath.basename(self.path if self.is_local else self.path.partition("?")[0])

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_web(self) -> bool:
        """Whether it is on a web server, which cannot be relied on to list a folder."""
        return "http" in uncached(self.fs).protocol

    @property
    def is_signed(self) -> bool:
        """Whether it is a URL with a query, which names one file and nothing under it."""
        return not self.is_local and "?" in self.path

    @property
    def compression(self) -> str | None:
        return infer_compression(self.name.lower())

    @property
    def suffix(self) -> str:
        """The extension in lower case, before any that names a compression."""
        name = self.name.lower()
        return posixpath.splitext(posixpath.splitext(name)[0] if self.compression else name)[1]

    def guarded(self) -> AbstractContextManager[None]:
        """A context whose errors quote no credentials."""
        return redacting(self.secrets)

    def _info(self) -> dict[str, Any]:
        """What the store says of it, which is nothing if it is absent.

        fsspec's `exists`, `isfile` and `isdir` also answer False when the request fails.
        """
        fs = uncached(self.fs)
        fs.invalidate_cache()
        if (self.is_local or "reference" in fs.protocol) and not fs.exists(self.path):
            return {}
        try:
            with self.guarded():
                return fs.info(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return {}

    def exists(self) -> bool:
        return bool(self._info())

    def is_file(self) -> bool:
        return self._info().get("type") == "file"

    def is_folder(self) -> bool:
        return self._info().get("type") == "directory"

    def holds(self, name: str) -> bool:
        """Whether it is a folder with a file of this name."""
        try:
            return (self / name).is_file()
        except OSError as error:
            # Servers give all manner of errors for a path under a file. A web page may be a folder.
            try:
                info = self._info()
            except Exception:
                raise error from None
            if info.get("type") == "file" and info.get("mimetype") != "text/html":
                return False
            raise

    def is_zarr(self) -> bool:
        """Whether it is a zarr array or group."""
        return any(map(self.holds, ZARR_METADATA))

    def is_free(self) -> bool:
        """Whether it is absent or an empty folder."""
        kind = self._info().get("type")
        return kind is None or (kind == "directory" and not self.fs.ls(self.path))

    def read(self, start: int, stop: int) -> bytes:
        """A range of the stored bytes."""
        if stop <= start:
            return b""
        with self.guarded():
            content = self.fs.cat_file(self.path, start=start, end=stop)
        # A web server may ignore the range, and send the whole file.
        return content[start:stop] if len(content) > stop - start else content

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, decompressed if the name says so."""
        with (
            self.guarded(),
            self.fs.open(self.path, "rb") as stored,
            compr[self.compression](stored, mode="rb") as content,
        ):
            yield content

    def remove(self) -> None:
        if self.exists():
            self.fs.rm(self.path, recursive=True)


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
