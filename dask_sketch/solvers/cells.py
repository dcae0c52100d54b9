"""k-means, losses and synthetic rows from a cell sketch: weighted k-means on the cells' means."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dask_sketch.clustering.kmeans import Effort, apportion, kmeans
from dask_sketch.clustering.lloyd import Objective, Solution, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.errors import warn
from dask_sketch.features.base import NO_ROWS, Request, Sketched
from dask_sketch.features.categories import with_drawn
from dask_sketch.features.cells import CellFeatures, Cells
from dask_sketch.features.clipped_cells import ClippedCells
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.noisy_cells import LAST_SHIFT, Estimate, NoisySums, divided, estimate
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot

_FEWEST_CELLS_EACH = 4  # below this, whole cells cannot follow the clusters' borders
_FEWEST_BELIEVED = 0.75  # private cells for each cluster; a few are usually lost to chance
_MOST_BLUR = 0.02  # of the loss
_OUTSIDE = 0.8  # the length of a private cell's mean offset, in radii, if its rows lie outside it
_MOST_OUTSIDE = 0.1  # of the rows
_CROWDED = 4.0  # times the rows that were foreseen in a private cell
_COARSE = 0.8  # of an average cluster's loss, in one cell
_EXACT = 1e-15  # the noise that stands in for none


def cells_of(sketch: Sketched) -> Cells:
    """The cells of `sketch` that hold rows."""
    if isinstance(sketch.features, ClippedCells):
        return believed_cells(sketch)
    assert isinstance(sketch.features, CellFeatures)
    cells = sketch.features._cells(sketch.values)
    if not len(cells.index):
        raise ValueError(NO_ROWS)
    return cells


def cluster_cells(
    sketch: Sketched,
    k: int,
    objective: Objective,
    rng: np.random.Generator,
    effort: Effort,
    factors: np.ndarray | None = None,
) -> Solution:
    """The best `k` centres for the cells, in the data's units, with the mean loss of a row.

    Each cell goes to one centre whole, so the rows' own loss is at most that. `factors`
    multiply the columns, in place of the sketch's own.
    """
    features, space = sketch.features, sketch.features.space
    plain = isinstance(features, CellFeatures)
    cells = cells_of(sketch) if plain else believed_cells(sketch, k, rng)
    if factors is None:
        factors = 1 / space.scale if space.standardized else np.ones(features.n_columns)
    means, spreads = cells.means * factors, cells.variances @ factors**2
    if objective.cosine:
        squares = np.maximum(np.square(means).sum(axis=1) + spreads, 1e-300)
        means, spreads = means / np.sqrt(squares)[:, None], spreads / squares
    points = Points(means, cells.weights, spreads)
    found = kmeans(points, k, objective, rng, effort)
    if not isinstance(features, CellFeatures):
        if _map_is_unsuited(sketch, k, _unexplained(points, found)):
            warn(
                "The shared feature map does not suit these rows: many lie outside its cells, or "
                "crowd into a few, so clusters may be blurred together. Let each holder find its "
                'own cells, with sketch(kind="cells") and no features=, and merge those sketches.'
            )
        else:
            _check_believed(sketch, k)
        return replace(found, centers=found.centers / factors)
    if effort.init is None and k == len(features.tree.parents):
        # The cells' borders follow the parents, which no other centres can match on flat data.
        parents = features.tree.parents * factors
        other = lloyd(points, parents, objective, effort.max_steps, effort.tolerance)
        found = min(found, other, key=lambda one: one.loss)
    _check(features, cells, k, found.loss ** (2 if objective.medians else 1), objective)
    return replace(found, centers=found.centers / factors)


def _check(features: CellFeatures, cells: Cells, k: int, loss: float, objective: Objective) -> None:
    if k > features.k and len(cells.index) < _FEWEST_CELLS_EACH * k and cells.variances.any():
        warn(
            f"This sketch was made for k ≤ {features.k:,}, and its {len(cells.index):,} cells are "
            f"too few for {k:,} clusters. Sketch the data again with k={k}."
        )
    elif objective == Objective() and features._blur(cells) > _MOST_BLUR * loss:
        warn(
            "Some cells hold rows unlike those that the cells were laid out for, so clusters may "
            "be blurred together. Fit the data itself, or sketch all of it anew, without features=."
        )


def _unexplained(points: Points, found: Solution) -> float:
    """The share of the squared distances to the centres that lies within the cells."""
    assert points.spreads is not None
    within = float(points.weights @ points.spreads)
    offsets = points.values - found.centers[found.labels]
    return within / (within + float(points.weights @ np.square(offsets).sum(axis=1)) or 1.0)


def _map_is_unsuited(sketch: Sketched, k: int, within: float) -> bool:
    """Whether the noisy sums show that a given map was laid out for other rows.

    `within` is the share of the clusters' loss that lies within the cells.
    """
    features, receipt = sketch.features, sketch.privacy
    assert isinstance(features, ClippedCells)
    if receipt is None or not receipt._has_given_map:
        return False
    cells, sums = estimated_cells(sketch), noisy_sums(sketch)
    shares = cells.weights / cells.weights.sum()
    # Rows that lie outside a cell are all clipped to its edge, and to the same side of it.
    of_count, of_offset, _ = sums.deviations[cells.places].T
    offsets = np.square(sums.offsets[cells.places]).sum(axis=1)
    offsets -= 3 * features.n_columns * of_offset**2
    is_outside = offsets > _OUTSIDE**2 * cells.weights**2
    # A cell with far more rows than was foreseen, and a whole cluster's loss, may hold several.
    foreseen = np.maximum(features.shares[cells.places], 1 / features.n_cells)
    is_crowded = shares - 3 * of_count > np.minimum(_CROWDED * foreseen, (1 + foreseen) / 2)
    losses = shares * cells.spreads**2
    is_coarse = losses * within / losses.sum() > max(_COARSE / k, _MOST_BLUR)
    return bool(shares[is_outside].sum() > _MOST_OUTSIDE or (k > 1 and any(is_crowded & is_coarse)))


def _check_believed(sketch: Sketched, k: int) -> None:
    count = len(believed_cells(sketch).index)
    if k > sketch.features.k and count < k:
        warn(
            f"This sketch was made for k ≤ {sketch.features.k:,}, and its {count:,} cells are too "
            f"few for {k:,} clusters. Sketch the data again with k={k}."
        )
    elif count < _FEWEST_BELIEVED * k:
        warn(
            f"The privacy noise leaves only {count:,} cell(s) to tell {k:,} clusters apart, so "
            "some centres are guesses. Use fewer clusters, more rows, a larger epsilon or a delta."
        )


def cell_losses(
    sketch: Sketched, ks: list[int], objective: Objective, rng: np.random.Generator
) -> np.ndarray:
    """The mean loss of a row for each number of clusters in `ks`."""
    orders = sorted(set(ks))
    effort = Effort(budget=Effort().budget / np.sqrt(len(orders)))
    found = [cluster_cells(sketch, k, objective, rng, effort).loss for k in orders]
    # More centres never cost more, though a search that missed may say so.
    return np.minimum.accumulate(found)[np.searchsorted(orders, ks)]


def as_fourier(sketch: Any, rng: np.random.Generator) -> Any:
    """A Fourier sketch of what private cells describe, for what reads only that kind.

    A private `KMeans` keeps cells, which must serve wherever a private sketch is wanted. Any other
    sketch is returned as it is.
    """
    cells = sketch.features
    if not isinstance(cells, ClippedCells):
        return sketch
    rows = sample_cells(sketch, max(min(2**15, 2**24 // cells.n_columns), 16 * cells.k), rng)
    request = Request(k=cells.k, standardize=cells.space.standardized)
    fourier = replace(FourierFeatures._design(request, Pilot.of(rows), rng), layout=cells.layout)
    weights = np.full(len(rows), sketch._totals.weight.to_floats()[0] / len(rows))
    totals = fourier._accumulate(rows, weights, np.zeros(len(rows), np.uint64), Sampling())
    return replace(sketch, features=fourier, _totals=totals, privacy=None, _noise=None)


def sample_cells(sketch: Sketched, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` rows, each from a Gaussian with the means and variances of a cell."""
    cells = cells_of(sketch)
    chosen = rng.choice(len(cells.weights), n, p=cells.weights / cells.weights.sum())
    white = rng.standard_normal((n, cells.means.shape[1]))
    rows = cells.means[chosen] + white * np.sqrt(cells.variances[chosen])
    return with_drawn(rows, cells.means[chosen], sketch.features._category_blocks, rng)


