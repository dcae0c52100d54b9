import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from click.testing import CliRunner
from sklearn.pipeline import make_pipeline

import dask_sketch as dsk
from dask_sketch.cli import main


def run(line, code=0):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == code, result.output
    return result


def test_counts_are_prepared_and_the_steps_are_saved_with_the_model(rng, tmp_path, monkeypatch):
    anndata = pytest.importorskip("anndata")
    monkeypatch.chdir(tmp_path)
    counts = rng.poisson(rng.lognormal(0, 1, (3, 80))[rng.integers(3, size=200)])
    anndata.AnnData(scipy.sparse.csr_matrix(counts.astype(float))).write_h5ad("cells.h5ad")
    fit = "fit pca cells.h5ad -k 2 --log-normalize --variable-features 20 --standardize --clip 2"
    run(f"{fit} --scores first.npy -o model.zarr")
    run("predict model.zarr cells.h5ad -o again.npy")
    run("predict model.zarr cells.h5ad --what anomaly -o odd.npy")
    pca = dsk.PCA(2, standardize=True, clip=2)
    steps = make_pipeline(dsk.LogNormalizer(), dsk.VariableFeatures(20), pca).fit(counts)
    for path in "first.npy", "again.npy":
        np.testing.assert_allclose(np.load(path), steps.transform(counts), atol=1e-4)
    expected = pca.anomaly_score(steps[:2].transform(counts))
    np.testing.assert_allclose(np.load("odd.npy"), expected, atol=1e-4)
    assert "VariableFeatures" in run("info model.zarr").output
    assert "no private form" in run(f"{fit} --epsilon 1 --bounds 0 9", code=2).output


def test_coupled_modes_of_two_sets_of_columns(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(rng.normal(size=(100, 3)) @ rng.normal(size=(3, 3)), columns=list("abc"))
    table.to_csv("rows.csv", index=False)
    fit = "fit cca rows.csv --columns a,b --y-columns c -k 1 --json"
    facts = json.loads(run(f"{fit} -o model.zarr --maps maps.nc --y-scores y.npy").stdout)
    run("predict model.zarr rows.csv -o x.npy")
    x, y = np.load("x.npy").ravel(), np.load("y.npy").ravel()
    assert facts["singular_values"] == pytest.approx([np.corrcoef(x, y)[0, 1]])
    assert abs(np.corrcoef(y, table["c"])[0, 1]) == pytest.approx(1)


def test_the_table_of_a_model_is_headed_by_the_names_of_its_genes(rng, tmp_path, monkeypatch):
    anndata = pytest.importorskip("anndata")
    monkeypatch.chdir(tmp_path)
    counts = rng.poisson(3.0, (200, 4)) * [0.0, 1, 0, 1]
    genes = pd.DataFrame(index=["Xkr4", "Sox17", "Rp1", "Lypla1"])
    anndata.AnnData(scipy.sparse.csr_matrix(counts), var=genes).write_h5ad("cells.h5ad")
    fit = "fit pca cells.h5ad -k 1 --log-normalize --variable-features 2"
    assert run(fit).stdout.splitlines()[-2].split()[1:] == ["Sox17", "Lypla1"]
    run("fit kmeans cells.h5ad -k 1 -o model.zarr")
    assert run("info model.zarr").stdout.splitlines()[-2].split()[1:] == list(genes.index)
