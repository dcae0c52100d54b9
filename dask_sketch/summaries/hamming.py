"""A distance-sensitive filter: is a stored bit vector near this one?"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dask_sketch.errors import check_count, check_number, warn
from dask_sketch.kernels import parities
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import read_only
from dask_sketch.summaries.base import Filter, State
from dask_sketch.summaries.words import item_words, runs

_LARGEST_RADIUS = 2048
_MOST_COLUMNS = 2**24
_SLICE = 2**18  # bits of dense input that are looked at together


class _Design(NamedTuple):
    repeats: int
    bits: int  # in each repeat
    chance: float  # that one far vector passes; 0 if the vectors are kept whole


def _passing_chance(bits: int, radius: int, far: int) -> float:
    """The chance that a difference in `far` or more places leaves at most `radius` bits odd."""
    odd = np.arange(min(bits, far + 1) + 1)
    chances, passing = (odd == 0).astype(float), []
    # Each further difference flips one random bit. Two more never help, so two cases cover all.
    for _ in range(far + 1):
        down = chances * odd / bits
        chances = np.r_[0, (chances - down)[:-1]] + np.r_[down[1:], 0]
        passing.append(chances[: radius + 1].sum())
    return float(max(*passing[-2:], 1e-300))


@lru_cache(maxsize=32)
def _design(n_columns: int, capacity: int, radius: int, far: int, error: float) -> _Design:
    """The shortest signature that keeps the error, if any is shorter than the vectors."""
    best = _Design(1, n_columns, 0.0)
    far = min(far, 4 * radius + 256)  # further than that saves little, and is slow to work out
    # A repeat should be long enough to cut into radius + 1 pieces that narrow the search.
    words = math.ceil(max(min((radius + 1) * math.log2(capacity + 1), 512), radius + 1) / 64)
    while 64 * words < best.repeats * best.bits:
        chance = _passing_chance(64 * words, radius, far)
        if chance < 0.999:
            repeats = math.ceil(math.log(0.9 * error / capacity) / math.log(chance))
            if repeats * words < best.repeats * math.ceil(best.bits / 64):
                best = _Design(repeats, 64 * words, chance**repeats)
        words += 1 + words // 8
    return best


def _ones(values: Any) -> np.ndarray:
    """Where the ones are in a flattened 2-D NumPy or CSR array of bits."""
    if scipy.sparse.issparse(values):
        entries = values.tocoo(copy=True)
        entries.sum_duplicates()
        places = entries.row.astype(np.int64) * values.shape[1] + entries.col
        return places[_ones(entries.data[np.newaxis])]
    if values.dtype.names:
        values = np.hstack(runs(values))
    if values.dtype == bool:
        return np.flatnonzero(values)
    try:
        ones = values == 1
        if (ones | (values == 0)).all():
            return np.flatnonzero(ones)
    except TypeError:  # pandas' missing value is neither equal nor unequal
        pass
    raise ValueError(
        "A HammingFilter takes rows of 0 and 1, or of bools, with none missing. Threshold other "
        "numbers, and give packed bytes to np.unpackbits(x, axis=1)."
    )


class HammingFilter(Filter):
    """Whether a stored bit vector differs from a query in at most `radius` places.

    If one does, the answer is always True. Between `radius` and `far` it may be either.

    Parameters
    ----------
    capacity : int
        The most vectors for which `error` holds.
    error : float, default 0.01
        The most chance of True when every stored vector differs in `far` places or more.
    radius : int
        The Hamming distance within which a vector is always found.
    far : int, optional
        The distance from which `error` holds; by default `2 * radius + 1`. A larger one makes a
        smaller filter.
    random_state : int, default 0
        Picks the hash functions.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> bits = np.random.default_rng(0).random((10, 512)) < 0.5
    >>> near = dsk.HammingFilter(10, radius=4).fit(bits)
    >>> near.contains(bits[0] ^ (np.arange(512) < 4)), near.contains(~bits[0])
    (True, False)
    """

    _name = "hamming"
    _needs_values = True
    _resizable = ("signatures",)

    def __init__(
        self,
        capacity: int,
        error: float = 0.01,
        *,
        radius: int,
        far: int | None = None,
        random_state: int = 0,
    ) -> None:
        super().__init__(random_state)
        self.capacity = check_count("capacity", capacity, high=2**31 - 1)
        self.error = check_number("error", error, 0, 1)
        self.radius = check_count("radius", radius, low=0, high=_LARGEST_RADIUS)
        far = 2 * self.radius + 1 if far is None else far
        self.far = check_count("far", far, low=self.radius + 1)
        self._index: tuple[Any, ...] = (None,)  # the signatures that it was built for, and itself

    @property
    def false_positive_rate_(self) -> float:
        """At most the chance that a query `far` from every stored vector is found."""
        return min(1.0, len(self._state["signatures"]) * self._design.chance)

    @property
    def _n_columns(self) -> int:
        count = self._columns.count if self._columns else 1
        return check_count("The number of columns", count, high=_MOST_COLUMNS)

    @property
    def _design(self) -> _Design:
        return _design(self._n_columns, self.capacity, self.radius, self.far, self.error)

    def _with(self, columns: Any, state: State | None) -> Any:
        result = super()._with(columns, state)
        if state is None:
            result._index = (None,)
        return result

    def _empty(self) -> State:
        repeats, bits, _ = self._design
        return {"signatures": np.zeros((0, repeats, math.ceil(bits / 64)), np.uint64)}

    def _summarise(self, values: Matrix) -> np.ndarray:
        n_rows, n_columns = values.shape[0], self._n_columns
        repeats, bits, chance = self._design
        places = np.arange(n_columns * repeats, dtype=np.uint32).reshape(n_columns, repeats)
        if chance:
            parities.draw_places(self._key, bits, places)
        out = np.zeros((n_rows, repeats * math.ceil(bits / 64)), np.uint64)
        step = max(1, n_rows if scipy.sparse.issparse(values) else _SLICE // n_columns)
        for start in range(0, n_rows, step):
            part = slice(start, start + step)
            parities.flip_parities(_ones(values[part]), places, out[part])
        return out

    def _merge(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first, second])

    def _grown(self, state: State, part: np.ndarray) -> State:
        old = state["signatures"]
        if not len(part):
            return state
        rows = np.concatenate([runs(old)[0], part])
        rows = rows[np.argsort(item_words(rows.view(np.int64)))]  # equal ones become neighbours
        rows = rows[np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]]
        return {"signatures": rows.reshape(-1, *old.shape[1:])}

    def _as_part(self) -> np.ndarray:
        return runs(self._state["signatures"])[0]

    def _indexed(self) -> tuple[Any, ...]:
        """The search index, built on the first query. It is not saved."""
        stored, index = self._state["signatures"], self._index
        if stored.shape[1:] != self._empty()["signatures"].shape[1:]:
            raise ValueError("This filter's parameters were changed after its fit. Fit it again.")
        if index[0] is not stored:
            stride = self._design.bits // (self.radius + 1)
            length = min(stride, len(stored).bit_length() - 1)
            n_pieces = self.radius + 1 if 2**length > 16 * (self.radius + 1) else 0
            starts = np.zeros((n_pieces, 2 ** max(length, 0) + 1), np.uint32)
            order = np.empty((n_pieces, len(stored)), np.uint32)
            parities.index_pieces(read_only(stored), stride, length, starts, order)
            self._index = index = (stored, stride, length, starts, order)
        return index

    def _holds(self, values: np.ndarray) -> np.ndarray:
        stored, stride, length, starts, order = self._indexed()
        if not len(stored):
            return np.zeros(values.shape[0], bool)
        queries = self._summarise(values).reshape(-1, *stored.shape[1:])
        stored, starts, order = map(read_only, (stored, starts, order))
        return parities.any_close(queries, stored, self.radius, stride, length, starts, order)

    def _check_load(self) -> None:
        if self.false_positive_rate_ > self.error:
            warn(
                f"The Hamming filter holds more than its capacity of {self.capacity:,} vectors, "
                f"so its false positive rate may be {self.false_positive_rate_:.2g}, not "
                f"{self.error:g}. Use a larger capacity."
            )

    def _facts(self) -> dict[str, Any]:
        n_vectors = len(self._state["signatures"])
        return {"n_vectors": n_vectors, "false_positive_rate": self.false_positive_rate_}
