"""Fit a mixture by growing it: split atoms that hide structure, and add those that are missing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_sketch.progress import progress
from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.mixture.gaussians import Mixture

_GROWTH = 0.5  # the share of new atoms in a round
_INSERTED = 0.3  # the share of those that come from candidates, not from splitting
_SPLIT_OFFSET = 0.7  # in standard deviations
_TOLERANCE = 0.005  # loose, since the next split moves the atoms again
_STEEP = 0.4
_MOST_RENEWALS = 16  # a cap, for sketches whose noise makes every swap look like a gain
_WORTH_RENEWING = 0.8  # a round that leaves more of the model's error than this was idle
_MOST_IDLE = 2  # in a row; new atoms are placed by chance, so one idle round means little
_WIDE = 25  # squared radians of phase across an atom, which only the lowest frequencies then see
_LIGHT = 0.2  # of the mean weight
_HAZE_MARGIN = 3  # the error grows by orders of magnitude if real outliers are dropped
_SIGNIFICANT = 3.0  # standard deviations of the error by which a new atom must stand out
_GENERATIONS = 2  # of candidates drawn near the best so far, whose peaks are narrow
_PARENTS = 8  # several, so that one false peak does not draw every candidate


@dataclass(frozen=True)
class GrowthEffort:
    """How hard to search."""

    steps: int = 40  # evaluations after each round of growth
    final_steps: int = 200
    candidates: int = 256  # places tried for a missing atom in each round; zero only splits
    renewals: int = 2  # rounds, at full size, that replace the least useful atoms


def grow(
    misfit: Misfit, mixture: Mixture, most: int, effort: GrowthEffort, rng: np.random.Generator
) -> Mixture:
    """`mixture` with up to `most` atoms: fewer, if those leave nothing but noise."""
    misfit.reweigh(mixture)
    mixture = misfit.polish(mixture, 15, _TOLERANCE)
    renewals = effort.renewals if most > 1 else 0
    settled = misfit.reweigh(mixture)
    with progress("decoding") as report:
        while not settled and (len(mixture) < most or renewals):
            if len(mixture) >= most:
                renewals -= 1
                mixture = prune(misfit, mixture, max(1, most // 6))
            size = min(most, len(mixture) + max(int(len(mixture) * _GROWTH), min(len(mixture), 4)))
            mixture = enlarge(misfit, mixture, size, effort.candidates, rng)
            for _ in range(3):  # while the error falls steeply, more atoms would only fit noise
                before = misfit.level
                mixture = misfit.polish(mixture, effort.steps, _TOLERANCE)
                settled = misfit.reweigh(mixture)
                if settled or misfit.level > _STEEP * before:
                    break
            report(size / most * (3 + effort.renewals - renewals) / (8 + effort.renewals))
        return finish(misfit, mixture, effort.final_steps // (4 if settled else 1))


def renew(
    misfit: Misfit, mixture: Mixture, effort: GrowthEffort, rng: np.random.Generator
) -> Mixture:
    """Move the least useful atoms to where they are missed, for as long as that pays.

    Growth leaves some atoms across two tight clusters, while others share one.
    """
    size, idle = len(mixture), 0
    for _ in range(_MOST_RENEWALS):
        if misfit.reweigh(mixture) or not (before := misfit.level):
            break
        fewer = prune(misfit, mixture, size // 5)
        trial = enlarge(misfit, fewer, size, effort.candidates, rng)
        trial = finish(misfit, trial, effort.final_steps)
        if misfit.level < before:
            mixture = trial
        idle = idle + 1 if misfit.level > _WORTH_RENEWING * before else 0
        if idle == _MOST_IDLE:
            break
    return _without_haze(misfit, mixture, effort)


def _without_haze(misfit: Misfit, mixture: Mixture, effort: GrowthEffort) -> Mixture:
    """Drop light, wide atoms if the rest fit as well without them.

    Such atoms soak up the others' errors, and would then claim centres.
    """
    misfit.reweigh(mixture)
    allowed = _HAZE_MARGIN * (misfit.level + float(np.median(misfit.noise)))
    wide = mixture.variances.max(axis=1) * misfit.knee > _WIDE
    haze = wide & (mixture.weights < _LIGHT / len(mixture))
    if haze.any():
        trial = finish(misfit, mixture.take(~haze), 2 * effort.final_steps)
        if misfit.level < allowed:
            return trial
        misfit.reweigh(mixture)
    return mixture


def finish(misfit: Misfit, mixture: Mixture, steps: int) -> Mixture:
    """Polish, with the features weighed anew half way and at the end."""
    for _ in range(2):
        mixture = misfit.polish(mixture, steps // 2, _TOLERANCE / 2)
        misfit.reweigh(mixture)
    return mixture


def single(misfit: Misfit) -> Mixture:
    """One Gaussian with the data's moments, or with those that the feature map expected."""
    mean, variance = np.zeros(misfit.rank), np.ones(misfit.rank)
    if misfit.mean is not None:
        mean, variance = misfit.mean, misfit.axes**2 @ misfit.variance
    roots = misfit.form.from_deviations(np.sqrt(variance)[None])
    return Mixture(np.ones(1), mean[None], roots, misfit.form)


def enlarge(
    misfit: Misfit, mixture: Mixture, size: int, candidates: int, rng: np.random.Generator
) -> Mixture:
    """`mixture` with `size` atoms, ready to be polished."""
    wanted = int((size - len(mixture)) * _INSERTED + 0.5)
    if candidates and wanted:
        mixture = insert(misfit, mixture, wanted, candidates, rng)
    while len(mixture) < size:
        mixture = split(misfit, mixture, min(size - len(mixture), len(mixture)))
    return mixture


