"""The manual's code runs, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dask_sketch as dsk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.M)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_filled(page):
    assert re.findall(r"<!-- ([\w-]+) -->\n(?!\|)", prose(page)) == []


def test_the_layers_are_listed_as_the_import_contract_has_them():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    first_section = (ROOT / "docs" / "architecture.md").read_text().partition("\n## ")[0]
    places = re.findall(r"^\| (`.*?) \|", first_section, re.M)
    assert [" | ".join(re.findall(r"`(\w+)", place)) for place in places] == layers


def test_the_reference_and_the_site_leave_nothing_out():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(listed) == sorted([*set(dsk.__all__) - {"plot"}, *dsk.plot.__all__])
    contents = (ROOT / "docs" / "index.md").read_text().splitlines()
    assert [page.name for page in PAGES[1:] if page.stem not in contents] == ["index.md"]
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
