"""k-means from data and from cells: the loss on real data, and the time beside the peers.

`python -m benchmarks.kmeans losses` runs one part alone; so do `peers`, `many`, `small`, `rare` and
`large`.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import sklearn.cluster
import zarr

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.datasets import kmeans_loss, real
from benchmarks.harness import WORK, publish, race, remembered, run_parts, timed
from dask_sketch.clustering.points import Points

PAGE = "docs/kmeans-methods.md"
SEEDS = range(3)
WIDE = [("glosses", 32), ("glosses", 256), ("glosses", 1024), ("patches", 256), ("fashion", 100)]
TABLES = [(name, k) for name, k in datasets.CLUSTERS.items() if name not in ("pixels", "fashion")]
SAMPLE = 20_000
QUICK = {"init": "random", "n_init": 1, "max_iter": 2}


def lloyds_loss(name: str, rows: np.ndarray, k: int) -> float:
    """scikit-learn's on all the rows: the best of ten starts, or of one where that is slow."""
    peer = sklearn.cluster.KMeans(k, n_init=10 if rows.size * k < 1e8 else 1, random_state=0)
    return remembered(
        f"lloyd-{name}-{k}", lambda: kmeans_loss(rows, peer.fit(rows).cluster_centers_)
    )


def stored(name: str, rows: np.ndarray, chunk: int) -> Path:
    """`rows` in zarr, with its default codecs. Written once."""
    path = WORK / f"{name}.zarr"
    if not path.exists():
        draft = path.with_suffix(".draft")
        chunks = chunk, rows.shape[1]
        array = zarr.create_array(
            draft, shape=rows.shape, chunks=chunks, dtype=rows.dtype, overwrite=True
        )
        da.store(da.asarray(rows).rechunk(chunks), array, lock=False)
        draft.rename(path)
    return path


def ours(data, k: int, seed: int, **options) -> np.ndarray:
    return dsk.KMeans(k, random_state=seed, **options).fit(data).cluster_centers_


