"""Finding the inner chunks of a zarr array's shards, so that no shard has to be held whole."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.storage import MemoryStore, StorePath

from dask_sketch.sources.zarr.decoding import holding

_ABSENT = 2**64 - 1  # the offset and the length of a chunk that was never written
_ENTRY_BYTES = 16  # in the index, for each chunk
_ADDED_BYTES = {"bytes": 0, "transpose": 0, "crc32c": 4}  # to the index, by each of its codecs
_LARGEST_GAP = 2**16  # bytes that are cheaper to read than to skip with another request
_LARGEST_REQUEST = 2**23  # past this, requests side by side are quicker than one

Place = tuple[int, ...]  # of a chunk or a shard in its grid


def _array(metadata: dict[str, Any], chunk_shape: Sequence[int], codecs: Any) -> zarr.Array:
    grid = {"name": "regular", "configuration": {"chunk_shape": tuple(chunk_shape)}}
    changed: dict[str, Any] = {"chunk_grid": grid, "codecs": list(codecs), "attributes": {}}
    return zarr.Array.from_dict(StorePath(MemoryStore()), metadata | changed)


def join_ranges(ranges: Sequence[range]) -> list[range]:
    """Fewer ranges of bytes, each of which covers some of `ranges` whole."""
    joined: list[range] = []
    for span in sorted(ranges, key=lambda span: span.start):
        last = joined[-1] if joined else None
        if (
            last is not None
            and span.start - last.stop <= _LARGEST_GAP
            and span.stop - last.start <= _LARGEST_REQUEST
        ):
            joined[-1] = range(last.start, max(last.stop, span.stop))
        else:
            joined.append(span)
    return joined


async def get_bytes(path: StorePath, part: ByteRequest | None = None) -> np.ndarray | None:
    """An object or part of it, or None if it is absent."""
    found = await path.get(byte_range=part)
    return None if found is None else found.as_numpy_array()


@dataclass(frozen=True, eq=False)
class Shards:
    """How an array's chunks are packed in shards."""

    inner: zarr.Array  # an empty array that is like it, but with the chunks stored one by one
    index: zarr.Array  # an empty array that is like a shard's index
    index_bytes: int
    index_is_first: bool

    @classmethod
    def of(cls, array: zarr.Array) -> Shards | None:
        """None if `array` has no shards, or has some that only zarr can take apart."""
        metadata: dict[str, Any] = array.metadata.to_dict()
        names = [codec["name"] for codec in metadata.get("codecs", ())]
        if names != ["sharding_indexed"] or metadata["chunk_grid"]["name"] != "regular":
            return None
        options = metadata["codecs"][0]["configuration"]
        if any(codec["name"] not in _ADDED_BYTES for codec in options["index_codecs"]):
            return None
        outer = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        counts = [n // step for n, step in zip(outer, options["chunk_shape"], strict=True)]
        shape = (*counts, 2)
        index = {"shape": shape, "data_type": "uint64", "fill_value": 0, "dimension_names": None}
        added = sum(_ADDED_BYTES[codec["name"]] for codec in options["index_codecs"])
        return cls(
            _array(metadata, options["chunk_shape"], options["codecs"]),
            _array(metadata | index, shape, options["index_codecs"]),
            _ENTRY_BYTES * math.prod(counts) + added,
            options["index_location"] == "start",
        )

    @property
    def counts(self) -> tuple[int, ...]:
        """How many chunks a shard has along each axis."""
        return self.index.shape[:-1]

    def shard_of(self, chunk: Place) -> Place:
        return tuple(at // count for at, count in zip(chunk, self.counts, strict=True))

    def _n_chunks(self, shard: Place) -> int:
        """How many chunks of a shard lie within the array."""
        axes = zip(shard, self.counts, self.inner.cdata_shape, strict=True)
        return math.prod(min(count, total - at * count) for at, count, total in axes)

    async def fetch(self, array: StorePath, chunks: Sequence[Place]) -> list[np.ndarray | None]:
        """The stored bytes of some `chunks` of one shard; None for those that are absent."""
        shard = self.shard_of(chunks[0])
        path = array / self.inner.metadata.encode_chunk_key(shard)
        part: ByteRequest | None = None
        if len(chunks) < self._n_chunks(shard):
            size = self.index_bytes
            part = RangeByteRequest(0, size) if self.index_is_first else SuffixByteRequest(size)
        data = await get_bytes(path, part)
        if data is None:
            return [None] * len(chunks)
        spans = await self._spans(data, chunks)
        if part is None or len(data) > self.index_bytes:  # some web servers ignore ranges
            pieces = {0: data}
        else:
            wanted = join_ranges([span for span in spans if span is not None])
            requests = (get_bytes(path, RangeByteRequest(s.start, s.stop)) for s in wanted)
            replies = zip(wanted, await asyncio.gather(*requests), strict=True)
            pieces = {span.start: reply for span, reply in replies if reply is not None}
        return [None if span is None else _cut(pieces, span) for span in spans]

    async def _spans(self, data: np.ndarray, chunks: Sequence[Place]) -> list[range | None]:
        """Where each chunk lies in its shard, by the index that `data` begins or ends with."""
        stored = data[: self.index_bytes] if self.index_is_first else data[-self.index_bytes :]
        array = holding(self.index.metadata, (0,) * self.index.ndim, stored)
        index: Any = await array.async_array.getitem(...)
        entries = index[tuple((np.array(chunks) % self.counts).T)].tolist()
        return [None if at == size == _ABSENT else range(at, at + size) for at, size in entries]


def _cut(pieces: dict[int, np.ndarray], span: range) -> np.ndarray:
    """The bytes in `span`, from `pieces` of a shard that start at their keys."""
    for start, piece in pieces.items():
        if start <= span.start and span.stop <= start + len(piece):
            return piece[span.start - start : span.stop - start]
    raise ValueError("A shard is cut short. Write or copy the array again.")
