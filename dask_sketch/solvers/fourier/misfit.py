"""How far a mixture's sketch is from the measured one, and the local search that closes the gap."""

from typing import Any

import numpy as np

from dask_sketch.kernels import atoms as kernels
from dask_sketch.kernels.atoms import TILE
from dask_sketch.kernels.simd import aligned, padded, round_up
from dask_sketch.solvers.fourier.lbfgs import descend
from dask_sketch.solvers.fourier.measurements import Measurements
from dask_sketch.solvers.mixture.gaussians import Diagonal, Mixture

# A square wave's odd harmonics, whose power falls as the square of the order.
_OVERTONES = range(3, 16, 2)
_OVERTONE_SHARE = 0.001  # of their power, left as noise once they are predicted
_OVERFIT = 0.25  # the share of a feature's noise that each fitted unknown is taken to absorb
_DAMPING = 2.0  # keeps steps short along directions that the sketch hardly constrains
_SAMPLING_SHARE = 0.002  # of the sampling noise, counted as noise
_VARIANCE_WEIGHT = 0.1  # more lets one wide atom stand in for outliers that should be located
_ARITHMETIC = 5e-7**2  # the variance that float32 arithmetic adds to a feature


class Misfit:
    """Weighted least squares between the sketch of a mixture and the measurements.

    A feature's error has two parts: its noise, which is known, and whatever detail of the data a
    few Gaussians cannot follow. The second grows as |ω|⁴ up to a knee, and its `level` is estimated
    from the residual. Low frequencies then count for most in a clean sketch, as they do in the
    k-means loss, and no more than they deserve in a noisy one.
    """

    def __init__(self, measurements: Measurements, form: Diagonal) -> None:
        self.measurements, self.form = measurements, form
        self.mean: Any = measurements.mean
        self.variance: Any = measurements.variance
        self.rank, self.size = measurements.frequencies.shape
        self.length = round_up(self.size, TILE)
        frequencies = np.zeros((self.rank, self.length), np.float32)
        frequencies[:, : self.size] = measurements.frequencies
        self.frequencies, self.products = frequencies, form.products(frequencies) / 2
        rows = np.vstack([frequencies / np.float32(2 * np.pi), self.products])
        self.table = kernels.tiled(rows.T)
        self.target = self._planar(measurements.values.real, measurements.values.imag)
        squares = (measurements.frequencies**2).sum(axis=0)
        self.knee = float(np.median(squares)) or 1.0
        self.detail = (squares / (squares + self.knee)) ** 2
        # The rows themselves are what is to be modelled, so their sampling noise is mostly signal.
        self.noise = (
            measurements.noise - (1 - _SAMPLING_SHARE) * measurements.sampling + _ARITHMETIC
        )
        if measurements.dither is not None:
            # Overtones are predicted from the mixture, so they are as wrong as it is.
            self.noise = self.noise - (1 - _OVERTONE_SHARE) * measurements.overtones
            self.detail = self.detail + 0.1
        self.axes = np.eye(self.rank) if measurements.axes is None else measurements.axes
        self.axis_products = form.products(self.axes)
        self._set_level(1.0)

    def _planar(self, real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
        parts = [padded(part, self.length).reshape(-1, TILE) for part in (real, imaginary)]
        return padded(np.stack(parts, axis=1), 2 * self.length)

    def _set_level(self, level: float) -> None:
        self.level = level
        self.precision = padded(1 / (self.noise + level * self.detail), self.length)
        self.root_precision = self._planar(*[np.sqrt(self.precision)] * 2)
        at_knee = _VARIANCE_WEIGHT / (level + float(np.median(self.noise)))
        self.variance_precision = self.knee**2 / 4 * at_knee

    def atoms(self, means: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """The sketch of each Gaussian, as planar rows."""
        parameters = np.hstack([means, self.form.coefficients(roots)], dtype=np.float32)
        out = np.empty((len(means), 2 * self.length), np.float32)
        kernels.atoms(self.table, self.rank, np.ascontiguousarray(parameters), out)
        return out

    def model(self, mixture: Mixture) -> np.ndarray:
        """The sketch of `mixture`, planar."""
        return mixture.weights.astype(np.float32) @ self.atoms(mixture.means, mixture.roots)

    def residual(self, mixture: Mixture) -> np.ndarray:
        """The measured values less the mixture's, complex (m,)."""
        return self._complex(self.target - self.model(mixture))

    def _complex(self, planar: np.ndarray) -> np.ndarray:
        parts = planar.reshape(-1, 2, TILE)
        return (parts[:, 0] + 1j * parts[:, 1]).ravel()[: self.size]

    def _remove_overtones(self, mixture: Mixture, dither: np.ndarray) -> None:
        """A quantized feature is Σ exp(ih(t + dither)) / h over h = 1, −3, 5, −7, …"""
        values = self.measurements.values.copy()
        for order in _OVERTONES:
            h = order if order % 4 == 1 else -order
            stretched = Mixture(mixture.weights, h * mixture.means, h * mixture.roots, self.form)
            values -= self._complex(self.model(stretched)) * np.exp(1j * (h - 1) * dither) / h
        self.target = self._planar(values.real, values.imag)

    def reweigh(self, mixture: Mixture) -> bool:
        """Set the level from what `mixture` leaves. Returns whether that is only noise."""
        if self.measurements.dither is not None:
            self._remove_overtones(mixture, self.measurements.dither.astype(float))
        squares = np.abs(self.residual(mixture)).astype(float) ** 2
        # The level at which the weighted residual has unit variance, by Newton's method, which
        # rises to it steadily because the reciprocal of that variance is concave in the level.
        level = 0.0
        for _ in range(8):
            precision = 1 / (self.noise + level * self.detail)
            ratio = squares @ precision / self.size
            if ratio < 1.02:
                break
            level += ratio * (ratio - 1) * self.size / (squares * precision**2 @ self.detail)
        self._set_level(level)
        # Even the right model fits a part of the noise, in proportion to its unknowns.
        expected = max(1 - _OVERFIT * self.unknowns(mixture) / self.size, 0.5) + 2 / np.sqrt(
            self.size
        )
        return bool(np.mean(squares / self.noise) < expected)

    def _unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights, means and roots from rows of [log weight, mean, root].

        An exact mean is imposed by shifting all the atoms. Left to the low frequencies, it would
        be by far the stiffest direction of the search.
        """
        weights = np.exp(point[:, 0] - point[:, 0].max())
        weights /= weights.sum()
        means = point[:, 1 : 1 + self.rank]
        if self.mean is not None:
            means = means + (self.mean - weights @ means)
        return weights, means, point[:, 1 + self.rank :]

    def objective(self, point: np.ndarray, scratch: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit and its gradient at rows of [log weight, mean, root]."""
        rank = self.rank
        weights, means, roots = self._unpack(point)
        coefficients = self.form.coefficients(roots)
        parameters = np.empty((len(point), self.table.shape[1]), np.float32)
        parameters[:, :rank], parameters[:, rank:] = means, coefficients
        slope = np.empty((len(point), 1 + parameters.shape[1]))
        value = kernels.misfit(
            self.table, rank, self.target, self.precision,
            weights.astype(np.float32), parameters, scratch, slope,
        )  # fmt: skip
        by_weight, by_mean, by_coefficient = (
            slope[:, 0],
            slope[:, 1 : 1 + rank],
            slope[:, 1 + rank :],
        )
        if self.mean is not None:
            # The exact variances act as features of frequency zero.
            column, offsets = weights[:, None], means - self.mean
            along = offsets @ self.axes
            squares = along * along + coefficients @ self.axis_products
            excess = weights @ squares - self.variance
            pull = self.variance_precision * excess
            value += float(excess @ pull) / 2
            by_mean += column * ((along * (2 * pull)) @ self.axes.T)
            by_coefficient += column * (self.axis_products @ pull)
            by_shift = by_mean.sum(axis=0)
            by_mean -= column * by_shift
            by_weight += squares @ pull - offsets @ by_shift
        gradient = np.empty_like(point)
        gradient[:, 0] = weights * (by_weight - weights @ by_weight)
        gradient[:, 1 : 1 + rank] = by_mean
        gradient[:, 1 + rank :] = self.form.pull_back(roots, by_coefficient)
        return value, gradient

    def contrasts(self, atoms: np.ndarray, means: np.ndarray, model: np.ndarray) -> np.ndarray:
        """Turn planar `atoms`, in place, into the weighted change that a gain in weight makes."""
        atoms -= model
        if self.mean is not None:
            phases = (means - self.mean).astype(np.float32) @ self.frequencies
            phases, model = phases.reshape(len(atoms), -1, TILE), model.reshape(-1, 2, TILE)
            parts = atoms.reshape(len(atoms), -1, 2, TILE)
            parts[:, :, 0] += phases * model[:, 1]
            parts[:, :, 1] -= phases * model[:, 0]
        atoms *= self.root_precision
        return atoms

    def _power(self, planar: np.ndarray) -> np.ndarray:
        """precision × |row|², for each planar row."""
        parts = planar.reshape(len(planar), -1, 2, TILE)
        return np.einsum("ktpj,ktpj->ktj", parts, parts).reshape(len(planar), -1) * self.precision

    def _step_sizes(self, mixture: Mixture) -> np.ndarray:
        """1/√curvature for each parameter, damped so that no first step exceeds an atom's width."""
        atoms = self.atoms(mixture.means, mixture.roots)
        model = mixture.weights.astype(np.float32) @ atoms
        moving = self._power(atoms if self.mean is None else atoms - model)
        knee = np.float32(self.knee)  # in its units, the sums stay within float32's range
        for_mean = (moving @ (self.frequencies**2 / knee).T).astype(float) * self.knee
        second = (self._power(atoms) @ ((self.products / knee) ** 2).T).astype(float) * self.knee**2
        contrasts = self.contrasts(atoms, mixture.means, model)
        for_weight = np.einsum("kj,kj->k", contrasts, contrasts)[:, None].astype(float)
        if self.mean is not None:
            offsets = ((mixture.means - self.mean) @ self.axes) ** 2
            variances = self.form.coefficients(mixture.roots) @ self.axis_products
            excess = offsets + variances - self.variance
            for_weight += self.variance_precision * (excess**2).sum(axis=1, keepdims=True)
            for_mean += 4 * self.variance_precision * offsets @ self.axes.T**2
            second += self.variance_precision * (self.axis_products**2).sum(axis=1)
        for_root = self.form.curvature(mixture.roots, second)
        curvature = mixture.weights[:, None] ** 2 * np.hstack([for_weight, for_mean, for_root])
        width = mixture.variances.mean(axis=1, keepdims=True) + 0.1 / self.knee
        damping = _DAMPING * self.size / curvature.size
        curvature[:, :1] += damping
        curvature[:, 1:] += damping / width
        return 1 / np.sqrt(curvature)

    def resolution(self, mixture: Mixture) -> np.ndarray:
        """The standard error (atoms,) of each atom's variance along a typical direction."""
        squares = (self.frequencies**2).sum(axis=0, dtype=float) / self.rank
        atoms = self.atoms(mixture.means, mixture.roots)
        information = self._power(atoms) @ squares**2 / 2 * mixture.weights**2
        # Errors grow as the unknowns use up the equations. The errors in the entries of a full
        # covariance add up in its eigenvalues.
        spare = max(1 - self.unknowns(mixture) / (2 * self.size), 0.25)
        entries = max(1.0, len(self.products) / (2 * self.rank))
        return np.sqrt(entries / (information + 1e-300)) / spare

    def information(self, mixture: Mixture) -> np.ndarray:
        """The Fisher information (atoms, atoms) on the atoms' means along a typical direction.

        An atom's own width is its prior, which keeps the matrix invertible.
        """
        squares = (self.frequencies**2).sum(axis=0, dtype=float) / (self.rank * self.knee)
        atoms = self.atoms(mixture.means, mixture.roots)
        atoms *= self._planar(*[np.sqrt(squares * self.precision)] * 2)
        gram = (atoms @ atoms.T) * np.outer(mixture.weights, mixture.weights) * (2 * self.knee)
        prior = 1 / (mixture.variances.mean(axis=1) + 0.1 / self.knee)
        return gram + np.diag(prior + 1e-6 * np.diag(gram))

    def unknowns(self, mixture: Mixture) -> int:
        return len(mixture) * (1 + self.table.shape[1])

    def polish(self, mixture: Mixture, evaluations: int, tolerance: float) -> Mixture:
        """Move all the parameters downhill together."""
        scratch = aligned(kernels.scratch_size(len(mixture), self.table.shape[1]))
        logs = np.log(np.maximum(mixture.weights, 1e-12))
        point, _ = descend(
            lambda point: self.objective(point, scratch),
            np.column_stack([logs, mixture.means, mixture.roots]),
            self._step_sizes(mixture),
            evaluations,
            tolerance=tolerance,
        )
        return Mixture(*self._unpack(point), self.form)
