"""Delta tables give the rows that deltalake gives. Iceberg and Hudi folders are refused."""

import json
import struct
import sys
import uuid
import zlib

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dask_sketch as dsk
from dask_sketch.io.tables import common as tables

deltalake = pytest.importorskip("deltalake")
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def batch(first, n_rows=30):
    rows = np.arange(first, first + n_rows)
    sites = [["a b/%:é", None, "EU"][row % 3] for row in rows]
    return pa.table({"row": rows, "site": sites, "year": 2020 + rows % 2, "v": rows / 2})


def records(frame):
    rows = frame.astype(object).to_dict("records")
    return [{name: None if pd.isna(cell) else cell for name, cell in row.items()} for row in rows]


def live_rows(path):
    rows = pa.table(deltalake.DeltaTable(path).scan()).to_pylist()
    return sorted(rows, key=lambda row: row["row"])


def uploaded(path):
    url = f"memory://{uuid.uuid4().hex}/lake"
    for file in filter(lambda file: file.is_file(), path.rglob("*")):
        fsspec.filesystem("memory").pipe(f"{url}/{file.relative_to(path)}", file.read_bytes())
    return url


@pytest.mark.parametrize("keys", [None, ["site", "year"]])
@pytest.mark.parametrize("mapped", [False, True])
def test_only_live_rows_are_read(tmp_path, keys, mapped):
    path, configuration = tmp_path / "my lake", {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake(
        path, batch(0), partition_by=keys, configuration=configuration if mapped else None
    )
    deltalake.write_deltalake(path, batch(100), mode="overwrite")
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.write_deltalake(path, batch(200), mode="append")
    deltalake.DeltaTable(path).delete("row >= 110 and row < 120")
    expected = live_rows(path)
    assert len(expected) == 50
    for source in (path, uploaded(path)):
        assert records(dsk.open_data(source).compute().sort_values("row")) == expected


def test_rows_come_in_deltalakes_order_with_later_columns(tmp_path, client):
    deltalake.write_deltalake(tmp_path, batch(0), partition_by=["year"])
    wider = batch(100).append_column("late", pa.array(range(30)))
    deltalake.write_deltalake(tmp_path, wider, mode="append", schema_mode="merge")
    expected = deltalake.DeltaTable(tmp_path).to_pyarrow_dataset().to_table()
    assert records(dsk.open_data(tmp_path).compute()) == expected.to_pylist()
    years = dsk.open_data(tmp_path, columns="year").compute()
    assert years.year.tolist() == expected["year"].to_pylist()


def delete_by_vector(path, positions):
    """Marks rows of the table's one file as deleted, as the Delta protocol lays that out."""
    count, name = len(positions), uuid.UUID(int=5)
    bitmap = struct.pack(f"<IIHHI{count}H", 12346, 1, 0, count - 1, 16, *positions)
    vector = struct.pack("<IQI", 1681511377, 1, 0) + bitmap
    framed = b"\1" + struct.pack(">I", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
    (path / f"deletion_vector_{name}.bin").write_bytes(framed)
    lines = (path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    (add,) = [action["add"] for action in map(json.loads, lines) if "add" in action]
    words = struct.unpack(">4I", name.bytes)
    coded = "".join(Z85[word // 85**power % 85] for word in words for power in (4, 3, 2, 1, 0))
    pointer = {"storageType": "u", "pathOrInlineDv": coded, "offset": 1}
    pointer |= {"sizeInBytes": len(vector), "cardinality": count}
    actions = [
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": pointer}},
    ]
    (path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_deletion_vectors(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", 2000)
    path, configuration = tmp_path / "my lake", {"delta.enableDeletionVectors": "true"}
    rows = batch(0, 300).drop_columns("site").append_column("site", pa.array(["a b%"] * 300))
    deltalake.write_deltalake(path, rows, partition_by=["site"], configuration=configuration)
    delete_by_vector(path, [0, 7, 150, 298])
    expected = live_rows(path)
    assert len(expected) == 296
    for source in (path, uploaded(path)):
        frame = dsk.open_data(source)
        assert frame.npartitions > 1 and records(frame.compute()) == expected
    assert frame.compute().index.tolist() == list(range(296))


def test_parts_of_a_table_are_not_taken_for_plain_files_in_silence(tmp_path):
    deltalake.write_deltalake(tmp_path / "lake", batch(0), partition_by=["year"])
    for source in ("lake/year=2020", "lake/*/*.parquet"):
        with pytest.warns(dsk.SketchWarning, match="table of Delta"):
            dsk.open_data(tmp_path / source)
    with pytest.raises(ValueError, match="table of Delta"):
        dsk.open_data(tmp_path)


def test_without_deltalake_the_error_gives_the_command(tmp_path, monkeypatch):
    deltalake.write_deltalake(tmp_path, batch(0))
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ValueError, match="pip install deltalake"):
        dsk.open_data(tmp_path)


@pytest.mark.parametrize(
    ("kind", "log", "data"),
    [
        ("Iceberg", "metadata/00001-abc.metadata.json", "data/day=1/0.parquet"),
        ("Hudi", ".hoodie/hoodie.properties", "day=1/0.parquet"),
    ],
)
def test_other_tables_are_refused_by_name(tmp_path, kind, log, data):
    for name in (log, data):
        (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / log).write_text("{}")
    pq.write_table(batch(0), tmp_path / data)
    for source in (tmp_path, uploaded(tmp_path)):
        with pytest.raises(ValueError, match=f"table of {kind}"):
            dsk.open_data(source)
    with pytest.warns(dsk.SketchWarning, match=f"table of {kind}"):
        dsk.open_data((tmp_path / data).parent)
