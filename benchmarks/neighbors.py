"""The graph of neighbours beside its peers, its growth with the rows, and spectral clustering."""

import gzip
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import zarr

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import WORK, publish, run_parts, timed, workers_peak

PAGE = "docs/neighbors-methods.md"
K = 15
CHECKED = 3000  # rows whose true neighbours are worked out
PATIENCE = 25  # seconds for each spectral clustering
METRICS = {"glosses": "cosine", "fashion": "euclidean", "patches": "euclidean"}


def patch_components() -> np.ndarray:
    """The first 50 principal components of distinct 6 × 6 patches of two photographs."""
    from sklearn.datasets import load_sample_images
    from sklearn.decomposition import PCA
    from sklearn.feature_extraction.image import extract_patches_2d

    parts = [
        extract_patches_2d(image, (6, 6), max_patches=250_000, random_state=0)
        for image in load_sample_images().images
    ]
    pixels = np.concatenate(parts).reshape(-1, 108)
    firsts = np.unique(pixels.view("V108").ravel(), return_index=True)[1]
    return PCA(50).fit_transform(pixels[np.sort(firsts)].astype("f4"))


def stored(name: str) -> zarr.Array:
    """A real data set in zarr, with the default codecs. Written once."""
    path = WORK / f"neighbors-{name}.zarr"
    if not path.exists():
        rows = patch_components() if name == "patches" else datasets.real(name)
        draft, chunks = path.with_suffix(".draft"), (10_000, rows.shape[1])
        zarr.create_array(draft, data=rows, chunks=chunks, overwrite=True)
        draft.rename(path)
    return zarr.open_array(path, mode="r")


