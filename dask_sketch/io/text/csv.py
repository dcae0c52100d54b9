"""CSV, TSV and spaced text: what any file is taken for if nothing else claims it."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_sketch.io.files.base import Format, Output, ReadOptions
from dask_sketch.io.text.delimited import open_delimited
from dask_sketch.io.text.delimited_private import open_privately
from dask_sketch.io.write.tables import write_text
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


def _as_table(separator: str, raw: bool, frame: pd.DataFrame, index: int) -> str:
    frame = frame if raw else _guarded(frame)
    # An empty cell for NaN could make a blank line, and readers would lose that row.
    text = frame.to_csv(sep=separator, index=False, header=not index, na_rep="NaN")
    if "\r" in text and not raw:  # unquoted, it would start a new row, and maybe a formula
        text = frame.to_csv(
            sep=separator, index=False, header=not index, na_rep="NaN", lineterminator="\r\n"
        )
    return text


def _as_lines(frame: pd.DataFrame, index: int) -> str:
    cells = frame.iloc[:, 0].tolist()
    if frame.shape[1] != 1 or not all(isinstance(c, str) and "\n" not in c for c in cells):
        raise ValueError(
            "A .txt file takes one column of texts, each of one line. End the name with .csv, "
            ".jsonl or .parquet."
        )
    return "".join(f"{cell}\n" for cell in cells)


def _write(result: Any, output: Output) -> None:
    suffix = output.target.suffix
    as_table = partial(_as_table, "\t" if suffix == ".tsv" else ",", output.raw_cells)
    write_text(result, output, _as_lines if suffix == ".txt" else as_table)


FORMAT = Format("text", (".csv", ".tsv", ".txt"), _read, _write, table=True, compressible=True)
