"""Where arrays wait between the passes of a search: in memory, or in a folder that tasks share.

Tasks hand back only the places of what they wrote. So a worker holds no more than the task in
hand, and loses nothing else if it dies.
"""

from __future__ import annotations

import json
import math
import operator
import os
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import dask
import numpy as np

from dask_sketch import engine
from dask_sketch.engine.nodes import Merge, many
from dask_sketch.engine.run import cluster_client, on_cluster
from dask_sketch.errors import warn
from dask_sketch.store.locations import Location

Arrays = dict[str, np.ndarray]
Item = TypeVar("Item")

SETTING = "sketch.scratch"  # in dask's configuration
_MARKER = "in-use"
_TASK_BYTES = 2**26  # of rows in one task, unless the data is so large that tasks would be too many
_MOST_TASKS = 256
_COPIES = 14  # a thread's memory over its task's rows: it holds them several times, and Python too


class Handle(Protocol):
    """Where some arrays are."""

    def load(self) -> Arrays: ...


@dataclass(frozen=True)
class Held:
    """Arrays in memory."""

    arrays: Arrays

    def load(self) -> Arrays:
        return self.arrays


@dataclass(frozen=True)
class Filed:
    """Arrays in a stretch of a file: a line of JSON that describes them, and then their bytes."""

    file: Location
    start: int
    stop: int

    def load(self) -> Arrays:
        content, arrays = self.file.read(self.start, self.stop), {}
        at = content.index(b"\n") + 1
        for name, dtype, shape in json.loads(content[:at]):
            at += -at % 8
            arrays[name] = np.frombuffer(content, dtype, math.prod(shape), at).reshape(shape)
            at += arrays[name].nbytes
        return arrays


def _write(file: Any, arrays: Arrays) -> int:
    """Write what `Filed` reads, and return its length."""
    described = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    length = file.write(json.dumps(described).encode() + b"\n")
    for array in arrays.values():
        length += file.write(bytes(-length % 8))
        length += file.write(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return length


def _remove(place: Location, process: int) -> None:
    if os.getpid() == process:  # a forked child shares the folder
        with suppress(OSError):
            place.remove()


def _listed(function: Callable[[Item], Any], item: Item) -> list[Any]:
    return [function(item)]


def machine_memory() -> int:
    """The bytes that this process may use."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


@dataclass(frozen=True, eq=False)
class Scratch:
    """A folder, or with none the driver's memory."""

    folder: Location | None = None

    @classmethod
    def on_disk(cls) -> Scratch:
        """A new folder. It is removed when the object that is returned is no longer in use."""
        root = dask.config.get(SETTING, None) or dask.config.get("temporary-directory", None)
        folder = Location.of(root or tempfile.gettempdir()) / f"dask-sketch-{uuid.uuid4().hex}"
        scratch = cls(folder)
        with folder.guarded():
            if folder.is_local:
                os.makedirs(folder.path, mode=0o700)
            folder.fs.pipe_file((folder / _MARKER).path, b"")
        weakref.finalize(scratch, _remove, folder, os.getpid())
        return scratch

    def put(self, items: Iterable[Arrays]) -> list[Handle]:
        """Keep each of `items`. On disk they share one new file."""
        if self.folder is None:
            return [Held(arrays) for arrays in items]
        if not (self.folder / _MARKER).exists():
            raise OSError(
                f"A worker cannot see {self.folder}. Set dask's `{SETTING}` to a folder or URL "
                "that every worker shares."
            )
        place, start = self.folder / uuid.uuid4().hex, 0
        handles: list[Handle] = []
        with place.guarded(), place.fs.open(place.path, "wb") as file:
            for arrays in items:
                stop = start + _write(file, arrays)
                handles.append(Filed(place, start, stop))
                start = stop
        return handles

    def discard(self, handles: Iterable[Handle]) -> None:
        """Remove the files that hold `handles`, and whatever else is in them."""
        for file in {h.file.path: h.file for h in handles if isinstance(h, Filed)}.values():
            _remove(file, os.getpid())

    def is_shared(self) -> bool:
        """Whether there is a cluster whose workers can all see the folder."""
        client = cluster_client()
        if self.folder is None or client is None:
            return False
        answers = client.run((self.folder / _MARKER).exists, on_error="ignore")
        return all(answers.values())

    def is_hidden(self) -> bool:
        """Whether there is a cluster with a worker that cannot see the folder."""
        return self.folder is not None and cluster_client() is not None and not self.is_shared()

    def warn_if_hidden(self) -> None:
        """Say so if a cluster is left idle."""
        if self.folder is not None and self.is_hidden():
            warn(
                f"The workers cannot see {self.folder}, so this machine does the search "
                f"alone. Set dask's `{SETTING}` to a folder or URL that every worker shares."
            )

    def threads(self) -> int:
        """How many tasks run at once."""
        return engine.count_threads(local=not self.is_shared())

    def task_bytes(self, total_bytes: float) -> float:
        """How many bytes of rows a task should take, out of so many."""
        memory = machine_memory() / engine.count_threads(local=True)
        if self.is_shared():
            workers = cluster_client().scheduler_info()["workers"].values()
            limits = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
            memory = min(limits, default=memory)
        return min(max(_TASK_BYTES, total_bytes / _MOST_TASKS), memory / _COPIES)

    def reduce(
        self, function: Callable[[Item], Any], items: Iterable[Item], merge: Merge, label: str
    ) -> Any:
        """`function` of each item, in a task of its own, merged in order. There is at least one."""
        name = label.replace(" ", "-")
        tasks = many(([partial(function, item)] for item in items), name=name)
        lazy = engine.tree(tasks, name=name, merge=merge)
        return engine.compute(lazy, label, local=not self.is_shared())

    def map(self, function: Callable[[Item], Any], items: list[Item], label: str) -> list[Any]:
        """`function` of each item, in a task of its own."""
        if not items:
            return []
        if not self.is_shared():
            return self.reduce(partial(_listed, function), items, operator.add, label)
        # Each result goes straight to the driver, as together they may be too much for a worker.
        tasks = many(([partial(function, item)] for item in items), name=label.replace(" ", "-"))
        results = dict(on_cluster(tasks, label))
        return [results[number] for number in range(len(items))]
