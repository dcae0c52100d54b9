"""Mixtures of elliptical α-stable laws: from a sketch, and their density."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from dask_sketch import limits
from dask_sketch.errors import warn
from dask_sketch.features.base import Sketched
from dask_sketch.features.robust import check_width
from dask_sketch.solvers.fourier import diagnostics
from dask_sketch.solvers.fourier.elliptical import fit_atoms
from dask_sketch.solvers.fourier.kmeans import measurements_for
from dask_sketch.solvers.fourier.measurements import Measurements, to_data
from dask_sketch.threads import one_blas_thread

_MOST_FACTORS = 8  # any shape up to nine columns; in more, the leading correlations
_FADING = 0.7  # the least ωᵀΣω at the highest frequencies
_LEAST_INFORMATION = 2500  # a scale within 1% if the rest were known, and so α within about 0.15
_STEP = 0.02  # between the logarithms of the variances that make up a stable law
_LOG_SQUARES = np.linspace(-16, 16, 321)  # squared distances over d, at which it is tabulated
_NEARLY_TWO = 1.999  # keeps a trace of a tail, so that far rows are still told apart


@dataclass(frozen=True)
class StableLaws:
    """Weights (k,), locations (k, d), α (k,) and dispersion matrices (k, d, d)."""

    weights: np.ndarray
    means: np.ndarray
    alphas: np.ndarray
    dispersions: np.ndarray


def decode_stable(
    sketch: Sketched, k: int, rng: np.random.Generator
) -> tuple[StableLaws, float, float]:
    """`k` laws in the data's units, the residual, and the residual that noise alone would leave."""
    features, space = sketch.features, sketch.features.space
    remedy = f'Sketch the data with kind="robust" and k={k}'
    if not features._has_sinusoids or space.basis is not None:
        what = features.kind if space.basis is None else "reduced to its leading directions"
        raise ValueError(
            f"A stable mixture needs a robust sketch, and this one is {what}. {remedy}."
        )
    d, size = space.n_columns, features.size
    check_width(d, size)
    fewer = "Use fewer columns, or fewer components."
    limits.check_product(limits.MAX_CENTER_VALUES, fewer, components=k, dispersions_each=d * d)
    measurements = measurements_for(sketch, k, "A stable mixture")
    n_factors = int(np.clip(min(size, measurements.n_rows / 4) // (4 * k * d), 0, _MOST_FACTORS))
    with one_blas_thread():
        atoms, residual = fit_atoms(measurements, k, min(n_factors, d - 1), rng, gaussian=False)
    shapes = atoms.loadings.mT @ atoms.loadings + atoms.deviations[:, :, None] ** 2 * np.eye(d)
    shapes *= 1 + 1e-9 * np.eye(d)  # positive definite in floating point
    if size < 4 * k * (d + 1):
        warn(f"The sketch is too small for this model: it has {size:,} features. {remedy}.")
    else:
        _check_scale(sketch, measurements, atoms.weights, shapes, remedy)
    dispersions = shapes * np.outer(space.scale, space.scale)
    laws = StableLaws(atoms.weights, to_data(sketch, atoms.means), atoms.alphas, dispersions)
    return laws, diagnostics.root_mean_square(residual), diagnostics.expected_residual(measurements)


def _check_scale(
    sketch: Sketched,
    measurements: Measurements,
    weights: np.ndarray,
    shapes: np.ndarray,
    remedy: str,
) -> None:
    """Warn unless the sketch shows each law fading, above its noise, which is what tells α."""
    frequencies, noise = measurements.frequencies, measurements.noise
    forms = np.stack([np.sum(shape @ frequencies * frequencies, axis=0) for shape in shapes])
    heavy = weights > 0.2 / len(weights)
    slopes = forms * np.exp(-np.minimum(forms, 100))
    added = np.maximum(noise - measurements.sampling, 1e-30)
    information = weights**2 * (slopes**2 @ (1 / added))  # on the logarithm of each scale
    # A column counts as seen if the law would fade by the last frequencies, were all like it.
    tops = np.quantile(frequencies**2, 0.95, axis=1) * len(frequencies) ** 0.5
    seen = np.diagonal(shapes[heavy], axis1=1, axis2=2) * tops > _FADING
    blurred = not (seen | (measurements.variance == 0)).all()
    if sketch.privacy is not None and (blurred or information[heavy].min() < _LEAST_INFORMATION):
        warn(
            f"The sketch is too noisy or too coarse to tell the shapes of {len(weights)} stable "
            "laws. Ask for fewer, use more rows or tighter bounds, or raise epsilon."
        )
    elif blurred and sketch.features.kind != "robust":
        warn(f"The sketch's scale was set by the far rows, and it blurs the rest. {remedy}.")
    elif blurred:
        warn(
            "A component is narrower in some column than the sketch resolves, so its α and scales "
            "mean little. Leave out columns of a few repeated values, and any `features=`."
        )
    elif np.quantile(forms[heavy], 0.1, axis=1).max() > 3:
        warn(f"The sketch's map was made for far narrower data. {remedy}, without `features=`.")


class StableDensity:
    """A mixture, ready to score rows."""

    def __init__(self, laws: StableLaws) -> None:
        self.means, self.alphas = laws.means, np.minimum(laws.alphas, _NEARLY_TWO)
        roots = np.linalg.cholesky(laws.dispersions)
        self.whiten = np.linalg.inv(roots).mT
        volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        offsets = np.log(np.maximum(laws.weights, 1e-300)) - volumes
        d = self.means.shape[1]
        self.tables = np.stack([_radial(alpha, d) for alpha in self.alphas]) + offsets[:, None]

    def _joint(self, rows: np.ndarray) -> np.ndarray:
        """log(weight × density), shape (n, k)."""
        d, columns = rows.shape[1], []
        for mean, whiten, alpha, table in zip(
            self.means, self.whiten, self.alphas, self.tables, strict=True
        ):
            white = np.clip((rows - mean) @ whiten, -1e150, 1e150)
            logs = np.log(np.einsum("nd,nd->n", white, white) / d + 1e-300)
            beyond = np.maximum(logs - _LOG_SQUARES[-1], 0)  # there it is a power law
            columns.append(np.interp(logs, _LOG_SQUARES, table) - (alpha + d) / 2 * beyond)
        return np.column_stack(columns)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self._joint(rows).argmax(axis=1)

    def probabilities(self, rows: np.ndarray) -> np.ndarray:
        joint = self._joint(rows)
        return np.exp(joint - logsumexp(joint, axis=1, keepdims=True))

    def log_densities(self, rows: np.ndarray) -> np.ndarray:
        return logsumexp(self._joint(rows), axis=1)


def _radial(alpha: float, d: int) -> np.ndarray:
    """The log density of the law with Σ = I, at each of `_LOG_SQUARES`.

    The law is a Gaussian of variance 2A, where A is positive and stable with index a = α / 2. By
    Kanter's formula, log A = f(U) − (1 − a) / a × log E, for U uniform on (0, π) and E exponential.
    So its distribution is a convolution of two that are known.
    """
    a, half = alpha / 2, round(30 / _STEP)
    edges = (np.arange(-half, half + 2) - 0.5) * _STEP
    rest = np.pi * np.geomspace(1e-20, 1 - 1e-6, 4000)  # π − U
    angle, ratio = np.pi - rest, (1 - a) / a
    f = (
        np.log(np.sin(a * angle))
        + ratio * np.log(np.sin((1 - a) * angle))
        - np.log(np.sin(rest)) / a
    )
    above = np.exp(np.interp(edges, f[::-1], np.log(rest / np.pi)[::-1]))
    below = np.exp(-np.exp(np.minimum(-edges / ratio, 700)))
    chances = np.convolve(-np.diff(above), np.diff(below), "same")
    logs = (edges[:-1] + _STEP / 2)[chances > 0]
    peaks = np.log(chances[chances > 0]) - d / 2 * (np.log(4 * np.pi) + logs)
    terms = peaks - d / 4 * np.outer(np.exp(_LOG_SQUARES), np.exp(-logs))
    top = terms.max(axis=1)
    return top + np.log(np.exp(np.maximum(terms - top[:, None], -50)).sum(axis=1))
