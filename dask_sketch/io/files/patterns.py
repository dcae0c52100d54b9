"""Globs and lists of paths, as the files that they name."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from dask_sketch.errors import MissingPathError, warn
from dask_sketch.store.locations import Location, PathLike
from dask_sketch.store.replacing import standing

Paths = PathLike | Sequence[PathLike]
_HIDDEN = re.compile(r"\.|_(SUCCESS|temporary|(common_)?metadata|delta_log)$|_(started|committed)_")


def is_paths(data: Any) -> bool:
    """Whether `data` is a path, a glob or a list of those."""
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _natural(path: str) -> list[Any]:
    """A key that puts part2 before part10."""
    pieces = re.split(r"([0-9]+)", path)
    return [(int(piece), piece) if at % 2 else piece for at, piece in enumerate(pieces)]


def _is_hidden(path: str, pattern: str) -> bool:
    """Whether a wildcard found a name that a shell hides, or that Spark keeps beside its data."""
    spelled = [part for part in pattern.split("/") if part.startswith((".", "_"))]
    hidden = filter(_HIDDEN.match, path.split("/"))
    return any(not any(n == part or fnmatchcase(n, part) for part in spelled) for n in hidden)


def _matches(place: Location) -> list[Location]:
    wildcards = "*[" if place.is_web else "*[?"  # on the web, ? starts a query
    named = place.path.partition("?")[0] if place.is_web else place.path
    with place.guarded():
        if not any(sign in named for sign in wildcards) or place.exists():
            return [place]
        pattern = _escaped(place)
        found = [path.rstrip("/") for path in place.fs.glob(pattern)]
    shown = {path for path in found if not _is_hidden(path, place.path)}
    # With **, a folder such as t.parquet matches, and so does each of its files.
    outermost = [path for path in shown if shown.isdisjoint(map(str, PurePosixPath(path).parents))]
    found = sorted(outermost, key=_natural)
    # A label starts as the user's pattern does, which tells nothing of where that leads.
    pairs = zip(reversed(place.path), reversed(place.label), strict=False)
    fixed = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    head, start = place.label[: len(place.label) - fixed], len(place.path) - fixed
    return [replace(place, path=path, label=head + path[start:]) for path in found]


def _escaped(place: Location) -> str:
    """The pattern, in which the leading folders that exist, such as run[1], are literal."""
    folder = place.parent
    while place.is_local and not os.path.isdir(folder.path):
        folder = folder.parent
    if not place.is_local:
        return place.path
    return re.sub(r"([*?\[])", r"[\1]", folder.path) + place.path[len(folder.path) :]


def _settled(place: Location) -> Location:
    written = replace(place, path=real_path(place))  # a write goes through a link
    found = standing(written)
    if found is written:
        return place
    warn(f"A write to {place} has not finished, so this is what it held before. Write it again.")
    return found


def as_named(path: PathLike, storage_options: dict[str, Any] | None = None) -> Location:
    """The place to read `path` from, with its links kept.

    A link's own name gives the compression and the folder keys, and its sidecar files lie beside
    it. git-annex and DVC link each file to a blob that has none of those.
    """
    place = Location.of(path, storage_options)
    if isinstance(path, Location) or "://" in os.fspath(path):
        return place
    names = Path(os.path.expanduser(path)).absolute().parts
    # Going up from a link leads to the parent of its target, so that much must be followed.
    n_followed = max((at + 1 for at, name in enumerate(names) if name == ".."), default=1)
    start = os.path.realpath(Path(*names[:n_followed]))
    return replace(place, path=os.path.join(start, *names[n_followed:]))


def real_path(place: Location) -> str:
    """The path that all the names of a file share."""
    return os.path.realpath(place.path) if place.is_local else place.path


def expand(
    paths: Any, storage_options: dict[str, Any] | None = None, *, must_match: bool = True
) -> list[Location]:
    """The places that `paths` name. A path that exists is never taken for a pattern."""
    places = []
    for path in paths if isinstance(paths, list | tuple) else [paths]:
        found = _matches(given := as_named(path, storage_options))
        if must_match and not found:
            raise MissingPathError(f"{given} does not exist, and matches no file. Check it.")
        places += found if found != [given] else [_settled(given)]
    return places
