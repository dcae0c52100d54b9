"""Rows in memory with the cells that they belong to, and comparisons within those cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

from dask_sketch.kernels import neighbors as loops
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.neighbors import Earliest, Mutual, Nearest
from dask_sketch.kernels.search_int8 import BATCH, MOST_COLUMNS, Codes
from dask_sketch.kernels.simd import LANES, aligned, padded, round_up

LIST_ENTRY_BYTES = 16  # an id and a squared distance
_TILE = 2048  # members that are encoded at a time
_TILE_VALUES = 2**23  # and the most values that they may have, where they are copied
# Rounding moves a code by 0.29 steps in a given direction, as a standard deviation. Allowing this
# much for both codes of a pair is allowing 3.4 deviations of their product, or 7.
LIKELY_ERROR, RARE_ERROR = 0.7, 1.5


@dataclass(frozen=True)
class Piece:
    """Some rows, in the order of their ids."""

    values: Matrix
    rows: np.ndarray  # which of `values` they are, so that taking some copies no values
    ids: np.ndarray  # int64, their positions in the data
    routes: np.ndarray  # int32 (n, width): their cells, nearest first; -1 for none
    # What else goes with each row: "copies", the number of earlier rows of its part that are equal
    # to it; or in a search for pairs "windows", the range of ids that it looks at.
    notes: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, values: Matrix, ids: np.ndarray | None = None, routes: np.ndarray | None = None
    ) -> Piece:
        """All of `values`. By default they are numbered from 0, and are all in cell 0."""
        rows = np.arange(values.shape[0])
        routes = np.zeros((len(rows), 1), np.int32) if routes is None else routes
        return cls(values, rows, rows if ids is None else ids, routes)

    @classmethod
    def joined(cls, pieces: Sequence[Piece]) -> Piece:
        """The rows of all `pieces`."""
        if len(pieces) == 1:
            return pieces[0]
        parts = [piece.compact_values() for piece in pieces]
        if any(map(scipy.sparse.issparse, parts)):
            values = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), "csr")
        else:
            values = np.concatenate(parts)
        ids = np.concatenate([piece.ids for piece in pieces])
        whole = cls.of(values, ids, np.concatenate([piece.routes for piece in pieces]))
        notes = {name: np.concatenate([p.notes[name] for p in pieces]) for name in pieces[0].notes}
        whole = replace(whole, notes=notes)
        return whole if (ids[1:] > ids[:-1]).all() else whole.take(np.argsort(ids, kind="stable"))

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, chosen: np.ndarray | slice) -> Piece:
        """Some of the rows, which share these values."""
        notes = {name: note[chosen] for name, note in self.notes.items()}
        return Piece(self.values, self.rows[chosen], self.ids[chosen], self.routes[chosen], notes)

    def without_copies(self, most: int) -> Piece:
        """Enough of the rows that `most` copies of each remain."""
        if "copies" not in self.notes or (is_kept := self.notes["copies"] < most).all():
            return self
        return self.take(np.flatnonzero(is_kept))

    def compact_values(self) -> Matrix:
        """The values of these rows alone. A run of dense rows is not copied."""
        if len(self) and (np.diff(self.rows) == 1).all():
            whole = len(self) == self.values.shape[0]
            return self.values if whole else self.values[self.rows[0] : self.rows[-1] + 1]
        return self.values[self.rows]

    def within(self, cells: range, width: int) -> Piece:
        """The rows that have one of `cells` among their first `width`, with just those routes."""
        routes = self.routes[:, :width]
        inside = ((routes >= cells.start) & (routes < cells.stop)).any(axis=1)
        return replace(self, routes=routes).take(np.flatnonzero(inside))

    def in_one_cell(self) -> Piece:
        """The rows with cell 0 as their only route, so that all pairs are compared."""
        return replace(self, routes=np.zeros((len(self), 1), np.int32))

    def to_arrays(self) -> dict[str, np.ndarray]:
        values, arrays = self.compact_values(), {"ids": self.ids, "routes": self.routes}
        arrays |= {f"note_{name}": note for name, note in self.notes.items()}
        if isinstance(values, np.ndarray):
            return arrays | {"values": values}
        structure = {"indices": values.indices, "indptr": values.indptr}
        return arrays | structure | {"values": values.data, "shape": np.array(values.shape)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Piece:
        values = arrays["values"]
        if "indptr" in arrays:
            parts = values, arrays["indices"], arrays["indptr"]
            values = scipy.sparse.csr_array(parts, tuple(arrays["shape"]))
        notes = {k.removeprefix("note_"): v for k, v in arrays.items() if k.startswith("note_")}
        return replace(cls.of(values, arrays["ids"], arrays["routes"]), notes=notes)


def no_nearest(n_queries: int, k: int) -> Nearest:
    """Empty lists of the `k` nearest, for `compare` to fill."""
    shape = n_queries, k
    return Nearest(np.full(n_queries, np.inf), np.full(shape, np.inf), np.full(shape, -1, np.int64))


def no_earliest(windows: np.ndarray, most: int, square: float) -> Earliest:
    """Empty lists of the `most` lowest ids within a squared distance, for `compare` to fill."""
    n_queries = len(windows)
    ids, counts = np.empty((n_queries, most), np.int64), np.zeros(n_queries, np.int64)
    windows = np.array(windows, np.int64, order="C")
    return Earliest(np.full(n_queries, square), windows, ids, np.empty(0), counts)


def offer(
    found: Nearest | Earliest, queries: np.ndarray, squares: np.ndarray, ids: np.ndarray
) -> None:
    """Update the lists of some `queries` with members whose squared distances are known."""
    assert squares.shape == (len(queries), ids.shape[1]) and len(ids) in (1, len(queries))
    assert ((queries >= 0) & (queries < len(found.limits))).all()
    loops.offer(found, *map(read_only, (queries, squares, ids)))


def suits_bytes(values: Matrix) -> bool:
    """Whether rows are compared by 8-bit products."""
    return isinstance(values, np.ndarray) and values.shape[1] <= MOST_COLUMNS


def _by_cell(piece: Piece, cells: range) -> tuple[np.ndarray, np.ndarray]:
    starts, listed = np.zeros(len(cells) + 1, np.int64), np.empty(piece.routes.size, np.int64)
    loops.list_by_cell(read_only(piece.routes), cells.start, starts, listed)
    return starts, listed


def _side(piece: Piece, cells: range, dtype: np.dtype) -> loops.Side:
    if piece.values.dtype != dtype:
        piece = Piece.of(piece.compact_values().astype(dtype), piece.ids, piece.routes)
    values, rows, ids = map(read_only, (piece.values, piece.rows, piece.ids))
    return loops.Side(values, rows, ids, *_by_cell(piece, cells))


def _work(d: int, dtype: np.dtype, k: int, n_queries: int) -> loops.Work:
    width = round_up(d)
    words = aligned(BATCH * width // 4, np.int32).reshape(BATCH, -1)
    return loops.Work(
        origin=aligned(width, np.float64),
        signs=padded(np.random.default_rng(0).choice([-1.0, 1.0], d), width, np.float64),
        gains=aligned(width, np.float64),
        tail=np.zeros(LANES),
        batch=aligned(BATCH * d, dtype).reshape(BATCH, d),
        codes=Codes(words, np.zeros((BATCH, 4), np.float32)),
        code_bytes=words.view(np.int8),
        words=aligned(_TILE * width // 4, np.int32),
        offsets=aligned(_TILE, np.int32),
        steps=aligned(_TILE),
        low_norms=aligned(_TILE),
        high_norms=aligned(_TILE),
        own_limits=aligned(_TILE),
        entries=np.empty((_TILE, 3), np.int64),
        products=aligned(BATCH * _TILE + loops.STRIDE),
        minima=aligned(round_up(max(2 * k, 1))),
        candidates=np.empty(_TILE, np.int64),
        active=np.empty(n_queries + 1, np.int64),
    )


def compare(
    found: Nearest | Earliest,
    queries: Piece,
    members: Piece,
    cells: range = range(1),
    *,
    error: float = np.inf,
    mutual: Mutual | None = None,
) -> None:
    """Update `found` with the members that share one of `cells` with each query.

    By default no pair is missed. `error` may be `RARE_ERROR` or `LIKELY_ERROR`, which are quicker.
    """
    mutual = mutual or Mutual(np.zeros(0, np.int64), False)
    lists = mutual.lists
    assert len(found.limits) >= max(len(queries), lists.max(initial=-1) + 1) and (lists >= 0).all()
    assert len(lists) == len(members) or not (len(lists) or mutual.both_ways)
    if not (len(queries) and len(members)):
        return
    d, k = members.values.shape[1], found.ids.shape[1] if isinstance(found, Nearest) else 0
    if queries.values.shape[1] != d:
        raise ValueError(
            f"The vectors differ in length: {queries.values.shape[1]} and {d}. Pass vectors of one "
            "length."
        )
    if suits_bytes(queries.values) and suits_bytes(members.values):
        dtype = np.result_type(queries.values.dtype, members.values.dtype)
        sides = _side(queries, cells, dtype), _side(members, cells, dtype)
        loops.compare(found, *sides, mutual, k, error, _work(d, dtype, k, len(queries)))
    else:
        _compare_in_floats(found, queries, members, cells, mutual)


def _compare_in_floats(
    found: Nearest | Earliest, queries: Piece, members: Piece, cells: range, mutual: Mutual
) -> None:
    """`compare` for sparse or very wide rows, which measures every pair of each cell."""
    d = members.values.shape[1]
    is_sparse = scipy.sparse.issparse(queries.values) and scipy.sparse.issparse(members.values)
    step = _TILE if is_sparse else min(_TILE, _TILE_VALUES // d + 1)
    (query_starts, visitors), (starts, listed) = _by_cell(queries, cells), _by_cell(members, cells)
    for cell in range(len(cells)):
        for start in range(starts[cell], starts[cell + 1], step):
            tile = listed[start : min(start + step, starts[cell + 1])]
            active = visitors[query_starts[cell] : query_starts[cell + 1]]
            active, ids = active[found.limits[active] >= 0], members.ids[tile]
            values = members.values[members.rows[tile]]
            for first in range(0, len(active), step // 2 + 1):
                some = active[first : first + step // 2 + 1]
                squares = _all_squares(queries.values[queries.rows[some]], values)
                offer(found, some, squares, ids[None])
                if mutual.both_ways:
                    offer(found, mutual.lists[tile], squares.T, queries.ids[None, some])


def _norms(values: Matrix) -> np.ndarray:
    return (values * values).sum(axis=1)


def _all_squares(left: Matrix, right: Matrix) -> np.ndarray:
    """Every squared distance between rows that are sparse or very wide, in float64."""
    left, right = left.astype(np.float64), right.astype(np.float64)
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        left, right = left - right[0], right - right[0]
        squares = (-2 * left) @ right.T
    else:
        left, right = scipy.sparse.csr_array(left), scipy.sparse.csr_array(right)
        squares = ((-2 * left) @ right.T).toarray(order="C")
    left_norms = _norms(left)[:, None]
    squares += left_norms
    squares += _norms(right)
    # Where the expansion has lost half its digits, differences give them back. The two rows then
    # have nearly the same norm.
    rows, columns = np.divmod(np.flatnonzero(squares < 2e-7 * left_norms), right.shape[0])
    step = _TILE_VALUES * left.shape[0] // max(left.size, left.shape[0]) + 1
    for start in range(0, len(rows), step):
        i, j = rows[start : start + step], columns[start : start + step]
        squares[i, j] = _norms(left[i] - right[j])
    return squares
