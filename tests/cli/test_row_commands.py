import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dask_sketch as dsk
from dask_sketch.io.tables import common as tables
from tests.cli.running import facts, run

WORDS = [f"été{i}" for i in range(25)]
TEXTS = [" ".join(WORDS[:24]), "something, quite else", " ".join(WORDS).upper(), "and a fourth"]
TABLE = pd.DataFrame({"id": list("abcd"), "year": range(4), "text": TEXTS})
PAIR = {"left": 0, "right": 2, "similarity": 20 / 21}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_project_writes_what_the_library_gives(rng):
    rows = rng.normal(size=(40, 300)).astype("f4")
    zarr.create_array("in.zarr", data=rows, chunks=(15, 100))
    said = facts("project in.zarr -o out.zarr --eps 0.5 --distortion")
    model = dsk.RandomProjection(said["n_components"], random_state=said["seed"])
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[...], model.fit_transform(rows))
    assert said["distortion"]["worst"] == model.distortion(rows).worst
    assert "exists" in run("project in.zarr -o out.zarr -k 3").stderr
    assert "no reduction" in run("project in.zarr -o same.npy").stderr


@pytest.mark.parametrize("name", ["a.npy", "a.csv", "a.nc"])
def test_project_fills_missing_values(name, rng):
    rows = rng.normal(size=(6, 5)).round(3)
    rows[:, 2] = [1, 2, *[np.nan] * 4]
    np.save("a.npy", rows)
    pd.DataFrame(rows, columns=list("abcde")).assign(label="x").to_csv("a.csv", index=False)
    xr.DataArray(rows, name="v").to_netcdf("a.nc", engine="h5netcdf")
    facts(f"project {name} -o out.npy -k 2 --seed 0 --fill 0")
    expected = dsk.RandomProjection(2, random_state=0).fit_transform(np.nan_to_num(rows))
    np.testing.assert_allclose(np.load("out.npy"), expected)


@pytest.mark.parametrize("name", ["a.jsonl", "a.jsonl.gz", "a.json.gz", "a.csv", "a.parquet"])
def test_tables(name):
    if "json" in name:
        TABLE.to_json(name, orient="records", lines=True)
    else:
        getattr(TABLE, f"to_{name[2:]}")(name, index=False)
    assert facts(f"duplicates {name}")["pairs"] == [{**PAIR, "left_id": "a", "right_id": "c"}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_lines(encoding, newline):
    with gzip.open("a.txt.gz", "wb") as file:
        file.write(newline.join(TEXTS).encode(encoding))
    assert facts("duplicates a.txt.gz")["pairs"] == [PAIR]


def test_files_too_large_to_load(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", 100)
    (tmp_path / "a.txt").write_text("\n".join(TEXTS), "utf-8")
    TABLE.to_json("a.jsonl", orient="records", lines=True)
    assert facts("duplicates a.txt")["pairs"] == [PAIR]
    assert facts("duplicates a.jsonl")["pairs"] == [{**PAIR, "left_id": "a", "right_id": "c"}]


@pytest.mark.slow
@pytest.mark.parametrize("loaded_bytes", [400, 2**25])
@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
@pytest.mark.parametrize(
    "ids", [[5, None, 7, 8], [2**62 + 1, None, 2**62 + 3, 8], ["007", "1", "1.10", "8"]]
)
def test_ids_come_back_as_they_were_written(ids, name, loaded_bytes, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", loaded_bytes)
    table = pd.DataFrame({"ID": pd.Series(ids, dtype=object), "text": TEXTS})
    table.to_csv("a.csv", index=False)
    table.to_json("a.jsonl", orient="records", lines=True)
    (pair,) = facts(f"duplicates {name}")["pairs"]
    assert [str(pair["left_id"]), str(pair["right_id"])] == [str(ids[0]), str(ids[2])]
    assert ids[0] != 5 or pair["left_id"] == 5
    for output in ("pairs.csv", "pairs.parquet", "pairs.zarr"):
        facts(f"duplicates {name} -o {output}")
    assert pd.read_csv("pairs.csv", dtype=str)["right_id"].tolist() == [str(ids[2])]
    assert pd.read_parquet("pairs.parquet")["right_id"].astype(str).tolist() == [str(ids[2])]


def test_files_and_folders(tmp_path):
    (tmp_path / "d").mkdir()
    for name, text, encoding in zip(
        "abcd", TEXTS, ["utf-8", "utf-8", "utf-16", "utf-8"], strict=True
    ):
        (tmp_path / "d" / f"{name}.txt").write_text(text.replace(" ", "\n"), encoding)
    (tmp_path / "d" / ".hidden").write_text(TEXTS[0], "utf-8")
    expected = [{**PAIR, "left_id": "d/a.txt", "right_id": "d/c.txt"}]
    assert facts("duplicates d")["pairs"] == expected
    assert facts("duplicates d/a.txt d/b.txt d/c.txt")["pairs"] == expected
    assert "nowhere.txt does not exist" in run("duplicates d/a.txt nowhere.txt").stderr


def test_shards_are_one_table_and_groups_are_written():
    TABLE[:2].to_json("1.jsonl", orient="records", lines=True)
    TABLE[2:].to_json("2.jsonl", orient="records", lines=True)
    assert facts("duplicates 1.jsonl 2.jsonl --groups -o out.csv")["n_groups"] == 1
    assert pd.read_csv("out.csv").to_numpy().tolist() == [[0, 0, "a", "a"], [2, 0, "c", "a"]]


@pytest.mark.parametrize("output", ["out.parquet", "out.zarr", "out.csv"])
@pytest.mark.parametrize("threshold", [0.5, 1])
def test_results_are_written_even_when_empty(output, threshold, tmp_path):
    TABLE.to_csv("a.csv", index=False)
    assert facts(f"duplicates a.csv -t {threshold} -o {output}")["n_pairs"] == (threshold < 1)
    assert (tmp_path / output).exists()


def test_an_unclear_column_is_asked_for():
    TABLE.rename(columns={"text": "body"}).to_csv("a.csv", index=False)
    assert "--text-column" in run("duplicates a.csv").stderr
    assert "no column 'nope'" in run("duplicates a.csv --text-column nope").stderr
    last_line = run("duplicates a.csv --text-column Body").stdout.splitlines()[-1]
    assert last_line.split() == ["0", "2", "0.952381", "a", "c"]


def test_array_rows():
    np.save("a.npy", [[1.0, 2], [2, -1], [2, 4]])
    assert facts("duplicates a.npy --metric cosine")["pairs"] == [{**PAIR, "similarity": 1}]
    assert "--metric cosine" in run("duplicates a.npy").stderr


def test_project_names_a_column_of_ids(rng):
    pd.DataFrame(rng.normal(size=(20, 4)), columns=list("abcd")).to_csv("t.csv", index_label="id")
    assert "'id' look like ids" in run("project t.csv -k 2 -o a.csv").stderr
    assert not run("project t.csv -k 2 --id-column id -o b.csv").stderr


def test_duplicates_names_the_options_that_it_cannot_use():
    TABLE["text"].to_csv("t.txt", index=False)
    TABLE.to_csv("t.csv", index=False)
    assert "--header has no effect on plain text" in run("duplicates t.txt --header").stderr
    assert "--sample-dims has no effect" in run("duplicates t.csv --sample-dims x").stderr
