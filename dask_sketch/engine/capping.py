"""Keeping at most a few rows for each label, when a label's rows lie in any number of chunks.

Each row draws a secret random key, and a label keeps the rows with its lowest keys. Each chunk
sends its own lowest to the task that gathers that label, which tells it the ones that won. Labels
are compared whole; their hashes only route them.

Later passes find the chosen rows again by their slots. A stored row's slot is its place in its
chunk. A computed chunk may come in another order each time, so there a row's slot is its place once
the chunk is sorted by label, and then by a hash of the rest of the row.
"""

from __future__ import annotations

import hashlib
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from dask_sketch.engine.graph import per_chunk
from dask_sketch.engine.nodes import tree
from dask_sketch.engine.run import compute
from dask_sketch.engine.shuffle import Outbox, shuffle
from dask_sketch.kernels.hashing import hash_strings
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sources.labels import identities

_CHUNKS_PER_BUCKET = 2  # a bucket's labels then take about the memory of a chunk
_MOST_BUCKETS = 128  # every chunk sends a piece to every bucket, so pieces grow as the product

Draw = Callable[[int], np.ndarray]  # gives that many secret random keys


class UnstableOrderError(ValueError):
    """A chunk's labels were not the same in two reads."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The rows changed between two reads, or their labels came in a different order from "
            "theirs, so each person's rows cannot be capped. Write the data to a file, or persist "
            "it, first."
        )


@dataclass(frozen=True)
class _Candidates:
    """The rows of one chunk that may be kept, for the labels of one bucket."""

    labels: pa.Array
    codes: np.ndarray  # each row's place in `labels`
    keys: np.ndarray
    slots: np.ndarray
    digest: bytes  # of all the chunk's labels


@dataclass(frozen=True)
class _Selection:
    """The slots of one chunk that are kept, and a digest of the labels that they were kept for."""

    bits: bytes
    digest: bytes


def _digest(codes: np.ndarray, hashes: np.ndarray, movable: bool) -> bytes:
    of_rows = np.append(hashes, np.uint64(0))[codes]
    return hashlib.sha256((np.sort(of_rows) if movable else of_rows).data).digest()


def _lowest(codes: np.ndarray, keys: np.ndarray, most: int) -> np.ndarray:
    """A mask of the entries that have one of the `most` lowest keys of their code."""
    chosen = np.bincount(codes)[codes] <= most
    crowded = np.flatnonzero(~chosen)
    crowded = crowded[np.argsort(keys[crowded], kind="stable")]
    crowded = crowded[np.argsort(codes[crowded], kind="stable")]
    # Each code is now one run, so an entry is early in its run if another code is `most` before it.
    ordered = codes[crowded]
    chosen[crowded[:most]] = True
    chosen[crowded[most:]] = ordered[most:] != ordered[:-most]
    return chosen


def _sorted_slots(labels: np.ndarray, contents: np.ndarray) -> np.ndarray:
    """Each row's place in the order of the labels, and within a label of the contents."""
    codes, distinct = identities(np.ravel(labels))
    ranks = np.append(pc.rank(distinct).to_numpy(), np.uint64(0))
    slots = np.empty(len(codes), np.int64)
    slots[np.lexsort((contents.ravel(), ranks[codes]))] = np.arange(len(codes))
    return slots.reshape(labels.shape)


