"""How far privacy noise moves k-means centres and cluster sizes. It is all post-processing.

The errors are of first order in the noise, for the clusters that were found. They do not tell
whether other noise would have led to other clusters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dask_sketch.clustering.centers import Centers
from dask_sketch.features.base import Sketched
from dask_sketch.features.clipped_cells import ClippedCells
from dask_sketch.solvers.cells import estimated_cells, noisy_sums
from dask_sketch.solvers.fourier.measurements import Measurements

# Three allowances, measured on Gaussian clusters. The first two matter only for few columns.
_CLIPPING = 1.15  # the error of a clipped cell's mean in its radii, times the columns squared
_FREE_SHAPE = 0.6  # the Fourier decoder's excess error over that of round Gaussians, times the rank
_OTHER_NOISE = 1.2  # a factor for the draw of the frequencies, which differs in each release
_MOST_JOINT_UNKNOWNS = 1024  # past this, each cluster's error is found as if it were alone


class NoiseErrors(NamedTuple):
    """Standard errors: of each centre (k, d) in the data's units, and of each share (k,)."""

    centers: np.ndarray
    weights: np.ndarray

    def in_order(self, order: np.ndarray | slice) -> NoiseErrors:
        return NoiseErrors(self.centers[order], self.weights[order])


def cell_errors(sketch: Sketched, centers: Centers) -> NoiseErrors:
    """For centres that are each the mean of the nearest cells of a private sketch."""
    features, cells = sketch.features, estimated_cells(sketch)
    assert isinstance(features, ClippedCells)
    space = features.space
    means, total = space.to_data(cells.means), cells.weights.sum()
    k, d = centers.points.shape
    distances = centers.distances(means)
    labels = np.nan_to_num(distances, nan=np.inf).argmin(axis=1)

    def by_cluster(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((k, *values.shape[1:]))
        np.add.at(sums, labels, values)
        return sums

    mass = by_cluster(cells.weights)
    parts = (cells.weights / mass[labels])[:, None]  # of its own cluster, that each cell is
    middles = by_cluster(parts * means)
    # Earlier noise placed the anchors, and so decided which rows are clipped. A cell's mean squared
    # offset is near 1 if most of them are.
    squares = np.clip(noisy_sums(sketch).squares[cells.places] / cells.weights, 0, 1)
    clipping = _CLIPPING / d**2 * features.radii[cells.places] * squares**3
    # A centre moves with the errors of its cells' means, and with the noise on their counts.
    of_means = parts * np.hypot(cells.mean_errors, clipping)[:, None] * space.scale
    of_counts = (cells.weight_errors / mass[labels])[:, None] * (means - middles[labels])
    errors = np.sqrt(by_cluster(of_means**2 + of_counts**2))
    # A share is a cluster's count over the total, of which that count is a part.
    shares, own = mass / total, by_cluster(cells.weight_errors**2)
    share_errors = np.sqrt((1 - shares) ** 2 * own + shares**2 * (own.sum() - own)) / total

    # Centres that have to share a cell are guesses, somewhere within it.
    for guessed in np.flatnonzero(mass == 0):
        cell = np.nan_to_num(distances[:, guessed], nan=np.inf).argmin()
        both = [guessed, labels[cell]]
        errors[both] = np.maximum(errors[both], cells.spreads[cell] * space.scale / np.sqrt(d))
        share_errors[both] = np.maximum(share_errors[both], cells.weights[cell] / total / 4)
    if centers.objective.cosine:
        lengths = np.linalg.norm(middles, axis=1, keepdims=True)
        errors /= np.where(lengths > 0, lengths, 1.0)
    return NoiseErrors(errors, share_errors)


def wave_errors(
    sketch: Sketched, centers: np.ndarray, weights: np.ndarray, spreads: np.ndarray
) -> NoiseErrors:
    """For centres that were decoded from a private Fourier sketch.

    Each cluster is taken for a round Gaussian whose mean squared radius, in working units, is in
    `spreads`. The errors are those of a least-squares fit of these Gaussians to the sketch.
    """
    space, measurements = sketch.features.space, Measurements.of(sketch)
    frequencies, (k, rank) = measurements.frequencies, (len(centers), measurements.rank)
    added = np.maximum(measurements.noise - measurements.sampling - measurements.overtones, 1e-30)
    variances, weights = np.maximum(spreads, 1e-12) / rank, np.maximum(weights, 1e-9)
    squares = np.sum(frequencies**2, axis=0)
    waves = np.exp(1j * space.to_working(centers) @ frequencies - np.outer(variances, squares) / 2)
    waves *= weights[:, None] * np.sqrt(2 / added)

    def slopes(cluster: int) -> np.ndarray:
        """By its centre in its own deviations, and by the logarithms of its weight and variance."""
        variance = variances[cluster]
        factors = np.vstack([1j * np.sqrt(variance) * frequencies, squares**0, -variance * squares])
        found = factors * waves[cluster]
        return np.hstack([found.real, found.imag])

    width = rank + 2
    together = k if k * width <= _MOST_JOINT_UNKNOWNS else 1
    blocks = []
    for start in range(0, k, together):
        matrix = np.vstack([slopes(cluster) for cluster in range(start, start + together)])
        # Adding the identity keeps the error of a cluster that noise hides within its own size.
        blocks.append(np.linalg.inv(matrix @ matrix.T + np.eye(len(matrix))))
    of_points = np.concatenate([np.diag(block) for block in blocks]).reshape(k, width)[:, :rank]
    of_points = of_points * variances[:, None]
    if space.basis is not None:
        of_points = of_points @ space.basis.T**2
    # The shares are the weights over their sum.
    of_logs = block_diag(*(block[rank::width, rank::width] for block in blocks))
    change = np.diag(weights) - np.outer(weights, weights)
    share_variances = np.sum(change @ of_logs * change, axis=1)
    excess = _OTHER_NOISE * (1 + _FREE_SHAPE / rank)
    return NoiseErrors(
        excess * np.sqrt(of_points) * space.scale, excess * np.sqrt(np.maximum(share_variances, 0))
    )
