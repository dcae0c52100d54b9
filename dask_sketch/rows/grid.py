"""Where the chunks of an array lie, in a form whose size does not grow with their number."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Box = tuple[range, ...]  # a run of indices along each dimension


@dataclass(frozen=True, eq=False)
class Axis:
    """Consecutive runs of indices, none of them empty."""

    starts: Any  # a range if the runs are regular, and else an array
    stop: int

    @classmethod
    def of(cls, lengths: Sequence[int]) -> Axis:
        """The axis of chunks with these lengths."""
        first, last = int(lengths[0]), int(lengths[-1])
        if last <= first and lengths.count(first) >= len(lengths) - (last != first):
            stop = first * (len(lengths) - 1) + last
            return cls(range(0, stop, max(first, 1)), stop)
        stops = np.cumsum(lengths, dtype=np.int64)
        return cls(stops - lengths, int(stops[-1]))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, at: int) -> range:
        stop = self.starts[at + 1] if at + 1 < len(self) else self.stop
        return range(int(self.starts[at]), int(stop))

    @property
    def span(self) -> range:
        return range(int(self.starts[0]), self.stop)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(np.diff(self.starts, append=self.stop).tolist())

    @property
    def longest(self) -> int:
        return len(self[0]) if isinstance(self.starts, range) else max(self.lengths)

    def meeting(self, span: range) -> range:
        """The runs that hold some of `span`."""
        first = bisect_right(self.starts, span.start) - 1
        return range(first, bisect_right(self.starts, span.stop - 1) if span else first)

    def within(self, span: range) -> Axis:
        """The runs, cut down to `span`."""
        some = self.meeting(span)
        starts = self.starts[some.start : some.stop]
        if starts[0] != span.start:
            starts = np.maximum(starts, span.start)
        return Axis(starts, span.stop)

    def joined(self, most: float) -> Axis:
        """Neighbours joined into runs of `most` or fewer. None is split."""
        if most >= len(self.span):
            return Axis(self.starts[:1], self.stop)
        if isinstance(self.starts, range):
            return Axis(self.starts[:: max(1, int(most // self.starts.step))], self.stop)
        starts = [int(self.starts[0])]
        for start, length in zip(self.starts.tolist()[1:], self.lengths[1:], strict=True):
            if start + length - starts[-1] > most:
                starts.append(start)
        return Axis(np.array(starts), self.stop)

    def split(self, most: float) -> Axis:
        """Each run in as few equal parts as have `most` or fewer."""
        if self.longest <= most:
            return self
        starts: list[int] = []
        for span in map(self.__getitem__, range(len(self))):
            count = math.ceil(len(span) / max(int(most), 1))
            starts += [span.start + part * len(span) // count for part in range(count)]
        return Axis(np.array(starts), self.stop)


class Overlap(NamedTuple):
    """What a chunk has in common with a box."""

    place: tuple[int, ...]  # of the chunk in its grid
    chunk: Box
    in_chunk: tuple[slice, ...]
    in_box: tuple[slice, ...]

    @property
    def is_last(self) -> bool:
        """Whether it has the chunk's last value, as just one of the boxes that share it does."""
        return all(
            part.stop == len(span) for part, span in zip(self.in_chunk, self.chunk, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Grid:
    """Boxes that fill an array, numbered in C order."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, chunks: Sequence[Sequence[int]]) -> Grid:
        """The grid of a dask array's `chunks`."""
        return cls(tuple(map(Axis.of, chunks)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def largest(self) -> int:
        """How many indices the largest box has."""
        return math.prod(axis.longest for axis in self.axes)

    def place(self, number: int) -> tuple[int, ...]:
        """The place of a box along each axis."""
        return tuple(map(int, np.unravel_index(number, self.shape)))

    def __getitem__(self, number: int) -> Box:
        return tuple(axis[at] for axis, at in zip(self.axes, self.place(number), strict=True))

    def number(self, box: Box) -> int:
        """The number of the box in which `box` starts."""
        place = [axis.meeting(span).start for axis, span in zip(self.axes, box, strict=True)]
        return int(np.ravel_multi_index(place, self.shape))

    def within(self, box: Box) -> Grid:
        """The boxes, cut down to `box`."""
        return Grid(tuple(axis.within(span) for axis, span in zip(self.axes, box, strict=True)))

    def joined(self, most: float) -> Grid:
        """Neighbours joined into boxes of `most` indices or fewer, along the last axis first."""
        axes = list(self.axes)
        for at in reversed(range(len(axes))):
            across = Grid((*axes[:at], *axes[at + 1 :])).largest
            axes[at] = axes[at].joined(most / across)
        return Grid(tuple(axes))

    def split(self, most: float) -> Grid:
        """Boxes of `most` indices or fewer, split along the first axis first."""
        axes = list(self.axes)
        for at in range(len(axes)):
            axes[at] = axes[at].split(most / Grid((*axes[:at], *axes[at + 1 :])).largest)
        return Grid(tuple(axes))

    def overlaps(self, box: Box) -> Iterator[Overlap]:
        """The boxes that meet `box`, in order."""
        along = []
        for axis, span in zip(self.axes, box, strict=True):
            runs = [(at, axis[at]) for at in axis.meeting(span)]
            along.append([(at, run, common(run, span), common(span, run)) for at, run in runs])
        return (Overlap(*zip(*items, strict=True)) for items in itertools.product(*along))


def common(span: range, other: range) -> slice:
    """What the two share, counted from the start of `span`."""
    start, stop = max(span.start, other.start), min(span.stop, other.stop)
    return slice(start - span.start, max(start, stop) - span.start)


def slices(box: Box) -> tuple[slice, ...]:
    """`box` as an index."""
    return tuple(slice(span.start, span.stop, span.step) for span in box)
