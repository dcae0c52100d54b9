import gzip
import json
import re
from pathlib import Path

import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.metrics.pairwise import cosine_similarity

import dask_sketch as dsk
from dask_sketch import store
from dask_sketch.similarity import crowds
from dask_sketch.similarity.banding import choose_bands, s_curve


def shingles(text):
    words = re.findall(r"\w+", text.lower())
    return [" ".join(words[i : i + 5]) for i in range(max(len(words) - 4, 1))]


def jaccard_matrix(texts):
    table = CountVectorizer(analyzer=shingles, binary=True).fit_transform(texts)
    common = (table @ table.T).toarray()
    return common / (np.add.outer(common.diagonal(), common.diagonal()) - common)


def assert_finds(found, exact, threshold):
    true = np.triu(exact >= threshold, 1)
    assert true[found.left, found.right].all()
    assert not found.duplicated(["left", "right"]).any()
    assert len(found) >= 0.98 * true.sum() > 30
    np.testing.assert_allclose(found.similarity, exact[found.left, found.right])


@pytest.fixture(scope="module")
def texts():
    """Families of texts, in which each copy has up to four words changed."""
    rng = np.random.default_rng(0)
    words = rng.integers(5000, size=(60, 100))[rng.integers(60, size=300)]
    for row in words:
        row[rng.integers(100, size=rng.integers(5))] = rng.integers(5000)
    return [" ".join(f"w{word}" for word in row) for row in words]


@pytest.fixture(scope="module")
def vectors():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(80, 30))[rng.integers(80, size=400)]
    return (rows + 0.3 * rng.normal(size=rows.shape)) * rng.lognormal(size=(400, 1))


@pytest.mark.parametrize("threshold", [0.3, 0.8])
def test_texts(texts, threshold):
    assert_finds(dsk.near_duplicates(texts, threshold), jaccard_matrix(texts), threshold)


def test_cosine_of_texts(texts):
    exact = cosine_similarity(CountVectorizer().fit_transform(texts))
    assert_finds(dsk.near_duplicates(texts, 0.9, metric="cosine", shingle=1), exact, 0.9)


def test_licences(real_data):
    with gzip.open(real_data("licences.jsonl.gz")) as lines:
        licences = [json.loads(line)["text"] for line in lines]
    found = dsk.near_duplicates(licences, 0.8)
    assert 0.98 * 396 <= len(found) <= 396
    sets = {row: set(shingles(licences[row])) for row in {*found.left, *found.right}}
    for left, right, similarity in found.itertuples(index=False):
        assert similarity == len(sets[left] & sets[right]) / len(sets[left] | sets[right]) >= 0.8


def test_every_container_of_texts_gives_the_same_pairs(texts):
    expected = dsk.near_duplicates(texts, 0.8)
    padded = db.from_sequence(["drop"] * 40 + texts, npartitions=20)
    for data in (
        pd.Series(texts, np.arange(300)[::-1]),
        dd.from_pandas(pd.Series(texts), 3),
        padded.filter(lambda text: text != "drop"),
        (text for text in texts),
    ):
        pd.testing.assert_frame_equal(dsk.near_duplicates(data, 0.8), expected)


def test_sets_and_sparse_rows(texts):
    table = CountVectorizer(analyzer=shingles).fit_transform(texts)
    for data in ([set(shingles(text)) for text in texts], table):
        assert_finds(dsk.near_duplicates(data, 0.8), jaccard_matrix(texts), 0.8)


def test_vectors(vectors):
    expected = dsk.near_duplicates(vectors, 0.9, metric="cosine")
    assert_finds(expected, cosine_similarity(vectors), 0.9)
    for data in (
        da.from_array(vectors, (70, 9)),
        scipy.sparse.csr_array(vectors),
        pd.Series(list(vectors)),
        pd.DataFrame(vectors),
        vectors.tolist(),
        vectors * 1e200,
    ):
        pd.testing.assert_frame_equal(dsk.near_duplicates(data, 0.9, metric="cosine"), expected)


