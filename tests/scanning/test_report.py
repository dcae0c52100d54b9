"""The notes on a scan, and its report."""

import base64
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from PIL import Image

import dask_sketch as dsk
from dask_sketch.scanning import sample

DATA = Path(__file__).parents[3] / "shared" / "data"


@pytest.mark.parametrize(
    ("value", "times", "words"),
    [(-9999, 1, "-9999"), (1e20, 300, "1e+20"), (65535, 2, "65535"), (-77.5, 4, "-77.5")],
)
def test_a_fill_value_is_noted_however_rare(rng, monkeypatch, value, times, words):
    monkeypatch.setattr(sample, "sample_size", lambda k, width: 2000)
    rows = rng.normal(size=(20_000, 3)).astype(np.float32)
    rows[rng.choice(20_000, times, replace=False), 1] = value
    (note,) = dsk.scan(rows, 4, random_state=0).notes
    assert note.startswith(f"{words} looks like a fill value") and "in column 1," in note


def test_tails_caps_and_rare_flags_are_no_fills(rng):
    columns = [rng.standard_cauchy(5000), rng.lognormal(0, 2, 5000).clip(max=99)]
    columns += [rng.random(5000) < 0.002, rng.poisson(0.05, 5000), rng.integers(10_000, size=5000)]
    assert not [note for note in dsk.scan(np.column_stack(columns)).notes if "fill" in note]


@pytest.mark.skipif(not DATA.exists(), reason="the real tables are absent")
@pytest.mark.parametrize("name", ["housing.csv", "shuttle.csv.gz", "letter.csv.gz"])
def test_real_tables_have_no_fills(name):
    assert not [note for note in dsk.scan(DATA / name, 4).notes if "fill" in note]


def test_each_fault_names_its_column(rng):
    frame = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("abcd"))
    frame = frame.assign(line=rng.permutation(200) + 1, same=7.0, cents=frame.a * 100, none=np.nan)
    frame.loc[:9, "b"] = np.nan
    expected = ["'line' look like row", "variance.*'cents'", "is 7 in column 'same'"]
    expected += ["no values.*'none'", "'b': 10 of 200 rows"]
    for pattern, note in zip(expected, dsk.scan(frame).notes, strict=True):
        assert re.search(pattern, note)


def test_a_map_has_north_at_the_top_and_clear_gaps(rng):
    values = rng.normal(size=(30, 6, 8)) * 0.01 + np.arange(6)[:, None]
    values[:, 0, 0] = np.nan
    coords = {"time": range(30), "lat": np.arange(6.0), "lon": np.arange(8.0)}
    cube = xr.DataArray(values, coords)
    page = dsk.scan(xr.Dataset({"<sea>": cube, "zonal": cube.mean("lon")}))._repr_html_()
    assert "&lt;sea&gt;" in page and "<svg" in page
    mean = Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', page)[1])))
    levels, opacity = np.asarray(mean), np.asarray(mean.convert("RGBA"))[..., 3]
    assert (np.diff(levels[:, 1].astype(int)) < 0).all()
    assert np.argwhere(opacity == 0).tolist() == [[5, 0]]


def test_the_report_on_many_genes_is_small(rng):
    genes = scipy.sparse.random_array((200, 20_000), density=0.01, rng=rng, format="csr")
    genes.data[5] = -9999
    page = dsk.scan(genes, 2)._repr_html_()
    assert len(page) < 50_000 and f"once in column {genes.indices[5]}," in page


@pytest.mark.parametrize("rows", [[[1.0]], [[1e100, 0.5], [1e100, np.nan], [1e100, 0.5]]])
def test_the_least_of_data_has_a_report(rows):
    assert "<svg" in dsk.scan(np.array(rows))._repr_html_()
