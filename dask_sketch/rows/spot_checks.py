"""Spot checks: hashes of a few rows here and there, to tell later whether they are the same."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.rows.grid import Box, Grid
from dask_sketch.store import Record

_Item = TypeVar("_Item")

FEWEST_CHUNKS, MOST_CHUNKS = 3, 16
_CHUNKS_PER_LOOK = 32  # so a look adds 3% to the reading of a large archive
_ROWS, _VALUES = 4096, 2**18  # in all the spots together, which then take a millisecond or two
_DIGEST_DIGITS = 8  # a change goes unnoticed once in 4e9, and the digest tells little of a row


def count_looks(n_chunks: int) -> int:
    """How many chunks can be read at little cost: three, or a thirty-second up to sixteen."""
    return min(n_chunks, max(FEWEST_CHUNKS, min(n_chunks // _CHUNKS_PER_LOOK, MOST_CHUNKS)))


def spread(items: Sequence[_Item], count: int) -> list[_Item]:
    """Up to `count` of `items`, evenly from the first to the last."""
    steps = np.round(np.linspace(0, len(items) - 1, min(count, len(items))))
    return [items[int(step)] for step in steps]


def _thinned(box: Box, most: int) -> Box:
    """About `most` rows at even steps through `box`, with its last."""
    spans = list(box)
    for rank, axis in enumerate(np.argsort([len(span) for span in box]).tolist()):
        step = math.ceil(len(box[axis]) / max(int(most ** (1 / (len(box) - rank))), 1))
        spans[axis] = box[axis][::-step][::-1]
        most //= len(spans[axis])
    return tuple(spans)


def choose(rows: Rows, chunks: Grid) -> tuple[Box, ...]:
    """Spots that are cheap to read again: in a few of `chunks`, or all over rows in memory."""
    if rows.in_memory:
        whole = chunks.joined(math.inf)
        chunks = whole.split(whole.largest / MOST_CHUNKS + 1)
    count = MOST_CHUNKS if rows.in_memory else count_looks(len(chunks))
    numbers = spread(range(len(chunks)), count)
    most = max(min(_ROWS, _VALUES // rows.unmasked.n_columns) // len(numbers), 1)
    return tuple(_thinned(chunks[number], most) for number in numbers)


def _hash_rows(block: Block, at: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """A hash of each of the rows `at` and its key. It is the same for any dtype or storage."""
    values = block.values[at]
    if scipy.sparse.issparse(values):
        values.sum_duplicates()
        factors = pd.util.hash_array(values.indices.astype(np.int64) + 1) | np.uint64(1)
        running = np.cumsum(np.r_[np.uint64(0), _bits(values.data) * factors], dtype=np.uint64)
        sums = np.diff(running[values.indptr])
    else:
        sums = _bits(values) @ (pd.util.hash_array(np.arange(values.shape[1]) + 1) | np.uint64(1))
    if block.weights is not None:
        sums += pd.util.hash_array(_bits(block.weights[at]))
    if block.groups is not None:
        sums += pd.util.hash_array(block.groups[at].astype(str).astype(object))
    return pd.util.hash_array(sums ^ pd.util.hash_array(keys))


def _bits(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        single = values.astype(np.float32) + np.float32(0)  # so −0 becomes 0
    return np.where(np.isnan(single), np.float32("nan"), single).view(np.uint32).astype(np.uint64)


def hash_block(block: Block) -> int:
    """A hash of the length of `block`, and of rows spread over it."""
    most = max(min(_ROWS, _VALUES // block.values.shape[1]) // MOST_CHUNKS, 1)
    at = np.array(spread(range(len(block)), most), np.int64)
    return (int(_hash_rows(block, at, at).sum()) + len(block)) % 2**64


@dataclass(frozen=True)
class Hashes:
    """A hash for each spot. Those of any blocks add up to those of all their rows."""

    of: dict[Box, int] = field(default_factory=dict)

    def __add__(self, other: Hashes) -> Hashes:
        summed = {spot: (self.of.get(spot, 0) + n) % 2**64 for spot, n in other.of.items()}
        return Hashes(self.of | summed)

    def digest(self, spots: Iterable[Box]) -> str:
        """One short hash for all of `spots`."""
        return Record("spots", {"": [self.of.get(s) for s in spots]}).digest()[:_DIGEST_DIGITS]


def hash_spots(spots: Iterable[Box], block: Block) -> Hashes:
    """What `block` adds to the hash of each spot."""
    places, keys = {}, []
    for spot in spots:
        pairs = list(zip(spot, block.box, strict=True))
        if all(span[0] < held.stop and span[-1] >= held.start for span, held in pairs):
            indices = [np.arange(s.start, s.stop, s.step) - held.start for s, held in pairs]
            inside = [(i >= 0) & (i < n) for i, n in zip(indices, block.shape, strict=True)]
            rows = np.ix_(*(i[wanted] for i, wanted in zip(indices, inside, strict=True)))
            places[spot] = np.ravel_multi_index(rows, block.shape).ravel()
            keys.append(np.ravel_multi_index(np.ix_(*inside), tuple(map(len, spot))).ravel())
    if not places:
        return Hashes()
    hashes = _hash_rows(block, np.concatenate(list(places.values())), np.concatenate(keys))
    by_spot = np.split(hashes, np.cumsum(list(map(len, keys)))[:-1])
    return Hashes({spot: int(part.sum()) for spot, part in zip(places, by_spot, strict=True)})


def to_json(spot: Box) -> list[list[int]]:
    return [[span[0], span[-1] + 1, span.step] for span in spot]


def from_json(spot: Any) -> Box:
    return tuple(range(*span) for span in spot)
