"""What each PCA decoder is given, and what it finds."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Observed:
    """A sketch's values, with what is needed to read them.

    Decoders work on y = (x − mean) / units, which has the total variance `trace`.
    """

    values: np.ndarray  # (m,)
    noise: float  # the variance that privacy added to each value
    rows: np.ndarray  # (m,), the effective number of rows behind each value
    shift: np.ndarray  # (d,), mean − center
    units: np.ndarray  # (d,)
    variance: np.ndarray  # (d,), of y

    @property
    def trace(self) -> float:
        return float(self.variance.sum())

    def level(self, variances: np.ndarray) -> float:
        """The mean variance of the directions that components with `variances` leave out."""
        others = len(self.units) - len(variances)
        return max(self.trace - variances.sum(), 0.0) / others if others else 0.0


@dataclass(frozen=True)
class Spectrum:
    """Leading eigenpairs of the covariance of y, largest first, and how far to trust them."""

    directions: np.ndarray  # (k, d), orthonormal
    variances: np.ndarray  # (k,)
    residual: float
    expected_residual: float
    noise_floor: float = 0.0  # a component of this variance is lost in the sketch's noise
    size_floor: float = 0.0  # and one of this, among the directions that the sketch has no room for
    trace: float | None = None  # the total variance, if it is not the observed one
    caveat: str | None = None  # a warning for the user


def leading(factor: np.ndarray, k: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """`k` leading eigenvectors of factor factorᵀ as rows, and at least `k` eigenvalues.

    Past its rank, the vectors complete an orthonormal set and the values are zero.
    """
    values, vectors = np.linalg.eigh(factor.T @ factor)
    values, vectors = values[::-1], vectors[:, ::-1]
    rank = int(np.sum(values > 1e-15 * values.max(initial=0)))
    found = factor @ vectors[:, : min(k, rank)]
    if k <= rank and values[k - 1] > 1e-4 * values[0]:  # then they are orthogonal to 1e-12 already
        return (found / np.sqrt(values[:k])).T, values[:rank]
    spare = rng.standard_normal((len(factor), k - found.shape[1]))
    directions = np.linalg.qr(np.hstack([found, spare]))[0].T
    return directions, np.pad(values[:rank], (0, max(k - rank, 0)))


def relative(squares: float, reference: np.ndarray) -> float:
    """The root of a sum of `squares`, over the length of `reference`."""
    length = float(np.linalg.norm(reference))
    return float(np.sqrt(max(squares, 0.0))) / length if length else 0.0
