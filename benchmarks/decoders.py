"""The k-means decoders against the size of the sketch, and CL-OMPR against pycle's.

`python -m benchmarks.decoders sizes` runs one part alone; so do `targets` and `peer`.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import dask_sketch as dsk
from benchmarks.datasets import gaussians, kmeans_loss
from benchmarks.harness import ROOT, publish, timed
from dask_sketch.errors import SketchWarning
from dask_sketch.features.design import draw_radii
from dask_sketch.features.operators import Operator
from dask_sketch.solvers.fourier.clompr import clompr
from dask_sketch.solvers.fourier.measurements import Measurements, to_data

PAGE = "docs/decoders.md"
ROWS = 10_000
SEEDS = range(5)
DECODERS = ("auto", "split", "amp", "clompr", "clomp")
RATIOS = (0.5, 1, 2, 4, 10)
PANELS = [
    (10, 10, "dense", "fourier"),
    (10, 10, "r3", "fourier"),
    (20, 60, "r3", "fourier"),
    (10, 10, "dense", "quantized"),
    (10, 10, "r3", "quantized"),
    (20, 60, "r3", "quantized"),
]


@cache
def problem(k: int, d: int, seed: int) -> tuple[np.ndarray, float]:
    """The rows, and the loss of scikit-learn's k-means on all of them."""
    rows = gaussians(ROWS, k, d, seed)
    return rows, kmeans_loss(rows, KMeans(k, n_init=10, random_state=0).fit(rows).cluster_centers_)


def decode(sketch: dsk.Sketch, k: int, decoder: str, seed: int) -> np.ndarray:
    return dsk.KMeans(k, decoder=decoder, random_state=seed).fit(sketch).cluster_centers_


def curves(panel: tuple[int, int, str, str], seed: int) -> np.ndarray:
    """The relative loss for each ratio and decoder."""
    k, d, operator, kind = panel
    losses = np.empty((len(RATIOS), len(DECODERS)))
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=SketchWarning):
        rows, best = problem(k, d, seed)
        for row, ratio in zip(losses, RATIOS, strict=True):
            size = int(ratio * k * d)
            sketch = dsk.sketch(rows, k, size=size, operator=operator, kind=kind, random_state=seed)
            row[:] = [kmeans_loss(rows, decode(sketch, k, name, seed)) / best for name in DECODERS]
    return losses


def sizes() -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        pending = [pool.map(partial(curves, panel), SEEDS) for panel in PANELS]
        plot(np.array([list(results) for results in pending]))


def plot(losses: np.ndarray) -> None:
    """`losses` is (panels, seeds, ratios, decoders)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (k, d, operator, kind), runs in zip(grid.flat, PANELS, losses, strict=True):
        for name, marker, curve in zip(DECODERS, "os^vx", runs.transpose(2, 0, 1), strict=True):
            axes.plot(RATIOS, np.median(curve, axis=0), marker=marker, fillstyle="none", label=name)
        axes.axhline(1.1, color="gray", linestyle=":", label="RSE 1.1")
        form = "dense" if operator == "dense" else "structured"
        title = f"k = {k}, d = {d}: {form}, {'plain' if kind == 'fourier' else kind}"
        axes.set(xscale="log", yscale="log")
        axes.set_title(title, fontsize=10)
        axes.set_xticks(RATIOS, [f"{ratio:g}" for ratio in RATIOS])
        axes.set_yticks([1, 2, 5, 10], ["1", "2", "5", "10"])
        axes.minorticks_off()
    figure.supxlabel("features for each unknown, m / kd")
    figure.supylabel("loss over scikit-learn's (RSE)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    (ROOT / "docs" / "images").mkdir(exist_ok=True)
    figure.savefig(ROOT / "docs" / "images" / "decoders.png", dpi=100)


def targets() -> None:
    table = []
    for k, d in (10, 10), (20, 60):
        for decoder, ratio in ("amp", 2), ("clompr", 10):
            seconds, losses = [], []
            for seed in range(9):
                rows, best = problem(k, d, seed)
                sketch = dsk.sketch(rows, k, size=ratio * k * d, random_state=seed)
                took, centers = timed(partial(decode, sketch, k, decoder, seed))
                seconds.append(took)
                losses.append(kmeans_loss(rows, centers) / best)
            figures = f"{np.median(losses):.3f}", f"{max(losses):.3f}", f"{np.median(seconds):.2f}"
            table.append([f"`{decoder}`", k, d, ratio, *figures])
    header = ["Decoder", "k", "d", "m / kd", "Median RSE", "Worst RSE", "Seconds"]
    publish(PAGE, "targets", header, table)


def one_scale(points: np.ndarray, size: int, radius: float, seed: int) -> Measurements:
    """A sketch with "adapted" radii about one `radius`: the design that pycle is made for."""
    rng = np.random.default_rng(seed)
    radii = draw_radii("adapted", size, points.shape[1], (radius, radius), rng)
    frequencies = Operator.draw("dense", points.shape[1], radii, rng).matrix()
    values = np.exp(1j * points @ frequencies).mean(axis=0)
    noise = (1 - np.abs(values) ** 2) / len(points)
    return Measurements(frequencies, values, noise, noise)


def pycle_centers(measurements: Measurements, k: int, points: np.ndarray, seed: int) -> np.ndarray:
    from pycle.compressive_learning import CLOMP_CKM
    from pycle.sketching import SimpleFeatureMap

    np.random.seed(seed)  # noqa: NPY002 (pycle draws from the global generator)
    features = SimpleFeatureMap("complexExponential", measurements.frequencies)
    box = np.array([points.min(axis=0), points.max(axis=0)])
    solver = CLOMP_CKM(features, k, box, measurements.values)
    solver.fit_once()
    return solver.get_centroids()


def duel(k: int, d: int, radius: float | None, seed: int) -> list[float]:
    """Our seconds and relative loss, then pycle's, on one sketch of 10kd features."""
    rows, best = problem(k, d, seed)
    sketch = dsk.sketch(rows, k, size=10 * k * d, random_state=seed)
    points = sketch.features.space.to_working(rows)
    shared = one_scale(points, 10 * k * d, radius, seed) if radius else Measurements.of(sketch)
    figures = []
    for solve in (
        lambda: clompr(shared, k, np.random.default_rng(seed)).centers,
        lambda: pycle_centers(shared, k, points, seed),
    ):
        with threadpool_limits(1):
            seconds, centers = timed(solve)
        figures += [seconds, kmeans_loss(rows, to_data(sketch, centers)) / best]
    return figures


def peer() -> None:
    duel(3, 3, None, 0)  # compiles and imports
    table = []
    for radius, name in (None, "default"), (2.2, "one scale"):
        ours, loss, theirs, rival = np.median(
            [duel(10, 10, radius, seed) for seed in SEEDS], axis=0
        )
        times = f"{ours:.3f}", f"{theirs:.2f}", f"{theirs / ours:.0f}×"
        table.append([name, *times, f"{loss:.3f}", f"{rival:.3f}"])
    header = ["Frequencies", "Seconds", "pycle's seconds", "Speed-up", "RSE", "pycle's RSE"]
    publish(PAGE, "peer", header, table)


def main(*parts: str) -> None:
    for part in targets, peer, sizes:
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
