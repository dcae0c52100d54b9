"""From the stored bytes of one zarr chunk to its values."""

from __future__ import annotations

import math
import threading
from contextlib import suppress
from typing import Any, NamedTuple

import numcodecs
import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from dask_sketch.rows.grid import Overlap

_SELF_DESCRIBING = {"blosc", "gzip", "zstd"}  # their streams hold all that decoding needs
_BYTES_TO_BYTES = _SELF_DESCRIBING | {"bz2", "lz4", "lzma", "zlib"}
_BLOSC_HEADER = 16  # bytes, of which the last four give the length of the whole stream
_UNWRITTEN = 0xA5
_MOST_SCRATCH = 2**25  # bytes that a thread keeps
_thread = threading.local()


class _Plain(NamedTuple):
    """The encoding of a chunk that is just its values in C order, perhaps compressed."""

    shape: tuple[int, ...]
    dtype: np.dtype
    compressors: list[numcodecs.abc.Codec]


def _plain(array: Any, shape: tuple[int, ...]) -> _Plain | None:
    if array.shards or array.filters:
        return None
    if array.metadata.zarr_format == 2:
        compressors = list(array.compressors)
        known = all(codec.codec_id in _BYTES_TO_BYTES for codec in compressors)
        return _Plain(shape, array.dtype, compressors) if known and array.order == "C" else None
    serializer = array.serializer.to_dict()
    names = [codec.to_dict()["name"] for codec in array.compressors]
    if serializer["name"] != "bytes" or not _SELF_DESCRIBING.issuperset(names):
        return None
    big = serializer.get("configuration", {}).get("endian") == "big"
    compressors = [numcodecs.get_codec({"id": name}) for name in names]
    return _Plain(shape, array.dtype.newbyteorder(">" if big else "<"), compressors)


def _ends_in_blosc(metadata: Any) -> bool:
    """Whether the stored bytes are a Blosc stream."""
    if metadata.zarr_format == 3:
        return metadata.codecs[-1].to_dict()["name"] in ("blosc", "numcodecs.blosc")
    codecs = [codec for codec in (*(metadata.filters or ()), metadata.compressor) if codec]
    return bool(codecs) and codecs[-1].codec_id == "blosc"


def scratch(purpose: str, size: int) -> np.ndarray:
    """Bytes that this thread uses again: touching new memory takes longer than filling it."""
    held = getattr(_thread, purpose, None)
    if held is None or len(held) < size:
        held = np.empty(size + size // 8, np.uint8)  # compressed sizes vary a little
        if size <= _MOST_SCRATCH:
            setattr(_thread, purpose, held)
    return held[:size]


def _decompress(compressors: list[numcodecs.abc.Codec], data: Any, out: np.ndarray) -> None:
    """Fill the contiguous `out`, or raise."""
    flat = out.reshape(-1).view(np.uint8)
    for outer in reversed(compressors[1:]):
        data = outer.decode(data)
    if compressors:
        flat[-1] = _UNWRITTEN
        compressors[0].decode(data, flat)
        if flat[-1] != _UNWRITTEN:
            return
        # A codec does not say if it wrote too little, so where it may have, ask for its own buffer.
        data = compressors[0].decode(data)
    flat[:] = np.frombuffer(data, np.uint8).reshape(flat.shape)


def _check_blosc(data: Any) -> None:
    """Blosc trusts the length in its header, and reads whatever lies past a stream's end."""
    header = bytes(data[:_BLOSC_HEADER])
    if len(header) < _BLOSC_HEADER or int.from_bytes(header[-4:], "little") > len(data):
        raise ValueError("A Blosc chunk is cut short. Write or copy the array again.")


def holding(metadata: Any, place: tuple[int, ...], data: np.ndarray) -> zarr.Array:
    """An array in memory whose only chunk, at `place`, is stored as `data`."""
    buffer = default_buffer_prototype().buffer.from_bytes(data.tobytes())
    store = MemoryStore({metadata.encode_chunk_key(place): buffer}, read_only=True)
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store)))


class ChunkDecoder:
    """Decodes the chunks of `array`, which have this `shape` unless they differ.

    A plain chunk is decompressed straight into its place. zarr decodes all others.
    """

    def __init__(self, array: zarr.Array, shape: tuple[int, ...] | None) -> None:
        self._metadata = array.metadata
        self._plain = None if shape is None else _plain(array, shape)
        self._is_blosc = _ends_in_blosc(array.metadata)

    def check(self, data: np.ndarray) -> None:
        """Refuse damage that zarr would not notice."""
        if self._is_blosc:
            _check_blosc(data)

    def decode(self, data: np.ndarray, overlap: Overlap, target: np.ndarray) -> None:
        """Put the wanted part of the chunk that is stored as `data` in `target`."""
        self.check(data)
        if self._plain:
            with suppress(Exception):  # the chunk is damaged, and zarr will say how
                return _decode_plain(self._plain, data, overlap, target)
        pairs = zip(overlap.chunk, overlap.in_chunk, strict=True)
        region = tuple(slice(span.start + at.start, span.start + at.stop) for span, at in pairs)
        target[...] = holding(self._metadata, overlap.place, data)[region]


def _decode_plain(plain: _Plain, data: np.ndarray, overlap: Overlap, target: np.ndarray) -> None:
    if (target.shape, target.dtype) == (plain.shape, plain.dtype) and target.flags.c_contiguous:
        _decompress(plain.compressors, data, target)
    else:
        chunk = scratch("chunk", math.prod(plain.shape) * plain.dtype.itemsize)
        _decompress(plain.compressors, data, chunk)
        target[...] = chunk.view(plain.dtype).reshape(plain.shape)[overlap.in_chunk]
