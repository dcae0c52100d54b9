"""Sketching and clustering 8e6 × 32 float32 in zarr, beside reading it and beside the peers."""

import dask.array as da
import dask_ml.cluster
import faiss
import numpy as np
import sklearn.cluster
import zarr

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import publish, race, timed

K = 16
SAMPLE = 20_000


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


def main():
    path = datasets.archive()
    x = da.from_zarr(path)
    fits = {
        "`KMeans(16).fit(path)`": lambda: dsk.KMeans(K, random_state=0).fit(path).cluster_centers_,
        "uniform sample, then scikit-learn": lambda: with_a_sample(x),
        "load, then faiss": lambda: with_faiss(x),
    }
    slow = {
        "load, then scikit-learn": lambda: with_scikit_learn(x),
        "dask-ml, defaults": lambda: with_dask_ml(x),
        "dask-ml, tuned and in memory": lambda: with_dask_ml(
            x.persist(), init_max_iter=2, oversampling_factor=16
        ),
    }
    reads = {
        "`x.sum().compute()`": lambda: x.sum().compute(),
        "`sketch(path, k=16)`": lambda: dsk.sketch(path, k=K),
        "`sketch(x, k=16)`, from the dask array": lambda: dsk.sketch(x, k=K),
    }
    seconds = race(reads | fits, rounds=7)
    centers = {name: fit() for name, fit in fits.items()}
    for name, fit in slow.items():
        seconds[name], centers[name] = timed(fit)

    rows = zarr.open_array(path, mode="r")[:]
    truth = datasets.gaussian_centers(K, rows.shape[1], datasets.stream(0))
    best = sklearn.cluster.KMeans(K, init=truth).fit(rows).cluster_centers_
    best_loss = datasets.kmeans_loss(rows, best)
    read, ours = seconds["`x.sum().compute()`"], seconds["`KMeans(16).fit(path)`"]
    table = [
        [name, f"{time:.2f}", f"{time / read:.2f}×"]
        + (
            [f"{time / ours:.2f}×", f"{datasets.kmeans_loss(rows, centers[name]) / best_loss:.3f}"]
            if name in centers
            else ["", ""]
        )
        for name, time in seconds.items()
    ]
    header = ["", "Seconds", "Against one read", "Against our fit", "Relative loss"]
    publish("docs/performance.md", "archive", header, table)
    headline = [
        seconds["`sketch(path, k=16)`"] / read,
        ours / read,
        seconds["load, then scikit-learn"] / ours,
        seconds["dask-ml, tuned and in memory"] / ours,
        seconds["dask-ml, defaults"] / ours,
    ]
    header = ["Sketch", "Whole fit", "Against scikit-learn", "Against dask-ml", "Loss"]
    words = "{:.2f} reads|{:.2f} reads|{:.1f}× as fast|{:.1f}× tuned, {:.0f}× its defaults"
    loss = datasets.kmeans_loss(rows, centers["`KMeans(16).fit(path)`"]) / best_loss
    publish(
        "README.md",
        "headline",
        header,
        [[*words.format(*headline).split("|"), f"{loss:.3f}× the best"]],
    )


if __name__ == "__main__":
    main()
