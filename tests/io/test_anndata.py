"""AnnData files and objects, written and read back by anndata itself."""

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.io.arrays import compressed
from dask_sketch.io.inputs import open_rows
from dask_sketch.io.write import parts
from dask_sketch.rows.blocks import flatten

ad = pytest.importorskip("anndata")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(anndata|zarr)", "ignore:Writing zarr")

KINDS = np.arange(90) % 3
COUNTS = np.random.default_rng(0).poisson(0.5 + 30 * np.eye(3, 6)[KINDS]).astype(np.float32)
CELLS = [f"cellule-é{i}" for i in range(90)]
GENES = list("abcdef")
LAYOUTS = {"dense": np.array, "csr": scipy.sparse.csr_matrix, "csc": scipy.sparse.csc_matrix}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("dask_sketch.sources.arrays.CHUNK_BYTES", 800)
    monkeypatch.setattr(compressed, "_BLOCK_VALUES", 100)


def annotated(layout="csr"):
    make = LAYOUTS[layout]
    obs = {"batch": pd.Categorical(np.array(["x", "y"])[np.arange(90) % 2]), "size": KINDS + 1.0}
    data = ad.AnnData(make(COUNTS), pd.DataFrame(obs, CELLS), pd.DataFrame(index=GENES))
    data.layers["counts"] = make(2 * COUNTS)
    data.obsm["X_pca"] = COUNTS[:, :2] - 1
    data.obsm["protein"] = pd.DataFrame(COUNTS[:, 3:], CELLS, ["p", "q", "r"])
    data.raw = ad.AnnData(make(3 * COUNTS[:, :4]), var=pd.DataFrame(index=GENES[:4]))
    return data


def seen(data):
    """The values, cells and genes that a pass would see."""
    rows = open_rows(data)
    chunks = [flatten(block.compute(), 1) for block in rows.parts[0].rechunk({1: -1}).blocks]
    values = scipy.sparse.vstack([scipy.sparse.csr_array(chunk) for chunk in chunks]).toarray()
    return values, rows.template["obs"].values.tolist(), rows.layout.column_names


def opened(data, form, folder):
    if form == "memory":
        return data
    if form.startswith("zarr"):
        data.write_zarr(folder / "x.zarr")
        return zarr.open_group(folder / "x.zarr") if "group" in form else folder / "x.zarr"
    data.write_h5ad(path := folder / "x.h5ad", compression="gzip")
    if form == "h5py":
        return h5py.File(path)
    return ad.read_h5ad(path, backed=form[7:]) if form.startswith("backed") else path


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "form", ["memory", "h5ad", "backed r", "backed r+", "h5py", "zarr", "zarr group"]
)
def test_every_matrix_comes_with_its_names(tmp_path, layout, form):
    source = opened(annotated(layout), form, tmp_path)
    for var, values, genes in (
        (None, COUNTS, GENES),
        ("counts", 2 * COUNTS, GENES),
        ("obsm/X_pca", COUNTS[:, :2] - 1, None),
        ("protein", COUNTS[:, 3:], ["p", "q", "r"]),
        ("raw/X", 3 * COUNTS[:, :4], GENES[:4]),
    ):
        found = seen(source if var is None else dsk.open_data(source, var=var))
        np.testing.assert_array_equal(found[0], values)
        assert found[1:] == (CELLS, genes)
    assert open_rows(source).in_memory == (form == "memory")
    groups = open_rows(source, by="batch", weights="size")
    assert groups.groups.compute().tolist() == ["x", "y"] * 45
    np.testing.assert_array_equal(groups.weights, KINDS + 1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["memory", "backed r"])
