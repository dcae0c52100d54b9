"""Drawing a weighted sample to fit a model on: how large, about which anchors, and the reducer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from dask_sketch.clustering.centers import Centers
from dask_sketch.clustering.gaps import AvailableCenters
from dask_sketch.clustering.lloyd import Objective, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.clustering.seeding import d2_seeds
from dask_sketch.engine.reducers import Pass, Reducer, SharedBlock
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.weights import weighted_factors
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sampling.coreset import Coreset, Plan
from dask_sketch.sampling.screening import Screen

GROUP = "group"  # the name of the sampled rows' group labels, and of a dimension of groups
_WEIGHT_ROUNDING = 1e-6  # a sketch adds up weights that are rounded to float32
_MOST_ANCHORS = 256  # enough to tell far rows from near ones, and cheap beside a read
_MOST_SECOND_ANCHORS = 2048  # searching these costs about as much as a read


def sample_size(k: int, width: float) -> int:
    """How many rows to fit `k` clusters on, if each holds `width` values.

    A centre that is placed by r rows adds about 2 / r to the loss. So each cluster gets as many
    rows as memory easily allows, and at least 32.
    """
    sizes = [min(2**16, 2**25 / width), 32 * k]
    for rows_per_cluster, most_values in (1024, 2**22), (512, 2**26), (256, 2**27):
        sizes.append(min(rows_per_cluster * k, most_values / width))
    return int(max(sizes))


def sample_bytes(count: float, width: float) -> float:
    """About the memory that `count` sampled rows of `width` values take."""
    return count * (width + 5) * 8  # each row comes with five numbers


@dataclass(frozen=True)
class WeightedSample:
    """Weighted rows in the data's units, which stand for all of them."""

    points: Points
    is_complete: bool
    weight: float  # of all the rows
    anchor_loss: float  # of all the rows
    plan: Plan

    @classmethod
    def of(cls, coreset: Coreset) -> WeightedSample:
        if not coreset.mass.any():
            raise ValueError(
                "There are no rows to cluster: for a cosine, rows of zeros do not count. Check the "
                "selection, and any weights."
            )
        drawn, is_complete = coreset.drawn()
        points = Points(drawn.rows, drawn.weights).distinct()
        return cls(points, is_complete, coreset.mass.sum(), coreset.loss, coreset.plan)

    def scaled_to(self, weight: float) -> WeightedSample:
        """With this exact total `weight`, of which a `Screen` leaves only an estimate."""
        factor = weight / self.weight
        if abs(factor - 1) < _WEIGHT_ROUNDING:
            return self
        points = Points(self.points.values, self.points.weights * factor)
        return replace(self, points=points, weight=weight, anchor_loss=self.anchor_loss * factor)

    def could_miss(self, loss: float) -> bool:
        """Whether the pilot misled too far to trust a model that has this `loss` on the sample.

        A cluster that holds a hundredth of that loss should have had three rows in the sample.
        """
        short = len(self.points) < self.plan.size / 8
        poor = self.anchor_loss > max(loss * self.plan.size / 1000, 2 * self.plan.loss)
        return not self.is_complete and (short or poor)


def without_far_rows(block: Block, space: Space) -> Block:
    """`block`, with no weight on the rows that a sketch skips for their size."""
    values = block.values.data if scipy.sparse.issparse(block.values) else block.values
    room = LARGEST_VALUE * min(space.spread.min(), space.scale.min(), 1.0)
    room -= np.abs(space.center).max()
    if not values.size or (values.itemsize <= 4 and room > float(np.finfo(np.float32).max)):
        return block
    if all(abs(float(end.reduce(values, axis=None))) < room for end in (np.fmin, np.fmax)):
        return block
    weights = 1.0 if block.weights is None else block.weights
    return replace(block, weights=np.where(space.too_far(block.values), 0.0, weights))


@dataclass(frozen=True)
class SampleReducer(Reducer):
    """Gives a `Coreset`, drawn about `anchors`."""

    anchors: Centers
    plan: Plan
    expected_bytes: float
    space: Space | None = None  # of a sketch, whose skipped rows are to stay out
    screen: Screen | None = None  # spares most rows the search for their anchors

    @property
    def n_bytes(self) -> float:
        return self.expected_bytes

    def summarise(self, shared: SharedBlock) -> Coreset:
        block = shared.used
        if self.screen is not None and isinstance(block.values, np.ndarray):
            block = self.screen.passed(block)
        if self.space is not None:
            block = without_far_rows(block, self.space)
        rows = self.anchors.prepared(block.values)
        labels, squares = self.anchors.nearest(rows)
        losses = self.anchors.objective.losses(squares)
        groups = None if block.groups is None else {GROUP: block.groups}
        return Coreset.of(self.plan, rows, block.weights, labels, losses, block.positions(), groups)


