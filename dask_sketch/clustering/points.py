"""Weighted rows in the driver's memory, prepared for many searches on every core."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from dask_sketch.clustering.search import Found, Frame, Index, canonical, suits_int8
from dask_sketch.clustering.shortlists import Shortlists
from dask_sketch.kernels import csr, distances, search_sparse
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.search_int8 import Codes
from dask_sketch.threads import in_parallel

# Standard deviations of the 8-bit products' error that a search allows for. A near tie that it
# then gets wrong costs next to nothing.
_DEVIATIONS = 1.0
_FEWEST_TO_LIST = 512  # centres; a shortlist takes about as long to search as half of these
_FEW_VALUES = 2**14  # sorting these takes a few milliseconds


def add_offsets(
    values: Matrix,
    chosen: np.ndarray,
    centers: np.ndarray,
    labels: np.ndarray,
    pulls: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add `pulls[i] * (values[chosen[i]] - centers[labels[i]])` to `sums[labels[i]]`."""
    chosen, labels, pulls = map(read_only, (chosen, labels, pulls))
    if scipy.sparse.issparse(values):
        search_sparse.add_offsets(
            *csr.Entries.of(values), chosen, read_only(centers), labels, pulls, sums
        )
    else:
        distances.add_offsets(values, chosen, read_only(centers), labels, pulls, sums)


