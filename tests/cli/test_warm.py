import gc
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from dask_sketch.cli import main
from dask_sketch.kernels import jit


@pytest.mark.slow
def test_a_job_compiles_nothing_once_warmed(tmp_path, rng):
    def run(*arguments):
        command = [sys.executable, "-m", "dask_sketch", *arguments, "--json"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return json.loads(subprocess.check_output(command, env=environment))

    assert run("warm", "pca")["cache"].startswith(str(tmp_path / "cache"))
    cached = sorted(tmp_path.rglob("*.nbc"))
    np.save(tmp_path / "rows.npy", rng.integers(0, 4000, (3000, 10), np.uint16))
    assert run("fit", "pca", str(tmp_path / "rows.npy"), "-k2")["n_samples"] == 3000
    assert sorted(tmp_path.rglob("*.nbc")) == cached != []
    assert not any(
        path.name.startswith("accumulate") for path in cached
    )  # which PCA has no use for


def test_an_unknown_job_is_refused():
    result = CliRunner().invoke(main, ["warm", "kmean"])
    assert result.exit_code == 2
    assert "kmeans" in result.output


def test_the_cache_key_follows_a_kernels_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    (tmp_path / "top.py").write_text("from dask_sketch.kernels import absent, middle\n")
    (tmp_path / "middle.py").write_text("from dask_sketch.kernels.leaf import (\n    A,\n)\n")
    keys = set()
    for text in "A = 1", "A = 2":
        (tmp_path / "leaf.py").write_text(text)
        jit._digest.cache_clear()
        keys.add(jit._digest("top"))
    jit._digest.cache_clear()
    assert len(keys) == 2


def test_the_collector_runs_again_after_compiling():
    def double(value):
        return 2 * value

    double.__module__ = "dask_sketch.kernels.example"
    assert jit.numba.njit(double)(2) == 4
    assert gc.isenabled()
