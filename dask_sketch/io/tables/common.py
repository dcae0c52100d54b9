"""What the readers of tables share."""

from __future__ import annotations

import atexit
import codecs
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import dask
import pandas as pd

from dask_sketch.errors import SketchWarning, warn
from dask_sketch.io.text.dialect import find_encoding
from dask_sketch.sources.columns import listed
from dask_sketch.sources.frames import GUESSED
from dask_sketch.sources.vectors import column_of
from dask_sketch.store.locations import Location

if TYPE_CHECKING:
    import dask.dataframe as dd

SOURCE = "dask_sketch_source"  # the key, in a loaded frame's attrs, of the path that it came from
LOADED_BYTES = 2**25  # a table up to this size is loaded; a larger one is read in parts of it
_BAD_BYTE = "\ufdd0"  # a noncharacter, which no text should hold
MARK_BAD_BYTES = "dask-sketch-mark"  # for `errors=`: gives the above, and two hex digits


def _mark_bad_bytes(error: Any) -> tuple[str, int]:
    bad = error.object[error.start : error.end]
    return "".join(f"{_BAD_BYTE}{byte:02x}" for byte in bad), error.end


codecs.register_error(MARK_BAD_BYTES, _mark_bad_bytes)


def report(place: Location, message: str) -> None:
    """Warn of what a part of a file shows. From a cluster's worker, it reaches the user too."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # this is no worker
            distributed.get_worker()
            return distributed.warn(f"{place}: {message}", SketchWarning)
    warn(f"{place}: {message}")


@dataclass(frozen=True)
class Encoding:
    """A file's encoding. If its first bytes were taken as proof of it, the rest are checked."""

    place: Location
    name: str
    assumed: bool

    @classmethod
    def of(cls, place: Location, head: bytes, given: str | None) -> Encoding:
        name, guessed = (given, False) if given else find_encoding(head)
        if guessed and "\0" not in head[:2000].decode(name, "replace"):
            warn(
                f"{place} is not valid UTF-8, and is read as {name}. If its text looks wrong, "
                "pass encoding= (--encoding)."
            )
        return cls(place, name, not (given or guessed))

    def checked(self, text: str, *, escape: bool = False) -> str:
        """Text from `MARK_BAD_BYTES`, with bad bytes replaced, or escaped so that they differ."""
        if _BAD_BYTE not in text:
            return text
        if self.assumed:
            report(
                self.place,
                f"it starts as {self.name}, and later is not. If its text looks wrong, pass "
                "encoding= (--encoding).",
            )
        return re.sub(f"{_BAD_BYTE}([0-9a-f]{{2}})", r"\\x\1" if escape else "\ufffd", text)


def _loosely(name: Hashable) -> str:
    return re.sub(r"[\s_]+", " ", normalize("NFKC", str(name))).strip().casefold()


def named(known: Iterable[Any], name: str | None) -> frozenset[Any]:
    """The columns called `name`, whatever their case and spacing."""
    return frozenset(k for k in known if name is not None and _loosely(k) == _loosely(name))


def _called(known: Sequence[Any], name: str) -> list[Any]:
    """The column of this name, or those like it, or the vector column whose element it is."""
    found = [k for k in known if str(k) == name] or list(named(known, name))
    return found or [k for k in known if k == column_of(name)]


def loosely_among(name: str, known: Sequence[Any]) -> bool:
    """Whether `match_columns` would find `name`."""
    return len(_called(known, name)) == 1


def match_columns(known: Sequence[Any], asked: Sequence[str] | None, place: Location | str) -> dict:
    """From each column to read to its name in the result. Case and spacing may differ."""
    if asked is None:
        return {name: name for name in known}
    exact = {str(name): name for name in known}
    matched = {}
    for name in asked:
        found = [exact[name]] if name in exact else _called(known, name)
        if len(found) != 1:
            raise ValueError(
                f"{place} has no column {name!r}. It has {listed(known, 40)}. Choose among those "
                "with columns= (--columns)."
            )
        matched[found[0]] = name if _loosely(name) == _loosely(found[0]) else found[0]
    return matched


def match_schema(known: Sequence[Any], schema: Mapping[str, Any], place: Location) -> dict:
    """The declared type of each column that has one."""
    try:
        matched = match_columns(known, list(schema), place)
    except ValueError as error:
        raise ValueError(str(error).replace("columns= (--columns)", "schema= (--schema)")) from None
    return {name: schema[given] for name, given in matched.items()}


def spans(first: int, size: int) -> list[tuple[int, int]]:
    """Ranges of bytes that cover a file from `first` on."""
    return [(at, at + LOADED_BYTES) for at in range(first, max(size, first + 1), LOADED_BYTES)]


def lines_within(place: Location, size: int, span: tuple[int, int]) -> bytes:
    """The lines that start within `span`."""
    start, stop = span
    with place.guarded(), place.fs.open(place.path, "rb") as file:
        if start:
            file.seek(start - 1)
            file.readline()
        content = file.read(max(0, min(stop, size) - file.tell()))
        return content + file.readline() if content and not content.endswith(b"\n") else content


def lazy_frame(
    read: Callable[..., pd.DataFrame],
    parts: Sequence[Any],
    meta: pd.DataFrame,
    *,
    selects: bool = False,
) -> dd.DataFrame:
    """A dask frame whose partitions are `read(part)`, or if it `selects`, `read(part, columns)`."""
    import dask.dataframe as dd

    function = _Selecting(read) if selects else _Unique(read)
    with dask.config.set({"dataframe.convert-string": False}):  # it would make text of any object
        return dd.from_map(function, parts, meta=meta, label="read-table", enforce_metadata=False)


class _Unique:
    """Gives each opening its own task names: the file may have changed since the last."""

    def __init__(self, read: Callable[..., pd.DataFrame]) -> None:
        self.read, self.token = read, uuid.uuid4().hex
        setattr(self, GUESSED, False)

    def __call__(self, part: Any) -> pd.DataFrame:
        return self.read(part)

    def __dask_tokenize__(self) -> str:
        return self.token


class _Selecting(_Unique):
    """dask tells a function that takes `columns` which of them are needed."""

    def __call__(self, part: Any, columns: Any = None) -> pd.DataFrame:
        return self.read(part, columns)


def scratch_folder() -> str:
    """A folder that only this user can open, and that lasts as long as the process."""
    folder = tempfile.mkdtemp(prefix="dask-sketch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _read_spooled(source: Location | None, finish: Callable[[Any], Any], path: str) -> Any:
    """`source` is in the graph so that `write` finds it there."""
    return finish(pd.read_pickle(path))


def spooled(
    frames: Iterable[pd.DataFrame],
    source: Location | None = None,
    finish: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame,
) -> dd.DataFrame:
    """A lazy frame of `finish(frame)`, from a stream that cannot be split, by temporary files."""
    folder, paths = scratch_folder(), []
    for index, frame in enumerate(frames):
        paths.append(f"{folder}/{index}.pickle")
        frame.to_pickle(paths[-1])
        if not index:
            empty = frame.iloc[:0].copy()
    return lazy_frame(partial(_read_spooled, source, finish), paths, finish(empty))
