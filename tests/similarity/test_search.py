"""Pairs, groups and masks on crowded rows, against a comparison of all pairs."""

import warnings

import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from sklearn.metrics.pairwise import cosine_similarity

import dask_sketch as dsk
from dask_sketch.engine import spill
from dask_sketch.similarity import corpus, crowds, search, segments

SURE = {"recall": 1 - 1e-7}


def crowded_rows(count, seed=0):
    """0/1 rows: a few templates, each with some columns lost and some added; copies; empty rows."""
    rng = np.random.default_rng(seed)
    rows = np.zeros((count, 600), bool)
    for row in rows:
        start = 12 * rng.integers(3)
        row[start : start + 40] = rng.random(40) > rng.choice([0, 0.05])
        row[rng.integers(100, 600, rng.integers(14))] = True
    rows[rng.integers(count, size=count // 10)] = rows[rng.integers(count, size=count // 10)]
    rows[[3, 17]] = False
    return rows


def as_texts(rows):
    return [" ".join(f"w{column}" for column in np.flatnonzero(row)) for row in rows]


def similar(rows, threshold, metric="jaccard", others=None):
    others = rows if others is None else others
    common = rows.astype(float) @ others.T
    left, right = rows.sum(axis=1)[:, None], others.sum(axis=1)
    wholes = {
        "jaccard": left + right - common,
        "cosine": np.sqrt(left * right),
        "containment": right,
    }
    return common / np.maximum(wholes[metric], 1) >= threshold - 1e-12


def greedy(close, order, allowed=None):
    keep = np.zeros(len(close), bool)
    for row in order:
        keep[row] = (allowed is None or allowed[row]) and not close[row, keep].any()
    return keep


@pytest.fixture(params=["bands", "rarest shingles"])
def either_kind_of_bucket(request, monkeypatch):
    """Also small batches and few partners in a round, so that there are several of each."""
    monkeypatch.setattr(corpus, "_BATCH_ROWS", 150)
    monkeypatch.setattr(search, "ROUND_PAIRS", 12_000)
    monkeypatch.setattr(crowds, "MEMBER_COST", np.inf if request.param == "bands" else 0)
    monkeypatch.setattr(crowds, "ENTRY_COST", 1e9)


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "threshold"), [("jaccard", 0.8), ("cosine", 0.9)])
def test_crowds_give_exactly_what_all_pairs_give(either_kind_of_bucket, metric, threshold):
    rows = crowded_rows(400)
    close = similar(rows, threshold, metric)
    data, options = scipy.sparse.csr_array(rows), {"metric": metric, **SURE}
    found = dsk.near_duplicates(data, threshold, **options)
    np.testing.assert_array_equal(found[["left", "right"]], np.argwhere(np.triu(close, 1)))

    labels = connected_components(close)[1]
    found = dsk.near_duplicates(data, threshold, groups=True, **options)
    assert found.row.tolist() == np.flatnonzero(np.bincount(labels)[labels] > 1).tolist()
    assert found.group.tolist() == [np.argmax(labels == labels[row]) for row in found.row]

    order = np.argsort(-rows.sum(axis=1), kind="stable")
    keep = dsk.deduplicate(data, threshold, keep="longest", **options)
    np.testing.assert_array_equal(keep, greedy(close, order))


def test_against_a_corpus(either_kind_of_bucket):
    rows, old = crowded_rows(200), crowded_rows(40, seed=1)
    rows[5], old[7] = old[6], old[6]
    across = similar(rows, 0.85, others=old)
    texts, options = as_texts(rows), {"against": as_texts(old), "shingle": 1, **SURE}
    found = dsk.near_duplicates(texts, 0.85, **options)
    np.testing.assert_array_equal(found[["left", "right"]], np.argwhere(across))
    is_new = ~across.any(axis=1)
    np.testing.assert_array_equal(dsk.deduplicate(texts, 0.85, keep="all", **options), is_new)
    expected = greedy(similar(rows, 0.85), range(200), is_new)
    np.testing.assert_array_equal(dsk.deduplicate(texts, 0.85, **options), expected)


