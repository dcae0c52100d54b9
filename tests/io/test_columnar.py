"""Parquet, Arrow and polars: listing, vectors and ids."""

import uuid
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.io.tables import common as tables

VECTORS = np.random.default_rng(0).normal(size=(300, 6)).astype(np.float32)
VECTORS[::2, 0] += 20
IDS = [2**62 + i for i in range(300)]
TABLE = pa.table({"id": IDS, "emb": list(VECTORS)})


def put(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def read(path, **options):
    return dask.compute(dsk.open_data(path, **options))[0]


def test_a_folder_has_the_files_that_pyarrow_finds(tmp_path):
    folder = tmp_path / "run[1]"
    names = ["0001_0", "part.2.parquet", "part.10.parquet", "z.parquet.gzip"]
    for at, name in enumerate(
        [*names, "_temporary/0/a.parquet", ".a.parquet", "../run1/a.parquet"]
    ):
        put(folder / name, a=[at])
    (folder / "_SUCCESS").touch()
    pq.write_metadata(pa.schema({"a": pa.int64()}), folder / "_metadata")
    lazy = dsk.open_data(folder)
    assert sorted(pq.read_table(folder)["a"].to_pylist()) == [0, 1, 2, 3]
    put(folder / "part.3.parquet", a=[9])
    assert lazy.compute().a.tolist() == [0, 1, 2, 3]
    assert read(folder).a.tolist() == [0, 1, 9, 2, 3]


def test_globs_lists_and_folder_keys(tmp_path):
    for year in (2023, 2024):
        put(tmp_path / f"year={year}" / "0.parquet", a=[year + 0.5])
    paths = sorted(tmp_path.glob("*/*.parquet"))
    for source in (tmp_path, f"{tmp_path}/*/*.parquet", paths):
        assert read(source).to_dict("list") == {"a": [2023.5, 2024.5], "year": [2023, 2024]}
    assert list(dsk.sketch(tmp_path, kind="covariance", by="year")) == [2023, 2024]
    assert list(read(paths[0]).columns) == ["a"]


def test_files_that_differ(tmp_path):
    put(tmp_path / "0.parquet", a=[1], b=[None], c=[True])
    put(tmp_path / "1.parquet", b=[2.0], a=[1.5], late=[7])
    with pytest.warns(dsk.SketchWarning, match="1.parquet has a column .*'late'"):
        found = read(tmp_path)
    np.testing.assert_array_equal(found.astype(float), [[1, np.nan, 1], [1.5, 2, np.nan]])
    assert read(tmp_path, columns=["a", "late"]).late.sum() == 7
    put(tmp_path / "1.parquet", a=["2"])
    with pytest.raises(ValueError, match="'a' is int64 and string.*schema="):
        read(tmp_path)
    assert read(tmp_path, schema={"a": float}).a.tolist() == [1, 2]


@pytest.mark.parametrize("loaded_bytes", [2**25, 200])
def test_what_pandas_wrote_comes_back(tmp_path, monkeypatch, loaded_bytes):
    monkeypatch.setattr(tables, "LOADED_BYTES", loaded_bytes)
    months = pd.period_range("2020-01", periods=40, freq="M").insert(1, pd.NaT)
    frame = pd.DataFrame({0: np.arange(41.0), 1: months, 2: months.to_timestamp()})
    for frame.index in (
        pd.Index(np.arange(41) ** 2, name="square"),
        pd.RangeIndex(5, 87, 2, name="n"),
    ):
        frame.to_parquet(tmp_path / "t.parquet")
        pd.testing.assert_frame_equal(read(tmp_path / "t.parquet"), frame, check_column_type=False)


def stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=40)


WRITERS = {
    "t.parquet": pq.write_table,
    "groups.parquet": lambda table, path: pq.write_table(table, path, row_group_size=7),
    "polars.parquet": lambda table, path: pl.from_arrow(table).write_parquet(path),
    "t.feather": lambda table, path: pyarrow.feather.write_feather(table, path, chunksize=50),
    "polars.arrow": lambda table, path: pl.from_arrow(table).write_ipc(path),
    "stream.arrow": stream,
    "t.jsonl": lambda table, path: pl.from_arrow(table).write_ndjson(path),
}


