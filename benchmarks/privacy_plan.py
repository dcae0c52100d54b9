"""Whether `plan` is right, on cases that played no part in choosing its constants.

`python -m benchmarks.privacy_plan calibrate` prints the constants that the decoders now call for.
"""

import sys
from typing import Literal, NamedTuple

import numpy as np

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import publish, show
from benchmarks.privacy_trials import PAGE, SUCCESS, Problem, quick_noise
from dask_sketch.privacy.anchors import cell_noise
from dask_sketch.privacy.noise import Budget
from dask_sketch.typing import Kind

KINDS: tuple[Kind, ...] = "cells", "fourier"
CALIBRATION_SHAPES = (3, 2), (3, 8), (3, 32), (8, 3), (8, 16), (20, 2), (20, 8), (10, 40)  # k, d
N_RANDOM_CASES, REAL = 32, ("pendigits", "letter", "shuttle", "zipcodes")


class Case(NamedTuple):
    name: str
    problem: Problem
    epsilon: float
    delta: float
    neighbors: Literal["add-remove", "replace"] = "add-remove"


def _even_epsilon(problem: Problem, kind: Kind, delta: float) -> float:
    """The ε at which about half of the fits succeed: down after a success, and up after not."""
    d = problem.rows.shape[1]
    epsilon = problem.k * (0.005 * d**0.5 if delta else 0.006 * d)
    for factor in 2.5, 2, 1.5, 1.4, 1.3, 1.2, 1.2:
        succeeded = problem.private_loss(kind, epsilon, delta) <= SUCCESS
        epsilon *= 1 / factor if succeeded else factor
    return epsilon


def calibrate() -> None:
    n, lines = 10_000, []
    for seed, (k, d) in enumerate(CALIBRATION_SHAPES, 100):
        problem = Problem(datasets.gaussians(n, k, d, seed), k)
        for delta in 1e-6, 0.0:
            budget = Budget(_even_epsilon(problem, "cells", delta), delta, replace=False)
            cell_rows = n / cell_noise(budget, d, 1.0) * d**0.25 / k**1.3
            plan = dsk.plan(n, d, k, _even_epsilon(problem, "fourier", delta), delta)
            bearable = plan.noise_to_signal * k**2 * d / plan.size
            lines.append([k, d, plan.mechanism, f"{cell_rows:.3g}", f"{bearable:.3g}"])
    show("calibration", ["k", "d", "Noise", "_CELL_ROWS", "_BEARABLE_NOISE"], lines)


def _cases() -> list[Case]:
    """Random mixtures and real tables. Nothing in how they are drawn depends on `plan`."""
    rng, cases = np.random.default_rng(0), []

    def between(low: float, high: float) -> float:
        return float(f"{low * (high / low) ** rng.random():.2g}")

    for seed in range(N_RANDOM_CASES):
        n, d, k = round(between(2000, 40_000)), round(between(2, 40)), round(between(2, 20))
        problem = Problem(datasets.gaussians(n, k, d, seed, separation=between(2, 3.5)), k)
        delta, neighbors = (1e-7 if seed % 2 else 0.0), "replace" if seed % 8 > 5 else "add-remove"
        cases.append(Case("Gaussians", problem, between(0.02, 2), delta, neighbors))
    for name in REAL:
        try:
            problem = Problem(rng.permutation(datasets.real(name)), datasets.CLUSTERS[name])
        except FileNotFoundError:
            print(f"Skipped {name}, which is not installed.")
            continue
        cases += [Case(name, problem, between(0.02, 2), delta) for delta in (0.0, 1e-7)]
    return cases


def _succeeds(case: Case, kind: Kind) -> bool:
    """Whether two of three fits succeed. The third is made only if the first two disagree."""

    def attempt() -> bool:
        loss = case.problem.private_loss(kind, case.epsilon, case.delta, neighbors=case.neighbors)
        return loss <= SUCCESS

    first, second = attempt(), attempt()
    return first if first == second else attempt()


def judge() -> None:
    lines, right = [], {"Gaussians": [], "Real tables": []}
    for case in _cases():
        (n, d), k = case.problem.rows.shape, case.problem.k
        plan = dsk.plan(n, d, k, case.epsilon, case.delta, neighbors=case.neighbors)
        cells, fourier = (_succeeds(case, kind) for kind in KINDS)
        by_thesis = plan.noise_to_signal <= plan.size / (1000 * k * d)
        verdicts = plan.cells_feasible == cells, plan.feasible == fourier, by_thesis == fourier
        right.get(case.name, right["Real tables"]).append(verdicts)
        line = [case.name, f"{n:,} × {d}", k, case.epsilon, f"{case.delta:g}", case.neighbors]
        for needed, succeeded, is_right in zip(
            (plan.cells_rows_needed, plan.rows_needed), (cells, fourier), verdicts, strict=False
        ):
            outcome = "succeeded" if succeeded else "failed"
            line += [f"{needed:,}", outcome if is_right else f"**{outcome}**"]
        lines.append(line)
    right["All"] = right["Gaussians"] + right["Real tables"]
    header = ["Cases", "Right for cells", "Right for Fourier", "The thesis's rule, for Fourier"]
    totals = [
        [name, *(f"{count} of {len(found)}" for count in np.sum(found, axis=0))]
        for name, found in right.items()
        if found
    ]
    publish(PAGE, "plan-summary", header, totals)
    header = ["Data", "Shape", "k", "ε", "δ", "Neighbours", "Rows for cells", "Cells"]
    show("cases", [*header, "Rows for Fourier", "Fourier"], lines)


def main() -> None:
    with quick_noise():
        calibrate() if sys.argv[1:] == ["calibrate"] else judge()


if __name__ == "__main__":
    main()
