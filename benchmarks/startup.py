"""Start-up: the command line's help, and compiling the kernels on a first run."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import zarr

from benchmarks.datasets import gaussians
from benchmarks.harness import publish, race, timed

COMMAND = Path(sys.executable).with_name("dask-sketch")


def run(*command, **environment):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run(command, env=os.environ | environment, check=True, **quiet)


def first_and_later(*command, warm=None):
    """The seconds that `command` takes with an empty cache, or one just warmed, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        if warm:
            run(COMMAND, "warm", warm, NUMBA_CACHE_DIR=cache)
        return [timed(partial(run, COMMAND, *command, NUMBA_CACHE_DIR=cache))[0] for _ in range(2)]


def main():
    seconds = race(
        {
            "help": partial(run, COMMAND, "--help"),
            "dask": partial(run, sys.executable, "-c", "import dask.array"),
        }
    )
    share = seconds["help"] / seconds["dask"]
    row = [f"{seconds['help']:.2f}", f"{share:.2f}×"]
    publish("docs/performance.md", "help", ["Seconds", "Against `import dask.array`"], [row])

    table = []
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/rows.zarr"
        zarr.create_array(
            store, data=gaussians(400_000, 16, 32, 0).astype("f4"), chunks=(50_000, 32)
        )
        for model, warm, rounds in ("kmeans", None, 3), ("pca", None, 1), ("kmeans", "kmeans", 1):
            pairs = [first_and_later("fit", model, store, "-k16", warm=warm) for _ in range(rounds)]
            first, later = map(statistics.median, zip(*pairs, strict=True))
            title = f"`fit {model}`" + (f", after `warm {warm}`" if warm else "")
            table.append([title, f"{first:.1f}", f"{later:.1f}", f"{first / later:.2f}×"])
    publish("docs/performance.md", "startup", ["", "First, seconds", "Later", "Ratio"], table)


if __name__ == "__main__":
    main()
