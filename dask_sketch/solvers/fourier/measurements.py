"""What a decoder sees of a Fourier sketch: plain arrays in working coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.features.base import Sketched
from dask_sketch.features.operators import Operator


@dataclass(frozen=True)
class Measurements:
    """Estimates `values[j]` of E exp(i u · frequencies[:, j]), over rows u of length r.

    `noise` is the variance of each value's error, real and imaginary parts together. Of that,
    `sampling` is due to the draw of the rows, and is no error at all if the aim is to fit those
    very rows. `mean` and `variance` are exact, or None, as for a private sketch.
    """

    frequencies: np.ndarray  # (r, m)
    values: np.ndarray  # complex (m,)
    noise: np.ndarray  # (m,)
    sampling: np.ndarray | float = 0.0
    mean: np.ndarray | None = None  # (r,)
    variance: np.ndarray | None = None  # (r,), along `axes`
    box: tuple[np.ndarray, np.ndarray] | None = None  # public corners, along `axes`
    axes: np.ndarray | None = None  # (r, r), a direction in each column; None for the identity
    n_rows: float = np.inf
    operator: Operator | None = None  # `frequencies` as a fast transform
    dither: np.ndarray | None = None  # (m,), if quantized
    overtones: np.ndarray | float = 0.0  # the part of `noise` that a quantizer's overtones make

    @classmethod
    def of(cls, sketch: Sketched, task: str = "Decoding") -> Measurements:
        """Read `sketch`. One that is empty or of another kind is refused, in the name of `task`."""
        values, noise = sketch._characteristic(task)
        features, moments = sketch.features, sketch._moments
        operator = features.operator  # type: ignore[attr-defined]
        frequencies = operator.matrix()
        n_rows = float(max(sketch.n_samples, 1))
        # Unless features were subsampled, the rows behind each also tell of uneven weights.
        seen = sketch._rows_per_feature
        effective = max(seen[0], 1) if moments is not None and not np.ptp(seen) else n_rows
        spread = np.maximum(1 - np.abs(values) ** 2, 1 / (1 + effective))
        sampling = np.minimum(spread / effective, noise)
        dither = features.dither  # type: ignore[attr-defined]
        overtones = 0.0 if dither is None else _harmonic_power(frequencies, values, noise)
        mean = variance = box = None
        if moments is not None:
            mean, variance = moments.working_mean, moments.working_variance
        if (bounds := public_bounds(sketch)) is not None and features.space.basis is None:
            box = features.space.to_working(bounds[0]), features.space.to_working(bounds[1])
        return cls(
            frequencies, values, noise + overtones, sampling, mean, variance, box,
            n_rows=n_rows, operator=operator, dither=dither, overtones=overtones,
        )  # fmt: skip

    @property
    def rank(self) -> int:
        return self.frequencies.shape[0]

    @property
    def size(self) -> int:
        return self.frequencies.shape[1]

    def rotated(self, frame: np.ndarray) -> Measurements:
        """The same measurements, of the rows u @ `frame`, for an orthogonal `frame`."""
        return replace(
            self,
            frequencies=frame.T @ self.frequencies,
            mean=None if self.mean is None else self.mean @ frame,
            operator=None,
            axes=frame.T if self.axes is None else frame.T @ self.axes,
        )


def public_bounds(sketch: Sketched) -> tuple[np.ndarray, np.ndarray] | None:
    """The box, in the data's units, to which a private sketch's rows were clipped."""
    bounds = getattr(sketch.privacy, "bounds", None)
    if bounds is None:
        return None
    shape = (sketch.features.n_columns,)
    low, high = (np.broadcast_to(np.asarray(side, float), shape) for side in bounds)
    return low, high


def to_data(sketch: Sketched, points: np.ndarray) -> np.ndarray:
    """Working coordinates (n, r) to the data's units (n, d), within the public bounds if any."""
    moments, bounds = sketch._moments, public_bounds(sketch)
    rows = sketch.features.space.to_data(points, None if moments is None else moments.mean)
    if moments is not None:
        rows[:, moments.variance == 0] = moments.mean[moments.variance == 0]
    return rows if bounds is None else np.clip(rows, *bounds)


def left_out_variance(sketch: Sketched) -> np.ndarray:
    """Each column's variance, in the data's units, along directions that the basis leaves out.

    The sum is exact. Without moments nothing is known, and it is zero.
    """
    moments, space = sketch._moments, sketch.features.space
    if moments is None or space.basis is None:
        return np.zeros(space.n_columns)
    whole = moments.variance / space.scale**2
    rest = np.maximum(whole - space.basis**2 @ moments.working_variance, 0.01 * whole)
    total = max(whole.sum() - moments.working_variance.sum(), 0.0)
    return rest * (total / (rest.sum() or 1.0)) * space.scale**2


def off_basis(sketch: Sketched, white: np.ndarray) -> np.ndarray:
    """Standard normal rows (n, d) as deviations, in the data's units, that the basis cannot see."""
    space = sketch.features.space
    if space.basis is None:
        return np.zeros_like(white)
    variance = left_out_variance(sketch) / space.scale**2
    kept = variance @ (1 - np.sum(space.basis**2, axis=1))
    rows = white * np.sqrt(variance * variance.sum() / (kept if kept > 0 else 1.0))
    return (rows - rows @ space.basis @ space.basis.T) * space.scale


def _harmonic_power(frequencies: np.ndarray, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The error that a square wave's overtones add to a quantized feature, whatever n is.

    Overtone h = 3, 5, … adds the characteristic function at hω, over h, at a random phase. Its
    power is read from the sketch's own features of that length.
    """
    radii = np.linalg.norm(frequencies, axis=0)
    groups = np.array_split(np.argsort(radii), min(len(radii), 32))
    lengths = np.array([radii[group].mean() for group in groups])
    powers = [np.mean(np.abs(values[group]) ** 2 - noise[group]) for group in groups]
    profile = np.minimum.accumulate(np.clip(powers, 0, 1))
    # Past the longest frequency, the power is taken to fall as its inverse square.
    overtones = np.arange(3, 40, 2)[:, None]
    reached = overtones * radii
    power = np.interp(reached, np.r_[0, lengths], np.r_[1, profile])
    power *= np.minimum(1, lengths[-1] / np.maximum(reached, 1e-300)) ** 2
    return (power / overtones**2).sum(axis=0)
