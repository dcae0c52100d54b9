"""The rows that a survey asks about: a random part of them, held on the driver after one read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch import engine
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy import statistics
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.statistics import Statistic
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sketching.gathering import Gather, Selection
from dask_sketch.threads import in_parallel, one_blas_thread

# Rows held beyond those asked for. The noisy count, or uneven chunks, may call for a higher rate.
_SPARE, _SPARE_IF_UNEVEN = 1.1, 2.0
_PIECE_VALUES = 2**19


@dataclass(frozen=True, repr=False)
class _Held:
    """Every usable row whose key, uniform in [0, 1), is below `rate`. It stays with the holder."""

    n_usable: int
    rate: float
    pieces: list[tuple[Any, ...]]  # keys, rows, and weights or None

    def __add__(self, other: _Held) -> _Held:
        rate = min(self.rate, other.rate)
        return _Held(self.n_usable + other.n_usable, rate, self.pieces + other.pieces)


def _hold(selection: Selection, rate_of: Callable[[int, int], float], block: Block) -> _Held:
    places, weights = selection(block)
    n_usable = len(block) if places is None else int((places >= 0).sum())
    rate = min(rate_of(len(block), max(n_usable, 1)), 1.0)
    # No privacy rests on these keys being secret, only on their being drawn independently.
    keys = np.random.default_rng(statistics.secret_integers(4)).random(len(block))
    at = np.flatnonzero(keys < rate if places is None else (keys < rate) & (places >= 0))
    piece = keys[at], block.values[at], None if weights is None else weights[at]
    return _Held(n_usable, rate, [piece] if len(at) else [])


def _rate(per_row: float, per_block: float, n_rows: int, n_usable: int) -> float:
    return (per_row * n_rows + per_block) / n_usable


def _fixed_rate(rate: float, n_rows: int, n_usable: int) -> float:
    return rate


class SurveyedRows:
    """A survey's `Source`. How much is held or read again changes the time, and never a result."""

    def __init__(self, rows: Rows, selection: Selection, guarded: Callable[..., Any]) -> None:
        self._rows, self._selection, self._guarded = rows, selection, guarded
        self._first = _Held(0, 0.0, [])
        self._capacity = 0
        self._sample: tuple[Any, np.ndarray | None] | None = None

    def _pass(self, task: Callable[[Block], Any]) -> Any:
        return self._guarded(
            partial(engine.Reduction(self._rows, task, name="survey").compute, "surveying")
        )

    def count(self, capacity: int) -> Exact:
        rows, self._capacity = self._rows, capacity
        if rows.n_rows is None:
            rate = partial(_rate, 0.0, _SPARE_IF_UNEVEN * capacity / rows.n_chunks)
        else:
            rate = partial(_rate, _SPARE * capacity / max(rows.n_rows, 1), 0.0)
        self._first = self._pass(partial(_hold, self._selection, rate))
        return Exact.from_integers(np.array([self._first.n_usable]))

    def thin(self, share: float) -> None:
        held, self._first = self._first, replace(self._first, pieces=[])
        if held.rate < share:
            if share == 1 and held.n_usable > _SPARE_IF_UNEVEN * self._capacity:
                return  # every question will be a pass
            held = self._pass(partial(_hold, self._selection, partial(_fixed_rate, share)))
        if not held.pieces:
            self._sample = np.zeros((0, self._rows.n_columns)), None
            return
        keys, values, weights = zip(*held.pieces, strict=True)
        at = [np.flatnonzero(each < share) for each in keys]

        def kept(parts: Sequence[Any]) -> list[Any]:
            return [p if len(i) == p.shape[0] else p[i] for p, i in zip(parts, at, strict=True)]

        if any(map(scipy.sparse.issparse, values)):
            rows = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, kept(values))), "csr")
        else:
            rows = np.concatenate(kept(values))
        self._sample = rows, None if weights[0] is None else np.concatenate(kept(weights))

    def sums(self, domain: Domain, asked: Sequence[Statistic]) -> Sequence[Exact]:
        gather = Gather(domain, asked, self._selection)
        if self._sample is None:
            return gather.of_group(self._pass(gather), 0)
        (rows, weights), found = self._sample, []
        step = max(1, _PIECE_VALUES // rows.shape[1])

        def work(first: int, last: int) -> None:
            for start in range(first * step, last * step, step):
                part = slice(start, start + step)
                found.append(gather.sums(rows[part], None if weights is None else weights[part]))

        with one_blas_thread():
            in_parallel(work, max(-(-rows.shape[0] // step), 1), 10.0 * np.prod(rows.shape))
        return [reduce(add, parts) for parts in zip(*found, strict=True)]
