"""CL-OMP and CL-OMPR: matching pursuit over a continuum of atoms.

The atoms are round Gaussians that share one fitted variance, as k-means itself assumes. Points
would fit the fading of the high frequencies by moving off the centres.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from dask_sketch.kernels.sincos import correlate, superpose
from dask_sketch.progress import progress
from dask_sketch.solvers.fourier.isotropic import PackedFeatures, RoundGaussians
from dask_sketch.solvers.fourier.lbfgs import descend
from dask_sketch.solvers.fourier.measurements import Measurements

_CANDIDATES = 64  # scoring a start is cheap, and climbing from it is not
_CLIMBERS = 3  # the best candidates, in case the first is on a false peak
_BLUR = 0.2  # as a share of the data's variance
_CLIMB_STEPS = 15  # few, since every later adjustment moves the atom again
_ADJUST_STEPS = 30
_FINAL_STEPS = 300


def clompr(
    measurements: Measurements, k: int, rng: np.random.Generator, replacement: bool = True
) -> RoundGaussians:
    """Add `k` atoms one by one. With `replacement`, k more then each compete for a place."""
    name = "CL-OMPR" if replacement else "CL-OMP"
    pursuit = Pursuit(PackedFeatures(measurements), k)
    rounds = 2 * k if replacement else k
    best, least = None, np.inf
    with progress(name) as report:
        for done in range(1, rounds + 1):
            pursuit.add(rng)
            pursuit.reweigh()
            if done > k:
                pursuit.centers = np.delete(pursuit.centers, pursuit.weights.argmin(), axis=0)
                pursuit.reweigh()
            misfit = pursuit.adjust(_ADJUST_STEPS, 1e-2)
            if done >= k and misfit < least:
                best, least = (pursuit.centers, pursuit.weights, pursuit.variance), misfit
            report(done / (rounds + 1))
        found = None
        if best is not None:
            pursuit.centers, pursuit.weights, pursuit.variance = best
            pursuit.adjust(_FINAL_STEPS, 1e-4)
            found = RoundGaussians(pursuit.centers, pursuit.weights, np.full(k, pursuit.variance))
    # The weights' sum is free in the fit, which is judged as it was made.
    centers, weights, variances = pursuit.packed.checked(found, pursuit.outline, name)
    return RoundGaussians(centers, weights / weights.sum(), variances)


class Pursuit:
    """A growing set of atoms, and the steps that improve it.

    Until there are k atoms, one wide Gaussian of weight `rest` stands for the clusters not yet
    found. Without it the first atoms are drawn to the middle of the data, where no cluster is.
    """

    def __init__(self, packed: PackedFeatures, k: int) -> None:
        self.packed, self.k, self.outline = packed, k, packed.outline(k)
        self.centers, self.weights = np.empty((0, packed.rank)), np.empty(0)
        self.variance, self.rest = self.outline.within, float(k > 1)
        self.background = packed.atoms(self.outline.mean[None], self.outline.variance.mean())[0]
        self.precision = packed.precision(k)

    def add(self, rng: np.random.Generator) -> None:
        """Append the atom that correlates best with the residual, of several local maxima."""
        packed, envelope = self.packed, self.packed.envelope(self.variance)
        model = envelope * superpose(packed.turns(self.centers), self.weights)
        residual = packed.values - model - np.float32(self.rest) * self.background
        signal = residual * self.precision * envelope
        offsets = rng.standard_normal((_CANDIDATES, packed.rank))
        offsets *= np.exp(rng.uniform(-1, 0.7, (_CANDIDATES, 1)))
        points = self.outline.mean + offsets * np.sqrt(self.outline.variance)
        if len(self.centers):
            near = _CANDIDATES // 4  # an atom may be sitting on two clusters
            points[:near] = rng.choice(self.centers, near)
            points[:near] += 2 * np.sqrt(self.variance) * offsets[:near]
        # High frequencies have narrow peaks and many false ones, so half start on a blurred view.
        blurred = signal * packed.envelope(_BLUR * self.outline.variance.mean())
        rough = packed.climb(self._promising(points, blurred), blurred, _CLIMB_STEPS)
        points = packed.climb(np.r_[rough, self._promising(points, signal)], signal, _CLIMB_STEPS)
        chosen = points[correlate(packed.turns(points), signal).argmax()]
        self.centers = np.vstack([self.centers, chosen])

    def _promising(self, points: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return points[np.argsort(correlate(self.packed.turns(points), signal))[-_CLIMBERS:]]

    def reweigh(self) -> None:
        """Find the weights by non-negative least squares."""
        count, root = len(self.centers), np.sqrt(self.precision)
        atoms = self.packed.atoms(self.centers, self.variance)
        if count < self.k:
            atoms = np.concatenate([atoms, self.background[None]])
        atoms = (atoms * root).reshape(len(atoms), -1)
        # The same problem in k equations, not 2m. The ridge is for atoms that coincide.
        gram = (atoms @ atoms.T).astype(float)
        lower = np.linalg.cholesky(gram + (1e-6 * np.trace(gram) + 1e-30) * np.eye(len(gram)))
        target = solve_triangular(lower, atoms @ (self.packed.values * root).ravel(), lower=True)
        weights = nnls(lower.T, target, maxiter=50 * len(gram))[0]
        self.weights, self.rest = weights[:count], float(weights[count:].sum())

    def objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit and its gradient at [√variance, √rest, √weights…, centres…]."""
        packed, count = self.packed, len(self.centers)
        roots, centers = point[2 : 2 + count], point[2 + count :].reshape(count, -1)
        weights, envelope = roots**2, packed.envelope(point[0] ** 2)
        turns = packed.turns(centers)
        model = superpose(turns, weights) * envelope
        error = model - packed.values + np.float32(point[1] ** 2) * self.background
        pull = error * self.precision
        gradient = np.empty_like(point)
        gradient[0] = -point[0] * np.vdot(pull * packed.squares, model)
        gradient[1] = 2 * point[1] * np.vdot(pull, self.background)
        gradient[2 : 2 + count] = 2 * roots * correlate(turns, pull * envelope)
        gradient[2 + count :] = (weights[:, None] * packed.pull_back(turns)).ravel()
        return float(np.vdot(pull, error)) / 2, gradient

    def adjust(self, steps: int, tolerance: float) -> float:
        """Move all the atoms and weights downhill together. Returns the misfit."""
        packed, count = self.packed, len(self.centers)
        weights = np.maximum(self.weights, 0.01 / self.k)  # a root of zero could never grow
        power = self.precision * packed.envelope(self.variance) ** 2
        m0, m2, m4 = (float(power @ packed.squares**order) for order in range(3))
        padded = weights + 0.1 / self.k  # or light atoms would take wild steps
        for_width = (self.variance + 0.01 / packed.typical) * m4 * (padded @ padded)
        curvature = np.r_[
            for_width if count >= self.k else np.inf,  # a few atoms would swell to cover it all
            4 * m0 * (self.rest + 0.1),
            4 * m0 * padded,
            np.repeat(padded**2 * m2 / packed.rank, packed.rank),
        ]
        start = np.r_[np.sqrt(np.r_[self.variance, self.rest, weights]), self.centers.ravel()]
        point, misfit = descend(self.objective, start, curvature**-0.5, steps, tolerance=tolerance)
        self.variance, self.rest = point[:2] ** 2
        self.weights = point[2 : 2 + count] ** 2
        self.centers = point[2 + count :].reshape(count, -1)
        return misfit
