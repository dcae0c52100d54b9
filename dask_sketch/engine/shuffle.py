"""An all-to-all exchange between tasks, on any dask scheduler."""

import operator
import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

_FAN = 8  # so the graph grows as parts × log(targets), and not as parts × targets

Mail = dict[int, list[Any]]  # for each target, its pieces


def _sort_mail(ranges: list[range], *parts: Mail) -> list[Mail]:
    return [
        {target: [piece for part in parts for piece in part.get(target, ())] for target in targets}
        for targets in ranges
    ]


def _deliver(target: int, *parts: Mail) -> list[Any]:
    return [piece for part in parts for piece in part.get(target, ())]


def shuffle(parts: Sequence[Delayed], n_targets: int, *, name: str) -> list[Delayed]:
    """For each target, the list of the pieces sent to it, in the order of `parts`.

    Each part gives a dict from target numbers to lists of pieces.
    """
    label = f"{name}-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {}

    def add(*task: Any) -> tuple[str, int]:
        key = label, len(layer)
        layer[key] = task
        return key

    def route(keys: list[Any], targets: range) -> list[Any]:
        if len(targets) == 1:
            return [add(partial(_deliver, targets[0]), *keys)]
        step = -(-len(targets) // _FAN)
        ranges = [targets[start : start + step] for start in range(0, len(targets), step)]
        sort = partial(_sort_mail, ranges)
        bundles = [add(sort, *keys[start : start + _FAN]) for start in range(0, len(keys), _FAN)]
        return [
            key
            for number, some in enumerate(ranges)
            for key in route([add(operator.itemgetter(number), bundle) for bundle in bundles], some)
        ]

    results = route([part.key for part in parts], range(n_targets))
    graph = HighLevelGraph.from_collections(label, layer, dependencies=parts)  # type: ignore[arg-type]
    return [Delayed(key, graph, layer=label) for key in results]
