"""Exact nearest-centre search, by whichever kernel suits the rows.

| Rows | Kernel |
|---|---|
| narrow | float32, a row in each SIMD lane |
| wide | 8-bit products after a random Hadamard rotation, and float64 for the few centres left |
| sparse | float64, over the stored values alone |

A row that a fast kernel cannot be sure of is settled in float64.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.kernels import (
    csr,
    distances,
    search_float,
    search_int8,
    search_listed,
    search_sparse,
)
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import as_floats, read_only
from dask_sketch.kernels.reading import Source, readable
from dask_sketch.kernels.search_int8 import LISTED, Codes, Listing, Panels
from dask_sketch.kernels.simd import LANES, aligned, padded, round_up

Found = tuple[np.ndarray, np.ndarray]  # each row's centre as int32, and its squared distance

_SLICE_VALUES = 2**17  # encoded at a time, so that the search finds them in the cache
_FRAME_ROWS = 255  # enough for a rough median
_MOST_BANDS = 2**31  # band-major rows are as quick as any, however many bands there are
_NONE = read_only(np.empty(0))
_NO_LISTING = Listing(
    np.empty((0, 0), np.int32), np.empty((0, 0), np.float32), np.empty(0, np.int32)
)
_NO_TREE = np.empty((0, 0))


def suits_int8(k: int, d: int) -> bool:
    """Whether 8-bit products save more than the encoding of each row costs."""
    wide = d >= 48 or (d >= 24 and k >= 128)
    return search_int8.IS_SUPPORTED and wide and d <= search_int8.MOST_COLUMNS


def canonical(values: Matrix) -> Any:
    """Rows in a form that every kernel takes: C-ordered floats, or float64 CSR with no repeats."""
    return csr.canonical(values) if scipy.sparse.issparse(values) else as_floats(values)


def scaled(values: Any, factors: np.ndarray | None) -> Any:
    """Each column of dense or CSR rows times its factor, if there are any."""
    if factors is None:
        return values
    if not scipy.sparse.issparse(values):
        return values * factors
    data = values.data * factors[values.indices]
    return scipy.sparse.csr_array((data, values.indices, values.indptr), values.shape)


@dataclass(frozen=True)
class Frame:
    """Coordinates in which typical points are near 1, so that narrow number types suffice."""

    origin: np.ndarray
    unit: float  # a power of two
    factors: np.ndarray  # what each column is multiplied by

    @classmethod
    def around(cls, points: np.ndarray, factors: np.ndarray) -> Frame:
        some = np.array(points[:: len(points) // _FRAME_ROWS + 1], np.float64)
        origin = np.partition(some, len(some) // 2, axis=0)[len(some) // 2]
        reach = np.abs((some - origin) * factors).max(axis=1)
        typical = np.median(reach[reach > 0]) if reach.any() else 1.0
        return cls(origin, 2.0 ** int(np.clip(np.frexp(typical)[1], -500, 500)), factors)

    @cached_property
    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        """The origin, and what offsets from it are multiplied by, in whole vectors."""
        width, gains = round_up(len(self.origin)), self.factors / self.unit
        return padded(self.origin, width, np.float64), padded(gains, width, np.float64)

    @cached_property
    def _rotation(self) -> tuple[np.ndarray, np.ndarray]:
        origin, gains = self.padded
        return origin, gains * np.random.default_rng(0).choice([-1.0, 1.0], len(gains))

    def empty_codes(self, count: int) -> Codes:
        """Room for `count` rows. The kernel may read a batch past the last."""
        count, depth = count + search_int8.BATCH, round_up(len(self.origin)) // 4
        words = aligned(count * depth, np.int32).reshape(count, depth)
        return Codes(words, np.zeros((count, 4), np.float32))

    def encode(self, values: np.ndarray, codes: Codes, *, centers: bool = False) -> None:
        """Write `values` to `codes`."""
        limit = search_int8.CENTER_LIMIT if centers else search_int8.ROW_LIMIT
        offset = 0 if centers else search_int8.OFFSET
        search_int8.encode(values, *self._rotation, limit, offset, np.zeros(LANES), codes)


class Index:
    """Centres (k, d), ready to be searched. Each column is first multiplied by its factor."""

    def __init__(
        self, centers: np.ndarray, factors: np.ndarray | None = None, frame: Frame | None = None
    ) -> None:
        self.centers = read_only(np.asarray(centers, np.float64))
        self.factors = read_only(np.ones(self.centers.shape[1]) if factors is None else factors)
        self._weighted, self._given_frame = factors is not None, frame
        self._check_width(self.factors[None])

    def _check_width(self, values: Matrix) -> None:
        """The kernels take pointers, so nothing else would notice rows of another length."""
        if values.shape[1:] != self.centers.shape[1:]:
            raise ValueError(
                f"Centres of shape {self.centers.shape} do not fit rows of shape {values.shape}."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # What is derived depends on the processor, so each worker derives its own.
        return Index, (self.centers, self.factors if self._weighted else None)

    def __len__(self) -> int:
        return len(self.centers)

    @cached_property
    def frame(self) -> Frame:
        return self._given_frame or Frame.around(self.centers, self.factors)

    @cached_property
    def _codes(self) -> Codes:
        codes = self.frame.empty_codes(round_up(len(self), search_int8.PANELS))
        self.frame.encode(self.centers, codes, centers=True)
        return codes

    @cached_property
    def _words_by_center(self) -> np.ndarray:
        """The centres' codes, each in whole vectors."""
        words = self._codes.words
        return (
            words
            if words.shape[1] % LANES == 0
            else np.pad(words, ((0, 0), (0, -words.shape[1] % LANES)))
        )

    @cached_property
    def panels(self) -> Panels | None:
        """The centres as bytes; None if one is too far out for float32."""
        count, k = len(self), round_up(len(self), search_int8.PANELS)
        codes = self._codes
        words, (steps, lengths, errors, in_steps) = codes.words[:k], codes.facts[:k].T
        if np.isnan(steps).any():
            return None
        sums = words.view(np.int8).sum(axis=1, dtype=np.int64)
        norms = np.where(np.arange(k) < count, lengths**2, np.inf)
        return Panels(
            padded(words.reshape(-1, LANES, words.shape[1]).mT, words.size, np.int32),
            padded((sums * search_int8.OFFSET << 16).astype(np.int32), k, np.int32),
            padded(steps, k),
            padded(norms, k),
            float(in_steps.max()),
            float((errors[:count] / steps[:count]).max()),
        )

    @cached_property
    def _singles(self) -> np.ndarray:
        frame, (k, d) = self.frame, self.centers.shape
        result = np.full((round_up(k, search_float.GROUP), d), np.inf, np.float32)
        with np.errstate(over="ignore"):
            result[:k] = (self.centers - frame.origin) * (self.factors / frame.unit)
        return np.ascontiguousarray(result.reshape(-1, search_float.GROUP, d).mT)

    @cached_property
    def _columns(self) -> search_sparse.Columns:
        weighted = scaled(self.centers, self.factors if self._weighted else None)
        norms = np.einsum("kd,kd->k", weighted, weighted)
        return search_sparse.Columns(self.centers.T.copy(), self.factors, norms)

    @cached_property
    def _square_tree(self) -> np.ndarray:
        tree = np.zeros(self._columns.values.shape)
        search_sparse.square_tree(self._columns, tree)
        return tree

    def _run_sparse(
        self,
        search: Callable[..., int],
        entries: tuple[np.ndarray, ...],
        others: Callable[[slice], tuple[np.ndarray, ...]],
    ) -> None:
        """Run a sparse `search`, with the tree of squares from the first row that needs it.

        `others` gives the kernel's last arguments, for a slice of the rows.
        """
        starts, *stored = entries
        done = search(starts, *stored, self._columns, _NO_TREE, *others(slice(None)))
        if done < len(starts) - 1:
            rest = slice(done, None)
            search(starts[rest], *stored, self._columns, self._square_tree, *others(rest))

    def nearest(self, values: Matrix) -> Found:
        """Each row's nearest centre and squared distance; -1 and infinity if it is not finite.

        The labels are exact. The distances are good to float32 in `frame`.
        """
        self._check_width(values)
        count, d = values.shape
        labels, squares = np.empty(count, np.int32), np.empty(count)
        if scipy.sparse.issparse(values):
            self.search_sparse(csr.Entries.of(canonical(values)), labels, squares)
        elif suits_int8(len(self), d) and self.panels is not None:
            step = round_up(_SLICE_VALUES // d, search_int8.BATCH)
            codes = self.frame.empty_codes(min(step, count))
            for start in range(0, count, step):
                part = slice(start, start + step)
                rows = as_floats(values[part])
                self.frame.encode(rows, codes)
                self.search_int8(rows, codes, labels[part], squares[part])
        else:
            self.search_float(values, labels, squares)
        return labels, squares

    def labels(self, values: Matrix) -> np.ndarray:
        """The labels of `nearest`. A few rows do not repay preparing the centres for a kernel."""
        count = values.shape[0]
        if count >= LANES or scipy.sparse.issparse(values):
            return self.nearest(values)[0]
        return self.nearest_in_range(values, np.zeros(count), np.full(count, len(self)))[0]

    def search_float(self, values: np.ndarray, labels: np.ndarray, squares: np.ndarray) -> None:
        """Fill `labels` and `squares`. Common number types are read in place, in either order."""
        if 0 < len(values) < LANES:
            found = np.empty(LANES, np.int32), np.empty(LANES)
            self.search_float(np.resize(values, (LANES, values.shape[1])), *found)
            labels[:], squares[:] = (part[: len(values)] for part in found)
            return
        values, (origin, gains) = readable(values, _MOST_BANDS), self.frame.padded
        scratch, unit = aligned(LANES * (LANES + len(origin))), self.frame.unit
        rows = Source.of(values), origin, gains
        if search_float.search(*rows, self._singles, unit, scratch, labels, squares):
            self._settle(values, labels, squares)

    def search_int8(
        self,
        values: np.ndarray,
        codes: Codes,
        labels: np.ndarray,
        squares: np.ndarray,
        margin: float = 1.0,
        weights: np.ndarray = _NONE,
        mass: np.ndarray = _NONE,
        listing: Listing | None = None,
    ) -> None:
        """Fill `labels` and `squares`. See the kernel for `margin`, `weights` and `mass`."""
        assert self.panels is not None
        k, unit = len(self.panels.steps), self.frame.unit
        room = np.ones(k, np.float32)
        room[: len(mass)] = mass
        rows = values, self.factors, self.centers, codes, self.panels, unit, margin
        products, listing = aligned(search_int8.BATCH * k), listing or _NO_LISTING
        search_int8.search(*rows, weights, room, listing, products, labels, squares)
        squares *= unit**2
        self._settle(values, labels, squares)

    def search_listed(
        self,
        values: np.ndarray,
        codes: Codes,
        listed: np.ndarray,
        labels: np.ndarray,
        squares: np.ndarray,
        margin: float,
        weights: np.ndarray,
        mass: np.ndarray,
    ) -> None:
        """As `search_int8`, among each row's `listed` centres and the one that `labels` gives."""
        assert self.panels is not None
        assert listed.shape == (len(values), LISTED) and len(mass) == len(self)
        assert max(listed.max(initial=0), labels.max(initial=0)) < len(self)
        rows = values, self.factors, self.centers, codes, self.panels, self._words_by_center, listed
        unit, lower = self.frame.unit, np.empty(LISTED + 1)
        search_listed.search(*rows, unit, margin, weights, mass, lower, labels, squares)
        squares *= unit**2
        self._settle(values, labels, squares)

    def search_sparse(
        self,
        arrays: tuple[np.ndarray, ...],
        labels: np.ndarray,
        squares: np.ndarray,
        weights: np.ndarray = _NONE,
        mass: np.ndarray = _NONE,
    ) -> None:
        """Fill `labels` and `squares`, for the entries of `canonical` rows."""
        self._run_sparse(
            search_sparse.search,
            arrays,
            lambda rows: (weights[rows], read_only(mass), labels[rows], squares[rows]),
        )

    def _settle(self, values: np.ndarray, labels: np.ndarray, squares: np.ndarray) -> None:
        doubtful = np.flatnonzero(labels < 0)
        if len(doubtful):
            first = np.zeros(len(doubtful), np.int64)
            labels[doubtful], squares[doubtful] = self.nearest_in_range(
                values[doubtful], first, first + len(self)
            )

    def nearest_in_range(self, values: Matrix, first: np.ndarray, stop: np.ndarray) -> Found:
        """In float64, the nearest to row i of the centres from `first[i]` up to `stop[i]`."""
        self._check_width(values)
        values, count = canonical(values), values.shape[0]
        found = np.empty(count, np.int32), np.empty(count)
        per_row = np.array(first, np.int64), np.array(stop, np.int64), *found
        if scipy.sparse.issparse(values):
            self._run_sparse(
                search_sparse.nearest_in_range,
                csr.Entries.of(values),
                lambda rows: (self.centers, *(array[rows] for array in per_row)),
            )
        else:
            distances.nearest_in_range(values, self.factors, self.centers, *per_row)
        return found

    def squares_to(self, values: Matrix, labels: np.ndarray) -> np.ndarray:
        """In float64, each row's squared distance to the centre that it is labelled with."""
        return self.nearest_in_range(values, np.maximum(labels, 0), labels + 1)[1]

    def distances(self, values: Matrix) -> np.ndarray:
        """(n, k) distances; NaN for a row that is not finite."""
        rows, sparse = canonical(values), scipy.sparse.issparse(values)
        with np.errstate(all="ignore"):
            if sparse:
                factors = self.factors if self._weighted else None
                moved, centers = scaled(rows, factors), scaled(self.centers, factors)
                lengths = moved.multiply(moved).sum(axis=1)
            else:
                moved, centers = (
                    (a - self.frame.origin) * self.factors for a in (rows, self.centers)
                )
                lengths = np.einsum("nd,nd->n", moved, moved)
            sizes = lengths[:, None] + np.einsum("kd,kd->k", centers, centers)
            squares = sizes - 2 * (moved @ centers.T)
            squares[~np.isfinite(lengths)] = np.nan
            # Where the expansion has lost four digits, differences give them back.
            doubtful = np.nonzero(squares < 1e-4 * sizes)
        step = _SLICE_VALUES * rows.shape[0] // max(rows.size, 1) + 1
        for start in range(0, len(doubtful[0]), step):
            at, labels = (index[start : start + step] for index in doubtful)
            squares[at, labels] = self.squares_to(rows[at], labels)
        return np.sqrt(squares)
