"""The file format: a checksummed zarr group that is replaced whole or not at all."""

from dask_sketch.store.group import check_target, is_saved, read, write
from dask_sketch.store.record import Record

__all__ = ["Record", "check_target", "is_saved", "read", "write"]
