"""`SimilarityIndex`: stored rows, and the search for those similar to new ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_sketch import engine
from dask_sketch.embed.maps import draw_seed
from dask_sketch.errors import check_count, check_number
from dask_sketch.features.layout import Layout
from dask_sketch.inputs.documents import holds_documents
from dask_sketch.kernels import buckets
from dask_sketch.kernels.jit import read_only
from dask_sketch.similarity.banding import BAND_LIMIT, Banding
from dask_sketch.similarity.candidates import BUFFER_PAIRS, MAX_PAIRS, MAX_ROWS, Allowance, unpack
from dask_sketch.similarity.metrics import ROUNDING, Table, join, metric_named
from dask_sketch.similarity.signatures import MAX_HASHES
from dask_sketch.sources.rows import Block
from dask_sketch.sources.sets import UNSTATED_UNIT, Sets, Unit
from dask_sketch.store import Record
from dask_sketch.store.saveable import Saveable
from dask_sketch.typing import Data, Seed, Similarity


@dataclass(frozen=True)
class _Content:
    """All that a query needs. It is sent to each worker once."""

    banding: Banding
    entries: np.ndarray  # sorted
    marks: np.ndarray
    table: Table

    def check(self) -> None:
        """The kernels check no bounds, so whatever a file declares is checked here."""
        table, count = self.table, len(self.table)
        fits = self.marks.shape == (count, buckets.MARK_WORDS) and self.entries.ndim == 1
        fits &= self.marks.dtype == self.entries.dtype == np.uint64
        fits &= bool(((self.entries & buckets.ROW_MASK) < count).all())
        if isinstance(table, Sets):
            fits &= (table.starts.dtype, table.members.dtype) == (np.int64, np.uint64)
            fits &= table.starts[0] == 0 and bool((table.lengths >= 0).all())
            fits &= table.members.shape == table.values.shape == (table.starts[-1],)
        else:
            fits &= table.ndim == 2 and table.dtype in (np.float32, np.float64)
        if not fits:
            raise ValueError("the arrays do not describe an index")


def _sign(banding: Banding, block: Block) -> list[tuple[Table, np.ndarray, np.ndarray]]:
    table = banding.metric.read_exactly(block.values)
    return [(table, *banding.sign(table))]


def _search(
    content: _Content, threshold: float, allowance: Allowance, block: Block
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    banding, metric = content.banding, content.banding.metric
    table, keys, marks = _sign(banding, block)[0]
    present = np.flatnonzero(metric.present(table))
    if not isinstance(table, Sets) and len(present):
        join([table[:1], content.table[:1]])  # refuses vectors of another length
    arrays = [read_only(a) for a in (content.entries, content.marks, keys[present], marks[present])]
    buffer = np.empty(BUFFER_PAIRS + len(content.marks), np.int64)
    pairs, similarities, at = [np.zeros(0, np.int64)], [np.zeros(0)], 0
    while at < len(present):
        count, at = buckets.probe(*arrays, banding.plausible, at, buffer)
        queries, rows = unpack(np.sort(buffer[:count]))
        queries = present[queries]
        exact = metric.exact(table, content.table, queries, rows)
        close = exact >= threshold - ROUNDING
        pairs.append((queries << 32 | rows)[close])
        similarities.append(exact[close])
        allowance.check_pairs(sum(map(len, pairs)))
    return [(len(block), np.concatenate(pairs), np.concatenate(similarities))]


def _gather(allowance: Allowance, first: list[Any], second: list[Any]) -> list[Any]:
    allowance.check_pairs(sum(len(part[1]) for part in first + second))
    return first + second


class SimilarityIndex(Saveable):
    """An index by locality-sensitive hashing (LSH), to find the rows that are like a query.

    It lives in memory. It holds vectors, or the hashes of tokens, so that every match is verified
    exactly; it holds no text.

    Parameters
    ----------
    threshold : float, default 0.8
        The least similarity that a query can ask for.
    metric : {"jaccard", "cosine"}, default "jaccard"
        The measure of similarity.
    recall : float, default 0.999
        The least chance of finding a pair that is just at the threshold.
    shingle : int, default 5
        A text's tokens are its runs of this many lower-cased words, or characters.
    shingle_unit : {"word", "character"}, default "word"
        Characters suit scripts without spaces, such as Chinese, Japanese and Thai.
    random_state : int, Generator or RandomState, default 0
        Seeds the random draws.

    References
    ----------
    .. [1] Musco, "COMPSCI 514: Algorithms for Data Science", University of Massachusetts Amherst,
       2024, lecture 11.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> index = dsk.SimilarityIndex(0.5).fit([{"a", "b"}, {"x", "y", "z"}])
    >>> index.query([{"w", "x", "y", "z"}])
       query  row  similarity
    0      0    1        0.75
    """

    def __init__(
        self,
        threshold: float = 0.8,
        *,
        metric: Similarity = "jaccard",
        recall: float = 0.999,
        shingle: int = 5,
        shingle_unit: Unit = "word",
        random_state: Seed = 0,
    ) -> None:
        measure = metric_named(metric, draw_seed(random_state), shingle, shingle_unit)
        self._banding = Banding.plan(measure, threshold, recall)
        self._content: _Content | None = None
        self._columns: int | None = None
        self._layout: Layout | None = None

    @property
    def threshold(self) -> float:
        """The least similarity that a query can ask for."""
        return self._banding.threshold

    @property
    def metric(self) -> str:
        """The measure of similarity: "jaccard" or "cosine"."""
        return self._banding.metric.name

    @property
    def shingle_unit(self) -> Unit:
        """What the shingles of its texts are runs of. Queries are read by the same rule."""
        return self._banding.metric.unit

    @property
    def bands(self) -> int:
        """The number of bands, each of which gives a row one bucket."""
        return self._banding.bands

    @property
    def rows(self) -> int:
        """The number of hashes in a band."""
        return self._banding.rows

    def __len__(self) -> int:
        return 0 if self._content is None else len(self._content.table)

    def __repr__(self) -> str:
        return (
            f"<SimilarityIndex of {len(self):,} rows: {self.metric} ≥ {self.threshold:g}, "
            f"{self.bands} bands of {self.rows}>"
        )

    def _fitted(self) -> _Content:
        if self._content is None:
            raise ValueError("The index holds nothing yet. Call fit(data) first.")
        return self._content

    def fit(self, data: Data) -> SimilarityIndex:
        """Index the rows of `data`, in place of any before. One pass.

        Parameters
        ----------
        data : data, list, series or dask bag
            Texts, collections of tokens, or array rows.

        Returns
        -------
        SimilarityIndex
            This index.
        """
        banding = self._banding
        rows = banding.metric.open(data)
        lazy = engine.reduce(rows, partial(_sign, banding), name="index")
        tables, keys, marks = zip(
            *engine.compute(lazy, "indexing", local=rows.in_memory), strict=True
        )
        table = join(tables)
        check_count("The number of rows", len(table), low=0, high=MAX_ROWS)
        present = np.flatnonzero(banding.metric.present(table)).astype(np.uint64)
        entries = np.concatenate(keys)[present] & ~buckets.ROW_MASK | present[:, None]
        self._content = _Content(banding, np.sort(entries, axis=None), np.concatenate(marks), table)
        self._columns = None if holds_documents(rows) else rows.n_columns
        self._layout = rows.layout
        return self

    def query(
        self, data: Data, threshold: float | None = None, *, max_pairs: int = MAX_PAIRS
    ) -> pd.DataFrame:
        """Find the indexed rows that are like each row of `data`.

        Parameters
        ----------
        data : data, list, series or dask bag
            Rows of the kind that was indexed.
        threshold : float, optional
            The least similarity. It may be higher than the index's own, which is the default.
        max_pairs : int, default 10,000,000
            More matches than this raise `ValueError`.

        Returns
        -------
        pandas.DataFrame
            The columns `query` (a position in `data`), `row` (one in the index) and `similarity`.
            Each query's matches come best first.
        """
        content = self._fitted()
        least = self.threshold
        if threshold is not None:
            least = check_number("For this index, threshold", threshold, least, 1, "[]")
        remedy = "Ask fewer queries at a time, or raise the threshold or max_pairs."
        allowance = Allowance(check_count("max_pairs", max_pairs), remedy)
        if isinstance(data, str) and "://" not in data and self._columns is None:
            data = [data]  # among texts, a string is far more likely one of them than a path
        rows = content.banding.metric.open(data, self._layout)
        if not holds_documents(rows) and self._columns not in (None, rows.n_columns):
            raise ValueError(
                f"The queries have {rows.n_columns} columns, and the indexed rows "
                f"{self._columns}. Pass the same columns."
            )
        search, merge = partial(_search, content, least, allowance), partial(_gather, allowance)
        lazy = engine.reduce(rows, search, name="query", merge=merge)
        lengths, pairs, similarities = zip(
            *engine.compute(lazy, "searching", local=rows.in_memory), strict=True
        )
        queries, matches = unpack(np.concatenate(pairs))
        queries += np.repeat(np.cumsum(lengths) - lengths, list(map(len, pairs)))
        columns = {"query": queries, "row": matches, "similarity": np.concatenate(similarities)}
        order = np.lexsort((-columns["similarity"], queries))
        return pd.DataFrame({name: values[order] for name, values in columns.items()})

    def _to_record(self) -> Record:
        content, banding = self._fitted(), self._banding
        attrs = {
            **vars(banding),
            "metric": self.metric,
            "seed": f"{banding.metric.seed:016x}",  # many JSON readers would round a number
            "shingle": banding.metric.shingle,
            "shingle_unit": banding.metric.unit,
            "columns": self._columns,
        }
        table = content.table
        parts = vars(table) if isinstance(table, Sets) else {"vectors": table}
        arrays = {name: array for name, array in parts.items() if array is not None}
        record = Record(
            "index", attrs, {"entries": content.entries, "marks": content.marks, **arrays}
        )
        return record.with_part(
            "layout", None if self._layout is None else self._layout.to_record()
        )

    @staticmethod
    def _from_record(record: Record) -> SimilarityIndex:
        attrs, arrays = record.attrs, record.arrays
        bands = check_count("bands", attrs["bands"], high=BAND_LIMIT)
        seed, unit = int(attrs["seed"], 16) % 2**64, attrs.get("shingle_unit", UNSTATED_UNIT)
        banding = Banding(
            metric_named(attrs["metric"], seed, attrs["shingle"], unit),
            check_number("threshold", attrs["threshold"], 0, 1, "(]"),
            bands,
            check_count("rows", attrs["rows"], high=MAX_HASHES // bands),
            int(attrs["plausible"]),
            int(attrs["sure"]),
        )
        table: Any = arrays.get("vectors")
        if table is None:
            table = Sets(arrays["starts"], arrays["members"], arrays.get("weights"))
        index = SimilarityIndex()
        index._banding, index._columns = banding, attrs["columns"]
        index._content = _Content(banding, arrays["entries"], arrays["marks"], table)
        index._content.check()
        if "layout" in attrs:
            index._layout = Layout.from_record(record.part("layout"))
        return index
