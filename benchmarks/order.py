"""What the order of the rows adds to the loss from a Fourier sketch, and to the reads.

`python -m benchmarks.order curve letter` prints those data sets alone, and leaves the docs be.
"""

import logging
import sys
import warnings
from logging.handlers import BufferingHandler

import dask.array as da
import numpy as np
from sklearn.cluster import KMeans

import dask_sketch as dsk
from benchmarks.datasets import CLUSTERS, kmeans_loss, real, stream
from benchmarks.harness import publish

SEEDS = range(3)
CASES = {"curve": 100, "batch": 9, "rare": 11, **CLUSTERS, "patches": 32, "glosses": 32}
ORDERS = [("cluster", 20), ("value", 200), ("cluster", 2000)]
_MOST_VALUES = 2**23  # more rows than this would only make the run longer


def load(name: str) -> np.ndarray:
    rng = stream(0)
    if name == "curve":
        along = np.repeat(np.linspace(0, 1, 100), 400)
        centers = np.column_stack([np.sin((4 + 2 * j) * along + j) for j in range(3)])
        return 300 * centers + rng.standard_normal(centers.shape)
    if name == "batch":  # the last cluster is one row in a hundred
        labels = rng.choice(9, 40_000, p=[0.99 / 8] * 8 + [0.01])
        return 2 * rng.standard_normal((9, 128))[labels] + rng.standard_normal((40_000, 128))
    if name == "rare":  # three far clusters of 40 rows
        centers = 4 * rng.standard_normal((11, 12)) * np.r_[np.ones(8), 10, 10, 10][:, None]
        labels = np.r_[rng.integers(8, size=400_000), np.repeat([8, 9, 10], 40)]
        return centers[labels] + rng.standard_normal((len(labels), 12))
    rows = real(name)
    return rows[rng.permutation(len(rows))[: _MOST_VALUES // rows.shape[1]]]


def fit(rows: np.ndarray, n_chunks: int, k: int, seed: int) -> tuple[float, int]:
    """The loss from a default sketch, and the reads that it took."""
    lazy = da.from_array(rows, (-(-len(rows) // n_chunks), -1), name=False)
    log, notes = logging.getLogger("dask_sketch"), BufferingHandler(100)
    log.setLevel(logging.INFO)
    log.addHandler(notes)
    sketch = dsk.sketch(lazy, k, random_state=seed)
    log.removeHandler(notes)
    centers = dsk.KMeans(k, random_state=seed).fit(sketch).cluster_centers_
    again = sum("Sketching again" in note.getMessage() for note in notes.buffer)
    return kmeans_loss(rows, centers), 1 + again


def measure(name: str, k: int) -> list[object]:
    rows = load(name)
    peer = KMeans(k, n_init=2, random_state=0).fit(rows)
    best = kmeans_loss(rows, peer.cluster_centers_)
    keys = {
        "random": stream(1).random(len(rows)),
        "value": rows[:, rows.var(axis=0).argmax()],
        "cluster": np.arange(len(rows)) if name == "curve" else peer.labels_,
    }
    found = []
    for order, n_chunks in [("random", 200), *ORDERS]:
        ordered = rows[np.argsort(keys[order], kind="stable")]
        runs = [fit(ordered, n_chunks, k, seed) for seed in SEEDS]
        found.append(np.median(runs, axis=0) / [best, 1])
    shuffled, *others = found
    added = [f"{run[0] - shuffled[0]:+.3f}{'²' * int(run[1] > 1)}" for run in others]
    first = f"{shuffled[0]:.3f}{'²' * int(shuffled[1] > 1)}"
    return [name, "{:,} × {:,}".format(*rows.shape), k, first, *added]


def main(*names: str) -> None:
    warnings.simplefilter("ignore", dsk.SketchWarning)
    table = []
    for name in names or CASES:
        try:
            table.append(measure(name, CASES[name]))
            print(*table[-1], flush=True)
        except FileNotFoundError:
            print(f"Skipped {name}: its data is not here.")
    if not names:
        orders = [f"By {order}, {n_chunks:,} chunks" for order, n_chunks in ORDERS]
        header = ["Data", "Shape", "k", "RSE, shuffled", *orders]
        publish("docs/decoders.md", "order", header, table)


if __name__ == "__main__":
    main(*sys.argv[1:])
