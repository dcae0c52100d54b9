"""The random linear maps. Each takes a NumPy or CSR array of rows, and gives a NumPy array.

All but the orthogonal one are a seed and two sizes: their entries come from a hash function.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from numpy.typing import DTypeLike

from dask_sketch import limits
from dask_sketch.features.frozen import Frozen
from dask_sketch.kernels import linear
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.simd import LANES, aligned, padded, round_up
from dask_sketch.sketching.options import generator
from dask_sketch.typing import Seed

_PANEL_DEPTH = 128  # a strip of this many columns stays in the first-level cache
_PANEL_VALUES = 2**22
_BATCH_ROWS = 256
_SLICE_VALUES = 2**20


def draw_seed(random_state: Seed) -> int:
    """A 64-bit seed. A whole number gives the same one under every version of NumPy."""
    rng = generator(random_state)
    if isinstance(random_state, int | np.integer):
        return int(random_words(int(random_state) % 2**64, 1)[0])
    return int(rng.integers(2**64, dtype=np.uint64))


def random_words(seed: int, count: int) -> np.ndarray:
    """`count` random uint64."""
    return linear.words(np.uint64(seed), np.arange(count, dtype=np.uint64))


def float_type(dtype: DTypeLike) -> np.dtype:
    """The type that rows of `dtype` are computed and returned in."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def canonical(rows: Matrix, dtype: DTypeLike) -> scipy.sparse.csr_array:
    """A CSR copy with sorted, distinct columns and no stored zero."""
    result = scipy.sparse.csr_array(rows, dtype=dtype, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def dense_slices(rows: Any, dtype: Any) -> Iterator[tuple[slice, np.ndarray]]:
    """`rows` as contiguous arrays of `dtype`, small enough that converting them costs no memory."""
    step = max(1, _SLICE_VALUES // rows.shape[1])
    for start in range(0, rows.shape[0], step):
        part = rows[start : start + step]
        part = part.toarray() if scipy.sparse.issparse(part) else part
        yield slice(start, start + step), np.ascontiguousarray(part, dtype)


class PanelMap(Frozen, ABC):
    """A dense matrix that is applied a few input columns at a time."""

    size: int

    @abstractmethod
    def _fill(self, columns: np.ndarray, panel: np.ndarray) -> None:
        """Write the image of input column `columns[i]` to `panel[i, :size]`."""

    def _panels(self, columns: np.ndarray, dtype: DTypeLike) -> Iterator[tuple[int, np.ndarray]]:
        width = round_up(self.size, linear.STRIP)
        depth = max(1, min(_PANEL_DEPTH, _PANEL_VALUES // width))
        buffer = aligned(depth * width, dtype).reshape(depth, width)
        for start in range(0, len(columns), depth):
            some = columns[start : start + depth]
            self._fill(some, buffer[: len(some)])
            yield start, buffer[: len(some)]

    def _zeros(self, count: int, dtype: DTypeLike) -> np.ndarray:
        shape = round_up(count, linear.ROWS), round_up(self.size, linear.STRIP)
        return aligned(math.prod(shape), dtype).reshape(shape)

    def of_entries(self, starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The image of compressed rows, whose columns may be any 64-bit numbers."""
        count = len(starts) - 1
        used, compact = np.unique(columns.astype(np.uint64), return_inverse=True)
        table = scipy.sparse.csr_array((values, compact, starts), (count, len(used))).tocsc()
        edges, owners = table.indptr.astype(np.int64), table.indices.astype(np.int64)
        out = self._zeros(count, values.dtype)
        for start, panel in self._panels(used, values.dtype):
            some = edges[start : start + len(panel) + 1]
            linear.multiply_sparse(some, owners, table.data, panel, out)
        return out[:count, : self.size]

    def __call__(self, rows: Matrix) -> np.ndarray:
        dtype = float_type(rows.dtype)
        if scipy.sparse.issparse(rows):
            rows = canonical(rows, dtype)
            return self.of_entries(rows.indptr, rows.indices, rows.data)
        out = self._zeros(len(rows), dtype)
        strip = aligned(_PANEL_DEPTH * linear.STRIP, dtype)
        for start, panel in self._panels(np.arange(rows.shape[1], dtype=np.uint64), dtype):
            batch = np.zeros((_BATCH_ROWS, len(panel)), dtype)
            for first in range(0, len(rows), _BATCH_ROWS):
                some = rows[first : first + _BATCH_ROWS, start : start + len(panel)]
                batch[: len(some)] = some
                target = out[first : first + _BATCH_ROWS]
                linear.multiply(batch[: len(target)], panel, strip, target)
        return out[: len(rows), : self.size]


@cache
def _normal_quantiles() -> np.ndarray:
    middles = (np.arange(linear.TABLE_SIZE) + 0.5) / linear.TABLE_SIZE
    # Rounded to float32, so that the last bits of the maths library do not matter.
    return scipy.special.ndtri(middles).astype(np.float32).astype(np.float64)


@dataclass(frozen=True, eq=False)
class IndependentMap(PanelMap):
    """Independent entries of variance 1 / `size`: normal, or else of random sign."""

    seed: int
    size: int
    normal: bool = True

    @cached_property
    def _tables(self) -> dict[np.dtype, np.ndarray]:
        values = _normal_quantiles() if self.normal else np.sign(_normal_quantiles())
        return {np.dtype(t): (values / math.sqrt(self.size)).astype(t) for t in ("f4", "f8")}

    def _fill(self, columns: np.ndarray, panel: np.ndarray) -> None:
        keys = linear.words(np.uint64(self.seed), columns)
        linear.look_up(keys, self._tables[panel.dtype], panel)


@dataclass(frozen=True, eq=False)
class OrthogonalMap(PanelMap):
    """The projection on a uniformly random subspace, scaled to keep lengths."""

    size: int
    matrix: np.ndarray  # (inputs, size)

    @classmethod
    def draw(cls, seed: int, inputs: int, size: int) -> OrthogonalMap:
        remedy = 'method="orthogonal" stores its matrix. Use "hadamard", which is orthogonal too.'
        limits.check_product(limits.MAX_DENSE_ENTRIES, remedy, columns=inputs, components=size)
        tall = np.random.default_rng(seed).standard_normal(sorted((inputs, size))).T
        basis, triangle = scipy.linalg.qr(tall, overwrite_a=True, mode="economic")
        basis *= np.copysign(math.sqrt(max(inputs / size, 1)), np.diag(triangle))
        return cls(size, basis if inputs >= size else basis.T)

    def _fill(self, columns: np.ndarray, panel: np.ndarray) -> None:
        panel[:, : self.size] = self.matrix[columns]


@dataclass(frozen=True, eq=False)
class HashedMap:
    """Each input goes, with a sign, to one output in each of `blocks` runs of outputs.

    One block is the hashing trick. Several are the block construction of Kane and Nelson.
    """

    seed: int
    size: int
    blocks: int = 1

    def __call__(self, rows: Matrix) -> np.ndarray:
        dtype, seed = float_type(rows.dtype), np.uint64(self.seed)
        edges = (np.arange(self.blocks + 1) * self.size // self.blocks).astype(np.uint64)
        out = np.zeros((rows.shape[0], self.size), dtype)
        if scipy.sparse.issparse(rows):
            rows = canonical(rows, dtype)
            starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.uint64)
            linear.scatter_sparse(seed, starts, columns, rows.data, edges, out)
        else:
            for part, values in dense_slices(rows, dtype):
                linear.scatter(seed, values, edges, out[part])
        out *= dtype.type(1 / math.sqrt(self.blocks))
        return out


def hash_entries(
    seed: int, size: int, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, signed: bool
) -> scipy.sparse.csr_array:
    """`HashedMap(seed, size)` from compressed rows to compressed rows."""
    places, signs = linear.slots(np.uint64(seed), columns.astype(np.uint64), size)
    # Many scikit-learn estimators take only 32-bit indices.
    index = np.int32 if len(places) < 2**31 else np.int64
    parts = values * signs if signed else values, places.astype(index), starts.astype(index)
    return canonical(scipy.sparse.csr_array(parts, (len(starts) - 1, size)), values.dtype)


@dataclass(frozen=True, eq=False)
class HadamardMap(Frozen):
    """Random signs and a Hadamard transform, twice, and then a sample of the coordinates.

    After one round, some sparse rows still have all their length in a few coordinates.
    """

    seed: int
    inputs: int
    size: int

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        width = max(LANES, 1 << (self.inputs - 1).bit_length())
        length = round_up(self.size, width)
        bits = random_words(self.seed, length)
        picks = np.sort(np.argsort(bits >> np.uint64(2), kind="stable")[: self.size])
        signs = np.stack([1 - 2 * (bits & np.uint64(bit) > 0).astype(np.int8) for bit in (1, 2)])
        return signs.reshape(2, -1, width), picks.astype(np.uint32)

    @cached_property
    def _diagonals(self) -> dict[np.dtype, np.ndarray]:
        return {}

    def __call__(self, rows: Matrix) -> np.ndarray:
        dtype = float_type(rows.dtype)
        signs, picks = self._parts
        if dtype not in self._diagonals:
            scales = 1 / np.sqrt([signs.shape[2], self.size]).astype(dtype)[:, None, None]
            self._diagonals[dtype] = padded(signs * scales, signs.size, dtype).reshape(signs.shape)
        buffer = aligned(signs[0].size, dtype)
        out = np.empty((rows.shape[0], self.size), dtype)
        for part, values in dense_slices(rows, dtype):
            linear.rotate_and_pick(values, self._diagonals[dtype], picks, buffer, out[part])
        return out


def identity(rows: Any) -> np.ndarray:
    """A dense copy of `rows`."""
    dense = rows.toarray() if scipy.sparse.issparse(rows) else rows
    return dense.astype(float_type(rows.dtype))


def draw_map(method: str, seed: int, inputs: int, size: int) -> Callable[[Any], np.ndarray]:
    """The map from `inputs` to `size` columns that `method` and `seed` name."""
    # With 1.6 √size blocks, two one-hot rows collide past the accuracy that `size` allows no
    # more often than a Gaussian map fails them.
    blocks = min(size, math.ceil(1.6 * math.sqrt(size)))
    makers: dict[str, Callable[[], Any]] = {
        "gaussian": partial(IndependentMap, seed, size),
        "sign": partial(IndependentMap, seed, size, normal=False),
        "orthogonal": partial(OrthogonalMap.draw, seed, inputs, size),
        "sparse": partial(HashedMap, seed, size, blocks),
        "hadamard": partial(HadamardMap, seed, inputs, size),
        "hashing": partial(HashedMap, seed, size),
        "identity": lambda: identity,
    }
    return makers[method]()
