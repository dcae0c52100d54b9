"""`Location`: a place on some file system, safe to print and to send to workers."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

from fsspec.compression import compr
from fsspec.utils import infer_compression

from dask_sketch.redaction import redact, redacting, secrets_in
from dask_sketch.store.locations import PathLike, is_local, resolve, shown


@dataclass(frozen=True, repr=False)
class Location:
    """`path` on `fs`. Its text is `label`, which holds none of `secrets`."""

    fs: Any
    path: str
    label: str
    secrets: tuple[str, ...] = ()

    @classmethod
    def of(cls, path: PathLike, storage_options: dict[str, Any] | None = None) -> Location:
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
        return is_local(self.fs)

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

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        return self.fs.exists(self.path)

    def read(self, start: int, stop: int) -> bytes:
        """A range of the stored bytes."""
        if stop <= start:
            return b""
        with self.guarded():
            return self.fs.cat_file(self.path, start=start, end=stop)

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
