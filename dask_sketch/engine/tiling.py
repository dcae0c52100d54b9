"""How many rows a kernel gets at once, and how many a task does. Both go by bytes.

Blocks depend on the data alone, so that results do not depend on the cluster.
"""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da

from dask_sketch.engine import dask_internals
from dask_sketch.engine.jobs import arrays_of
from dask_sketch.engine.readers import Stored
from dask_sketch.errors import warn
from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.grid import Grid
from dask_sketch.sources.arrays import LARGEST_CHUNK_BYTES

_BLOCK_BYTES = 2**24  # hides the fixed cost of a summary, and malloc still reuses the memory
_SMALLEST_SPLIT = 2**21  # rows in memory are not split into blocks smaller than this
_FEWEST_BLOCKS = 32  # so that even a small array is spread over the workers
_FEWEST_COMPUTED = 64  # the same, where a chunk may cost far more than its bytes suggest
_TALL_ROWS, _TALL_BYTES = 8192, 2**26  # for a summary that is larger than an ordinary block
_ROWS_PER_GROUP = 256  # cost about as much as making and merging one group's summary
_RESULT_BYTES = 2**27  # in one chunk of a result
NARROW = 128  # with this few columns, no summary is that large

_QUIET_REREADS, _MOST_REREADS = 4, 64  # past the second, a copy in other chunks is far quicker

_FEW_BLOCKS, _PARTS = 8, 16  # fewer blocks than the first are shared out in about this many parts
_SMALLEST_PART = 2**23  # bytes; less would be mostly the cost of a task

# A task costs the scheduler a few milliseconds, and the last ones leave workers idle for as long
# as a task takes. The sum of the two is least when their number goes as the root of the bytes.
_ROOT_BYTES = 2**20
_REMOTE_ROOT_BYTES = 2**24  # a task also begins with a wait of some tens of milliseconds
_TASKS_PER_THREAD = 4  # so that one slow task leaves the other threads little time idle
MOST_TASKS = 2**15  # in one graph, which then takes about 300 MB of the scheduler's memory
_LARGEST_TASK_BYTES = 2**33  # so a lost task costs half a minute


@dataclass(frozen=True)
class Tiling:
    """The rows in boxes: as they are stored, and as they are summarised."""

    chunks: Grid  # split, if whole rows would make one too large
    blocks: Grid
    row_bytes: float
    rereads: int  # how many blocks need each chunk
    least_part: float  # the rows below which a summary would cost more than they do
    stored: tuple[Stored, ...]  # each of `arrays_of(rows)`; empty if dask must compute any of them
    rechunk: str  # the call that would put whole rows in each chunk

    @property
    def n_bytes(self) -> float:
        return self.row_bytes * math.prod(len(axis.span) for axis in self.blocks.axes)

    @property
    def joins_large_blocks(self) -> bool:
        """Whether small chunks are joined into blocks past the usual size, as tall blocks are."""
        return self.chunks.largest <= _BLOCK_BYTES / self.row_bytes < self.blocks.largest

    def parts(self) -> Grid:
        """The blocks, split if they are too few to go round. Each is still read only once."""
        if len(self.blocks) >= _FEW_BLOCKS or self.rereads > 1:
            return self.blocks
        most = max(self.n_bytes / _PARTS, _SMALLEST_PART) / self.row_bytes
        return self.blocks.split(max(most, self.least_part))

    def blocks_per_task(self, n_blocks: int, threads: int) -> int:
        """A power of two, so that merges pair up alike whatever it is."""
        block_bytes = self.blocks.largest * self.row_bytes
        is_remote = any(array.is_remote for array in self.stored)
        unit = _REMOTE_ROOT_BYTES if is_remote else _ROOT_BYTES
        n_tasks = max(math.sqrt(n_blocks * block_bytes / unit), _TASKS_PER_THREAD * threads)
        count = max(min(n_blocks / n_tasks, _LARGEST_TASK_BYTES / block_bytes), 1)
        return 2 ** max(round(math.log2(count)), math.ceil(math.log2(n_blocks / MOST_TASKS)))

    def blocks_per_wave(self) -> int:
        """The most that one graph holds before its tasks grow too long."""
        count = max(_LARGEST_TASK_BYTES / (self.blocks.largest * self.row_bytes), 1)
        return MOST_TASKS * 2 ** int(math.log2(count))

    def results(self, result_bytes: float, threads: int) -> Grid:
        """The chunks of a result that has `result_bytes` for each row."""
        count = self.blocks_per_task(len(self.blocks), threads) * self.blocks.largest
        return self.blocks.joined(min(count, _RESULT_BYTES / result_bytes))

    def check(self, *, quiet: bool = False) -> None:
        """Speak up if the chunks run so far across the rows that a pass is slow or takes memory."""
        if self.rereads <= _QUIET_REREADS:
            return
        remedy = (
            "Write a copy in chunks of whole rows, which a cluster does in bounded memory: after "
            f'`client = distributed.Client()`, run `data.{self.rechunk}.to_zarr("rows.zarr")`. '
            "`open_data(path)` gives `data`."
        )
        cause = "Each chunk holds few columns of very many rows"
        if self.stored and self.rereads > _MOST_REREADS:
            raise ValueError(
                f"{cause}, so it would have to be read over {_MOST_REREADS} times. {remedy}"
            )
        if not quiet:
            effect = "it is read several times, to keep memory bounded"
            warn(
                f"{cause}, so {effect if self.stored else 'dask must hold many at once'}. {remedy}"
            )


