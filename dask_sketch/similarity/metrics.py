"""The measures of similarity: how each reads rows, hashes them, and compares them exactly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from dask_sketch.embed.maps import IndependentMap, float_type, random_words
from dask_sketch.errors import check_choice, check_count, warn_unused
from dask_sketch.features.layout import Layout
from dask_sketch.io.documents import holds_documents, is_vector, open_documents
from dask_sketch.kernels import sets as loops
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.simd import round_up
from dask_sketch.rows.blocks import Rows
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
_SLACK = 1e-6  # keeps a bound on the safe side of rounding, in float32 too


class Bounds(NamedTuple):
    """What it takes for a member to be the first that two similar rows share, in some order.

    It must be in the `prefix` of both, and each must have `room` for the `need` of the other.
    """

    prefix: np.ndarray
    need: np.ndarray
    room: np.ndarray


def as_sets(table: Table) -> Sets:
    """`table`, where a vector is the set of its non-zero columns."""
    return table if isinstance(table, Sets) else of_array(table)


def join(tables: Sequence[Table]) -> Table:
    """The rows of all `tables`, in order."""
    tables = [table for table in tables if len(table)] or tables[:1]
    arrays = [table for table in tables if isinstance(table, np.ndarray)]
    check_widths({array.shape[1] for array in arrays})
    if len(arrays) == len(tables):
        return np.concatenate(arrays)
    return Sets.join([as_sets(table) for table in tables])


def check_widths(widths: set[int]) -> None:
    """Refuse vectors of several lengths."""
    if len(widths) > 1:
        raise ValueError(
            f"The vectors differ in length, from {min(widths)} to {max(widths)}. Pass vectors of "
            "one length, or sets if the numbers are tokens."
        )


def _stacked(items: list[Any]) -> np.ndarray:
    present = [place for place, item in enumerate(items) if not is_missing(item)]
    check_widths({len(items[place]) for place in present})
    vectors = np.array([items[place] for place in present])
    rows = np.zeros((len(items), vectors.shape[1]), float_type(vectors.dtype))
    rows[present] = vectors
    return rows


def _filled(sets: Sets, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
    """`reduction` of the `values` of each set, or 0 for an empty one."""
    result, full = np.zeros(len(sets)), sets.lengths > 0
    result[full] = reduction.reduceat(values, sets.starts[:-1][full])
    return result


def digests(table: Table) -> np.ndarray:
    """A 64-bit hash of each row, which its copies share."""
    if not isinstance(table, Sets):
        return loops.vector_digests(read_only(np.add(table, 0.0, dtype=np.float64).view(np.uint64)))
    weights = np.zeros(0) if table.weights is None else table.weights
    return loops.set_digests(
        *map(read_only, (table.starts, table.members, weights.view(np.uint64)))
    )


def _sizes_and_rests(sets: Sets) -> tuple[np.ndarray, np.ndarray]:
    """For each member: the size of its set, and how many members there are from it on."""
    owners = sets.owners
    return sets.lengths[owners], sets.starts[1:][owners] - np.arange(len(owners))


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

    def parse(self, values: Any) -> Any:
        """A chunk's values as sets, or as a NumPy or CSR array of numbers."""
        if isinstance(values, Sets) or values.dtype.kind in "biuf":
            return values
        items = values[:, 0].tolist()
        first = next((item for item in items if not is_missing(item)), None)
        if is_vector(first, whole_numbers=self.whole_numbers):
            return _stacked(items)
        return of_items(items, self.shingle, self.unit)

    def read(self, values: Any) -> Table:
        """A chunk's values, ready for `hashes`. A row with a missing value comes out empty."""
        return self._ready(self.parse(values))

    def tidy(self, table: Table) -> Table:
        """What `read` gave, ready for `exact` too: each set is sorted, with no member twice."""
        return table

    def ignores_values(self, parsed: Any) -> bool:
        """Whether these are dense vectors, of which the metric sees next to nothing."""
        return False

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

    @abstractmethod
    def bounds(self, ordered: Sets, threshold: float, *, against: bool) -> Bounds:
        """The bounds for each member of rows whose members are all in one order."""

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
        return replace(as_sets(rows), weights=None)

    def tidy(self, table: Table) -> Sets:
        return as_sets(table).distinct(weighted=False)

    def ignores_values(self, parsed: Any) -> bool:
        if not isinstance(parsed, np.ndarray):
            return False
        filled = parsed[np.isfinite(parsed) & (parsed != 0)]
        return len(filled) > parsed.size / 4 and bool((filled != filled[0]).any())

    def hashes(self, table: Table, count: int) -> np.ndarray:
        sets, width = as_sets(table), round_up(count, loops.HASH_STEP)
        words = random_words(self.seed, width + 1)
        factors = words[1:].astype(np.uint32) | np.uint32(1)
        shifts = (words[1:] >> np.uint64(32)).astype(np.uint32)
        out = np.empty((len(sets), width), np.uint32)
        loops.min_hashes(sets.starts, sets.members, words[0], factors, shifts, out)
        return out[:, :count]

    def exact(self, first: Table, second: Table, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        a, b = as_sets(first), as_sets(second)
        arrays = map(read_only, (a.starts, a.members, b.starts, b.members))
        common = loops.overlaps(*arrays, left, right)
        return common / np.maximum(self._whole(common, a.lengths[left], b.lengths[right]), 1)

    @staticmethod
    def _whole(common: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What the common members of two sets of these sizes are a share of."""
        return first + second - common

    def bounds(self, ordered: Sets, threshold: float, *, against: bool) -> Bounds:
        # Similar sets share at least t / (1 + t) × (|A| + |B|) members, and at most the rest.
        sizes, rests = _sizes_and_rests(ordered)
        least = threshold * (1 - _SLACK)
        return Bounds(rests >= least * sizes, sizes, rests * (1 + least) / least - sizes)

    @staticmethod
    def agreement(similarity: Any) -> Any:
        return np.clip(similarity, 0, 1)

    @classmethod
    def bit_agreement(cls, similarity: Any) -> Any:
        return (1 + cls.agreement(similarity)) / 2


class Containment(Jaccard):
    """|A ∩ B| / |B|, where B is a row of `against`. No hash function suits it."""

    name = "containment"

    @staticmethod
    def _whole(common: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return second

    def bounds(self, ordered: Sets, threshold: float, *, against: bool) -> Bounds:
        sizes, rests = _sizes_and_rests(ordered)
        unlimited = np.full(len(sizes), np.inf)
        if against:
            least = threshold * (1 - _SLACK) * sizes
            return Bounds(rests >= least, least, unlimited)
        return Bounds(np.ones(len(sizes), bool), unlimited, rests)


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
            dots, both = loops.sparse_dots, (as_sets(first), as_sets(second))
            a, b = (tuple(map(read_only, (s.starts, s.members, s.values))) for s in both)
        else:
            check_widths({first.shape[1], second.shape[1]})
            dots, a, b = loops.dense_dots, read_only(first), read_only(second)  # type: ignore[assignment]

        def squares(rows: Any, which: np.ndarray) -> np.ndarray:
            used = np.flatnonzero(np.bincount(which))
            result = np.zeros(which.max(initial=-1) + 1)
            result[used] = dots(rows, rows, used, used)
            return result[which]

        cosines = dots(a, b, left, right) / np.sqrt(squares(a, left) * squares(b, right))
        return np.where(cosines >= 1 - ROUNDING, 1.0, cosines)

    def bounds(self, ordered: Sets, threshold: float, *, against: bool) -> Bounds:
        # The cosine of two unit vectors is at most the product of the lengths of their rests.
        owners, squares = ordered.owners, ordered.values**2
        shares = squares / _filled(ordered, np.add, squares)[owners]
        before = np.concatenate([[0], np.cumsum(shares)])
        rests = np.sqrt(before[ordered.starts[1:]][owners] - before[:-1] + _SLACK)
        return Bounds(rests >= threshold, threshold / rests, rests)

    @staticmethod
    def agreement(similarity: Any) -> Any:
        return 1 - np.arccos(np.clip(similarity, -1, 1)) / np.pi


METRICS: dict[str, type[Metric]] = {"jaccard": Jaccard, "cosine": Cosine}


def metric_named(
    name: Any, seed: int = 0, shingle: Any = 5, unit: Any = "word", *, containment: bool = False
) -> Metric:
    """The metric called `name`, with its arguments checked. `containment` admits that one too."""
    kinds = dict(METRICS)
    if containment:
        kinds[Containment.name] = Containment
    kind = kinds[check_choice("metric", name, kinds)]
    return kind(seed, check_count("shingle", shingle), check_unit(unit))
