"""CL-AMP: k-means centres by approximate message passing, with restarts."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from dask_sketch.progress import progress
from dask_sketch.solvers.fourier.gamp import Messages, prior_variance
from dask_sketch.solvers.fourier.isotropic import Clusters, Outline, PackedFeatures
from dask_sketch.solvers.fourier.measurements import Measurements

_RUNS = 10  # message passing from a poor start stalls, so it starts again
_SWEEPS = 200  # a cap, for runs that oscillate
_DAMPINGS = (0.3, 0.2, 0.4)  # fresh runs take these in turn


def amp(measurements: Measurements, k: int, rng: np.random.Generator) -> Clusters:
    """The best of several runs. They end early once only noise is left of the sketch."""
    packed = PackedFeatures(measurements)
    outline = packed.outline(k)
    precision = packed.precision(k)
    only_noise = packed.size - k * (packed.rank + 2) / 4 + 2 * np.sqrt(packed.size)
    best, least, repair, fresh = None, np.inf, False, 0
    with progress("CL-AMP") as report:
        for run in range(_RUNS):
            if best is not None and repair and k > 2:
                messages = Messages(packed, outline, *_repaired(best, rng), _DAMPINGS[0])
            else:
                damping = _DAMPINGS[fresh % len(_DAMPINGS)]
                messages = Messages(packed, outline, *_scattered(outline, k, rng), damping)
                fresh += 1
            found = _converge(messages, report, run)
            errors = None if found is None else packed.errors(found)
            misfit = np.inf if errors is None else float(errors @ precision)
            repair = misfit < 0.95 * least or not repair
            if errors is not None and misfit < least:
                best, least = found, misfit
                if errors @ (1 / packed.noise) < only_noise:
                    break
    return packed.checked(best, outline, "CL-AMP")


def _converge(messages: Messages, report: Callable[[float], None], run: int) -> Clusters | None:
    """Where the sweeps lead, or None if that is to infinity."""
    with np.errstate(all="ignore"):
        for sweep in range(_SWEEPS):
            try:
                settled = messages.sweep()
            except np.linalg.LinAlgError:
                return None
            if not all(np.isfinite(part).all() for part in messages.clusters):
                return None
            if settled:
                break
            report((run + sweep / _SWEEPS) / _RUNS)
    return messages.clusters


def _scattered(outline: Outline, k: int, rng: np.random.Generator) -> tuple[Clusters, np.ndarray]:
    """Equal clusters at random places, and the uncertainty of knowing nothing."""
    prior = prior_variance(outline)
    centers = outline.mean + 0.5 * np.sqrt(prior) * rng.standard_normal((k, len(prior)))
    start = Clusters(centers, np.full(k, 1 / k), np.full(k, outline.within))
    return start, np.full(k, prior.mean())


def _repaired(clusters: Clusters, rng: np.random.Generator) -> tuple[Clusters, np.ndarray]:
    """Merge two clusters that are alike and split a wide one, as a stuck run usually needs."""
    centers, weights, variances = (part.copy() for part in clusters)
    k, rank = centers.shape
    # Ward's cost of each merge. Jitter lets a second repair try something else.
    costs = cdist(centers, centers, "sqeuclidean") / np.add.outer(1 / weights, 1 / weights)
    costs *= rng.lognormal(0, 0.5, (k, k))
    np.fill_diagonal(costs, np.inf)
    pair = list(np.unravel_index(costs.argmin(), costs.shape))
    kept, freed = pair
    centers[kept] = np.average(centers[pair], axis=0, weights=weights[pair])
    weights[kept] = weights[pair].sum()
    losses = weights * variances * rng.lognormal(0, 0.3, k)
    losses[pair] = -1
    wide = losses.argmax()
    halves = [wide, freed]
    uncertainty = np.full(k, 0.1 * np.median(variances))
    uncertainty[halves] = variances[wide]
    offset = 0.5 * np.sqrt(variances[wide]) * rng.standard_normal(rank)
    centers[halves] = centers[wide] + [offset, -offset]
    weights[halves] = weights[wide] / 2
    variances[halves] = min(variances[wide], np.median(variances))
    return Clusters(centers, weights, variances), uncertainty
