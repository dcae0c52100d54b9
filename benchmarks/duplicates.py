"""Near duplicates: recall on real texts, the estimators' variance, MinHash's speed, and scaling."""

import gzip
import json
import re
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import CountVectorizer

import dask_sketch as dsk
from benchmarks.datasets import DATA
from benchmarks.harness import publish, race, timed

PAGE = "docs/duplicates.md"
HASHES = 128
TRIALS = 20_000


def shingles(text: str) -> list[str]:
    words = re.findall(r"\w+", text.lower())
    return list(dict.fromkeys(" ".join(words[i : i + 5]) for i in range(max(len(words) - 4, 1))))


def recall(texts: list[str]) -> None:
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


def speed(texts: list[str]) -> None:
    import datasketch
    import rensa

    tokens = [[shingle.encode() for shingle in shingles(text)] for text in texts]
    model = dsk.MinHash(HASHES).fit()
    entries = {
        "datasketch `MinHash.bulk`": partial(datasketch.MinHash.bulk, tokens, num_perm=HASHES),
        "rensa `digest_matrix_from_token_byte_sets`": partial(
            rensa.RMinHash.digest_matrix_from_token_byte_sets, tokens, HASHES, 0
        ),
        "`MinHash`": partial(model.transform, tokens),
        "`MinHash`, from the raw texts": partial(model.transform, texts),
    }
    seconds = race(entries, rounds=7)
    slowest = next(iter(seconds.values()))
    table = [[name, f"{1000 * s:,.1f} ms", f"{slowest / s:.1f}×"] for name, s in seconds.items()]
    publish(PAGE, "minhash", ["Signatures", "Time", "Against datasketch"], table)


def corpus(count: int) -> list[str]:
    """Texts of 100 words with Zipf's frequencies. Each tenth is its neighbour, with one changed."""
    rng = np.random.default_rng(0)
    vocabulary = np.array([f"w{i}" for i in range(50_000)], object)
    words = (len(vocabulary) ** rng.random((count, 100))).astype(int)
    words[1::10] = words[::10]
    words[1::10, 50] = 0
    return [" ".join(row) for row in vocabulary[words]]


def scaling() -> None:
    texts, counts = corpus(300_000), (3000, 30_000, 300_000)
    searches = {str(n): partial(dsk.near_duplicates, texts[:n], 0.8) for n in counts}
    seconds = list(race(searches, rounds=3).values())
    growth = ["", *(f"{ratio:.1f}×" for ratio in np.divide(seconds[1:], seconds[:-1]))]
    table = [[f"{n:,}", f"{s:.2f} s", g] for n, s, g in zip(counts, seconds, growth, strict=True)]
    publish(PAGE, "scaling", ["Documents", "Time", "Against a tenth as many"], table)


def main() -> None:
    variance()
    scaling()
    if not (DATA / "licences.jsonl.gz").exists():
        print("Skipped recall and speed: licences.jsonl.gz is not in DASK_SKETCH_DATA.")
        return
    with gzip.open(DATA / "licences.jsonl.gz") as lines:
        texts = [json.loads(line)["text"] for line in lines]
    recall(texts)
    speed(texts)


if __name__ == "__main__":
    main()
