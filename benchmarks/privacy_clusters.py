"""Private k-means: how often its error bars cover, and how it serves unlike holders."""

import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

import dask_sketch as dsk
from benchmarks.datasets import DATA
from benchmarks.harness import publish, run_parts
from tests.privacy.clustered import covered, kmeans_loss, loose_bounds, unequal_clusters

PAGE = "docs/privacy-methods.md"
# The kind of sketch, the rows, the clusters, the columns and δ.
SETTINGS = [
    ("cells", 15_000, 4, 2, 1e-6),
    ("cells", 10_000, 3, 5, 0.0),
    ("cells", 15_000, 5, 12, 1e-6),
    ("fourier", 10_000, 3, 3, 1e-6),
]


def _fit(rows: np.ndarray, k: int, kind: str, privacy: dsk.Privacy) -> dsk.KMeans:
    return dsk.KMeans(k).fit(dsk.sketch(rows, k, kind=kind, privacy=privacy))


def errors() -> None:
    lines = []
    for kind, n, k, d, delta in SETTINGS:
        rows, labels = unequal_clusters(n, k, d, seed=7)
        privacy = dsk.Privacy(1.0, delta, bounds=loose_bounds(rows))
        found = covered(partial(_fit, rows, k, kind, privacy), rows, labels, 200)
        lines.append([kind, f"{n:,}", k, d, f"{delta:g}", *(f"{share:.1%}" for share in found)])
        print(lines[-1], flush=True)
    header = ["Sketch", "Rows", "Clusters", "Columns", "δ", "Centres covered", "Shares covered"]
    publish(PAGE, "privacy-error-bars", header, lines)


def holders(k: int = 8, runs: int = 15) -> None:
    table = pd.read_csv(DATA / "housing.csv").dropna().select_dtypes("number")
    rows = ((table - table.mean()) / table.std()).to_numpy()
    is_north = (table.latitude > table.latitude.median()).to_numpy()
    north, south, bounds = rows[is_north], rows[~is_north], loose_bounds(rows)
    best = kmeans_loss(rows, KMeans(k, n_init=10, random_state=0).fit(rows).cluster_centers_)
    release = partial(dsk.sketch, privacy=dsk.Privacy(1.0, 1e-6, bounds=bounds))
    plan = dsk.plan(len(rows), rows.shape[1], k, 1.0, 1e-6, holders=2)
    losses, warned = defaultdict(list), defaultdict(int)
    for _ in range(runs):
        first, public = release(north, k, kind="cells"), plan.features(bounds=bounds, kind="cells")
        ways = {
            "one holder has all the rows": [release(rows, k, kind="cells")],
            "each finds its own cells": [first, release(south, k, kind="cells")],
            "the south reuses the north's cells": [first, release(south, features=first.features)],
            "cells from public bounds": [release(own, features=public) for own in (north, south)],
        }
        for way, sketches in ways.items():
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = dsk.KMeans(k).fit(dsk.merge(sketches, disjoint=True))
            losses[way].append(kmeans_loss(rows, model.cluster_centers_) / best)
            warned[way] += any("does not suit" in str(one.message) for one in caught)
    lines = [
        [way, f"{np.median(own):.3f}", f"{max(own):.3f}", f"{warned[way]} of {runs}"]
        for way, own in losses.items()
    ]
    publish(PAGE, "privacy-holders", ["Way", "Median loss", "Worst loss", "Warned"], lines)


def main(names: Sequence[str] = ()) -> None:
    run_parts([errors, holders], names)


if __name__ == "__main__":
    main(sys.argv[1:])
