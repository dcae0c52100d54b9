"""Near duplicates: recall, crowded data, memory on a cluster, and the signatures.

Name parts to run only those, as in `python -m benchmarks.duplicates scaling containment`.
"""

import gzip
import json
import re
import sys
from functools import cache, partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse
from sklearn.feature_extraction.text import CountVectorizer

import dask_sketch as dsk
from benchmarks.datasets import DATA, real
from benchmarks.harness import WORK, publish, race, run_parts, timed, workers_peak

PAGE = "docs/duplicates-methods.md"
HASHES = 128
TRIALS = 20_000
PARTITION = 100_000  # texts
VOCABULARY = 50_000
CHANGED = 0  # a word that is never drawn
FOOTER = " ".join(f"footer{i}" for i in range(48))


@cache
def licences() -> list[str]:
    with gzip.open(DATA / "licences.jsonl.gz") as lines:
        return [json.loads(line)["text"] for line in lines]


def shingles(text: str) -> list[str]:
    words = re.findall(r"\w+", text.lower())
    return list(dict.fromkeys(" ".join(words[i : i + 5]) for i in range(max(len(words) - 4, 1))))


def recall() -> None:
    texts = licences()
    sets = CountVectorizer(analyzer=shingles).fit_transform(texts)
    common = (sets @ sets.T).toarray()
    exact = np.triu(common / (np.add.outer(common.diagonal(), common.diagonal()) - common), 1)
    table = []
    for threshold in (0.5, 0.8, 0.95):
        true = exact >= threshold
        search = partial(dsk.near_duplicates, texts, threshold)
        seconds, results = zip(
            *(timed(partial(search, random_state=s)) for s in range(20)), strict=True
        )
        hits = np.array([true[found.left, found.right].sum() for found in results])
        shares, false = hits / true.sum(), sum(map(len, results)) - hits.sum()
        figures = (
            f"{shares.mean():.4f}",
            f"{shares.min():.4f}",
            false,
            f"{np.median(seconds):.2f} s",
        )
        table.append([threshold, f"{true.sum():,}", *figures])
    header = ["Threshold", "True pairs", "Mean recall", "Least recall", "False pairs", "Time"]
    publish(PAGE, "recall", header, table)


def variance() -> None:
    def pairs(first: np.ndarray, second: np.ndarray) -> list:
        """The same pair of rows in `TRIALS` separate sets of columns."""
        return [scipy.sparse.kron(scipy.sparse.eye_array(TRIALS), [row]) for row in (first, second)]

    def line(name: str, true: float, estimates: np.ndarray, theory: float) -> list[str]:
        return [name, f"{true:.3f}", f"{estimates.mean():.3f}", f"{estimates.var() / theory:.3f}"]

    table, columns = [], np.arange(20)
    for bits in (32, 4, 1):
        for own in (8, 2):
            model = dsk.MinHash(HASHES, bits=bits).fit()
            sides = pairs(1.0 * (columns >= own), 1.0 * (columns < 20 - own))
            true, chance = 1 - own / 10, 2.0**-bits
            agree = chance + (1 - chance) * true
            theory = agree * (1 - agree) / (1 - chance) ** 2 / HASHES
            estimates = model.similarity(*map(model.transform, sides))
            table.append(line(f"MinHash, {bits}-bit", true, estimates, theory))
    for angle in (0.3, 1.5):
        model = dsk.SimHash(HASHES).fit()
        sides = pairs(np.array([1.0, 0]), np.array([np.cos(angle), np.sin(angle)]))
        estimates = np.arccos(model.similarity(*map(model.transform, sides)))
        table.append(line("SimHash, angle", angle, estimates, angle * (np.pi - angle) / HASHES))
    publish(PAGE, "variance", ["Estimator", "True", "Mean estimate", "Variance / theory"], table)


def speed() -> None:
    import datasketch
    import rensa

    texts = licences()
    tokens = [[shingle.encode() for shingle in shingles(text)] for text in texts]
    model = dsk.MinHash(HASHES).fit()
    entries = {
        "rensa `digest_matrix_from_token_byte_sets`": partial(
            rensa.RMinHash.digest_matrix_from_token_byte_sets, tokens, HASHES, 0
        ),
        "rensa `digest_matrix_from_token_sets`": partial(
            rensa.RMinHash.digest_matrix_from_token_sets, tokens, HASHES, 0
        ),
        "`MinHash`": partial(model.transform, tokens),
        "`MinHash`, from the raw texts": partial(model.transform, texts),
    }
    seconds = race(entries, rounds=21)
    fastest_peer = min(value for name, value in seconds.items() if name.startswith("rensa"))
    bulk = partial(datasketch.MinHash.bulk, tokens, num_perm=HASHES)
    seconds["datasketch `MinHash.bulk`"] = timed(bulk)[0]
    table = [
        [name, f"{1000 * s:,.0f} ms", f"{s / fastest_peer:.2f}×"] for name, s in seconds.items()
    ]
    publish(PAGE, "minhash", ["Signatures", "Time", "Against the faster rensa"], table)


def words(count: int, length: int, seed: int = 0) -> np.ndarray:
    """Rows of the numbers of words, with Zipf's frequencies."""
    return (VOCABULARY ** np.random.default_rng(seed).random((count, length))).astype(int)


