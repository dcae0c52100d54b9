"""Regression, ICA, kernel PCA, subspaces and stable mixtures, beside fits that have the rows."""

import sys
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import zarr
from scipy import stats
from scipy.linalg import subspace_angles
from scipy.optimize import linear_sum_assignment
from sklearn import cluster, decomposition, mixture
from sklearn.datasets import make_friedman1, make_swiss_roll
from sklearn.linear_model import LinearRegression
from sklearn.metrics import adjusted_rand_score, r2_score

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import WORK, in_process, publish, race, timed
from dask_sketch.solvers.mixture.experts import Experts

PAGE, SEEDS = "docs/models-methods.md", range(5)


def medians(trial: Callable[[int], Sequence[float]], digits: int = 3) -> list[str]:
    return [f"{value:.{digits}f}" for value in np.median([trial(seed) for seed in SEEDS], axis=0)]


def private(rows: np.ndarray) -> dsk.Privacy:
    """ε = 1, with each column's range taken as public."""
    return dsk.Privacy(1.0, 1e-6, bounds=(rows.min(axis=0), rows.max(axis=0)))


def standardized(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def regression() -> None:
    def waves(seed: int) -> np.ndarray:
        rng = datasets.stream(seed)
        x = rng.uniform(-2, 2, (25_000, 3))
        y = np.sin(2 * x[:, 0]) + x[:, 1] ** 2 + x[:, 2] / 2 + 0.1 * rng.normal(size=len(x))
        return np.column_stack([x, y])

    cases = {
        "housing": lambda seed: datasets.stream(seed).permutation(datasets.real("housing")),
        "sin 2a + b² + c / 2": waves,
        "Friedman's first, 10 inputs": lambda seed: np.column_stack(
            make_friedman1(25_000, noise=1.0, random_state=seed)
        ),
    }

    def trial(rows: np.ndarray, seed: int) -> list[float]:
        train, test = np.split(rows, [len(rows) * 4 // 5])
        X, y, held = train[:, :-1], train[:, -1], (test[:, :-1], test[:, -1])
        em = mixture.GaussianMixture(8, random_state=seed).fit(standardized(train))
        experts = Experts(em.weights_, em.means_, em.covariances_, np.array([X.shape[1]]))
        scaled = (test - train.mean(axis=0)) / train.std(axis=0)
        model = dsk.MixtureRegressor(8, random_state=seed)
        sketch = dsk.sketch(train, 8, standardize=True, random_state=seed)
        return [
            LinearRegression().fit(X, y).score(*held),
            r2_score(scaled[:, -1], experts.means(scaled[:, :-1])),
            model.fit(X, y).score(*held),
            model.fit(sketch, target=-1).score(*held),
            model.set_params(privacy=private(rows)).fit(X, y).score(*held),
        ]

    table = [[name, *medians(lambda s, f=f: trial(f(s), s))] for name, f in cases.items()]
    header = [
        f"Data (median of {len(SEEDS)} seeds)",
        "Least squares",
        "EM on all rows",
        "From data",
        "From a sketch",
        "ε = 1",
    ]
    publish(PAGE, "regression", header, table)


def sources(n: int, rng: np.random.Generator) -> np.ndarray:
    draws = rng.laplace(size=n), rng.uniform(size=n), rng.exponential(size=n), rng.choice(2, n)
    return standardized(np.column_stack([*draws, np.sin(np.arange(n)), rng.standard_t(6, n)]))


def worst_correlation(truth: np.ndarray, found: np.ndarray) -> float:
    sizes = np.abs(np.corrcoef(truth.T, found.T)[:6, 6:])
    return float(sizes[linear_sum_assignment(-sizes)].min())


def mixed_archive(n: int) -> str:
    """`n` rows of six mixed sources, as float32 zarr. Written once."""
    path = WORK / f"sources-{n}x6.zarr"
    if not path.exists():
        draft, rng = path.with_suffix(".draft"), datasets.stream(0)
        array = zarr.create_array(
            draft, shape=(n, 6), chunks=(250_000, 6), dtype="f4", overwrite=True
        )
        mixing = rng.normal(size=(6, 6))
        for start in range(0, n, 250_000):
            array[start : start + 250_000] = sources(250_000, rng) @ mixing
        draft.rename(path)
    return str(path)


def ica() -> None:
    def real(rng: np.random.Generator) -> np.ndarray:
        columns = ("housing", 0), ("housing", 5), ("housing", 7), ("zipcodes", 1), ("pendigits", 0)
        picked = [datasets.real(name)[:, at] for name, at in (*columns, ("pixels", 1))]
        return standardized(np.column_stack([rng.choice(each, 100_000) for each in picked]))

    def trial(draw: Callable[..., np.ndarray], d: int, noise: float, seed: int) -> list[float]:
        truth = draw(rng := datasets.stream(seed))
        rows = truth @ rng.normal(size=(6, d)) + noise * rng.normal(size=(len(truth), d))
        models = dsk.ICA(6, random_state=seed), decomposition.FastICA(6, random_state=seed)
        return [worst_correlation(truth, model.fit_transform(rows)) for model in models]

    cases = {
        "generated, in 6 columns": (lambda rng: sources(100_000, rng), 6, 0.0),
        "generated, in 100 noisy columns": (lambda rng: sources(100_000, rng), 100, 0.3),
        "generated, 2,000 rows": (lambda rng: sources(2000, rng), 6, 0.0),
        "six real columns, each shuffled": (real, 6, 0.0),
    }
    table = [[name, *medians(lambda s, c=c: trial(*c, s), 4)] for name, c in cases.items()]
    publish(PAGE, "ica", ["Sources", "`ICA`", "FastICA"], table)


def ica_speed() -> None:
    path = mixed_archive(10_000_000)
    ours, theirs = race(
        {
            "ours": lambda: dsk.ICA(6, random_state=0).fit(path),
            "theirs": lambda: decomposition.FastICA(6, whiten_solver="eigh", random_state=0).fit(
                zarr.open_array(path)[:]
            ),
        }
    ).values()
    row = [f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.1f}×"]
    publish(PAGE, "ica-speed", ["`ICA`", "Loading and FastICA", "Ratio"], [row])


def kernel_pca() -> None:
    def trial(name: str, gamma: float | str, seed: int) -> list[float]:
        if name == "swiss roll":
            rows = make_swiss_roll(5000, random_state=seed)[0]
        else:
            rows = standardized(datasets.stream(seed).permutation(datasets.real(name))[:5000])
        model = dsk.KernelPCA(5, gamma=gamma, random_state=seed).fit(rows)
        exact = decomposition.KernelPCA(5, kernel="rbf", gamma=model.gamma_, eigen_solver="arpack")
        angles = subspace_angles(exact.fit_transform(rows), model.transform(rows))
        return [np.cos(angles).min()]

    cases = ("swiss roll", 0.1), ("pendigits", "auto"), ("letter", "auto"), ("housing", "auto")
    table = [[*case, *medians(lambda s, c=case: trial(*c, s), 4)] for case in cases]
    publish(PAGE, "kernel-pca", ["Data", "gamma", "Least cosine"], table)


def kernel_pca_memory() -> None:
    table = []
    for n in (1_000_000, 10_000_000):
        seconds, peak = in_process("benchmarks.models", "fit_kernel_pca", mixed_archive(n))
        table.append([f"{n:,}", f"{float(seconds):.1f} s", f"{peak / 2**20:.0f} MiB"])
    publish(PAGE, "kernel-pca-memory", ["Rows", "Fit", "Peak memory"], table)


def subspaces() -> None:
    def planes(seed: int, noise: float, d: int = 8) -> tuple[np.ndarray, np.ndarray]:
        rng = datasets.stream(seed)
        labels, bases = rng.integers(3, size=30_000), np.linalg.qr(rng.normal(size=(3, d, 2)))[0]
        rows = np.einsum("nq,ndq->nd", rng.normal(size=(len(labels), 2)), bases[labels])
        return rows + noise * rng.normal(size=rows.shape), labels

    def trial(rows: np.ndarray, labels: np.ndarray, q: int, seed: int) -> list[float]:
        k = len(set(labels))
        model = dsk.SubspaceClustering(k, dimension=q, random_state=seed)
        found = (
            cluster.KMeans(k, random_state=seed).fit_predict(rows),
            model.fit_predict(rows),
            model.fit(dsk.sketch(rows, k, random_state=seed)).predict(rows),
            model.set_params(privacy=private(rows)).fit_predict(rows),
        )
        return [adjusted_rand_score(labels, each) for each in found]

    def pendigits(seed: int) -> list[float]:
        return trial(datasets.real("pendigits"), datasets.labels("pendigits"), 2, seed)

    table = [
        [
            "three planes in 8 dimensions, noise 0.02",
            *medians(lambda s: trial(*planes(s, 0.02), 2, s)),
        ],
        ["the same, noise 0.05", *medians(lambda s: trial(*planes(s, 0.05), 2, s))],
        ["pendigits, as ten planes", *medians(pendigits)],
    ]
    publish(PAGE, "subspaces", ["Data", "k-means", "From data", "From a sketch", "ε = 1"], table)


def stable() -> None:
    def trial(d: int, seed: int) -> list[float]:
        rng, n = datasets.stream(seed), 100_000
        means, scales = 8 * np.eye(3, d) + rng.normal(size=(3, d)), rng.uniform(0.5, 1.5, (3, d))
        law = stats.levy_stable(0.7, 1, scale=np.cos(0.35 * np.pi) ** (1 / 0.7))
        labels, spread = rng.integers(3, size=n), np.sqrt(2 * law.rvs((n, 1), random_state=rng))
        rows = means[labels] + scales[labels] * spread * rng.normal(size=(n, d))
        limited = dsk.Privacy(1.0, 1e-6, bounds=(-200, 200))
        figures = []
        for model in (
            dsk.StableMixture(3, random_state=seed),
            dsk.StableMixture(3, privacy=limited, random_state=seed),
            mixture.GaussianMixture(3, random_state=seed),
        ):
            gaps = np.linalg.norm(
                (model.fit(rows).means_ - means[:, None]) / scales[:, None], axis=2
            )
            figures += [
                gaps[linear_sum_assignment(gaps)].max(),
                np.abs(getattr(model, "alphas_", 2.0) - 1.4).max(),
                adjusted_rand_score(labels, model.predict(rows)),
            ]
        return figures

    names, table = ("`StableMixture`", "at ε = 1", "scikit-learn's Gaussian mixture"), []
    for d in (2, 10):
        found = medians(lambda seed, d=d: trial(d, seed))
        table += [[d, name, *found[3 * at : 3 * at + 3]] for at, name in enumerate(names)]
    header = ["Columns", "Model", "Worst location, in scales", "Worst α", "Adjusted Rand index"]
    publish(PAGE, "stable", header, table)

    def likelihoods(rows: np.ndarray, k: int, seed: int) -> list[float]:
        train, test = np.array_split(datasets.stream(seed).permutation(rows), 2)
        models = (
            dsk.StableMixture(k, random_state=seed),
            mixture.GaussianMixture(k, random_state=seed),
        )
        return [model.fit(train).score(test) for model in models]

    housing = datasets.real("housing")
    cases = {
        "housing: rooms and people per household": (housing[:, [3, 5]] / housing[:, [6]], 2),
        "zipcodes": (datasets.real("zipcodes"), 5),
    }
    table = [[name, c[1], *medians(lambda s, c=c: likelihoods(*c, s))] for name, c in cases.items()]
    publish(PAGE, "stable-real", ["Data", "k", "`StableMixture`", "Gaussian mixture"], table)


PARTS = kernel_pca_memory, regression, ica, ica_speed, kernel_pca, subspaces, stable


def main(names: Iterable[str] = ()) -> None:
    warnings.simplefilter("ignore")
    for part in PARTS:
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    if sys.argv[1:2] == ["fit_kernel_pca"]:
        print(timed(lambda: dsk.KernelPCA(5, random_state=0).fit(sys.argv[2]))[0])
    else:
        main(sys.argv[1:])
