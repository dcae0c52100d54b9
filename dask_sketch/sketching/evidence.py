"""What a pass notes about each chunk, so that the pilot's decisions can be checked against it."""

from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.engine.pilot import Sample, sample_share
from dask_sketch.features.space import Space
from dask_sketch.features.suitability import FAR
from dask_sketch.features.totals import Totals
from dask_sketch.kernels.jit import as_floats
from dask_sketch.kernels.lengths import squared_lengths
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.sources.rows import Block, kept

# A chunk whose mean square about the centre is this many times the pilot's is searched for far
# rows. Chance moves that ratio by about 2%, so data in random order is seldom swept twice.
_SUSPECT = 1.1
_MOST_FAR = 4.0  # far rows for each uniform one
_SLICE_VALUES = 2**18  # bounds a copy, if the rows need converting


def count_values(values: Any) -> np.ndarray:
    """How many usable values, as opposed to NaN or infinity, each column holds."""
    if values.dtype.kind != "f":
        return np.full(values.shape[1], values.shape[0])
    limit = min(LARGEST_VALUE, float(np.finfo(values.dtype).max) * 2)
    if scipy.sparse.issparse(values):
        gaps = values.indices[~(np.abs(values.data) < np.float64(limit))]
        return values.shape[0] - np.bincount(gaps, minlength=values.shape[1])
    usable = np.abs(values) < limit if limit == LARGEST_VALUE else np.isfinite(values)
    return np.count_nonzero(usable, axis=0)


def unmasked_columns(block: Block, keep: np.ndarray) -> frozenset[int]:
    """The columns that `keep` leaves out although `block` has values in them."""
    found = np.flatnonzero(~keep)[count_values(kept(block.values, ~keep)) > 0]
    return frozenset(found.tolist())


def draw(
    block: Block, narrow: Block, share: float, space: Space, totals: Totals, seek: bool
) -> Sample:
    """About `share` of the rows of `block`, and more far ones if `totals` shows that it has some.

    `narrow` is `block` without its masked columns, and `totals` are its sums. With `seek`, far
    rows are looked for even if they are too few to show in those.
    """
    moments = totals.moments(space)
    if moments is None or share >= 1:
        return sample_share(block, share)
    ratio = np.mean((moments.variance + (moments.mean - space.center) ** 2) / space.scale**2)
    if not (seek or ratio > _SUSPECT):
        return sample_share(block, share)
    squares = _squared_lengths(narrow.values, space)
    if not (ratio > _SUSPECT or squares.max() > FAR * space.n_columns):
        return sample_share(block, share)
    # Among millions of blocks, only one that stands out is sure of a row, lest the sample swell.
    due = max(share * len(block), min(ratio * share * len(block), 1.0))
    far = min(ratio, _MOST_FAR) * due / (squares.sum() or 1.0)
    chances = np.minimum(share + far * squares, 1.0)
    rng = np.random.default_rng([int(offset[0]) for offset in block.offsets])
    # Systematic sampling: a row is taken if its stretch of the running sum holds a whole number.
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(np.r_[rng.random(), chances]))))
    weights = 1.0 if block.weights is None else block.weights[chosen]
    return Sample([block.values[chosen]], [weights / chances[chosen]], len(block))


def _squared_lengths(values: Any, space: Space) -> np.ndarray:
    """Each row's squared distance from the centre, in working units; zero if it is not finite."""
    with np.errstate(all="ignore"):
        if scipy.sparse.issparse(values):
            inverse, values = space.scale**-2.0, values.astype(np.float64)
            squares = values.power(2) @ inverse - values @ (2 * space.center * inverse)
            squares += space.center**2 @ inverse
        else:
            squares, step = np.empty(len(values)), max(1, _SLICE_VALUES // values.shape[1])
            inverse = 1 / space.scale
            for start in range(0, len(values), step):
                part = slice(start, start + step)
                squared_lengths(as_floats(values[part]), space.center, inverse, squares[part])
    return np.where((squares > 0) & (squares < LARGEST_VALUE), squares, 0.0)
