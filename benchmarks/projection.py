"""Random projections: distortion at the automatic size, speed, and memory at a million columns."""

import sys
import warnings
from functools import partial

import dask.array as da
import numpy as np
import scipy.sparse
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import dask_sketch as dsk
from benchmarks.harness import in_process, publish, race, timed

PAGE = "docs/hashing-methods.md"
METHODS = ("hadamard", "sparse", "gaussian", "sign", "orthogonal", "hashing")


def squared_distances(rows) -> np.ndarray:
    rows = rows.astype(np.float64)
    gram = rows @ rows.T
    gram = gram.toarray() if scipy.sparse.issparse(gram) else gram
    return (np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram)[
        np.triu_indices(len(gram), 1)
    ]


def distortion() -> None:
    rng, n, d = np.random.default_rng(0), 1000, 8192
    data = {
        "dense": rng.standard_normal((n, d), "f4"),
        "sparse": scipy.sparse.random_array((n, d), density=0.001, rng=rng, format="csr"),
        "one-hot": scipy.sparse.eye_array(n, d, format="csr"),
    }
    before = {name: squared_distances(rows) for name, rows in data.items()}
    table = []
    for method in METHODS:
        model = dsk.RandomProjection(method=method, random_state=0).fit(data["dense"])
        worst = []
        for name, rows in data.items():
            after, apart = squared_distances(model.transform(rows)), before[name] > 0
            worst.append(f"{np.abs(after[apart] / before[name][apart] - 1).max():.3f}")
        table.append([f"`{method}`", f"{model.n_components_:,}", *worst])
    publish(PAGE, "distortion", ["Method", "Components", *data], table)


def speed() -> None:
    rng, n, d, m = np.random.default_rng(0), 4096, 8192, 1024
    data = {
        "dense float32": rng.standard_normal((n, d), "f4"),
        "dense float64": rng.standard_normal((n, d)),
        "sparse, 1% full": scipy.sparse.random_array((n, d), density=0.01, rng=rng, format="csr"),
    }
    models = {
        "scikit-learn `GaussianRandomProjection`": GaussianRandomProjection(m),
        "scikit-learn `SparseRandomProjection`": SparseRandomProjection(m, dense_output=True),
        **{f"`{k}`": dsk.RandomProjection(m, method=k) for k in ("auto", "gaussian", "hashing")},
    }
    table = [[name] for name in models]
    for rows in data.values():
        entries = {name: partial(model.fit(rows).transform, rows) for name, model in models.items()}
        seconds = list(race(entries, rounds=3).values())
        for line, own in zip(table, seconds, strict=True):
            line.append(f"{1000 * own:,.0f} ms ({seconds[0] / own:.1f}×)")
    publish(PAGE, "speed", ["Transform", *data], table)


def wide(kind: str) -> None:
    """Project rows of a million columns, and print the seconds that it took."""
    if kind == "dense":
        rows = da.random.default_rng(0).random((1000, 10**6), "f4", chunks=(8, -1))
    else:
        rows = scipy.sparse.random_array((10_000, 10**6), density=1e-4, rng=0, format="csr")
    model = dsk.RandomProjection(1024, random_state=0)
    print(timed(lambda: np.asarray(model.fit_transform(rows)))[0])


def memory() -> None:
    table = []
    for kind, shown in (
        ("dense", "1,000 dense rows, 4 GB"),
        ("sparse", "10,000 rows of 100 values"),
    ):
        seconds, peak = in_process("benchmarks.projection", kind)
        table.append([shown, f"{float(seconds):.1f} s", f"{peak / 1e6:,.0f} MB"])
    publish(PAGE, "memory", ["Input", "Time", "Peak memory"], table)


def main() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dsk.SketchWarning)  # hashing is shown failing on purpose
        memory()
        speed()
        distortion()


if __name__ == "__main__":
    wide(sys.argv[1]) if sys.argv[1:] else main()
