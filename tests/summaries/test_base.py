from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest

import dask_sketch as dsk
from dask_sketch import store

ROWS = np.random.default_rng(0).integers(2, size=(300, 9))
MAKERS = [
    partial(dsk.BloomFilter, 5000),
    partial(dsk.CuckooFilter, 5000),
    partial(dsk.HammingFilter, 5000, radius=0),
    dsk.DistinctCount,
    dsk.CountMin,
    dsk.SecondMoment,
]
each_kind = pytest.mark.parametrize("make", MAKERS, ids=lambda make: make()._name)


def answers(summary):
    every_row = (np.arange(512)[:, None] >> np.arange(9)) & 1
    ask = getattr(summary, "contains", None) or getattr(summary, "count", None)
    return summary._describe(), ask and ask(every_row).tolist()


@each_kind
def test_chunks_merges_and_files_give_the_same_summary(make, tmp_path):
    whole = make().fit(ROWS)
    first, second = make().fit(ROWS[:100]), make().fit(ROWS[100:])
    before = answers(first)
    first.save(tmp_path / "first")
    make().save(tmp_path / "empty")
    for same in (
        make().fit(da.from_array(ROWS, ((0, *[25] * 12), (4, 5)))),
        sum([first, make(), second]),
        dsk.load(tmp_path / "empty") + dsk.load(tmp_path / "first") + second,
        dsk.load(tmp_path / "first").partial_fit(ROWS[100:]).partial_fit([]),
        make().fit([1, 0]).fit(ROWS),
    ):
        assert answers(same) == answers(whole)
    assert answers(first) == before != answers(whole)
    assert "not private" in repr(whole)


@each_kind
def test_unlike_summaries_refuse_to_merge(make):
    for other in (make(error=0.2), make(random_state=1), dsk.BloomFilter(7)):
        with pytest.raises(ValueError, match="same class and parameters"):
            make() + other
    with pytest.raises(ValueError, match="same columns"):
        make().fit(ROWS) + make().fit(ROWS[:, :5])


@each_kind
def test_bad_parameters_are_refused(make):
    for error in (0, 1, -0.1, np.nan, "small"):
        with pytest.raises((TypeError, ValueError), match=r"must (lie in \(0, 1\)|be a number)"):
            make(error=error)


def test_huge_summaries_are_refused_before_memory_is_taken():
    for kind in (dsk.DistinctCount, dsk.CountMin, dsk.SecondMoment):
        with pytest.raises(ValueError, match="past the limit"):
            kind(1e-300)
    for kind in (dsk.BloomFilter, dsk.CuckooFilter):
        with pytest.raises(ValueError, match="past the limit"):
            kind(10**12)


def test_a_file_whose_arrays_do_not_fit_is_refused(tmp_path):
    record = dsk.DistinctCount()._to_record()
    store.write(replace(record, arrays={"ranks": np.zeros(8, np.uint8)}), tmp_path / "short")
    with pytest.raises(ValueError, match="does not fit"):
        dsk.load(tmp_path / "short")


def test_lazy_summaries_share_one_read():
    reads = []
    data = da.from_array(ROWS, (100, 9)).map_blocks(lambda x: reads.append(1) or x, meta=ROWS[:0])
    found = dask.compute(*(make().fit(data, compute=False) for make in MAKERS))
    assert len(reads) == 3
    assert [answers(summary) for summary in found] == [answers(make().fit(ROWS)) for make in MAKERS]


def test_other_processes_agree(client):
    words = np.array([f"word {i}" for i in range(200)])
    seen = dsk.BloomFilter(200).fit(da.from_array(words, 50))
    assert seen.contains(words).all() and seen.contains(da.from_array(words, 70)).all().compute()
    for make in MAKERS:
        assert answers(make().fit(da.from_array(ROWS, (150, 9)))) == answers(make().fit(ROWS))
