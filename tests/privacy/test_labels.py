"""A label names the same person or group, whatever labels are beside it."""

import enum
from datetime import date, timedelta
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dask_sketch as dsk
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
        (list, [Decimal(10**40 + 1), Decimal(10**40 + 2)], Decimal("1E+999999999")),
        (list, [np.timedelta64(1, "Y"), np.timedelta64(2, "Y")], np.datetime64("NaT")),
    ],
    ids=range(10),
)
def test_one_odd_person_renames_no_other(hold, two, odd):
    alone = names(hold(two))
    assert len(set(alone) - {None}) == 2
    assert names(hold([*two, odd]))[:2] == alone


@pytest.mark.parametrize(
    "forms",
    [
        [
            *(np.array(["1970-02-03"], f"M8[{unit}]") for unit in ("D", "s", "ns")),
            [date(1970, 2, 3)],
            [pd.Timestamp("1970-02-03")],
            [pd.Timestamp("1970-02-03 01:00+01:00")],
        ],
        [np.array(["2020-01-02T03:04:05.6"], f"M8[{unit}]") for unit in ("ms", "ns")],
        [np.array([5], "m8[s]"), np.array([5000], "m8[ms]"), [timedelta(seconds=5)]],
        [[70], [Decimal("70.00")], [Decimal("7E+1")]],
        [[0.5], [Decimal("0.5")], [Decimal("0.500")]],
    ],
    ids=["day", "instant", "duration", "whole", "fraction"],
)
def test_a_person_has_one_name_however_a_chunk_stores_it(forms):
    found = {name for labels in forms for name in names(labels)}
    assert len(found) == 1 and None not in found


def test_a_birth_date_in_two_units_gets_no_second_cap():
    table = pd.DataFrame({"x": 1.0, "name": "a", "born": pd.date_range("1950", periods=40)})
    frame = dd.from_map(lambda unit: table.astype({"born": f"M8[{unit}]"}), ["ns", "ms"])
    with pytest.warns(dsk.SketchWarning, match="protects nothing"):
        privacy = dsk.Privacy(1e6, bounds=(0, 2), max_rows=1)
    assert dsk.sketch(frame, 1, person=["name", "born"], privacy=privacy).n_samples == 40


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
