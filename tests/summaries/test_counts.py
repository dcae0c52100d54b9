from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk


@pytest.fixture(scope="module")
def skewed():
    """A million items, their distinct values, and the count of each."""
    items = np.random.default_rng(0).zipf(1.2, 10**6)
    return items, *np.unique(items, return_counts=True)


@pytest.mark.parametrize("n", [0, 1, 80, 3000, 20_000, 10**6])
def test_distinct_counts_are_unbiased_and_within_their_bounds(n):
    counts = [dsk.DistinctCount(0.05, random_state=seed) for seed in range(40)]
    counts = [count.fit(np.arange(n)) for count in counts]
    assert sum(count.bounds_[0] <= n <= count.bounds_[1] for count in counts) >= 39
    assert np.mean([count.estimate_ for count in counts]) == pytest.approx(n, rel=0.01)


def test_items_in_both_halves_count_once():
    both = dsk.DistinctCount().fit(range(60_000)) + dsk.DistinctCount().fit(np.arange(4e4, 1e5))
    assert both.estimate_ == pytest.approx(100_000, rel=0.01)


def test_counts_are_never_low_and_seldom_past_the_bound(skewed):
    items, values, truth = skewed
    counts = dsk.CountMin().fit(da.from_array(items, 30_000))
    excess = counts.count(values) - truth
    assert (counts.n_items_, counts.error_bound_) == (10**6, 1000)
    assert excess.min() >= 0 and (excess > 1000).mean() <= 0.01


@pytest.mark.parametrize("order", [np.asarray, np.sort])
def test_every_heavy_hitter_is_listed(skewed, order, tmp_path):
    items, values, truth = skewed
    data = da.from_array(order(items), 50_000)
    dsk.CountMin().fit(data[:300_000]).save(tmp_path / "first")
    counts = dsk.load(tmp_path / "first") + dsk.CountMin().fit(data[300_000:])
    for share in (0.001, 0.02):
        listed = counts.heavy_hitters(share)
        assert set(values[truth >= share * 1e6]) <= set(listed["value"])
        true = truth[np.searchsorted(values, listed["value"])]
        assert (listed["low"] <= true).all() and (true <= listed["count"]).all()
        assert listed["count"].is_monotonic_decreasing
    with pytest.raises(ValueError, match="Count again"):
        counts.heavy_hitters(1e-4)


def test_heavy_hitters_keep_their_values_through_a_file(tmp_path):
    day, span = np.datetime64("2020-01-02T03", "ns"), np.timedelta64(3, "D")
    values = ["a\nb", b"\xff", 2**70 + 1, 0.25, np.inf, None, 1j, day, span]
    dsk.CountMin().fit([v for i, v in enumerate(values) for _ in range(20 - i)]).save(
        tmp_path / "c"
    )
    assert dsk.load(tmp_path / "c").heavy_hitters()["value"].tolist() == values
    frame = pd.DataFrame({"name": ["x"] * 93 + ["y"] * 7, "id": 2**60 + 1, "day": day})
    listed = dsk.CountMin().fit(frame).heavy_hitters(0.07)
    assert listed["value"].tolist() == [("x", 2**60 + 1, day), ("y", 2**60 + 1, day)]
    assert dsk.CountMin().heavy_hitters().empty


def test_the_second_moment_is_within_its_bounds(skewed):
    for items, truth in ((skewed[0], np.square(skewed[2]).sum()), (np.arange(10**6), 10**6)):
        for seed in range(5):
            low, high = dsk.SecondMoment(random_state=seed).fit(items).bounds_
            assert low <= truth <= high


def test_real_text(real_data):
    texts = pd.read_json(real_data("licences.jsonl.gz"), lines=True)["text"]
    words = " ".join(texts).split()
    truth = Counter(words)
    assert dsk.DistinctCount().fit(words).estimate_ == pytest.approx(len(truth), rel=0.01)
    top = dsk.CountMin().fit(words).heavy_hitters(0.01)["value"]
    assert top[:3].tolist() == [word for word, _ in truth.most_common(3)]