def test_containment():
    rows, items = crowded_rows(200), crowded_rows(60, seed=1)
    items[:, :600:2] = False
    items[30:] = rows[:30] & (np.arange(600) > 50)
    inside = similar(rows, 0.9, "containment", items)
    texts, options = as_texts(rows), {"against": as_texts(items), "metric": "containment"}
    found = dsk.near_duplicates(texts, 0.9, shingle=1, **options)
    np.testing.assert_array_equal(found[["left", "right"]], np.argwhere(inside))
    shares = (rows[found.left] & items[found.right]).sum(axis=1) / items[found.right].sum(axis=1)
    np.testing.assert_allclose(found.similarity, shares)
    keep = dsk.deduplicate(texts, 0.9, shingle=1, **options)
    np.testing.assert_array_equal(keep, ~inside.any(axis=1))


def test_containment_warns_of_items_that_it_cannot_find():
    pages, items = ["a b c d e f g h", "b c"] * 2, ["c d e f g", "b c", "x"]
    with pytest.warns(dsk.SketchWarning, match="2 of the texts in `against` are shorter"):
        keep = dsk.deduplicate([*pages, "y"], 1, metric="containment", against=items)
    assert keep.tolist() == [False] * 4 + [True]
    assert dsk.deduplicate(pages, 1, metric="containment", against=[]).all()
    assert not len(dsk.deduplicate([], 1, metric="containment", against=pages[:1]))


@pytest.fixture
def compared(monkeypatch):
    """How many pairs each round has verified."""
    counts, verify = [], search.similarities
    monkeypatch.setattr(search, "similarities", lambda *a: counts.append(len(a[-1])) or verify(*a))
    return counts


def test_a_template_and_a_crowd_of_near_copies_cost_few_comparisons(compared):
    pages = [[*range(44), *range(-8 * i - 8, -8 * i)] for i in range(4000)]
    copies = [[*range(100, 140), 1000 + i] for i in range(4000)]
    scores = np.arange(8000)
    keep = dsk.deduplicate(pages + copies, 0.8, keep=scores)
    assert np.flatnonzero(keep).tolist() == [*range(4000), 7999]
    found = dsk.near_duplicates(pages + copies, 0.8, groups=True)
    assert (len(found), set(found.group)) == (4000, {4000})
    assert sum(compared) < 10 * 8000


def test_no_task_gets_all_of_a_huge_bucket(either_kind_of_bucket, monkeypatch):
    monkeypatch.setattr(crowds, "WAVE_ROWS", 60)
    received, partners = [], crowds._partners

    def counted(plausible, most, pieces):
        received.append(sum(len(piece.windows) for piece in pieces))
        return partners(plausible, most, pieces)

    monkeypatch.setattr(crowds, "_partners", counted)
    monkeypatch.setattr(crowds, "count_targets", lambda n_bytes: 1)
    rows = crowded_rows(200)
    rows[100:, :100] = np.arange(100) < 70
    data, close = scipy.sparse.csr_array(rows), similar(rows, 0.8)
    found = dsk.near_duplicates(data, 0.8, **SURE)
    np.testing.assert_array_equal(found[["left", "right"]], np.argwhere(np.triu(close, 1)))
    keep = dsk.deduplicate(data, 0.8, keep=np.arange(200), **SURE)
    np.testing.assert_array_equal(keep, greedy(close, range(200)[::-1]))
    assert max(received) <= 2 * 60


def test_a_lone_link_joins_two_large_groups():
    first = [[*range(100), -i] for i in range(1, 200)]
    second = [[*range(14, 114), -i] for i in range(200, 400)]
    link = [[*range(4, 104)], [*range(10, 110)]]
    assert set(dsk.near_duplicates(first + second + link, 0.85, groups=True).group) == {0}


def test_two_crowds_that_are_joined_late_cost_few_comparisons(compared):
    """Starts within 7 are similar. Each crowd's first partners are the ten rows at its far end."""
    starts = [0] * 10 + [18] * 10 + [6] * 1400 + [12] * 400
    rows = [[*range(start, start + 100), -1 - i] for i, start in enumerate(starts)]
    assert dsk.near_duplicates(rows, 0.85, groups=True).group.tolist() == [0] * len(rows)
    assert sum(compared) < 400 * 1400 / 4


def test_no_chaining():
    chain = [set(range(start, start + 20)) for start in range(0, 12, 2)]  # neighbours: 18 / 22
    assert dsk.deduplicate(chain, 0.8).tolist() == [True, False] * 3


