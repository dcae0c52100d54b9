"""`SketchClassifier` on real tables, beside classifiers that have the rows."""

import warnings
from functools import partial

import numpy as np
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import publish, timed
from benchmarks.models import SEEDS, medians, standardized


def trial(name: str, seed: int) -> list[float]:
    rows, labels = standardized(datasets.real(name)), datasets.labels(name)
    X, held, y, truth = train_test_split(rows, labels, stratify=labels, random_state=seed)
    bounds, classes = (rows.min(axis=0), rows.max(axis=0)), np.unique(labels).tolist()
    models = (
        dsk.SketchClassifier(random_state=seed),
        dsk.SketchClassifier(
            1, privacy=dsk.Privacy(1.0, 1e-6, bounds=bounds, groups=classes), random_state=seed
        ),
        QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=0.01),
        RandomForestClassifier(50, random_state=seed),
    )
    seconds = [timed(partial(model.fit, X, y))[0] for model in models]
    return [model.score(held, truth) for model in models] + seconds


def main() -> None:
    warnings.simplefilter("ignore")
    names = "pendigits", "letter", "shuttle"
    table = []
    for name in names:
        found = medians(partial(trial, name))
        pairs = zip(found[:4], map(float, found[4:]), strict=True)
        table.append([name, *(f"{score} in {seconds:.2g} s" for score, seconds in pairs)])
    header = [
        f"Data (seeds: {len(SEEDS)})",
        "Defaults",
        "ε = 1, one Gaussian",
        "Quadratic discriminant",
        "Random forest",
    ]
    publish("docs/models-methods.md", "classifier", header, table)


if __name__ == "__main__":
    main()
