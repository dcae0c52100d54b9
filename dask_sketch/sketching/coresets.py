"""One pass that gives a Fourier sketch and a weighted sample of the rows to fit a model on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketch import engine
from dask_sketch.clustering.centers import Centers
from dask_sketch.clustering.coreset import Coreset, Plan
from dask_sketch.clustering.gaps import AvailableCenters
from dask_sketch.clustering.lloyd import Objective, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.clustering.seeding import d2_seeds
from dask_sketch.core.sketch import Sketch
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.design import ROWS_PER_FEATURE
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.sketching.evidence import without_far_rows
from dask_sketch.sketching.options import Options
from dask_sketch.sketching.plain import sketch_along
from dask_sketch.sources.rows import Block, Rows

_MOST_ANCHORS = 256  # enough to tell far rows from near ones, and cheap beside a read
_MOST_SECOND_ANCHORS = 2048  # searching these costs about as much as a read
# A centre placed by r rows adds about 2 / r to the loss. Each pair is rows and then the values that
# limit them: for any k, and then for each cluster.
_FOR_ANY = 2**16, 2**25
_FOR_EACH = (1024, 2**22), (512, 2**26), (256, 2**27)
_FEWEST_EACH = 32  # whatever the memory, since a centre cannot be placed by fewer
# The sketch only serves whoever asks for it later, so it gets about a tenth of a second of a core.
_SKETCH_WORK, _FEWEST_FEATURES = 1.2e8, 64
_CHECK_WORK = 1e7  # features of sampled rows, which keeps the check to milliseconds


def sample_size(k: int, width: float) -> int:
    """How many rows to fit `k` clusters on, if each holds `width` values."""
    each = (min(rows * k, values / width) for rows, values in _FOR_EACH)
    return int(max(min(_FOR_ANY[0], _FOR_ANY[1] / width), *each, _FEWEST_EACH * k))


def _sample_bytes(count: float, width: float) -> float:
    return count * (width + 5) * 8  # each row comes with five numbers


@dataclass(frozen=True)
class Sample:
    """Weighted rows in the data's units, which stand for all of them."""

    points: Points
    is_complete: bool
    weight: float  # of all the rows
    anchor_loss: float  # of all the rows
    plan: Plan

    def could_miss(self, loss: float) -> bool:
        """Whether the pilot misled too far to trust a model that has this `loss` on the sample.

        A cluster that holds a hundredth of that loss should have had three rows in the sample.
        """
        short = len(self.points) < self.plan.size / 8
        poor = self.anchor_loss > max(loss * self.plan.size / 1000, 2 * self.plan.loss)
        return not self.is_complete and (short or poor)


@dataclass(frozen=True)
class _Draw:
    """What a worker does with each block."""

    anchors: Centers
    plan: Plan
    n_bytes: float  # of the whole sample
    space: Space | None = None  # of an earlier sketch, whose skipped rows are to stay out

    def __call__(self, block: Block) -> Coreset:
        if self.space is not None:
            block = without_far_rows(block, self.space)
        rows, weights = self.anchors.prepared(block.values), block.weights
        labels, squares = self.anchors.nearest(rows)
        if weights is not None:
            weights = np.where(np.isfinite(weights), weights, 0.0)
        losses = self.anchors.objective.losses(squares)
        return Coreset.of(self.plan, rows, weights, labels, losses, block.positions())


@dataclass(frozen=True)
class LightOptions(Options):
    """Options under which "auto" computes few features of each row."""

    def sampling(self, features: FeatureMap, n_rows: float) -> Sampling:
        usual = super().sampling(features, n_rows)
        most = max(int(_SKETCH_WORK / max(n_rows, 1)), _FEWEST_FEATURES)
        enough = features.size * ROWS_PER_FEATURE / max(n_rows, 1)
        light = replace(usual, per_row=min(usual.per_row or most, most))
        return replace(light, enough=enough) if features.kind == "fourier" else light


