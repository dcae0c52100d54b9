"""The zarr store for a `Location`: a folder, a zip file or an object store."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import zarr
from fsspec.implementations.zip import ZipFileSystem
from zarr.storage import FsspecStore, LocalStore

from dask_sketch.redaction import redact, redacting, secrets_in
from dask_sketch.sources.zarr.fetching import in_turn
from dask_sketch.store.locations import Location, is_async, reopened, strict

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


class _Zip(ZipFileSystem):
    """A zip file on any file system, with the ranged reads that shards need."""

    def __init__(self, place: Location, **options: Any) -> None:
        super().__init__(place.fs.open(place.path, "rb"), **options)

    def cat_file(self, path: str, start: Any = None, end: Any = None, **options: Any) -> bytes:
        try:
            member = self.zip.getinfo(path.lstrip("/"))
        except KeyError:
            raise FileNotFoundError(path) from None
        start, end, _ = slice(start, end).indices(member.file_size)
        with self.zip.open(member) as file:
            file.seek(start)
            return file.read(end - start)


class _RedactingStore(FsspecStore):
    """Workers log the arguments and the error of a failed task, so neither may quote the URL."""

    label = "store"
    secrets: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.label

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        with redacting(self.secrets):
            return await in_turn(self, key, partial(super().get, key, *arguments, **options))

    async def set(self, *arguments: Any, **options: Any) -> None:
        with redacting(self.secrets):
            await super().set(*arguments, **options)


def inside_zip(place: Location) -> Location:
    """The top folder of the zip file at `place`."""
    return replace(place, fs=_Zip(place), path="")


def dims_of(array: zarr.Array) -> tuple[str, ...] | None:
    """The names of the array's dimensions, if each has its own."""
    names: Any = array.attrs.get("_ARRAY_DIMENSIONS")
    names = names or getattr(array.metadata, "dimension_names", None) or ()
    return tuple(names) if len(set(names) - {None, ""}) == array.ndim else None


def store_at(place: Location, *, read_only: bool = True) -> Any:
    """The store whose root is `place`."""
    if place.is_local:
        return LocalStore(place.path, read_only=read_only)
    fs = place.fs
    if is_async(fs):
        fs = reopened(fs, asynchronous=True)
    else:  # a cache or a set of references calls its store synchronously, so it needs threads
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

        fs = AsyncFileSystemWrapper(fs, asynchronous=True)
    store = _RedactingStore(fs, read_only=read_only, path=place.path)
    store.label, store.secrets = place.label, place.secrets
    return store


def place_of(fs: AbstractFileSystem, path: str) -> Location:
    """A `Location` on a file system that the user made."""
    fs = getattr(fs, "sync_fs", fs)
    if is_async(fs):
        fs = reopened(fs, asynchronous=False)
    fs.invalidate_cache()
    return Location(strict(fs), path, redact(path) or "The store", secrets_in(fs.storage_options))


def _node(store: Any, path: str = "", *, lists: bool) -> zarr.Array | zarr.Group:
    try:
        return zarr.open_array(store, path=path, mode="r")
    except (FileNotFoundError, zarr.errors.NodeTypeValidationError, zarr.errors.ContainsGroupError):
        pass
    # Consolidated metadata goes stale as an archive grows, so it serves only where nothing lists.
    return zarr.open_group(store, path=path, mode="r", use_consolidated=False if lists else None)


def open_node(place: Location) -> zarr.Array | zarr.Group:
    """The array or group at `place`, to read."""
    return _node(store_at(place), lists=not place.is_web)


def open_store(held: Any) -> zarr.Array | zarr.Group:
    """What a user's store, group or array holds now, which may not be what it held when opened."""
    if isinstance(held, zarr.Array):
        return held
    store, path = getattr(held, "store", held), getattr(held, "path", "")
    path = "" if store is held else path
    lists = store.supports_listing
    if isinstance(store, FsspecStore):
        store.fs.invalidate_cache()
        place = place_of(store.fs, store.path)
        lists = not place.is_web
        if place.is_web and not is_async(place.fs):  # a cache, which would hide failed requests
            store = store_at(place)
    return _node(store, path, lists=lists)
