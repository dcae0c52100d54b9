"""The totals of many groups of rows, held together so that a group costs little Python."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from dask_sketch.features.totals import Totals


def numbered(groups: np.ndarray) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Each row's group as a number, or −1 if it has no label; and the labels of the numbers.

    They are sorted if they can be. Blocks that meet every group then add with no rearranging.
    """
    try:
        codes, labels = pd.factorize(groups, sort=True)
    except TypeError:
        codes, labels = pd.factorize(groups)
    return codes, tuple(pd.Index(labels).tolist())


@dataclass(frozen=True, eq=False)
class GroupTotals(Mapping[Hashable, Totals]):
    """`Totals` by group label. Rows that have no groups are under the one label None."""

    labels: tuple[Hashable, ...] = ()
    # Each of its vectors has the groups' own vectors end to end. It is None if there is no group.
    joined: Totals | None = field(default=None, repr=False)

    @classmethod
    def of(cls, totals: Mapping[Hashable, Totals]) -> GroupTotals:
        return cls(tuple(totals), Totals.joined(list(totals.values()))) if totals else cls()

    @cached_property
    def _by_label(self) -> dict[Hashable, Totals]:
        vectors = () if self.joined is None else self.joined.parts().values()
        pieces = zip(*(vector.split(len(self)) for vector in vectors), strict=True)
        return {label: Totals(*own) for label, own in zip(self.labels, pieces, strict=True)}

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels)

    def __getitem__(self, label: Hashable) -> Totals:
        return self._by_label[label]

    def __add__(self, other: GroupTotals) -> GroupTotals:
        if self.joined is None or other.joined is None:
            return other if self.joined is None else self
        if self.labels == other.labels:
            return GroupTotals(self.labels, self.joined + other.joined)
        labels = tuple(dict.fromkeys(self.labels + other.labels))
        place_of = {label: place for place, label in enumerate(labels)}
        places = np.array([place_of[label] for label in other.labels])
        mine, theirs, count = self.joined, other.joined, len(labels)
        if len(self) < count:
            mine = mine.mapped(lambda vector: vector.placed(np.arange(len(self)), count))
        return GroupTotals(labels, mine + theirs.mapped(lambda v: v.placed(places, count)))

    @cached_property
    def overall(self) -> Totals:
        """The totals of all the groups together. There must be a group."""
        assert self.joined is not None
        return self.joined.mapped(lambda vector: vector.sum_of_pieces(len(self)))

    def inflated(self, factor: float) -> GroupTotals:
        """`Totals.inflated` of each group."""
        if self.joined is None or factor == 1:
            return self
        return GroupTotals(self.labels, self.joined.inflated(factor))

    @property
    def nbytes(self) -> int:
        vectors = () if self.joined is None else self.joined.parts().values()
        return sum(vector.digits.nbytes for vector in vectors)
