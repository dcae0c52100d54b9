"""One odd row, added to each kind of input, must show only as far as the noise hides it.

The second run is given the first one's noisy outputs. The sums that went to the sampler then give
the privacy loss exactly, and everything else that a user sees must be the same, byte for byte.
"""

import gzip
import json
import pickle
import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr

import dask_sketch as dsk
from dask_sketch.io.tables import common as tables
from dask_sketch.privacy import noise, statistics

N, EPSILON, BIG = 120, 1.0, 2**62
GROUPS = ["NA", "007", "7"]
NAMES = ["age", "dose", "sick", "site", "who"]
ROWS = [(i % 9 + 0.5, i % 4, i % 3 == 0, GROUPS[i % 3], BIG + i // 2) for i in range(N)]
SCHEMA = {"age": float, "dose": int, "sick": bool, "site": str, "who": int}
ARROW = pa.schema(zip(NAMES, ["float64", "int64", "bool", "string", "int64"], strict=True))
FEW = ["age", "dose", "site", "who"]

ODD_TYPED = [
    (None,) * 5,
    (1.5, None, None, "NA", 1),
    (1.5, 2, True, None, None),
    (1e308, -(2**63), False, "7", 2**63 - 1),
    (float("-inf"), 1, True, "", -1),
    (2.5, 1, True, "7.0/é", 5),
]
ODD_OBJECTS = [
    *ODD_TYPED[:3],
    ("text", 10**400, [1], 7, "x"),
    (Decimal("sNaN"), 1j, b"\xff", ["NA"], 1.5),
    (1.0, 1.0, 1.0, ("7",), 2**80),
]
ODD_LINES = [
    b",,,,",
    b"1.5,2,true,7.0,1",
    b"old,many,maybe,NA,someone",
    b'1.5,2,true,"NA,1',
    b'1.5,2",true,N"A,"',
    b'"1,5","1,234",1,007,1.5',
    b"1e999,99999999999999999999999,,7," + b"9" * 50,
    b"1,2,true,NA,1,and,more",
    b"1;2;3;4;5;6;7",
    b"\xff\xfe\x00\x81,\x1a,\xe9,Z\xfcrich,\xc3",
    b"1,2,true,NA,1\r3,1,true,NA,2\r3,1,true,NA,3\r3,1,true,NA,4",
    b"Total,180,40,,",
    ",".join(NAMES).encode(),
]
ODD_JSON = [
    *(json.dumps(dict(zip(NAMES, row, strict=True))).encode() for row in ODD_TYPED[:4]),
    b'{"age": "old", "dose": [1, {}], "sick": 3, "site": 7, "who": "x", "new": 1}',
    b'{"who": 1' + b"0" * 5000 + b', "site": "\\ud800", "age": NaN}',
    b'{"age": 1.5, "site": "NA',
    b"[" * 5000,
    b"\xff\x00",
]


def csv_line(row):
    return ",".join(map(str, row)).lower().replace("na", "NA").encode()


def json_line(row):
    return json.dumps(dict(zip(NAMES, row, strict=True))).encode()


def text_file(name, titles, spell, **options):
    def make(rows, folder):
        lines = [row if isinstance(row, bytes) else spell(row) for row in rows]
        content = b"\n".join([*titles, *lines, b""])
        (folder / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
        return (
            dsk.open_data(folder / name, private=True, **options) if options else folder / name
        ), {}

    return make


def csv_file(name="t.csv", **options):
    header = [] if options.get("header") is False else [",".join(NAMES).encode()]
    return text_file(name, header, csv_line, **options)


def arrow(rows):
    return pa.table(list(map(list, zip(*rows, strict=True))), ARROW)


def stored(name, write):
    def make(rows, folder):
        write(arrow(rows), folder / name)
        return folder / name, {}

    return make


def partitioned(table, path):
    path.mkdir()
    for site in set(table["site"].to_pylist()):
        part = table.filter([other == site for other in table["site"].to_pylist()])
        key = "__HIVE_DEFAULT_PARTITION__" if site is None else site.replace("/", "%2F")
        (path / f"site={key}").mkdir()
        pq.write_table(part.drop_columns("site"), path / f"site={key}" / "0.parquet")


def as_delta(table, path):
    pytest.importorskip("deltalake").write_deltalake(path, table)


def frame(rows):
    nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    return arrow(rows).to_pandas(types_mapper=nullable.get)


def with_vectors(rows, folder):
    lists = [[row[0], 1.0] if row[1] in range(4) else [row[0]] * 5 for row in rows]
    table = arrow(rows).select(["site", "who"]).append_column("v", [lists])
    pq.write_table(table, folder / "t.parquet")
    return dsk.open_data(folder / "t.parquet", schema={"v": "float[2]"}, private=True), {}


def beside(hold_rows, hold_labels):
    def make(rows, folder):
        labels = {"by": [row[3] for row in rows], "person": [row[4] for row in rows]}
        values = hold_rows([list(row[:3]) for row in rows])
        return values, {name: hold_labels(each) for name, each in labels.items()}

    return make


def objects(cells):
    return np.fromiter(cells, object)


def floats(rows):
    return np.array(rows, float)


def masked(cells):
    return np.ma.array([cell or cells[5] for cell in cells], mask=[c is None for c in cells])


def cube(rows, folder):
    values, labels = beside(floats, objects)(rows, folder)
    coords = {"site": ("row", labels["by"]), "who": ("row", labels["person"])}
    return xr.DataArray(values, coords, ("row", "x")).chunk(row=50), {}


LAYOUT = {"header": True, "separator": ",", "decimal": ".", "encoding": "utf-8"}
INPUTS = {
    "csv": (csv_file(schema=SCHEMA), ODD_LINES),
    "csv by columns": (csv_file(columns=FEW, **LAYOUT), ODD_LINES),
    "csv with no header": (csv_file(schema=SCHEMA, header=False, separator=","), ODD_LINES[:5]),
    "csv guessed": (csv_file(), ODD_LINES),
    "large csv": (csv_file(columns=FEW), ODD_LINES[1::2]),
    "large csv.gz": (csv_file("t.csv.gz", schema=SCHEMA), ODD_LINES[2::3]),
    "json": (text_file("t.jsonl", [], json_line, schema=SCHEMA), ODD_JSON),
    "json guessed": (text_file("t.jsonl", [], json_line), ODD_JSON[4:7]),
    "large json": (text_file("t.jsonl", [], json_line, columns=FEW), ODD_JSON[3:6]),
    "parquet": (stored("t.parquet", pq.write_table), ODD_TYPED),
    "large parquet": (stored("t.parquet", pq.write_table), ODD_TYPED[:4]),
    "partitioned parquet": (stored("t", partitioned), ODD_TYPED[2:]),
    "delta": (stored("t", as_delta), ODD_TYPED[:4]),
    "parquet vectors": (with_vectors, ODD_TYPED[:4]),
    "feather": (stored("t.feather", pyarrow.feather.write_feather), ODD_TYPED[:4]),
    "arrow": (lambda rows, _: (arrow(rows), {}), ODD_TYPED),
    "polars": (lambda rows, _: (pl.from_arrow(arrow(rows)), {}), ODD_TYPED[:4]),
    "pandas": (lambda rows, _: (frame(rows), {}), ODD_TYPED),
    "dask": (lambda rows, _: (dd.from_pandas(frame(rows), 3), {}), ODD_TYPED[:4]),
    "lists": (beside(list, list), [*ODD_OBJECTS, (1.0, 2.0, [3.0, 4.0], "NA", 1)]),
    "objects": (beside(lambda rows: np.stack(list(map(objects, rows))), objects), ODD_OBJECTS),
    "arrow labels": (beside(floats, pa.array), ODD_TYPED[:4]),
    "masked labels": (beside(floats, masked), ODD_TYPED[:3]),
    "sparse": (beside(lambda rows: scipy.sparse.csr_array(floats(rows)), objects), ODD_TYPED),
    "xarray": (cube, ODD_TYPED[:4]),
}


@pytest.fixture
def release(monkeypatch, tmp_path_factory):
    """Gives what a user sees of a release, and the sums and scales that went to the sampler."""
    monkeypatch.setattr(statistics, "secret_integers", lambda n: np.zeros(n, np.uint64))

    def run(make, rows, persons, outputs=None, scanned=None, sketched=None):
        sums = []

        def perturb(integers, scale, gaussian):
            sums.append((integers, scale))
            return integers if outputs is None else outputs[len(sums) - 1][0]

        monkeypatch.setattr(noise, "perturb", perturb)
        folder = tmp_path_factory.mktemp("rows")
        privacy = dsk.Privacy(
            EPSILON, bounds=(0, 9), groups=GROUPS, max_rows=2 if persons else None
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data, labels = make(rows, folder)
            labels = {"by": "site", "person": "who"} | labels
            labels["person"] = labels["person"] if persons else None
            options = {"privacy": privacy, "random_state": 0, **labels}
            if scanned is None:
                found = dsk.sketch(data, 1, **(sketched or {"kind": "covariance"}), **options)
            else:
                found = {"scan": dsk.scan(data, 1, **scanned, **options)}
        saved = pickle.dumps(found)
        for sketch in found.values():
            saved = saved.replace(sketch.privacy.release.encode(), b"")
        said = [str(warning.message).replace(str(folder), "") for warning in caught]
        return found, (saved, repr(found), said), sums

    return run


@pytest.mark.slow
@pytest.mark.parametrize("kind", INPUTS)
def test_one_odd_row_shows_no_more_than_the_noise_hides(kind, release, monkeypatch):
    make, odd_rows = INPUTS[kind]
    if kind.startswith("large"):
        monkeypatch.setattr(tables, "LOADED_BYTES", 5000 if "json" in kind else 2500)
    rng = np.random.default_rng(list(kind.encode()))
    for persons in (True, False):
        found, seen, sums = release(make, ROWS, persons)
        assert [sketch.n_samples for sketch in found.values()] == [N // 3] * 3
        assert any("guess" in text for text in seen[2]) == ("guessed" in kind or kind == "lists")
        for odd in odd_rows if persons else odd_rows[1:3]:
            at = rng.choice([0, rng.integers(N), N])
            _, seen_too, sums_too = release(make, [*ROWS[:at], odd, *ROWS[at:]], persons, sums)
            assert seen_too == seen, odd
            pairs = zip(sums, sums_too, strict=True)
            loss = sum(np.abs(a - b).sum() / scale for (a, scale), (b, _) in pairs)
            # One row is half of what a person may have.
            assert loss <= EPSILON / (2 if persons else 1) * (1 + 1e-3), odd


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "json", "large parquet", "pandas", "dask", "xarray"])
def test_one_odd_row_shows_no_more_in_a_scan(kind, release, monkeypatch):
    make, odd_rows = INPUTS[kind]
    if kind.startswith("large"):
        monkeypatch.setattr(tables, "LOADED_BYTES", 2500)
    scanned = {} if kind == "xarray" else {"categories": {"site": ["NA", "7"], "sick": [True]}}
    _, seen, sums = release(make, ROWS, True, scanned=scanned)
    for odd in odd_rows[:10]:
        _, seen_too, sums_too = release(make, [*ROWS[:7], odd, *ROWS[7:]], True, sums, scanned)
        assert seen_too == seen, odd
        pairs = zip(sums, sums_too, strict=True)
        loss = sum(np.abs(a - b).sum() / scale for (a, scale), (b, _) in pairs)
        assert loss <= EPSILON / 2 * (1 + 1e-3), odd


@pytest.mark.parametrize(("kind", "sketch"), [("csv", "cells"), ("parquet", "fourier")])
def test_one_odd_row_shows_no_more_in_a_sketch_with_categories(kind, sketch, release):
    make, odd_rows = INPUTS[kind]
    sketched = {"kind": sketch, "categories": {"site": ["NA", "7"], "sick": [True]}}
    _, seen, sums = release(make, ROWS, True, sketched=sketched)
    for odd in odd_rows[:10]:
        rows = [*ROWS[:7], odd, *ROWS[7:]]
        _, seen_too, sums_too = release(make, rows, True, sums, sketched=sketched)
        assert seen_too == seen, odd
        pairs = zip(sums, sums_too, strict=True)
        loss = sum(np.abs(a - b).sum() / scale for (a, scale), (b, _) in pairs)
        assert loss <= EPSILON / 2 * (1 + 1e-3), odd


@pytest.mark.parametrize("kind", ["csv", "pandas"])
def test_one_odd_row_shows_no_more_when_two_columns_name_a_person(kind, release):
    def make(rows, folder):
        return INPUTS[kind][0](rows, folder)[0], {"person": ["site", "who"]}

    _, seen, sums = release(make, ROWS, True)
    for odd in INPUTS[kind][1][:6]:
        _, seen_too, sums_too = release(make, [*ROWS[:7], odd, *ROWS[7:]], True, sums)
        assert seen_too == seen, odd
        pairs = zip(sums, sums_too, strict=True)
        loss = sum(np.abs(a - b).sum() / scale for (a, scale), (b, _) in pairs)
        assert loss <= EPSILON / 2 * (1 + 1e-3), odd


def test_the_loss_shows_a_row_that_changes_the_others(release):
    def by_pandas(rows, folder):
        path = csv_file()(rows, folder)[0]
        return pd.read_csv(path, keep_default_na=False, usecols=["age", "site"]), {}

    rows = [row for row in ROWS if row[3] != "NA"]
    sums = release(by_pandas, rows, False)[2]
    sums_too = release(by_pandas, [*rows, ROWS[0]], False, sums)[2]
    pairs = zip(sums, sums_too, strict=True)
    assert sum(np.abs(a - b).sum() / scale for (a, scale), (b, _) in pairs) > 5 * EPSILON


@pytest.mark.parametrize("kind", ["csv", "parquet", "feather", "arrow", "pandas"])
def test_no_rows_look_like_one(kind, release, monkeypatch):
    make, whole = INPUTS[kind][0], arrow(ROWS)
    _, seen, sums = release(make, ROWS[:1], True)
    monkeypatch.setitem(globals(), "arrow", lambda rows: whole[:0])
    assert release(make, [], True, sums)[1] == seen
