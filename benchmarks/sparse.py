"""PCA and k-means of a TF-IDF matrix, beside scikit-learn."""

import statistics

import numpy as np
import scipy.sparse
import sklearn.cluster
import sklearn.decomposition
from sklearn.feature_extraction.text import TfidfVectorizer

import dask_sketch as dsk
from benchmarks.datasets import WORDNET
from benchmarks.harness import publish, timed

SEEDS = range(3)


def glosses():
    """WordNet's definitions, each with its examples."""
    for part in "noun", "verb", "adj", "adv":
        with open(WORDNET / f"data.{part}", encoding="latin-1") as file:
            yield from (line.partition("|")[2] for line in file if line[0] != " ")


def captured(rows, model):
    """The variance along the components."""
    return (rows @ model.components_.T).var(axis=0).sum()


def explained(rows, model):
    """How much less the k-means loss is than that of one cluster."""

    def gain(centers):
        return (2 * (rows @ centers.T) - np.square(centers).sum(axis=1)).max(axis=1).sum()

    return gain(model.cluster_centers_) - gain(rows.mean(axis=0)[None])


def compare(title, rows, quality, ours, theirs):
    """Median seconds and quality over the seeds. The two take turns."""
    results = {ours: [], theirs: []}
    for make in results:
        make(0).fit(rows[:5000])
    for seed in SEEDS:
        for make, found in results.items():
            seconds, model = timed(lambda make=make, seed=seed: make(seed).fit(rows))
            found.append((seconds, quality(rows, model)))
    mine, peer = (
        [statistics.median(column) for column in zip(*found, strict=True)]
        for found in results.values()
    )
    ratios = f"{mine[0] / peer[0]:.2f}×", f"{mine[1] / peer[1]:.3f}"
    return [title, f"{mine[0]:.2f}", f"{peer[0]:.2f}", *ratios]


def main():
    if not WORDNET.exists():
        print("Skipped: install Debian's wordnet-base.")
        return
    vectorizer = TfidfVectorizer(stop_words="english", min_df=3)
    rows = scipy.sparse.csr_array(vectorizer.fit_transform(glosses()))
    print(f"{rows.shape[0]:,} × {rows.shape[1]:,}, with {rows.nnz:,} values")

    def pca(module, **options):
        return lambda seed: module.PCA(50, random_state=seed, **options)

    def kmeans(module):
        return lambda seed: module.KMeans(20, random_state=seed)

    arpack, once = pca(sklearn.decomposition), pca(dsk, iterated_power=0)
    table = [
        compare("`PCA(50)`", rows, captured, pca(dsk), arpack),
        compare("`PCA(50, iterated_power=0)`", rows, captured, once, arpack),
        compare("`KMeans(20)`", rows, explained, kmeans(dsk), kmeans(sklearn.cluster)),
    ]
    header = ["", "Seconds", "scikit-learn, seconds", "Time against it", "Variance against it"]
    publish("docs/pca-methods.md", "sparse", header, table)


if __name__ == "__main__":
    main()