def _has_known_chunks(array: da.Array) -> bool:
    """Whether every chunk has a known shape, and some values."""
    return bool(array.size > 0) and not any(0 in lengths for lengths in array.chunks)


def _sparse_bytes(stored_per_row: float) -> float:
    return 8 + 12 * stored_per_row


def _row_bytes(array: da.Array, n_sample_dims: int, stored: Stored | None) -> float:
    if stored and stored.is_sparse:
        return _sparse_bytes(stored.source.array.nnz / array.shape[0])
    return math.prod(array.shape[n_sample_dims:]) * array.itemsize


def _rechunk(rows: Rows) -> str:
    if rows.template is None or rows.layout is None:
        chunks: dict[Any, Any] = {0: "auto"} | dict.fromkeys(range(1, rows.parts[0].ndim), -1)
        return f"rechunk({chunks})"
    features = (dim for variable in rows.layout.variables for dim in variable.dims)
    chunks = dict.fromkeys(rows.template.dims, "auto") | dict.fromkeys(features, -1)
    return f"drop_encoding().chunk({chunks})"


def tile(rows: Rows, result_bytes: float = 0) -> Tiling | None:
    """The tiling of `rows`, or None if the sizes of their chunks are not known.

    `result_bytes` is what a block's function makes of each row.
    """
    if not all(map(_has_known_chunks, arrays_of(rows))) or any(
        part.dtype.kind in "OT" for part in rows.parts
    ):
        return None
    n = rows.n_sample_dims
    found = list(map(dask_internals.stored, arrays_of(rows)))
    sources = found[: len(rows.parts)]
    row_bytes = sum(map(_row_bytes, rows.parts, [n] * len(sources), sources))
    given = Grid.of(rows.chunks)
    given = chunks = given if rows.window is None else given.within(rows.window)
    if any(part.npartitions > rows.n_chunks for part in rows.parts):
        one = max(math.prod(part.chunksize) * part.itemsize for part in rows.parts)
        chunks = given.split(max(LARGEST_CHUNK_BYTES, one) / row_bytes)
    rereads = math.ceil(given.largest / chunks.largest)

    n_rows = math.prod(len(axis.span) for axis in given.axes)
    if rows.stored_per_row is not None and not all(sources):
        row_bytes = _sparse_bytes(rows.stored_per_row)
    held = row_bytes + result_bytes
    most = min(_BLOCK_BYTES / held, n_rows / (_FEWEST_BLOCKS if all(sources) else _FEWEST_COMPUTED))
    is_tall = rows.tall and rows.unmasked.n_columns > NARROW
    tall = min(_TALL_ROWS, _TALL_BYTES / held) if is_tall else 0
    for_groups = min(_ROWS_PER_GROUP * rows.groups_per_chunk, _TALL_BYTES / held)
    most = max(most, for_groups)
    blocks = chunks
    if all(source and source.is_in_memory and not source.is_sparse for source in sources):
        blocks = chunks.split(max(most, _SMALLEST_SPLIT / held, 2 * tall))
    blocks = blocks.joined(max(most, tall))
    stored = tuple(filter(None, found)) if all(found) else ()
    least_part = max(2 * _TALL_ROWS * is_tall, for_groups)
    return Tiling(chunks, blocks, row_bytes, rereads, least_part, stored, _rechunk(rows))
