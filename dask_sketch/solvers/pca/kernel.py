"""Kernel principal components from the covariance of random Fourier features."""

from __future__ import annotations

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.features.base import NO_ROWS, Sketched
from dask_sketch.features.kernel import KernelFeatures


def decode_kernel_pca(sketch: Sketched, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean (p,) of the lifted rows, their `n` leading axes (n, p), and the variances (n,)."""
    features = sketch.features
    if not isinstance(features, KernelFeatures):
        raise ValueError(
            f"Kernel PCA needs a kernel sketch, and this one is {features.kind}. Sketch the data "
            f'with kind="kernel" and k={n}.'
        )
    if sketch.n_samples < 1:
        raise ValueError(NO_ROWS)
    mean, covariance = features._lifted_moments(sketch.values)
    if n > (len(mean) if features.basis is None else features.k):
        raise ValueError(
            f"The sketch is too small for {n} components. Sketch the data again with k={n}, or "
            "with a larger size, or ask for fewer."
        )
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = np.maximum(variances[::-1][:n], 0), axes[:, ::-1][:, :n].T
    axes = axes * np.where(axes.max(axis=1) >= -axes.min(axis=1), 1.0, -1.0)[:, None]
    # Noise alone gives a symmetric matrix eigenvalues of up to 2 σ √p.
    noise = 0.0 if sketch._noise is None else 2 * np.sqrt(sketch._noise.variance * len(mean))
    if variances[-1] < 2 * noise:
        warn(
            f"The sketch is too noisy for {n} kernel components. Ask for fewer, use more rows, or "
            "raise epsilon (with delta above zero, for Gaussian noise)."
        )
    padding = n - len(axes)
    return mean, np.pad(axes, ((0, padding), (0, 0))), np.pad(variances, (0, padding))
