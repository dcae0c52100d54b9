"""Reading a region of a zarr array, without the hand-overs and copies that it does not need."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.buffer.cpu import NDBuffer
from zarr.storage import FsspecStore, LocalStore

_SELF_DESCRIBING = {"blosc", "gzip", "zstd"}  # their streams hold all that decoding needs
_UNWRITTEN = 0xA5


def _folder(store: Any) -> Path | None:
    """Where a plain local store is. A subclass may read in its own way, so it does not count."""
    if type(store) is LocalStore:
        return store.root
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", None)) is LocalFileSystem:
        return Path(store.path)
    return None


def _encoding(array: Any) -> tuple[np.dtype, list[Any]] | None:
    """The stored dtype and the compressors, if a chunk is just its values in C order."""
    if array.shards or array.filters:
        return None
    if array.metadata.zarr_format == 2:
        return (array.dtype, list(array.compressors)) if array.order == "C" else None
    serializer = array.serializer.to_dict()
    names = [codec.to_dict()["name"] for codec in array.compressors]
    if serializer["name"] != "bytes" or not _SELF_DESCRIBING.issuperset(names):
        return None
    big = serializer.get("configuration", {}).get("endian") == "big"
    compressors = [numcodecs.get_codec({"id": name}) for name in names]
    return array.dtype.newbyteorder(">" if big else "<"), compressors


def _decoded(compressor: Any, data: np.ndarray, size: int) -> Any:
    """NumPy's memory comes in huge pages, and so fills faster than the codec's own would."""
    out = np.empty(size, np.uint8)
    out[-1] = _UNWRITTEN
    compressor.decode(data, out)
    # A codec does not say if it wrote too little, so where it may have, ask for its own buffer.
    return compressor.decode(data) if out[-1] == _UNWRITTEN else out


def _from_file(array: zarr.Array, spans: list[range]) -> np.ndarray | None:
    """A region within one local chunk, read in this thread; or None, to leave it to zarr.

    zarr passes each read through its event loop and two other threads, while the worker waits.
    """
    if not (folder := _folder(array.store)) or not (encoding := _encoding(array)):
        return None
    index, inside = [], []
    for span, length in zip(spans, array.chunks, strict=True):
        at, start = divmod(span.start, length)
        if not span or span.step != 1 or start + len(span) > length:
            return None
        index.append(at)
        inside.append(slice(start, start + len(span)))
    dtype, compressors = encoding
    data = np.fromfile(folder / array.path / array.metadata.encode_chunk_key(tuple(index)), "u1")
    for outer in reversed(compressors[1:]):
        data = outer.decode(data)
    if compressors:
        data = _decoded(compressors[0], data, math.prod(array.chunks) * dtype.itemsize)
    chunk = np.frombuffer(data, dtype).reshape(array.chunks)
    part = chunk[tuple(inside)]
    return part.astype(array.dtype, copy=part.size < chunk.size)


class _Adopting(NDBuffer):
    """Keeps a decoded chunk that fills it, where zarr would copy it: a tenth of a read's time."""

    whole: Any = None

    def __setitem__(self, key: Any, value: Any) -> None:
        chunk = value.as_ndarray_like() if isinstance(value, NDBuffer) else value
        fits = isinstance(chunk, np.ndarray) and chunk.flags.c_contiguous
        if fits and (chunk.shape, chunk.dtype) == (self.shape, self.dtype):
            self.whole = chunk
        else:
            super().__setitem__(key, value)


def read_region(array: zarr.Array, region: tuple[slice, ...]) -> Any:
    """`array[region]`, which may be read-only. The array holds numbers."""
    spans = [range(*part.indices(n)) for part, n in zip(region, array.shape, strict=True)]
    with suppress(Exception):  # an absent or damaged chunk: zarr fills it, or says what is wrong
        if (found := _from_file(array, spans)) is not None:
            return found
    out = _Adopting(np.empty([len(span) for span in spans], array.dtype))  # type: ignore[arg-type]
    copied = array.get_basic_selection(region, out=out)
    return copied if out.whole is None else out.whole
