"""The `save` method that every stored object shares."""

from abc import ABC, abstractmethod
from typing import Any

from dask_sketch.store.group import write
from dask_sketch.store.locations import PathLike
from dask_sketch.store.record import Record


class Saveable(ABC):
    """An object that `dask_sketch.load` can bring back. Its kind is listed in kinds.py."""

    @abstractmethod
    def _to_record(self) -> Record: ...

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a zarr group. A save that fails or is interrupted leaves the old one whole."""
        write(self._to_record(), path, overwrite=overwrite, storage_options=storage_options)