@pytest.mark.parametrize(
    ("scores", "kept"),
    [
        ("longest", 2),
        ([1, 5, 5, 2], 1),
        ([np.nan, -np.inf, None, np.nan], 1),
        (np.array([2**62, 2**62, 2**62, 2**62 + 1]), 3),
        (pd.to_datetime(["2020-01-01", None, "2019-01-01", "2024-01-01"]), 3),
        (["2020-01-01", "", "2021-01-01 10:00", None], 2),
        (pd.Series([9, 0, 0, 0], list("cdab")), 2),
    ],
)
def test_which_copy_stays(scores, kept):
    texts = pd.Series(["one two", "One two", "one, two!", "one two"], list("abcd"))
    keep = dsk.deduplicate(texts, 0.9, keep=scores)
    assert keep.index[keep].tolist() == ["abcd"[kept]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "last"}, "keep must be one of"),
        ({"keep": False}, "one score for each row"),
        ({"keep": [1]}, "1 scores for 2 rows"),
        ({"keep": ["x", "y"]}, "a number or a date"),
        ({"keep": ["01/02/2024", "2024-01-01"]}, "the text '01/02/2024'"),
        ({"keep": "all"}, "Pass those rows"),
        ({"against": dsk.SimilarityIndex()}, "Call fit"),
        ({"against": dsk.SimilarityIndex(metric="cosine")}, 'Pass metric="cosine"'),
        ({"against": dsk.SimilarityIndex(shingle=2), "shingle": 3}, "has shingle=2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dsk.deduplicate(["a", "b"], 0.8, **options)


@pytest.fixture(scope="module")
def table():
    rows = crowded_rows(120)
    scores = np.random.default_rng(0).permutation(120)
    frame = pd.DataFrame({"id": range(120), "text": as_texts(rows), "score": scores, "other": 0})
    return frame.assign(best=greedy(similar(rows, 0.8), np.argsort(-scores)))


def in_any_order(part):
    return part.iloc[np.random.default_rng().permutation(len(part))]


STEPS = {
    "none": lambda frame: frame,
    "filter": lambda frame: frame[frame["id"] < 120],
    "shuffle": lambda frame: frame.shuffle("id"),
    "sort": lambda frame: frame.sort_values("score"),
    "set index": lambda frame: frame.assign(key=-frame["id"]).set_index("key"),
    "repartition": lambda frame: frame.repartition(npartitions=4),
    "join": lambda frame: frame.merge(frame[["id"]].assign(more=1), on="id"),
    "random order": lambda frame: frame.map_partitions(in_any_order),
}


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_a_lazy_mask_lines_up_with_its_frame(step, table, tmp_path):
    """The index repeats in each file, and dask joins the files when few columns are read."""
    spare = table.assign(id=500)[: 20 * (step == "filter")]
    dd.from_pandas(pd.concat([table, spare]), 5).to_parquet(tmp_path, write_index=False)
    frame = STEPS[step](dd.read_parquet(tmp_path))
    keep = dsk.deduplicate(frame["text"], 0.8, keep=frame["score"], shingle=1, **SURE)
    assert sorted(frame[keep].compute()["id"]) == table["id"][table["best"]].tolist()
    assert sorted(frame[keep]["id"].compute()) == table["id"][table["best"]].tolist()
    assert keep.compute().sum() == table["best"].sum()
    part = frame.assign(keep=keep).partitions[3].compute()
    assert part["keep"].tolist() == part["best"].tolist()


def test_partitions_that_are_equal_or_empty():
    part = pd.Series(["a", "b", "a"])
    texts = dd.from_map(part.head, [3, 0, 3, 3], meta=part[:0])
    keep = dsk.deduplicate(texts, 0.8)
    assert keep.compute().tolist() == [True, True] + [False] * 7
    assert texts[keep].compute().tolist() == ["a", "b"]
    assert not keep.partitions[2].compute().any()


def test_data_that_changes_is_refused(table):
    def fresh(part):
        return part + f" {np.random.default_rng().integers(2**62)}"

    with pytest.raises(ValueError, match="must stay the same"):
        dsk.deduplicate(dd.from_pandas(table, 2)["text"].map_partitions(fresh), 0.8, shingle=1)


def test_on_a_cluster(client, table):
    frame = dd.from_pandas(table, 3)
    keep = dsk.deduplicate(frame["text"], 0.8, keep=frame["score"], shingle=1, **SURE)
    assert keep.compute().tolist() == table["best"].tolist()


def test_a_bag_on_threads_that_spill(table, monkeypatch):
    monkeypatch.setattr(spill, "MEMORY_BYTES", 0)
    bag = db.from_sequence(table["text"], npartitions=3)
    keep = dsk.deduplicate(bag, 0.8, keep=table["score"].to_numpy(), shingle=1, **SURE)
    assert keep.compute().tolist() == table["best"].tolist()


@pytest.mark.parametrize("threshold", [0.9, 0.99])
def test_embeddings_that_share_a_direction(threshold, rng):
    rows = rng.normal(size=(300, 40))[rng.integers(300, size=900)] + 2
    rows += rng.normal(size=rows.shape) * rng.uniform(0, 0.5, (900, 1))
    rows[5], rows[9] = 0, rows[1]
    close = cosine_similarity(rows) >= threshold
    lazy = da.from_array(rows, (250, -1))
    found = dsk.near_duplicates(lazy, threshold, metric="cosine")
    np.testing.assert_array_equal(found[["left", "right"]], np.argwhere(np.triu(close, 1)))
    scores = rng.random(900)
    keep = dsk.deduplicate(lazy, threshold, metric="cosine", keep=da.from_array(scores))
    np.testing.assert_array_equal(lazy[keep].compute(), rows[greedy(close, np.argsort(-scores))])
    keep = dsk.deduplicate(rows[:800], threshold, metric="cosine", against=rows[800:], keep="all")
    np.testing.assert_array_equal(keep, ~close[:800, 800:].any(axis=1))


def test_a_crowd_of_near_copies_among_vectors(rng, compared):
    rows = 1 + 0.01 * rng.normal(size=(20_000, 16))
    keep = dsk.deduplicate(rows, 0.99, metric="cosine", keep=np.arange(20_000))
    assert np.flatnonzero(keep).tolist() == [19_999]
    assert sum(compared) < 5 * 20_000


def test_dense_vectors_under_jaccard_get_a_warning(rng):
    rows = rng.normal(size=(20, 30))
    for use in (dsk.near_duplicates, dsk.deduplicate, lambda x, t: dsk.SimilarityIndex(t).fit(x)):
        with pytest.warns(dsk.SketchWarning, match='metric="cosine"'):
            use(rows, 0.9)
        with warnings.catch_warnings(action="error"):
            use(rows > 0, 0.9)
            use(rows * (rows > 1.5), 0.9)


@pytest.mark.parametrize("path", ["{}/index.zarr", "memory://{}/index.zarr"])
def test_an_index_grows_in_parts(path, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "SEGMENT_BYTES", 10_000)
    monkeypatch.setattr(segments, "HELD_SEGMENTS", 1)
    monkeypatch.setattr(corpus, "_BATCH_ROWS", 20)
    path, rows = path.format(tmp_path), crowded_rows(120)
    texts, across = as_texts(rows), similar(rows[90:], 0.85, others=rows[:90])
    dsk.SimilarityIndex(0.85, shingle=1, **SURE).fit(texts[:50]).save(path)
    index = dsk.load(path).partial_fit(texts[50:90])
    index.save(path, overwrite=True)
    for each in (index, dsk.load(path)):
        found = each.query(texts[90:]).sort_values(["query", "row"])
        np.testing.assert_array_equal(found[["query", "row"]], np.argwhere(across))
    keep = dsk.deduplicate(texts[90:], 0.85, against=path, keep="all", **SURE)
    np.testing.assert_array_equal(keep, ~across.any(axis=1))


def test_an_index_with_a_damaged_part_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "SEGMENT_BYTES", 100)
    dsk.SimilarityIndex().fit(["a"]).partial_fit(["b"]).save(tmp_path / "index.zarr")
    (members,) = tmp_path.glob("index.zarr/parts/*/members/0")
    members.write_bytes(bytes(8))
    with pytest.raises(ValueError, match="Cannot read a part of.*damaged"):
        dsk.load(tmp_path / "index.zarr").query(["a"])
