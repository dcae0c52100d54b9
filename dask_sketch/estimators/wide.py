"""Few rows and very many columns: one read into scratch space, then sums over blocks of columns.

An archive is chunked by time step, so a block of columns lies in every chunk. The read therefore
cuts each block of rows into pieces and keeps them, in memory if they are small and else on disk.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import dask.array as da
import numpy as np
import pandas as pd
import scipy.linalg

from dask_sketch import limits
from dask_sketch.engine.reducers import Pass, Reducer, SharedBlock
from dask_sketch.engine.run import cluster_client
from dask_sketch.estimators.anomalies import GroupMeans, GroupMoments, check_groups, group_spread
from dask_sketch.features.covariance import WHOLE_UP_TO
from dask_sketch.features.layout import Layout
from dask_sketch.features.space import standard_units
from dask_sketch.io.inputs import open_rows
from dask_sketch.neighbors.scratch import Handle, Scratch
from dask_sketch.rows.blocks import Rows
from dask_sketch.scanning.columns import Spread, group_codes
from dask_sketch.sketching import passes
from dask_sketch.threads import in_parallel

MOST_ROWS = 10_000  # whose Gram matrix takes 800 MB
# Up to these sizes, the Gram matrix takes about as long as a sketch that is only approximate.
_QUICK_ROWS, _QUICK_BYTES, _QUICK_ASPECT = 5000, 2**34, 4
_SLAB_VALUES = 2**23  # in a block of columns
_HELD_BYTES = 2**28  # more than this waits on disk
_SINGLE_FROM = 1e11  # rows² × columns, past which float32 products save seconds


def is_possible(rows: Rows) -> bool:
    """Whether `rows` are dense, few, and wider than they are many."""
    n_rows, n_columns = rows.n_rows, rows.unmasked.n_columns
    if not n_rows or n_rows > MOST_ROWS or n_columns <= max(WHOLE_UP_TO, n_rows):
        return False
    dense = all(isinstance(da.utils.meta_from_array(part), np.ndarray) for part in rows.parts)
    return dense and n_columns <= limits.MAX_COLUMNS


def scratch_for(rows: Rows, *, needed: bool) -> Scratch | None:
    """Where `rows` can wait. None if a sketch is better, and the Gram matrix is not `needed`."""
    if not is_possible(rows):
        return None
    n_rows, n_bytes = rows.n_rows or 0, sum(part.nbytes for part in rows.parts)
    quick = n_rows <= min(_QUICK_ROWS, rows.n_columns / _QUICK_ASPECT) and n_bytes <= _QUICK_BYTES
    if not (needed or quick):
        return None
    if n_bytes <= _HELD_BYTES:
        return Scratch()
    try:
        scratch = Scratch.on_disk()
    except OSError:
        if needed:
            raise
        return None
    if needed:  # if the folder will not do, writing to it says why
        return scratch
    folder = scratch.folder
    assert folder is not None
    has_room = not folder.is_local or shutil.disk_usage(folder.path).free > 2 * n_bytes
    is_reached = rows.in_memory or cluster_client() is None or scratch.is_shared()
    return scratch if has_room and is_reached else None


@dataclass(frozen=True)
class _Band:
    """Some rows, kept as one piece for each block of columns."""

    pieces: list[Handle]
    positions: np.ndarray
    weights: np.ndarray
    groups: np.ndarray | None
    n_values: np.ndarray  # in each row, gaps apart


@dataclass(frozen=True)
class _Kept:
    bands: list[_Band]
    filled: np.ndarray  # which columns hold a value

    def __add__(self, other: _Kept) -> _Kept:
        return _Kept(self.bands + other.bands, self.filled | other.filled)


@dataclass(frozen=True)
class _Keeper(Reducer):
    scratch: Scratch
    width: int

    def summarise(self, shared: SharedBlock) -> _Kept:
        block = shared.used
        values = np.concatenate([rows for _, rows in block.dense()])
        weights = np.ones(len(block)) if block.weights is None else block.weights
        largest = np.float64(limits.LARGEST_VALUE)
        present = np.isfinite(values) if values.itemsize < 8 else np.abs(values) < largest
        starts = range(0, values.shape[1], self.width)
        pieces = self.scratch.put({"values": values[:, at : at + self.width]} for at in starts)
        n_values = np.count_nonzero(present, axis=1)
        band = _Band(pieces, block.positions(), weights, block.groups, n_values)
        return _Kept([band], present[weights > 0].any(axis=0))


@dataclass(frozen=True, eq=False)
class Wide:
    """The whole rows of some data, in the columns that hold values, less their groups' means."""

    scratch: Scratch  # whose folder lasts as long as it does
    bands: list[_Band]
    chosen: list[np.ndarray]  # the rows in use, of each band
    keep: list[np.ndarray]  # the columns in use, of each block of columns
    layout: Layout | None
    labels: tuple[Hashable, ...]  # of the groups; just None if there are none
    codes: np.ndarray  # each row's group
    n_skipped: int

    @classmethod
    def read(cls, rows: Rows, scratch: Scratch, missing: str) -> Self:
        """Read `rows` once. Like a sketch, it leaves out empty columns and then rows with gaps."""
        width = max(_SLAB_VALUES // max(rows.n_rows or 1, 256), 1)
        found = Pass({"rows": _Keeper(scratch, width)}).run(rows, "reading")
        bands = sorted(
            (band for band in found["rows"].bands if len(band.positions)),
            key=lambda band: band.positions[0],
        )
        keep, layout = found["rows"].filled, rows.layout
        if layout is None or missing == "raise" or not keep.any():
            keep = np.ones(len(keep), bool)
        chosen, n_skipped = [], 0
        for band in bands:
            whole = band.n_values == keep.sum()
            if band.groups is not None:
                whole &= ~pd.isna(band.groups)
            n_skipped += int(np.count_nonzero(~whole & (band.weights > 0)))
            chosen.append(np.flatnonzero(whole & (band.weights > 0)))
        if missing == "raise":
            passes.refuse_missing(n_skipped)
        passes.report_skipped(n_skipped, sum(map(len, chosen)))
        passes.warn_unwritten(found["chunks"])

        groups = None if rows.groups is None else np.concatenate([b.groups for b in bands])
        codes, labels = group_codes(groups, sum(len(band.positions) for band in bands))
        check_groups(len(labels), len(keep))
        starts = np.cumsum([0, *(len(band.positions) for band in bands)])
        codes = codes[np.concatenate(list(map(np.add, starts, chosen)))]
        layout = layout and replace(layout, keep=None if keep.all() else keep)
        kept = [np.flatnonzero(keep[at : at + width]) for at in range(0, len(keep), width)]
        return cls(scratch, bands, chosen, kept, layout, labels, codes, n_skipped)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), sum(map(len, self.keep))

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each row."""
        return np.concatenate(
            [b.weights[at] for b, at in zip(self.bands, self.chosen, strict=True)]
        )

    @cached_property
    def positions(self) -> np.ndarray:
        """Of each row, in the data."""
        pairs = zip(self.bands, self.chosen, strict=True)
        return np.concatenate([band.positions[at] for band, at in pairs])

    @cached_property
    def _row_spans(self) -> list[slice]:
        return _spans(self.chosen)

    @cached_property
    def _column_spans(self) -> list[slice]:
        return _spans(self.keep)

    def _piece(self, band: int, slab: int) -> np.ndarray:
        values = self.bands[band].pieces[slab].load()["values"]
        if len(self.chosen[band]) < len(values):
            values = values[self.chosen[band]]
        if len(self.keep[slab]) < values.shape[1]:
            values = values.take(self.keep[slab], axis=1)
        return values

    @cached_property
    def moments(self) -> GroupMoments:
        """Of each group, or of all the rows as one."""
        n_groups, n_bands = len(self.labels), len(self.bands)
        mean, squares = np.zeros((2, n_groups, self.shape[1]))

        def measure(start: int, stop: int) -> None:
            for slab in range(start, stop):
                values = np.concatenate([self._piece(band, slab) for band in range(n_bands)])
                found = group_spread(values, self.codes, n_groups, self.weights)
                columns = self._column_spans[slab]
                mean[:, columns], squares[:, columns] = found.mean, found.squares

        in_parallel(measure, len(self.keep), 10 * math.prod(self.shape))
        weight = np.bincount(self.codes, self.weights, n_groups)[:, None]
        return GroupMoments(self.labels, Spread(weight, mean, squares))

    @property
    def group_means(self) -> GroupMeans | None:
        return None if self.labels == (None,) else self.moments.means

    @property
    def center(self) -> np.ndarray:
        """The mean of what a model describes: of the rows, or zero for anomalies."""
        return self.moments.spread.mean[0] if self.labels == (None,) else np.zeros(self.shape[1])

    @property
    def deviations(self) -> np.ndarray:
        """What standardizing divides each column by."""
        sizes = np.abs(self.moments.spread.mean).max(axis=0)
        return standard_units(sizes, self.moments.variance, self.shape[0])

    def _slabs(
        self, factors: np.ndarray, dtype: type = np.float64
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of the anomalies' columns, times their `factors`. Each overwrites the last."""
        means, n_rows = self.moments.spread.mean, self.shape[0]
        buffer: np.ndarray = np.empty(n_rows * max(map(len, self.keep)), dtype)

        def fill(slab: int, values: np.ndarray, start: int, stop: int) -> None:
            columns = self._column_spans[slab]
            for band in range(start, stop):
                rows = self._row_spans[band]
                offsets = means[self.codes[rows], columns]
                np.subtract(self._piece(band, slab), offsets, out=offsets)
                np.multiply(offsets, factors[columns], out=values[rows], casting="same_kind")

        for slab, columns in enumerate(self._column_spans):
            if width := len(self.keep[slab]):
                values = buffer[: n_rows * width].reshape(n_rows, width)
                in_parallel(partial(fill, slab, values), len(self.bands), 10 * values.size)
                yield columns, values

    @property
    def prefers_single(self) -> bool:
        """Whether a Gram matrix in float32 is quicker by enough to matter."""
        return self.shape[0] * math.prod(self.shape) > _SINGLE_FROM

    def gram(self, factors: np.ndarray, dtype: type) -> np.ndarray:
        """The lower triangle of A Aᵀ, for the anomalies A with each column times its factor."""
        gram: np.ndarray = np.zeros((self.shape[0], self.shape[0]), dtype, order="F")
        add_product = scipy.linalg.get_blas_funcs("syrk", (gram,))
        for _, values in self._slabs(factors, dtype):
            gram = add_product(1.0, values.T, 1.0, gram, trans=1, lower=1, overwrite_c=1)
        return gram

    def combined(self, shares: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`shares` A: each row of `shares` gives a weighted sum of the anomalies."""
        result = np.empty((len(shares), self.shape[1]))
        for columns, values in self._slabs(factors):
            result[:, columns] = shares @ values
        return result

    def projected(self, directions: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """A `directions`, which has a row for each column."""
        result = np.zeros((self.shape[0], directions.shape[1]))
        for columns, values in self._slabs(factors):
            result += values @ directions[columns]
        return result

    def _band_of_anomalies(self, band: int) -> np.ndarray:
        values = np.hstack([self._piece(band, slab) for slab in range(len(self.keep))])
        if self.labels == (None,):
            return values
        return values - self.moments.spread.mean[self.codes[self._row_spans[band]]]

    def as_rows(self) -> Rows:
        """The rows that a model describes, without labels, for passes on this machine."""
        filled = [band for band, chosen in enumerate(self.chosen) if len(chosen)]
        lengths = tuple(len(self.chosen[band]) for band in filled)
        dtype = self._band_of_anomalies(filled[0]).dtype
        values = da.map_blocks(
            lambda block_id: self._band_of_anomalies(filled[block_id[0]]),
            chunks=(lengths, (self.shape[1],)),
            meta=np.empty((0, 0), dtype),
            name=f"kept-{id(self)}",
        )
        weights = None if (self.weights == 1).all() else self.weights
        return replace(open_rows(values, weights=weights), in_memory=True)


def _spans(parts: list[np.ndarray]) -> list[slice]:
    """Where each of `parts` lies, once they are joined."""
    stops = np.cumsum(list(map(len, parts))).tolist()
    return [slice(stop - len(part), stop) for part, stop in zip(parts, stops, strict=True)]
