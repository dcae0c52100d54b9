"""Finding the atoms that splitting cannot reach: small clusters, remote ones and outliers."""

import numpy as np

from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.mixture.gaussians import Mixture

_SIGNIFICANT = 3.0  # standard deviations of the error by which a new atom must stand out
_GENERATIONS = 2  # of candidates drawn near the best so far, whose peaks are narrow
_PARENTS = 8  # several, so that one false peak does not draw every candidate


def insert(
    misfit: Misfit, mixture: Mixture, count: int, candidates: int, rng: np.random.Generator
) -> Mixture:
    """Add up to `count` atoms, by orthogonal least squares against the present ones.

    Half the `candidates` are scattered widely. The rest are bred from the best of those, so that
    a vague, wide atom over something missing closes in on it.
    """
    present = misfit.atoms(mixture.means, mixture.roots)
    model = mixture.weights.astype(np.float32) @ present
    residual = (misfit.target - model) * misfit.root_precision
    present = misfit.contrasts(present, mixture.means, model)
    gram = (present @ present.T).astype(float)
    sizes = np.sqrt(np.diag(gram)) + 1e-6
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    whiten = (vectors / np.sqrt(np.maximum(values, 0) + 1e-4)).T / sizes
    explained = whiten @ (present @ residual)

    def score(means: np.ndarray, deviations: np.ndarray) -> list[np.ndarray]:
        atoms = misfit.atoms(means, misfit.form.from_deviations(deviations))
        trial = misfit.contrasts(atoms, means, model)
        shared = (trial @ present.T) @ whiten.T
        norms = np.einsum("cj,cj->c", trial, trial).astype(float) + 1e-9
        left = np.maximum(norms - (shared**2).sum(axis=1), 1e-4 * norms)
        return [
            means,
            deviations,
            trial,
            shared,
            norms,
            left,
            trial @ residual - shared @ explained,
        ]

    pool = score(*_scatter(misfit, mixture, candidates // 2, rng))
    for _ in range(_GENERATIONS):
        ranked = np.argsort(-pool[-1] / np.sqrt(pool[-2]), kind="stable")
        pool = [part[ranked[: max(2 * count, 3 * _PARENTS)]] for part in pool]
        parents = np.arange(candidates // (2 * _GENERATIONS)) % _PARENTS
        means, deviations = pool[0][parents], pool[1][parents]
        means = means + deviations * rng.standard_normal(means.shape) / misfit.rank**0.25
        deviations = deviations * np.exp(rng.uniform(-1.2, 0.2, (len(parents), 1)))
        children = score(_within_box(misfit, means), deviations)
        pool = [np.concatenate(pair) for pair in zip(pool, children, strict=True)]

    means, deviations, trial, shared, norms, left, match = pool
    picked: list[int] = []
    weights = []
    for _ in range(count):
        gains = match / np.sqrt(left)
        gains[picked] = 0
        best = int(np.argmax(gains))
        if not gains[best] > _SIGNIFICANT:
            break
        picked.append(best)
        weights.append(min(gains[best] / np.sqrt(norms[best]), 0.5 / len(mixture)))
        column = (trial @ trial[best] - shared @ shared[best]) / np.sqrt(left[best])
        match, shared = match - column * gains[best], np.column_stack([shared, column])
        left = np.maximum(left - column**2, 1e-4 * norms)
    roots = misfit.form.from_deviations(deviations)
    return mixture.join(np.array(weights), means[picked], roots[picked])


def _scatter(
    misfit: Misfit, mixture: Mixture, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Means and deviations of Gaussians near the atoms, across the data, and far outside it."""
    parents = rng.choice(len(mixture), count, p=(mixture.weights + 1 / len(mixture)) / 2)
    own, whole = np.sqrt(mixture.variances[parents]), np.sqrt(mixture.moments()[1])
    reach = np.where(rng.random((count, 1)) < 0.5, whole, own)
    steps = reach * np.exp(rng.uniform(-0.5, 1.5, (count, 1))) * rng.standard_normal(own.shape)
    # Outliers tend to stray in one column, and far. Exact variances bear witness to the farthest.
    far, exact = count // 4, misfit.mean is not None
    variance = (misfit.variance if exact else whole**2 @ misfit.axes**2) + 1e-12
    columns = rng.choice(misfit.rank, far, p=variance / variance.sum())
    lengths = np.sqrt(variance[columns]) * np.exp(rng.uniform(0, 5 if exact else 3, far))
    steps[:far] = (lengths * rng.choice([-1, 1], far))[:, None] * misfit.axes.T[columns]
    steps[far : far + far // 2] *= 4
    deviations = np.hypot(
        own * np.exp(rng.uniform(-1, 0.3, (count, 1))), steps * rng.uniform(0, 0.4, (count, 1))
    )
    return _within_box(misfit, mixture.means[parents] + steps), deviations


def _within_box(misfit: Misfit, means: np.ndarray) -> np.ndarray:
    box = misfit.measurements.box
    return means if box is None else np.clip(means @ misfit.axes, *box) @ misfit.axes.T