def sketch_and_sample(
    rows: Rows, options: Options, k: int, objective: Objective, rng: np.random.Generator
) -> tuple[Sketch, Sample, Rows]:
    """The sketch of `rows`, a sample that suits `k` clusters, and the rows as they were masked."""
    seed, anchors_rng = int(rng.integers(2**63)), rng.spawn(1)[0]
    kind = AvailableCenters if options.missing == "available" else Centers

    def companion(features: FeatureMap, pilot: Pilot, n_rows: float, weight: float) -> _Draw:
        factors = 1 / features.space.scale if features.space.standardized else None
        anchors = kind(features.center[None], factors, objective)
        width = max(pilot.rows.size / pilot.rows.shape[0], 1)
        size = sample_size(k, width)
        if rows.n_rows is not None and rows.n_rows <= 2 * size:
            return _Draw(
                anchors, Plan(np.inf, seed, np.zeros(1), 0.0), _sample_bytes(n_rows, width)
            )
        n_bytes = _sample_bytes(size, width)
        values = scaled(anchors.prepared(pilot.rows), factors)
        usable = np.flatnonzero(np.isfinite(values @ np.ones(values.shape[1])))
        if not len(usable):
            return _Draw(anchors, Plan(size, seed, np.zeros(1), 0.0), n_bytes)
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        if isinstance(values, np.ndarray) and np.array_equal(single, values):
            values = single  # as the rows are, so that no kernel is compiled for the pilot alone
        points = Points(values[usable], pilot.weights[usable] * weight)
        seeds = d2_seeds(points, min(k, _MOST_ANCHORS), objective, anchors_rng)[0]
        found = lloyd(points, seeds, objective, 2, 0.0)
        anchors = replace(anchors, points=found.centers / (1.0 if factors is None else factors))
        # A cell of one or two of the pilot's rows may hold far less than they stand for.
        mass = np.where(np.bincount(found.labels, minlength=len(seeds)) > 2, found.mass, 0.0)
        return _Draw(anchors, Plan(size, seed, mass, found.loss), n_bytes)

    sketch, coreset, masked = sketch_along(rows, options, companion, rescale=False)
    return sketch, _sample(coreset), masked


def resample(
    rows: Rows,
    centers: Centers,
    mass: np.ndarray,
    size: float,
    rng: np.random.Generator,
    space: Space | None = None,
) -> Sample:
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
    draw = _Draw(
        centers, plan, _sample_bytes(min(size, rows.n_rows or size), rows.n_columns), space
    )
    drawing = engine.Reduction(rows, draw, name="sample", sample_bytes=draw.n_bytes)
    return _sample(drawing.compute("sampling"))


def _sample(coreset: Coreset) -> Sample:
    if not coreset.mass.any():
        raise ValueError(
            "There are no rows to cluster: for a cosine, rows of zeros do not count. Check the "
            "selection, and any weights."
        )
    points, is_complete = coreset.points()
    return Sample(points.distinct(), is_complete, coreset.mass.sum(), coreset.loss, coreset.plan)


def residuals(sketch: Sketch, points: Points, rng: np.random.Generator) -> tuple[float, float]:
    """How far a sketch of the sample is from that of all the rows, and how far chance would be."""
    features: Any = sketch.features
    count = int(np.clip(_CHECK_WORK / features.size, 32, 2048))
    chosen: Any = rng.choice(len(points), count, p=points.weights / points.weights.sum())
    keys = np.arange(count, dtype=np.uint64)
    # If the pass drew blocks, drawing all but one spares compiling the kernel for every feature.
    drawn = np.ptp(sketch._rows_per_feature) > 0
    sampling = Sampling(
        (features.operator.blocks.count - 1) * features.operator.width if drawn else None
    )
    theirs = features._values(features._accumulate(points.values[chosen], None, keys, sampling))
    mine, noise = sketch._characteristic()
    chance = noise + np.maximum(1 - np.abs(mine) ** 2, 0.0) / count
    return float(np.sqrt(np.mean(np.abs(mine - theirs) ** 2))), float(np.sqrt(chance.mean()))
