"""Small pieces of graphs: a task, a shared value, and a tree of merges."""

from __future__ import annotations

import operator
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
from dask.delayed import Delayed

from dask_sketch.engine.dask_internals import layer

if TYPE_CHECKING:
    from distributed import Client

_FAN_IN = 8  # a power of two, for the sake of `pairwise`
_LARGE_BYTES = 2**23  # dask warns of a graph of 10 MB
_receiver: ContextVar[Any] = ContextVar("receiver", default=None)

Merge = Callable[[Any, Any], Any]


def unique(name: str) -> str:
    """`name`, as a key that no other graph has."""
    return f"{name}-{uuid.uuid4().hex}"


def then(function: Callable[..., Any], *inputs: Any, name: str) -> Delayed:
    """`function(*inputs)`, as a task with a readable name."""
    return dask.delayed(function, name=name)(*inputs, dask_key_name=unique(name))


def shared(value: Any, *, name: str) -> Delayed:
    """`value` as one node of the graph, however many tasks use it."""
    client = _receiver.get()
    if client is not None and _pickled_bytes(value) > _LARGE_BYTES and client.nthreads():
        # Every worker gets a copy, so that none is lost with a worker.
        (sent,) = client.scatter([value], broadcast=True, hash=False)
        return then(_itself, sent, name=name)
    return dask.delayed(value, name=unique(name), traverse=False)


@contextmanager
def sent_ahead(client: Client | None) -> Iterator[None]:
    """Within this, large `shared` values go straight to `client`'s workers, and not in the graph.

    It is for graphs that run at once. A lazy result must not depend on a cluster's memory.
    """
    token = _receiver.set(client)
    try:
        yield
    finally:
        _receiver.reset(token)


def _pickled_bytes(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []  # arrays, which are not copied
    try:
        rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    except (pickle.PicklingError, AttributeError, TypeError):
        return 0  # dask has other ways to send it
    return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _itself(value: Any) -> Any:
    return value


def many(tasks: Iterable[Sequence[Any]], *, name: str) -> list[Delayed]:
    """The result of each task, which is a function and then its `Delayed` inputs."""
    label = unique(name)
    keyed = {(label, number): task for number, task in enumerate(tasks)}
    graph = layer(label, keyed)
    return [Delayed(key, graph, layer=label) for key in keyed]


def pairwise(merge: Merge, parts: Iterable[Any]) -> Any:
    """Merge neighbours, then neighbouring pairs, and so on, holding few results at once.

    So even sums of floats come out the same, however a tree of tasks shares out the work.
    """
    stack: list[Any] = []
    for count, part in enumerate(parts, 1):
        stack.append(part)
        while count % 2 == 0:
            stack[-2:] = [merge(*stack[-2:])]
            count //= 2
    while len(stack) > 1:
        stack[-2:] = [merge(*stack[-2:])]
    return stack[0]


def as_they_come(merge: Merge, count: int, arrivals: Iterable[tuple[int, Any]]) -> Any:
    """What `pairwise` gives, from `count` parts that come with their numbers, in any order."""
    waiting: dict[tuple[int, int], Any] = {}  # by the size of a level, and the place in it
    for number, part in arrivals:
        size = count
        while size > 1 and (number ^ 1 >= size or (size, number ^ 1) in waiting):
            if number % 2:
                part = merge(waiting.pop((size, number - 1)), part)
            elif number + 1 < size:
                part = merge(part, waiting.pop((size, number + 1)))
            size, number = (size + 1) // 2, number // 2
        waiting[size, number] = part
    return waiting[1, 0]


def _merge_all(merge: Merge, *parts: Any) -> Any:
    return pairwise(merge, parts)


def tree(
    parts: Sequence[Delayed], *, name: str, merge: Merge = operator.add, large: bool = False
) -> Delayed:
    """Merge `parts` in order, a few at a time, or two if they are `large`.

    `merge` must not change its arguments.
    """
    function, step = partial(_merge_all, merge), 2 if large else _FAN_IN
    while len(parts) > 1:
        groups = (parts[start : start + step] for start in range(0, len(parts), step))
        parts = many(((function, *group) for group in groups), name=f"{name}-merge")
    return parts[0]
