"""The cells of several private sketches as one map, for holders who each found their own.

All of this is post-processing. A cell keeps its anchor, its radius, its sums and its noise, and is
only restated in working coordinates that all the holders share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_sketch.features.base import Sketched
from dask_sketch.features.clipped_cells import FACTOR_BITS, FARTHEST, NEAREST, ClippedCells
from dask_sketch.features.pooling import Noise, estimated_totals
from dask_sketch.features.space import Space
from dask_sketch.features.totals import Totals

_WIDEST_NOISE_RATIO = 64  # between two holders, that the cells' whole-number factors can express


class CellUnion(NamedTuple):
    """What a sketch of all the holders' cells is made of."""

    features: ClippedCells
    totals: Totals
    noise: Noise


def can_unite(sketches: Sequence[Sketched]) -> bool:
    """Whether these are all private sketches of cells."""
    return all(
        isinstance(one.features, ClippedCells) and one.privacy is not None for one in sketches
    )


def unite(sketches: Sequence[Sketched]) -> CellUnion:
    """The cells of all these private sketches, side by side."""
    _check_same_columns(sketches)
    weights = np.array([one._totals.weight.to_floats()[0] for one in sketches])
    space = _common_space([one.features.space for one in sketches], weights / weights.sum())
    # A sketch has one noise level. A noisier holder's cells get smaller factors, which says the
    # same thing: the noise on a cell's own sums is that level divided by its factors.
    noises = np.sqrt([one._noise_variance for one in sketches]) * weights
    level = max(noises.min(), noises.max() / _WIDEST_NOISE_RATIO)

    anchors, radii, shares, factors, sums = [], [], [], [], []
    for sketch, weight, noise in zip(sketches, weights, noises, strict=True):
        own = sketch.features
        assert isinstance(own, ClippedCells)
        stretch = own.space.scale / space.scale  # the same in every column, unless standardized
        mean_stretch = np.sqrt(np.mean(stretch**2))
        anchors.append(space.to_working(own.space.to_data(own._origins)))
        radii.append(own.radii * mean_stretch)
        shares.append(own.shares * weight / weights.sum())
        factors.append(np.maximum(np.rint(own.factors * level / max(noise, level)), 1))
        found = own._unpacked(sketch.values * weight, noise, gaussian=True)
        sums.append(np.c_[found.counts, found.offsets * stretch / mean_stretch, found.squares])

    features = ClippedCells(
        space,
        sketches[0].features.layout,
        max(one.features.k for one in sketches),
        np.clip(np.vstack(anchors), -FARTHEST, FARTHEST).astype(np.float32),
        np.clip(np.concatenate(radii), NEAREST, FARTHEST).astype(np.float32),
        np.concatenate(shares),
        np.vstack(factors).astype(np.int32),
    )
    packed = np.ldexp(np.vstack(sums) * features._each_factor, -FACTOR_BITS).ravel()
    total, n_rows = float(weights.sum()), sum(one.n_samples for one in sketches)
    totals = estimated_totals(packed, np.array([total]), total, n_rows, np.zeros(0))
    return CellUnion(features, totals, Noise(float(level / total) ** 2))


def _check_same_columns(sketches: Sequence[Sketched]) -> None:
    maps = [one.features for one in sketches]
    labels = {one.layout and one.layout.for_fingerprint().to_record().digest() for one in maps}
    if len(labels) > 1 or len({one.n_columns for one in maps}) > 1:
        raise ValueError(
            "These private sketches have different feature maps, and are not of the same columns. "
            "Every holder must sketch the same columns and categories, in the same order."
        )
    if len({one.space.standardized for one in maps}) > 1:
        raise ValueError(
            "These private sketches have different feature maps, and only some are standardized. "
            "All the holders must pass standardize=True, or none."
        )


def _common_space(spaces: Sequence[Space], shares: np.ndarray) -> Space:
    """The centre and the scale of all the rows, from those of each holder's share of them."""
    centers = np.array([space.center for space in spaces])
    center = shares @ centers
    variance = shares @ (np.array([space.scale for space in spaces]) ** 2 + (centers - center) ** 2)
    if not spaces[0].standardized:
        variance = np.full(len(variance), variance.mean())
    spread = shares @ (np.array([space.spread for space in spaces]) ** 2 + (centers - center) ** 2)
    return replace(spaces[0], center=center, scale=np.sqrt(variance), spread=np.sqrt(spread))
