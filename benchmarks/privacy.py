"""Private k-means against ε, beside diffprivlib."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from sklearn.cluster import KMeans

import dask_sketch as dsk
from benchmarks import datasets, privacy_peer
from benchmarks.harness import ROOT, publish
from tests.privacy.clustered import loose_bounds

EPSILONS = (0.03, 0.1, 0.3, 1.0, 3.0)
SEEDS = 5
OURS = {"δ = 1e-6": 1e-6, "δ = 0": 0.0}
FOURIER = "Fourier, δ = 1e-6"
PEER = "diffprivlib (δ = 0)"


def plot(panels: dict[str, dict[str, np.ndarray]], epsilons: tuple[float, ...], name: str) -> None:
    """Draw each panel's curves of loss against ε into docs/images."""
    figure = Figure(figsize=(4 * len(panels), 3.2), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for (label, losses), marker in zip(curves.items(), "os^v", strict=False):
            axes.loglog(epsilons[: len(losses)], losses, marker=marker, label=label)
        axes.set(title=title, xlabel="ε")
        low, high = axes.get_ylim()
        axes.set_yticks([t for t in (1, 1.5, 2, 3, 5, 10, 20, 50, 100) if 0.9 * low <= t <= high])
        axes.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    row[0].set_ylabel("loss over the best without privacy")
    row[0].legend()
    (ROOT / "docs" / "images").mkdir(exist_ok=True)
    figure.savefig(ROOT / "docs" / "images" / name, dpi=90)


def _curves(rows: np.ndarray, k: int) -> dict[str, np.ndarray]:
    """The median loss at each ε, over that of scikit-learn's k-means."""
    best = KMeans(k, n_init=10, random_state=0).fit(rows).cluster_centers_
    least, bounds, centers = datasets.kmeans_loss(rows, best), loose_bounds(rows), {}
    for label, delta in OURS.items():
        centers[label] = [
            dsk.KMeans(k, privacy=dsk.Privacy(epsilon, delta, bounds=bounds), random_state=seed)
            .fit(rows)
            .cluster_centers_
            for epsilon in EPSILONS
            for seed in range(SEEDS)
        ]
    centers[FOURIER] = [
        dsk.KMeans(k, random_state=seed)
        .fit(
            dsk.sketch(
                rows, k, privacy=dsk.Privacy(epsilon, 1e-6, bounds=bounds), random_state=seed
            )
        )
        .cluster_centers_
        for epsilon in EPSILONS
        for seed in range(SEEDS)
    ]
    centers[PEER] = privacy_peer.fit("KMeans", rows, k, bounds, EPSILONS, SEEDS)
    losses = {name: [datasets.kmeans_loss(rows, c) for c in all_] for name, all_ in centers.items()}
    return {
        name: np.median(np.reshape(v, (-1, SEEDS)), axis=1) / least for name, v in losses.items()
    }


def main() -> None:
    warnings.simplefilter("ignore", dsk.SketchWarning)
    panels = {"Gaussians": _curves(datasets.gaussians(100_000, 10, 10, seed=1), 10)}
    for name in ("zipcodes", "pixels", "letter"):
        try:
            panels[name] = _curves(datasets.real(name).astype(float), datasets.CLUSTERS[name])
        except FileNotFoundError:
            print(f"Skipped {name}, which is not installed.")
    lines = [
        [name, epsilon, *(f"{losses[at]:.3f}" for losses in curves.values())]
        for name, curves in panels.items()
        for at, epsilon in enumerate(EPSILONS)
    ]
    publish("docs/privacy-results.md", "privacy-kmeans", ["Data", "ε", *OURS, FOURIER, PEER], lines)
    plot(panels, EPSILONS, "privacy-kmeans.png")


if __name__ == "__main__":
    main()
