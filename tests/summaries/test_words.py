import datetime as dt
from decimal import Decimal
from fractions import Fraction

import cftime
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from dask_sketch.summaries.words import item_words, value_words

DAY = np.datetime64("2020-02-03")
# The values of one group are equal, and those of different groups are not.
GROUPS = [
    [0, 0.0, -0.0, False, 0j, np.float16(-0.0), Decimal("-0")],
    [1, 1.0, True, np.uint8(1), np.float32(1), np.uint64(1), 1 + 0j, Fraction(1), np.longdouble(1)],
    [-1, -1.0, np.int8(-1)],
    [0.5, np.float32(0.5), Decimal("0.5"), Fraction(1, 2)],
    [0.1],
    [Decimal("0.10"), Fraction(1, 10)],
    [2**53, 2.0**53],
    [2**53 + 1, np.uint64(2**53 + 1)],
    [-(2**63), -(2.0**63)],
    [2**63, 2.0**63, np.uint64(2**63)],
    [2**64 - 1, np.uint64(2**64 - 1)],
    [2**64, 2.0**64],
    [2**64 + 1],
    [10**400],
    [np.inf, np.float32("inf"), Decimal("inf")],
    [1j, np.complex64(1j)],
    [None, np.nan, -np.float32("nan"), pd.NA, pd.NaT, np.datetime64("NaT", "s"), Decimal("nan")],
    ["1", b"1", np.str_("1"), np.bytes_(b"1")],
    [""],
    [DAY, DAY.astype("M8[ns]"), dt.date(2020, 2, 3), pd.Timestamp("2020-02-03 01:00+01:00")],
    [DAY + np.timedelta64(1, "ns")],
    [np.datetime64(1, "s")],
    [np.timedelta64(1, "s"), np.timedelta64(1000, "ms"), dt.timedelta(seconds=1)],
    [pd.Interval(0, 1), pd.Interval(0.0, 1.0)],
    [pd.Period("2020-02")],
    [cftime.Datetime360Day(2000, 2, 30)],
]


def test_equal_values_and_only_those_hash_alike():
    mixed = np.fromiter((value for group in GROUPS for value in group), object)
    together = iter(value_words(mixed).tolist())
    seen = set()
    for group in GROUPS:
        words = {next(together) for _ in group}
        for value in group:
            own = np.array([value])
            swapped = own if own.dtype == object else own.astype(own.dtype.newbyteorder())
            words |= {int(value_words(array)[0]) for array in (own, swapped)}
        assert len(words) == 1, group
        assert not words & seen, group
        seen |= words


@given(st.lists(st.integers(-(2**70), 2**70) | st.floats(allow_nan=False) | st.text()))
def test_words_are_as_distinct_as_a_python_set(values):
    assert len(set(value_words(np.fromiter(values, object)).tolist())) == len(set(values))


def test_rows_hash_alike_however_they_are_held(rng):
    rows = rng.integers(-1, 2, (30_000, 9))
    words = item_words(rows)
    assert len(np.unique(words)) == len(np.unique(rows, axis=0))
    records = np.asarray(np.rec.fromarrays([*rows.T[:4].astype("f4"), *rows.T[4:]]))[:, None]
    for same in (np.asfortranarray(rows, ">f8"), scipy.sparse.csr_array(rows), records):
        np.testing.assert_array_equal(item_words(same), words)


def test_an_unhashable_value_is_named():
    with pytest.raises(TypeError, match="type dict"):
        value_words(np.array([{}]))
