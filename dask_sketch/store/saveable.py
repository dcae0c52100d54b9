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
        """Write a zarr group, which `load` opens.

        A save that fails or is interrupted leaves the old one whole.

        Parameters
        ----------
        path : str or path-like
            A folder or URL.
        overwrite : bool, default False
            Whether to replace what is there.
        storage_options : dict, optional
            For fsspec, when `path` is a URL.
        """
        write(self._to_record(), path, overwrite=overwrite, storage_options=storage_options)
