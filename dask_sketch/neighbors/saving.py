"""An index as a saved record with its cells, and a saved part for each part of its rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.kernels import csr
from dask_sketch.neighbors.compare import Piece
from dask_sketch.neighbors.index import RowIndex
from dask_sketch.neighbors.routing import Router
from dask_sketch.neighbors.scratch import Arrays, Scratch
from dask_sketch.neighbors.search import Cells
from dask_sketch.neighbors.table import KEPT_ROUTES, Part, Table, fits_memory
from dask_sketch.store.parts import SavedPart, parts_of
from dask_sketch.store.record import Record
from dask_sketch.store.schemas import NEIGHBOR_LABELS, NEIGHBOR_ROWS

KIND = "neighbors"


@dataclass(frozen=True)
class _SavedRows:
    part: SavedPart

    def load(self) -> Arrays:
        arrays = self.part.read(NEIGHBOR_ROWS).arrays
        if "indptr" in arrays:
            csr.canonical(Piece.from_arrays(arrays).values)  # refuses a damaged matrix
        return arrays


@dataclass(frozen=True)
class _SavedLabels:
    part: SavedPart

    def load(self) -> Arrays:
        return self.part.read(NEIGHBOR_LABELS).arrays


def to_records(index: RowIndex) -> tuple[Record, Iterator[Record]]:
    """The record of `index`, and those of its parts, which are read one at a time."""
    index.prepare()
    table, cells = index.table, index.cells
    attrs = {
        "cosine": index.cosine,
        "seed": index.seed,
        "in_memory": index.in_memory,
        "grown_for": index.grown_for,
        "rows": [
            [part.length, part.count, part.n_bytes, part.labels and part.label_type]
            for part in table.parts
        ],
    }
    arrays = {} if cells is None else {"sizes": cells.sizes, **cells.router.to_arrays()}

    def parts() -> Iterator[Record]:
        for part in table.parts:
            yield Record(f"{KIND}:rows", {}, replace(part, start=0).load().to_arrays())
            if part.labels is not None:
                yield Record(f"{KIND}:labels", {}, part.labels.load())

    return Record(KIND, attrs, arrays), parts()


def from_record(record: Record) -> RowIndex:
    """The index. A large one leaves its rows in the file, and reads them for each search."""
    attrs, saved, parts = record.attrs, parts_of(record)[::-1], []
    for length, count, n_bytes, label_type in attrs["rows"]:
        if not 0 <= count <= length:
            raise ValueError("a part has more rows than it stands for")
        part = Part(_SavedRows(saved.pop()), int(length), int(count), int(n_bytes))
        if label_type is not None:
            labels = _SavedLabels(saved.pop())
            part = replace(part, labels=labels, label_type=np.dtype(label_type).str)
        parts.append(part)
    table = Table((), Scratch()).extended(parts)
    if fits_memory(table.working_bytes, in_memory=False):
        table = table.moved(Scratch())
    else:
        table = replace(table, scratch=Scratch.on_disk())
    index = RowIndex(table, bool(attrs["cosine"]), attrs["seed"], bool(attrs["in_memory"]))
    if "sizes" in record.arrays:
        cells = Cells(Router.from_arrays(record.arrays), record.arrays["sizes"])
        if len(cells.sizes) != KEPT_ROUTES + 1:
            raise ValueError("the cells' sizes are not those of the routes")
        index.cells, index.grown_for, index.n_routed = cells, attrs["grown_for"], len(parts)
    return index