def test_views(tmp_path, layout, form):
    view = opened(annotated(layout), form, tmp_path)[KINDS == 1, 1:5]
    values, cells, genes = seen(view)
    np.testing.assert_array_equal(values, COUNTS[KINDS == 1, 1:5])
    assert (cells, genes) == (CELLS[1::3], GENES[1:5])
    assert open_rows(view).in_memory == (form == "memory")


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "selection", [np.s_[:5], np.s_[[3, 40, 41], [4, 0]], np.s_[[9, 2]], np.s_[7], np.s_[-9::2, 2]]
)
def test_a_renamed_view_gives_what_anndata_gives(tmp_path, layout, selection):
    backed = opened(annotated(layout), "backed r", tmp_path)
    backed.obs_names, backed.var_names = np.roll(CELLS, -1), GENES[::-1]
    view = backed[selection]
    values, cells, genes = seen(view)
    np.testing.assert_array_equal(values, scipy.sparse.csr_array(view.X).toarray())
    assert (cells, genes) == (list(view.obs_names), list(view.var_names))


def test_a_backed_matrix_alone_and_a_lazy_object(tmp_path):
    backed = opened(annotated(), "backed r", tmp_path)
    assert open_rows(backed.X).n_chunks > 1
    np.testing.assert_array_equal(dsk.open_data(backed.X).compute().toarray(), COUNTS)
    lazy = ad.AnnData(da.from_array(COUNTS, (20, 3)), backed.obs, backed.var)
    np.testing.assert_array_equal(seen(lazy)[0], COUNTS)
    np.testing.assert_array_equal(seen(annotated().raw)[0], 3 * COUNTS[:, :4])


@pytest.mark.parametrize(("fitted", "given"), [("csr", "csr"), ("dense", "csc"), ("csr", "dense")])
def test_genes_are_matched_by_name(fitted, given):
    model = dsk.PCA(2).fit(annotated(fitted))
    scores = model.transform(annotated(given)[:, ::-1].copy())
    expected = (COUNTS - COUNTS.mean(axis=0)) @ model.components_.T
    np.testing.assert_allclose(scores, expected, atol=1e-3)
    assert scores["obs"].values.tolist() == CELLS
    few = dsk.PCA(1).fit(annotated(fitted)[:, 2:4].copy())
    expected = (COUNTS - COUNTS.mean(axis=0))[:, 2:4] @ few.components_.T
    np.testing.assert_allclose(few.transform(annotated(given)), expected, atol=1e-3)
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        model.transform(annotated(given)[:, 1:].copy())


@pytest.mark.parametrize("layout", ["dense", "csr"])
def test_a_model_of_a_layer_is_given_that_layer(tmp_path, layout):
    data = annotated(layout)
    for var, values in (("counts", 2 * COUNTS), ("X_pca", COUNTS[:, :2] - 1)):
        model = dsk.PCA(1).fit(dsk.open_data(data, var=var))
        expected = (values - values.mean(axis=0)) @ model.components_.T
        for given in (data, opened(data, "h5ad", tmp_path)):
            np.testing.assert_allclose(model.transform(given), expected, atol=1e-3)


def test_files_are_joined_by_the_names_of_genes(tmp_path):
    annotated("csr")[:40].write_h5ad(tmp_path / "part1.h5ad")
    annotated("dense")[40:, ::-1].write_h5ad(tmp_path / "part2.h5ad")
    values, cells, genes = seen(tmp_path / "part*.h5ad")
    np.testing.assert_array_equal(values, COUNTS)
    assert (cells, genes) == (CELLS, GENES)
    annotated()[:, :3].write_h5ad(tmp_path / "part3.h5ad")
    with pytest.raises(ValueError, match="part3.*differ in their genes"):
        dsk.open_data(tmp_path / "part*.h5ad")


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_command_from_h5ad_to_h5ad(tmp_path, layout, monkeypatch):
    monkeypatch.chdir(opened(annotated(layout), "h5ad", tmp_path).parent)
    for line in (
        "fit kmeans x.h5ad -k 3 --seed 0 --labels labels.h5ad -o model.zarr",
        "predict model.zarr x.h5ad -o labels.csv",
        "fit pca x.h5ad --var counts -k 2 -o pca.zarr --maps genes.h5ad",
        "predict pca.zarr x.h5ad -o scores.h5ad",
    ):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    labels = ad.read_h5ad("labels.h5ad").obs["label"]
    assert labels.index.tolist() == CELLS and len(set(zip(labels, KINDS, strict=True))) == 3
    assert pd.read_csv("labels.csv", index_col="obs")["label"].to_dict() == labels.to_dict()
    genes, scores = ad.read_h5ad("genes.h5ad"), ad.read_h5ad("scores.h5ad").obsm["score"]
    expected = (2 * COUNTS - genes.var["mean"].to_numpy()) @ genes.varm["components"]
    np.testing.assert_allclose(scores, expected, atol=1e-3)
    assert genes.var_names.tolist() == GENES