def from_saved_cells(data, k: int, seed: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        dsk.sketch(data, k, kind="cells", random_state=seed).save(f"{folder}/cells.zarr")
        return ours(f"{folder}/cells.zarr", k, seed)


def losses() -> None:
    table = []
    for name, k in [*WIDE, ("pixels", 256), *TABLES]:
        try:
            rows = real(name)
        except FileNotFoundError:
            print(f"Skipped {name}: its data is not here.")
            continue
        best, total = lloyds_loss(name, rows, k), rows.var(axis=0, dtype=float).sum()
        lazy = da.from_array(rows, (-(-len(rows) // 16), -1), name=False)
        table.append([name, "{:,} × {:,}".format(*rows.shape), f"{k:,}"])
        for fit in ours, from_saved_cells:
            loss = np.median([kmeans_loss(rows, fit(lazy, k, seed)) for seed in SEEDS])
            table[-1] += [f"{loss / best:.3f}", f"{(total - loss) / (total - best):.3f}"]
        print(*table[-1], flush=True)
    header = ["Data", "Shape", "k", "RSE, from data", "Explained", "RSE, from cells", "Explained"]
    publish(PAGE, "losses", header, table)


def with_faiss(path: Path, k: int, seed: int) -> np.ndarray:
    import faiss

    rows = da.from_zarr(path).compute()
    model = faiss.Kmeans(rows.shape[1], k, seed=seed)
    model.train(rows)
    return model.centroids


def with_superkmeans(path: Path, k: int, seed: int, **options) -> np.ndarray:
    from superkmeans import SuperKMeans

    rows = da.from_zarr(path).compute()
    return SuperKMeans(k, rows.shape[1], seed=seed, **options).train(rows)


def with_minibatches(path: Path, k: int, seed: int) -> np.ndarray:
    model = sklearn.cluster.MiniBatchKMeans(
        k, batch_size=4096, compute_labels=False, random_state=seed
    )
    return model.fit(da.from_zarr(path).compute()).cluster_centers_


def with_a_sample(path: Path, k: int, seed: int) -> np.ndarray:
    x = da.from_zarr(path)
    chosen = np.sort(np.random.default_rng(seed).choice(len(x), SAMPLE, replace=False))
    return sklearn.cluster.KMeans(k, random_state=seed).fit(x[chosen].compute()).cluster_centers_


def peers() -> None:
    rows = real("glosses")
    path, found = stored("glosses", rows, 8192), {}
    fits = {
        "`KMeans(k).fit(path)`": ours,
        "faiss": with_faiss,
        "SuperKMeans, flat": partial(with_superkmeans, hierarchical=False, sampling_fraction=1.0),
        "SuperKMeans, flat, 8-bit": partial(
            with_superkmeans, hierarchical=False, sampling_fraction=1.0, quantizer="sq8"
        ),
        "SuperKMeans, hierarchical": partial(with_superkmeans, hierarchical=True),
        "MiniBatchKMeans": with_minibatches,
        f"{SAMPLE:,} rows, then scikit-learn": with_a_sample,
    }
    ours(path, 256, 0)  # compiles
    for k in 256, 1024:
        runs = {name: [] for name in fits}
        for seed in SEEDS:
            for name, fit in fits.items():
                seconds, centers = timed(partial(fit, path, k, seed))
                runs[name].append(
                    [seconds, kmeans_loss(rows, centers) / lloyds_loss("glosses", rows, k)]
                )
        found[k] = [np.median(each, axis=0) for each in runs.values()]

    def cells(k: int, at: int) -> list[str]:
        (seconds, loss), mine = found[k][at], found[k][0][0]
        return [f"{seconds:.2f} s" + (f" ({seconds / mine:.1f}×)" if at else ""), f"{loss:.3f}"]

    table = [[name, *cells(256, at), *cells(1024, at)] for at, name in enumerate(fits)]
    header = ["", "Time, k = 256", "Loss", "Time, k = 1,024", "Loss"]
    publish(PAGE, "peers", header, table)


def _loss_by_our_labels(rows: np.ndarray, centers: np.ndarray) -> float:
    """`kmeans_loss`, several times as fast for thousands of centres. The labels are exact."""
    labels = Points(rows).nearest(centers, exact=True)[0]
    return float(np.square(rows - centers.astype(rows.dtype)[labels]).sum(dtype=float)) / len(rows)


def many() -> None:
    rows = real("glosses")
    path = stored("glosses", rows, 8192)
    fits = {
        "`KMeans(k)`": ours,
        "SuperKMeans, flat": partial(with_superkmeans, hierarchical=False, sampling_fraction=1.0),
        '`KMeans(k, init="random", n_init=1, max_iter=2)`': partial(ours, **QUICK),
        "SuperKMeans, hierarchical": partial(with_superkmeans, hierarchical=True),
    }
    for fit in fits.values():  # loads the kernels and the libraries
        fit(stored("glosses-few", rows[:4096], 1024), 512, 0)
    table = [[name] for name in fits]
    for k, seeds in (1024, SEEDS), (4096, SEEDS[:1]):
        runs = {name: [] for name in fits}
        for seed in seeds:
            for name, fit in fits.items():
                seconds, centers = timed(partial(fit, path, k, seed))
                runs[name].append([seconds, _loss_by_our_labels(rows, centers)])
                print(k, name, *runs[name][-1], flush=True)
        medians = [np.median(each, axis=0) for each in runs.values()]
        for line, (seconds, loss) in zip(table, medians, strict=True):
            line += [f"{seconds:.2f} s", f"{loss / medians[0][1]:.3f}"]
    header = ["", "Time, k = 1,024", "Loss", "Time, k = 4,096", "Loss"]
    publish(PAGE, "many", header, table)
    publish("README.md", "wide", header, table)


def small() -> None:
    n, d, k = 10_000, 20, 8
    cases = {
        "separate clusters": datasets.gaussians(n, k, d, 0),
        "no clusters": datasets.stream(0).standard_normal((n, d)),
    }
    libraries = {"ours": dsk.KMeans, "theirs": sklearn.cluster.KMeans}
    table = []
    for name, rows in cases.items():

        def fit(kind, rows=rows):
            return [kind(k, random_state=seed).fit(rows) for seed in SEEDS]

        models = {who: fit(kind) for who, kind in libraries.items()}
        fits = race({who: partial(fit, kind) for who, kind in libraries.items()}, 3)
        calls = race({who: partial(models[who][0].predict, rows[:1]) for who in models}, 201)
        mine, theirs = (np.median([model.inertia_ for model in some]) for some in models.values())
        table.append([name])
        for seconds, count in (fits, len(SEEDS)), (calls, 1):
            ratio = seconds["ours"] / seconds["theirs"]
            table[-1].append(f"{1e3 * seconds['ours'] / count:.3g} ms ({ratio:.1f}×)")
        table[-1].append(f"{mine / theirs:.3f}")
    publish(PAGE, "small", ["Rows", "Fit", "Predict one row", "Loss"], table)


def rare() -> None:
    rng, n = datasets.stream(0), 8_000_000
    truth = 4 * rng.standard_normal((11, 12)) * np.r_[np.ones(8), 60, 60, 60][:, None]
    labels, noise = rng.integers(8, size=n), rng.standard_normal((n, 12), "f4")
    places = {
        "scattered": rng.choice(n, 120, replace=False),
        "in one chunk": 3_141_592 + np.arange(120),
    }
    cases = {}
    for place, at in places.items():
        some = labels.copy()
        some[at] = np.repeat([8, 9, 10], 40)
        cases[f"three far clusters of 40 rows, {place}"] = (
            truth.astype("f4")[some] + noise,
            1,
            truth,
        )
    if (datasets.DATA / "shuttle.csv.gz").exists():
        cases["shuttle, tiled"] = real("shuttle"), 60, None
    table = []
    for name, (rows, copies, centers) in cases.items():
        k = 7 if centers is None else len(centers)
        best = lloyds_loss("shuttle", rows, k) if centers is None else kmeans_loss(rows, centers)
        lazy = da.from_array(np.tile(rows, (copies, 1)), (125_000, -1), name=False)

        def sampled(data, k, seed, rows=rows):
            chosen = np.random.default_rng(seed).choice(len(rows), SAMPLE)
            return (
                sklearn.cluster.KMeans(k, n_init=3, random_state=seed)
                .fit(rows[chosen])
                .cluster_centers_
            )

        table.append([name, "{:,} × {:,}".format(*lazy.shape), k])
        for fit in ours, from_saved_cells, sampled:
            loss = np.median([kmeans_loss(rows, fit(lazy, k, seed)) for seed in SEEDS])
            table[-1].append(f"{loss / best:.3f}")
    publish(
        PAGE, "rare", ["Data", "Shape", "k", "From data", "From cells", "Uniform sample"], table
    )


def _clustered(truth: np.ndarray, count: int, block_id=None) -> np.ndarray:
    rng = np.random.default_rng([2, *block_id])
    return truth[rng.integers(len(truth), size=count)] + rng.random((count, truth.shape[1]), "f4")


def large() -> None:
    import distributed

    n, d, k, chunk = 5_000_000, 384, 4096, 20_000
    truth = datasets.stream(0).random((k, d), "f4")
    chunks = (chunk,) * (n // chunk), (d,)
    rows = da.map_blocks(
        partial(_clustered, truth, chunk), chunks=chunks, meta=np.empty((0, 0), "f4")
    )
    path, limit = stored("large", rows, chunk), rows.nbytes // 2
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=limit // 2,
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        cluster.get_client() as client,
    ):
        workers = set(client.nthreads())
        read = timed(da.from_zarr(path).sum().compute)[0]
        seconds, centers = timed(partial(ours, path, k, 0))
        restarts = len(set(client.nthreads()) - workers)
    some = zarr.open_array(path, mode="r")[: 3 * chunk]
    loss = kmeans_loss(some, centers) / kmeans_loss(some, truth + 0.5)
    sizes = f"{n:,} × {d}, {rows.nbytes / 1e9:.1f} GB", f"{k:,}", f"{limit / 1e9:.1f} GB"
    header = [
        "Store",
        "k",
        "Workers' memory",
        "Restarts",
        "Seconds",
        "Reads",
        "Loss over the true centres'",
    ]
    publish(
        PAGE,
        "large",
        header,
        [[*sizes, restarts, f"{seconds:.0f}", f"{seconds / read:.1f}", f"{loss:.3f}"]],
    )


def main(*parts: str) -> None:
    warnings.simplefilter("always", dsk.SketchWarning)
    run_parts([losses, peers, many, small, rare, large], parts)


if __name__ == "__main__":
    main(*sys.argv[1:])
