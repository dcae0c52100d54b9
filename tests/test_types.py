"""What a type checker makes of a user's script, and what the import costs for it."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import dask_sketch as dsk
from dask_sketch import typing
from dask_sketch.features.design import RADII
from dask_sketch.features.operators import OPERATORS
from dask_sketch.features.sampling import SCHEMES
from dask_sketch.similarity.metrics import METRICS
from dask_sketch.store import kinds

# Each line ends with the error that it must get, if any.
SCRIPT = """
from pathlib import Path
from typing import Any, assert_type
import numpy as np
from dask.delayed import Delayed
import dask_sketch as dsk

rows = np.eye(4)
assert_type(dsk.sketch(rows, 2), dsk.Sketch)
assert_type(dsk.sketch(Path("archive.zarr"), kind="cells") + dsk.sketch("a.zarr"), dsk.Sketch)
assert_type(dsk.sketch(rows, by="site", privacy=dsk.Privacy(1.0)), dict[Any, dsk.Sketch])
assert_type(dsk.sketch([[1.0, 2.0]], compute=False), Delayed)
assert_type(dsk.KMeans(3).fit(dsk.sketch(rows)), dsk.KMeans)
assert_type(dsk.KMeans(3).fit(rows).inertia_, float)
assert_type(dsk.plan(1000, 2, 2, 1.0).feasible, bool)
dsk.KMeanz(3)  # attr-defined
dsk.plot.spectra  # attr-defined
dsk.KMeans(3, metric="cosin")  # arg-type
dsk.PCA(2).fit(3.5)  # arg-type
dsk.sketch(rows, kind="cell")  # call-overload
dsk.sketch(rows, standardise=True)  # call-overload
"""

# Other libraries are left unread, which takes the check from a minute to some seconds.
CONFIGURATION = """
[mypy]
follow_imports = skip
ignore_missing_imports = True
[mypy-dask_sketch.*,dask.delayed]
follow_imports = silent
"""


@pytest.mark.slow
def test_mypy_finds_real_types_and_mistakes(tmp_path):
    script = SCRIPT + "".join(f"reveal_type(dsk.{name})\n" for name in dsk.__all__)
    (tmp_path / "user.py").write_text(script)
    (tmp_path / "mypy.ini").write_text(CONFIGURATION)
    options = ["--config-file", tmp_path / "mypy.ini", "--cache-dir", tmp_path / "cache"]
    command = [sys.executable, "-m", "mypy", *options, tmp_path / "user.py"]
    said = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    lines = enumerate(script.splitlines(), 1)
    expected = {(str(number), line.split("# ")[1]) for number, line in lines if "# " in line}
    found = set(re.findall(r":(\d+): error: .*\[([a-z-]+)\]$", said.stdout, re.M))
    assert found == expected, said.stdout + said.stderr
    revealed = re.findall(r'Revealed type is "(.*)"', said.stdout)
    assert len(revealed) == len(dsk.__all__) and "Any" not in revealed


@pytest.mark.parametrize(
    ("alias", "accepted"),
    [
        (typing.Kind, kinds.members("features")),
        (typing.OperatorName, OPERATORS),
        (typing.Radii, RADII),
        (typing.SamplingScheme, SCHEMES),
        (typing.Similarity, METRICS),
    ],
)
def test_literals_list_what_is_accepted(alias, accepted):
    assert set(get_args(alias)) == set(accepted)


def test_the_import_is_lazy_and_its_hook_leaves_once_xarray_is_there():
    code = """
import sys
before = list(sys.meta_path)
import dask_sketch
assert not {"numpy", "xarray", "dask"} & set(sys.modules)
(hook,) = [finder for finder in sys.meta_path if finder not in before]
import xarray
assert hook not in sys.meta_path and hasattr(xarray.DataArray, "sketch")
"""
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)
