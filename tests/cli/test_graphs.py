import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from tests.cli.running import facts, run

BLOBS = np.arange(60) % 3
ROWS = 20 * np.eye(3)[BLOBS] + np.random.default_rng(0).normal(size=(60, 3))
IDS = np.array([f"{i:03}" for i in range(60)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": IDS, "embedding": list(ROWS)}).to_parquet("docs.parquet")


def test_the_graph_and_then_queries_of_its_saved_index():
    found = facts("neighbors docs.parquet -k 2 --metric cosine -o g.parquet --save-index i.zarr")
    assert (found["n_rows"], found["recall"]) == (60, 1)
    nearest = np.argsort(cdist(ROWS, ROWS, "cosine"))[:, 1:3].ravel()
    assert list(pd.read_parquet("g.parquet")["neighbor"]) == list(IDS[nearest])

    facts("neighbors i.zarr --queries docs.parquet -k 1 -o own.parquet")
    own = pd.read_parquet("own.parquet")
    assert list(own["id"]) == list(own["neighbor"]) == list(IDS) and not own["distance"].any()
    refused = run("neighbors i.zarr --metric euclidean -o other.csv")
    assert refused.exit_code == 1 and "built for the cosine" in refused.output


def test_an_id_column_is_not_a_feature():
    pd.DataFrame(ROWS).add_prefix("x").assign(key=1000 * np.arange(60)).to_csv("t.csv", index=False)
    assert facts("neighbors t.csv --id-column key -k 1 -o g.csv")["columns"] == ["x0", "x1", "x2"]
    assert list(pd.read_csv("g.csv")["neighbor"]) == list(
        1000 * np.argsort(cdist(ROWS, ROWS))[:, 1]
    )


def test_neighbors_refuses_before_it_writes():
    assert run("neighbors docs.parquet").exit_code == 2
    assert "would destroy" in run("neighbors docs.parquet -o docs.parquet --overwrite").output
    assert "only 59 usable rows" in run("neighbors docs.parquet -k 60 -o g.csv").output


def test_spectral_labels_keep_ids_and_coordinates():
    assert facts("spectral docs.parquet -k 3 -o labels.parquet")["sizes"] == [20, 20, 20]
    labels = pd.read_parquet("labels.parquet")
    assert (
        list(labels["id"]) == list(IDS) and len(set(zip(labels["label"], BLOBS, strict=True))) == 3
    )

    cube = xr.DataArray(ROWS.reshape(20, 3, 3), {"x": [5, 6, 7]}, ("y", "x", "band"), "v")
    cube.to_netcdf("cube.nc")
    facts("spectral cube.nc --sample-dims y,x -k 3 -o map.nc")
    with xr.open_dataarray("map.nc") as found:
        assert list(found["x"]) == [5, 6, 7] and (found == found[0]).all()
