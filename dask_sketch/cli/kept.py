"""Writing the rows that `dask-sketch duplicates --keep-to` keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import dask.bag
import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.cli.common import storage_options, write_result
from dask_sketch.cli.documents import Documents
from dask_sketch.io.inputs import open_rows
from dask_sketch.io.text import jsonl, texts
from dask_sketch.sources.frames import is_frame
from dask_sketch.store.locations import Location

if TYPE_CHECKING:
    import dask.dataframe as dd


def _as_table(paths: np.ndarray, kept: np.ndarray, contents: list[str]) -> pd.DataFrame:
    return pd.DataFrame({"path": paths, "text": contents}, dtype="string")[kept]


def _named_texts(files: dask.bag.Bag, paths: list[str], kept: np.ndarray) -> dd.DataFrame:
    """A lazy table of the paths and the texts of the `kept` files."""
    import dask.dataframe as dd

    size = texts.files_in_a_part(len(paths))
    parts = [
        dask.delayed(_as_table)(np.array(paths[at : at + size]), kept[at : at + size], contents)
        for at, contents in zip(range(0, len(paths), size), files.to_delayed(), strict=True)
    ]
    return dd.from_delayed(parts, _as_table(np.array([]), kept[:0], []))


def _selected(documents: Documents, mask: Any, kept: np.ndarray) -> Any:
    data = documents.data
    if documents.described == "files":
        return _named_texts(data, documents.ids, kept)
    if isinstance(data, xr.DataArray | xr.Dataset):
        return data.isel({open_rows(data).template.dims[0]: np.flatnonzero(kept)})
    if not is_frame(data):
        return data[np.flatnonzero(kept)]
    table = data.to_frame() if documents.table is None else documents.table
    rows = table[kept if isinstance(table, pd.DataFrame) else mask]
    if documents.described == "lines":
        rows = rows.assign(text=rows["text"].str.removesuffix("\n"))
    has_labels = rows.index.name is not None or rows.index.dtype.kind not in "iu"
    return rows if has_labels else rows.reset_index(drop=True)


def write_kept(
    documents: Documents, mask: Any, kept: np.ndarray, path: str, overwrite: bool
) -> str:
    """Write all that the source holds for the rows that `choose_rows` kept. Gives the path to show.

    A table would give every row all the keys, and every value its column's type. So from JSON lines
    to JSON lines, the lines themselves are copied.
    """
    if places := documents.json_lines:
        target = Location.of(path, storage_options())
        jsonl.copy_lines(places, documents.encoding, kept, target, overwrite=overwrite)
        return str(target)
    return write_result(_selected(documents, mask, kept), path, overwrite)
