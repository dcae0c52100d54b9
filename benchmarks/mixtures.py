"""`GaussianMixture` beside scikit-learn's EM and pycle, by held-out log-likelihood.

`python -m benchmarks.mixtures generated` runs one part alone; so does `tables`.
"""

import sys
from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import dask_sketch as dsk
from benchmarks.datasets import CLUSTERS, gaussian_centers, real, stream
from benchmarks.harness import publish, remembered
from dask_sketch.solvers.mixture.likelihood import Likelihood

PAGE = "docs/decoders.md"
SEEDS = range(5)
TYPES = "spherical", "diag", "full"


def draw(kind: str, k: int, d: int, seed: int, n: int = 25_000) -> np.ndarray:
    """Rows from `k` Gaussians of unequal weight, whose deviations range from 0.4 to 2."""
    rng = stream(seed)
    labels, rows = rng.choice(k, n, p=rng.dirichlet(np.full(k, 5))), rng.standard_normal((n, d))
    for j in range(k):
        rows[labels == j] *= np.exp(rng.uniform(-1, 0.7, 1 if kind == "spherical" else d))
        if kind == "full":
            rows[labels == j] @= np.linalg.qr(rng.standard_normal((d, d)))[0]
    return rows + gaussian_centers(k, d, rng, 1.5)[labels]


def split(rows: np.ndarray, seed: int) -> list[np.ndarray]:
    """A fifth of the rows to score, and the others to learn from."""
    return np.split(np.random.default_rng(seed).permutation(rows), [len(rows) // 5])


def scores(rows: np.ndarray, k: int, kind: str, seed: int) -> np.ndarray:
    """Nats per dimension: of EM, of a fit to the sketch for k-means, and of a fit to the rows."""
    test, train = split(rows, seed)
    options = {"covariance_type": kind, "random_state": seed}
    models = (
        GaussianMixture(k, n_init=3, **options).fit(train),
        dsk.GaussianMixture(k, **options).fit(dsk.sketch(train, k, random_state=seed)),
        dsk.GaussianMixture(k, **options).fit(train),
    )
    return np.array([model.score(test) for model in models]) / rows.shape[1]


def pycle_score(rows: np.ndarray, k: int, seed: int) -> float:
    """The better of pycle's two diagonal mixtures, from as many features, at its own scale."""
    from pycle import compressive_learning, sketching

    test, train = split(rows, seed)
    d, size = rows.shape[1], dsk.sketch(train, k).features.size
    mean, scale = train.mean(axis=0), np.sqrt(train.var(axis=0).mean())
    points = (train - mean) / scale
    np.random.seed(seed)  # noqa: NPY002 (pycle draws from the global generator)
    spread = sketching.estimate_Sigma(points, 500, n0=2000)
    frequencies = sketching.drawFrequencies("AR", d, size, spread)
    features = sketching.SimpleFeatureMap("complexExponential", frequencies)
    box = np.array([points.min(axis=0), points.max(axis=0)])
    values = sketching.computeSketch(points, features)
    found = []
    for solver_class in compressive_learning.CLOMP_dGMM, compressive_learning.CLHS_dGMM:
        solver = solver_class(features, k, box, values)
        solver.init_variance_mode = "sketch"  # the default, which CLHS fails to pass on
        solver.fit_once()
        weights, means, covariances = solver.get_GMM()
        model = Likelihood(weights / weights.sum(), means * scale + mean, covariances * scale**2)
        found.append(float(model.log_densities(test).mean()) / d)
    return max(found)


def generated() -> None:
    table = []
    for k, d in (5, 2), (10, 10), (5, 20):
        for kind in TYPES:
            runs = np.array([scores(draw(kind, k, d, seed), k, kind, seed) for seed in SEEDS])
            gaps = runs[:, 1:] - runs[:, :1]
            figures = *np.median(gaps, axis=0), gaps.min()
            table.append([k, d, kind, *(f"{gap:+.3f}" for gap in figures)])
    header = ["k", "d", "Type", "From the k-means sketch", "From the rows", "Worst seed of either"]
    publish(PAGE, "generated", header, table)


def tables() -> None:
    table = []
    for name in "pendigits", "zipcodes":
        try:
            rows, k = real(name), CLUSTERS[name]
        except FileNotFoundError:
            print(f"Skipped {name}: its data is not here.")
            continue
        for kind in TYPES:
            runs = np.array([scores(rows, k, kind, seed) for seed in SEEDS])
            peer = ""
            if kind == "diag":
                calls = {f"pycle-{name}-{s}": partial(pycle_score, rows, k, s) for s in SEEDS}
                peer = f"{np.median([remembered(*call) for call in calls.items()]):.3f}"
            em, ours, _ = np.median(runs, axis=0)
            gaps = (f"{gap:+.3f}" for gap in np.median(runs[:, 1:] - runs[:, :1], axis=0))
            table.append([name, kind, f"{em:.3f}", peer, f"{ours:.3f}", *gaps])
    header = ["Data", "Type", "EM", "pycle", "From the k-means sketch", "Less EM"]
    publish(PAGE, "tables", [*header, "From the rows, less EM"], table)


def main(*parts: str) -> None:
    with threadpool_limits(1):  # these problems are too small to gain from threads
        for part in generated, tables:
            if not parts or part.__name__ in parts:
                part()


if __name__ == "__main__":
    main(*sys.argv[1:])
