import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.io.tables import common as tables

PAGE = " ".join(f"été{i}" for i in range(25))
TEXTS = [PAGE, "something, quite else", f"{PAGE} more", "and a fourth"]
TABLE = pd.DataFrame({"id": ["007", "b", "c", "d"], "stars": [1, 2, 3, 4], "text": TEXTS})
TABLE["share"] = TABLE["stars"] / 8


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, ["duplicates", *line.split()])


def facts(line):
    result = run(f"{line} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def records(path):
    return [json.loads(line) for line in Path(path).read_text("utf-8").splitlines()]


@pytest.mark.parametrize("loaded_bytes", [400, 2**25])
@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet"])
def test_kept_rows_have_all_their_columns(name, loaded_bytes, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", loaded_bytes)
    dsk.write(TABLE, name)
    said = facts(f"{name} --keep-to first.jsonl")
    assert (said["n_rows"], said["n_kept"], said["n_dropped"]) == (4, 3, 1)
    assert records("first.jsonl") == TABLE.drop(2).to_dict("records")
    facts(f"{name} --keep longest --keep-to longest.csv")
    assert pd.read_csv("longest.csv")["id"].tolist() == ["b", "c", "d"]
    facts(f"{name} --columns text --keep stars --keep-to best.parquet")
    assert pd.read_parquet("best.parquet").to_dict("records") == TABLE.drop(0).to_dict("records")


def test_json_lines_are_copied_as_they_are():
    lines = ['{"text": "one", "n": 1, "ok": true}', '{"text":"One"}', '{"n": 1.50, "text": "twö"}']
    Path("1.jsonl").write_text(f"{lines[0]}\r\n\r\n{lines[1]}", "utf-16")
    Path("2.jsonl").write_text(lines[2], "utf-8")
    facts("?.jsonl --columns text --keep-to out.jsonl")
    assert Path("out.jsonl").read_text("utf-8").splitlines() == lines[::2]


def test_nested_values_and_gaps_survive():
    rows = [{"text": text, "meta": {"tags": ["x", 1]}, "note": None} for text in TEXTS]
    Path("a.json").write_text(json.dumps(rows, indent=2))
    facts("a.json --keep longest --keep-to out.jsonl")
    assert records("out.jsonl") == rows[1:]


def test_cells_of_a_text_table_are_written_as_they_were():
    lines = ["text,zip,country,size", "one,00123,NA,1.50", "One,2,FR,", "two,,,0.24285714285714285"]
    Path("a.csv").write_text("\n".join(lines))
    facts("a.csv --keep-to out.csv")
    assert Path("out.csv").read_text().splitlines() == [*lines[:2], lines[3]]


def test_a_row_that_is_copied_is_not_said_to_be_left_out():
    lines = ["text,size", "one,1.5", "two,2", "three,3", "Total,6.5"]
    Path("a.csv").write_text("\n".join(lines))
    assert "left out" not in run("a.csv --keep-to out.csv").output
    assert Path("out.csv").read_text().splitlines() == lines


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_the_newest_copy_stays(name):
    days = ["2024-03-01", "2023-01-01", "2024-03-02T08:00:00+01:00", None]
    dsk.write(TABLE.assign(day=days), name)
    facts(f"{name} --keep day --keep-to out.jsonl")
    assert [row["id"] for row in records("out.jsonl")] == ["b", "c", "d"]


def test_lines_and_files():
    Path("a.txt").write_text("\n".join(TEXTS), "utf-8")
    facts("a.txt --keep-to out.txt")
    assert Path("out.txt").read_text("utf-8").splitlines() == [*TEXTS[:2], TEXTS[3]]
    Path("d").mkdir()
    for name, text in zip("abcd", TEXTS, strict=True):
        Path(f"d/{name}.txt").write_text(text, "utf-8")
    facts("d --keep longest --keep-to out.jsonl")
    expected = [{"path": f"d/{name}.txt", "text": TEXTS[at]} for at, name in enumerate("bcd", 1)]
    assert records("out.jsonl") == expected


def test_vectors():
    rows = np.array([[1.0, 2], [2, -1], [2, 4]])
    np.save("a.npy", rows)
    facts("a.npy --metric cosine --keep-to out.npy")
    np.testing.assert_array_equal(np.load("out.npy"), rows[:2])
    xr.DataArray(rows, {"item": [7, 8, 9], "x": [0, 1]}, name="v").to_netcdf("a.nc")
    facts("a.nc --metric cosine --keep-to out.nc")
    assert xr.load_dataset("out.nc")["item"].values.tolist() == [7, 8]
    pd.DataFrame(rows, columns=["x", "y"]).assign(rank=[0, 50, 99]).to_csv("a.csv", index=False)
    facts("a.csv --metric cosine -t 0.99 --keep rank --keep-to out.csv")
    assert pd.read_csv("out.csv").to_numpy().tolist() == [[2, -1, 50], [2, 4, 99]]


def test_against_rows_or_an_index():
    TABLE.rename(columns={"text": "body"}).to_csv("a.csv", index=False)
    pd.DataFrame({"id": ["q"], "text": [PAGE[:50].rpartition(" ")[0]]}).to_csv("q.csv", index=False)
    pairs = facts("a.csv --text-column body --against q.csv --metric containment")["pairs"]
    assert [(pair["left_id"], pair["right_id"]) for pair in pairs] == [("007", "q"), ("c", "q")]
    dsk.SimilarityIndex().fit(["And a fourth"]).save("old.zarr")
    facts("a.csv --text-column body --against old.zarr --keep-to out.jsonl")
    assert [row["id"] for row in records("out.jsonl")] == ["007", "b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--keep longest", "Give that a path"),
        ("--keep-to b.csv --groups", "Choose one"),
        ("--keep-to a.csv --overwrite", "would destroy"),
        ("--keep-to b.csv --keep nope", "no column 'nope'"),
        ("--keep-to b.csv --keep id", "a number or a date"),
        ("--keep-to b.txt", "one column of texts"),
    ],
)
def test_refusals(options, message):
    TABLE.to_csv("a.csv", index=False)
    assert message in run(f"a.csv {options}").stderr
    assert [path.name for path in Path().iterdir()] == ["a.csv"]
