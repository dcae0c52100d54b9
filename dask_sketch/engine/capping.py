"""Keeping at most a few rows for each label, when a label's rows lie in any number of chunks.

Each chunk counts its labels. The counts of one label meet in one task, which tells each chunk
where its rows stand among that label's. No task holds more than a chunk's worth, however many
rows one label has. Labels are compared whole; their hashes only route them.
"""

from __future__ import annotations

import hashlib
import operator
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa

from dask_sketch.engine.graph import per_chunk
from dask_sketch.engine.nodes import then, tree
from dask_sketch.engine.run import compute
from dask_sketch.engine.shuffle import Outbox, shuffle
from dask_sketch.engine.spill import Parcel
from dask_sketch.kernels.hashing import hash_strings
from dask_sketch.sources.identities import identities
from dask_sketch.sources.rows import Block, Rows

_CHUNKS_PER_BUCKET = 2  # a bucket's labels then take about the memory of a chunk
_MOST_BUCKETS = 128  # every chunk sends a piece to every bucket, so pieces grow as the product


class UnstableOrderError(ValueError):
    """A chunk's labels were not the same in two reads."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The rows came in a different order, or changed, between two reads, so each person's "
            "rows cannot be capped. Write the data to a file, or persist it, first."
        )


@dataclass(frozen=True)
class _Selection:
    """The rows of one chunk that are kept, and a digest of the labels that they were kept for."""

    bits: bytes
    digest: bytes


def _digest(codes: np.ndarray, hashes: np.ndarray) -> bytes:
    return hashlib.sha256(np.append(hashes, np.uint64(0))[codes].data).digest()


def _ranks(codes: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
    """For each entry, the total of `counts`, or the number, of the earlier ones with its code."""
    order = np.argsort(codes, kind="stable")
    sizes = np.ones(len(codes), np.int64) if counts is None else counts[order]
    before = np.cumsum(sizes) - sizes
    first = np.diff(codes[order], prepend=-1) != 0
    ranks = np.empty(len(codes), np.int64)
    ranks[order] = before - np.maximum.accumulate(np.where(first, before, 0))
    return ranks


def _count(
    usable: Callable[[Block], np.ndarray], n_buckets: int, block: Block
) -> tuple[Outbox, Parcel[Any]]:
    """Each bucket's labels and their counts; and each row's place among all of those."""
    codes, labels = identities(block.groups)
    hashes = hash_strings(labels)
    digest = _digest(codes, hashes)
    buckets = (hashes >> np.uint64(32)) % np.uint64(n_buckets)
    order = np.argsort(buckets.astype(np.uint8), kind="stable")
    places = np.full(len(order) + 1, -1, np.int32)
    places[order] = np.arange(len(order))
    codes = np.where(usable(block), places[codes], np.int32(-1))
    counts = np.bincount(codes[codes >= 0], minlength=len(order))
    ends = np.searchsorted(buckets[order], np.arange(n_buckets + 1, dtype=np.uint64))
    outbox = Outbox()
    for bucket, (start, stop) in enumerate(pairwise(ends)):
        outbox.send(bucket, (labels.take(order[start:stop]), counts[start:stop]))
    return outbox, Parcel.of((codes, digest))


def _total(most: int, bucket: int, pieces: Iterator[Any]) -> Outbox:
    """For each chunk and label: the label's number of rows, and the phase of its first one here.

    Of a label's n rows, the j-th is kept if (u + j × most) mod n < most. That holds for exactly
    min(n, most) of them, evenly spaced. u is the label's hash, so no position is favoured. The
    choice depends on nothing but the label and the order of its own rows.
    """
    labels, sizes = zip(*pieces, strict=True)
    encoded = pa.concat_arrays(labels).dictionary_encode()
    codes, counts = encoded.indices.to_numpy(), np.concatenate(sizes)
    totals = np.maximum(np.bincount(codes, counts).astype(np.int64), 1)
    starts = (hash_strings(encoded.dictionary, seed=1) % totals.astype(np.uint64)).astype(np.int64)
    replies = np.stack([totals[codes], starts[codes] + _ranks(codes, counts) * most])
    parts = np.split(replies, np.cumsum([len(size) for size in sizes[:-1]], dtype=int), axis=1)
    outbox = Outbox()
    for chunk, reply in enumerate(parts):
        outbox.send(chunk, reply)
    return outbox


def _select(most: int, places: Parcel[Any], replies: list[Any]) -> list[_Selection]:
    codes, digest = places.open()
    totals, phases = np.concatenate(replies, axis=1)
    keep = codes >= 0
    codes = codes[keep]
    keep[keep] = (phases[codes] + _ranks(codes) * most) % totals[codes] < most
    return [_Selection(zlib.compress(np.packbits(keep).tobytes(), 1), digest)]


def _kept(labels: np.ndarray, held: np.ndarray) -> np.ndarray:
    selection = held.item()
    codes, distinct = identities(np.ravel(labels))
    if _digest(codes, hash_strings(distinct)) != selection.digest:
        raise UnstableOrderError
    bits = np.frombuffer(zlib.decompress(selection.bits), np.uint8)
    return np.unpackbits(bits, count=len(codes)).view(bool).reshape(labels.shape)


def rowwise(function: Callable[..., np.ndarray], *arrays: da.Array, dtype: Any) -> da.Array:
    """`function` of each chunk of `arrays`, shaped as the first. Lengths need not be known."""
    axes = tuple(range(arrays[0].ndim))
    return da.blockwise(
        function,
        axes,
        *(item for array in arrays for item in (array, axes)),
        adjust_chunks=dict(enumerate(arrays[0].chunks)),
        align_arrays=False,
        meta=np.empty((0,) * len(axes), dtype),
    )


def cap(rows: Rows, labels: da.Array, most: int, usable: Callable[[Block], np.ndarray]) -> da.Array:
    """Read `rows` once, and give a lazy mask of at most `most` `usable` rows for each label.

    Rows with no label are not kept. The driver holds the mask, at one bit a row or less.
    """
    n_buckets = min(-(-rows.n_chunks // _CHUNKS_PER_BUCKET), _MOST_BUCKETS)
    count = partial(_count, usable, n_buckets)
    counted = per_chunk(replace(rows, groups=labels), count, name="cap-count")
    mail = [then(operator.itemgetter(0), part, name="cap-send") for part in counted]
    places = [then(operator.itemgetter(1), part, name="cap-places") for part in counted]
    totals = shuffle(mail, n_buckets, name="cap-total", receive=partial(_total, most))
    replies = shuffle(totals, len(counted), name="cap-reply")
    selections = [
        then(partial(_select, most), *pair, name="cap-select")
        for pair in zip(places, replies, strict=True)
    ]
    found = compute(tree(selections, name="cap"), "capping", local=rows.in_memory)
    held = np.array(found, object).reshape(labels.numblocks)
    return rowwise(_kept, labels, da.from_array(held, 1, name=False), dtype=bool)
