"""Partners for dense vectors, which are compared within overlapping k-means cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_sketch.neighbors.pairs import close_pairs
from dask_sketch.similarity.corpus import Chunk, Corpus, Survey, Wanted, allowing_large_graphs
from dask_sketch.similarity.crowds import Windows
from dask_sketch.similarity.metrics import Metric, Table, join
from dask_sketch.similarity.pairs import pack, union


def _read(metric: Metric, chunk: Chunk, wanted: Wanted) -> Table:
    return join([table for _, table in wanted.read(metric, chunk)])


@dataclass(frozen=True)
class Vectors:
    """What `Crowd` is for sets."""

    corpus: Corpus
    survey: Survey
    metric: Metric
    threshold: float
    recall: float

    def note_false(self, count: int) -> None:
        """Only rounding makes a pair false here, so there is nothing to learn from it."""

    def partners(self, windows: Windows, most: int) -> np.ndarray:
        """Sorted pairs of ranks: each row, and its first `most` close partners in its window."""
        wanted = {
            chunk: (self.survey.wanted(chunk, windows.rows[part]),)
            for chunk, part in self.survey.by_chunk(windows.rows)
        }
        with allowing_large_graphs():
            found = close_pairs(
                self.corpus.each(_read, self.metric, wanted, name="read-vectors"),
                [len(each.places) for (each,) in wanted.values()],
                self.threshold,
                windows.table,
                min(most, len(windows.rows)),
                recall=self.recall,
                seed=self.metric.seed,
                local=self.corpus.local,
            )
        return union([pack(found.lookers, found.partners)], most)
