"""Globs and lists of paths, as the files that they name."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import takewhile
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
    found = sorted((path for path in found if not _is_hidden(path, place.path)), key=_natural)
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
    found = standing(place)
    if found is not place:
        warn(
            f"A write to {place} has not finished, so this is what it held before. Write it again."
        )
    return found


def expand(
    paths: Any, storage_options: dict[str, Any] | None = None, *, must_match: bool = True
) -> list[Location]:
    """The places that `paths` name. A path that exists is never taken for a pattern."""
    places = []
    for path in paths if isinstance(paths, list | tuple) else [paths]:
        found = _matches(given := Location.of(path, storage_options))
        if must_match and not found:
            raise MissingPathError(f"{given} does not exist, and matches no file. Check it.")
        places += found if found != [given] else [_settled(given)]
    return places