class Points:
    """Finite rows, dense or sparse, with positive weights.

    A point may stand for a cell of rows. `spreads` is then their mean squared distance from it.
    """

    def __init__(
        self, values: Matrix, weights: np.ndarray | None = None, spreads: np.ndarray | None = None
    ) -> None:
        self.values, self.is_sparse = canonical(values), scipy.sparse.issparse(values)
        count, self.n_columns = values.shape
        self.weights = read_only(np.ones(count) if weights is None else np.asarray(weights, float))
        self.spreads = spreads

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, chosen: np.ndarray, weights: np.ndarray | None = None) -> Points:
        """Some of the points, with new weights if they are given."""
        weights = self.weights[chosen] if weights is None else weights
        spreads = None if self.spreads is None else self.spreads[chosen]
        return Points(self.values[chosen], weights, spreads)

    def distinct(self) -> Points:
        """A few points sorted, with equal ones merged; many, as they are.

        Where every row counts, the result then does not depend on how the rows were listed.
        """
        if len(self) * self.n_columns > _FEW_VALUES:
            return self
        rows, index = np.unique(self.rows(np.arange(len(self))), axis=0, return_inverse=True)
        return Points(rows, np.bincount(index.ravel(), self.weights))

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """Some of the rows, dense and in float64."""
        rows = self.values[chosen]
        return rows.toarray() if self.is_sparse else rows.astype(np.float64)

    def cycles(self, k: int) -> float:
        """About what a search among `k` centres costs, as measured on AVX2 and AVX-512."""
        d = self.n_columns
        if self.is_sparse:
            return self.values.nnz * (10 + k / 2) + len(self) * (40 + 3 * k) + 10 * k * d
        if suits_int8(k, d):
            return len(self) * (150 + d / 2 + k * (0.5 + d / 100))
        return len(self) * (40 + 3 * d + k * (0.2 + d / 20))

    @cached_property
    def _frame(self) -> Frame:
        return Frame.around(self.values, read_only(np.ones(self.n_columns)))

    @cached_property
    def _codes(self) -> Codes:
        frame = self._frame
        codes = frame.empty_codes(len(self))

        def encode(start: int, stop: int) -> None:
            frame.encode(self.values[start:stop], Codes(codes.words[start:], codes.facts[start:]))

        in_parallel(encode, len(self), 2 * self.values.size)
        return codes

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return csr.Entries.of(self.values)

    def shortlists(self, k: int, *, renewable: bool = True) -> Shortlists | None:
        """Empty shortlists, if they would speed up the search for `k` centres."""
        is_worth_it = k >= _FEWEST_TO_LIST and not self.is_sparse and suits_int8(1, self.n_columns)
        return Shortlists(len(self), renewable=renewable) if is_worth_it else None

    def nearest(
        self,
        centers: np.ndarray,
        labels: np.ndarray | None = None,
        mass: np.ndarray | None = None,
        *,
        exact: bool = False,
        shortlists: Shortlists | None = None,
        first: int = 0,
    ) -> Found:
        """Each point's nearest centre and squared distance: nearly, unless they must be `exact`.

        Given the points' `labels` and the clusters' `mass`, wide and sparse points go where
        Hartigan's rule sends them. It allows for a point's pull on its own centre, which in many
        dimensions holds Lloyd's algorithm in poor minima.

        Near centres are added to any `shortlists`, which number them from `first`.
        """
        index = Index(centers, frame=None if self.is_sparse else self._frame)
        found = np.empty(len(self), np.int32) if labels is None else labels.copy()
        squares = np.empty(len(self))
        is_wide = not self.is_sparse and suits_int8(len(index), self.n_columns)
        if mass is not None and (is_wide or self.is_sparse):
            weights, mass = self._in_mean_weights(mass)
        else:  # empty arrays turn Hartigan's rule off
            weights, mass = read_only(np.empty(0)), np.empty(0)
        panels = index.panels if is_wide else None
        codes = None if panels is None else self._codes
        margin = 1.0 if exact else self._margin

        def search(start: int, stop: int) -> None:
            part = slice(start, stop)
            out, rule = (found[part], squares[part]), (weights[part], mass)
            if self.is_sparse:
                indptr, *others = self._arrays
                index.search_sparse((indptr[start : stop + 1], *others), *out, *rule)
            elif codes is not None and panels is not None:
                rows = self.values[part], Codes(codes.words[start:], codes.facts[start:])
                listing = None
                if shortlists is not None:
                    listing = shortlists.listing(part, first, len(panels.steps))
                index.search_int8(*rows, *out, margin, *rule, listing)
            else:
                index.search_float(self.values[part], *out)
                if exact:
                    squares[part] = index.squares_to(self.values[part], found[part])

        in_parallel(search, len(self), self.cycles(len(index)))
        if shortlists is not None:
            shortlists.is_filled = panels is not None
        return found, squares

    def nearest_listed(
        self,
        centers: np.ndarray,
        labels: np.ndarray | None,
        mass: np.ndarray | None,
        shortlists: Shortlists,
    ) -> Found:
        """As `nearest`, among each point's own centre and its shortlist, once that is filled."""
        index = Index(centers, frame=self._frame)
        if not shortlists.is_filled or index.panels is None:
            shortlists.clear()
            return self.nearest(centers, labels, mass, shortlists=shortlists)
        listed, codes, squares = shortlists.centers, self._codes, np.empty(len(self))
        found = (listed[:, 0] if labels is None else labels).copy()
        if mass is None:  # a point of no weight pulls no centre, so it goes to its nearest
            weights, mass = read_only(np.zeros(len(self))), np.ones(len(index))
        else:
            weights, mass = self._in_mean_weights(mass)

        def search(start: int, stop: int) -> None:
            part = slice(start, stop)
            rows = self.values[part], Codes(codes.words[start:], codes.facts[start:]), listed[part]
            index.search_listed(
                *rows, found[part], squares[part], self._margin, weights[part], mass
            )

        in_parallel(search, len(self), self.cycles(_FEWEST_TO_LIST // 2))
        return found, squares

    @property
    def _margin(self) -> float:
        """The share of the 8-bit products' worst error that an inexact search allows for."""
        return _DEVIATIONS / np.sqrt(self.n_columns)

    def _in_mean_weights(self, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points' weights and the clusters' `mass`, in a unit that float32 can hold."""
        unit = self.weights.mean()
        return read_only(self.weights / unit), np.maximum(mass / unit, 1e-30)

    def tally(
        self, centers: np.ndarray, losses: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, float]:
        """Each cluster's weight, and the weighted sum of `losses` of exact squared distances."""
        labels, squares = self.nearest(centers, exact=True)
        return np.bincount(labels, self.weights, len(centers)), float(
            self.weights @ losses(squares)
        )

    def offsets(
        self, centers: np.ndarray, labels: np.ndarray, pulls: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """For each centre, the sum of pull × (point − centre) over the `chosen` with its label."""
        sums = np.zeros(centers.shape)

        # Each thread takes whole clusters, so the sums do not depend on the number of cores.
        def add(start: int, stop: int) -> None:
            whole = stop - start == len(centers)
            mine = slice(None) if whole else np.flatnonzero((labels >= start) & (labels < stop))
            add_offsets(self.values, chosen[mine], centers, labels[mine], pulls[mine], sums)

        wide = not self.is_sparse and self.n_columns >= 32
        in_parallel(add, len(centers), len(chosen) * self.n_columns if wide else 0)
        return sums
