"""Nearest centres and cluster sums for CSR rows, at a cost that follows the stored values.

A squared distance is first taken as |x|² − 2 x·c + |c|². That cancels when a row is far nearer to a
centre than to zero, as it is if one column is a Unix time. Such a row is measured again, by its
differences in the columns that it stores and the centre's own squares in the others.

Those squares come from a `square_tree`, which is worth building only if some row needs it. A search
that is given an empty one stops at the first such row, and returns the number of rows done.
"""

from typing import NamedTuple

import numpy as np

from dask_sketch.kernels.jit import inline, kernel, routine

_CANCELLED = 1e-4  # of |x|²: a smaller squared distance has under twelve digits left


class Columns(NamedTuple):
    """Centres, laid out for sparse rows. Each difference is multiplied by its column's factor."""

    values: np.ndarray  # (d, k)
    factors: np.ndarray  # (d,)
    norms: np.ndarray  # (k,), the squared distances from zero


@inline
def _add_node(centers: Columns, tree: np.ndarray, node: int, first: int, out: np.ndarray) -> None:
    """Add a node of the `square_tree` to `out`, for the centres from `first`."""
    values, factors, _ = centers
    column = node - len(values)
    if column < 0:
        for i in range(len(out)):
            out[i] += tree[node, first + i]
    else:
        for i in range(len(out)):
            out[i] += (values[column, first + i] * factors[column]) ** 2


@kernel
def square_tree(centers: Columns, tree: np.ndarray) -> None:
    """Fill the zeros of `tree` (d, k) with a segment tree of the centres' squares.

    Node i is the sum of nodes 2i and 2i + 1. Node d + j is the square in column j, and is not
    stored. The sum over any run of columns is then that of a few nodes, with no subtraction.
    """
    for node in range(len(tree) - 1, 0, -1):
        for child in range(2 * node, 2 * node + 2):
            _add_node(centers, tree, child, np.int64(0), tree[node])


@routine
def _by_differences(
    indices: np.ndarray,
    data: np.ndarray,
    centers: Columns,
    tree: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    """Write the squared distances from one row to the centres from `first`."""
    values, factors, _ = centers
    d, done = len(values), 0
    for i in range(len(out)):
        out[i] = 0.0
    for at in range(len(indices) + 1):
        column = indices[at] if at < len(indices) else d
        left, right = d + done, d + column  # the run of columns that the row does not store
        while left < right:
            if left % 2:
                _add_node(centers, tree, left, first, out)
            if right % 2:
                _add_node(centers, tree, right - 1, first, out)
            left, right = (left + 1) // 2, right // 2
        if column < d:
            for i in range(len(out)):
                out[i] += ((data[at] - values[column, first + i]) * factors[column]) ** 2
        done = column + 1


@kernel
def search(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    centers: Columns,
    tree: np.ndarray,
    weights: np.ndarray,
    mass: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> int:
    """Each row's nearest centre, and the squared distance; -1 for a row that is not finite.

    With `weights`, `labels` comes in with each row's cluster, and the row goes where Hartigan's
    rule sends it.
    """
    columns, factors, norms = centers
    k = len(norms)
    found, costs = np.empty(k), np.empty(k)
    for i in range(len(indptr) - 1):
        length = 0.0
        for center in range(k):
            found[center] = norms[center]
        for at in range(indptr[i], indptr[i + 1]):
            column = np.uint64(indices[np.uint64(at)])
            value = data[np.uint64(at)] * factors[column]
            length += value * value
            twice = 2 * value * factors[column]
            for center in range(k):
                found[center] -= twice * columns[column, center]
        n_cancelled = 0
        for center in range(k):
            square = found[center] = costs[center] = found[center] + length
            n_cancelled += square < _CANCELLED * length
        if n_cancelled:
            if not tree.size:
                return i
            row = slice(indptr[i], indptr[i + 1])
            _by_differences(indices[row], data[row], centers, tree, np.int64(0), found)
            for center in range(k):
                costs[center] = found[center]
        weight = weights[i] if weights.size else 0.0
        if weights.size:
            own = labels[i]
            for center in range(k):
                costs[center] *= mass[center] / (mass[center] + weight)
            left = mass[own] - weight
            costs[own] = found[own] * mass[own] / left if left > 1e-4 * mass[own] else -np.inf
        label, best = -1, np.inf
        for center in range(k if length < np.inf else 0):
            if costs[center] < best:
                label, best = center, costs[center]
        labels[i], squares[i] = label, max(found[label], 0.0) if label >= 0 else np.inf
    return len(indptr) - 1


@kernel
def nearest_in_range(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    centers: Columns,
    tree: np.ndarray,
    points: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> int:
    """For row i, the nearest of `points[first[i] : stop[i]]`; -1 and infinity if there is none.

    `points` (k, d) is the same centres, one to a row.
    """
    _, factors, norms = centers
    exact = np.empty(1)
    for i in range(len(indptr) - 1):
        label, best = -1, np.inf
        for center in range(first[i], stop[i]):
            found = norms[center]
            for at in range(indptr[i], indptr[i + 1]):
                value, factor = data[at], factors[indices[at]]
                found += value * factor * ((value - 2 * points[center, indices[at]]) * factor)
            if found < _CANCELLED * norms[center]:
                if not tree.size:
                    return i
                row = slice(indptr[i], indptr[i + 1])
                _by_differences(indices[row], data[row], centers, tree, center, exact)
                found = exact[0]
            if found < best:
                label, best = center, found
        labels[i], squares[i] = label, best
    return len(indptr) - 1


@kernel
def add_offsets(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    chosen: np.ndarray,
    points: np.ndarray,
    labels: np.ndarray,
    pulls: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add `pulls[i]` times (row `chosen[i]` − `points[labels[i]]`) to `sums[labels[i]]`."""
    k, d = points.shape
    totals, stored = np.zeros(k), np.zeros((k, d))
    for i in range(len(chosen)):
        label, pull = labels[i], pulls[i]
        totals[label] += pull
        for at in range(indptr[chosen[i]], indptr[chosen[i] + 1]):
            column = indices[at]
            sums[label, column] += pull * (data[at] - points[label, column])
            stored[label, column] += pull
    # The pull of the zeros. It is exactly none in a column that all of a cluster's rows store.
    for center in range(k):
        for j in range(d):
            sums[center, j] -= (totals[center] - stored[center, j]) * points[center, j]
