"""PCA and k-means of sparse rows, beside scikit-learn. Name parts to run only those: tfidf zipf."""

import statistics
import sys

import numpy as np
import scipy.sparse
import sklearn.cluster
import sklearn.decomposition
from sklearn.feature_extraction.text import TfidfVectorizer

import dask_sketch as dsk
from benchmarks.datasets import WORDNET
from benchmarks.harness import publish, run_parts, timed

PAGE, SEEDS = "docs/pca-methods.md", range(3)
HEADER = ["", "Seconds", "scikit-learn, seconds", "Time against it", "Variance against it"]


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
            print(f"{title} by {type(model).__module__}, seed {seed}: {seconds:.2f} s")
    mine, peer = (
        [statistics.median(column) for column in zip(*found, strict=True)]
        for found in results.values()
    )
    ratios = f"{mine[0] / peer[0]:.2f}×", f"{mine[1] / peer[1]:.3f}"
    return [title, f"{mine[0]:.2f}", f"{peer[0]:.2f}", *ratios]


def pca(module, k, **options):
    return lambda seed: module.PCA(k, random_state=seed, **options)


def kmeans(module):
    return lambda seed: module.KMeans(20, random_state=seed)


def tfidf():
    vectorizer = TfidfVectorizer(stop_words="english", min_df=3)
    rows = scipy.sparse.csr_array(vectorizer.fit_transform(glosses()))
    print(f"{rows.shape[0]:,} × {rows.shape[1]:,}, with {rows.nnz:,} values")
    arpack, once = pca(sklearn.decomposition, 50), pca(dsk, 50, iterated_power=0)
    table = [
        compare("`PCA(50)`", rows, captured, pca(dsk, 50), arpack),
        compare("`PCA(50, iterated_power=0)`", rows, captured, once, arpack),
        compare("`KMeans(20)`", rows, explained, kmeans(dsk), kmeans(sklearn.cluster)),
    ]
    publish(PAGE, "sparse", HEADER, table)


def word_counts(length, n_rows=40_000, n_words=20_000):
    """The counts of texts of `length` words, which are drawn with chances that fall as 1 / rank."""
    chances = 1 / np.arange(1, n_words + 1)
    words = np.random.default_rng(0).choice(n_words, n_rows * length, p=chances / chances.sum())
    places = np.repeat(np.arange(n_rows), length), words
    return scipy.sparse.csr_array((np.ones(len(words)), places), (n_rows, n_words))


def zipf():
    models = pca(dsk, 30), pca(sklearn.decomposition, 30)
    table = [compare("`PCA(30)`", word_counts(100), captured, *models)]
    publish(PAGE, "zipf", HEADER, table)


def main(*names):
    run_parts([tfidf, zipf], names)


if __name__ == "__main__":
    main(*sys.argv[1:])
