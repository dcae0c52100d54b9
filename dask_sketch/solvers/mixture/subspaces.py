"""Unions of subspaces, as mixtures of probabilistic principal components."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.features.base import Sketched
from dask_sketch.solvers.fourier.elliptical import fit_atoms
from dask_sketch.solvers.fourier.kmeans import measurements_for
from dask_sketch.solvers.fourier.measurements import Measurements, left_out_variance, to_data
from dask_sketch.solvers.fourier.synthetic import is_drowned, stand_in_rows

_STARTS, _SEEDS = 12, 6  # and neighbourhoods tried for each subspace of a start
_TRIAL_ROWS = 2000  # starts are compared on these, and only the best sees all the rows
_THIN = 30  # variance along a subspace over that across it, below which crossing ones blur
_CROWDED = 16  # columns, up to which a sketch resolves many full Gaussians
_RESOLUTION = 0.1  # the least variance that a sketch shows, in squared radians of its phase
_FLOOR = 1e-10  # of the mean variance: distances from a subspace are differences of squares


@dataclass(frozen=True)
class Subspaces:
    """Gaussians with `variances` (k, q) along `bases` (k, q, d), and `noise` (k,) across them."""

    weights: np.ndarray
    means: np.ndarray
    bases: np.ndarray
    variances: np.ndarray
    noise: np.ndarray

    def joint(self, rows: np.ndarray) -> np.ndarray:
        """log(weight × density), up to a constant, with shape (k, n)."""
        k, q, d = self.bases.shape
        origin = self.weights @ self.means
        rows, means = rows - origin, self.means - origin
        along = (self.bases.reshape(k * q, d) @ rows.T).reshape(k, q, -1)
        along = np.square(along - self.bases @ means[:, :, None])
        squares = np.einsum("nd,nd->n", rows, rows) - 2 * means @ rows.T
        across = squares + np.sum(means**2, axis=1)[:, None] - along.sum(axis=1)
        distances = across / self.noise[:, None] + np.einsum(
            "kqn,kq->kn", along, 1 / self.variances
        )
        volumes = np.log(self.variances).sum(axis=1) + (d - q) * np.log(self.noise)
        return (np.log(self.weights + 1e-300) - volumes / 2)[:, None] - distances / 2

    def take(self, chosen: np.ndarray) -> Subspaces:
        return Subspaces(*(part[chosen] for part in vars(self).values()))


def _tidy(model: Subspaces) -> Subspaces:
    """Heaviest first, and each direction with its largest entry positive."""
    signs = np.where(model.bases.max(axis=2) >= -model.bases.min(axis=2), 1.0, -1.0)
    model = replace(model, bases=model.bases * signs[:, :, None])
    return model.take(np.argsort(-model.weights, kind="stable"))


def _maximize(
    points: np.ndarray, shares: np.ndarray, bases: np.ndarray, floor: float, rounds: int = 1
) -> Subspaces:
    """The M step for `shares` (k, n) that sum to one, by subspace iteration from `bases`."""
    (k, q, d), n = bases.shape, len(points)
    shares = shares + 1e-15 / n  # a subspace with no points takes on the whole cloud
    weights = shares.sum(axis=1)
    shares /= weights[:, None]
    means = shares @ points

    def scores(bases: np.ndarray) -> np.ndarray:
        return (bases.reshape(k * q, d) @ points.T).reshape(k, q, n) - bases @ means[:, :, None]

    for _ in range(rounds):
        images = ((scores(bases) * shares[:, None]).reshape(k * q, n) @ points).reshape(k, q, d)
        bases = np.linalg.qr((images + floor * bases).mT)[0].mT
    along = scores(bases)
    variances, axes = np.linalg.eigh((along * shares[:, None]) @ along.mT)
    whole = shares @ np.einsum("nd,nd->n", points, points) - np.sum(means**2, axis=1)
    noise = np.maximum(whole - variances.sum(axis=1), 0) / max(d - q, 1)
    # A few points always lie on a subspace, so each is also given some of the common noise.
    pull = (q + 2) / (q + 2 + n * weights)
    noise = (1 - pull) * noise + pull * (weights @ noise) + floor
    variances = np.maximum(variances[:, ::-1], noise[:, None])
    return Subspaces(weights, means, axes[:, :, ::-1].mT @ bases, variances, noise)


def _improved(
    model: Subspaces, points: np.ndarray, weights: np.ndarray, floor: float, steps: int
) -> tuple[Subspaces, float]:
    """Up to `steps` of EM, and the mean log density before the last."""
    weights, score = weights / weights.sum(), -np.inf
    for _ in range(steps):
        joint = model.joint(points)
        top = joint.max(axis=0)
        shares = np.exp(np.maximum(joint - top, -60))
        total = shares.sum(axis=0)
        previous, score = score, float(weights @ (top + np.log(total)))
        model = _maximize(points, shares * (weights / total), model.bases, floor)
        if abs(score - previous) < 1e-3:
            break
    return model, score


def _seeded(
    points: np.ndarray, weights: np.ndarray, k: int, q: int, floor: float, rng: np.random.Generator
) -> Subspaces:
    """Subspaces through small neighbourhoods, each drawn where those before leave most."""
    n, d = points.shape
    lengths = np.einsum("nd,nd->n", points, points)
    fewest = min(3 * q + 3, n)
    size = int(fewest * max(n / (2 * k * fewest), 1) ** rng.random())
    gaps, found = np.full(n, lengths.max() + floor), []
    for _ in range(k):
        chances = weights * np.sqrt(gaps)
        seeds = points[rng.choice(n, _SEEDS, p=chances / chances.sum())]
        near = np.argpartition(lengths - 2 * seeds @ points.T, size - 1, axis=1)[:, :size]
        shares = np.repeat(np.eye(_SEEDS), size, axis=1) / near.size
        trials = _maximize(points[near.ravel()], shares, rng.normal(size=(_SEEDS, q, d)), floor, 3)
        along = trials.bases @ points.T - trials.bases @ trials.means[:, :, None]
        across = lengths - 2 * trials.means @ points.T + np.sum(trials.means**2, axis=1)[:, None]
        across = np.minimum(np.maximum(across - np.sum(along**2, axis=1), floor), gaps)
        best = int(np.argmin(np.sqrt(across) @ weights))
        gaps = across[best]
        found.append((trials.bases[best], trials.means[best]))
    bases, means = map(np.stack, zip(*found, strict=True))
    # A neighbourhood shows which way a subspace lies, but not how far it reaches.
    noise, reach = np.full(k, gaps.mean() / max(d - q, 1)), lengths.mean() + floor
    return Subspaces(np.full(k, 1 / k), means, bases, np.full((k, q), reach), noise)


def fit_subspaces(
    rows: np.ndarray, weights: np.ndarray, k: int, q: int, rng: np.random.Generator
) -> Subspaces:
    """`k` subspaces of dimension `q` for weighted rows, by EM from many starts."""
    order = rng.permutation(len(rows))
    rows, weights = rows[order], weights[order] / weights[order].sum()
    center = weights @ rows
    unit = float(np.sqrt(np.mean(weights @ np.square(rows - center)))) or 1.0
    points, end = (rows - center) / unit, max(_TRIAL_ROWS, 30 * k * (q + 1))
    some = points[:end], weights[:end]
    starts = (_seeded(*some, k, q, _FLOOR, rng) for _ in range(_STARTS if k > 1 else 1))
    trials = sorted((_improved(s, *some, _FLOOR, 12) for s in starts), key=lambda fit: -fit[1])
    finished = (_improved(model, *some, _FLOOR, 50) for model, _ in trials[:3])
    best, score = max(finished, key=lambda fit: fit[1])
    for _ in range(k if k > 2 else 0):  # with many, every start misses one and doubles another
        trial, found = _improved(_swapped(best, *some, rng), *some, _FLOOR, 15)
        best, score = (trial, found) if found > score + 1e-3 else (best, score)
    best = _improved(best, points, weights, _FLOOR, 30)[0]
    spreads = best.variances * unit**2, best.noise * unit**2
    return _tidy(Subspaces(best.weights, best.means * unit + center, best.bases, *spreads))


def _swapped(
    model: Subspaces, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Subspaces:
    """`model` without its least needed subspace, and with two in place of a thick one."""
    k, q, _ = model.bases.shape
    joint = model.joint(points)
    labels, top = joint.argmax(axis=0), np.partition(joint, -2, axis=0)[-2:]
    spare = np.argmin(np.bincount(labels, weights * (top[1] - top[0]), k))
    chances = np.bincount(labels, weights, k) * model.noise * (np.arange(k) != spare)
    if not chances.any():
        return model
    thick = rng.choice(k, p=chances / chances.sum())
    own = labels == thick
    pair = _seeded(points[own], weights[own], 2, q, _FLOOR, rng)
    pair = replace(pair, weights=np.full(2, model.weights[thick] / 2))
    rest = model.take(np.delete(np.arange(k), np.array([spare, thick])))
    both = Subspaces(
        *map(np.concatenate, zip(vars(rest).values(), vars(pair).values(), strict=True))
    )
    return replace(both, weights=both.weights / both.weights.sum())


def decode_subspaces(sketch: Sketched, k: int, q: int, rng: np.random.Generator) -> Subspaces:
    """`k` subspaces from a Fourier sketch, for rows that are divided by its `space.scale`."""
    measurements, space = measurements_for(sketch, k, "Subspace clustering"), sketch.features.space
    rank = measurements.rank
    if q >= rank:
        raise ValueError(
            f"The sketch holds only {rank} directions, too few for dimension={q}. Fit the data."
        )
    atoms = fit_atoms(measurements, k, q, rng, gaussian=True)[0]
    _, lengths, bases = np.linalg.svd(atoms.loadings, full_matrices=False)
    # A thin subspace's own thickness is poorly resolved, and would decide the labels if too small.
    resolved = _RESOLUTION / np.square(measurements.frequencies).sum(axis=0).max()
    noise = np.maximum(2 * atoms.deviations[:, 0] ** 2, resolved)
    noise = (noise + atoms.weights @ noise) / 2
    variances = 2 * lengths**2 + noise[:, None]
    if space.basis is not None:
        rest = float(np.sum(left_out_variance(sketch) / space.scale**2))
        bases = np.linalg.qr(space.basis.astype(float) @ bases.mT)[0].mT
        noise = (noise * (rank - q) + rest) / (space.n_columns - q)
    means = to_data(sketch, atoms.means) / space.scale
    model = _tidy(Subspaces(atoms.weights, means, bases, variances, noise))
    if _is_thick(model) and rank <= _CROWDED:
        # Rows that are far from Gaussian within their subspaces need several Gaussians for each.
        rows, weights = stand_in_rows(sketch, measurements, k, rng)
        model = fit_subspaces(rows / space.scale, weights, k, q, rng)
    _check(sketch, measurements, model)
    return model


def _is_thick(model: Subspaces) -> bool:
    heavy = model.weights > 0.2 / len(model.weights)
    return bool((model.variances[:, -1] < _THIN * model.noise)[heavy].any())


def _check(sketch: Sketched, measurements: Measurements, model: Subspaces) -> None:
    """Warn, at most once, if the sketch is unfit for these subspaces."""
    (k, q, _), rank, size = model.bases.shape, measurements.rank, measurements.size
    unknowns = k * (q + 1) * rank
    if sketch.features.space.basis is not None and k * (q + 1) > rank + 1:
        warn(
            f"The sketch holds only {rank} leading directions, and these subspaces may span more. "
            "Fit the data itself, without privacy."
        )
    elif size < 4 * unknowns:
        warn(
            f"The sketch is too small for this model: it has {size:,} features. Sketch the data "
            f"again with size={8 * unknowns}, or ask for a simpler model."
        )
    elif sketch.privacy is not None and is_drowned(measurements, unknowns):
        warn(
            f"The sketch is too noisy to place {k} subspaces. Ask for fewer, use more rows, or "
            "raise epsilon (with delta above zero, for Gaussian noise)."
        )
    elif k > 1 and _is_thick(model):
        warn(
            f"As far as this sketch resolves, the rows do not lie close to {k} subspaces of "
            f"dimension {q}. Try other numbers, or fit the data itself, which resolves far more."
        )
