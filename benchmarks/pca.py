"""PCA against scikit-learn and dask-ml. Name parts to run only those: wide fashion."""

import json
import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import WORK, in_process, publish, run_parts, timed

PAGE = "docs/pca-methods.md"
SEEDS = range(5)


def stored(name: str, write: Callable[[Path], Any]) -> Path:
    path = WORK / f"{name}.zarr"
    if not path.exists():
        write(path.with_suffix(".draft"))
        path.with_suffix(".draft").rename(path)
    return path


def medians(entries: dict[str, Callable[[int], Any]], rounds: int) -> dict[str, tuple[float, Any]]:
    """Each entry's median seconds, taking turns, and its last result."""
    runs = [
        {name: timed(partial(f, seed)) for name, f in entries.items()} for seed in range(rounds)
    ]
    return {
        name: (statistics.median(run[name][0] for run in runs), runs[-1][name][1])
        for name in entries
    }


def fashion() -> None:
    from dask_ml import decomposition as dask_ml
    from sklearn.decomposition import PCA

    rows = datasets.real("fashion")
    path = stored("fashion", da.from_array(rows, (10_000, -1)).to_zarr)
    fractions = stored("fashion-fractions", da.from_array(rows / 255, (10_000, -1)).to_zarr)
    best = PCA(10, svd_solver="covariance_eigh").fit(rows.astype(float))
    covariance = np.cov(rows.T)

    def captured(model: Any) -> float:
        found = np.asarray(model.components_, float)
        return np.sum(found @ covariance * found) / best.explained_variance_.sum()

    def error(model: Any) -> float:
        variances = model.explained_variance_ / best.explained_variance_ - 1
        return max(np.abs(model.components_ - best.components_).max(), np.abs(variances).max())

    table = []
    for method in "exact", "nystrom", "quadratic":
        runs = [timed(partial(dsk.PCA(10, method=method, random_state=s).fit, path)) for s in SEEDS]
        facts = [(captured(model), error(model), seconds) for seconds, model in runs]
        share, worst, seconds = np.median(facts, axis=0)
        size = runs[0][1].sketch_.features.size / (10 * rows.shape[1])
        table.append([method, f"{size:.1f}", f"{share:.5f}", f"{worst:.1e}", f"{seconds:.2f}"])
    publish(PAGE, "methods", ["method", "m / kd", "captured", "largest error", "seconds"], table)

    def peer(kind: Any, seed: int, **options: Any) -> Any:
        with threadpool_limits(1):  # dask supplies the threads, which is faster for dask-ml too
            return kind(10, random_state=seed, **options).fit(da.from_zarr(path))

    randomized = partial(peer, dask_ml.PCA, svd_solver="randomized")
    incremental = partial(peer, dask_ml.IncrementalPCA, svd_solver="randomized", batch_size=10_000)
    found = medians(
        {
            "dask-sketch": lambda seed: dsk.PCA(10, random_state=seed).fit(path),
            "dask-sketch, Nyström": lambda s: dsk.PCA(10, method="nystrom", random_state=s).fit(
                path
            ),
            "dask-sketch, pixels ÷ 255": lambda _: dsk.PCA(10).fit(fractions),
            "dask-ml PCA, randomized": randomized,
            "dask-ml PCA, randomized, 2 power steps": partial(randomized, iterated_power=2),
            "dask-ml IncrementalPCA, randomized": incremental,
            "scikit-learn, all rows in memory": lambda _: PCA(10).fit(da.from_zarr(path).compute()),
        },
        len(SEEDS),
    )
    ours = found["dask-sketch"][0]
    table = [
        [name, f"{seconds:.2f}", f"{seconds / ours:.1f}", f"{captured(model):.5f}"]
        for name, (seconds, model) in found.items()
    ]
    publish(PAGE, "speed", ["", "seconds", "÷ dask-sketch", "captured"], table)


def _write_subspace(path: Path, n: int = 10_000, d: int = 32_768, k: int = 20) -> None:
    rng = da.random.default_rng(0)
    basis = datasets.stream(0).standard_normal((k, d), "f4")
    scores = rng.standard_normal((n, k), chunks=(250, k), dtype="f4")
    noise = rng.standard_normal((n, d), chunks=(250, d), dtype="f4")
    (scores @ basis + 0.05 * k * noise).to_zarr(path, compressors=None)


def fit_wide(path: str, seed: str) -> None:
    seconds, model = timed(partial(dsk.PCA(20, random_state=int(seed)).fit, path))
    np.save(WORK / "components.npy", model.components_)
    print(json.dumps([seconds, model.method_, model.sketch_.features.size]))


def wide() -> None:
    path, runs, found = stored("subspace", _write_subspace), [], []
    for seed in SEEDS:
        output, peak = in_process("benchmarks.pca", "--fit", path, seed)
        seconds, method, size = json.loads(output)
        runs.append((seconds, peak / 1e9))
        found.append(np.load(WORK / "components.npy").T.astype("f4"))
    rows = da.from_zarr(path).compute()
    rows -= rows.mean(axis=0, dtype=float)
    # Each step of subspace iteration gains the gap between eigenvalues, which is over 1,000.
    best = np.random.default_rng(1).standard_normal(found[0].shape, "f4")
    for _ in range(4):
        best = np.linalg.qr(rows.T @ (rows @ best))[0]
    most, *each = (np.sum(np.square(rows @ basis), dtype=float) for basis in (best, *found))
    seconds, peak = np.median(runs, axis=0)
    line = [method, f"{size / best.size:.1f}", f"{np.median(each) / most:.5f}"]
    header = ["method", "m / kd", "captured", "peak GB", "seconds"]
    publish(PAGE, "wide", header, [[*line, f"{peak:.2f}", f"{seconds:.1f}"]])


def main(*names: str) -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", module="dask")
    run_parts([wide, fashion], names)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit"]:
        fit_wide(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
