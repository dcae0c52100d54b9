import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import dask_sketch as dsk


@pytest.mark.parametrize("kind", [dsk.BloomFilter, dsk.CuckooFilter])
@pytest.mark.parametrize(("n", "error"), [(10**6, 0.01), (50_000, 0.2), (50_000, 0.001)])
def test_no_false_negatives_and_few_false_positives(kind, n, error, tmp_path):
    items = da.arange(n, chunks=n // 10)
    (kind(n, error).fit(items[::2]) + kind(n, error).fit(items[1::2])).save(tmp_path / "both")
    seen = dsk.load(tmp_path / "both")
    assert seen.contains(items).all().compute()
    rate = seen.contains(np.arange(n, n + 10**6)).mean()
    assert rate <= error
    assert rate == pytest.approx(seen.false_positive_rate_, rel=0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [dsk.BloomFilter, dsk.CuckooFilter])
def test_small_filters_take_their_capacity(kind):
    for n in range(1, 300):
        seen = kind(n, random_state=n).fit(np.arange(n))
        assert seen.contains(np.arange(n)).all() and seen.false_positive_rate_ <= 0.01


def test_an_overfull_bloom_filter_warns_and_forgets_nothing():
    with pytest.warns(dsk.SketchWarning, match="larger capacity"):
        assert dsk.BloomFilter(100).fit(range(1000)).contains(range(1000)).all()


def test_a_full_cuckoo_filter_keeps_what_it_held():
    seen, count = dsk.CuckooFilter(200), 0
    with pytest.raises(ValueError, match="full"):
        while count < 1000:
            seen.partial_fit([count])
            count += 1
    for too_much in (
        lambda: seen.fit(da.arange(10_000, chunks=1000)),
        lambda: seen + dsk.CuckooFilter(200).fit(range(-200, 0)),
    ):
        with pytest.raises(ValueError, match="full"):
            too_much()
    assert count >= 200 and seen.contains(range(count)).all()
    assert seen._describe()["n_items"] == count


def test_removal_never_loses_an_item_that_shares_a_fingerprint():
    items = np.arange(20_000)
    seen = dsk.CuckooFilter(len(items), 0.2).fit(items).remove(items[::2])
    assert seen.contains(items[1::2]).all()
    assert seen.contains(items[::2]).mean() < 0.03
    assert not seen.remove(da.from_array(items[1::2], 3000)).contains(items).any()


def test_repeats_are_removed_one_by_one_and_a_bad_removal_changes_nothing():
    seen = dsk.CuckooFilter(10).fit(["a"] * 1000 + ["b"]).remove(["a"] * 999)
    for absent in (["a", "c"], ["a", "b", "b"]):
        with pytest.raises(ValueError, match="none was removed"):
            seen.remove(absent)
    assert "a" in seen and "b" in seen
    assert seen.remove("a").contains(["a", "b"]).tolist() == [False, True]


def flipped(vectors, count, rng):
    flips = np.arange(vectors.shape[1]) < np.reshape(count, (-1, 1))
    return vectors ^ rng.permuted(np.broadcast_to(flips, vectors.shape), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "far"), [(0, None), (1, 4), (8, None), (40, 160)])
def test_near_vectors_are_found_and_far_ones_seldom(radius, far, rng):
    stored = rng.random((3000, 1500)) < 0.5
    seen = dsk.HammingFilter(len(stored), radius=radius, far=far).fit(stored)
    assert seen.nbytes < stored.size / 16
    assert seen.contains(flipped(stored, radius, rng)).all()
    assert seen.contains(flipped(stored, seen.far, rng)).mean() <= 0.01


def test_the_error_holds_when_every_stored_vector_is_only_just_far(rng):
    stored, wrong = flipped(np.zeros((50, 4000), bool), 9, rng), 0
    for seed in range(200):
        seen = dsk.HammingFilter(50, 0.2, radius=4, random_state=seed).fit(stored)
        wrong += seen.contains(np.zeros(4000, bool))
    assert wrong <= 0.2 * 200


@pytest.mark.parametrize("density", [0.5, 0.1])
def test_short_vectors_are_answered_exactly(density, rng):
    stored = rng.random((2000, 70)) < density
    asked = flipped(stored[:300], rng.integers(8, size=300), rng)
    near = cdist(asked, stored, "cityblock").min(axis=1) <= 3
    seen = dsk.HammingFilter(2000, 1e-9, radius=3).fit(scipy.sparse.csr_array(stored))
    for same in (asked, asked.astype(float), pd.DataFrame(asked), asked.tolist()):
        np.testing.assert_array_equal(seen.contains(same), near)


def test_a_hamming_filter_takes_only_bits():
    for wrong in ([[0, 2]], [[0, np.nan]], [[0, pd.NA]], [["0", "1"]]):
        with pytest.raises(ValueError, match="rows of 0 and 1"):
            dsk.HammingFilter(10, radius=1).fit(wrong)
    with pytest.warns(dsk.SketchWarning, match="larger capacity"):
        dsk.HammingFilter(1, 0.1, radius=0).fit(np.eye(500))
