"""The examples in the docstrings run, and print what they say."""

import doctest
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("dask_sketch/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
@pytest.mark.parametrize("name", MODULES)
def test_examples_run(name):
    plt.switch_backend("agg")
    failed, attempted = doctest.testmod(import_module(name))
    plt.close("all")
    assert attempted and not failed
