"""How alike each score is from one row to the next, which North's errors must allow for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dask_sketch.engine.reducers import Reducer, SharedBlock
from dask_sketch.rows.blocks import Block, Rows

_RUN = 8  # consecutive rows that are kept together
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = 128, 8192, 2**21
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and follow no calendar
_FEWEST_PAIRS = 3


@dataclass(frozen=True)
class RunReducer(Reducer):
    """Keeps short runs of consecutive rows, as a list of blocks.

    The rows' positions choose them, so a run can cross chunks, even those of a single row.
    """

    wanted: float
    n_rows: int | None
    n_chunks: int

    @classmethod
    def of(cls, rows: Rows) -> RunReducer:
        wanted = np.clip(_MOST_VALUES / rows.n_columns, _FEWEST_ROWS, _MOST_ROWS)
        return cls(float(wanted), rows.n_rows, rows.n_chunks)

    def summarise(self, shared: SharedBlock) -> list[Block]:
        block = shared.used
        if not len(block):
            return []
        share = self.wanted / (self.n_rows or self.n_chunks * len(block))
        positions = block.positions()
        first, last = positions[0], positions[-1]
        if last - first == len(block) - 1:  # then only the runs need be looked at, not every row
            runs = np.arange(first // _RUN, last // _RUN + 1)
            chosen = np.add.outer(runs[_drawn(runs, share)] * _RUN - first, range(_RUN)).ravel()
            chosen = chosen[(chosen >= 0) & (chosen < len(block))]
        else:
            chosen = np.flatnonzero(_drawn(positions // _RUN, share))
        if block.weights is not None:
            chosen = chosen[block.weights[chosen] > 0]
        return [block.take(chosen)] if len(chosen) else []


def _drawn(runs: np.ndarray, share: float) -> np.ndarray:
    multiples = (runs % 2**31) * _GOLDEN
    return multiples - np.floor(multiples) < share


def joined(runs: list[Block]) -> Block:
    """The rows of all the `runs`, as one block."""
    parts = [run.values for run in runs]
    if any(map(scipy.sparse.issparse, parts)):
        values = scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], "csr")
    else:
        values = np.concatenate(parts)
    positions = np.concatenate([run.positions() for run in runs])
    labels = [run.groups for run in runs if run.groups is not None]
    groups = np.concatenate(labels) if labels else None
    return Block(values, positions.shape, (positions,), groups=groups)


def autocorrelation(scores: np.ndarray, positions: np.ndarray) -> np.ndarray | None:
    """The correlation of each centred score between consecutive rows; None if too few are."""
    usable = np.flatnonzero(np.isfinite(scores).all(axis=1) & (positions >= 0))
    order = usable[np.argsort(positions[usable])]
    pairs = np.flatnonzero(np.diff(positions[order]) == 1)
    if len(pairs) < _FEWEST_PAIRS:
        return None
    largest = np.abs(scores[order]).max(axis=0)
    scores = scores / np.where(largest > 0, largest, 1.0)
    earlier, later = scores[order[pairs]], scores[order[pairs + 1]]
    squares = (np.square(earlier) + np.square(later)).sum(axis=0) / 2
    return (earlier * later).sum(axis=0) / np.where(squares > 0, squares, 1.0)


def north_errors(
    variances: np.ndarray, n_rows: float, correlation: np.ndarray | float
) -> np.ndarray:
    """The standard error λ √(2 / n) of each variance λ, by the rule of North et al. (1982).

    Where each row has the `correlation` r with the one before, as red noise does, their squares
    have r², and so n is `n_rows` × (1 − r²) / (1 + r²).
    """
    squared = np.square(correlation)
    return variances * np.sqrt(2 / np.maximum(n_rows * (1 - squared) / (1 + squared), 1.0))
