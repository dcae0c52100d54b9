"""The k-means loss after each number of further passes, and what a pass costs."""

import statistics
import warnings

import dask.array as da
import numpy as np
import sklearn.cluster

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import publish, race
from dask_sketch.estimators.nearest import Centers
from dask_sketch.estimators.refine import refine
from dask_sketch.inputs.data import open_rows

PAGE = "docs/refine.md"
TABLES = "pendigits", "letter", "zipcodes", "shuttle", "housing"


def losses() -> None:
    table = []
    for name in TABLES:
        try:
            rows, k = datasets.real(name), datasets.CLUSTERS[name]
        except FileNotFoundError:
            print(f"Skipping {name}, which is not installed.")
            continue
        found = []
        for seed in range(5):
            best = sklearn.cluster.KMeans(k, n_init=10, random_state=seed).fit(rows)
            models = [dsk.KMeans(k, refine=n, random_state=seed).fit(rows) for n in (0, 1, 3)]
            found.append([-model.score(rows) / best.inertia_ for model in models])
        ratios = [*map(statistics.median, zip(*found, strict=True)), np.max(found, axis=0)[-1]]
        table.append([name, k, *(f"{ratio:.3f}" for ratio in ratios)])
    header = ["table", "k", "refine=0", "refine=1", "refine=3", "refine=3, worst seed"]
    if table:
        publish(PAGE, "losses", header, table)


def cost() -> None:
    data = da.from_zarr(datasets.archive())
    rows, centers = open_rows(data), Centers(data[:16].compute().astype(float))
    seconds = race(
        {
            "read": data.sum().compute,
            "one": lambda: refine(rows, centers, 1, "means", np.random.default_rng(0)),
            "two": lambda: refine(rows, centers, 2, "means", np.random.default_rng(0)),
        },
        rounds=3,
    )
    steps = {
        "`x.sum()`": seconds["read"],
        "first pass, with its search": seconds["one"],
        "each further pass": seconds["two"] - seconds["one"],
    }
    table = [[name, f"{t:.2f}", f"{t / seconds['read']:.1f}"] for name, t in steps.items()]
    publish(PAGE, "cost", ["", "seconds", "÷ `x.sum()`"], table)


def main() -> None:
    warnings.simplefilter("ignore", dsk.SketchWarning)
    losses()
    cost()


if __name__ == "__main__":
    main()