def test_on_a_cluster(client, texts):
    bag = db.from_sequence(texts, npartitions=9)
    pd.testing.assert_frame_equal(dsk.near_duplicates(bag, 0.8), dsk.near_duplicates(texts, 0.8))


@pytest.mark.parametrize("recall", [0.7, 0.95])
def test_recall_holds_for_pairs_just_at_the_threshold(recall):
    members = np.arange(20_000).reshape(2000, 10)
    sets = members[:, 1:].tolist() + members[:, :-1].tolist()
    found = dsk.near_duplicates(sets, 0.8, recall=recall)
    expected = s_curve(0.8, found.attrs["bands"], found.attrs["rows"])
    assert recall - 0.02 < len(found) / 2000 < expected + 0.03


@pytest.mark.parametrize("metric", ["jaccard", "cosine"])
@pytest.mark.parametrize("threshold", [0.05, 0.5, 0.9, 0.999, 1])
def test_bands_reach_the_recall(metric, threshold):
    bands, rows = choose_bands(threshold, 0.99, metric=metric)
    agree = threshold if metric == "jaccard" else 1 - np.arccos(threshold) / np.pi
    chance = s_curve(threshold, bands, rows, metric=metric)
    assert chance == pytest.approx(1 - (1 - agree**rows) ** bands)
    assert chance >= 0.99


def test_empty_rows_and_a_threshold_of_one():
    sets = [set(), {1, 2}, set(), None, [2, 1, 1], set(range(2000)), set(range(2001)), "", "?"]
    assert dsk.near_duplicates(sets, 1).to_numpy().tolist() == [[1, 4, 1]]
    rows = [[0, 0], [0.1, 0.7], [0, 0], [np.nan, 1], [0.3, 2.1], [-0.1, -0.7], [np.nan, 1]]
    assert dsk.near_duplicates(rows, 1, metric="cosine").to_numpy().tolist() == [[1, 4, 1]]


@pytest.mark.parametrize("data", [[], ["alone"], [None, None], np.zeros((0, 3)), np.eye(3)])
@pytest.mark.parametrize("metric", ["jaccard", "cosine"])
def test_nothing_to_find(data, metric):
    found = dsk.near_duplicates(data, 0.5, metric=metric)
    assert (len(found), found.dtypes.tolist()) == (0, [np.int64, np.int64, np.float64])
    assert dsk.near_duplicates(data, 0.5, metric=metric, groups=True).shape == (0, 2)
    assert dsk.SimilarityIndex(metric=metric).fit(data[:0]).query(data).shape == (0, 3)


def test_groups_are_the_connected_pairs(texts):
    linked = np.linalg.matrix_power(1.0 * (jaccard_matrix(texts) >= 0.8), 16) > 0
    found = dsk.near_duplicates(texts, 0.8, groups=True, recall=0.9999)
    assert found.row.tolist() == np.flatnonzero(linked.sum(axis=1) > 1).tolist()
    assert found.group.tolist() == linked.argmax(axis=1)[found.row].tolist()


def test_a_hundred_thousand_copies():
    data = ["something else", *["the same few words"] * 100_000]
    found = dsk.near_duplicates(data, 0.8, groups=True)
    assert (len(found), set(found.group)) == (100_000, {1})
    with pytest.raises(ValueError, match=r"max_pairs=10,000,000 allows.*groups=True"):
        dsk.near_duplicates(data, 0.8)


def test_a_crowd_of_near_copies_is_one_group():
    found = dsk.near_duplicates([[*range(30), -i] for i in range(1, 8001)], 0.8, groups=True)
    assert (len(found), set(found.group)) == (8000, {0})


