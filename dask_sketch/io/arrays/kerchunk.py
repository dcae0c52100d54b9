"""kerchunk references: a zarr group whose chunks are byte ranges of other files."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fsspec.implementations.reference import LazyReferenceMapper, ReferenceFileSystem

from dask_sketch.io.arrays import zarr
from dask_sketch.io.files.base import Format, ReadOptions
from dask_sketch.redaction import secrets_in
from dask_sketch.store.locations import Location

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_HEAD_BYTES = 2**16
_METADATA = (".zgroup", ".zarray", "zarr.json")
_SIGN = re.compile(rb'"(refs|templates)"\s*:\s*\{|[/"]\.z(group|array|attrs)"\s*:')
_COMPRESSED = (b"\x1f\x8b", b"\x28\xb5\x2f\xfd")  # gzip and Zstandard
_MOST_GENERATED = 10**6  # each worker renders every one of them
_OWN_OPTIONS = {"remote_protocol", "remote_options", "template_overrides"}


class _ParquetReferences(LazyReferenceMapper):
    """References that are loaded as they are needed. fsspec's own cannot be sent to workers."""

    def __init__(self, root: str, fs: AbstractFileSystem) -> None:
        super().__init__(root, fs=fs, engine="pyarrow")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.root, self.fs)


def _confirms(place: Location) -> bool:
    if place.suffix not in (".json", ""):
        return False
    with place.open() as file:
        head = file.read(_HEAD_BYTES)
    return bool(_SIGN.search(head)) and re.search(rb'\.z(group|array|attrs)"', head) is not None


def _in_folder(place: Location) -> bool:
    """Whether `place` holds references in Parquet, as large sets of them are kept."""
    metadata = place / ".zmetadata"
    return metadata.exists() and b'"record_size"' in place.fs.cat_file(metadata.path)


def _holds(data: Any) -> bool:
    if isinstance(data, LazyReferenceMapper | ReferenceFileSystem):
        return True
    refs = data.get("refs", data) if type(data) is dict else None
    return isinstance(refs, Mapping) and any(name in refs for name in _METADATA)


def _needs_jinja(references: Any) -> bool:
    """Whether there are rules that make references, which fsspec by default leaves out."""
    if not isinstance(references, dict) or references.get("version") != 1:
        return False
    count = 0
    for rule in references.get("gen", ()):
        axes = [
            axis
            if isinstance(axis, list)
            else range(axis.get("start", 0), axis["stop"], axis.get("step", 1))
            for axis in rule["dimensions"].values()
        ]
        count += math.prod(map(len, axes))
    if count > _MOST_GENERATED:
        raise ValueError(
            f'The rules under "gen" make {count:,} references, and at most {_MOST_GENERATED:,} are '
            "read. Save them as Parquet, with kerchunk.df.refs_to_dataframe."
        )
    return count > 0 or any("{{" in text for text in references.get("templates", {}).values())


def _open(references: Any, place: Location | None, options: ReadOptions) -> Any:
    given = dict(options.storage_options or {})
    given = given if given.keys() & _OWN_OPTIONS else {"remote_options": given}
    fs = references
    if type(references) is LazyReferenceMapper:
        references = _ParquetReferences(references.root, references.fs)
    if not isinstance(fs, ReferenceFileSystem):
        simple = not _needs_jinja(references)
        fs = ReferenceFileSystem(
            references, simple_templates=simple, skip_instance_cache=True, **given
        )
    secrets = secrets_in(given) + (place.secrets if place else ())
    root = Location(fs, "", place.label if place else "The set of references", secrets)
    with root.guarded():
        return zarr.FORMAT.read(root, replace(options, storage_options=None))


def _read(place: Location, options: ReadOptions) -> Any:
    if not place.is_web and place.is_folder():
        return _open(_ParquetReferences(place.path, place.fs), place, options)
    with place.open() as file:
        try:
            references = json.load(file)
        except ValueError as error:
            raise ValueError(f"{place} is damaged ({error}). Make the references again.") from error
    return _open(references, place, options)


FORMAT = Format(
    "kerchunk",
    (),
    _read,
    magic=(b"{", *_COMPRESSED),
    confirms=_confirms,
    in_folder=_in_folder,
    holds=_holds,
    read_object=lambda references, options: _open(references, None, options),
    variables=True,
)
