"""`SimilarityIndex`: stored rows, and the search for those similar to new ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dask_sketch import engine
from dask_sketch.embed.maps import draw_seed
from dask_sketch.engine.spill import Parcel, Spool
from dask_sketch.errors import check_count, check_number
from dask_sketch.features.layout import Layout
from dask_sketch.io.documents import holds_documents
from dask_sketch.kernels import buckets
from dask_sketch.kernels.jit import read_only
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.similarity import segments
from dask_sketch.similarity.banding import BAND_LIMIT, Banding
from dask_sketch.similarity.corpus import Chunk, results, warn_of_ignored_values
from dask_sketch.similarity.metrics import ROUNDING, Table, check_widths, metric_named
from dask_sketch.similarity.pairs import BUFFER_PAIRS, MAX_PAIRS, Allowance, unpack
from dask_sketch.similarity.segments import FullSegment, Segment
from dask_sketch.similarity.signatures import MAX_HASHES
from dask_sketch.sources.sets import UNSTATED_UNIT, Sets, Unit
from dask_sketch.store import Record
from dask_sketch.store.locations import PathLike
from dask_sketch.store.parts import parts_of, write_with_parts
from dask_sketch.store.saveable import Saveable
from dask_sketch.typing import Data, Seed, Similarity

_Content = Segment  # its name in released pickles

Matches = tuple[np.ndarray, np.ndarray, np.ndarray]  # queries, rows and similarities


def _widths(*tables: Table) -> set[int]:
    return {table.shape[1] for table in tables if not isinstance(table, Sets) and len(table)}


def _sign(banding: Banding, block: Block) -> tuple[list[Parcel[Segment]], bool]:
    """A small segment for each batch of rows, and whether the metric ignores their values."""
    metric, spool, parcels, ignored = banding.metric, Spool(), [], False
    for batch in Chunk.of(block).batches():
        parsed = metric.parse(block.values[batch])
        ignored |= metric.ignores_values(parsed)
        parcels.append(Parcel.of(Segment.of(banding, metric.tidy(metric.read(parsed))), spool))
    return parcels, ignored


def _matches(
    banding: Banding, held: list[Segment], threshold: float, table: Table
) -> Iterator[Matches]:
    present = np.flatnonzero(banding.metric.present(table))
    if not len(present):
        return
    keys, marks = (array[present] for array in banding.sign(table))
    first_row = 0
    for segment in held:
        check_widths(_widths(table, segment.table))
        arrays = [read_only(array) for array in (segment.entries, segment.marks, keys, marks)]
        buffer, at = np.empty(BUFFER_PAIRS + len(segment), np.int64), 0
        while at < len(present):
            count, at = buckets.probe(*arrays, banding.plausible, at, buffer)
            queries, rows = unpack(np.sort(buffer[:count]))
            exact = banding.metric.exact(table, segment.table, present[queries], rows)
            close = exact >= threshold - ROUNDING
            yield present[queries[close]], rows[close] + first_row, exact[close]
        first_row += len(segment)


def _search(
    banding: Banding, held: list[Segment], threshold: float, allowance: Allowance, block: Block
) -> list[tuple[int, Matches]]:
    table = banding.metric.tidy(banding.metric.read(block.values))
    found, count = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))], 0
    for matches in _matches(banding, held, threshold, table):
        found.append(matches)
        count += len(matches[0])
        allowance.check(count)
    queries, rows, similarities = map(np.concatenate, zip(*found, strict=True))
    return [(len(block), (queries, rows, similarities))]


def _gather(allowance: Allowance, first: list[Any], second: list[Any]) -> list[Any]:
    allowance.check(sum(len(matches[0]) for _, matches in first + second))
    return first + second


class SimilarityIndex(Saveable):
    """An index by locality-sensitive hashing (LSH), to find the rows that are like a query.

    It holds vectors, or the hashes of tokens, so that every match is verified exactly; it holds no
    text. It can grow, and be larger than memory. `deduplicate` and `near_duplicates` take it as
    `against`.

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

    _full: tuple[FullSegment, ...] = ()  # the rows before those of `_content`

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
        self._content: Segment | None = None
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
        return sum(full.length for full in self._full) + len(self._content or ())

    def __repr__(self) -> str:
        return (
            f"<SimilarityIndex of {len(self):,} rows: {self.metric} ≥ {self.threshold:g}, "
            f"{self.bands} bands of {self.rows}>"
        )

    def _fitted(self) -> Segment:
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
        rows = self._banding.metric.open(data)
        self._full, self._content = self._grown((), None, rows)
        self._columns = None if holds_documents(rows) else rows.n_columns
        self._layout = rows.layout
        return self

    def partial_fit(self, data: Data) -> SimilarityIndex:
        """Add the rows of `data`, which are numbered after those that are there. One pass.

        Parameters
        ----------
        data : data, list, series or dask bag
            Rows of the kind that was indexed.

        Returns
        -------
        SimilarityIndex
            This index.
        """
        if not len(self):
            return self.fit(data)
        self._full, self._content = self._grown(self._full, self._content, self._open(data))
        return self

    def _grown(
        self, before: tuple[FullSegment, ...], last: Segment | None, rows: Rows
    ) -> tuple[tuple[FullSegment, ...], Segment]:
        """The full segments and the last one, after `rows` are added to those given."""
        signed = engine.per_block(rows, partial(_sign, self._banding), name="index")
        parcels, spool, ignored = {}, Spool(), False
        for number, (some, ignores) in results(signed, "indexing", local=rows.in_memory):
            parcels[number] = [Parcel.of(parcel.open(), spool) for parcel in some]
            ignored |= ignores
        if ignored:
            warn_of_ignored_values()
        nothing = Sets(np.zeros(1, np.int64), np.zeros(0, np.uint64))
        full, pending = list(before), [last or Segment.of(self._banding, nothing)]
        widths, n_bytes = _widths(pending[0].table), pending[0].n_bytes
        for number in sorted(parcels):
            for parcel in parcels.pop(number):
                if n_bytes >= segments.SEGMENT_BYTES:
                    segment, pending, n_bytes = Segment.join(pending), [], 0
                    full.append(FullSegment(len(segment)))
                    full[-1].hold(segment, len(full) - 1)
                pending.append(parcel.open())
                n_bytes += pending[-1].n_bytes
                widths |= _widths(pending[-1].table)
                check_widths(widths)
        return tuple(full), Segment.join(pending)

    def _open(self, data: Data) -> Rows:
        """`data` as rows, if they are of the kind that was indexed."""
        if isinstance(data, str) and "://" not in data and self._columns is None:
            data = [data]  # among texts, a string is far more likely one of them than a path
        rows = self._banding.metric.open(data, self._layout)
        self._check_columns(rows)
        return rows

    def _check_columns(self, rows: Rows) -> None:
        if not holds_documents(rows) and self._columns not in (None, rows.n_columns):
            raise ValueError(
                f"The new rows have {rows.n_columns} columns, and the indexed rows "
                f"{self._columns}. Pass the same columns."
            )

    def _chunks(self) -> list[Delayed]:
        """The indexed rows, for a search."""
        return [chunk for full in self._full for chunk in full.chunks()] + self._fitted().chunks()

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
        last = self._fitted()
        least = self.threshold
        if threshold is not None:
            least = check_number("For this index, threshold", threshold, least, 1, "[]")
        remedy = "Ask fewer queries at a time, or raise the threshold or max_pairs."
        allowance = Allowance(check_count("max_pairs", max_pairs), remedy)
        rows = self._open(data)
        held = [full.held or full.hold(full.read(), at) for at, full in enumerate(self._full)]
        search = partial(_search, self._banding, [*held, last], least, allowance)
        lazy = engine.reduce(rows, search, name="query", merge=partial(_gather, allowance))
        # An index that is partly on this machine's disk is too large to send to every worker.
        local = rows.in_memory or len(held) > segments.HELD_SEGMENTS
        lengths, found = zip(*engine.compute(lazy, "searching", local=local), strict=True)
        queries, matches, similarities = map(np.concatenate, zip(*found, strict=True))
        queries += np.repeat(np.cumsum(lengths) - lengths, [len(each[0]) for each in found])
        columns = {"query": queries, "row": matches, "similarity": similarities}
        order = np.lexsort((-columns["similarity"], queries))
        return pd.DataFrame({name: values[order] for name, values in columns.items()})

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a zarr group, which `load` opens. It may replace the one that this came from.

        A save that fails or is interrupted leaves the old one whole.

        Parameters
        ----------
        path : str or path-like
            A folder or URL.
        overwrite : bool, default False
            Whether to replace what is there.
        storage_options : dict, optional
            For fsspec, when `path` is a URL.
        """
        if not self._full:
            super().save(path, overwrite=overwrite, storage_options=storage_options)
            return
        record = self._to_record()
        lengths = [full.length for full in self._full]
        write_with_parts(
            replace(record, attrs={**record.attrs, "part_rows": lengths}),
            (full.read().to_record() for full in self._full),
            path,
            overwrite=overwrite,
            storage_options=storage_options,
        )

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
        record = Record("index", attrs, content.arrays)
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
        )
        index = SimilarityIndex()
        index._banding, index._columns = banding, attrs["columns"]
        index._content = Segment.from_arrays(arrays)
        index._full = tuple(
            FullSegment(check_count("part_rows", length), part)
            for length, part in zip(attrs.get("part_rows", []), parts_of(record), strict=True)
        )
        if "layout" in attrs:
            index._layout = Layout.from_record(record.part("layout"))
        return index
