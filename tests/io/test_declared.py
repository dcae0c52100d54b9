"""Declared types, and what is checked beyond the first part of a text table."""

import csv
import gzip
import json
import warnings
from decimal import Decimal

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables import schema
from dask_sketch.io.text.delimited_private import _Splitter
from dask_sketch.io.text.numerals import to_amount, to_whole


@pytest.fixture(params=["loaded", "in parts"])
def opened(request, tmp_path, monkeypatch):
    """Saves and reads a table, whole or a part at a time. Gives the frame and its warnings."""
    if request.param == "in parts":
        monkeypatch.setattr(tables, "LOADED_BYTES", 400)

    def run(content, name="t.csv", **options):
        content = content.encode() if isinstance(content, str) else content
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (frame,) = dask.compute(dsk.open_data(tmp_path / name, **options))
        return frame, "\n".join(str(warning.message) for warning in caught)

    return run


def cells(column):
    return column.to_numpy(object, na_value=None).tolist()


@pytest.mark.parametrize("private", [False, True])
def test_declared_columns_are_not_guessed(opened, private):
    rows = '007,$75.58,9007199254740993,yes,"[1, 2.5]"\nNA,"1,200.50 €",,no,[3 4]\n1,ask,x,,[5]\n'
    types = {"zip": str, "price": float, "n": int, "ok": bool, "v": "float[2]"}
    frame, said = opened("zip,price,n,ok,v\n" + rows * 20, schema=types, private=private)
    assert cells(frame.zip) == ["007", "NA", "1"] * 20
    assert cells(frame.price) == [75.58, 1200.5, None] * 20
    assert cells(frame.n) == [9007199254740993, None, None] * 20
    assert cells(frame.ok) == [True, False, None] * 20
    assert pa.array(frame.v).to_pylist() == [[1, 2.5], [3, 4], None] * 20
    assert said == "" if private else all(cell in said for cell in ("'ask'", "'x'", "'[5]'"))


