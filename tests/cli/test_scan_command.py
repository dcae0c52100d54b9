from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cli.running import facts, run


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(rng.normal(size=(300, 2)).round(3), columns=["a", "b"])
    table = table.assign(site=["x", "y", "y"] * 100, note="\x1b[2J")
    table.loc[7, "b"] = -9999
    table.to_csv("t.csv", index=False)
    return table


def test_a_scan_is_printed_saved_and_used(table):
    printed = run("scan t.csv --by site -o s.zarr --report r.html").output
    assert "Note: -9999 looks like" in printed and "\x1b" not in printed
    assert "-9999 looks like" in Path("r.html").read_text("utf-8")
    assert "--overwrite" in run("scan s.zarr --report r.html").stderr
    said = facts("info s.zarr")
    assert said["groups"] == {"x": 100, "y": 200}
    assert said["columns"][0]["mean"] == pytest.approx(table.a.mean())
    centers = facts("fit kmeans s.zarr -k 1")["cluster_centers"]
    np.testing.assert_allclose(centers[0], table[["a", "b"]].mean())
    facts("scan t.csv --by site --like s.zarr -o more.zarr")
    assert facts("merge s.zarr more.zarr -o both.zarr")["groups"] == {"x": 200, "y": 400}


def test_a_cube_is_scanned_by_month_and_updated(rng):
    times = pd.date_range("2020", periods=60)
    cube = xr.Dataset({"t": (("time", "y", "x"), rng.normal(size=(60, 2, 3)))}, {"time": times})
    cube.isel(time=slice(40)).to_zarr("c.zarr", zarr_format=2)
    assert facts("scan c.zarr --var t --by time.month -o s.zarr")["groups"] == {"1": 31, "2": 9}
    cube.isel(time=slice(40, None)).to_zarr("c.zarr", append_dim="time")
    assert facts("update s.zarr c.zarr")["groups"] == {"1": 31, "2": 29}
