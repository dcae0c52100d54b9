"""Coordinates for a graph's nodes, in which its clusters are apart: its smoothest signals.

Both methods apply Chebyshev polynomials of M = D^(-1/2) W D^(-1/2), whose eigenvalues lie in
[-1, 1], to many signals at once. The k eigenvalues nearest to 1 belong to the k clusters.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import scipy.linalg
import scipy.sparse

from dask_sketch.errors import warn
from dask_sketch.kernels import csr
from dask_sketch.kernels.graphs import recurrence_step
from dask_sketch.kernels.simd import LANES, aligned, round_up
from dask_sketch.threads import in_parallel, one_blas_thread

_MOST_EIGENVECTORS = 26  # with the spare ones, two vectors of signals. More cost k² for each node
_SPARE = 6  # eigenvectors past the k-th, without which that one would converge slowly
_DENSE_NODES = 1000
_GAIN = 1e4  # of the top eigenvalue over the unwanted ones, in a round of filtering
_TOLERANCE = 0.02  # of a residual, as a share of the range of the eigenvalues that are held
_MOST_DEGREE, _MOST_ROUNDS = 2048, 20
_SHARPNESS = 12.0  # a filter's degree times the angle at which it cuts off


def embed(graph: scipy.sparse.csr_array, k: int, rng: np.random.Generator) -> np.ndarray:
    """A row of unit length for each node of a symmetric graph in which all have an edge."""
    scales = scipy.sparse.diags_array(graph.sum(axis=1) ** -0.5)
    matrix, n_nodes = csr.canonical(scales @ graph @ scales), graph.shape[0]
    with one_blas_thread():  # its idle threads would spin on the cores that the products need
        if n_nodes <= max(_DENSE_NODES, 4 * k):
            signals = np.linalg.eigh(matrix.toarray())[1][:, -k:]
        elif k <= _MOST_EIGENVECTORS:
            signals = top_eigenvectors(matrix, k, rng)
        else:
            signals = filtered_signals(matrix, k, rng)
    return signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-30)


def _chebyshev(
    matrix: scipy.sparse.csr_array, signals: np.ndarray, top: float = 1.0
) -> Iterator[np.ndarray]:
    """T₀, T₁… of `matrix` times `signals`, for the interval [-1, top]. Each is soon overwritten."""
    (n_nodes, width), dtype = signals.shape, signals.dtype
    assert matrix.shape == (n_nodes, n_nodes) and width % LANES == 0
    starts, columns, weights = csr.Entries.of(matrix)
    graph = starts, columns, weights.astype(dtype)
    current, other = (aligned(signals.size, dtype).reshape(signals.shape) for _ in range(2))
    current[:] = signals
    scale, shift = 2 / (top + 1), (1 - top) / (top + 1)
    factors = np.array([scale, shift, 0], dtype)
    while True:
        yield current
        step = partial(recurrence_step, *graph, current, factors, other)
        in_parallel(step, n_nodes, (matrix.nnz + 4 * n_nodes) * width / 4)
        current, other, factors = other, current, np.array([2 * scale, 2 * shift, -1], dtype)


def top_eigenvectors(
    matrix: scipy.sparse.csr_array, k: int, rng: np.random.Generator
) -> np.ndarray:
    """By subspace iteration, which unlike Lanczos's method finds all of a repeated eigenvalue."""
    vectors, cut = rng.standard_normal((matrix.shape[0], round_up(k + _SPARE))), 0.5
    for _ in range(_MOST_ROUNDS):
        # The polynomial stays within ±1 below the cut, and reaches the gain at 1.
        degree = min(np.arccosh(_GAIN) / np.arccosh((3 - cut) / (1 + cut)), _MOST_DEGREE)
        vectors = next(islice(_chebyshev(matrix, vectors, cut), int(degree) + 1, None))
        images = next(islice(_chebyshev(matrix, vectors), 1, None))
        values, rotation = scipy.linalg.eigh(vectors.T @ images, vectors.T @ vectors)
        vectors = vectors @ rotation
        residuals = images @ rotation[:, -k:] - vectors[:, -k:] * values[-k:]
        cut = float(np.clip(values[0], -0.5, 1 - 1e-9))
        if np.linalg.norm(residuals, axis=0).max() <= _TOLERANCE * (1 - cut):
            break
    else:
        warn(
            "The graph's eigenvectors did not settle, so the clusters are rough. It is close to a "
            "long chain: give each node more neighbours."
        )
    return vectors[:, -k:]


def _low_pass(angle: float, degree: int) -> np.ndarray:
    """The Chebyshev coefficients of a step at cos(angle), damped by Jackson's kernel."""
    orders, pitch = np.arange(degree + 1), np.pi / (degree + 2)
    step = 2 * angle / np.pi * np.sinc(orders * angle / np.pi)
    step[0] /= 2
    cosines, sines = np.cos(orders * pitch), np.sin(orders * pitch)
    return step * ((degree + 2 - orders) * cosines + sines / np.tan(pitch)) / (degree + 2)


def _cut_off(matrix: scipy.sparse.csr_array, k: int, rng: np.random.Generator) -> tuple[float, int]:
    """The angle whose cosine about k eigenvalues pass, and a degree that resolves it.

    For a random signal z, z·f(M)z is on average the sum of f over the eigenvalues.
    """
    signs = rng.choice(np.array([-1, 1], np.float32), (matrix.shape[0], LANES))
    moments, degree = [], 32
    for signals in _chebyshev(matrix, signs):
        moments.append(np.einsum("ns,ns->n", signs, signals).sum(dtype=float) / LANES)
        if len(moments) > degree:
            angles = np.geomspace(0.1 / degree, np.pi, 400)
            counts = [_low_pass(angle, degree) @ moments for angle in angles]
            angle = float(np.interp(k, np.maximum.accumulate(counts), angles))
            if angle * degree >= _SHARPNESS or degree >= _MOST_DEGREE:
                break
            degree = min(degree * 5 // 4, _MOST_DEGREE)
    return angle, degree


def filtered_signals(
    matrix: scipy.sparse.csr_array, k: int, rng: np.random.Generator
) -> np.ndarray:
    """Random signals with all but their k smoothest parts filtered out.

    They are a random projection of the top k eigenvectors, so they keep the nodes' distances.
    """
    angle, degree = _cut_off(matrix, k, rng)
    signals = rng.standard_normal((matrix.shape[0], round_up(int(8 * np.log2(k)))), np.float32)
    result = np.zeros(signals.size, np.float32)
    for factor, term in zip(_low_pass(angle, degree), _chebyshev(matrix, signals), strict=False):
        result = scipy.linalg.blas.saxpy(term.ravel(), result, a=factor)
    return result.reshape(signals.shape)
