"""Pairs of rows. Each travels as one int64, `first << 32 | second`, so one sort orders them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dask_sketch.kernels import buckets

MAX_PAIRS = 10_000_000  # by default
MAX_ROWS = int(buckets.ROW_MASK)
BUFFER_PAIRS = 2**20  # that a kernel lists in one call


def pack(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The pairs of these two arrays of numbers."""
    return first.astype(np.int64) << 32 | second.astype(np.int64)


def unpack(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second of each pair."""
    return pairs >> 32, pairs & (2**32 - 1)


def distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique`, by a sort, which is many times faster than its hash table on large arrays."""
    values = np.sort(values)
    return values[np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]]


def union(batches: Iterable[np.ndarray], most: int | None = None) -> np.ndarray:
    """The sorted, distinct pairs of all `batches`. Each first row keeps its `most` lowest seconds.

    Batches are merged as they come, so repeats take little memory.
    """

    def merged(some: list[np.ndarray]) -> np.ndarray:
        pairs = distinct(np.concatenate(some))
        if most is None:
            return pairs
        keep = np.ones(len(pairs), bool)
        keep[most:] = pairs[most:] >> 32 != pairs[:-most] >> 32
        return pairs[keep]

    pending, added = [np.zeros(0, np.int64)], 0
    for batch in batches:
        pending.append(batch)
        added += len(batch)
        if added > max(len(pending[0]), BUFFER_PAIRS):
            pending, added = [merged(pending)], 0
    return merged(pending)


@dataclass(frozen=True)
class Allowance:
    """How many pairs a search may find, and what to tell a user who has more."""

    max_pairs: int
    remedy: str

    def check(self, count: int) -> None:
        if count > self.max_pairs:
            raise ValueError(
                f"At least {count:,} pairs reach the threshold, which is more than "
                f"max_pairs={self.max_pairs:,} allows. {self.remedy}"
            )
