"""Parts of an HDF5 dataset that are not there, which the library reads as its fill value."""

import math
import os
from typing import Any

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.sources.missing import decoder_for


def _is_found(source: str, virtual: str) -> bool:
    """Whether HDF5 finds a source of the file `virtual`, in the places where it looks."""
    if source == "." or "%b" in source:  # the same file, or a pattern for as many as there are
        return True
    beside = os.path.dirname(os.path.abspath(virtual))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", beside).split(os.pathsep)
    name = os.path.basename(source) if os.path.isabs(source) else source
    places = [source, *(os.path.join(folder, name) for folder in (*prefixes, beside))]
    return any(map(os.path.exists, places))


def _what_is_absent(dataset: Any) -> str | None:
    if dataset.is_virtual:
        files = sorted({source.file_name for source in dataset.virtual_sources()})
        lost = [name for name in files if not _is_found(name, dataset.file.filename)]
        if not lost:
            return None
        return f"{len(lost):,} of its {len(files):,} source files, such as {lost[0]!r}, are absent"
    if dataset.chunks is None:
        stored = dataset.external or dataset.id.get_storage_size()
        return None if stored else "its values were never written"
    total = math.prod(-(-n // step) for n, step in zip(dataset.shape, dataset.chunks, strict=True))
    absent = total - dataset.id.get_num_chunks()
    return f"{absent:,} of {total:,} chunks were never written" if absent > 0 else None


def warn_of_unwritten(dataset: Any, *, netcdf: bool = False) -> None:
    """Say what an `h5py.Dataset` lacks, unless it is read as gaps, which are counted anyway."""
    # Through a file object, the index of the chunks could take a request for each.
    if dataset.dtype.kind not in "iuf" or not dataset.size or dataset.file.driver == "fileobj":
        return
    fill = np.array([dataset.fillvalue], dataset.dtype)
    decoder = decoder_for(dataset.dtype, dataset.attrs, netcdf=netcdf)
    if np.isnan(decoder(fill) if decoder else fill).all():
        return
    if absent := _what_is_absent(dataset):
        warn(
            f"{dataset.name!r} in {dataset.file.filename}: {absent}. Those cells are read as the "
            f"fill value, {fill[0]}. If they are not data, select the rows that are."
        )