def test_on_a_cluster(tmp_path, client):
    backed = opened(annotated(), "backed r+", tmp_path)
    np.testing.assert_array_equal(dsk.open_data(backed).compute().toarray(), COUNTS)


def test_errors_say_what_there_is(tmp_path):
    path = opened(annotated(), "h5ad", tmp_path)
    with pytest.raises(ValueError, match="no array named 'X_umap'.*'obsm/X_pca' \\(90 × 2\\)"):
        dsk.open_data(path, var="X_umap")
    with pytest.raises(ValueError, match="'bach'.*'batch', 'size'"):
        dsk.sketch(path, by="bach")
    with pytest.raises(ValueError, match="is read from"):
        dsk.write(dsk.PCA(1).fit(COUNTS).transform(path), path, overwrite=True)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="cannot be read as AnnData"):
        dsk.open_data(path)


@pytest.mark.filterwarnings("ignore")
def test_a_file_from_anndata_0_6(tmp_path):
    """Its tables are records, with their categories in `uns`."""
    matrix = scipy.sparse.csr_matrix(COUNTS)
    names = [f"cell{i}" for i in range(90)]
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        file["obs"] = np.rec.fromarrays(
            [np.array(names, "S"), KINDS.astype("i1")], names="index,kind"
        )
        file["var"] = np.rec.fromarrays([np.array(GENES, "S")], names="index")
        file["uns/kind_categories"] = np.array(["B", "T", "NK"], "S")
        for name in ("data", "indices", "indptr"):
            file[f"X/{name}"] = getattr(matrix, name)
        file["X"].attrs.update({"h5sparse_format": "csr", "h5sparse_shape": matrix.shape})
    expected, (values, cells, genes) = ad.read_h5ad(path), seen(path)
    np.testing.assert_array_equal(values, expected.X.toarray())
    assert (cells, genes) == (names, GENES)
    assert open_rows(path, by="kind").groups.compute().tolist() == expected.obs["kind"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_filled_projections_and_duplicates_have_the_names_of_cells(tmp_path, monkeypatch, layout):
    monkeypatch.chdir(tmp_path)
    values = COUNTS.copy()
    values[0, 0], values[1] = np.nan, values[2]
    ad.AnnData(LAYOUTS[layout](values), pd.DataFrame(index=CELLS)).write_h5ad("x.h5ad")
    for line in (
        "project x.h5ad -k 2 --fill 7 --seed 0 -o y.h5ad",
        "duplicates x.h5ad --metric cosine -t 0.9999 -o pairs.csv",
    ):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 0, result.output
    found = ad.read_h5ad("y.h5ad")
    filled = LAYOUTS[layout](np.nan_to_num(values, nan=7))
    wanted = dsk.RandomProjection(2, random_state=0).fit_transform(filled)
    np.testing.assert_allclose(found.obsm["projection"], parts.dense(wanted), atol=1e-4)
    assert found.obs_names.tolist() == CELLS
    assert CELLS[1:3] in pd.read_csv("pairs.csv")[["left_id", "right_id"]].to_numpy().tolist()


def test_a_file_from_cell_ranger_is_refused_by_name(tmp_path):
    with h5py.File(tmp_path / "counts.h5", "w") as file:
        for name in ("barcodes", "data", "indices", "indptr"):
            file[f"matrix/{name}"] = np.arange(4)
    with pytest.raises(ValueError, match="read_10x_h5"):
        dsk.open_data(tmp_path / "counts.h5")