@pytest.mark.parametrize("private", [False, True])
def test_a_declaration_is_checked(opened, private):
    with pytest.raises(ValueError, match="'z'"):
        opened("a,b\n1,2\n", schema={"a": float, "z": float}, private=private)
    with pytest.raises(ValueError, match="float, int, bool, str"):
        opened("a,b\n1,2\n", schema={"a": complex}, private=private)
    options = {"header": False, "separator": ",", "private": private}
    frame, _ = opened("1,02\n3,04\n", schema={"a": "float32", "b": "string"}, **options)
    assert frame.to_dict("list") == {"a": [1, 3], "b": ["02", "04"]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_private_read_finds_the_layout_from_the_header(opened, encoding, end):
    text = "Visits, by age\n\nMean Age;site;note\n" + '1,5;Zürich;"a;b"\n2.25; NA ;\n' * 30
    content = text.replace("\n", end).encode(encoding)
    frame, said = opened(content, columns=["mean_age", "site"], private=True)
    assert frame.mean_age.tolist() == [1.5, 2.25] * 30 and "decimal=" in said
    assert frame.site.tolist() == ["Zürich", "NA"] * 30


def test_a_column_with_no_declared_type_is_numbers_and_labels(opened):
    frame, _ = opened(
        "age,site\n" + "10,007\n30,EU\n50,7\n,EU\n" * 20, columns=["age", "site"], private=True
    )
    assert frame.age.mean() == 30 and (frame.age * 2).max() == 100
    assert len(frame[(frame.age > 20) & (frame.site == "EU")]) == 20
    assert len(frame.dropna()) == 60 and frame.site.nunique() == 3
    privacy = dsk.Privacy(1e6, bounds=(0, 99), groups=["007", "EU"])
    found = dsk.sketch(frame[["age"]], kind="covariance", by=frame.site, privacy=privacy)
    assert [round(each._moments.mean[0]) for each in found.values()] == [10, 30]


def test_a_table_that_was_not_opened_privately_is_warned_of(tmp_path):
    (tmp_path / "t.csv").write_text("a\n1\n2\n")
    with pytest.warns(dsk.SketchWarning, match="private=True"):
        dsk.sketch(dsk.open_data(tmp_path / "t.csv"), 1, privacy=dsk.Privacy(1.0, norm=3))


@given(st.lists(st.text('ab1 ,"', min_size=1, max_size=9), max_size=8))
def test_lines_are_split_as_the_csv_module_splits_each_alone(lines):
    found = _Splitter(",", None, (0, 1, 2))(pa.array(lines, schema.TEXT))
    for at, line in enumerate(lines):
        expected = [*next(csv.reader([line], skipinitialspace=True)), "", ""][:3]
        assert [(c[at].as_py() or "").strip() for c in found] == [c.strip() for c in expected]


@given(st.lists(st.text("019.,-+e $", max_size=7)), st.sampled_from([".", ",", None]))
def test_a_cell_is_the_same_number_by_the_fast_path(texts, decimal):
    text = pa.array([*texts, "1e99", "-" + "9" * 18, "9" * 19], schema.TEXT)
    for kind, read in (schema.FLOAT, to_amount), (schema.INT, to_whole):
        expected = [read(cell, decimal) for cell in text.to_pylist()]
        assert schema.from_text(text, kind, decimal).to_pylist() == expected


@given(st.lists(st.text(max_size=6) | st.text("1.,e-²٣$()[] ", max_size=6) | st.none()))
def test_no_cell_fails_or_changes_another(texts):
    for kind in schema.declared_types(dict(enumerate([float, int, bool, "float[2]"]))).values():
        alone = [schema.from_text(pa.array([x], schema.TEXT), kind, None)[0] for x in texts]
        assert list(schema.from_text(pa.array(texts, schema.TEXT), kind, None)) == alone


@pytest.mark.parametrize("places", [3, 2, 6])
@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz"])
def test_decimal_commas_among_points(opened, rng, places, name):
    values = (5 + rng.normal(size=200)).round(places)
    lines = [f"{value:.{places}f},1" for value in values]
    lines[150:] = [f'"{value:.{places}f}",1'.replace(".", ",") for value in values[150:]]
    frame, said = opened("a,b\n" + "\n".join(lines), name)
    np.testing.assert_allclose(frame.a, values)
    assert "'a'" in said and "decimal mark too" in said


def test_thousands_are_still_thousands(opened):
    for rows, expected in (
        ('950,1\n"5,126",1\n', [950, 5126]),
        ('9.125,1\n"5,126.5",1\n', [9.125, 5126.5]),
    ):
        frame, said = opened("a,b\n" + rows * 50)
        assert frame.a.tolist() == expected * 50 and said == ""
    frame, said = opened("a,b\n" + '12.5,1\n"5,126",1\n' * 50)
    assert frame.a.tolist() == [12.5, 5126] * 50 and "parting thousands" in said


@pytest.mark.parametrize("first", [2**53 + 1, 2**63 + 1, 10**30 + 1])
@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
def test_large_ids_are_never_rounded(opened, first, name):
    ids = [None if i % 7 == 3 else first + i for i in range(60)]
    if name == "t.csv":
        text = "who,x\n" + "".join(f"{label or ''},0.5\n" for label in ids)
    else:
        text = "".join(json.dumps({"who": label, "x": 0.5}) + "\n" for label in ids)
    frame, _ = opened(text, name)
    assert [cell and int(cell) for cell in cells(frame.who)] == ids


def test_large_ids_that_come_late_are_exact_as_labels(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", 400)
    ids = [1] * 100 + [2**60, 2**60 + 1] * 20
    (tmp_path / "t.csv").write_text("g,x\n" + "".join(f"{g},{i}.5\n" for i, g in enumerate(ids)))
    with pytest.warns(dsk.SketchWarning, match="larger whole numbers"):
        found = dsk.sketch(tmp_path / "t.csv", kind="covariance", by="g")
    assert {g: s.n_samples for g, s in found.items()} == {1: 100, 2**60: 20, 2**60 + 1: 20}


def test_what_only_late_rows_show(opened):
    frame, _ = opened("a,b\n" + "1,\n" * 300 + "2,5\n" * 100)
    assert frame.b.sum() == 500
    frame, said = opened("a,b\n" + "pending,1\n" * 50 + "7,1\n" * 900)
    assert "'a'" in said
    frame, said = opened("name,a\n" + "x,2\n" * 350 + "Total,700\n")
    assert len(frame) == 350 and "totals" in said
    assert "encoding=" in opened(b"name,a\n" + b"x,2\n" * 350 + b"caf\xe9,2\n")[1]
    frame, said = opened("a,b,\n" + "1,2,\n" * 300 + "1,2,3\n")
    assert "column_3" in frame or "'column_3'" in said


def test_json_columns_are_those_of_the_whole_file(opened):
    records = [{"a": 1, "b": None}] * 50 + [{"a": "x", "b": 2.5, "v": [1, 0.5]}] * 50
    frame, _ = opened("".join(json.dumps(record) + "\n" for record in records), "t.jsonl")
    assert [str(cell) for cell in frame.a.iloc[[0, -1]]] == ["1", "x"]
    assert frame.b.sum() == 125 and list(frame.v.iloc[-1]) == [1, 0.5]


def test_a_worker_warns_the_user(tmp_path, monkeypatch, client):
    monkeypatch.setattr(tables, "LOADED_BYTES", 400)
    (tmp_path / "t.csv").write_text("a,b\n" + "1,2\n" * 200 + "oops,2\n" + "1,2\n" * 9)
    lazy = dsk.open_data(tmp_path / "t.csv")
    with pytest.warns(dsk.SketchWarning, match="'oops'"):
        lazy.compute()
        client.run(len, ())  # the warning travels apart from the result


@pytest.mark.parametrize(("cell", "remedy"), [("$75.58", "schema="), ("12 kg", "letters")])
def test_a_column_that_is_left_out_says_why(tmp_path, monkeypatch, cell, remedy):
    (tmp_path / "t.csv").write_text("a,cost\n" + "".join(f"{i}.5,{cell}\n" for i in range(99)))
    for size in (2**25, 400):
        monkeypatch.setattr(tables, "LOADED_BYTES", size)
        with pytest.warns(dsk.SketchWarning, match="Left out") as caught:
            dsk.sketch(tmp_path / "t.csv", kind="covariance")
        assert repr(cell) in str(caught[0].message) and remedy in str(caught[0].message)


def test_formulas_stay_text_unless_raw_cells_are_asked_for(tmp_path):
    texts = ["=1+1", "@SUM(A1)", "+A1", "-2+3", "\t=1", " =1", "a\r=1", "-5", "a=b"]
    frame = pd.DataFrame({"=name": texts, "kind": pd.Categorical(texts), "n": -1.5})
    frame["d"] = Decimal("-2.5")
    for raw in (False, True):
        dsk.write(frame[:6] if raw else frame, tmp_path / "o.csv", overwrite=True, raw_cells=raw)
        with open(tmp_path / "o.csv", newline="") as file:
            header, *rows = csv.reader(file)
        shown = texts[:6] if raw else [f"'{text}" for text in texts[:6]] + texts[6:]
        assert header[0] == ("=name" if raw else "'=name")
        assert rows == [[text, text, "-1.5", "-2.5"] for text in shown]


def test_the_command_line_declares_and_carries_ids(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=A1", *(f"{i:03}" for i in range(1, 60))]
    rows = "".join(f"{name},${i % 2 * 50}.{i:02}\n" for i, name in enumerate(names))
    (tmp_path / "t.csv").write_text("name,cost\n" + rows)
    fit = "fit pca t.csv -k 1 --schema cost=float --id-column name --scores s.csv -o m.zarr"
    assert CliRunner().invoke(main, fit.split()).exit_code == 0
    scores = pd.read_csv("s.csv", dtype={"name": str})
    assert scores.name.tolist() == ["'=A1", *names[1:]]
    np.testing.assert_allclose(scores.iloc[:, 1].abs(), 25, atol=0.4)
    predict = "predict m.zarr t.csv --schema cost=float --id-column name --raw-cells -o p.csv"
    assert CliRunner().invoke(main, predict.split()).exit_code == 0
    assert pd.read_csv("p.csv", dtype={"name": str}).name.tolist() == names
    refused = CliRunner().invoke(main, ["fit", "pca", "t.csv", "-k", "1", "--schema", "cost"])
    assert "NAME=TYPE" in refused.stderr
