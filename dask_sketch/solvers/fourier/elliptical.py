"""Mixtures of elliptical stable laws, fitted to a Fourier sketch by least squares.

An atom's characteristic function is exp(i ω·μ − (ωᵀ Σ ω)^(α/2)), with Σ = diag(s²) + LᵀL. With
α = 2 and one s it is a Gaussian about a subspace, of covariance 2Σ.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from dask_sketch.progress import progress
from dask_sketch.solvers.fourier.density import fit_density
from dask_sketch.solvers.fourier.lbfgs import descend
from dask_sketch.solvers.fourier.measurements import Measurements

_MIDDLE, _SWING = 1.15, 0.85  # α is middle + swing × sin(angle), so from 0.3 to 2
_FIRST_ANGLE = 0.45  # α = 1.5
_FREE_ANGLE = 1.2  # at either end α has no slope in the angle, so no search starts there
_EVENNESS = 0.25  # of the typical noise, added to each value's: low frequencies repeat each other
_CANDIDATES = 48  # starts for a new law, since the misfit is flat far from the clusters
# Few to rank trials, and many only for the one that is kept.
_TRIAL_STEPS, _ROUND_STEPS, _FINAL_STEPS = 30, 100, 400
_SETTLED = 1.0  # a squared residual within this multiple of the noise leaves nothing to find
_PATIENCE = 4  # swaps that may fail in a row, besides one for each atom


@dataclass(frozen=True)
class Atoms:
    """Weights (k,), locations (k, r), α (k,), s (k, r) or (k, 1), and L (k, q, r)."""

    weights: np.ndarray
    means: np.ndarray
    alphas: np.ndarray
    deviations: np.ndarray
    loadings: np.ndarray


class _Fit:
    """The misfit at a point, which has a row [log weight, angle, μ, s, L] for each atom."""

    def __init__(self, measurements: Measurements, n_factors: int, gaussian: bool) -> None:
        self.frequencies, self.values = measurements.frequencies, measurements.values
        self.rank, self.n_factors, self.gaussian = measurements.rank, n_factors, gaussian
        self.squares = self.frequencies**2
        self.products = self.squares.sum(axis=0, keepdims=True) if gaussian else self.squares
        self.finest = 0.01 / np.sqrt(self.squares.sum(axis=0).max())  # narrower looks the same
        noise = measurements.noise + _EVENNESS * np.median(measurements.noise)
        self.precision = 1 / (noise * len(noise))
        self.expected = float(self.precision @ measurements.noise)

    def unpack(self, point: np.ndarray) -> Atoms:
        r, end = self.rank, 2 + self.rank + len(self.products)
        angles = np.full(len(point), np.pi / 2) if self.gaussian else point[:, 1]
        return Atoms(
            np.exp(np.minimum(point[:, 0], 5)),
            point[:, 2 : 2 + r],
            _MIDDLE + _SWING * np.sin(angles),
            point[:, 2 + r : end],
            point[:, end:].reshape(len(point), self.n_factors, r),
        )

    def _terms(self, atoms: Atoms) -> tuple[np.ndarray, ...]:
        """Lω (k, q, m), and each (k, m): ωᵀΣω, its power α/2, and the characteristic function."""
        along = atoms.loadings @ self.frequencies
        forms = atoms.deviations**2 @ self.products + np.einsum("kqm,kqm->km", along, along) + 1e-30
        decays = forms if self.gaussian else forms ** (atoms.alphas[:, None] / 2)
        turns = atoms.means @ self.frequencies / (2 * np.pi)
        phases = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)  # ten times as fast
        sinusoids = np.exp(-np.minimum(decays, 100)) * (np.cos(phases) + 1j * np.sin(phases))
        return along, forms, decays, sinusoids

    def sinusoids(self, point: np.ndarray) -> np.ndarray:
        """Each atom's sketch, as a real row in which every value counts by its precision."""
        return self.planar(self._terms(self.unpack(point))[-1])

    def planar(self, values: np.ndarray) -> np.ndarray:
        return (values * np.sqrt(self.precision)).view(np.float64)

    def residual(self, point: np.ndarray) -> np.ndarray:
        atoms = self.unpack(point)
        return self.values - atoms.weights @ self._terms(atoms)[-1]

    def objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        atoms = self.unpack(point)
        along, forms, decays, sinusoids = self._terms(atoms)
        sinusoids *= atoms.weights[:, None]
        excess = sinusoids.sum(axis=0) - self.values
        pulls = sinusoids * (2 * self.precision * excess.conj())
        by_log_decay = -pulls.real * decays
        by_form = by_log_decay / forms * atoms.alphas[:, None]  # twice that
        by_alpha = 0.0 if self.gaussian else np.einsum("km,km->k", by_log_decay, np.log(forms)) / 2
        parts = (
            pulls.real.sum(axis=1),
            by_alpha * _SWING * np.cos(point[:, 1]),
            -np.ascontiguousarray(pulls.imag) @ self.frequencies.T,
            by_form @ self.products.T * atoms.deviations,
            (along * by_form[:, None] @ self.frequencies.T).reshape(len(point), -1),
        )
        return float(self.precision @ (excess.real**2 + excess.imag**2)), np.column_stack(parts)

    def polish(self, point: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """Move downhill, with each parameter scaled by its rough curvature."""
        point = point.copy()
        point[:, 1] = np.clip(np.arcsin(np.sin(point[:, 1])), -_FREE_ANGLE, _FREE_ANGLE)
        atoms = self.unpack(point)
        power = np.abs(self._terms(atoms)[-1] * atoms.weights[:, None]) ** 2 * self.precision
        # A change in spread moves the sketch about as much as the same change in location.
        whole, each = power.sum(axis=1, keepdims=True), power @ self.squares.T
        curvature = np.hstack(
            [whole, whole / 8, each, power @ self.products.T / 2, np.tile(each / 4, self.n_factors)]
        )
        width = _variances(atoms).mean(axis=1, keepdims=True) + self.finest**2
        damping = 0.01 * whole.sum() + 1e-30
        curvature[:, :2] += damping
        curvature[:, 2:] += damping / (width * self.rank)
        return descend(self.objective, point, curvature**-0.5, steps, tolerance=0.05 / steps)

    def reweighed(self, point: np.ndarray) -> np.ndarray:
        """`point` with the best weights, of which none is too small to grow."""
        weights = _best_weights(self.sinusoids(point), self.planar(self.values))[0]
        return np.column_stack([np.log(np.maximum(weights, 0.02 / len(point))), point[:, 1:]])


def _variances(atoms: Atoms) -> np.ndarray:
    """The diagonals (k, r) of Σ."""
    return atoms.deviations**2 + np.square(atoms.loadings).sum(axis=1)


def _best_weights(sinusoids: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative least squares, and the inverse of its Gram matrix."""
    gram = sinusoids @ sinusoids.T
    gram += (1e-8 * np.trace(gram) + 1e-30) * np.eye(len(gram))
    root = np.linalg.cholesky(gram)
    return nnls(root.T, np.linalg.solve(root, sinusoids @ target))[0], np.linalg.inv(gram)


class _Search:
    """Adds atoms one at a time, and then swaps them for better ones, as CL-OMPR does."""

    def __init__(self, fit: _Fit, measurements: Measurements, k: int, rng: np.random.Generator):
        self.fit, self.rng = fit, rng
        # Gaussians fitted to the sketch show where to look. They expect rows of about unit spread.
        unit = _bulk_spread(measurements)
        box = None if measurements.box is None else tuple(side / unit for side in measurements.box)
        scaled = replace(
            measurements, frequencies=fit.frequencies * unit, box=box,  # type: ignore[arg-type]
            mean=None, variance=None, operator=None,
        )  # fmt: skip
        density = fit_density(scaled, k, rng)
        self.chances = (density.mixture.weights + 1 / len(density.mixture)) / 2
        self.places = unit * density.mixture.means @ density.frame.T
        self.widths = unit * np.sqrt(density.mixture.variances @ density.frame.T**2 / 2)

    def _candidate(self, point: np.ndarray) -> np.ndarray:
        """The new atom, of some drawn at random, that best matches what `point` leaves."""
        fit, rng = self.fit, self.rng
        chosen = rng.choice(len(self.chances), _CANDIDATES, p=self.chances)
        widths = (self.widths[chosen] + fit.finest) * np.exp(
            rng.uniform(-0.5, 0.7, (len(chosen), 1))
        )
        loadings = rng.standard_normal((len(chosen), fit.n_factors, fit.rank)) * widths[:, None]
        loadings *= (0.7 if fit.gaussian else 0.3) / np.sqrt(max(fit.n_factors, 1))
        deviations = 0.7 * np.sqrt(np.mean(widths**2, 1, keepdims=True)) if fit.gaussian else widths
        head = np.tile([0.0, _FIRST_ANGLE], (len(chosen), 1))
        rows = np.hstack([head, self.places[chosen], deviations, loadings.reshape(len(chosen), -1)])
        sinusoids = fit.sinusoids(rows)
        match = (
            sinusoids
            @ fit.planar(fit.residual(point))
            / (np.linalg.norm(sinusoids, axis=1) + 1e-30)
        )
        return rows[match.argmax()]

    def _split(self, point: np.ndarray) -> np.ndarray:
        """`point` with one atom in two halves, which differ in place and in shape."""
        fit, rng, atoms = self.fit, self.rng, self.fit.unpack(point)
        at = rng.choice(len(point), p=atoms.weights**2 / np.sum(atoms.weights**2))
        white = rng.standard_normal((1 + fit.n_factors, fit.rank))
        step = white * atoms.deviations[at]
        step[0] += rng.standard_normal(fit.n_factors) @ atoms.loadings[at]
        change = np.r_[0, 0, step[0] / 2, 0 * atoms.deviations[at], step[1:].ravel() / 2]
        result = np.vstack([point, point[at] + change])
        result[at] -= change
        result[[at, -1], 0] -= np.log(2)
        return result

    def grown(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """`point` with one more atom."""
        options = [self.fit.reweighed(np.vstack([point, self._candidate(point)]))]
        options += [self._split(point)] if len(point) else []
        trials = (self.fit.polish(option, _TRIAL_STEPS) for option in options)
        return self.fit.polish(min(trials, key=lambda trial: trial[1])[0], _TRIAL_STEPS)

    def swapped(self, point: np.ndarray, *, at_random: bool) -> tuple[np.ndarray, float]:
        """`point` with a new atom, in place of the least useful or of any old one."""
        fit, point = self.fit, self.grown(point)[0]
        weights, inverse = _best_weights(fit.sinusoids(point), fit.planar(fit.values))
        worst = np.argmin(weights**2 / np.diag(inverse))
        point = np.delete(point, self.rng.integers(len(point) - 1) if at_random else worst, axis=0)
        return fit.polish(fit.reweighed(point), _ROUND_STEPS)


def _bulk_spread(measurements: Measurements) -> float:
    """The standard deviation of a Gaussian whose sketch fades as soon as this one."""
    radii = np.linalg.norm(measurements.frequencies, axis=0)
    power = np.clip(np.abs(measurements.values) ** 2, 0.05, 1 - 1e-6)
    spreads = np.sqrt(-np.log(power)) / np.maximum(radii, 1e-300)
    fading = (power > 0.3) & (power < 0.8)
    return float(np.quantile(spreads[fading] if fading.any() else spreads, 0.75))


def fit_atoms(
    measurements: Measurements, k: int, n_factors: int, rng: np.random.Generator, *, gaussian: bool
) -> tuple[Atoms, np.ndarray]:
    """`k` atoms in working coordinates, heaviest first, and the values that they leave."""
    fit = _Fit(measurements, n_factors, gaussian)
    search = _Search(fit, measurements, k, rng)
    point = np.empty((0, 2 + (1 + n_factors) * fit.rank + len(fit.products)))
    with progress("decoding") as report:
        for _ in range(k):
            point = search.grown(point)[0]
            report(len(point) / k / 2)
        point, value = fit.polish(point, _ROUND_STEPS)
        failures, rounds = 0, 3 * (k + _PATIENCE)
        for done in range(rounds):
            if value < _SETTLED * fit.expected or failures >= k + _PATIENCE:
                break
            trial, found = search.swapped(point, at_random=failures % 2 == 1)
            failures = 0 if found < 0.95 * value else failures + 1
            point, value = (trial, found) if found < value else (point, value)
            report((1 + done / rounds) / 2)
    for _ in range(2):  # the second time, with the curvature of what the first found
        point = fit.polish(point, _FINAL_STEPS // 2)[0]
    point = point[np.argsort(-point[:, 0], kind="stable")]
    atoms = fit.unpack(point)
    deviations = np.hypot(atoms.deviations, fit.finest)
    atoms = replace(atoms, weights=atoms.weights / atoms.weights.sum(), deviations=deviations)
    return atoms, fit.residual(point)
