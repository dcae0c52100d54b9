"""The cells of a private sketch that stand above its noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dask_sketch.clustering.kmeans import apportion
from dask_sketch.features.cells import Cells
from dask_sketch.features.clipped_cells import ClippedCells
from dask_sketch.features.noisy_cells import LAST_SHIFT, divided, estimate

if TYPE_CHECKING:
    from dask_sketch.result import Sketch

_EXACT = 1e-15  # the noise that stands in for none


def believed_cells(
    sketch: Sketch, fewest: int = 1, rng: np.random.Generator | None = None
) -> Cells:
    """The cells that hold rows, with the largest divided until there are `fewest`."""
    features = sketch.features
    assert isinstance(features, ClippedCells)
    deviation = max(np.sqrt(sketch._noise_variance), _EXACT)
    gaussian = sketch.privacy is not None and sketch.privacy.mechanism == "gaussian"
    sums = features._unpacked(sketch.values, deviation, gaussian)
    found = estimate(features._origins, features.radii, features.shares, sums, LAST_SHIFT)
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
        means = np.clip(means, *sketch.privacy.bounds)
    variances = np.outer(spreads, features.space.scale) ** 2 / features.n_columns
    return Cells(index, weights / weights.sum(), means, variances)
