"""Nearest centres and cluster sums for CSR rows, at a cost that follows the stored values."""

import numpy as np

from dask_sketch.kernels.jit import kernel


@kernel
def search(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    norms: np.ndarray,
    weights: np.ndarray,
    mass: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Each row's nearest centre, and the squared distance; -1 for a row that is not finite.

    `columns` (d, k) is the centres transposed, and `norms` their squared lengths. With `weights`,
    `labels` comes in with each row's cluster, and the row goes where Hartigan's rule sends it.
    """
    k = len(norms)
    found, costs = np.empty(k), np.empty(k)
    for i in range(len(indptr) - 1):
        length = 0.0
        for center in range(k):
            found[center] = norms[center]
        for at in range(indptr[i], indptr[i + 1]):
            value, column = data[np.uint64(at)], np.uint64(indices[np.uint64(at)])
            length += value * value
            for center in range(k):
                found[center] -= 2 * value * columns[column, center]
        weight = weights[i] if weights.size else 0.0
        for center in range(k):
            found[center] += length
            costs[center] = found[center]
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


@kernel
def nearest_in_range(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    centers: np.ndarray,
    norms: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> None:
    """For row i, the nearest of `centers[first[i] : stop[i]]`; -1 and infinity if there is none."""
    for i in range(len(indptr) - 1):
        label, best = -1, np.inf
        for center in range(first[i], stop[i]):
            found = norms[center]
            for at in range(indptr[i], indptr[i + 1]):
                found += data[at] * (data[at] - 2 * centers[center, indices[at]])
            if found < best:
                label, best = center, found
        labels[i], squares[i] = label, max(best, 0.0)


@kernel
def add_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    chosen: np.ndarray,
    labels: np.ndarray,
    pulls: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add `pulls[i]` times row `chosen[i]` to `sums[labels[i]]`."""
    for i in range(len(chosen)):
        for at in range(indptr[chosen[i]], indptr[chosen[i] + 1]):
            sums[labels[i], indices[at]] += pulls[i] * data[at]