def true_neighbors(rows: zarr.Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and their K nearest others by float64 products. Kept for the next run."""
    path = WORK / f"{Path(str(rows.store_path)).stem}-truth.npy"
    chosen = np.sort(datasets.stream(7).choice(rows.shape[0], count, replace=False))
    if not path.exists():
        queries = rows.oindex[chosen].astype(float)
        best, ids = np.full((count, K), np.inf), np.zeros((count, K), int)
        for start in range(0, rows.shape[0], rows.chunks[0]):
            block = rows[start : start + rows.chunks[0]].astype(float)
            squares = (-2 * queries) @ block.T
            squares += np.square(block).sum(axis=1)
            own = np.flatnonzero((chosen >= start) & (chosen < start + len(block)))
            squares[own, chosen[own] - start] = np.inf
            for i in np.flatnonzero(squares.min(axis=1) < best[:, -1]):
                near = np.flatnonzero(squares[i] < best[i, -1])
                both = np.r_[best[i], squares[i, near]]
                order = np.argsort(both)[:K]
                best[i], ids[i] = both[order], np.r_[ids[i], near + start][order]
        np.save(path, ids)
    return chosen, np.load(path)


def recall(found: np.ndarray, true: np.ndarray) -> float:
    """The share of the `true` neighbours that are in the same rows of `found`."""
    return float((true[:, :, None] == found[:, None, :]).any(axis=2).mean())


def ours(rows: zarr.Array, metric: str) -> tuple[np.ndarray, float]:
    model = dsk.NearestNeighbors(K, metric=metric).fit(rows)
    return model.kneighbors(return_distance=False).compute(), model.recall_


def nn_descent(rows: np.ndarray, metric: str, **options: int) -> np.ndarray:
    from pynndescent import NNDescent

    options = {"n_neighbors": K + 1} | options
    return NNDescent(rows, metric, random_state=0, **options).neighbor_graph[0][:, : K + 1]


def faiss_hnsw(rows: np.ndarray, effort: int) -> np.ndarray:
    import faiss

    index = faiss.IndexHNSWFlat(rows.shape[1], 16)
    index.hnsw.efSearch = effort
    index.add(rows)
    return index.search(rows, K + 1)[1]


def faiss_ivf(rows: np.ndarray, effort: int) -> np.ndarray:
    import faiss

    index = faiss.index_factory(rows.shape[1], f"IVF{int(2 * len(rows) ** 0.5)},Flat")
    index.cp.niter, index.cp.max_points_per_centroid, index.nprobe = 5, 64, effort
    index.train(rows)
    index.add(rows)
    return index.search(rows, K + 1)[1]


def pipnn(rows: np.ndarray, effort: int) -> np.ndarray:
    """With half its default degree and size of leaf, as the defaults reach far more than 0.95."""
    from pipnn import self_knn_graph

    return self_knn_graph(rows, n_neighbors=K, R=32, l_max=32, c_max=1024, beam_L=effort)[0]


def _descents(metric: str) -> Iterator[tuple[str, Callable[[np.ndarray], np.ndarray]]]:
    """pynndescent's defaults, and cheaper settings. Rows of unit length may use its dot product."""
    metric = "dot" if metric == "cosine" else metric
    yield "defaults", partial(nn_descent, metric=metric)
    yield "4 trees", partial(nn_descent, metric=metric, n_trees=4)
    yield "4 trees, 4 rounds", partial(nn_descent, metric=metric, n_trees=4, n_iters=4)


def descent() -> None:
    """Our defaults from zarr, and pynndescent's quickest setting that reaches 0.95 from memory."""
    table = []
    for name, metric in METRICS.items():
        rows = stored(name)
        (chosen, true), held = true_neighbors(rows, CHECKED), rows[...]
        dsk.NearestNeighbors(K, metric=metric).fit(held[:20_000]).kneighbors()
        runs = sorted((timed(partial(ours, rows, metric)) for _ in range(3)), key=lambda r: r[0])
        seconds, (found, reported) = runs[1]
        peers = []
        for label, search in _descents(metric):
            search(held[:2000].copy())
            elapsed, theirs = timed(partial(search, held.copy()))
            peers.append((elapsed, recall(theirs[chosen], true), label))
            print(name, peers[-1], flush=True)
        other, reached, label = min([p for p in peers if p[1] >= 0.95] or peers[:1])
        table.append(
            [
                f"{name}, {rows.shape[0]:,} × {rows.shape[1]}",
                f"{recall(found[chosen], true):.3f}",
                f"{reported:.3f}",
                f"{seconds:.2f}",
                f"{reached:.3f} in {other:.2f} s ({label})",
                f"{seconds / other:.2f}",
            ]
        )
    header = ["data", "recall", "`recall_`", "seconds", "pynndescent", "ratio"]
    publish(PAGE, "descent", header, table)


def others() -> None:
    """Slower peers, once each, with the effort that brings them near 0.95."""
    efforts = {"glosses": (32, 32, 32), "fashion": (16, 6, 16), "patches": (32, 12, 24)}
    table = []
    for name, metric in METRICS.items():
        rows, line = stored(name), [name]
        (chosen, true), held = true_neighbors(rows, CHECKED), rows[...]
        dsk.NearestNeighbors(K, metric=metric).fit(held[:11_000]).kneighbors()
        seconds, (found, _) = timed(partial(ours, rows, metric))
        runs = [(seconds, found)]
        for search, effort in zip((faiss_hnsw, faiss_ivf, pipnn), efforts[name], strict=True):
            runs.append(timed(partial(search, held, effort)))
            print(name, search.__name__, runs[-1][0], flush=True)
        line += [f"{recall(found[chosen], true):.3f} in {took:.1f} s" for took, found in runs]
        print(line, flush=True)
        table.append(line)
    header = ["data", "dask-sketch", "faiss HNSW", "faiss IVF", "pipnn"]
    publish(PAGE, "others", header, table)


def topics(n_rows: int, d: int = 128, n_topics: int = 200, dims: int = 12) -> zarr.Array:
    """Overlapping clusters, each spread along directions of its own, with noise. Written once."""
    path = WORK / f"topics-{n_rows}x{d}.zarr"
    if not path.exists():
        rng, draft, chunk = datasets.stream(0), path.with_suffix(".draft"), 25_000
        centers = 0.5 * rng.standard_normal((n_topics, d), "f4")
        bases = rng.standard_normal((n_topics, dims, d), "f4") / dims**0.5
        array = zarr.create_array(
            draft, shape=(n_rows, d), chunks=(chunk, d), dtype="f4", overwrite=True
        )
        for start in range(0, n_rows, chunk):
            spread = rng.standard_normal((n_topics, chunk // n_topics, dims), "f4") @ bases
            rows = rng.permutation((spread + centers[:, None]).reshape(chunk, d))
            array[start : start + chunk] = rows + 0.1 * rng.standard_normal((chunk, d), "f4")
        draft.rename(path)
    return zarr.open_array(path, mode="r")


def _kill_while_comparing(client, killed: list[str]) -> None:
    """Kill one of the cluster's workers once it has begun the comparisons."""
    while not killed:
        time.sleep(5)
        for worker, keys in client.processing().items():
            if not killed and any("comparing" in str(key) for key in keys):
                killed.append(worker)
                os.kill(client.run(os.getpid, workers=[worker])[worker], signal.SIGKILL)


def _write_graph(rows: zarr.Array) -> dsk.NearestNeighbors:
    model = dsk.NearestNeighbors(K).fit(rows)
    dsk.write(model.kneighbors(return_distance=False), WORK / "graph.zarr", overwrite=True)
    return model


def scale() -> None:
    """Two workers, whose memory together is half that of the larger data. One is killed."""
    from distributed import Client

    small, large = 500_000, 5_000_000
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    seconds, table = {}, []
    with Client(memory_limit=large * 128, **options) as client:
        ours(topics(100_000), "euclidean")  # the workers load their kernels
        for size in small, large:
            rows, killed = topics(size), []
            if size == large:
                watch = partial(_kill_while_comparing, client, killed)
                threading.Thread(target=watch, daemon=True).start()
            before = set(client.run(os.getpid).values())
            seconds[size], model = timed(partial(_write_graph, rows))
            died = len(before - set(client.run(os.getpid).values()))
            chosen, true = true_neighbors(rows, 500)
            found = zarr.open_array(WORK / "graph.zarr", mode="r").oindex[chosen]
            times = f"{seconds[size]:.0f}", f"{seconds[size] / seconds[small]:.1f}"
            recalls = f"{recall(found, true):.3f}", f"{model.recall_:.3f}"
            peak = f"{workers_peak(client) / 1e6:.0f} MB"
            table.append([f"{size:,}", *times, *recalls, peak, len(killed), died])
    header = ["rows", "seconds", "ratio", "recall", "`recall_`", "a worker's peak"]
    publish(PAGE, "scale", [*header, "workers killed", "workers lost in all"], table)


def leiden() -> None:
    """The adjusted Rand index between Leiden's clusters, with the mean over pairs of seeds."""
    import anndata
    import scanpy as sc
    from sklearn.metrics import adjusted_rand_score
    from sklearn.neighbors import KNeighborsTransformer

    scores = dsk.PCA(50).fit_transform(datasets.real("fashion")[:30_000]).astype("f4")
    labels = []
    for transformer in dsk.KNeighborsTransformer(K), KNeighborsTransformer(n_neighbors=K):
        cells = anndata.AnnData(scores)
        sc.pp.neighbors(cells, use_rep="X", transformer=transformer)
        labels.append([])
        for seed in range(4):
            sc.tl.leiden(cells, flavor="igraph", n_iterations=2, random_state=seed)
            labels[-1].append(cells.obs["leiden"].to_numpy())
    pairs = [(i, j) for i in range(4) for j in range(4) if i != j]
    means = [np.mean([adjusted_rand_score(a[i], labels[1][j]) for i, j in pairs]) for a in labels]
    header = ["our graph and the exact one", "two seeds on the exact one"]
    publish(PAGE, "leiden", header, [[f"{mean:.3f}" for mean in means]])


def wordnet_graph() -> scipy.sparse.csr_matrix:
    """The largest component of the graph of pointers between WordNet's synsets."""
    from scipy.sparse.csgraph import connected_components

    numbers: dict[tuple[str, str], int] = {}
    edges = []
    for kind, name in zip("nvar", ("noun", "verb", "adj", "adv"), strict=True):
        lines = (datasets.WORDNET / f"data.{name}").read_text("latin-1").splitlines()
        for fields in (line.split() for line in lines if line[0] != " "):
            at = 4 + 2 * int(fields[3], 16)
            for place in range(at + 1, at + 1 + 4 * int(fields[at]), 4):
                ends = (kind, fields[0]), (fields[place + 2].replace("s", "a"), fields[place + 1])
                edges.append([numbers.setdefault(end, len(numbers)) for end in ends])
    left, right = np.array([edge for edge in edges if edge[0] != edge[1]], np.int32).T
    graph = scipy.sparse.csr_matrix((np.ones(len(left)), (left, right)), (len(numbers),) * 2)
    graph = (graph + graph.T).sign()
    components = connected_components(graph)[1]
    largest = np.flatnonzero(components == np.bincount(components).argmax())
    return graph[largest][:, largest]


def modularity(graph: scipy.sparse.csr_matrix, labels: np.ndarray) -> float:
    edges = graph.tocoo()
    inside = edges.data[labels[edges.row] == labels[edges.col]].sum() / edges.sum()
    return inside - np.square(np.bincount(labels[edges.row], edges.data) / edges.sum()).sum()


def _timed_or_stopped(function: Callable[[], np.ndarray]) -> tuple[float, np.ndarray | None]:
    """`timed`, but with no result if it takes `PATIENCE` seconds."""

    def stop(*_: object) -> None:
        raise KeyboardInterrupt  # scikit-learn would catch an error, and try another solver

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(PATIENCE)
    try:
        return timed(function)
    except KeyboardInterrupt:
        if signal.alarm(0):  # time was left, so it came from the keyboard
            raise
        return PATIENCE, None
    finally:
        signal.alarm(0)


def spectral() -> None:
    """Both libraries on the same graph, and ours from the rows too."""
    from sklearn.cluster import SpectralClustering
    from sklearn.metrics import normalized_mutual_info_score

    files = (datasets.FASHION / f"{part}-labels-idx1-ubyte.gz" for part in ("train", "t10k"))
    classes = np.frombuffer(b"".join(gzip.decompress(f.read_bytes())[8:] for f in files), np.uint8)
    agreement, words = partial(normalized_mutual_info_score, classes), wordnet_graph()
    for k in 10, 64:
        dsk.SpectralClustering(k).fit(stored("fashion")[:3000])
    seconds, model = timed(lambda: dsk.SpectralClustering(10).fit(stored("fashion")))
    table = [["Fashion-MNIST's rows, NMI", f"{agreement(model.labels_):.3f} in {seconds:.1f} s"]]
    table[0] += [""] * 3
    for name, graph, k, score in (
        ("their graph, NMI", model.affinity_matrix_, 10, agreement),
        ("WordNet, k = 64, modularity", words, 64, partial(modularity, words)),
    ):
        options = {"affinity": "precomputed", "random_state": 0}
        models = [dsk.SpectralClustering(k, **options)] + [
            SpectralClustering(k, eigen_solver=solver, n_init=1, **options)
            for solver in ("lobpcg", "amg")
        ]
        runs = [_timed_or_stopped(partial(each.fit_predict, graph)) for each in models]
        cells = [
            f"stopped after {took} s" if labels is None else f"{score(labels):.3f} in {took:.1f} s"
            for took, labels in runs
        ]
        best = min(took for took, _ in runs[1:])
        ratio = f"{best / runs[0][0]:.1f}"
        table.append([name, *cells, f"over {ratio}" if best == PATIENCE else ratio])
        print(table[-1], flush=True)
    header = ["", "dask-sketch", "scikit-learn, LOBPCG", "scikit-learn, AMG", "times as fast"]
    publish(PAGE, "spectral", header, table)


def main(*names: str) -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", module="sklearn|pynndescent|scanpy")
    run_parts([descent, others, scale, leiden, spectral], names)


if __name__ == "__main__":
    main(*sys.argv[1:])
