"""What each PCA decoder is given, and what it finds."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

_MOST_SEARCHED = 1 / 4  # of the dimensions; past this, the direct solver is quicker
_FEWEST_STEPS = 8  # with room for fewer, a search would seldom finish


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


def largest_eigenpairs(
    lower: np.ndarray, count: int, n_exact: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of a Gram matrix, descending, and their vectors as columns.

    Only its `lower` triangle is read, and that may be overwritten. The first `n_exact` pairs are
    right to rounding, and the others may be rough.
    """
    size = len(lower)
    if _FEWEST_STEPS * count <= _MOST_SEARCHED * size:
        found = _block_lanczos(lower, count, n_exact, rng)
        if found is not None:
            return found
    values, vectors = scipy.linalg.eigh(
        lower, subset_by_index=(size - count, size - 1), overwrite_a=True, check_finite=False
    )
    return values[::-1], vectors[:, ::-1]


def _block_lanczos(
    lower: np.ndarray, count: int, n_exact: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """As `largest_eigenpairs`, from the span of B, G B, G² B…; None if that converges too slowly.

    B has `count` random columns, so a repeated eigenvalue is found as often as it is wanted.
    """
    size, dtype = len(lower), lower.dtype
    multiply = scipy.linalg.get_blas_funcs("symm", (lower,))
    most = int(_MOST_SEARCHED * size) // count * count
    basis, images = np.empty((size, most), dtype, "F"), np.empty((size, most), dtype, "F")
    projected = np.zeros((most, most))  # the lower triangle of basisᵀ G basis
    block = rng.standard_normal((size, count)).astype(dtype)
    for stop in range(count, most + 1, count):
        new, known = slice(stop - count, stop), basis[:, : stop - count]
        for _ in range(2):  # rounding leaves a trace of the known directions after once
            block = np.linalg.qr(block - known @ (known.T @ block))[0]
        basis[:, new] = block
        images[:, new] = block = multiply(1.0, lower, block, lower=1)
        projected[new, :stop] = block.T @ basis[:, :stop]
        values, shares = scipy.linalg.eigh(
            projected[:stop, :stop], subset_by_index=(stop - count, stop - 1)
        )
        values, shares = values[::-1], shares[:, ::-1].astype(dtype)
        vectors = basis[:, :stop] @ shares
        errors = images[:, :stop] @ shares[:, :n_exact] - (vectors * values)[:, :n_exact]
        if np.linalg.norm(errors, axis=0).max() <= 16 * np.finfo(dtype).eps * values[0]:
            return values, vectors
    return None


def relative(squares: float, reference: np.ndarray) -> float:
    """The root of a sum of `squares`, over the length of `reference`."""
    length = float(np.linalg.norm(reference))
    return float(np.sqrt(max(squares, 0.0))) / length if length else 0.0
