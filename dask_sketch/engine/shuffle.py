"""An all-to-all exchange between tasks, on any dask scheduler, in bounded memory.

Pieces travel as parcels, which spill to disk. They are routed in stages: each bundle is split a few
ways, and as many of the splits are joined again. So no task on the way holds more than about one
part's mail, and the graph grows as parts × log(targets), not as parts × targets.
"""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from dask.delayed import Delayed

from dask_sketch.engine.dask_internals import layer_of_keys
from dask_sketch.engine.nodes import shared, unique
from dask_sketch.engine.spill import Parcel, Spool, return_free_memory

_MOST_WAYS = 16  # that a bundle is split in one stage


class Outbox:
    """Pieces for numbered targets. Each is packed as it is sent, so the sender need not keep it."""

    def __init__(self, parcels: Iterable[tuple[int, Parcel[Any]]] = ()) -> None:
        self.parcels = list(parcels)
        self._spool = Spool()

    def send(self, target: int, piece: Any) -> None:
        self.parcels.append((int(target), Parcel.of(piece, self._spool)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Outbox, (self.parcels,)

    def __sizeof__(self) -> int:
        return sum(sys.getsizeof(parcel) for _, parcel in self.parcels)


Mail = Outbox | dict[int, list[Any]]  # a dict has, for each target, its pieces
Receive = Callable[[int, Iterator[Any]], Any]  # from a target's number and its pieces


def _packed(mail: Mail) -> Outbox:
    if isinstance(mail, Outbox):
        return mail
    outbox = Outbox()
    for target, pieces in mail.items():
        for piece in pieces:
            outbox.send(target, piece)
    return outbox


def _split(targets: range, step: int, *mail: Mail) -> tuple[Outbox, ...]:
    """The parcels of all `mail`, in a bundle for each run of `step` targets."""
    return_free_memory()
    bundles = tuple(Outbox() for _ in targets[::step])
    for outbox in map(_packed, mail):
        for target, parcel in outbox.parcels:
            bundles[targets.index(target) // step].parcels.append((target, parcel))
    return bundles


def _deliver(target: int, receive: Receive, *bundles: Outbox) -> Any:
    return_free_memory()
    return receive(target, (parcel.open() for bundle in bundles for _, parcel in bundle.parcels))


def _listed(target: int, pieces: Iterator[Any]) -> list[Any]:
    return list(pieces)


def shuffle(
    parts: Sequence[Delayed], n_targets: int, *, name: str, receive: Receive = _listed
) -> list[Delayed]:
    """For each target, the list of the pieces sent to it, in the order of `parts`.

    Each part gives `Mail`. With `receive`, a target's result is `receive(target, pieces)`, which
    unpacks one piece at a time. That is one node of the graph, so it may carry large arrays.
    """
    label = unique(name)
    n_stages = max(1, math.ceil(math.log(n_targets, _MOST_WAYS)))
    ways = max(2, math.ceil(n_targets ** (1 / n_stages)))
    layer: dict[Any, Any] = {}

    def add(*task: Any) -> tuple[str, int]:
        key = label, len(layer)
        layer[key] = task
        return key

    def route(groups: list[list[Any]], targets: range) -> list[Any]:
        """Split each group of mail, and pass the bundles on towards `targets`."""
        step = math.ceil(len(targets) / ways)
        splits = [add(partial(_split, targets, step), *group) for group in groups]
        results = []
        for number, start in enumerate(range(0, len(targets), step)):
            bundles = [add(operator.itemgetter(number), split) for split in splits]
            onward = targets[start : start + step]
            if len(onward) == 1:
                results.append(add(partial(_deliver, onward[0]), receiver.key, *bundles))
            else:
                firsts = range(0, len(bundles), ways)
                results += route([bundles[first : first + ways] for first in firsts], onward)
        return results

    receiver = shared(receive, name=f"{name}-plan")
    results = route([[part.key] for part in parts], range(n_targets))
    graph = layer_of_keys(label, layer, [*parts, receiver])
    return [Delayed(key, graph, layer=label) for key in results]