def _slots_as_weights(slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One more than each slot, or NaN where the weight rules the row out. A block carries these."""
    return np.where(np.isfinite(weights) & (weights > 0), slots + 1.0, np.nan)


def _propose(
    usable: Callable[[Block], np.ndarray],
    draw: Draw,
    most: int,
    n_buckets: int,
    movable: bool,
    block: Block,
) -> Outbox:
    """For each bucket, the usable rows that have the chunk's lowest keys for their labels."""
    codes, labels = identities(block.groups)
    hashes = hash_strings(labels)
    digest = _digest(codes, hashes, movable)
    slots = np.flatnonzero(usable(block) & (codes >= 0))
    codes, keys = codes[slots], draw(len(slots))
    if movable:
        assert block.weights is not None
        slots = block.weights[slots].astype(np.int64) - 1
    proposed = np.flatnonzero(_lowest(codes, keys, most))
    buckets = ((hashes >> np.uint64(32)) % np.uint64(n_buckets)).astype(np.uint8)[codes[proposed]]
    order = np.argsort(buckets, kind="stable")
    ends = np.searchsorted(buckets[order], np.arange(n_buckets + 1))
    outbox = Outbox()
    for bucket, (start, stop) in enumerate(pairwise(ends)):
        at = proposed[order[start:stop]]
        used = pa.array(codes[at]).dictionary_encode()
        own_labels, own_codes = labels.take(used.dictionary), used.indices.to_numpy()
        outbox.send(bucket, _Candidates(own_labels, own_codes, keys[at], slots[at], digest))
    return outbox


def _choose(most: int, bucket: int, arrivals: Iterator[_Candidates]) -> Outbox:
    """For each chunk, the slots of its rows that have the lowest keys in all the data."""
    pieces = list(arrivals)
    encoded = pa.concat_arrays([piece.labels for piece in pieces]).dictionary_encode()
    ends = np.cumsum([len(piece.labels) for piece in pieces])
    common = np.split(encoded.indices.to_numpy(), ends[:-1])
    codes = np.concatenate([own[piece.codes] for own, piece in zip(common, pieces, strict=True)])
    chosen = _lowest(codes, np.concatenate([piece.keys for piece in pieces]), most)
    outbox, start = Outbox(), 0
    for chunk, piece in enumerate(pieces):
        stop = start + len(piece.slots)
        outbox.send(chunk, (piece.slots[chosen[start:stop]], piece.digest))
        start = stop
    return outbox


def _select(chunk: int, replies: Iterator[tuple[np.ndarray, bytes]]) -> list[_Selection]:
    slots, digests = zip(*replies, strict=True)
    if len(set(digests)) > 1:  # a cluster lost the chunk, and read it again with another result
        raise UnstableOrderError
    keep = np.bincount(np.concatenate(slots), minlength=1) > 0
    return [_Selection(zlib.compress(np.packbits(keep).tobytes(), 1), digests[0])]


def _kept(labels: np.ndarray, held: np.ndarray, slots: np.ndarray | None = None) -> np.ndarray:
    selection = held.item()
    codes, distinct = identities(np.ravel(labels))
    if _digest(codes, hash_strings(distinct), slots is not None) != selection.digest:
        raise UnstableOrderError
    bits = np.frombuffer(zlib.decompress(selection.bits), np.uint8)
    keep = np.unpackbits(bits, count=len(codes)).view(bool)  # zeros follow the last bit
    return keep.reshape(labels.shape) if slots is None else keep[slots]


def rowwise(function: Callable[..., np.ndarray], *arrays: da.Array, dtype: DTypeLike) -> da.Array:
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


def cap(
    rows: Rows,
    labels: da.Array,
    most: int,
    usable: Callable[[Block], np.ndarray],
    draw: Draw,
    contents: da.Array | None = None,
) -> da.Array:
    """Read `rows` once, and give a lazy mask of at most `most` `usable` rows for each label.

    Every choice of a label's rows is equally likely. Rows with no label are not kept. If a chunk's
    rows may come in another order next time, `contents` has a hash of each, to know them by. The
    driver holds the mask, at one bit a row or less.
    """
    slots = []
    if contents is not None:
        slots = [rowwise(_sorted_slots, labels, contents, dtype=np.int64)]
        if rows.weights is None:
            weights = slots[0] + 1.0
        else:
            weights = rowwise(_slots_as_weights, slots[0], rows.weights, dtype=np.float64)
        rows = replace(rows, weights=weights)
    n_buckets = min(math.ceil(rows.n_chunks / _CHUNKS_PER_BUCKET), _MOST_BUCKETS)
    propose = partial(_propose, usable, draw, most, n_buckets, contents is not None)
    mail = per_chunk(replace(rows, groups=labels), propose, name="cap-propose")
    replies = shuffle(mail, n_buckets, name="cap-choose", receive=partial(_choose, most))
    selections = shuffle(replies, len(mail), name="cap-select", receive=_select)
    found = compute(tree(selections, name="cap"), "capping", local=rows.in_memory)
    held = np.array(found, object).reshape(labels.numblocks)
    return rowwise(_kept, labels, da.from_array(held, 1, name=False), *slots, dtype=bool)
