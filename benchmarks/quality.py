"""The default k-means decoder: its loss on real data, and its speed.

`python -m benchmarks.quality losses` runs one part alone; so does `speed`.
"""

import sys
from functools import partial

import numpy as np
from sklearn import datasets as bundled
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import dask_sketch as dsk
from benchmarks.datasets import CLUSTERS, DATA, gaussians, kmeans_loss, real
from benchmarks.harness import publish, remembered, timed

PAGE = "docs/decoders.md"
SEEDS = range(5)
# Further data sets, with the k of each.
FURTHER = {"digits": 10, "wine": 3, "breast_cancer": 8, "10x": 10, "air_temperature": 8}


def load(name: str) -> np.ndarray:
    if name in CLUSTERS:
        return real(name)
    if name == "10x":
        import zarr

        return zarr.open_array(DATA / "10x-10k-subset.zarr" / "X", mode="r")[:]
    if name == "air_temperature":
        import xarray as xr

        with xr.open_dataset(DATA / "A1B_north_america.nc", decode_times=False) as cube:
            return cube[name].to_numpy().reshape(cube.sizes["time"], -1).T
    return getattr(bundled, f"load_{name}")().data


def best_loss(name: str, rows: np.ndarray, k: int) -> float:
    """The loss of scikit-learn's best of ten runs on all the rows."""
    peer = KMeans(k, n_init=10, random_state=0)
    return remembered(
        f"loss-{name}-{k}", lambda: kmeans_loss(rows, peer.fit(rows).cluster_centers_)
    )


def decode(sketch: dsk.Sketch, k: int, seed: int, decoder: str = "auto") -> np.ndarray:
    return dsk.KMeans(k, decoder=decoder, random_state=seed).fit(sketch).cluster_centers_


def losses() -> None:
    table = []
    for name, k in (CLUSTERS | FURTHER).items():
        try:
            rows = load(name)
        except FileNotFoundError:
            print(f"Skipped {name}: its data is not here.")
            continue
        best = best_loss(name, rows, k)
        sketches = [dsk.sketch(rows, k, random_state=seed) for seed in SEEDS]
        auto, split = (
            [kmeans_loss(rows, decode(sketches[seed], k, seed, decoder)) / best for seed in SEEDS]
            for decoder in ("auto", "split")
        )
        sizes = "{:,} × {:,}".format(*rows.shape), k, f"{sketches[0].features.size:,}"
        figures = (f"{value:.3f}" for value in (np.median(auto), max(auto), np.median(split)))
        table.append([name, *sizes, *figures])
    header = ["Data", "Shape", "k", "m", "RSE", "Worst seed", 'RSE of "split"']
    publish(PAGE, "losses", header, table)


def speed() -> None:
    from benchmarks.decoders import pycle_centers
    from dask_sketch.solvers.fourier.measurements import Measurements

    decode(dsk.sketch(gaussians(500, 3, 3, 0), 3), 3, 0)  # compiles
    table, seconds = [], {}
    for k, n in (10, 10_000), (25, 30_000), (50, 30_000), (100, 30_000):
        runs = []
        for seed in SEEDS:
            rows = gaussians(n, k, 10, seed)
            sketch = dsk.sketch(rows, k, random_state=seed)
            took, centers = timed(partial(decode, sketch, k, seed))
            runs.append([took, kmeans_loss(rows, centers) / best_loss(f"{n}x10-{seed}", rows, k)])
            if k == 10:
                points = sketch.features.space.to_working(rows)
                with threadpool_limits(1):
                    peer = partial(pycle_centers, Measurements.of(sketch), k, points, seed)
                    runs[-1].append(timed(peer)[0])
        seconds[k], loss, *theirs = np.median(runs, axis=0)
        if theirs:
            against = f"{seconds[k] / theirs[0]:.3f} of pycle's CL-OMPR"
        else:
            against = f"{seconds[k] / seconds[25]:.1f}× that at k = 25"
        table.append([k, f"{sketch.features.size:,}", f"{loss:.3f}", f"{seconds[k]:.2f}", against])
    publish(PAGE, "speed", ["k", "m", "RSE", "Seconds", "Time"], table)


def main(*parts: str) -> None:
    for part in losses, speed:
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
