"""Jaccard and cosine similarity: how each reads rows, hashes them, and compares them exactly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from dask_sketch.embed.maps import IndependentMap, float_type, random_words
from dask_sketch.errors import check_choice, check_count, warn_unused
from dask_sketch.features.layout import Layout
from dask_sketch.inputs.documents import holds_documents, is_vector, open_documents
from dask_sketch.kernels import sets as loops
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.simd import round_up
from dask_sketch.sources.rows import Rows
from dask_sketch.sources.sets import (
    UNSTATED_UNIT,
    Sets,
    Unit,
    check_unit,
    is_missing,
    of_array,
    of_items,
)

Table = Sets | np.ndarray  # some rows, as a metric reads them
ROUNDING = 1e-12  # a similarity this close to the threshold reaches it


def _as_sets(table: Table) -> Sets:
    return table if isinstance(table, Sets) else of_array(table)


def join(tables: Sequence[Table]) -> Table:
    """The rows of all `tables`, in order."""
    tables = [table for table in tables if len(table)] or tables[:1]
    arrays = [table for table in tables if isinstance(table, np.ndarray)]
    _check_widths({array.shape[1] for array in arrays})
    if len(arrays) == len(tables):
        return np.concatenate(arrays)
    return Sets.join([_as_sets(table) for table in tables])


def _check_widths(widths: set[int]) -> None:
    if len(widths) > 1:
        raise ValueError(
            f"The vectors differ in length, from {min(widths)} to {max(widths)}. Pass vectors of "
            "one length, or sets if the numbers are tokens."
        )


def _stacked(items: list[Any]) -> np.ndarray:
    present = [place for place, item in enumerate(items) if not is_missing(item)]
    _check_widths({len(items[place]) for place in present})
    vectors = np.array([items[place] for place in present])
    rows = np.zeros((len(items), vectors.shape[1]), float_type(vectors.dtype))
    rows[present] = vectors
    return rows


def _filled(sets: Sets, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
    """`reduction` of the `values` of each set, or 0 for an empty one."""
    result, full = np.zeros(len(sets)), sets.lengths > 0
    result[full] = reduction.reduceat(values, sets.starts[:-1][full])
    return result


@dataclass(frozen=True)
class Metric(ABC):
    """A similarity, and the hash functions that agree more often on more similar rows."""

    seed: int = 0
    shingle: int = 5
    unit: Unit = UNSTATED_UNIT

    name: ClassVar[str]
    whole_numbers: ClassVar[bool]  # whether a list of whole numbers is a vector, or else tokens
    hash_budget: ClassVar[int]  # for all the bands of a row

    def open(self, data: Any, like: Layout | None = None) -> Rows:
        """Whatever the user passed, as rows."""
        rows = open_documents(data, whole_numbers=self.whole_numbers, like=like)
        if not holds_documents(rows):
            given = {
                "shingle": self.shingle != Metric.shingle,
                "shingle_unit": self.unit == "character",
            }
            warn_unused([name for name in given if given[name]], "on rows of numbers")
        return rows

    def read(self, values: Any) -> Table:
        """A chunk's values, ready for `hashes`. A row with a missing value comes out empty."""
        if values.dtype.kind in "biuf":
            return self._ready(values)
        items = values[:, 0].tolist()
        first = next((item for item in items if not is_missing(item)), None)
        if is_vector(first, whole_numbers=self.whole_numbers):
            return self._ready(_stacked(items))
        return self._ready(of_items(items, self.shingle, self.unit))

    def read_exactly(self, values: Any) -> Table:
        """A chunk's values, ready for `exact` too."""
        return self.read(values)

    @staticmethod
    def present(table: Table) -> np.ndarray:
        """Which rows are neither an empty set nor a zero vector."""
        if not isinstance(table, Sets):
            return np.asarray(table.any(axis=1))
        return table.lengths > 0

    @abstractmethod
    def _ready(self, rows: Any) -> Table: ...

    @abstractmethod
    def hashes(self, table: Table, count: int) -> np.ndarray:
        """`count` independent uint32 hashes of each row."""

    @abstractmethod
    def exact(self, first: Table, second: Table, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The similarity of each `first[left[i]]` and `second[right[i]]`."""

    @staticmethod
    @abstractmethod
    def agreement(similarity: Any) -> Any:
        """The chance that one hash of two rows is the same."""

    @classmethod
    def bit_agreement(cls, similarity: Any) -> Any:
        """The chance that its lowest bit is."""
        return cls.agreement(similarity)


class Jaccard(Metric):
    """|A ∩ B| / |A ∪ B|, with MinHash."""

    name, whole_numbers, hash_budget = "jaccard", False, 320

    def _ready(self, rows: Any) -> Sets:
        return replace(_as_sets(rows), weights=None)

    def read_exactly(self, values: Any) -> Sets:
        return _as_sets(self.read(values)).distinct(weighted=False)

    def hashes(self, table: Table, count: int) -> np.ndarray:
        sets, width = _as_sets(table), round_up(count, 64)  # whole turns of the vector loop
        words = random_words(self.seed, width + 1)
        factors = words[1:].astype(np.uint32) | np.uint32(1)
        shifts = (words[1:] >> np.uint64(32)).astype(np.uint32)
        out = np.empty((len(sets), width), np.uint32)
        loops.min_hashes(sets.starts, sets.members, words[0], factors, shifts, out)
        return out[:, :count]

    def exact(self, first: Table, second: Table, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        a, b = _as_sets(first), _as_sets(second)
        return loops.jaccards(
            *map(read_only, (a.starts, a.members, b.starts, b.members)), left, right
        )

    @staticmethod
    def agreement(similarity: Any) -> Any:
        return np.clip(similarity, 0, 1)

    @classmethod
    def bit_agreement(cls, similarity: Any) -> Any:
        return (1 + cls.agreement(similarity)) / 2


class Cosine(Metric):
    """x·y / (‖x‖ ‖y‖), with SimHash."""

    name, whole_numbers, hash_budget = "cosine", True, 1536

    def _ready(self, rows: Any) -> Table:
        # Scaling a row by a power of two is exact, and keeps its squares from overflowing.
        if isinstance(rows, Sets) or scipy.sparse.issparse(rows):
            sets = rows.distinct(weighted=True) if isinstance(rows, Sets) else of_array(rows)
            exponents = np.frexp(_filled(sets, np.maximum, np.abs(sets.values)))[1]
            return replace(sets, weights=np.ldexp(sets.values, -np.repeat(exponents, sets.lengths)))
        rows = np.array(rows, float_type(rows.dtype), order="C")
        rows[~np.isfinite(rows).all(axis=1)] = 0
        return np.ldexp(rows, -np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1], out=rows)

    def hashes(self, table: Table, count: int) -> np.ndarray:
        planes = IndependentMap(self.seed, count)
        if isinstance(table, Sets):
            sides = planes.of_entries(table.starts, table.members, table.values.astype(np.float32))
        else:
            sides = planes(table.astype(np.float32, copy=False))
        return (sides > 0).astype(np.uint32)

    def exact(self, first: Table, second: Table, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if isinstance(first, Sets) or isinstance(second, Sets):
            dots, both = loops.sparse_dots, (_as_sets(first), _as_sets(second))
            a, b = (tuple(map(read_only, (s.starts, s.members, s.values))) for s in both)
        else:
            _check_widths({first.shape[1], second.shape[1]})
            dots, a, b = loops.dense_dots, read_only(first), read_only(second)  # type: ignore[assignment]

        def squares(rows: Any, which: np.ndarray) -> np.ndarray:
            used = np.flatnonzero(np.bincount(which))
            result = np.zeros(which.max(initial=-1) + 1)
            result[used] = dots(rows, rows, used, used)
            return result[which]

        cosines = dots(a, b, left, right) / np.sqrt(squares(a, left) * squares(b, right))
        return np.where(cosines >= 1 - ROUNDING, 1.0, cosines)

    @staticmethod
    def agreement(similarity: Any) -> Any:
        return 1 - np.arccos(np.clip(similarity, -1, 1)) / np.pi


METRICS: dict[str, type[Metric]] = {"jaccard": Jaccard, "cosine": Cosine}


def metric_named(name: Any, seed: int = 0, shingle: Any = 5, unit: Any = "word") -> Metric:
    """The metric called `name`, with its arguments checked."""
    kind = METRICS[check_choice("metric", name, METRICS)]
    return kind(seed, check_count("shingle", shingle), check_unit(unit))