def split(misfit: Misfit, mixture: Mixture, count: int) -> Mixture:
    """Halve the `count` atoms that hold the most variance.

    Each parts along a direction in which it is wide, and in which the residual asks it to widen.
    """
    chosen = np.argsort(-mixture.weights * mixture.variances.sum(axis=1), kind="stable")[:count]
    atoms = misfit.atoms(mixture.means[chosen], mixture.roots[chosen])
    atoms *= (misfit.model(mixture) - misfit.target) * misfit.root_precision**2
    pulls = atoms.reshape(count, len(misfit.table), 2, -1).sum(axis=2).reshape(count, -1)
    factors = misfit.form.factors(mixture.roots[chosen], misfit.rank)
    # The misfit's gradient in each full covariance, in coordinates that whiten the atom.
    wanted = np.stack([(misfit.frequencies * pull) @ misfit.frequencies.T for pull in pulls])
    both = _unit(factors.mT @ wanted @ factors) + _unit(factors.mT @ factors)
    offsets = _SPLIT_OFFSET * (factors @ np.linalg.eigh(both)[1][:, :, -1:])[:, :, 0]
    weights, means, roots = mixture.weights.copy(), mixture.means.copy(), mixture.roots.copy()
    weights[chosen] /= 2
    means[chosen] += offsets
    for atom, offset in zip(chosen, offsets, strict=True):
        roots[atom] = misfit.form.narrowed(roots[atom], offset)
    halves = Mixture(weights, means, roots, misfit.form)
    return halves.join(weights[chosen], means[chosen] - 2 * offsets, roots[chosen])


def _unit(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices, scaled so that the largest eigenvalue in size is one."""
    sizes = np.abs(np.linalg.eigvalsh(matrices)).max(axis=1)
    return matrices / (sizes[:, None, None] + 1e-300)


def prune(misfit: Misfit, mixture: Mixture, count: int) -> Mixture:
    """Drop the `count` atoms that the others can best stand in for, and pass on their weight."""
    present = misfit.atoms(mixture.means, mixture.roots)
    model = mixture.weights.astype(np.float32) @ present
    present = misfit.contrasts(present, mixture.means, model).astype(float)
    gram = present @ present.T
    gram += mixture.weights @ np.diag(gram)  # which keeps the weights' sum at one
    inverse = np.linalg.inv(gram + np.diag(1e-7 * np.diag(gram) + 1e-9))
    weights, kept = np.maximum(mixture.weights, 1e-12), np.ones(len(mixture), bool)
    for _ in range(count):
        ease = np.maximum(np.diag(inverse), 1e-200)
        worst = int(np.argmin(np.where(kept, weights**2 / ease, np.inf)))
        column = inverse[:, worst] / ease[worst]
        weights = np.maximum(weights - weights[worst] * column, weights / 4)
        inverse = inverse - np.outer(column, inverse[worst])
        kept[worst] = False
    return Mixture(weights, mixture.means, mixture.roots, mixture.form).take(kept)


class _Pool(NamedTuple):
    """Candidate atoms, one in each row of every field."""

    means: np.ndarray
    deviations: np.ndarray
    trial: np.ndarray  # the candidate's sketch, weighted as the misfit is
    shared: np.ndarray  # its coordinates in the span of the present atoms
    norms: np.ndarray  # its squared length
    left: np.ndarray  # its squared length outside that span
    match: np.ndarray  # the product of that outer part with the residual


def insert(
    misfit: Misfit, mixture: Mixture, count: int, candidates: int, rng: np.random.Generator
) -> Mixture:
    """Add up to `count` atoms that splitting cannot reach, such as outliers and remote clusters.

    They are chosen by orthogonal least squares against the present ones. Half the `candidates` are
    scattered widely. The rest are bred from the best of those, so that a vague, wide atom over
    something missing closes in on it.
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

    def score(means: np.ndarray, deviations: np.ndarray) -> _Pool:
        atoms = misfit.atoms(means, misfit.form.from_deviations(deviations))
        trial = misfit.contrasts(atoms, means, model)
        shared = (trial @ present.T) @ whiten.T
        norms = np.einsum("cj,cj->c", trial, trial).astype(float) + 1e-9
        left = np.maximum(norms - (shared**2).sum(axis=1), 1e-4 * norms)
        match = trial @ residual - shared @ explained
        return _Pool(means, deviations, trial, shared, norms, left, match)

    pool = score(*_scatter(misfit, mixture, candidates // 2, rng))
    for _ in range(_GENERATIONS):
        ranked = np.argsort(-pool.match / np.sqrt(pool.left), kind="stable")
        pool = _Pool(*(part[ranked[: max(2 * count, 3 * _PARENTS)]] for part in pool))
        parents = np.arange(candidates // (2 * _GENERATIONS)) % _PARENTS
        means, deviations = pool.means[parents], pool.deviations[parents]
        means = means + deviations * rng.standard_normal(means.shape) / misfit.rank**0.25
        deviations = deviations * np.exp(rng.uniform(-1.2, 0.2, (len(parents), 1)))
        children = score(_within_box(misfit, means), deviations)
        pool = _Pool(*(np.concatenate(pair) for pair in zip(pool, children, strict=True)))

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
