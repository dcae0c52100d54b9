"""Figures 9.1, 9.3 and 9.7 of Chatalic's thesis (2020), made with this library.

`python -m benchmarks.privacy_thesis noise` runs one part alone; so do `sizes` and `pca`.
"""

import sys
import warnings

import numpy as np

import dask_sketch as dsk
from benchmarks.datasets import gaussians, stream
from benchmarks.harness import publish, run_parts
from benchmarks.privacy_trials import PAGE, SUCCESS, Problem, quick_noise
from dask_sketch.privacy.accounting import gaussian_epsilon

N = 10_000
RUNS = 3
PCA_EPSILONS = 1e3, 1e4, 1e5, 1e6, 1e7


def _median(losses: list[float]) -> str:
    """The median for a table, in bold if it is a success."""
    loss = np.median(losses)
    return f"**{loss:.2f}**" if loss <= SUCCESS else f"{loss:.2f}"


def _with_noise(rows: np.ndarray, clean: dsk.Sketch, noise_to_signal: float) -> dsk.Sketch:
    """A release with the map of `clean`, at the ε whose Gaussian noise has this ratio to it."""
    variance = noise_to_signal * np.mean(np.abs(clean.values) ** 2)
    mu = np.sqrt(2 * clean.features.size / variance) / len(rows)
    epsilon = gaussian_epsilon(mu, 1e-6)
    privacy = dsk.Privacy(epsilon, 1e-6)
    return dsk.sketch(rows, features=clean.features, subsample=None, privacy=privacy)


def noise() -> None:
    """Figure 9.1: the loss against the sketch's size and its noise-to-signal ratio."""
    k = d = 10
    ratios, lines = (0.001, 0.01, 0.03, 0.1, 0.3, 1, 3), []
    problems = [Problem(gaussians(N, k, d, seed), k) for seed in range(RUNS)]
    for multiple in 0.5, 1, 2, 4, 10:
        losses: dict[float, list[float]] = {ratio: [] for ratio in ratios}
        for problem in problems:
            clean = dsk.sketch(problem.rows, k, size=int(multiple * k * d), subsample=None)
            for ratio, found in losses.items():
                found.append(problem.relative_loss(_with_noise(problem.rows, clean, ratio)))
        limit = f"{multiple / 1000:g}" if multiple >= 2 else "none"
        lines.append([multiple, *map(_median, losses.values()), limit])
    header = ["m / kd", *(f"NSR {ratio:g}" for ratio in ratios), "Thesis's limit on the NSR"]
    publish(PAGE, "thesis-noise", header, lines)


def sizes() -> None:
    """Figure 9.3: the loss of a whole private release against the sketch's size."""
    k, d, multiples, lines = 4, 8, (1, 2, 4, 10, 30, 100), []
    problems = [Problem(gaussians(N, k, d, seed), k) for seed in range(RUNS)]
    for delta in 0, 1e-8:
        for epsilon in 0.1, 0.3, 1:
            losses = [
                [
                    each.private_loss("fourier", epsilon, delta, multiple * k * d)
                    for each in problems
                ]
                for multiple in multiples
            ]
            lines.append([f"{delta:g}", epsilon, *map(_median, losses)])
    publish(PAGE, "thesis-sizes", ["δ", "ε", *(f"m = {each} kd" for each in multiples)], lines)


def _near_subspace(n: int, d: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows in the unit ball that lie near a random subspace, and (k, d) vectors that span it."""
    rng = stream(0)
    span, rows = rng.standard_normal((k, d), "f4"), rng.standard_normal((n, d), "f4")
    rows *= 0.05 * k
    for part in np.array_split(rows, 50):
        part += rng.standard_normal((len(part), k), "f4") @ span
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows).max())
    return rows, span


def pca() -> None:
    """Figure 9.7: the variance that private components capture, with 32,768 columns."""
    k = 20
    rows, span = _near_subspace(N, 2**15, k)
    # The other eigenvalues are thousands of times smaller, so one step of iteration is enough.
    exact = np.linalg.qr(rows.T @ (rows @ span.T))[0].T

    def captured(components: np.ndarray) -> float:
        return float(np.var(rows @ components.T.astype("f4"), axis=0).sum())

    def relative(epsilon: float, delta: float) -> str:
        with warnings.catch_warnings(action="ignore", category=dsk.SketchWarning):
            privacy = dsk.Privacy(epsilon, delta, norm=1, neighbors="replace")
            model = dsk.PCA(k, privacy=privacy, random_state=0).fit(rows)
        return f"{captured(model.components_) / captured(exact):.3f}"

    lines = [
        [f"{delta:g}", *(relative(epsilon, delta) for epsilon in PCA_EPSILONS)]
        for delta in (1 / (100 * N), 0)
    ]
    publish(PAGE, "thesis-pca", ["δ", *(f"ε = {each:,.0f}" for each in PCA_EPSILONS)], lines)


def main() -> None:
    with quick_noise():
        run_parts([noise, sizes, pca], sys.argv[1:])


if __name__ == "__main__":
    main()
