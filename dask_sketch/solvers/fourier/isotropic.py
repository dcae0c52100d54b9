"""Measurements laid out for the decoders that place one round atom on each cluster."""

from typing import NamedTuple

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.kernels.simd import aligned, round_up
from dask_sketch.kernels.sincos import correlate
from dask_sketch.solvers.fourier.lbfgs import descend
from dask_sketch.solvers.fourier.measurements import Measurements

# Hadamard transforms overtake a matrix product past this rank, once the matrix outgrows the cache.
_DENSE_RANK, _DENSE_ENTRIES = 32, 2**17
_ARITHMETIC = 1e-5**2  # the variance that float32 phases add to a feature
_FITTED_SAMPLING = 0.4  # the drawn rows' own means and weights explain this much sampling noise


class RoundGaussians(NamedTuple):
    """Round Gaussians: `centers` (k, r), `weights` (k,), and `variances` (k,) along any axis."""

    centers: np.ndarray
    weights: np.ndarray
    variances: np.ndarray


class Outline(NamedTuple):
    """The data's `mean` and `variance`, each (r,), and a guess at a cluster's variance `within`."""

    mean: np.ndarray
    variance: np.ndarray
    within: float


class PackedFeatures:
    """Float32 features, padded to whole vectors with ones that `live` marks as unused."""

    def __init__(self, measurements: Measurements) -> None:
        self.measurements = measurements
        self.rank, self.size = measurements.frequencies.shape
        self.length = round_up(self.size)
        self.live = self._padded(np.ones(self.size))
        values = measurements.values
        if not (np.isfinite(values).all() and np.isfinite(measurements.noise).all()):
            raise ValueError("The sketch holds NaN or infinity. Sketch the data again.")
        self.values = np.stack([self._padded(values.real), self._padded(values.imag)])
        noise = measurements.noise - _FITTED_SAMPLING * measurements.sampling + _ARITHMETIC
        self.noise = self._padded(noise) + (1 - self.live)
        self.squares = self._padded((measurements.frequencies**2).sum(axis=0))
        self._trust = self.live / (self.noise + 0.03)  # for rough fits: only loud noise matters
        self.typical = float(np.median(self.squares[: self.size]))
        # How a feature's share of the detail that round atoms cannot follow grows with frequency.
        self.detail = (self.squares / (self.squares + self.typical)) ** 2
        operator = measurements.operator
        large = self.rank > _DENSE_RANK and self.rank * self.size > _DENSE_ENTRIES
        self._operator = operator if large and operator and operator.name != "dense" else None
        if self._operator is None:
            self._matrix = self._padded(measurements.frequencies)

    def _padded(self, array: np.ndarray) -> np.ndarray:
        shape = (*array.shape[:-1], self.length)
        result = aligned(int(np.prod(shape))).reshape(shape)
        result[..., : self.size] = array
        return result

    def precision(self, k: int) -> np.ndarray:
        """Weights for comparing models of `k` clusters, which trust no feature without limit."""
        weights = self.live / (self.noise + 0.03 / k * (self.detail + 0.01))
        return weights / weights.sum()

    def turns(self, points: np.ndarray) -> np.ndarray:
        """The phase of each feature at `points` (n, r), in turns."""
        scaled = (points / (2 * np.pi)).astype(np.float32)
        if self._operator is None:
            return scaled @ self._matrix
        turns = self._operator.apply(scaled)
        return turns if self.size == self.length else self._padded(turns)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Derivatives in the phases (n, length), per radian, as derivatives in the points."""
        if self._operator is None:
            return (slopes @ self._matrix.T).astype(float)
        return self._operator.adjoint(slopes[:, : self.size]).astype(float)

    def envelope(self, variances: np.ndarray | float) -> np.ndarray:
        """The modulus of the sketch of a round Gaussian, for each of `variances`."""
        decay = np.multiply.outer(np.asarray(variances, np.float32) / 2, self.squares)
        # The cap keeps products of these clear of subnormal numbers, which are slow.
        return np.exp(-np.minimum(decay, 15)) * self.live

    def atoms(self, centers: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
        """The sketches (n, 2, length) of round Gaussians."""
        angles = self.turns(centers) * np.float32(2 * np.pi)
        sinusoids = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        return sinusoids * self.envelope(variances)[..., None, :]

    def errors(self, clusters: RoundGaussians) -> np.ndarray:
        """The squared modulus of what `clusters` leave of each feature."""
        atoms = self.atoms(clusters.centers, clusters.variances)
        model = np.tensordot(clusters.weights.astype(np.float32), atoms, 1)
        return np.square(self.values - model).sum(axis=0)

    def checked(
        self, clusters: RoundGaussians | None, outline: Outline, name: str
    ) -> RoundGaussians:
        """`clusters`, unless the decoder `name` diverged: then a warning, or with none an error."""
        remedy = 'Use decoder="auto", or a larger sketch.'
        if clusters is None or not all(np.isfinite(part).all() for part in clusters):
            raise ValueError(f"{name} diverged on this sketch. {remedy}")
        blob = RoundGaussians(outline.mean[None], np.ones(1), outline.variance.mean(keepdims=True))
        if self.errors(clusters) @ self._trust > 2 * (self.errors(blob) + self.noise) @ self._trust:
            warn(f"{name} diverged: its clusters fit the sketch worse than one Gaussian. {remedy}")
        elif self._misses_far_rows(clusters):
            warn(
                f"{name} left most of the data's variance unexplained, as when a few far rows get "
                'no centre. Use decoder="auto", or refine=3.'
            )
        return clusters

    def _misses_far_rows(self, clusters: RoundGaussians) -> bool:
        mean, variance = self.measurements.mean, self.measurements.variance
        if mean is None or variance is None or len(clusters.weights) == 1:
            return False
        spreads = np.sum((clusters.centers - mean) ** 2, axis=1) + self.rank * clusters.variances
        return bool(np.average(spreads, weights=clusters.weights) < variance.sum() / 2)

    def climb(self, points: np.ndarray, signal: np.ndarray, steps: int) -> np.ndarray:
        """Move each of `points` uphill on the correlation of its sketch with `signal`."""
        strength = np.hypot(*signal)
        ceiling = float(strength.sum()) * len(points)
        if not ceiling > 0:
            return points

        def shortfall(trial: np.ndarray) -> tuple[float, np.ndarray]:
            turns = self.turns(trial)
            return 2 * ceiling - correlate(turns, signal).sum(), -self.pull_back(turns)

        scale = np.sqrt(self.rank / float(strength @ self.squares))
        return descend(shortfall, points, np.full(points.shape, scale), steps)[0]

    def outline(self, k: int) -> Outline:
        """Exact moments where the sketch has them, and estimates from its values otherwise."""
        overall, share = self._fit_power(k)
        mean, variance = self.measurements.mean, self.measurements.variance
        if mean is None:
            points = np.zeros((1, self.rank))
            # Low frequencies first: they have the fewest false peaks.
            for widening in (64, 8, 1):
                signal = self.values * self._trust * self.envelope(widening * overall)
                points = self.climb(points, signal, 20)
            mean = points[0]
        if variance is None:
            variance = np.full(self.rank, overall)
        within = share * min(overall, float(variance.mean()))
        least = 1e-9 / self.typical  # constant data still needs a scale
        return Outline(mean, variance + 10 * least, within + least)

    def _fit_power(self, k: int) -> tuple[float, float]:
        """The overall variance V, and the share of it within clusters, τ / V.

        For k equal clusters, E |value|² = exp(−τ|ω|²) / k + (1 − 1/k) exp(−V|ω|²).
        """
        groups = np.array_split(np.argsort(self.squares[: self.size]), min(self.size, 32))
        power = (self.values**2).sum(axis=0) - self.noise
        trust = self._trust.astype(float) ** 2
        squares, seen, noise = (
            np.array([np.average(part[group], weights=trust[group]) for group in groups])
            for part in (self.squares, power, self.noise)
        )
        overall = np.geomspace(1e-3, 1e3, 121)[:, None, None] / self.typical
        share = np.geomspace(1e-3, 0.9, 40)[:, None]
        model = np.exp(-share * overall * squares) / k + (1 - 1 / k) * np.exp(-overall * squares)
        errors = ((model - seen) ** 2 / (np.abs(seen) + noise + 0.1 / k) ** 2).sum(axis=2)
        row, column = np.unravel_index(errors.argmin(), errors.shape)
        if k == 1:
            return float(overall[row, 0, 0] * share[column, 0]), 1.0
        return float(overall[row, 0, 0]), float(share[column, 0])
