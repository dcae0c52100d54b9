"""The rows of an index, in segments: each is searched, saved and read back by itself."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import dask
import numpy as np
from dask.delayed import Delayed

from dask_sketch.engine.nodes import many, shared
from dask_sketch.kernels import buckets
from dask_sketch.similarity.banding import Banding
from dask_sketch.similarity.corpus import Chunk
from dask_sketch.similarity.metrics import Table, join
from dask_sketch.sources.sets import Sets
from dask_sketch.store import Record
from dask_sketch.store.parts import SavedPart
from dask_sketch.store.schemas import INDEXED_ROWS

SEGMENT_BYTES = 2**26  # a segment of this size is full
HELD_SEGMENTS = 4  # in memory. The others are mapped from temporary files


@dataclass(frozen=True)
class Segment:
    """Some rows, numbered from 0, with their marks and their entries in buckets."""

    entries: np.ndarray  # sorted
    marks: np.ndarray
    table: Table

    @classmethod
    def of(cls, banding: Banding, table: Table) -> Segment:
        keys, marks = banding.sign(table)
        present = np.flatnonzero(banding.metric.present(table)).astype(np.uint64)
        entries = keys[present] & ~buckets.ROW_MASK | present[:, None]
        return cls(np.sort(entries, axis=None), marks, table)

    @classmethod
    def join(cls, segments: Sequence[Segment]) -> Segment:
        """The rows of all `segments`, in order."""
        firsts = np.cumsum([0, *map(len, segments)], dtype=np.uint64)
        entries = np.concatenate([each.entries + firsts[i] for i, each in enumerate(segments)])
        entries.sort()
        marks = np.concatenate([each.marks for each in segments])
        return cls(entries, marks, join([each.table for each in segments]))

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Segment:
        """The kernels check no bounds, so whatever a file declares is checked here."""
        table: Table
        if "vectors" in arrays:
            table = arrays["vectors"]
            fits = table.ndim == 2 and table.dtype in (np.float32, np.float64)
        else:
            table = Sets(arrays["starts"], arrays["members"], arrays.get("weights"))
            fits = (table.starts.dtype, table.members.dtype) == (np.int64, np.uint64)
            fits &= table.starts[0] == 0 and bool((table.lengths >= 0).all())
            fits &= table.members.shape == table.values.shape == (table.starts[-1],)
        entries, marks = arrays["entries"], arrays["marks"]
        fits &= marks.shape == (len(table), buckets.MARK_WORDS) and entries.ndim == 1
        fits &= marks.dtype == entries.dtype == np.uint64
        if not (fits and ((entries & buckets.ROW_MASK) < len(table)).all()):
            raise ValueError("the arrays do not describe an index")
        return cls(entries, marks, table)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        rows = vars(self.table) if isinstance(self.table, Sets) else {"vectors": self.table}
        arrays = {"entries": self.entries, "marks": self.marks, **rows}
        return {name: array for name, array in arrays.items() if array is not None}

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def to_record(self) -> Record:
        return Record("index:segment", {}, self.arrays)

    def on_disk(self) -> Segment:
        """A copy that is mapped from a temporary file, so the system holds only what is in use."""
        with tempfile.TemporaryFile(dir=dask.config.get("temporary-directory", None)) as file:
            places = {}
            for name, array in self.arrays.items():
                file.write(bytes(-file.tell() % 64))
                places[name] = file.tell()
                file.write(np.ascontiguousarray(array).ravel().view(np.uint8).data)
            file.flush()
            whole = np.memmap(file, mode="r")
        mapped = {
            name: np.ndarray(array.shape, array.dtype, whole, places[name])
            for name, array in self.arrays.items()
        }
        table = mapped.get("vectors")
        if table is None:
            sets = Sets(mapped["starts"], mapped["members"], mapped.get("weights"))
            return Segment(mapped["entries"], mapped["marks"], sets)
        return Segment(mapped["entries"], mapped["marks"], table)

    def chunks(self) -> list[Delayed]:
        """Its rows, for a search. One that an earlier release saved may be very large."""
        count = max(self.n_bytes // SEGMENT_BYTES, 1)
        step = -(-len(self) // count)
        tables = [self.table]
        if count > 1:
            tables = [self.table[start : start + step] for start in range(0, len(self), step)]
        return [shared(Chunk(table), name="index-rows") for table in tables]


def _read(part: SavedPart, length: int) -> Segment:
    try:
        segment = Segment.from_arrays(part.read(INDEXED_ROWS).arrays)
    except KeyError as error:
        raise ValueError(f"{part.whole} is damaged: a part has no {error}.") from None
    if len(segment) != length:
        raise ValueError(f"{part.whole} is damaged: a part has the wrong number of rows.")
    return segment


def _read_chunk(part: SavedPart, length: int) -> Chunk:
    return Chunk(_read(part, length).table)


@dataclass
class FullSegment:
    """A segment that takes no more rows. If it was saved, it is not read until it is needed."""

    length: int
    saved: SavedPart | None = None
    held: Segment | None = field(default=None, repr=False)

    def read(self) -> Segment:
        if self.held is not None:
            return self.held
        assert self.saved is not None
        return _read(self.saved, self.length)

    def hold(self, segment: Segment, number: int) -> Segment:
        """Keep `segment` at hand. `number` is its place in the index."""
        self.held = segment if number < HELD_SEGMENTS else segment.on_disk()
        return self.held

    def chunks(self) -> list[Delayed]:
        if self.saved is None:
            return self.read().chunks()
        return many([(partial(_read_chunk, self.saved, self.length),)], name="index-rows")