def noisy_sums(sketch: Sketched) -> NoisySums:
    """Each private cell's sums, over the total weight."""
    assert isinstance(sketch.features, ClippedCells)
    deviation = max(np.sqrt(sketch._noise_variance), _EXACT)
    gaussian = sketch.privacy is not None and sketch.privacy.mechanism == "gaussian"
    return sketch.features._unpacked(sketch.values, deviation, gaussian)


def estimated_cells(sketch: Sketched) -> Estimate:
    """What the private cells hold, in working units."""
    cells = sketch.features
    assert isinstance(cells, ClippedCells)
    return estimate(cells._origins, cells.radii, cells.shares, noisy_sums(sketch), LAST_SHIFT)


def believed_cells(
    sketch: Sketched, fewest: int = 1, rng: np.random.Generator | None = None
) -> Cells:
    """The cells that hold rows, with the largest divided until there are `fewest`."""
    features, found = sketch.features, estimated_cells(sketch)
    counts, means = np.ones(len(found.means), np.int64), found.means
    if len(means) < fewest:
        assert rng is not None
        counts = apportion(fewest, found.weights * found.spreads**2, np.full(len(means), fewest))
        means = divided(means, found.spreads, counts, rng)
    index, weights, spreads = (
        np.repeat(values, counts)
        for values in (found.places, found.weights / counts, found.spreads)
    )
    means = features.space.to_data(means)
    if sketch.privacy is not None and sketch.privacy.bounds is not None:
        noisy, means = means, np.clip(means, *sketch.privacy.bounds)
        # Most categories' shares lie near zero. Clipping them in each cell would keep the noise
        # that raises them, so they are clipped only once the cells have been averaged.
        for block in features._category_blocks:
            means[:, block] = noisy[:, block]
    variances = np.outer(spreads, features.space.scale) ** 2 / features.n_columns
    return Cells(index, weights / weights.sum(), means, variances)
