"""Immutable holders of arrays."""

from dataclasses import fields
from typing import Any

import numpy as np

from dask_sketch.kernels.jit import read_only


class Frozen:
    """For frozen dataclasses: their arrays are read-only, and caches stay out of pickles."""

    def __post_init__(self) -> None:
        for name, value in self.__getstate__().items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                self.__dict__[name] = read_only(value.copy())

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        Frozen.__post_init__(self)
