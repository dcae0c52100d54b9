"""Whether a sketch can bear the model asked of it, and if not, what to do about it."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dask_sketch.clustering.points import Points
from dask_sketch.errors import warn
from dask_sketch.features.base import Sketched
from dask_sketch.features.sampling import Sampling
from dask_sketch.solvers.fourier.measurements import Measurements
from dask_sketch.solvers.fourier.partition import Partition

_MOST_EXCESS = 0.25  # the share that noise may add to the loss without a warning
_WIDEST = 3e8  # the data's variance, in squared radians of phase, that float32 can take in
# On real tables and images, the loss is 3 to 7% above Lloyd's at k = 100, and 15 to 25% at 256.
_MANY_CLUSTERS, _TOO_MANY_CLUSTERS = 64, 128
_FEW_CLUSTERS = 16  # these lie along the leading directions even in sentence embeddings
_CHECK_WORK = 1e7  # features of sampled rows, which keeps the check of a sample to milliseconds


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def expected_residual(measurements: Measurements) -> float:
    """The residual that the true distribution would leave: the sketch's noise."""
    return float(np.sqrt(np.mean(measurements.noise)))


def check_fit(
    measurements: Measurements,
    weights: np.ndarray,
    centers: np.ndarray,
    spreads: np.ndarray,
    *,
    unknowns: int,
    private: bool,
    outgrown: bool = False,
) -> None:
    """Warn, at most once, if the sketch is unfit for these clusters.

    `spreads` are their mean squared radii, and `unknowns` counts the numbers to be learned.
    `outgrown` is what `cells_do_better` found.
    """
    k, rank, size = len(weights), measurements.rank, measurements.size
    radii = np.linalg.norm(measurements.frequencies, axis=0)
    within = float(weights @ spreads)
    whole = within + float(weights @ np.sum((centers - weights @ centers) ** 2, axis=1))
    if measurements.variance is not None:
        whole = float(measurements.variance.sum())
    if k == 1 or whole == 0:
        return
    anew = "Sketch this data without `features=`, so that the scale is chosen for it."
    # A frequency sees a cluster if its phase varies by about one radian across it.
    too_coarse = np.quantile(radii, 0.9) * np.sqrt(whole / rank) < 0.5
    too_fine = np.median(radii) * np.sqrt(_typical(weights, spreads) / rank) > 5
    excess = _noise_excess(measurements, radii, weights, spreads) / max(within, 1e-3 * whole)
    signal = np.mean(np.abs(measurements.values) ** 2 / _added_noise(measurements))
    noisy = excess > _MOST_EXCESS or signal < 1 + 4 / np.sqrt(size)
    if size < 1.5 * unknowns:
        warn(
            f"The sketch is too small for this model: it has {size:,} features. Sketch the data "
            f"again with k={k} and size={8 * unknowns}, or ask for a simpler model."
        )
    elif private and (noisy or too_coarse or too_fine):
        warn(
            f"The sketch is too noisy to place {k} clusters. Ask for fewer, use more rows or "
            "tighter bounds, or raise epsilon (with delta above zero, for Gaussian noise)."
        )
    elif np.median(radii) ** 2 * whole > _WIDEST and np.abs(measurements.values).max() > 0.5:
        warn(
            "Some rows lie so far from the rest that the sketch may blur the others together. If "
            "they are fill values, make them NaN; otherwise clip them, or use refine=3."
        )
    elif too_coarse:
        warn(f"The sketch is at the wrong scale: its map was made for far wider data. {anew}")
    elif too_fine:
        warn(f"The sketch is at the wrong scale: its map was made for far narrower data. {anew}")
    elif outgrown and not private:
        warn(
            f"A Fourier sketch places {k:,} clusters of such data poorly, and a cell sketch does "
            'far better. Sketch the data with kind="cells", or fit KMeans to the data itself.'
        )
    elif noisy:
        warn(
            f"The sketch is too noisy to place {k} clusters. Ask for fewer, or sketch the data "
            'with subsample=None and kind="fourier", or with a larger `size`.'
        )


def cells_do_better(
    measurements: Measurements, partition: Partition, residual: np.ndarray, rest: float
) -> bool:
    """Whether there are too many clusters, or too many directions that matter, for this sketch.

    `residual` is what the density leaves, and `rest` the variance outside the sketch's basis.
    """
    k, spreads = len(partition.weights), partition.spreads
    if k <= _FEW_CLUSTERS:
        return False
    unseen = rest / (rest + float(partition.weights @ spreads) or 1.0)
    # Clusters that are Gaussians leave a residual well under the sampling noise.
    gaussian = np.mean(np.abs(residual) ** 2 / measurements.noise) < 0.5
    gaps = KDTree(partition.centers).query(partition.centers, [2])[0][:, 0]
    overlapping = np.median(gaps**2) < 2 * np.median(spreads)
    return bool(
        k > (_TOO_MANY_CLUSTERS if gaussian else _MANY_CLUSTERS)
        or (unseen > 0.2 and k > measurements.rank + 1)  # the centres span more than the basis
        or (unseen > 0.5 and overlapping)  # as in embeddings, where every direction tells a little
    )


def _typical(weights: np.ndarray, spreads: np.ndarray) -> float:
    """The spread of the cluster of the median row, which far outliers do not move."""
    return float(np.quantile(spreads, 0.5, weights=weights, method="inverted_cdf"))


def _added_noise(measurements: Measurements) -> np.ndarray:
    """The variance by which the values stray from the sketch of the very rows that were read."""
    return np.maximum(measurements.noise - measurements.sampling - measurements.overtones, 1e-30)


def _noise_excess(
    measurements: Measurements, radii: np.ndarray, weights: np.ndarray, spreads: np.ndarray
) -> float:
    """The loss that noise adds by displacing the centres, from their Fisher information."""
    rank = measurements.rank
    noise = _added_noise(measurements)
    excess = 0.0
    for weight, spread in zip(weights, spreads, strict=True):
        seen = np.exp(-np.minimum(spread / rank * radii**2, 700))
        information = 2 * weight**2 * (seen * radii**2 / noise).sum() / rank
        # A centre that is lost costs its rows no more than a few times their spread.
        excess += weight * min(rank / (information + 1e-300), 4 * spread)
    return excess


def residuals(sketch: Sketched, points: Points, rng: np.random.Generator) -> tuple[float, float]:
    """How far a sketch of the sample is from that of all the rows, and how far chance would be."""
    features: Any = sketch.features
    count = int(np.clip(min(_CHECK_WORK / features.size, len(points) / 32), 32, 2048))
    chosen: Any = rng.choice(len(points), count, p=points.weights / points.weights.sum())
    keys = np.arange(count, dtype=np.uint64)
    # If the pass drew blocks, drawing all but one spares compiling the kernel for every feature.
    drawn = np.ptp(sketch._rows_per_feature) > 0
    sampling = Sampling(
        (features.operator.blocks.count - 1) * features.operator.width if drawn else None
    )
    theirs = features._values(features._accumulate(points.values[chosen], None, keys, sampling))
    mine, noise = sketch._characteristic()
    chance = noise + np.maximum(1 - np.abs(mine) ** 2, 0.0) / count
    return float(np.sqrt(np.mean(np.abs(mine - theirs) ** 2))), float(np.sqrt(chance.mean()))
