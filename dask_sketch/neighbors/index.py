"""The rows of a fitted search with their cells, which are grown and extended as they are needed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketch.neighbors import planning
from dask_sketch.neighbors.scratch import Scratch
from dask_sketch.neighbors.search import Cells, Lists, Search
from dask_sketch.neighbors.table import KEPT_ROUTES, Table, fits_memory

_REGROW = 1.5  # the cells are grown again when the rows have multiplied by this


@dataclass
class RowIndex:
    """`table` holds the rows. Its first `n_routed` parts have routes, and count in `cells`."""

    table: Table
    cosine: bool
    seed: int
    in_memory: bool  # whether the user's rows all were
    cells: Cells | None = None
    grown_for: int = 0  # the number of rows when the cells were grown
    n_routed: int = 0
    recall: float | None = None  # of the latest search

    def __getstate__(self) -> dict[str, Any]:
        # A scratch folder does not outlast this object, so a pickle holds the rows themselves.
        return vars(self) | {"table": self.table.moved(Scratch())}

    def add(self, more: Table, in_memory: bool) -> None:
        """Append rows. They get their cells at the next search."""
        table, in_memory = self.table, self.in_memory and in_memory
        if table.scratch.folder is None:
            if more.scratch.folder is not None:
                table = table.moved(more.scratch)
            elif not fits_memory(table.working_bytes + more.working_bytes, in_memory):
                table = table.moved(Scratch.on_disk())
        if table.scratch.folder is not None and more.scratch is not table.scratch:
            more = more.moved(table.scratch)
        self.table, self.in_memory, self.recall = table.extended(more.parts), in_memory, None

    def prepare(self) -> None:
        """Give every row its cells, if there are enough rows for cells to help."""
        table, cells, n_routed, grown_for = self.table, self.cells, self.n_routed, self.grown_for
        if table.count > planning.FEWEST_ROWS:
            if cells is None or table.count > _REGROW * grown_for:
                router = table.grow_cells(np.random.default_rng(self.seed))
                cells = Cells(router, np.zeros((KEPT_ROUTES + 1, len(router)), np.int64))
                n_routed, grown_for = 0, table.count
            if waiting := table.parts[n_routed:]:
                routed, added = Table(waiting, table.scratch).routed(cells.router)
                table = Table((*table.parts[:n_routed], *routed.parts), table.scratch)
                # Nothing has changed until now, so an interrupted call leaves the index whole.
                self.table, self.cells = table, Cells(cells.router, cells.sizes + added)
                self.n_routed, self.grown_for = len(table.parts), grown_for
        self.table = table.joined()

    def check_enough(self, k: int, *, among_themselves: bool) -> None:
        """Refuse to look for more neighbours than there are rows."""
        available = self.table.count - 1 if among_themselves else self.table.count
        if k > available:
            whose = "each row has only" if among_themselves else "there are only"
            raise ValueError(
                f"Expected n_neighbors <= n_samples_fit, but n_neighbors = {k:,} and {whose} "
                f"{available:,} usable rows to choose from (n_samples = {self.table.length:,}). "
                "Ask for fewer neighbours, or fit more rows."
            )

    def _search(self, queries: Table | None, k: int, recall: float) -> Search:
        self.prepare()
        members = self.table
        if queries is not None:
            # If either table is in a folder, both must be, as the tasks read them from one place.
            if members.scratch.folder is None:
                if queries.scratch.folder is not None:
                    members = members.moved(queries.scratch)
            elif queries.scratch is not members.scratch:
                queries = queries.moved(members.scratch)
            queries = queries.joined()
        return Search(members, queries, self.cells, k, self.cosine, recall, self.seed)

    def search(self, queries: Table | None, k: int, recall: float) -> Lists:
        """The `k` nearest rows to each query, or with None to each row."""
        lists = self._search(queries, k, recall).run()
        self.recall = lists.recall
        return lists

    def forecast(self, k: int, recall: float) -> float:
        """The recall that the graph of the rows is expected to have."""
        if self.table.count <= max(k, planning.FEWEST_ROWS):
            return 1.0
        return self._search(None, k, recall).forecast()
