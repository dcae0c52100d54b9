"""Fewer, taller chunks, for a summary that is larger than a chunk."""

import math

from dask_sketch.sources.rows import Rows

_TALL_ROWS = 8192
_MOST_BYTES = 2**27
_NARROW = 128  # with this few columns, a chunk's summary is cheap to make and to merge


def coalesced(rows: Rows) -> Rows:
    """`rows` with neighbouring chunks joined along the first dimension. None is split or moved."""
    if rows.n_rows is None or rows.n_columns <= _NARROW:
        return rows
    n = rows.n_sample_dims
    row_bytes = sum(math.prod(part.shape[n:]) * part.itemsize for part in rows.parts)
    across = math.prod(max(chunks) for chunks in rows.chunks[1:])
    most = min(_TALL_ROWS, _MOST_BYTES // row_bytes) // max(across, 1)
    joined: list[int] = []
    for length in rows.chunks[0]:
        if joined and joined[-1] + length <= most:
            joined[-1] += length
        else:
            joined.append(length)
    return rows.rechunked({0: tuple(joined)})
