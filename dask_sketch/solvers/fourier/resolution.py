"""How precisely a Fourier sketch places each centre, and centres with no detail finer than that.

Frequencies point every way alike, so a centre's error is about the same along every direction.
Along one in which the data is far narrower than that error, it costs no loss and is all that the
centres show.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from dask_sketch.solvers.fourier.density import Density
from dask_sketch.solvers.fourier.measurements import Measurements
from dask_sketch.solvers.fourier.misfit import Misfit

# On real tables the squared errors are up to some ten times what the Fisher information gives,
# because the misfit of a density is not independent from one feature to the next.
_MARGIN = 25.0
_MOST_COST = 0.002  # the share of the loss that the margin may put at stake


def center_errors(measurements: Measurements, density: Density, centers: np.ndarray) -> np.ndarray:
    """The variance (k,) of each centre's error along one direction, about the data's mean."""
    mixture = density.mixture
    misfit = Misfit(measurements.rotated(density.frame), mixture.form)
    misfit.reweigh(mixture)
    # A centre is an average of the atoms that reach it.
    distances = cdist(mixture.means, centers @ density.frame, "sqeuclidean")
    widths = mixture.variances.max(axis=1, keepdims=True) + 1e-6 / misfit.knee
    shares = softmax(-distances / (2 * widths), axis=1).T * mixture.weights
    shares = shares / (shares.sum(axis=1, keepdims=True) + 1e-300) - mixture.weights
    return np.sum(shares * np.linalg.solve(misfit.information(mixture), shares.T).T, axis=1)


def resolved_centers(
    measurements: Measurements,
    density: Density,
    centers: np.ndarray,
    weights: np.ndarray,
    within: float,
) -> np.ndarray:
    """`centers` (k, r), set to the data's mean along whatever the sketch cannot resolve.

    `within` is the mean squared radius of the clusters.
    """
    mean = weights @ centers if measurements.mean is None else measurements.mean
    errors = np.maximum(center_errors(measurements, density, centers), 0.0)
    affordable = _MOST_COST * within / (centers.size * np.maximum(weights, 1e-300))
    doubts = np.clip(affordable, errors, _MARGIN * errors)
    doubt, offsets = float(weights @ doubts), centers - mean

    # Oblique directions, such as the difference of two columns that nearly agree.
    _, lengths, axes = np.linalg.svd(np.sqrt(weights)[:, None] * offsets, full_matrices=False)
    # Where noise is so strong that no margin is affordable, weak directions still earn their keep.
    blurred = axes[lengths**2 < min(doubt, float(weights @ affordable))]
    offsets = offsets - offsets @ blurred.T @ blurred

    # Columns. Centres cannot vary more than the rows do, so any excess is error too.
    between = weights @ offsets**2
    real = between
    if measurements.variance is not None:
        narrow = measurements.variance < 0.1 * within
        real = np.where(narrow, np.minimum(between, measurements.variance), between)
    shares = _ratio(real - doubt, between)
    # A light cluster is placed less well than the average.
    own = _ratio(offsets**2 - doubts[:, None], offsets**2)
    return mean + offsets * np.where(real < doubts[:, None], shares * own, shares)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """`part` / `whole`, or zero where `part` is not positive."""
    return np.divide(part, whole, out=np.zeros_like(whole), where=part > 0)