@pytest.fixture(scope="module")
def model():
    return dsk.PCA(2).fit(TABLE)


@pytest.mark.parametrize("loaded_bytes", [2**25, 3000])
@pytest.mark.parametrize("name", WRITERS)
def test_vectors_in_files_keep_their_ids(name, loaded_bytes, model, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", loaded_bytes)
    WRITERS[name](TABLE, tmp_path / name)
    found = model.transform(tmp_path / name)
    assert getattr(found, "npartitions", 1) > 2 or loaded_bytes > 3000
    (scores,) = dask.compute(found)
    assert scores.index.tolist() == IDS
    np.testing.assert_allclose(scores, (VECTORS - model.mean_) @ model.components_.T, atol=1e-5)


@pytest.mark.parametrize(
    "hold",
    [
        pl.from_arrow,
        lambda table: pl.from_arrow(table).lazy(),
        lambda table: pl.DataFrame({"id": IDS, "emb": VECTORS}),
        lambda table: table.to_reader(64),
        pyarrow.dataset.dataset,
        lambda table: table.to_batches()[0],
        lambda table: table["emb"],
        lambda table: pl.from_arrow(table)["emb"],
        lambda table: table.to_pandas(),
        lambda table: dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 3),
    ],
)
def test_vectors_in_memory(hold):
    fitted = dsk.PCA(2).fit(hold(TABLE))
    np.testing.assert_allclose(fitted.mean_, VECTORS.mean(axis=0), atol=1e-5)


def test_a_table_with_no_index_gives_arrays(model):
    plain = pl.DataFrame(VECTORS)
    assert isinstance(dsk.PCA(2).fit_transform(plain), np.ndarray)
    assert model.transform(pl.from_arrow(TABLE)).index.tolist() == IDS
    assert model.transform(TABLE.to_pandas()).index.tolist() == list(range(300))


@pytest.mark.parametrize("loaded_bytes", [2**25, 3000])
def test_what_stands_beside_vectors(tmp_path, monkeypatch, loaded_bytes):
    monkeypatch.setattr(tables, "LOADED_BYTES", loaded_bytes)
    ids = [uuid.UUID(int=i) for i in range(300)]
    table = {"doc_id": pa.array([each.bytes for each in ids], pa.uuid()), "year": [2020] * 300}
    table |= {"emb": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS), "tokens": [[7, 9]] * 300}
    put(tmp_path / "t.parquet", **table)
    with pytest.warns(dsk.SketchWarning, match="whole numbers .* 'year', 'tokens'"):
        fitted = dsk.PCA(1).fit(tmp_path / "t.parquet")
    (scores,) = dask.compute(fitted.transform(tmp_path / "t.parquet"))
    assert fitted.n_features_in_ == 6 and scores.index.tolist() == list(map(str, ids))


def test_duplicates_among_vectors_with_ids():
    found = dsk.near_duplicates(TABLE.take([0, 1, 2, 1]), 1, metric="cosine")
    assert found[["left", "right"]].to_numpy().tolist() == [[1, 3]]


def test_gaps_and_lengths_of_vectors():
    lists = [[1.0, 2.0]] * 20 + [None, [], [None, 1.0]]
    with pytest.warns(dsk.SketchWarning, match="Skipped 3 of 23"):
        dsk.sketch(pa.table({"v": lists}), kind="covariance")
    with pytest.raises(ValueError, match="vectors of 2 numbers, and one of 3"):
        dsk.sketch(pa.table({"v": [*lists, [1.0, 2.0, 3.0]]}), kind="covariance")


