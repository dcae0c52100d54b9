"""The best k centres for a known mixture, by Lloyd's algorithm on points drawn from it."""

from dataclasses import dataclass

import numpy as np

from dask_sketch.decoders.gaussians import Mixture
from dask_sketch.kernels.atoms import tiled
from dask_sketch.kernels.nearest import lloyd, seed_centers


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
    return min(finished, key=lambda partition: partition.loss)