def test_a_bucket_larger_than_the_buffer(monkeypatch):
    monkeypatch.setattr(crowds, "BUFFER_PAIRS", 1)
    sets = [[*range(30), -(i // 2)] for i in range(2, 302)]
    assert len(dsk.near_duplicates(sets, 0.8, max_pairs=44_850)) == 44_850
    with pytest.raises(ValueError, match="44,850 pairs reach the threshold"):
        dsk.near_duplicates(sets, 0.8, max_pairs=44_849)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (["a"], {"threshold": 0}, r"threshold must lie in \(0, 1\]"),
        (["a"], {"threshold": 80}, "threshold must lie"),
        (["a"], {"threshold": 1e-5}, "Raise the threshold"),
        (["a"], {"recall": 1}, "recall must lie"),
        (["a"], {"metric": "l2"}, "metric must be one of"),
        (["a"], {"shingle": 0}, "shingle must be at least 1"),
        ("one single text", {}, "Put a single text in a list"),
        ({"a", "b"}, {}, "rows in order"),
        (pd.Series([1, 2]), {}, "holds numbers"),
        (pd.DataFrame({"id": [1], "body": ["a"]}), {}, r"table\['body'\]"),
        (pd.DataFrame({"id": ["a"], "text": ["b"], "lang": ["en"]}), {}, r"table\['text'\]"),
        (pd.DataFrame({"page": ["a long one"], "lang": ["en"]}), {}, r"table\['page'\]"),
        (["a"], {"metric": "containment"}, "rows of `against`"),
        (["a"], {"groups": True, "against": ["a"]}, "Leave out `groups` or `against`"),
        (pd.Series([[1.0], [1.0, 2.0]]), {"metric": "cosine"}, "differ in length"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dsk.near_duplicates(data, **{"threshold": 0.8, **options})


@pytest.mark.parametrize("metric", ["jaccard", "cosine"])
def test_a_saved_index_answers_queries(metric, texts, vectors, tmp_path):
    data = texts if metric == "jaccard" else vectors
    exact = (jaccard_matrix if metric == "jaccard" else cosine_similarity)(data)[200:, :200]
    dsk.SimilarityIndex(0.8, metric=metric).fit(data[:200]).save(tmp_path / "index.zarr")
    index = dsk.load(tmp_path / "index.zarr")
    for threshold in (0.8, 0.9):
        found = index.query(dd.from_pandas(pd.DataFrame(data[200:]), 3), threshold)
        assert len(found) >= 0.98 * (exact >= threshold).sum() > 10
        assert found.similarity.min() >= threshold
        np.testing.assert_allclose(found.similarity, exact[found["query"], found.row])
        assert found.equals(found.sort_values(["query", "similarity"], ascending=[True, False]))
    with pytest.raises(ValueError, match=r"threshold must lie in \[0.8, 1\]"):
        index.query(data, 0.5)
    with pytest.raises(ValueError, match="max_pairs=5"):
        index.query(data, max_pairs=5)


def test_index_refuses_what_does_not_fit(vectors, tmp_path):
    with pytest.raises(ValueError, match=r"Call fit"):
        dsk.SimilarityIndex().query(["a"])
    index = dsk.SimilarityIndex(metric="cosine").fit(vectors)
    with pytest.raises(ValueError, match="same columns"):
        index.query(vectors[:, 1:])
    with pytest.raises(ValueError, match="differ in length"):
        index.query(pd.Series(list(vectors[:, 1:])))
    record = index._to_record()
    record.arrays.update(vectors=vectors[:5], marks=record.arrays["marks"][:5])
    store.write(record, tmp_path / "short.zarr")
    with pytest.raises(ValueError, match="damaged"):
        dsk.load(tmp_path / "short.zarr")


def test_the_saved_example_still_answers():
    """It holds "a b c d e f g h", "" and "p q r s t", with shingles of two words."""
    index = dsk.load(Path(__file__).parents[1] / "saved" / "index.zarr")
    found = index.query(["x y", "A b c d e f g", "p q r s t"])
    assert found.to_numpy().tolist() == [[1, 0, 6 / 7], [2, 2, 1]]
    assert index.query("p q r s t").row.tolist() == [2]
