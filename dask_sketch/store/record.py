"""What every saved object reduces to."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dask_sketch.store.locations import Location


@dataclass(frozen=True)
class Record:
    """A kind, JSON attributes, and named arrays of numbers or text."""

    kind: str
    attrs: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    origin: Location | None = field(default=None, compare=False)  # where it was read from

    def digest(self) -> str:
        """A SHA-256 of the content, the same on every machine."""
        state = hashlib.sha256(json.dumps([self.kind, self.attrs], sort_keys=True).encode())
        for name, array in sorted(self.arrays.items()):
            little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
            state.update(json.dumps([name, little.dtype.str, array.shape]).encode())
            state.update(little.ravel().view(np.uint8).data)
        return state.hexdigest()

    def with_part(self, name: str, part: Record | None) -> Record:
        """This record with another nested in it."""
        if part is None:
            return self
        return Record(
            self.kind,
            {**self.attrs, name: {"kind": part.kind, "attrs": part.attrs}},
            {**self.arrays, **{f"{name}.{key}": value for key, value in part.arrays.items()}},
        )

    def part(self, name: str) -> Record:
        """The record nested under `name`. `name in attrs` tells whether there is one."""
        prefix = name + "."
        arrays = {k.removeprefix(prefix): v for k, v in self.arrays.items() if k.startswith(prefix)}
        return Record(self.attrs[name]["kind"], self.attrs[name]["attrs"], arrays)