def place_anchors(
    pilot: Pilot, start: Centers, count: int, weight: float, rng: np.random.Generator
) -> tuple[Centers, np.ndarray, float]:
    """Up to `count` anchors in the metric of `start`, from a quick k-means of the pilot.

    With them come each cell's weight and the loss, as expected of rows of this total `weight`.
    """
    values = scaled(start.prepared(pilot.rows), start.factors)
    usable = np.flatnonzero(np.isfinite(values @ np.ones(values.shape[1])))
    if not len(usable):
        return start, np.zeros(1), 0.0
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    if isinstance(values, np.ndarray) and np.array_equal(single, values):
        values = single  # as the rows are, so that no kernel is compiled for the pilot alone
    points = Points(values[usable], pilot.weights[usable] * weight)
    seeds = d2_seeds(points, count, start.objective, rng)[0]
    found = lloyd(points, seeds, start.objective, 2, 0.0)
    units = 1.0 if start.factors is None else start.factors
    # A cell of one or two of the pilot's rows may hold far less than they stand for.
    mass = np.where(np.bincount(found.labels, minlength=len(seeds)) > 2, found.mass, 0.0)
    return replace(start, points=found.centers / units), mass, found.loss


@dataclass(frozen=True)
class SampleRequest:
    """What a sample is for: `k` clusters under `objective`, perhaps of rows with gaps."""

    k: int
    objective: Objective
    takes_gaps: bool
    seed: int  # of each row's draw
    rng: np.random.Generator  # places the anchors
    column_weights: np.ndarray | None = None

    def masked(self, keep: np.ndarray | None) -> SampleRequest:
        """For only the columns in `keep`."""
        if keep is None or self.column_weights is None:
            return self
        weights = self.column_weights[keep]
        return replace(self, column_weights=weights if weights.any() else None)

    def reducer(
        self, pilot: Pilot, space: Space, n_rows: int | None, weight: float
    ) -> SampleReducer:
        """For rows like `pilot`, of about this total `weight`. `n_rows` is None if unknown."""
        factors = 1 / space.scale if space.standardized else None
        factors = weighted_factors(factors, self.column_weights, pilot.variance)
        kind = AvailableCenters if self.takes_gaps else Centers
        anchors = kind(space.center[None], factors, self.objective)
        width = max(pilot.rows.size / pilot.rows.shape[0], 1)
        size, screen = sample_size(self.k, width), None
        if n_rows is not None and n_rows <= 2 * size:
            plan, size = Plan(np.inf, self.seed, np.zeros(1), 0.0), n_rows
        else:
            count = min(self.k, _MOST_ANCHORS)
            anchors, mass, loss = place_anchors(pilot, anchors, count, weight, self.rng)
            plan = Plan(size, self.seed, mass, loss)
            # The screen's bound is a plain distance between whole, dense rows.
            is_plain = not (self.takes_gaps or self.objective.cosine)
            if n_rows is not None and is_plain and isinstance(pilot.rows, np.ndarray):
                screen = Screen.planned(anchors, plan, pilot, n_rows)
        skipping = None if self.takes_gaps else space
        return SampleReducer(anchors, plan, sample_bytes(size, width), skipping, screen)


def resample(
    rows: Rows,
    centers: Centers,
    mass: np.ndarray,
    size: float,
    rng: np.random.Generator,
    space: Space | None = None,
) -> WeightedSample:
    """A further pass, for `size` rows drawn about `centers`, which have about this `mass`.

    With the `space` of a sketch, it leaves out the rows that the sketch skipped.
    """
    if len(mass) > _MOST_SECOND_ANCHORS:
        known = np.nan_to_num(centers.points)  # a column may have had no values
        points = Points(scaled(known, centers.factors), np.maximum(mass, mass.max() / 1e9))
        seeds, labels, _ = d2_seeds(points, _MOST_SECOND_ANCHORS, centers.objective, rng)
        units = 1.0 if centers.factors is None else centers.factors
        centers, mass = (
            replace(centers, points=seeds / units),
            np.bincount(labels, mass, len(seeds)),
        )
    plan = Plan(size, int(rng.integers(2**63)), mass, 0.0)
    n_bytes = sample_bytes(min(size, rows.n_rows or size), rows.n_columns)
    drawing = Pass({"sample": SampleReducer(centers, plan, n_bytes, space)}, rows.keep)
    return WeightedSample.of(drawing.run(rows, "sampling")["sample"])
