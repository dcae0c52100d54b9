"""Principal components from quadratic features, by fitting the covariance as F Fᵀ + s I.

The isotropic term stands for the many small directions that the factor F has no room for. For a
given F its best value is a projection, so only F is searched for (Burer and Monteiro's method).
"""

import numpy as np
from scipy.optimize import minimize

from dask_sketch.features.quadratic import QuadraticFeatures
from dask_sketch.progress import progress
from dask_sketch.solvers.pca.spectrum import Observed, Spectrum, leading, relative

_BATCH_VALUES = 2**22
_MEASURED_ENTRIES = 2**28  # in an operator whose columns' lengths are worth computing
_ROUNDS, _STEPS = 30, 12  # caps, which bound the time on a sketch too small to converge
_SETTLED = 2e-3  # a round that lowers the misfit by a smaller share is the last
_NEGLIGIBLE = 1e-12  # a misfit that the rounding of the features could explain


class _Problem:
    """The variances of y along the operator's columns, with y scaled to a total variance of one."""

    def __init__(self, features: QuadraticFeatures, seen: Observed) -> None:
        self.operator = operator = features.operator
        ratio = seen.units / features.space.scale
        typical = np.sqrt(np.mean(ratio**2))
        self.ratio = (ratio / typical).astype(np.float32)
        self.unit = typical**2 * (seen.trace or 1.0)
        shift = operator.apply((seen.shift / features.space.scale)[None])[0].astype(np.float64)
        self.reached = seen.rows > 0
        self.target = (seen.values - shift**2) / self.unit * self.reached
        self.step = max(1, _BATCH_VALUES // operator.size)
        self.lengths = self._squared_lengths() * self.reached

    def _squared_lengths(self) -> np.ndarray:
        d, size = self.operator.inputs, self.operator.size
        if d * size > _MEASURED_ENTRIES:
            return np.ones(size)  # in so many dimensions they hardly differ
        batches = (np.eye(min(self.step, d - at), d, at) for at in range(0, d, self.step))
        return sum((self.measure(self.project(batch)) for batch in batches), np.zeros(size))

    def project(self, rows: np.ndarray) -> list[np.ndarray]:
        """`rows` along every column of the operator, in batches of rows."""
        starts = range(0, len(rows), self.step)
        return [self.operator.apply(rows[at : at + self.step] * self.ratio) for at in starts]

    def measure(self, projected: list[np.ndarray]) -> np.ndarray:
        """The features of F Fᵀ, from the projections of F's columns."""
        total = np.zeros(self.operator.size)
        for batch in projected:
            total += np.einsum("ij,ij->j", batch, batch)
        return total * self.reached

    def misfit(self, projected: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """Model minus target at the best isotropic term, and that term."""
        misfit = self.measure(projected) - self.target
        level = -float(misfit @ self.lengths / (self.lengths @ self.lengths))
        return misfit + level * self.lengths, level

    def loss(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """About ¼ ‖F Fᵀ + s I − C‖², for F = rowsᵀ, and its gradient."""
        projected = self.project(rows)
        gain = self.operator.inputs**2 / (2 * self.reached.sum())
        misfit = self.misfit(projected)[0]
        pull = (gain * misfit).astype(np.float32)
        gradient = [self.operator.adjoint(np.multiply(b, pull, out=b)) for b in projected]
        return gain * float(misfit @ misfit) / 4, np.vstack(gradient) * self.ratio


def _descend(problem: _Problem, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Some steps of L-BFGS, in variables for which weak and strong components move alike."""
    strengths, turn = np.linalg.eigh(rows @ rows.T)
    rows = turn.T @ rows
    before = problem.loss(rows)[0]
    if before < _NEGLIGIBLE:
        return rows, 0.0
    floor = np.sqrt(before / rows.shape[1]) + 1e-12
    pace = np.sqrt(before / (np.maximum(strengths, 0.0) + floor))[:, None]

    def objective(moves: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = problem.loss(rows + pace * moves.reshape(rows.shape))
        return loss / before, (gradient * pace / before).ravel()

    options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "maxcor": 6, "gtol": 0.0}
    found = minimize(objective, np.zeros(rows.size), jac=True, method="L-BFGS-B", options=options)
    return rows + pace * found.x.reshape(rows.shape), 1 - float(found.fun)


def _rank(k: int, d: int, size: int) -> int:
    """Columns of F: spare ones absorb the next components, while the features can fix them."""
    return max(1, min(max(k, min(2 * k + 2, size // (3 * d))), d - 1))


def decode_quadratic(
    features: QuadraticFeatures, seen: Observed, k: int, rng: np.random.Generator
) -> Spectrum:
    """The eigenpairs of the fitted covariance."""
    problem, d = _Problem(features, seen), features.n_columns
    size = int(problem.reached.sum())
    rank = _rank(k, d, size)
    rows = rng.standard_normal((rank, d)) * np.sqrt(0.1 / (rank * d))
    with progress("decoding") as report:
        for done in range(_ROUNDS):
            rows, gained = _descend(problem, rows)
            report((done + 1) / _ROUNDS)
            if not gained > _SETTLED:
                break
    if not np.isfinite(rows).all():
        raise ValueError('The quadratic decoder diverged. Sketch the data with kind="covariance".')
    misfit, level = problem.misfit(problem.project(rows))
    directions, found = leading(rows.T, k, rng)
    variances = np.maximum(found[:k] + level, 0.0) * seen.trace

    kept = problem.misfit(problem.project(directions * np.sqrt(found[:k, None])))[0]
    sampling = 2 * problem.target**2 / np.maximum(seen.rows, 1.0)
    noise = seen.noise / problem.unit**2
    # What the fit leaves acts as noise on the covariance, each entry of variance about σ² d² / m.
    left = float(misfit @ misfit) / max(size - rank * d + rank * (rank - 1) / 2, 0.05 * size)
    to_floor = d**3 / size * seen.trace**2
    return Spectrum(
        directions,
        variances,
        relative(kept @ kept, problem.target),
        relative(sampling.sum() + size * noise, problem.target),
        noise_floor=float(np.sqrt(noise * to_floor)),
        size_floor=float(np.sqrt(max(left - noise, 0.0) * to_floor)),
    )
