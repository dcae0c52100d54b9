"""Sketching and clustering 8e6 × 32 float32 in zarr, beside reading it and beside the peers."""

import sys

import dask.array as da
import dask_ml.cluster
import faiss
import numpy as np
import sklearn.cluster
import zarr

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import publish, race, remembered, run_parts, timed

K = 16
SAMPLE = 20_000
READ, SKETCH, OURS = "`x.sum().compute()`", "`sketch(path, k=16)`", "`KMeans(16).fit(path)`"
SAMPLED, LOADED = "uniform sample, then scikit-learn", "load, then scikit-learn"
DASK_ML = "dask-ml, tuned and in memory"


def with_faiss(x):
    start = faiss.ClusteringInitMethod_KMEANS_PLUS_PLUS
    model = faiss.Kmeans(x.shape[1], K, niter=25, nredo=50, seed=0, init_method=start)
    model.train(x.compute())
    return model.centroids


def with_a_sample(x):
    step = len(x) // SAMPLE  # the rows are in random order, so this is a uniform sample
    sample = x.map_blocks(lambda chunk: chunk[::step].copy(), meta=np.empty((0, 0), x.dtype))
    return (
        sklearn.cluster.KMeans(K, n_init=3, random_state=0).fit(sample.compute()).cluster_centers_
    )


def with_scikit_learn(x):
    model = sklearn.cluster.KMeans(K, n_init=1, copy_x=False, random_state=0)
    return model.fit(x.compute()).cluster_centers_


def with_dask_ml(x, **options):
    return dask_ml.cluster.KMeans(K, random_state=0, **options).fit(x).cluster_centers_


def relative_losses(path, centers):
    """Each loss on all the rows, over that of Lloyd's algorithm started at the true centres."""
    rows = zarr.open_array(path, mode="r")[:]

    def best():
        truth = datasets.gaussian_centers(K, rows.shape[1], datasets.stream(0))
        found = sklearn.cluster.KMeans(K, init=truth).fit(rows).cluster_centers_
        return datasets.kmeans_loss(rows, found)

    least = remembered("archive-best-loss", best)
    return {name: datasets.kmeans_loss(rows, found) / least for name, found in centers.items()}


def peers():
    path = datasets.archive()
    x, centers = da.from_zarr(path), {}

    def keeping_centers(name, fit):
        return lambda: centers.update({name: fit()})

    close = {
        OURS: lambda: dsk.KMeans(K, random_state=0).fit(path).cluster_centers_,
        SAMPLED: lambda: with_a_sample(x),
    }
    slow = {
        "load, then faiss": lambda: with_faiss(x),
        LOADED: lambda: with_scikit_learn(x),
        DASK_ML: lambda: with_dask_ml(x.persist(), init_max_iter=2, oversampling_factor=16),
    }
    reads = {READ: lambda: x.sum().compute(), SKETCH: lambda: dsk.sketch(path, k=K)}
    seconds = race(reads | {name: keeping_centers(name, fit) for name, fit in close.items()}, 3)
    for name, fit in slow.items():
        seconds[name], centers[name] = timed(fit)

    losses, read, ours = relative_losses(path, centers), seconds[READ], seconds[OURS]
    table = [
        [name, f"{time:.2f}", f"{time / read:.2f}×"]
        + ([f"{time / ours:.2f}×", f"{losses[name]:.3f}"] if name in losses else ["", ""])
        for name, time in seconds.items()
    ]
    header = ["", "Seconds", "Against one read", "Against our fit", "Relative loss"]
    publish("docs/performance.md", "archive", header, table)

    columns = {
        "`sketch`": SKETCH,
        "`KMeans.fit`": OURS,
        "scikit-learn on a uniform sample": SAMPLED,
        "scikit-learn on all rows": LOADED,
        "dask-ml, tuned": DASK_ML,
    }
    headline = [
        ["Reads", *(f"{seconds[name] / read:.2f}" for name in columns.values())],
        ["Loss", *(f"{losses[name]:.3f}" if name in losses else "" for name in columns.values())],
    ]
    publish("README.md", "headline", ["", *columns], headline)


def dask_ml_defaults():
    """A part of its own, as it takes over a hundred reads."""
    path = datasets.archive()
    x = da.from_zarr(path)
    read = race({READ: lambda: x.sum().compute()})[READ]
    seconds, centers = timed(lambda: with_dask_ml(x))
    (loss,) = relative_losses(path, {"dask-ml": centers}).values()
    row = ["dask-ml, defaults", f"{seconds:.2f}", f"{seconds / read:.2f}×", f"{loss:.3f}"]
    header = ["", "Seconds", "Against one read", "Relative loss"]
    publish("docs/performance.md", "dask-ml", header, [row])


def main():
    run_parts([peers, dask_ml_defaults], sys.argv[1:])


if __name__ == "__main__":
    main()
