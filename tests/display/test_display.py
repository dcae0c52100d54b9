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
    epsilons, noise = dsk.plot.utility(dsk.plan(10**4, 10, 10, 1.0, 1e-6)).lines[0].get_data()
    assert noise[0] > 1 > noise[-1]
    assert list(noise <= 1) == [dsk.plan(10**4, 10, 10, e, 1e-6).feasible for e in epsilons]
    with pytest.raises(ValueError, match="two names or positions"):
        dsk.plot.density(model, columns=["absent", 0])


def test_a_plan_for_persons_lies_on_its_curve():
    ax = dsk.plot.utility(dsk.plan(60_000, 2, 6, 1.0, 1e-6, holders=3, max_rows=4))
    (epsilons, curve), (epsilon, own) = ax.lines[0].get_data(), ax.lines[-1].get_data()
    assert own == pytest.approx(np.interp(epsilon, epsilons, curve), rel=0.05)


def test_plots_take_a_scan(blobs):
    scan = dsk.scan(blobs[0], 4, random_state=0)
    losses = dsk.plot.loss_curve(scan).lines[0].get_ydata()
    np.testing.assert_allclose(losses, dsk.loss_curve(scan, random_state=0))
    drawn = dsk.plot.spectrum(scan).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.abs(scan.sketch.values))
    assert dsk.plot.density(scan).collections[0].get_array().sum() > 90_000


def test_components_are_maps_with_the_mask(rng):
    cube = xr.DataArray(rng.normal(size=(30, 4, 6)), dims=("time", "y", "x"))
    cube[:, 0, 0] = np.nan
    model = dsk.PCA(2).fit(cube)
    image = dsk.plot.components(model).axes[1].collections[0].get_array()
    np.testing.assert_allclose(image.filled(np.nan), model.to_xarray()["components"][1])


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


def meshes(figure):
    return [ax.collections[0] for ax in figure.axes if ax.get_title()]


def test_every_variable_is_mapped_and_what_is_left_out_is_noted(rng):
    values = rng.normal(size=(200, 2, 3, 4))
    cube = xr.Dataset(
        {"warm": (("t", "y", "x"), 280 + values[:, 0]), "deep": (("t", "level", "y", "x"), values)}
    )
    model = dsk.KMeans(7, random_state=0).fit(cube)
    figure = dsk.plot.components(model)
    assert "6 of 7 centres" in texts(figure) and "Only level = 0" in texts(figure)
    warm, anomalies = meshes(figure)[0], meshes(figure)[6]
    assert len(meshes(figure)) == 12
    np.testing.assert_allclose(anomalies.get_array().ravel(), model.cluster_centers_[0, 12:24])
    assert warm.norm.vmin > 270 and warm.cmap.name == "viridis"
    assert anomalies.norm.vmin == -anomalies.norm.vmax and anomalies.cmap.name == "RdBu_r"
    figure = dsk.plot.components(model, variable="warm", most=7)
    assert len(meshes(figure)) == 7 and "drawn" not in texts(figure)


def test_coupled_modes_are_drawn_for_both_fields(rng):
    X, Y = (xr.DataArray(rng.normal(size=(90, 2, d)), dims=("t", "y", "x")) for d in (3, 4))
    model = dsk.CCA(2, maximize="covariance").fit(X, Y)
    drawn = meshes(dsk.plot.components(model))[3].get_array()
    np.testing.assert_allclose(drawn.ravel(), model.y_loadings_[:, 1])


def test_of_many_named_columns_the_strongest_are_named(rng):
    frame = pd.DataFrame(rng.normal(size=(300, 40))).add_prefix("gene")
    frame["gene17"] *= 9
    figure = dsk.plot.components(dsk.PCA(1).fit(frame))
    assert figure.axes[0].get_yticklabels()[-1].get_text() == "gene17"
    assert "12 of 40 columns" in texts(figure)


def test_scree_has_the_shares_and_their_errors(rng):
    rows = rng.normal(size=(400, 3)) * [3, 2, 1]
    model = dsk.PCA(2).fit(rows)
    line, _, (bars,) = dsk.plot.scree(model).containers[0]
    np.testing.assert_allclose(
        line.get_ydata().astype(float), 100 * model.explained_variance_ratio_
    )
    halves = [(top - bottom) / 2 for (_, bottom), (_, top) in bars.get_segments()]
    np.testing.assert_allclose(
        halves, 100 * model.explained_variance_ratio_ * (2 / 400) ** 0.5, 0.2
    )
    assert "no errors" in dsk.plot.scree(dsk.PCA(2).fit(model.sketch_)).get_title()


def test_outliers_do_not_blank_the_density(rng):
    rows = rng.normal(size=(5000, 3)) + [8, 0, 0] * rng.integers(2, size=(5000, 1))
    rows[:25] = rng.normal(0, 5000, (25, 3))
    ax = dsk.plot.density(dsk.KMeans(6, random_state=0).fit(rows))
    assert 8 < np.ptp(ax.get_xlim()) < 60 and np.ptp(ax.get_ylim()) < 30
    assert "Beyond the axes" in ax.get_title() and "centres" in ax.get_title()


SLOW = """
import time, numpy as np, dask.array as da, dask_sketch as dsk
rows = da.random.random((1000, 2), chunks=(50, 2))
slow = rows.map_blocks(lambda chunk: time.sleep(0.2) or chunk, meta=np.empty((0, 0)))
dsk.sketch(slow)
"""


@pytest.mark.slow
def test_progress_shows_on_a_terminal_and_not_in_a_pipe():
    command, environment = [sys.executable, "-c", SLOW], os.environ | {"DASK_NUM_WORKERS": "2"}
    piped = subprocess.run(command, capture_output=True, check=True, env=environment)
    assert piped.stdout == b""
    assert b"sketching" not in piped.stderr
    ours, theirs = pty.openpty()
    subprocess.run(command, stderr=theirs, check=True, env=environment)
    assert b"sketching" in os.read(ours, 2**16)


@pytest.mark.parametrize(("stem", "slant"), [("x", 0), ("ocean_proximity=NEAR OCEAN ", 45)])
def test_names_that_would_overlap_are_slanted(rng, stem, slant):
    table = pd.DataFrame(rng.normal(size=(100, 7))).add_prefix(stem)
    figure = dsk.plot.components(dsk.PCA(2).fit(table))
    figure.canvas.draw()
    assert [label.get_rotation() for label in figure.axes[0].get_xticklabels()] == [slant] * 7
