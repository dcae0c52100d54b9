"""The first pass of a search: shuffle rows into buckets, and list the plausible pairs.

A pair of row positions travels as one int64, `left << 32 | right`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_sketch import engine
from dask_sketch.engine.shuffle import Mail, shuffle
from dask_sketch.errors import check_count
from dask_sketch.kernels import buckets
from dask_sketch.similarity.banding import Banding
from dask_sketch.sources.rows import Block, Rows

MAX_PAIRS = 10_000_000  # by default
MAX_ROWS = int(buckets.ROW_MASK)
MAX_TARGETS = 256  # tasks at the far end of a shuffle
BUFFER_PAIRS = 2**22
_TARGET_ENTRIES = 2**20


def distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique`, by a sort, which is many times faster than its hash table on large arrays."""
    values = np.sort(values)
    return values[np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]]


def unpack(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left and right positions."""
    return pairs >> 32, pairs & (2**32 - 1)


@dataclass(frozen=True)
class Allowance:
    """How many pairs a search may find, and what to tell a user who has more."""

    max_pairs: int
    remedy: str

    @property
    def candidates(self) -> int:
        """Not every candidate is a pair, so there may be more of them."""
        return 2 * max(self.max_pairs, MAX_PAIRS)

    def check_candidates(self, count: int) -> None:
        if count > self.candidates:
            raise ValueError(
                f"More than {self.candidates:,} pairs of rows look alike, which is past what "
                f"max_pairs={self.max_pairs:,} allows. {self.remedy}"
            )

    def check_pairs(self, count: int) -> None:
        if count > self.max_pairs:
            raise ValueError(
                f"At least {count:,} pairs reach the threshold, which is past "
                f"max_pairs={self.max_pairs:,}. {self.remedy}"
            )


@dataclass(frozen=True)
class _Piece:
    """What one chunk sends to one target."""

    entries: np.ndarray  # whose rows index the next two
    marks: np.ndarray
    positions: np.ndarray  # in the chunk
    chunk_length: int


@dataclass(frozen=True)
class Candidates:
    """Sorted pairs, and the length of each chunk, which may not have been known before."""

    pairs: np.ndarray
    lengths: np.ndarray


def _address(banding: Banding, n_targets: int, block: Block) -> Mail:
    table = banding.metric.read(block.values)
    keys, marks = banding.sign(table)
    present = np.flatnonzero(banding.metric.present(table))
    keys = keys[present].ravel()
    # The bits that choose the target are not among those that name the bucket there.
    targets = (keys.astype(np.uint16) % n_targets).astype(np.uint8)
    order = np.argsort(targets, kind="stable")
    ends = np.cumsum(np.bincount(targets, minlength=n_targets))
    mail: Mail = {}
    for target, some in enumerate(np.split(order, ends[:-1])):
        rows = present[some // banding.bands]
        new = np.diff(rows, prepend=-1) > 0
        entries = keys[some] & ~buckets.ROW_MASK | (np.cumsum(new) - 1).astype(np.uint64)
        mail[target] = [_Piece(entries, marks[rows[new]], rows[new], len(block))]
    return mail


def _pair_up(
    banding: Banding, allowance: Allowance, groups: bool, pieces: list[_Piece]
) -> Candidates:
    lengths = np.array([piece.chunk_length for piece in pieces])
    check_count("The number of rows", lengths.sum(), low=0, high=MAX_ROWS)
    held = np.cumsum([0] + [len(piece.marks) for piece in pieces[:-1]]).astype(np.uint64)
    entries = np.concatenate([p.entries + first for p, first in zip(pieces, held, strict=True)])
    entries.sort()
    marks = np.concatenate([piece.marks for piece in pieces])
    starts = np.cumsum(lengths) - lengths
    positions = np.concatenate([p.positions + s for p, s in zip(pieces, starts, strict=True)])
    cuts = banding.plausible, banding.sure if groups else -1, allowance.candidates
    found, at = np.zeros(0, np.int64), 0
    while at < len(entries):
        buffer = np.empty(max(BUFFER_PAIRS, len(found)) + len(entries), np.int64)
        count, at = buckets.bucket_pairs(entries, marks, positions, *cuts, at, buffer)
        if count < 0:
            allowance.check_candidates(allowance.candidates + 1)
        found = distinct(np.concatenate([found, buffer[:count]]))
        allowance.check_candidates(len(found))
    return Candidates(found, lengths)


def _merge(allowance: Allowance, first: Candidates, second: Candidates) -> Candidates:
    pairs = distinct(np.concatenate([first.pairs, second.pairs]))
    allowance.check_candidates(len(pairs))
    return Candidates(pairs, first.lengths)


def find_candidates(rows: Rows, banding: Banding, allowance: Allowance, groups: bool) -> Candidates:
    """The pairs that share a bucket and have close marks; for `groups`, enough to connect them."""
    wanted = rows.n_chunks
    if rows.n_rows is not None:
        check_count("The number of rows", rows.n_rows, low=0, high=MAX_ROWS)
        wanted = rows.n_rows * banding.bands // _TARGET_ENTRIES
    n_targets = min(max(wanted, 2), MAX_TARGETS)
    mail = engine.per_block(rows, partial(_address, banding, n_targets), name="sign")
    pair_up = partial(_pair_up, banding, allowance, groups)
    found = [
        engine.then(pair_up, pieces, name="pair-up")
        for pieces in shuffle(mail, n_targets, name="to-buckets")
    ]
    lazy = engine.tree(found, name="candidates", merge=partial(_merge, allowance))
    return engine.compute(lazy, "hashing rows", local=rows.in_memory)
