"""Private PCA of Fashion-MNIST against ε, beside diffprivlib."""

import warnings

import numpy as np

import dask_sketch as dsk
from benchmarks import datasets, privacy_peer
from benchmarks.harness import publish
from benchmarks.privacy import OURS, PEER, plot

EPSILONS = (0.1, 0.3, 1.0, 3.0)
COMPONENTS = 10
PEER_SECONDS = 30


def main() -> None:
    try:
        rows = datasets.real("fashion")
    except FileNotFoundError:
        print("Skipped Fashion-MNIST, which is not installed.")
        return
    warnings.simplefilter("ignore", dsk.SketchWarning)
    covariance, d = np.cov(rows, rowvar=False), rows.shape[1]
    least = np.linalg.eigvalsh(covariance)[:-COMPONENTS].sum()
    found = {
        label: [
            dsk.PCA(
                COMPONENTS, privacy=dsk.Privacy(epsilon, delta, bounds=(0, 255)), random_state=0
            )
            .fit(rows)
            .components_
            for epsilon in EPSILONS
        ]
        for label, delta in OURS.items()
    }
    # The peer gets the exact mean and the exact longest row, for nothing.
    rows -= rows.mean(axis=0)
    norm = 1.001 * float(np.linalg.norm(rows, axis=1).max())
    bounds = np.full(d, -255.0), np.full(d, 255.0)
    found[PEER] = privacy_peer.fit(
        "PCA", rows, COMPONENTS, bounds, EPSILONS, 1, norm=norm, timeout=PEER_SECONDS
    )
    curves = {
        label: np.array([np.trace(covariance) - np.sum(c @ covariance * c) for c in fits]) / least
        for label, fits in found.items()
    }
    late = f"not done in {PEER_SECONDS} s"
    lines = [
        [epsilon, *(f"{v[at]:.3f}" if at < len(v) else late for v in curves.values())]
        for at, epsilon in enumerate(EPSILONS)
    ]
    publish("docs/privacy-results.md", "privacy-pca", ["ε", *curves], lines)
    plot({"PCA of Fashion-MNIST": curves}, EPSILONS, "privacy-pca.png")


if __name__ == "__main__":
    main()
