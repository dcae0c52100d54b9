import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import dask_sketch as dsk

TEXTS = ["one two three four five six", "One two, three four five SIX!", "short", "", None]


@pytest.mark.parametrize("bits", [1, 2, 8, 32])
@pytest.mark.parametrize(("common", "own"), [(1, 1), (40, 5)])
def test_minhash_is_unbiased_with_the_variance_of_theory(bits, common, own):
    # Pairs with no members in common are independent trials, and consecutive numbers are the
    # hardest members for a weak hash.
    members = np.arange(4000 * (common + 2 * own)).reshape(4000, -1)
    model = dsk.MinHash(100, bits=bits).fit()
    sides = (model.transform(part.tolist()) for part in (members[:, own:], members[:, :-own]))
    estimates = model.similarity(*sides)
    true, chance = common / (common + 2 * own), 2.0**-bits
    agree = chance + (1 - chance) * true
    variance = agree * (1 - agree) / (1 - chance) ** 2 / 100
    assert estimates.mean() == pytest.approx(true, abs=4 * (variance / 4000) ** 0.5)
    assert estimates.var() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("angle", [0.3, 2.0])
def test_simhash_angles_have_the_variance_of_theory(angle):
    planes = scipy.sparse.eye_array(4000)
    first = scipy.sparse.kron(planes, [[1.0, 0.0]])
    second = scipy.sparse.kron(planes, [[np.cos(angle), np.sin(angle)]])
    model = dsk.SimHash(200).fit(first)
    angles = np.arccos(model.similarity(model.transform(first), model.transform(second)))
    assert angles.mean() == pytest.approx(angle, abs=0.007)
    assert angles.var() == pytest.approx(angle * (np.pi - angle) / 200, rel=0.1)


def test_packing_saves_room():
    shapes = [dsk.MinHash(128, bits=bits).fit_transform(TEXTS).shape for bits in (1, 4, 32)]
    assert shapes == [(5, 5), (5, 17), (5, 129)]


@pytest.mark.parametrize("model", [dsk.MinHash(), dsk.SimHash()], ids=repr)
def test_sets_and_array_rows_agree(model, rng):
    rows = (rng.random((20, 50)) < 0.2).astype(float)
    rows[4], rows[5, 0] = 0, np.nan
    sets = [set(np.flatnonzero(row).tolist()) if np.isfinite(row).all() else None for row in rows]
    expected = model.fit_transform(rows)
    for same in (sets, scipy.sparse.csr_array(rows), da.from_array(rows, 7), rows * 2.0**900):
        np.testing.assert_array_equal(model.transform(same), expected)
    assert model.similarity(expected, expected).tolist() == [1] * 4 + [0, 0] + [1] * 14


@pytest.mark.parametrize("model", [dsk.MinHash(40, bits=4), dsk.SimHash(40)], ids=repr)
def test_a_long_list_is_signed_as_a_bag_is(model, rng):
    rows = [[f"w{i}" for i in rng.integers(9999, size=n)] for n in rng.integers(3000, size=40)]
    rows += [None, "a text", []]
    expected = model.fit_transform(db.from_sequence(rows, npartitions=3)).compute()
    np.testing.assert_array_equal(model.transform(rows), expected)


def test_a_signature_is_the_least_over_any_split_of_the_set():
    model, members = dsk.MinHash(50).fit(), list(range(2500))
    whole, low, high = model.transform([members, members[:1100], members[1100:]])
    assert ((whole == low) != (whole == high))[1:].all()


def test_containers_of_text():
    model = dsk.MinHash(16)
    expected = model.fit_transform(iter(TEXTS))
    assert model.similarity(expected[0], expected).tolist() == [1, 1, 0, 0, 0]
    series = pd.Series(TEXTS, list("abcde"))
    assert model.transform(series).index.equals(series.index)
    for data, kind in (
        (series, pd.DataFrame),
        (series.to_frame("text"), pd.DataFrame),
        (dd.from_pandas(series, 2), dd.DataFrame),
        (db.from_sequence(TEXTS, npartitions=3), da.Array),
        (np.array([text or "" for text in TEXTS]), np.ndarray),
    ):
        result = model.transform(data)
        assert isinstance(result, kind)
        np.testing.assert_array_equal(
            result.compute() if hasattr(result, "dask") else result, expected
        )


@pytest.mark.parametrize(
    "other",
    [
        dsk.MinHash(64, bits=1, random_state=1),
        dsk.MinHash(63, bits=1),
        dsk.MinHash(128, bits=1),
        dsk.MinHash(32, bits=2),
        dsk.MinHash(64, bits=1, shingle=4),
        dsk.SimHash(64),
    ],
    ids=repr,
)
def test_unlike_signatures_are_never_compared(other):
    ours = dsk.MinHash(64, bits=1).fit_transform(TEXTS)
    with pytest.raises(ValueError, match="different seeds, sizes"):
        dsk.MinHash.similarity(ours, other.fit_transform(TEXTS))


def test_bad_input():
    signatures = dsk.MinHash().fit_transform(TEXTS)
    with pytest.raises(ValueError, match="not signatures for cosine"):
        dsk.SimHash.similarity(signatures, signatures)
    with pytest.raises(TypeError, match="Expected signatures"):
        dsk.MinHash.similarity("a", "b")
    with pytest.raises(ValueError, match="bits must be one of"):
        dsk.MinHash(bits=3).fit()