def spelled(rows: np.ndarray) -> list[str]:
    """The text of each row of `words`."""
    spellings = pa.array([f"w{i}" for i in range(VOCABULARY)]).take(rows.ravel())
    lists = pa.ListArray.from_arrays(np.arange(0, rows.size + 1, rows.shape[1]), spellings)
    return pc.binary_join(lists, " ").to_pylist()


def corpus(count: int, length: int = 100, seed: int = 0) -> list[str]:
    """Texts of which each tenth is its neighbour, with the last word changed."""
    rows = words(count, length, seed)
    rows[1::10] = rows[::10]
    rows[1::10, -1] = CHANGED
    return spelled(rows)


def templated(number: int) -> str:
    """Any two of these pages have a Jaccard similarity of 0.73."""
    return FOOTER + "".join(f" p{number}x{place}" for place in range(8))


def scaling() -> None:
    count = 100_000
    kinds = {
        "100 words, a tenth of them near copies": corpus(count),
        "pages with one footer, at 0.73 of each other": list(map(templated, range(count))),
        "near copies of one text": [f"{FOOTER} {number}" for number in range(count)],
        "copies of one text": [FOOTER] * count,
    }
    table = []
    for name, texts in kinds.items():
        few, kept = texts[: count // 10], dsk.deduplicate(texts, 0.8).sum()
        runs = {
            "few": partial(dsk.deduplicate, few, 0.8),
            "all": partial(dsk.deduplicate, texts, 0.8),
        }
        seconds = race(runs, rounds=1)
        growth = seconds["all"] / seconds["few"]
        table.append([name, f"{kept:,}", f"{seconds['all']:.2f} s", f"{growth:.1f}×"])
    publish(PAGE, "scaling", ["Texts", "Kept", "Time", "Against a tenth as many"], table)


def partition(number: int) -> pd.Series:
    """Texts of 56 words. A tenth are near copies, and another tenth are templated."""
    texts, first = corpus(PARTITION, 56, seed=number), number * PARTITION
    texts[5::10] = map(templated, range(first + 5, first + PARTITION, 10))
    return pd.Series(texts, range(first, first + PARTITION), "string[pyarrow]", "text")


def cluster(n_partitions: int = 50) -> None:
    from distributed import Client

    texts = dd.from_map(partition, range(n_partitions), meta=("text", "string[pyarrow]"))
    if not (path := WORK / f"texts-{n_partitions}.parquet").exists():
        texts.to_frame().to_parquet(path, write_index=True)
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1GB"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),  # no worker may die
        Client(n_workers=2, threads_per_worker=1, **options) as client,
    ):
        texts = dd.read_parquet(path)["text"]
        seconds, keep = timed(lambda: dsk.deduplicate(texts, 0.8).compute())
        peak = workers_peak(client)
    wrong = (keep != (keep.index % 10 != 1)).sum()
    figures = (
        f"{len(keep):,}",
        f"{(~keep).sum():,}",
        wrong,
        f"{seconds:.0f} s",
        f"{peak / 1e6:.0f} MB",
    )
    header = ["Texts", "Dropped", "Wrong", "Time", "A worker's peak"]
    publish(PAGE, "cluster", header, [figures])


def close_cosines(block: np.ndarray, threshold: float) -> np.ndarray:
    """The cosines above the diagonal of `block` that reach `threshold`."""
    block[np.tril_indices(len(block))] = 0
    return block[block >= threshold]


def embeddings() -> None:
    rows = real("glosses")[:50_000].astype(np.float64)
    rows -= rows.mean(axis=0)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    shared = np.random.default_rng(0).normal(size=rows.shape[1])
    rows += 2 * shared / np.linalg.norm(shared)  # the mean cosine becomes 2² / (1 + 2²)
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
    dsk.near_duplicates(rows[:15_000], 0.99, metric="cosine")  # compiles
    table = []
    # At 0.85, one pair in twenty is a true one.
    for some, thresholds in (rows[:10_000], [0.85]), (rows, [0.9, 0.95, 0.99]):
        blocks = (some[at : at + 1000] @ some[at:].T for at in range(0, len(some), 1000))
        true = np.concatenate([close_cosines(block, thresholds[0]) for block in blocks])
        for threshold in thresholds:
            seconds, found = timed(partial(dsk.near_duplicates, some, threshold, metric="cosine"))
            count = np.count_nonzero(true >= threshold)
            figures = f"{count:,}", f"{len(found) / count:.4f}", f"{seconds:.1f} s"
            table.append([threshold, f"{len(some):,}", *figures])
    header = ["Threshold", "Rows", "True pairs", "Recall", "Time"]
    publish(PAGE, "embeddings", header, table)


def containment() -> None:
    pages, items = words(20_000, 500), words(1000, 60, seed=1)
    pages[::20, 200:260] = items
    pages[::40, 230] = CHANGED
    texts, against = spelled(pages), spelled(items)
    search = partial(dsk.near_duplicates, threshold=0.8, metric="containment", against=against)
    search(texts[:100])  # compiles
    seconds, found = timed(partial(search, texts))
    right = (found.left == 20 * found.right).sum()
    figures = f"{right:,} of {len(items):,}", len(found) - right, f"{seconds:.1f} s"
    publish(PAGE, "containment", ["Items found", "Other pairs", "Time"], [figures])


def main(*names: str) -> None:
    run_parts([variance, scaling, containment, embeddings, cluster, recall, speed], names)


if __name__ == "__main__":
    main(*sys.argv[1:])
