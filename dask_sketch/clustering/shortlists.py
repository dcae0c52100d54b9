"""A short list of near centres for each point, so that most steps need not search all of them."""

from __future__ import annotations

import numpy as np

from dask_sketch.kernels.search_int8 import LISTED, Listing

# Once the loss has fallen by this share, the centres have moved enough to be listed again.
_STALE = 0.01


class Shortlists:
    """A full search fills the lists as it goes, and later searches look only at what they hold.

    Lists that are not `renewable` are kept however stale they grow.
    """

    def __init__(self, n_points: int, *, renewable: bool = True) -> None:
        self.centers = np.zeros((n_points, LISTED), np.int32)
        self.renewable, self.is_filled = renewable, False
        self._bounds = np.full((n_points, LISTED), np.inf, np.float32)

    def listing(self, points: slice, first: int, count: int) -> Listing:
        """Where a search of these `points` notes the near ones of `count` centres from `first`."""
        numbers = np.arange(first, first + count, dtype=np.int32)
        return Listing(self.centers[points], self._bounds[points], numbers)

    def are_stale(self, loss_when_listed: float, loss: float) -> bool:
        """Whether to list the centres again, now that the loss has come down to `loss`."""
        return self.renewable and loss_when_listed - loss > _STALE * loss

    def clear(self) -> None:
        """Have the next search look at every centre."""
        self.centers[:], self._bounds[:], self.is_filled = 0, np.inf, False

    def renumber(self, numbers: np.ndarray) -> None:
        """Follow a merge, in which centre i became part of centre `numbers[i]`."""
        self.centers = numbers.astype(np.int32)[self.centers]
