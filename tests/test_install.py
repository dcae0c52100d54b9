import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout_with_nowhere_to_cache(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, tmp_path / "site"], check=True)
    # Permissions do not stop root, but a file in place of each cache folder does.
    (tmp_path / "site/dask_sketch/kernels/__pycache__").touch()
    code = """
import numpy, dask_sketch
from dask_sketch.kernels.accumulate import accumulate
print(dask_sketch.sketch(numpy.eye(3), 2).n_samples, len(accumulate.signatures))
print(dask_sketch.__file__)
"""
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment |= {"PYTHONPATH": str(tmp_path / "site"), "XDG_CACHE_HOME": str(wheel)}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert output.decode().split() == ["3", "1", str(tmp_path / "site/dask_sketch/__init__.py")]
