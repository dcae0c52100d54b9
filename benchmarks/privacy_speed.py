"""Private fits of the 8e6 × 32 archive, beside one read of it."""

import dask.array as da
import zarr

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import publish, race
from tests.privacy.clustered import loose_bounds

K = 16
READ = "`x.sum().compute()`"


def main() -> None:
    path = datasets.archive()
    x, some = da.from_zarr(path), zarr.open_array(path, mode="r")[:250_000]
    usual, strict = (dsk.Privacy(epsilon, 1e-6, bounds=loose_bounds(some)) for epsilon in (1, 0.1))
    fits = {
        "`KMeans(16)`, ε = 1": lambda: dsk.KMeans(K, privacy=usual).fit(path),
        "`KMeans(16)`, ε = 0.1": lambda: dsk.KMeans(K, privacy=strict).fit(path),
        "Fourier `sketch`, then `KMeans(16)`, ε = 1": lambda: dsk.KMeans(K).fit(
            dsk.sketch(path, K, privacy=usual)
        ),
        "`PCA(8)`, ε = 1": lambda: dsk.PCA(8, privacy=usual).fit(path),
    }
    seconds = race({READ: lambda: x.sum().compute(), **fits}, rounds=3)
    best = datasets.kmeans_loss(some, datasets.gaussian_centers(K, x.shape[1], datasets.stream(0)))
    losses = {
        name: f"{datasets.kmeans_loss(some, fit().cluster_centers_) / best:.3f}"
        for name, fit in fits.items()
        if "KMeans" in name
    }
    lines = [
        [name, f"{time:.2f}", f"{time / seconds[READ]:.2f}", losses.get(name, "")]
        for name, time in seconds.items()
    ]
    publish(
        "docs/privacy-results.md", "privacy-speed", ["", "Seconds", "Reads", "Relative loss"], lines
    )


if __name__ == "__main__":
    main()
