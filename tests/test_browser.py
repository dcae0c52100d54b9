"""The example notebooks, and what a person sees of them and of the dashboard."""

import os
import shutil
import threading
import time
from functools import cache
from pathlib import Path

import dask.array as da
import nbconvert
import nbformat
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import dask_sketch as dsk
from dask_sketch.scanning import report

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"
SCREENSHOTS = os.environ.get("DASK_SKETCH_SCREENSHOTS")  # a folder, to look at them
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

# Bokeh draws on a canvas, so the names are read from the data that it draws.
TASK_NAMES = """() => (window.Bokeh?.documents ?? []).flatMap(
    document => [...document.all_models].flatMap(model => [...(model.data?.name ?? [])]))"""


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1200, "height": 800})
        page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
        yield page
        browser.close()


def screenshot(page, name):
    if SCREENSHOTS:
        page.screenshot(path=Path(SCREENSHOTS) / f"{name}.png", full_page=True)


@cache
def executed(name):
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    nbconvert.preprocessors.ExecutePreprocessor(timeout=600).preprocess(notebook)
    return notebook


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.ipynb")))
def test_example_runs_and_draws(name):
    outputs = [output for cell in executed(name).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    warned = [output.text for output in outputs if "SketchWarning" in output.get("text", "")]
    assert all("Skipped" in text for text in warned)


def brightness(colour):
    return np.mean([float(part) for part in colour.strip("rgba()").split(",")[:3]])


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_reprs_are_legible_in_a_notebook(page, theme):
    html, _ = nbconvert.HTMLExporter(theme=theme).from_notebook_node(executed("private-sites"))
    page.set_content(html)
    cards = page.locator(".dask-sketch")
    titles = [card.locator("b").inner_text() for card in cards.all()]
    assert titles == ["Plan", "Ledger", "Receipt", "Sketch", "KMeans"]
    assert "private with ε = 1, δ = 1e-06" in cards.last.inner_text()
    ink = cards.last.locator("td").first.evaluate("cell => getComputedStyle(cell).color")
    paper = page.evaluate("getComputedStyle(document.body).backgroundColor")
    assert abs(brightness(ink) - brightness(paper)) > 150
    screenshot(page, f"notebook-{theme}")


def test_a_scans_report_draws_and_keeps_names_as_text(page, rng):
    name = "<img src=x onerror=alert(1)> $x$"
    table = pd.DataFrame({name: rng.normal(size=200), "b": 1.0, "<i>": "<script>", "by": "<u>"})
    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 500, "height": 800})
    page.set_content(report.page(dsk.scan(table, by="by")))
    assert all(text in page.inner_text("body") for text in (name, "<i>", "<script>", "<u>"))
    assert page.locator("img, script, i, u").count() == 0
    assert page.locator("svg path").first.bounding_box()["width"] > 100
    assert brightness(page.locator("td").first.evaluate("c => getComputedStyle(c).color")) > 200
    assert page.evaluate("document.documentElement.scrollWidth") <= 500
    screenshot(page, "scan")


def test_the_dashboard_names_the_tasks(page, client, blobs, tmp_path):
    def read(chunk, block_id=None):
        while block_id[0] == 30 and not (tmp_path / "seen").exists():
            time.sleep(0.05)  # keeps the sketch running until the page has been read
        return chunk

    lazy = da.from_array(blobs[0], (100, 5)).map_blocks(read, meta=np.empty((0, 0)), name="read")
    features, results = dsk.sketch(blobs[0], 4).features, []
    running = threading.Thread(target=lambda: results.append(dsk.sketch(lazy, features=features)))
    page.goto(client.dashboard_link)
    running.start()
    try:
        page.wait_for_function(f"({TASK_NAMES})().includes('sketch-merge')", timeout=120_000)
        names = page.evaluate(TASK_NAMES)
        page.wait_for_timeout(3000 if SCREENSHOTS else 0)
        screenshot(page, "dashboard")
    finally:
        (tmp_path / "seen").touch()
        running.join()
    assert any(name.endswith("sketch") for name in names)
    assert results[0].n_samples == 6000
    spans = client.run_on_scheduler(
        lambda dask_scheduler: list(dask_scheduler.extensions["spans"].spans_search_by_name)
    )
    assert ("dask-sketch sketching",) in spans
