"""Start-up: the command line's help, and compiling the kernels on a first run.

`python -m benchmarks.startup first` runs one part alone; so do `usage` and `warmed`.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import zarr

from benchmarks.datasets import gaussians
from benchmarks.harness import publish, race, run_parts, timed

COMMAND = Path(sys.executable).with_name("dask-sketch")
PAGE, HEADER = "docs/performance.md", ["", "First, seconds", "Later", "Ratio"]


def run(*command, **environment):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run(command, env=os.environ | environment, check=True, **quiet)


def first_and_later(*command, warm=None):
    """The seconds that `command` takes with an empty cache, or one just warmed, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        if warm:
            run(COMMAND, "warm", warm, NUMBA_CACHE_DIR=cache)
        return [timed(partial(run, COMMAND, *command, NUMBA_CACHE_DIR=cache))[0] for _ in range(2)]


def usage():
    seconds = race(
        {
            "help": partial(run, COMMAND, "--help"),
            "dask": partial(run, sys.executable, "-c", "import dask.array"),
        }
    )
    share = seconds["help"] / seconds["dask"]
    row = [f"{seconds['help']:.2f}", f"{share:.2f}×"]
    publish(PAGE, "help", ["Seconds", "Against `import dask.array`"], [row])


def fit_times(model, rounds=1, warm=None):
    """A row of a table: the median seconds of a first fit and of a later one, and their ratio."""
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/rows.zarr"
        rows = gaussians(400_000, 16, 32, 0).astype("f4")
        zarr.create_array(store, data=rows, chunks=(50_000, 32))
        pairs = [first_and_later("fit", model, store, "-k16", warm=warm) for _ in range(rounds)]
    cold, later = map(statistics.median, zip(*pairs, strict=True))
    return [f"`fit {model}`", f"{cold:.1f}", f"{later:.1f}", f"{cold / later:.2f}×"]


def first():
    publish(PAGE, "startup", HEADER, [fit_times("kmeans", rounds=3), fit_times("pca")])


def warmed():
    publish(PAGE, "warmed", HEADER, [fit_times("kmeans", warm="kmeans")])


def main(*parts):
    run_parts([usage, first, warmed], parts)


if __name__ == "__main__":
    main(*sys.argv[1:])
