"""A saved object that may be larger than memory: a record, and parts that are read when needed.

Each part is a group of its own under `parts/`, named by its checksum. The record lists those
checksums, so its own vouches for the whole, and a part keeps its name when the object grows.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from dask_sketch.store import group
from dask_sketch.store.checks import Schema, check
from dask_sketch.store.locations import Location, PathLike
from dask_sketch.store.record import Record
from dask_sketch.store.replacing import standing
from dask_sketch.store.staging import staging


@dataclass(frozen=True)
class SavedPart:
    """Where a part is. It is small, so it can go to a worker that sees the same store."""

    whole: Location
    checksum: str

    def read(self, schema: Schema) -> Record:
        """The part, exactly as it was saved, or an error."""
        try:
            record = group.read(standing(self.whole) / "parts" / self.checksum)
            if record.digest() != self.checksum:
                raise ValueError("It is not the part that was saved.")
            check(record, schema, {})
        except ValueError as error:
            raise ValueError(
                f"Cannot read a part of {self.whole}, which must stay in place while it is in use, "
                f"where every worker can see it. {error}"
            ) from error
        return record


def parts_of(record: Record) -> list[SavedPart]:
    """The parts that were saved with a record that `read` gave, in order. None is read."""
    checksums = record.attrs.get("parts", [])
    if not all(re.fullmatch("[0-9a-f]{64}", checksum) for checksum in checksums):
        raise ValueError("a part's name is not a checksum")
    if checksums and record.origin is None:
        raise ValueError("its parts are elsewhere")
    return [SavedPart(record.origin, checksum) for checksum in checksums if record.origin]


def write_with_parts(
    record: Record,
    parts: Iterable[Record],
    path: PathLike,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Save `record` and `parts`, holding one part at a time. They may be read from `path` itself.

    If that fails or is interrupted, `path` gives what it gave before.
    """
    target = Location.of(path, storage_options)
    group.check_target(target, overwrite=overwrite)
    with target.guarded(), staging(target, overwrite=overwrite) as stage:
        checksums = []
        for part in parts:
            checksums.append(part.digest())
            group.put(part, stage.output / "parts" / checksums[-1])
        group.put(replace(record, attrs={**record.attrs, "parts": checksums}), stage.output)
