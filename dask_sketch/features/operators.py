"""Frequency matrices: dense, or blocks of Hadamard transforms that are never formed.

With H the Walsh-Hadamard matrix, D a diagonal of random signs, G a Gaussian diagonal and Π a
permutation, a block is HDHDHD ("r3"), HGHDHD ("gr2") or HGΠHD ("fastfood").
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from dask_sketch import limits
from dask_sketch.errors import check_choice, check_count
from dask_sketch.features.frozen import Frozen
from dask_sketch.kernels.project import SPARE, Blocks, DenseBlocks, ShortBlocks, hadamard, project
from dask_sketch.kernels.simd import LANES, aligned, padded, round_up
from dask_sketch.store import Record

OPERATORS = ("auto", "dense", "r3", "gr2", "fastfood")
_STAGES = {"dense": 0, "r3": 3, "gr2": 3, "fastfood": 2}
_DENSE_UP_TO = 8  # small Hadamard blocks have few distinct directions, and save no time
_MEASURED_UP_TO = 128  # past this, padding shortens every column by nearly the same factor
_BATCH_VALUES = 2**15


def resolve_operator(name: str, inputs: int) -> str:
    """The operator that `name` stands for, on rows of length `inputs`."""
    if check_choice("operator", name, OPERATORS) != "auto":
        return name
    return "dense" if inputs <= _DENSE_UP_TO else "r3"


def block_width(name: str, inputs: int) -> int:
    """Columns in one block. Sizes that are multiples of this waste nothing."""
    if resolve_operator(name, inputs) == "dense":
        return LANES
    return max(LANES, 1 << (inputs - 1).bit_length())


def check_matrix(n_columns: int, size: int) -> None:
    """Refuse to multiply out a matrix of frequencies that is too large."""
    remedy = "Sketch with a smaller `size`, or fewer columns."
    limits.check_product(limits.MAX_MATRIX_ENTRIES, remedy, columns=n_columns, features=size)


@dataclass(frozen=True, eq=False)
class Operator(Frozen):
    """An `inputs` × `size` matrix: the blocks side by side, cut to size, times `gains`."""

    name: str
    inputs: int
    entries: np.ndarray  # float32: (blocks, stages, width), or dense (blocks, inputs, 16)
    gains: np.ndarray  # float32 (size,)
    shuffle: np.ndarray | None = None  # int32 (blocks, width)

    def __post_init__(self) -> None:
        # The kernels check no bounds, so whatever a file declares is checked here.
        check_count("size", self.size, high=limits.MAX_SIZE)
        count = round_up(self.size, self.width) // self.width
        fits = self.entries.shape == (count, _STAGES[self.name] or self.inputs, self.width)
        if self.shuffle is not None:
            fits &= self.shuffle.shape == (count, self.width)
            fits &= bool((np.sort(self.shuffle) == np.arange(self.width)).all())
        if not (fits and np.isfinite(self.entries).all() and np.isfinite(self.gains).all()):
            raise ValueError("The operator's arrays do not describe a matrix.")
        super().__post_init__()

    @classmethod
    def draw(cls, name: str, inputs: int, radii: np.ndarray, rng: np.random.Generator) -> Operator:
        """Random directions, with column j of length `radii[j]`."""
        name = resolve_operator(name, inputs)
        width, size = block_width(name, inputs), len(radii)
        count = round_up(size, width) // width
        shuffle = None
        if name == "dense":
            remedy = 'Use operator="r3", which stores no matrix.'
            limits.check_product(limits.MAX_DENSE_ENTRIES, remedy, columns=inputs, features=size)
            entries = rng.standard_normal((count, inputs, width), np.float32)
            entries /= np.maximum(np.linalg.norm(entries, axis=1, keepdims=True), 1e-30)
            return cls(name, inputs, entries, radii.astype(np.float32))
        signs = rng.integers(0, 2, (count, _STAGES[name], width), np.int8)
        entries = (2 * signs - 1).astype(np.float32)
        if name != "r3":
            entries[:, -1] = rng.standard_normal((count, width), np.float32)
        if name == "fastfood":
            shuffle = rng.permuted(np.tile(np.arange(width, dtype=np.int32), (count, 1)), axis=1)
        # Every column of a block has this length, once the padding is cut, on average.
        lengths = np.linalg.norm(entries[:, -1], axis=1) * width ** (_STAGES[name] / 2 - 1)
        gains = 1 / np.repeat(lengths * np.sqrt(inputs), width)[:size]
        unit = cls(name, inputs, entries, gains.astype(np.float32), shuffle)
        if inputs < width <= _MEASURED_UP_TO:
            radii = radii / np.maximum(np.linalg.norm(unit.matrix(), axis=0), 0.05)
        return replace(unit, gains=(unit.gains * radii).astype(np.float32))

    @property
    def size(self) -> int:
        return self.gains.size

    @property
    def width(self) -> int:
        return block_width(self.name, self.inputs)

    @property
    def stride(self) -> int:
        """The length to which the kernels pad a row."""
        return max(self.width, round_up(self.inputs))

    @cached_property
    def blocks(self) -> Blocks:
        """The form that the kernels read."""
        shuffle = np.zeros(0) if self.shuffle is None else self.shuffle
        entries, stages = padded(self.entries, self.entries.size), _STAGES[self.name]
        if stages:
            entries.reshape(self.entries.shape)[:, 0, self.inputs :] = 0
        short = self.width <= 4 * LANES and self.shuffle is None
        return (DenseBlocks if not stages else ShortBlocks if short else Blocks)(
            len(self.entries),
            self.width,
            self.inputs,
            stages,
            (self.width // LANES).bit_length() - 1,
            self.shuffle is not None,
            entries,
            padded(shuffle, shuffle.size, np.int32),
        )

    def matrix(self) -> np.ndarray:
        """The whole matrix, as float64."""
        check_matrix(self.inputs, max(self.inputs, self.size))  # it is made from an identity
        if self.width > _MEASURED_UP_TO:
            return self.apply(np.eye(self.inputs, dtype=np.float32)).astype(np.float64)
        blocks = self.entries  # small ones are multiplied out, which needs no kernel compiled
        if self.name != "dense":
            walsh = scipy.linalg.hadamard(self.width, np.float32)
            blocks = np.eye(self.inputs, self.width, dtype=np.float32)
            for stage, diagonals in enumerate(self.entries.transpose(1, 0, 2)):
                if stage == 1 and self.shuffle is not None:
                    blocks = np.take_along_axis(blocks, self.shuffle[:, None], axis=2)
                blocks = (blocks * diagonals[:, None]) @ walsh
        columns = blocks.transpose(1, 0, 2).reshape(self.inputs, -1)[:, : self.size]
        return (columns * self.gains).astype(np.float64)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """`rows @ matrix()` in float32, for `rows` of shape (n, inputs)."""
        blocks, stride = self.blocks, self.stride
        length = blocks.count * blocks.width
        step = max(1, _BATCH_VALUES // max(length, stride))
        source, products = aligned(step * stride), aligned(step * length + blocks.width + SPARE)
        starts = np.repeat(np.arange(step) * stride, blocks.count)
        which = np.tile(np.arange(blocks.count), step)
        result = np.empty((len(rows), self.size), np.float32)
        for first in range(0, len(rows), step):
            count = min(step, len(rows) - first)
            source.reshape(step, stride)[:count, : self.inputs] = rows[first : first + count]
            project(blocks, source, starts, which, count * blocks.count, products)
            done = products[: count * length].reshape(count, length)[:, : self.size]
            np.multiply(done, self.gains, out=result[first : first + count])
        return result

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """`weights @ matrix().T` in float32, for `weights` of shape (n, size)."""
        count, stages, width = self.entries.shape
        work = aligned(len(weights) * count * width).reshape(len(weights), count, width)
        np.multiply(weights, self.gains, out=work.reshape(len(weights), -1)[:, : self.size])
        if self.name == "dense":
            return np.tensordot(work, self.entries, axes=([1, 2], [0, 2]))
        for stage in reversed(range(stages)):
            hadamard(work.reshape(-1), width)
            work *= self.entries[:, stage]
            if stage == 1 and self.shuffle is not None:
                np.put_along_axis(work, self.shuffle[None], work.copy(), axis=2)
        return work[..., : self.inputs].sum(axis=1)

    def to_record(self) -> Record:
        arrays = {"entries": self.entries, "gains": self.gains}
        if self.shuffle is not None:
            arrays["shuffle"] = self.shuffle
        return Record(self.name, {"inputs": self.inputs}, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Operator:
        return cls(record.kind, record.attrs["inputs"], **record.arrays)