def test_decimals_and_booleans_with_gaps(tmp_path):
    price = [Decimal("1.25"), Decimal("2.75"), None, Decimal("5.00")]
    put(tmp_path / "t.parquet", price=price, ok=[True, False, True, None])
    for source in (
        tmp_path / "t.parquet",
        tmp_path,
        pd.DataFrame({"p": price, "ok": [1, 0, 1, None]}),
    ):
        with pytest.warns(dsk.SketchWarning, match="Skipped 2 of 4"):
            np.testing.assert_allclose(dsk.PCA(1).fit(source).mean_, [2, 0.5], atol=1e-6)


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_one_command_goes_from_vectors_to_labels(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tables, "LOADED_BYTES", 3000)
    pq.write_table(TABLE.append_column("note", [["x"] * 300]), "t.parquet")
    commands = [
        f"fit kmeans t.parquet -k 2 --columns emb --labels a.{suffix} -o m.zarr",
        f"predict m.zarr t.parquet -o b.{suffix}",
    ]
    for command, name in zip(commands, "ab", strict=True):
        result = CliRunner().invoke(main, command.split())
        assert result.exit_code == 0, result.output
        load = pq.read_table if suffix == "parquet" else pyarrow.feather.read_table
        found = load(f"{name}.{suffix}").to_pydict()
        assert found["id"] == IDS and found["label"] in ([0, 1] * 150, [1, 0] * 150)
    result = CliRunner().invoke(
        main, ["duplicates", "t.parquet", "--metric", "cosine", "-t", "1", "--json"]
    )
    assert '"n_rows": 300' in result.output and "'emb'" in result.output


def test_a_result_is_not_written_over_its_source(model, tmp_path):
    (tmp_path / "t").mkdir()
    for name in ("0.parquet", "1.parquet"):
        pq.write_table(TABLE, tmp_path / "t" / name)
    with pytest.raises(ValueError, match="read from"):
        dsk.write(model.transform(tmp_path / "t"), tmp_path / "t" / "0.parquet", overwrite=True)


def test_parquet_and_arrow_are_read_on_a_cluster(model, tmp_path, monkeypatch, client):
    monkeypatch.setattr(tables, "LOADED_BYTES", 3000)
    for name in ("groups.parquet", "t.feather"):
        WRITERS[name](TABLE, tmp_path / name)
        assert model.transform(tmp_path / name).compute().index.tolist() == IDS


def test_list_views_are_vectors():
    views = pa.ListViewArray.from_arrays(
        [4, 0, 0, 2],
        [2, 2, 2, 2],
        pa.array(np.arange(6.0)),
        mask=pa.array([False, True, False, False]),
    )
    found = dsk.open_data(pa.table({"emb": views}))["emb"]
    assert pa.array(found).to_pylist() == [[4, 5], None, [0, 1], [2, 3]]


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_ids_of_128_bits_are_exact(lazy):
    ids = [2**100 + i for i in range(300)]
    frame = pl.DataFrame({"id": pl.Series(ids, dtype=pl.Int128), "emb": VECTORS})
    assert read(frame.lazy() if lazy else frame, id_column="id").index.tolist() == ids


def test_an_id_of_39_digits_is_kept_and_costs_a_private_read_nothing():
    ids = [2**127 - 1, *range(299)]
    frame = pl.DataFrame({"id": pl.Series(ids, dtype=pl.Int128), "x": np.zeros(300)})
    assert read(frame, id_column="id").index.tolist() == list(map(str, ids))
    privacy = dsk.Privacy(1e4, bounds=(-1, 1), max_rows=1)
    for person in "id", frame["id"]:
        data = frame if isinstance(person, str) else frame.select("x")
        found = dsk.sketch(data, 1, kind="covariance", person=person, privacy=privacy)
        assert found.n_samples == pytest.approx(300, abs=2)


def test_a_reader_that_is_used_up_says_so():
    reader = TABLE.to_reader(50)
    assert len(read(reader)) == 300
    with pytest.warns(dsk.SketchWarning, match="read only once"):
        read(reader)


def test_update_names_the_remedy_for_a_folder_that_has_grown(tmp_path):
    put(tmp_path / "0.parquet", a=VECTORS[:100, 0], b=VECTORS[:100, 1])
    sketch = dsk.sketch(tmp_path / "0.parquet", 1, kind="covariance")
    put(tmp_path / "1.parquet", a=VECTORS[100:, 0], b=VECTORS[100:, 1])
    with pytest.raises(ValueError, match=r"folder of tables.*--features"):
        dsk.update(sketch, tmp_path)
