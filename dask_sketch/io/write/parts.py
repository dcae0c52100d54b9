"""Chunks saved one by one, for files that are written in order or need their length first."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, takewhile
from operator import call
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from dask_sketch import engine
from dask_sketch.sources.arrays import from_ranges, whole_rows
from dask_sketch.store.staging import Stage

# From a chunk's index and content to its bytes and its number of rows.
Encode = Callable[[int, Any], tuple[bytes, int]]


def dense(chunk: Any) -> np.ndarray:
    """A chunk of any array type as a NumPy array."""
    if hasattr(chunk, "todense"):
        return np.asarray(chunk.todense())
    if isinstance(chunk, np.ma.MaskedArray) and chunk.dtype.kind == "f":
        return chunk.filled(np.nan)
    return np.asarray(chunk)


def check_numbers(dtype: np.dtype) -> None:
    """Refuse values that an array format cannot hold."""
    if dtype.kind not in "biufc":
        raise ValueError(f"An array of {dtype} is not numbers. Write it as CSV or Parquet.")


def row_chunks(array: da.Array) -> list[Any]:
    """The array as delayed runs of whole rows."""
    return whole_rows(array, 1).to_delayed().ravel().tolist()


def _save(stage: Stage, encode: Encode, index: int, chunk: Any) -> tuple[int]:
    content, length = encode(index, chunk)
    with stage.writing():
        stage.folder.fs.pipe_file(stage.part(index).path, content)
    return (length,)


def save_parts(stage: Stage, chunks: Sequence[Any], encode: Encode, local: bool) -> list[int]:
    """Compute and save each chunk, in one pass, and give their lengths."""
    save = engine.shared(partial(_save, stage, encode), name="write-plan")
    tasks = [engine.then(call, save, i, chunk, name="write") for i, chunk in enumerate(chunks)]
    return list(engine.compute(engine.tree(tasks, name="write"), "writing", local=local))


def read_part(stage: Stage, index: int) -> bytes:
    """What `save_parts` saved."""
    with stage.folder.guarded():
        return stage.folder.fs.cat_file(stage.part(index).path)


def encode_rows(dtype: np.dtype, index: int, chunk: Any) -> tuple[bytes, int]:
    """An `Encode` that gives the values alone, in C order."""
    rows = dense(chunk).astype(dtype, copy=False)
    return rows.tobytes(), len(rows)


def _load(
    stage: Stage, indices: dict[int, int], like: np.ndarray, start: int, stop: int
) -> np.ndarray:
    content = io.BytesIO(read_part(stage, indices[start]) if stop > start else b"")
    return np.frombuffer(content.getbuffer(), like.dtype).reshape(stop - start, *like.shape[1:])


def plain_ids(index: pd.Index) -> np.ndarray:
    """Rows' ids as numbers or times where NumPy holds those exactly, and else as text."""
    dtype = getattr(index.dtype, "numpy_dtype", index.dtype)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufM" and not index.hasnans:
        return index.to_numpy(dtype)
    return np.where(index.isna(), "", np.array([*map(str, index.astype(object))], str))


def _encode_ids(index: int, chunk: pd.DataFrame) -> tuple[bytes, int]:
    np.save(content := io.BytesIO(), plain_ids(chunk.index))
    return content.getvalue(), len(chunk)


def _keeping_ids(ids: Stage, encode: Encode, index: int, chunk: pd.DataFrame) -> tuple[bytes, int]:
    _save(ids, _encode_ids, index, chunk)
    return encode(index, chunk)


def saved_ids(ids: Stage) -> np.ndarray:
    """The index that `measured` kept."""
    indices = takewhile(lambda index: ids.part(index).exists(), count())
    runs = [np.load(io.BytesIO(read_part(ids, index))) for index in indices]
    return np.concatenate([run for run in runs if len(run)] or runs)


def measured(stage: Stage, lazy: Any, ids: Stage | None = None) -> da.Array:
    """A dask array or frame computed into `stage`, as an array with known chunk lengths.

    A frame's index is kept in `ids`, in the same pass.
    """
    if isinstance(lazy, da.Array):
        chunks, like = row_chunks(lazy), np.empty((0, *lazy.shape[1:]), lazy.dtype)
    else:
        from dask.dataframe.utils import make_meta

        chunks, like = lazy.to_delayed(), make_meta(lazy).to_numpy()
    check_numbers(like.dtype)
    encode = partial(encode_rows, like.dtype)
    lengths = save_parts(
        stage, chunks, partial(_keeping_ids, ids, encode) if ids else encode, False
    )
    starts = np.cumsum(lengths) - lengths
    indices = {int(start): index for index, start in enumerate(starts) if lengths[index]}
    meta = np.empty((0,) * like.ndim, like.dtype)
    read = partial(_load, stage, indices, like)
    return from_ranges(read, [n for n in lengths if n] or [0], like.shape[1:], meta, "read-part")
