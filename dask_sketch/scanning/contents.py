"""The three parts of a scan: what it measures with, what it found, and how much it covers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_sketch.clustering.centers import Centers
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.reducers import Summaries
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.layout import Layout
from dask_sketch.sampling.coreset import Coreset
from dask_sketch.scanning import sample
from dask_sketch.scanning.buckets import Buckets
from dask_sketch.scanning.columns import ColumnStats


@dataclass(frozen=True, eq=False)
class Design:
    """What a scan measures with. Scans add only if they share one."""

    k: int
    buckets: Buckets  # for all the columns. The other fields leave out masked columns
    anchors: Centers  # the sample favours rows that are far from these
    means: np.ndarray  # the pilot's, which stand in for gaps when a row's distance is measured
    usual_square: float  # the mean squared distance from an anchor
    row_width: float  # about how many values a row stores
    # "fourier", "covariance", and "pairwise" if rows have gaps. There are none if k is 0.
    maps: dict[str, FeatureMap]
    layout: Layout | None

    @property
    def keep(self) -> np.ndarray | None:
        """Which columns are in use, if some are masked."""
        return None if self.layout is None else self.layout.keep

    def same_as(self, other: Design) -> bool:
        return (
            self.maps == other.maps
            and self.buckets.same_as(other.buckets)
            and np.array_equal(self.anchors.points, other.anchors.points, equal_nan=True)
        )

    @property
    def sample_limits(self) -> tuple[int, int]:
        """The size of the sample, and the most rows that are kept whole."""
        return sample.sample_limits(self.k, self.row_width)


@dataclass(frozen=True, eq=False)
class Contents:
    """What a scan found."""

    columns: ColumnStats
    texts: Summaries  # the `TextCounts` of each text column
    sample: Coreset
    sketches: dict[str, Sketch]  # named as the design's maps are

    def followed_by(self, later: Contents, n_rows: int, design: Design) -> Contents:
        """What one scan would hold of these `n_rows` rows and then those of `later`."""
        return Contents(
            self.columns + later.columns,
            self.texts + later.texts,
            sample.joined(self.sample, later.sample.shifted(n_rows), *design.sample_limits),
            {name: sketch + later.sketches[name] for name, sketch in self.sketches.items()},
        )


@dataclass(frozen=True)
class Extent:
    """How much data a scan covers."""

    n_rows: int  # in all of the data, read or not, where that is known
    chunks_read: int
    n_chunks: int
    is_estimate: bool = False  # made from another scan's sample, and not from the rows

    def __add__(self, other: Extent) -> Extent:
        return Extent(
            self.n_rows + other.n_rows,
            self.chunks_read + other.chunks_read,
            self.n_chunks + other.n_chunks,
            self.is_estimate or other.is_estimate,
        )
