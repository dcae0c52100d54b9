import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from scipy.spatial.distance import cdist

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.io.tables import common as tables


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, blobs):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(blobs[0], columns=list("abcde"))
    table.assign(site=["north", "../south"] * 3000).to_csv("t.csv", index=False)
    zarr.create_array("x.zarr", data=blobs[0], chunks=(1000, 5))


def invoke(line):
    return CliRunner().invoke(main, shlex.split(line))


def run(line):
    result = invoke(f"{line} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def refusal(line):
    result = invoke(line)
    assert result.exit_code != 0 and result.stdout == "" and "Traceback" not in result.stderr
    return result.stderr.strip().splitlines()[-1]


def test_help_imports_nothing_heavy():
    program = """
import sys
from click.testing import CliRunner
from dask_sketch.cli import main
commands = [[]] + [[name] for name in main.list_commands(None)] + [["fit", "gmm"]]
assert all(CliRunner().invoke(main, [*c, "--help"]).exit_code == 0 for c in commands)
print(*{"numpy", "dask", "pandas", "numba", "fsspec", "sklearn"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""
    version = subprocess.check_output([sys.executable, "-m", "dask_sketch", "--version"], text=True)
    assert dsk.__version__ in version


def test_fit_then_predict(blobs):
    rows, centers = blobs
    result = invoke("fit kmeans t.csv -k 4 --seed 0 -o m.zarr --json")
    fitted = json.loads(result.stdout)
    assert result.stderr.startswith("Warning:") and "'site'" in result.stderr
    assert fitted["n_samples"] == 6000 and fitted["columns"] == list("abcde")
    assert cdist(centers, fitted["cluster_centers"]).min(axis=1).max() < 0.2
    assert run("fit kmeans t.csv -k 4 --seed 0")["cluster_centers"] == fitted["cluster_centers"]
    assert run("info m.zarr")["cluster_centers"] == fitted["cluster_centers"]

    nearest = cdist(rows, fitted["cluster_centers"]).argmin(axis=1)
    pd.read_csv("t.csv").iloc[:, ::-1].rename(columns=str.upper).to_csv("r.csv", index=False)
    run("predict m.zarr r.csv -o labels.csv")
    np.testing.assert_array_equal(pd.read_csv("labels.csv")["label"], nearest)
    run("predict m.zarr x.zarr -o labels.zarr")
    np.testing.assert_array_equal(zarr.open_array("labels.zarr"), nearest)
    assert "--what label|distance" in refusal("predict m.zarr x.zarr -o p.npy --what probability")


def test_a_table_too_large_to_load(monkeypatch, blobs):
    monkeypatch.setattr(tables, "LOADED_BYTES", 200_000)
    fitted = run("fit kmeans t.csv -k 4 --seed 0 --labels l.parquet")
    nearest = cdist(blobs[0], fitted["cluster_centers"]).argmin(axis=1)
    np.testing.assert_array_equal(pd.read_parquet("l.parquet")["label"], nearest)


def test_names_typed_in_an_ascii_locale():
    Path("g.csv").write_text("größe,b\n1,2\n3,5\n4,4\n", "utf-8")
    typed = "größe".encode().decode("ascii", "surrogateescape")
    assert run(f"fit pca g.csv -k 1 --columns {typed},b")["columns"] == ["größe", "b"]


def test_mixture_and_pca(blobs):
    fitted = run("fit gmm x.zarr -k 4 --covariance-type spherical --seed 0 -o g.zarr")
    np.testing.assert_allclose(fitted["covariances"], 1, atol=0.2)
    run("predict g.zarr x.zarr -o p.npy --what probability")
    np.testing.assert_allclose(np.load("p.npy").sum(axis=1), 1)
    variances = np.linalg.eigvalsh(np.cov(blobs[0].T))[:-3:-1]
    fitted = run("fit pca x.zarr -k 2 --scores s.npy")
    np.testing.assert_allclose(fitted["explained_variance"], variances, rtol=1e-4)
    np.testing.assert_allclose(np.load("s.npy").var(axis=0, ddof=1), variances, rtol=1e-4)


@pytest.mark.slow
def test_sites_share_a_map_and_merge(blobs):
    np.save("a.npy", blobs[0][:2000])
    np.save("b.npy", blobs[0][2000:])
    run("sketch a.npy -k 4 --subsample all -o a.zarr --save-features map.zarr")
    run("sketch b.npy --features map.zarr --subsample all -o b.zarr")
    assert run("merge a.zarr b.zarr -o all.zarr")["n_samples"] == 6000
    expected = dsk.load("map.zarr").transform(blobs[0]).mean(axis=0)
    np.testing.assert_allclose(dsk.load("all.zarr").values, expected, atol=1e-4)
    assert run("info map.zarr")["fingerprint"] == run("info all.zarr")["fingerprint"]
    assert run("fit kmeans all.zarr -k 4")["n_samples"] == 6000
    run("sketch b.npy -o other.zarr")
    assert "--features a.zarr" in refusal("merge a.zarr other.zarr -o bad.zarr")
    assert "twice" in refusal("merge a.zarr ./a.zarr -o bad.zarr")
    assert "needs a model" in refusal("predict a.zarr b.npy -o bad.zarr")
    assert "no rows or columns" in refusal("fit kmeans a.zarr -k 2 --columns a")


def test_update_adds_only_new_rows(blobs):
    run("sketch x.zarr -k 4 -o s.zarr --checkpoint progress.zarr")
    zarr.open_array("x.zarr", mode="r+").append(blobs[0][:500])
    assert [run("update s.zarr x.zarr")["n_added"] for _ in range(2)] == [500, 0]
    run("sketch t.csv -k 4 --columns a,b -o t.zarr")
    with open("t.csv", "a") as file:
        file.write("1,2,3,4,5,north\n")
    assert run("update t.zarr t.csv -o u.zarr")["n_samples"] == 6001
    assert dsk.load("t.zarr").n_samples == 6000


def test_groups_stay_inside_their_folder():
    line = "sketch t.csv -k 2 --by site --columns a,b --weights e -o sites"
    pd.read_csv("t.csv").assign(e=2).to_csv("t.csv", index=False)
    groups = run(line)["groups"]
    assert sorted(os.listdir("sites")) == ["%2E.%2Fsouth.zarr", "north.zarr"]
    assert dsk.load(groups["../south"]["output"]).n_samples == 3000
    run(f"{line} --overwrite")
    Path("sites/notes.txt").write_text("mine")
    assert "not overwritten" in refusal(f"{line} --overwrite")


def test_a_cube_gives_maps_and_remembers_its_variable(rng):
    values = np.where(np.arange(12).reshape(3, 4) < 4, 9.0, 0.0) + rng.normal(0, 0.1, (5, 3, 4))
    values[:, 2, 3] = np.nan
    dims, coords = ("time", "lat", "lon"), {"lat": [0.0, 30, 60], "area": ("lat", [1, 0.9, 0.5])}
    xr.Dataset({"u": (dims, values), "v": (dims, -values)}, coords).to_netcdf(
        "c.nc", engine="scipy"
    )
    run("fit kmeans c.nc -k 2 --var u --sample-dims lat,lon --weights area -o m.zarr --maps m.nc")
    assert xr.load_dataset("m.nc")["cluster_centers"].dims == ("cluster", "time")
    result = invoke("predict m.zarr c.nc -o labels.zarr")
    labels = xr.open_zarr("labels.zarr")["label"].load()
    assert result.stderr == "" and labels["lat"].values.tolist() == [0, 30, 60]
    assert labels[2, 3] == -1 and (labels[0] == 1 - labels[1]).all()


def test_private_runs_charge_the_ledger_and_tell_nothing_exact():
    with open("t.csv", "a") as file:
        file.write("1,oops,3,4,5,north\n")
    flags = "t.csv -k 2 --columns a,b --epsilon 1 --delta 1e-6 --bounds -5,-5 20,20 --ledger b.json"
    assert "exists" in refusal(f"sketch {flags} --budget 1.5 1e-5 -o x.zarr")
    assert not os.path.exists("b.json")
    result = invoke(f"sketch {flags} --budget 1.5 1e-5 -o s.zarr --json")
    assert json.loads(result.stdout)["privacy"]["epsilon"] == 1 and "oops" not in result.stderr
    assert run("info b.json")["spent"][0] == pytest.approx(1, abs=0.01)
    assert run(f"fit kmeans {flags}")["privacy"]["epsilon"] == 1
    assert "overspend" in refusal(f"fit kmeans {flags} --epsilon 1.4")
    groups = run("sketch t.csv --by site --groups north,east --epsilon 1 --norm 20 -k 2 -o g")
    assert sorted(groups["groups"]) == ["east", "north"]


def test_plan_and_its_feature_map():
    line = "plan -n 1e6 -d 5 -k 4 --epsilon 1 --delta 1e-6"
    assert run(line) == dsk.plan(10**6, 5, 4, 1.0, 1e-6)._describe()
    assert "should succeed" in invoke(line).stdout
    run(f"{line} --save-features map.zarr --bounds -5 20 --columns a,b,c,d,e")
    assert run("sketch t.csv --features map.zarr --epsilon 1 -o s.zarr")["n_columns"] == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sketch absent.zarr -o s.zarr", "absent.zarr does not exist"),
        ("sketch absent.zarr -o t.csv", "zarr folder"),
        ("sketch absent.npy -o x.zarr", "--overwrite"),
        ("sketch absent.npy -o x.zarr --overwrite", "did not save"),
        ("sketch x.zarr -o . --overwrite", "would destroy"),
        ("sketch x.zarr -o s.zarr --save-features s.zarr", "would destroy"),
        ("sketch x.zarr -o s.zarr -k 0", "k must be at least 1"),
        ("sketch x.zarr -o s.zarr --bounds 0 1", "without --epsilon"),
        ("sketch x.zarr -o s.zarr --epsilon 0 --norm 1", "epsilon"),
        ("sketch x.zarr -o s.zarr --epsilon 1", "bounds"),
        ("sketch x.zarr -o s.zarr --epsilon 1 --norm 1 --checkpoint c", "exact sums"),
        ("sketch x.zarr -o s.zarr --scheduler many", "an address"),
        ("sketch x.zarr -o s.zarr --storage-option hunter2", "KEY=VALUE"),
        ("sketch t.csv -o s.zarr --columns a,z", "no column 'z'"),
        ("fit kmeans x.zarr -k 7000", "more than the number of rows"),
        ("fit kmeans t.csv -k 2 --labels t.csv --overwrite", "would destroy"),
        ("fit kmeans x.zarr -k 2 --labels l.xlsx", "which format"),
        ("fit kmeans x.zarr -k 2 --labels l.csv --epsilon 1 --norm 1", "not private"),
        ("merge x.zarr -o s.zarr", "not a saved sketch"),
        ("update absent.zarr x.zarr", "does not exist"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(line, message):
    said = refusal(line)
    assert said.startswith("Error:") and message in said and "hunter2" not in said
    assert sorted(os.listdir()) == ["t.csv", "x.zarr"]


def test_names_cannot_drive_the_terminal():
    Path("e.csv").write_text("\x1b[2Ja,b\x9b,\x1b]0;c\x07\n1,2,x\n3,5,y\n4,4,z\n", "utf-8")
    for line in ("info e.csv", "fit pca e.csv -k 1", "info 'no\x1b[2J.csv'", "'no\x1b[2J'"):
        output = CliRunner().invoke(main, shlex.split(line), color=True).output
        assert "\\x1b[2J" in output and not set(output) & set("\x1b\x07\x9b")


def test_the_scheduler_option_joins_a_cluster(cluster):
    def n_tasks():
        return cluster.scheduler.n_tasks

    before = n_tasks()
    line = f"fit pca x.zarr -k 1 --scores s.zarr --scheduler {cluster.scheduler_address}"
    assert run(line)["n_samples"] == 6000 and n_tasks() > before
    assert zarr.open_array("s.zarr").shape == (6000, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "sizes"),
    [
        ("ostia_monthly.nc", "", {"time": 54}),
        ("A1B_north_america.nc", "", {"time": 240}),
        ("eraint_uvz.nc", "--sample-dims latitude,longitude", {"latitude": 241, "longitude": 480}),
        ("10x-10k-subset.zarr", "", {"obs": 10_000}),
        ("zarrs_sharded.zarr", "", {"y": 8}),
        ("zarrs_v2_F.zarr", "", {"row": 10}),
    ],
)
def test_real_files_go_from_path_to_labels_in_one_command(real_data, name, flags, sizes):
    run(f"fit kmeans '{real_data(name)}' -k 2 --seed 0 {flags} --labels l.nc --maps m.zarr")
    labels = xr.load_dataset("l.nc")["label"]
    assert dict(labels.sizes) == sizes and set(np.unique(labels)) == {0, 1}
    assert xr.open_zarr("m.zarr").sizes["cluster"] == 2


@pytest.mark.slow
def test_the_demo_keeps_what_is_there():
    Path("dask-sketch-demo").mkdir()
    Path("dask-sketch-demo/colours.png").write_text("mine")
    facts = run("demo -k 8")
    assert facts["loss"] < 1.1 * facts["sklearn_loss"] and facts["kernel"].startswith("tuned")
    assert Path(facts["picture"]).read_bytes().startswith(b"\x89PNG")
    assert Path("dask-sketch-demo/colours.png").read_text() == "mine"
    assert "<svg" in Path(facts["report"]).read_text()
    pixels = zarr.open_array(Path(facts["scan"]).with_name("pixels.zarr"))[...]
    distances = cdist(facts["cluster_centers"], pixels)
    np.testing.assert_allclose(distances[range(8), facts["nearest_pixels"]], distances.min(axis=1))
    assert dsk.load(facts["sketch"]).n_samples == len(pixels)


def test_rows_with_gaps_are_fitted_and_labelled_by_the_values_that_they_have(blobs, rng):
    rows = np.tile(blobs[0][:600], 8)
    np.save("whole.npy", rows)
    rows[np.arange(600), rng.integers(40, size=600)] = np.nan
    np.save("gaps.npy", rows)
    assert "--missing available" in refusal("fit kmeans gaps.npy -k 4")
    run("fit kmeans gaps.npy -k 4 --missing available --seed 0 -o m.zarr")
    run("predict m.zarr gaps.npy -o a.npy")
    run("fit kmeans whole.npy -k 4 --seed 0 -o whole.zarr")
    run("predict whole.zarr gaps.npy --missing available -o b.npy")
    truth = cdist(blobs[0][:600], blobs[1]).argmin(axis=1)
    assert len({*zip(np.load("a.npy"), np.load("b.npy"), truth, strict=True)}) == 4
    run("sketch gaps.npy --kind covariance --missing available -o s.zarr")
    run("fit pca gaps.npy -k 2 --missing available --scores scores.npy")
    expected = dsk.PCA(2).fit("s.zarr").transform(rows)
    np.testing.assert_allclose(np.load("scores.npy"), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("sketch x.zarr -o s.zarr --separator ';'", "separator"),
        ("sketch x.zarr -o s.zarr --kind covariance --subsample 3", "subsample"),
        ("plan -n 1e6 -d 2 -k 3 --epsilon 1 --norm 3", "--norm"),
        ("project x.zarr -k 2 --eps 0.5 -o p.npy", "--eps"),
    ],
)
def test_an_option_that_has_no_effect_is_named(line, name):
    result = invoke(line)
    assert result.exit_code == 0 and f"{name} has no effect" in result.stderr
