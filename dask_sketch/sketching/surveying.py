"""The rows that a survey asks about: a random part of them, held on the driver after one read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch import engine
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy import statistics
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.statistics import Statistic
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sketching.gathering import Gather, Selection
from dask_sketch.threads import in_parallel, one_blas_thread

# Rows held beyond those asked for. The noisy count, or uneven chunks, may call for a higher rate.
_SPARE, _SPARE_IF_UNEVEN = 1.1, 2.0
# The values that one thread sums at a time. Each batch's sums must be added to the others', which
# is slow for many cells, so there are only enough batches to keep the threads busy.
_BATCHES, _FEWEST_VALUES, _MOST_VALUES = 32, 2**18, 2**21

_Batch = tuple[Matrix, np.ndarray | None]  # rows, and their weights


@dataclass(frozen=True, repr=False)
class _Piece:
    """Some rows, with their keys in ascending order, so that a lower rate keeps the first few."""

    keys: np.ndarray
    rows: Matrix
    weights: np.ndarray | None

    def cut(self, start: int, stop: int) -> _Piece:
        weights = None if self.weights is None else self.weights[start:stop]
        return _Piece(self.keys[start:stop], self.rows[start:stop], weights)


@dataclass(frozen=True, repr=False)
class _Held:
    """Every usable row whose key, uniform in [0, 1), is below `rate`. It stays with the holder."""

    n_usable: int
    rate: float
    pieces: list[_Piece]

    def __add__(self, other: _Held) -> _Held:
        rate = min(self.rate, other.rate)
        return _Held(self.n_usable + other.n_usable, rate, self.pieces + other.pieces)


def _hold(selection: Selection, rate_of: Callable[[int, int], float], block: Block) -> _Held:
    """A random part of a block. `rate_of` takes the number of its rows, and of the usable ones."""
    places, weights = selection(block)
    n_usable = len(block) if places is None else int((places >= 0).sum())
    rate = min(rate_of(len(block), max(n_usable, 1)), 1.0)
    # No privacy rests on these keys being secret, only on their being drawn independently.
    keys = np.random.default_rng(statistics.secret_integers(4)).random(len(block))
    at = np.flatnonzero(keys < rate if places is None else (keys < rate) & (places >= 0))
    at = at[np.argsort(keys[at])]
    piece = _Piece(keys[at], block.values[at], None if weights is None else weights[at])
    return _Held(n_usable, rate, [piece] if len(at) else [])


def _batches(pieces: list[_Piece], size: int) -> Iterator[_Batch]:
    """The pieces' rows, about `size` at a time. Only those of small pieces are copied."""
    waiting: list[_Piece] = []
    count = 0
    for piece in pieces:
        for start in range(0, len(piece.keys), size):
            waiting.append(piece.cut(start, start + size))
            count += len(waiting[-1].keys)
            if count >= size / 8:
                yield _joined(waiting)
                waiting, count = [], 0
    if waiting:
        yield _joined(waiting)


def _joined(pieces: list[_Piece]) -> _Batch:
    if len(pieces) == 1:
        return pieces[0].rows, pieces[0].weights
    parts = [piece.rows for piece in pieces]
    weights = [piece.weights for piece in pieces if piece.weights is not None]
    if any(map(scipy.sparse.issparse, parts)):
        rows = scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], "csr")
    else:
        rows = np.concatenate(parts)
    return rows, np.concatenate(weights) if weights else None


def _rate_by_size(per_row: float, per_block: float, n_rows: int, n_usable: int) -> float:
    """The rate at which a block holds `per_row` for each of its rows, and `per_block` more."""
    return (per_row * n_rows + per_block) / n_usable


def _fixed_rate(rate: float, n_rows: int, n_usable: int) -> float:
    return rate


class SurveyedRows:
    """A survey's `Source`. How much is held or read again changes the time, and never a result."""

    def __init__(self, rows: Rows, selection: Selection, guarded: Callable[..., Any]) -> None:
        self._rows, self._selection, self._guarded = rows, selection, guarded
        self._first = _Held(n_usable=0, rate=0.0, pieces=[])  # what `count` held
        self._capacity = 0
        self._sample: list[_Batch] | None = None

    def _pass(self, task: Callable[[Block], Any]) -> Any:
        return self._guarded(
            partial(engine.Reduction(self._rows, task, name="survey").compute, "surveying")
        )

    def count(self, capacity: int) -> Exact:
        """Count the usable rows in one read, and hold about `capacity` of them meanwhile."""
        rows, self._capacity = self._rows, capacity
        if rows.n_rows is None:
            rate = partial(_rate_by_size, 0.0, _SPARE_IF_UNEVEN * capacity / rows.n_chunks)
        else:
            rate = partial(_rate_by_size, _SPARE * capacity / max(rows.n_rows, 1), 0.0)
        self._first = self._pass(partial(_hold, self._selection, rate))
        return Exact.from_integers(np.array([self._first.n_usable]))

    def thin(self, share: float) -> None:
        """Keep each row with the chance `share`. If too few were held, read the rows again."""
        held, self._first = self._first, replace(self._first, pieces=[])
        if held.rate < share:
            if share == 1 and held.n_usable > _SPARE_IF_UNEVEN * self._capacity:
                return  # every question will be a pass
            held = self._pass(partial(_hold, self._selection, partial(_fixed_rate, share)))
        kept = [piece.cut(0, int(np.searchsorted(piece.keys, share))) for piece in held.pieces]
        d = self._rows.n_columns
        n_values = d * sum(len(piece.keys) for piece in kept)
        batch_values = min(max(n_values // _BATCHES, _FEWEST_VALUES), _MOST_VALUES)
        self._sample = list(_batches(kept, max(1, batch_values // d)))
        if not self._sample:  # sums of no rows are still asked for
            self._sample = [(np.zeros((0, d)), None)]

    def sums(self, domain: Domain, asked: Sequence[Statistic]) -> Sequence[Exact]:
        """Each statistic of the kept rows, or of a pass over all the rows if none are kept."""
        gather, sample = Gather(domain, asked, self._selection), self._sample
        if sample is None:
            return gather.of_group(self._pass(gather), 0)
        found: list[tuple[Exact, ...]] = []

        def work(first: int, last: int) -> None:
            found.extend(gather.sums(rows, weights) for rows, weights in sample[first:last])

        n_values = sum(rows.shape[0] * rows.shape[1] for rows, _ in sample)
        with one_blas_thread():
            in_parallel(work, len(sample), 10.0 * n_values)
        return [reduce(add, parts) for parts in zip(*found, strict=True)]
