import io
import os
import pty
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_sketch as dsk

HOSTILE = "<img src=x onerror=alert(1)> $\\frac$"


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_users_text_stays_text(blobs, tmp_path):
    frame = pd.DataFrame(blobs[0][:, :2], columns=[HOSTILE, "b"])
    cube = xr.Dataset({HOSTILE: (("t", HOSTILE + "2"), blobs[0], {"units": HOSTILE})})
    ledger = dsk.Ledger(tmp_path / "<img src=x>.json", 1.0)
    for shown in (dsk.sketch(frame, 2), dsk.sketch(cube, 2), ledger):
        assert "<img" not in shown._repr_html_()
        assert "&lt;img src=x" in shown._repr_html_()
    model = dsk.KMeans(2, random_state=0).fit(frame)
    ax = dsk.plot.density(model)
    assert ax.get_xlabel() == HOSTILE
    for figure in (ax.figure, dsk.plot.components(model)):
        figure.savefig(io.BytesIO())  # would fail on the formula, if it were read as one


def test_plots_draw_the_numbers(blobs):
    model = dsk.KMeans(4, random_state=0).fit(blobs[0])
    drawn = dsk.plot.spectrum(model).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.abs(model.sketch_.values))
    marks = dsk.plot.density(model, columns=[3, 1]).collections[-1].get_offsets()
    np.testing.assert_allclose(marks, model.cluster_centers_[:, [3, 1]])
    losses = dsk.plot.loss_curve(model).lines[0].get_ydata()
    assert losses[[0, 3]] == pytest.approx([blobs[0].var(axis=0).sum(), 5], rel=0.1)
    similarity, chance = dsk.plot.s_curve(0.8).lines[0].get_data()
    assert np.interp(0.3, similarity, chance) < 0.01 < 0.99 < np.interp(0.8, similarity, chance)
    noise = dsk.plot.utility(dsk.plan(10**5, 10, 10, 1.0, 1e-6)).lines[0].get_ydata()
    assert noise[0] > 1 > noise[-1]
    with pytest.raises(ValueError, match="two names or positions"):
        dsk.plot.density(model, columns=["absent", 0])


def test_components_are_maps_with_the_mask(rng):
    cube = xr.DataArray(rng.normal(size=(30, 4, 6)), dims=("time", "y", "x"))
    cube[:, 0, 0] = np.nan
    model = dsk.PCA(2).fit(cube)
    image = dsk.plot.components(model).axes[1].collections[0].get_array()
    np.testing.assert_allclose(image.filled(np.nan), model.to_xarray()["components"][1])


SLOW = """
import time, numpy as np, dask.array as da, dask_sketch as dsk
rows = da.random.random((1000, 2), chunks=(50, 2))
slow = rows.map_blocks(lambda chunk: time.sleep(0.2) or chunk, meta=np.empty((0, 0)))
dsk.sketch(slow)
"""


def test_progress_shows_on_a_terminal_and_not_in_a_pipe():
    command, environment = [sys.executable, "-c", SLOW], os.environ | {"DASK_NUM_WORKERS": "2"}
    piped = subprocess.run(command, capture_output=True, check=True, env=environment)
    assert piped.stdout == b""
    assert b"sketching" not in piped.stderr
    ours, theirs = pty.openpty()
    subprocess.run(command, stderr=theirs, check=True, env=environment)
    assert b"sketching" in os.read(ours, 2**16)
