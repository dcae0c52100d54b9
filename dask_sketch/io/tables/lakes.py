"""Folders of Parquet files in which a log says which of the files and rows are the table.

Delta tables are read by `delta.py`. Taken as plain files, any of these would give deleted rows.
"""

import posixpath
from collections.abc import Iterable
from dataclasses import replace

from dask_sketch.errors import warn
from dask_sketch.store.locations import Location

DELTA_LOG = "_delta_log"
_LOGS = {DELTA_LOG: "Delta", ".hoodie": "Hudi"}
_REMEDIES = {
    "Delta": "Pass the table's own folder, alone",
    "Hudi": "Read it with the hudi package or Spark, and pass or export the rows",
    "Iceberg": "Read it with pyiceberg, and pass table.scan().to_arrow_batch_reader()",
}


def _is_iceberg_log(name: str) -> bool:
    return name.removesuffix(".gz").endswith(".metadata.json")


def refuse_tables_among(folder: Location, names: Iterable[str]) -> None:
    """Refuse to take `folder` for plain files if `names`, the paths within it, include a log."""
    for name in names:
        *folders, base = name.split("/")
        kind = next((_LOGS[each] for each in folders if each in _LOGS), None)
        if folders[-1:] == ["metadata"] and _is_iceberg_log(base):
            kind = "Iceberg"
        if kind:
            raise ValueError(
                f"{folder} holds a table of {kind}, whose files may include deleted and replaced "
                f"rows. {_REMEDIES[kind]}."
            )


def _kind_above(folder: Location) -> str | None:
    """The kind of table whose data lies in `folder`, if any."""
    for log, kind in _LOGS.items():
        if (folder / log).is_folder():
            return kind
    metadata = folder.parent / "metadata"
    if folder.name == "data" and metadata.is_folder():
        names = folder.fs.ls(metadata.path, detail=False)
        return "Iceberg" if any(map(_is_iceberg_log, names)) else None
    return None


def warn_of_tables_around(files: Iterable[Location]) -> None:
    """Warn if files that were named by a pattern or a partition's folder belong to a table."""
    folders: dict[str, Location] = {}
    for file in files:
        path = posixpath.dirname(file.path)
        while "=" in posixpath.basename(path):
            path = posixpath.dirname(path)
        if not (file.is_web or file.is_signed):
            folders.setdefault(path, file)
    for path, file in folders.items():
        try:
            kind = _kind_above(replace(file, path=path))
        except OSError:  # the right to read a file is no right to list what lies around it
            continue
        if kind:
            warn(
                f"{file} belongs to a table of {kind}, and is read without the table's log, so "
                f"deleted and replaced rows may be included. {_REMEDIES[kind]}."
            )
            return
