"""How far a projection moves distances: in theory, and as measured."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from dask_sketch.errors import warn
from dask_sketch.kernels.csr import Matrix

FAILURE = 0.01  # the chance that any pair at all is off by more than eps, at the automatic size
_SPIKY_SHARE = 0.05  # a few such rows are usual, and not worth a warning
# Enough of a chunk's rows to judge it by, at a small share of the cost of hashing it.
_ROWS_PER_WATCHED, _FEWEST_WATCHED, _MOST_WATCHED = 32, 4, 32
_BATCH_VALUES = 2**21


def components_for(n_rows: int, eps: float) -> int:
    """The least size at which a Gaussian map keeps all pairs of `n_rows` rows within 1 ± `eps`."""
    pairs = max(math.comb(n_rows, 2), 1)

    def enough(size: int) -> bool:
        # A pair's ratio of squared distances is χ²(size) / size.
        low = scipy.special.chdtr(size, size * (1 - eps))
        return pairs * (low + scipy.special.chdtrc(size, size * (1 + eps))) <= FAILURE

    return 1 + bisect.bisect_left(range(1, 2**60), True, key=enough)


def _squared_lengths(rows: Matrix) -> np.ndarray:
    return np.asarray((rows * rows).sum(axis=1))


def warn_if_spiky(rows: Matrix, eps: float) -> bool:
    """Warn if the hashing trick is unsafe for `rows`, or for their differences, and say if so."""
    # Two entries of ν ‖x‖₂ that share an output move ‖x‖₂² by 2ν². Allow that a quarter of eps.
    limit = math.sqrt(eps / 8)
    for what, vectors in (("rows", rows), ("differences between rows", rows[1:] - rows[:-1])):
        lengths = np.sqrt(_squared_lengths(vectors))
        if not (lengths > 0).any():
            continue
        peaks = abs(vectors).max(axis=1)
        peaks = peaks.toarray().ravel() if scipy.sparse.issparse(peaks) else peaks
        if np.mean(peaks[lengths > 0] > limit * lengths[lengths > 0]) > _SPIKY_SHARE:
            warn(  # in the same words for every chunk, so that Python shows it once
                f"Over {_SPIKY_SHARE:.0%} of the sampled {what} are too spiky for the hashing "
                f"trick at eps={eps:g}: where ‖x‖∞/‖x‖₂ is past {limit:.2f}, a few collisions "
                'spoil a distance. Use method="sparse", which is safe for any rows.'
            )
            return True
    return False


def watch_spikes(rows: Matrix, eps: float) -> None:
    """`warn_if_spiky` for a few rows of a chunk, which may be unlike the first."""
    if rows.shape[0] >= _ROWS_PER_WATCHED * _FEWEST_WATCHED:
        step = max(_ROWS_PER_WATCHED, rows.shape[0] // _MOST_WATCHED)
        warn_if_spiky(rows[::step].astype(np.float64), eps)


@dataclass(frozen=True, eq=False, repr=False)
class Distortion:
    """For sampled pairs of distinct rows, squared distance after a projection over that before."""

    ratios: np.ndarray
    eps: float

    @property
    def worst(self) -> float:
        """The furthest that a ratio is from 1."""
        return float(np.abs(self.ratios - 1).max())

    @property
    def within(self) -> float:
        """The share of the ratios in 1 ± `eps`."""
        return float(np.mean(np.abs(self.ratios - 1) <= self.eps))

    def __repr__(self) -> str:
        return (
            f"<Distortion of {len(self.ratios):,} pairs: squared distances × "
            f"{self.ratios.min():.3f} to {self.ratios.max():.3f}, "
            f"{self.within:.2%} within 1 ± {self.eps:g}>"
        )


def _squared_distances(rows: Matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    step = max(1, _BATCH_VALUES * rows.shape[0] // max(rows.size, 1))
    parts = (slice(start, start + step) for start in range(0, len(left), step))
    return np.concatenate([_squared_lengths(rows[left[p]] - rows[right[p]]) for p in parts])


def measure(
    function: Callable[[Any], np.ndarray], rows: Matrix, n_pairs: int, eps: float, seed: int
) -> Distortion:
    """The distortion of up to `n_pairs` pairs of `rows` under `function`."""
    left, right = np.triu_indices(rows.shape[0], 1)
    chosen = np.random.default_rng(seed).permutation(len(left))[:n_pairs]
    left, right = left[chosen], right[chosen]
    before = _squared_distances(rows, left, right) if len(left) else np.zeros(0)
    if not before.any():
        raise ValueError(
            "The sample has no two different rows without missing values, so there is no distance "
            "to compare. Pass more rows, or fill the missing values."
        )
    after = _squared_distances(function(rows), left, right)
    return Distortion(after[before > 0] / before[before > 0], eps)
