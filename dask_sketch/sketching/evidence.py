"""What a pass notes about each chunk, so that the pilot's decisions can be checked against it."""

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.features.space import Space, varies
from dask_sketch.features.suitability import FAR
from dask_sketch.features.totals import Totals
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.lengths import squared_lengths
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.rows.blocks import Block, kept
from dask_sketch.sampling.pilot import Sample, sample_share

# A chunk whose mean square about the centre is this many times the pilot's is searched for far
# rows. Chance moves that ratio by about 2%, so data in random order is seldom swept twice.
_SUSPECT = 1.1
_MOST_FAR = 4.0  # far rows for each uniform one
_SLICE_VALUES = 2**18  # bounds the float64 copy of the columns that are summed again
# A sketch rounds each column on a grid that follows its spread in the pilot. The grid is too coarse
# for a column whose mean square, in spreads, is below the first of these. Past the second, rows are
# halved until they fit, which coarsens the grid for all their columns.
_FINEST, _WIDEST = 2.0**-8, 2.0**12
_MOST_ROUNDED = 1e-4  # the share of a column's variance, or of its deviation, that may be wrong


def count_values(values: Matrix) -> np.ndarray:
    """How many usable values, as opposed to NaN or infinity, each column holds."""
    if values.dtype.kind != "f":
        return np.full(values.shape[1], values.shape[0])
    limit = min(LARGEST_VALUE, float(np.finfo(values.dtype).max) * 2)
    if not isinstance(values, np.ndarray):
        gaps = values.indices[~(np.abs(values.data) < np.float64(limit))]
        return values.shape[0] - np.bincount(gaps, minlength=values.shape[1])
    usable = np.abs(values) < limit if limit == LARGEST_VALUE else np.isfinite(values)
    return np.count_nonzero(usable, axis=0)


def unmasked_columns(block: Block, keep: np.ndarray) -> frozenset[int]:
    """The columns that `keep` leaves out although `block` has values in them."""
    found = np.flatnonzero(~keep)[count_values(kept(block.values, ~keep)) > 0]
    return frozenset(found.tolist())


def rounded_off(block: Block, space: Space, totals: Totals) -> np.ndarray | float:
    """What rounding took from Σwv and Σwv² in the `totals` of `block`: shape (2, d), or zero.

    Only the columns that the grid does not suit are summed again, in float64.
    """
    weight, d = totals.weight.to_floats()[0], space.n_columns
    if not len(totals.columns) or weight <= 0:
        return 0.0
    sums = totals.columns.to_floats().reshape(-1, d)
    sparse = scipy.sparse.issparse(block.values)
    # Zeros that are not stored, in a column that is not centred, are never rounded.
    rounded_share = np.ones(d)
    if sparse:
        stored = np.bincount(block.values.indices, minlength=d) / len(block)
        rounded_share = np.where(space.center == 0, stored, 1.0)
    squares = sums[1] / weight
    columns = np.flatnonzero((squares < _FINEST * rounded_share) | (squares.max() > _WIDEST))
    if not columns.size:
        return 0.0
    weights = np.ones(len(block)) if block.weights is None else block.weights
    if block.groups is not None:
        weights = np.where(pd.isna(block.groups), 0.0, weights)
    takes_gaps = len(sums) > 2
    lost = np.zeros((2, d))
    lost[:, columns] = -sums[:2, columns]
    step = len(block) if sparse else max(1, _SLICE_VALUES // len(columns))
    for start in range(0, len(block), step):
        rows = csr.canonical(block.values) if sparse else block.values[start : start + step]
        if sparse:
            offsets = csr.centred(rows[:, columns], space.center[columns])
            values = offsets.data
        else:
            values = offsets = rows[:, columns] - space.center[columns]
        values[~(np.abs(values) < LARGEST_VALUE)] = 0.0  # gaps, or rows that are left out below
        if not values.any():
            continue
        used = weights[start : start + step]
        if totals.n_skipped and not takes_gaps:
            used = np.where(space.too_far(rows), 0.0, used)
        spread = space.spread[columns]
        lost[0, columns] += used @ offsets / spread
        lost[1, columns] += used @ (offsets * offsets) / spread / spread
    return lost


def blurred_columns(
    space: Space, totals: Totals, lost: np.ndarray | float, floor: np.ndarray | float = 0.0
) -> np.ndarray:
    """The columns whose moments in `totals` are wrong, given what `rounded_off` found `lost`.

    Errors are measured against each column's variance, or against `floor` if that is more.
    """
    kept, true = totals.moments(space), totals.moments(space, lost)
    if kept is None or true is None:
        return np.empty(0, np.int64)
    variance = np.maximum(true.variance, floor)
    drift = np.broadcast_to(lost, (2, space.n_columns))[0] / totals.weight.to_floats()[0]
    wrong = np.abs(kept.variance - true.variance) > _MOST_ROUNDED * variance
    wrong |= np.abs(drift) * space.spread > _MOST_ROUNDED * np.sqrt(variance)
    return np.flatnonzero(wrong & varies(true.mean, true.variance, totals.n_rows))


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


def _squared_lengths(values: Matrix, space: Space) -> np.ndarray:
    """Each row's squared distance from the centre, in working units; zero if it is not finite."""
    if not isinstance(values, np.ndarray):
        with np.errstate(all="ignore"):
            inverse, values = space.scale**-2.0, values.astype(np.float64)
            squares = values.power(2) @ inverse - values @ (2 * space.center * inverse)
            squares = np.maximum(squares + space.center**2 @ inverse, 0.0)
    else:
        squares = squared_lengths(values, space.center, 1 / space.scale)
    squares[~(squares < LARGEST_VALUE)] = 0.0
    return squares
