"""Passing over most rows of a large archive before their nearest anchors are searched for.

A row's chance to enter the coreset grows with its distance from the nearest anchor. Its distance
from any one anchor is an upper bound on that, and is far cheaper to compute. The screen lets each
row through with the chance that this bound gives it, and divides its weight by that chance. The
coreset is then drawn from the rows that came through. So a far row is as likely to be in the
coreset as it would be with no screen. The weight and the loss of a cell become unbiased estimates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.clustering.centers import Centers
from dask_sketch.clustering.seeding import rates
from dask_sketch.features.space import Pilot
from dask_sketch.kernels import sampling
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.lengths import squared_lengths
from dask_sketch.rows.blocks import Block
from dask_sketch.sampling.coreset import Plan

_SLICE_ROWS = 2**16  # are screened at a time, so that their bounds stay in the cache
# The rows that come through measure the cells' weights, so they must well outnumber the coreset.
_ROWS_PER_SAMPLED = 8
_LEAST_SHARE = 1 / 64  # of the rows. Searching fewer would save no time that matters
_MOST_SHARE = 1 / 3  # if more would come through, searching them all is as quick


@dataclass(frozen=True)
class Screen:
    """A row's chance to come through is weight × (`by_weight` + `by_loss` × its loss at `hub`)."""

    hub: Centers  # the one anchor from which every row is measured
    by_loss: float
    by_weight: float
    seed: int

    @classmethod
    def planned(cls, anchors: Centers, plan: Plan, pilot: Pilot, n_rows: int) -> Screen | None:
        """The screen for `n_rows` dense rows like `pilot`, or None if it would save no time."""
        is_known = plan.mass > 0
        if not (is_known.any() and plan.loss > 0):
            return None
        weight = plan.mass.sum()
        by_loss, by_cell = rates(plan.size, plan.mass, plan.loss)
        by_weight = max(
            by_cell[is_known].max(),  # so that the rows of a light cell keep their chance too
            _ROWS_PER_SAMPLED * plan.size / weight,
            _LEAST_SHARE * n_rows / weight,
        )
        factors = np.ones(len(pilot.mean)) if anchors.factors is None else anchors.factors
        nearest = np.argmin(squared_lengths(anchors.points, pilot.mean, factors))
        hub = replace(anchors, points=anchors.points[[nearest]], factors=factors)
        # The coreset's own draws use `plan.seed`, and must be independent of these.
        screen = cls(hub, by_loss, by_weight, int(np.random.default_rng(plan.seed).integers(2**63)))
        chances = screen._chances(screen._bounds(pilot.rows), weight / n_rows)
        return screen if pilot.weights @ chances < _MOST_SHARE else None

    def _bounds(self, rows: np.ndarray) -> np.ndarray:
        """At least the loss of each row at its nearest anchor; NaN for a row that holds NaN."""
        assert self.hub.factors is not None
        squares = squared_lengths(rows, self.hub.points[0], self.hub.factors)
        return self.hub.objective.losses(squares)

    def _chances(self, bounds: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.minimum(self.by_loss * (weights * bounds) + self.by_weight * weights, 1.0)

    def passed(self, block: Block) -> Block:
        """The rows of `block` that come through, with weights that stand for all its rows."""
        given = read_only(np.empty(0) if block.weights is None else block.weights)
        positions, rule = read_only(block.positions()), (self.by_loss, self.by_weight)
        places, chosen, their_bounds = np.empty(_SLICE_ROWS, np.int64), [], []
        for start in range(0, max(len(block), 1), _SLICE_ROWS):
            part = slice(start, start + _SLICE_ROWS)
            bounds, seed = self._bounds(block.values[part]), np.uint64(self.seed)
            count = sampling.screen(bounds, given[part], positions[part], seed, *rule, places)
            chosen.append(start + places[:count])
            their_bounds.append(bounds[places[:count]])
        some = block.take(np.concatenate(chosen))
        weights = 1.0 if some.weights is None else some.weights
        return replace(some, weights=weights / self._chances(np.concatenate(their_bounds), weights))
