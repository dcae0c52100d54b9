"""A label names the same person or group, whatever labels are beside it."""

import enum
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dask_sketch.io.inputs import open_rows
from dask_sketch.sources.labels import identities, places

BIG = 2**62
Name = enum.Enum("Name", {"A": "a", "B": "b"}, type=str)


def names(labels):
    rows = open_rows(np.zeros((len(labels), 1)), person=labels, private=True)
    codes, distinct = identities(rows.persons.compute())
    return [None if code < 0 else distinct[code].as_py() for code in codes]


def in_pandas(cells):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(cells)))


def masked(cells):
    return np.ma.masked_invalid(np.array(cells, np.float32))


@pytest.mark.parametrize(
    ("hold", "two", "odd"),
    [
        (pa.array, [{"id": BIG + 1}, {"id": BIG + 2}], {"id": None}),
        (in_pandas, [{"id": 1}, {"id": 2}], {"id": None}),
        (pa.array, [[BIG + 1], [BIG + 2]], [None]),
        (masked, [0.1, 0.2], None),
        (list, list(Name), None),
        (list, ["a", "b"], Decimal("sNaN")),
        (list, ["a", "b"], [10**5000]),
        (list, ["a", "b"], np.timedelta64(1, "s")),
    ],
    ids=range(8),
)
def test_one_odd_person_renames_no_other(hold, two, odd):
    alone = names(hold(two))
    assert len(set(alone) - {None}) == 2
    assert names(hold([*two, odd]))[:2] == alone


@pytest.mark.parametrize(
    ("labels", "public", "expected"),
    [
        (np.array([7, 8]), ["007", "7"], [1, -1]),
        (np.array([7.0, np.nan]), ["7", "nan"], [0, -1]),
        (np.array([True, False]), ["false", "True"], [1, 0]),
        (np.array([1.0, 0.0, np.nan]), ["false", "True"], [1, 0, -1]),
        (np.array([b"EU", b"NA"]), ["NA"], [-1, 0]),
        (np.array([date(2020, 1, 2), None]), [pd.Timestamp("2020-01-02")], [0, -1]),
        (np.array(["2020-01-02", "2020-01-02T01"], "M8[s]"), [date(2020, 1, 2)], [0, -1]),
        (np.array(["2020-01-02", "007"], object), [date(2020, 1, 2), 7], [0, 1]),
        (np.array([7, "7"], object), ["7", 7], [1, 0]),
    ],
)
def test_a_group_is_found_whichever_type_the_table_gives_it(labels, public, expected):
    assert places(labels, public).tolist() == expected
