"""Steps of Lloyd's algorithm, or of Weiszfeld's, each from a further pass over all the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_sketch import engine
from dask_sketch.clustering.centers import Centers
from dask_sketch.clustering.lloyd import shifts, weiszfeld_pulls
from dask_sketch.clustering.points import add_offsets
from dask_sketch.clustering.search import canonical
from dask_sketch.features.space import Space
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sampling.drawing import without_far_rows


@dataclass(frozen=True)
class _Tally:
    """What some rows say about the centres."""

    mass: np.ndarray  # (k,), the weight of each cluster
    pulls: np.ndarray  # (k,), the same, or for medians the weight over the distance
    resting: np.ndarray  # (k,), for medians, the weight that lies on the centre itself
    offsets: np.ndarray  # (k, d), the sum of pull × (row − centre)
    loss: float

    def __add__(self, other: _Tally) -> _Tally:
        return _Tally(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def _tally(centers: Centers, space: Space, block: Block) -> _Tally:
    block = without_far_rows(block, space)
    rows, k = canonical(replace(centers, widens=True).prepared(block.values)), len(centers.points)
    labels, losses = centers.exactly(rows)
    weights = np.ones(len(block)) if block.weights is None else block.weights
    used = np.flatnonzero(np.isfinite(losses) & np.isfinite(weights) & (weights != 0))
    labels, losses, weights = labels[used], losses[used], weights[used]
    pulls, resting = weights, np.zeros(len(used))
    if centers.objective.medians:
        pulls, resting = weiszfeld_pulls(weights, losses)
    offsets = np.zeros(centers.points.shape)
    add_offsets(rows, used, centers.index.centers, labels, pulls, offsets)
    mass, pull, rest = (np.bincount(labels, part, k) for part in (weights, pulls, resting))
    return _Tally(mass, pull, rest, offsets, float(weights @ losses))


def lloyd_pass(
    rows: Rows, centers: Centers, space: Space, label: str
) -> tuple[Centers, np.ndarray, float]:
    """The centres after one step, the clusters' weights before it, and a bound on the loss.

    Rows that a sketch in this `space` skips are left out.
    """
    found = engine.Reduction(rows, partial(_tally, centers, space), name="refine").compute(label)
    factors, objective = 1.0 if centers.factors is None else centers.factors, centers.objective
    moves = shifts(found.offsets, found.pulls, found.resting, factors)
    gain = (
        0.0
        if objective.medians or objective.cosine
        else found.mass @ np.square(moves * factors).sum(axis=1)
    )
    moved = replace(centers, points=objective.placed(centers.points + moves))
    return moved, found.mass, max(found.loss - gain, 0.0)
