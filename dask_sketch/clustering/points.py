"""Weighted rows in the driver's memory, prepared for many searches on every core."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from dask_sketch.clustering.search import Found, Frame, Index, canonical, suits_int8
from dask_sketch.kernels import csr, distances, search_sparse
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.search_int8 import Codes
from dask_sketch.threads import in_parallel

# Standard deviations of the 8-bit products' error that a search allows for. A near tie that it
# then gets wrong costs next to nothing.
_DEVIATIONS = 1.0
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

    def nearest(
        self,
        centers: np.ndarray,
        labels: np.ndarray | None = None,
        mass: np.ndarray | None = None,
        *,
        exact: bool = False,
    ) -> Found:
        """Each point's nearest centre and squared distance: nearly, unless they must be `exact`.

        Given the points' `labels` and the clusters' `mass`, wide and sparse points go where
        Hartigan's rule sends them. It allows for a point's pull on its own centre, which in many
        dimensions holds Lloyd's algorithm in poor minima.
        """
        index = Index(centers, frame=None if self.is_sparse else self._frame)
        found = np.empty(len(self), np.int32) if labels is None else labels.copy()
        squares = np.empty(len(self))
        wide = not self.is_sparse and suits_int8(len(index), self.n_columns)
        if mass is None or not (wide or self.is_sparse):  # empty arrays turn Hartigan's rule off
            weights, mass = read_only(np.empty(0)), np.empty(0)
        else:
            unit = self.weights.mean()
            weights, mass = read_only(self.weights / unit), np.maximum(mass / unit, 1e-30)
        codes = self._codes if wide and index.panels is not None else None
        margin = 1.0 if exact else _DEVIATIONS / np.sqrt(self.n_columns)

        def search(start: int, stop: int) -> None:
            out, rule = (found[start:stop], squares[start:stop]), (weights[start:stop], mass)
            if self.is_sparse:
                indptr, *others = self._arrays
                index.search_sparse((indptr[start : stop + 1], *others), *out, *rule)
            elif codes is not None:
                part = Codes(codes.words[start:], codes.facts[start:])
                index.search_int8(self.values[start:stop], part, *out, margin, *rule)
            else:
                index.search_float(self.values[start:stop], *out)
                if exact:
                    out[1][:] = index.squares_to(self.values[start:stop], out[0])

        in_parallel(search, len(self), self.cycles(len(index)))
        return found, squares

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
