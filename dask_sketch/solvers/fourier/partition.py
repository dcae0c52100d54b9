"""The best k centres for a known mixture, by Lloyd's algorithm on points drawn from it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dask_sketch.kernels.atoms import tiled
from dask_sketch.kernels.small_kmeans import lloyd, seed_centers
from dask_sketch.solvers.mixture.gaussians import Mixture

_MOST_SWAPS = 40  # rounds
_LEAST_GAIN = 1e-3  # of the loss; less is what further Lloyd steps would give anyway


@dataclass(frozen=True)
class Partition:
    """Centres (k, r), each cluster's weight and mean squared radius, and the mean loss."""

    centers: np.ndarray
    weights: np.ndarray
    spreads: np.ndarray
    loss: float


class Cloud:
    """About `count` weighted points that stand in for a mixture, with each atom's mean and spread.

    Light atoms get more than their share, because a far one can carry much of the loss.
    """

    def __init__(self, mixture: Mixture, count: int, rng: np.random.Generator) -> None:
        spread = mixture.weights * mixture.variances.sum(axis=1)
        shares = mixture.weights + spread / (spread.sum() or 1.0) + 0.5 / len(mixture)
        pairs = np.maximum(2, (count / 2 * shares / shares.sum()).astype(int))
        self.origin = mixture.weights @ mixture.means
        parts = []
        for mean, root, size in zip(mixture.means - self.origin, mixture.roots, pairs, strict=True):
            white = rng.standard_normal((size, len(mean)), np.float32)
            deviations = mixture.form.color(root, white / np.sqrt((white**2).mean(axis=0)))
            parts += [mean + deviations, mean - deviations]
        self.points = np.vstack(parts, dtype=np.float32)
        self.weights = np.repeat(mixture.weights / (2 * pairs), 2 * pairs)
        self.tiles = tiled(self.points)

    def seeds(self, k: int, rng: np.random.Generator, medians: bool) -> np.ndarray:
        """Starting centres, by greedy k-means++."""
        draws = rng.random((k, 2 + int(np.log(k))))
        return self.origin + seed_centers(self.tiles, self.points, self.weights, draws, medians)

    def settle(
        self, centers: np.ndarray, steps: int, medians: bool, rest: float = 0.0
    ) -> Partition:
        """Up to `steps` of Lloyd's, or Weiszfeld's for `medians`.

        `rest` is added to every squared distance, for directions that the mixture leaves out.
        """
        moved = np.ascontiguousarray(centers - self.origin)
        weights, spreads, loss = lloyd(
            self.tiles, self.points, self.weights, moved, steps, medians, rest
        )
        return Partition(moved + self.origin, weights, spreads, loss)


def best_partition(
    mixture: Mixture,
    k: int,
    rng: np.random.Generator,
    *,
    medians: bool = False,
    rest: float = 0.0,
    n_rows: float = np.inf,
) -> Partition:
    """Search from many starts on a small cloud, and finish the best few on a large one."""
    # A model of a few rows is not worth many more points than it had rows.
    small = Cloud(mixture, int(min(np.clip(150 * k, 2000, 40 * k + 4000), 10 * n_rows + k)), rng)
    starts = 1 if k == 1 else 16 if k <= 40 else 8
    found = [small.settle(small.seeds(k, rng, medians), 20, medians, rest) for _ in range(starts)]
    found.sort(key=lambda partition: partition.loss)
    large = Cloud(mixture, 6 * len(small.points), rng)
    finished = [large.settle(partition.centers, 30, medians, rest) for partition in found[:3]]
    best = min(finished, key=lambda partition: partition.loss)

    # Among many distinct clusters, every start leaves some with two centres and some with half. It
    # may also miss a far atom that is light.
    count = max(k // 8, 1) * (k > 2)
    for _ in range(_MOST_SWAPS):
        if not count:
            break
        trial = large.settle(_swapped(best, mixture, count, rng), 12, medians, rest)
        if trial.loss > (1 - _LEAST_GAIN) * best.loss:
            count //= 2
        best = min(best, trial, key=lambda partition: partition.loss)
    return best


def _swapped(
    partition: Partition, mixture: Mixture, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The centres, with up to `count` close pairs merged, and as many added in costly clusters."""
    centers, weights = partition.centers.copy(), np.maximum(partition.weights, 1e-300)
    tree = KDTree(partition.centers)
    gaps, others = (part[:, 0] for part in tree.query(centers, [2]))
    shares = weights / (weights + weights[others])
    # A new centre goes on a cluster's worst-served atom, or else cuts the cluster in half.
    lengths, owners = tree.query(mixture.means)
    served, halving = mixture.weights * lengths**2, weights * partition.spreads / centers.shape[1]
    gains = halving.copy()
    np.maximum.at(gains, owners, served)
    costliest = np.argsort(-gains, kind="stable")[:count].tolist()
    taken = set(costliest)
    for moved in np.argsort(shares * weights[others] * gaps**2, kind="stable").tolist():  # Ward's
        if not costliest:
            break
        if {moved, other := others[moved]} & taken:
            continue
        taken |= {moved, other}
        centers[other] += shares[moved] * (centers[moved] - centers[other])
        costly = costliest.pop(0)
        if gains[costly] > halving[costly]:
            centers[moved] = mixture.means[np.argmax(served * (owners == costly))]
        else:
            step = 0.1 * np.sqrt(partition.spreads[costly]) * rng.standard_normal(centers.shape[1])
            centers[moved], centers[costly] = centers[costly] + step, centers[costly] - step
    return centers
