"""Files from the first release must go on answering, so no hash or size may change."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import dask_sketch as dsk

ITEMS = ["pear"] * 5 + ["naïve"] * 3 + [2**60 + 1] * 2
ITEMS += [0.5, None, np.datetime64("2020-02-03"), *range(20)]
COUNTS = Counter(ITEMS)


def saved(name):
    return dsk.load(Path(__file__).parents[1] / "saved" / f"summary-{name}.zarr")


@pytest.mark.parametrize("name", ["bloom", "cuckoo"])
def test_filters(name):
    assert saved(name).contains(ITEMS).all()
    assert not saved(name).contains(["plum", 2**60, *range(20, 100)]).any()


def test_hamming_filter():
    bits = np.arange(700) * np.arange(1, 6)[:, None] % 7 < 3
    assert saved("hamming").contains(bits ^ (np.arange(700) < 2)).all()
    assert not saved("hamming").contains(~bits).any()


def test_counts():
    low, high = saved("distinct").bounds_
    assert low <= len(COUNTS) <= high
    assert saved("distinct").partial_fit(ITEMS).bounds_ == (low, high)
    excess = saved("countmin").count(list(COUNTS)) - list(COUNTS.values())
    assert excess.min() == 0 and excess.max() <= saved("countmin").error_bound_
    assert saved("countmin").heavy_hitters()["value"].tolist() == ["pear", "naïve", 2**60 + 1]
    low, high = saved("moment").bounds_
    assert low <= sum(count**2 for count in COUNTS.values()) <= high
    assert saved("moment").partial_fit(ITEMS).estimate_ == 4 * saved("moment").estimate_
