"""CSV, TSV and spaced text: what any file is taken for if nothing else claims it."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from fsspec.compression import compr

from dask_sketch.formats import parts
from dask_sketch.formats.base import Format, Output, ReadOptions
from dask_sketch.formats.delimited import open_delimited
from dask_sketch.formats.delimited_private import open_privately
from dask_sketch.formats.write_tables import ToFrame, frame_chunks
from dask_sketch.store.locations import Location

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_SIGNED = re.compile(
    r"[+-](?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII
)  # a number is no formula


def _read(place: Location, options: ReadOptions) -> Any:
    return open_privately(place, options) if options.private else open_delimited(place, options)


def _as_text(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    runs = isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED.fullmatch(cell)
    return f"'{cell}" if runs else cell


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=_as_text)
    for at, (_, column) in enumerate(list(frame.items())):
        if column.dtype.kind in "OU":
            # As objects, so that pandas makes no floats of whole numbers beside a gap.
            cells = np.fromiter(map(_as_text, column.astype(object)), object, len(column))
            frame.isetitem(at, pd.Series(cells, frame.index, object))
    return frame


def _encode(
    to_frame: ToFrame, separator: str, raw: bool, index: int, chunk: Any
) -> tuple[bytes, int]:
    frame = to_frame(index, chunk) if raw else _guarded(to_frame(index, chunk))
    # An empty cell for NaN could make a blank line, and readers would lose that row.
    text = frame.to_csv(sep=separator, index=False, header=not index, na_rep="NaN")
    if "\r" in text and not raw:  # unquoted, it would start a new row, and maybe a formula
        text = frame.to_csv(
            sep=separator, index=False, header=not index, na_rep="NaN", lineterminator="\r\n"
        )
    return text.encode(), len(frame)


def _write(result: Any, output: Output) -> None:
    """UTF-8 with a header, compressed if the target's name says so."""
    stage, target = output.stage, output.target
    chunks, to_frame = frame_chunks(result, output.name)
    encode = partial(_encode, to_frame, "\t" if target.suffix == ".tsv" else ",", output.raw_cells)
    parts.save_parts(stage, chunks, encode, output.local)
    with (
        target.fs.open(stage.output.path, "wb") as stored,
        compr[target.compression](stored, mode="wb") as file,
    ):
        for index in range(len(chunks)):
            file.write(parts.read_part(stage, index))


FORMAT = Format("text", (".csv", ".tsv"), _read, _write, table=True, compressible=True)
