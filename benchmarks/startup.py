"""Start-up: the command line's help, and compiling the kernels on a first run."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import publish, race, timed

FIT = """
import numpy, dask_sketch
rows = numpy.random.default_rng(0).normal(size=(2000, 16)).astype("f4")
dask_sketch.KMeans(4).fit(rows)
"""


def run(*command, **environment):
    subprocess.run(command, env=os.environ | environment, stdout=subprocess.DEVNULL, check=True)


def main():
    seconds = race(
        {
            "help": partial(run, Path(sys.executable).with_name("dask-sketch"), "--help"),
            "dask": partial(run, sys.executable, "-c", "import dask.array"),
        }
    )
    with tempfile.TemporaryDirectory() as cache:
        fit = partial(run, sys.executable, "-c", FIT, NUMBA_CACHE_DIR=cache)
        first, later = timed(fit)[0], timed(fit)[0]
    share = seconds["help"] / seconds["dask"]
    table = [
        ["`dask-sketch --help`", f"{seconds['help']:.2f} s: {share:.2f}× `import dask.array`"],
        ["A new process that imports, and fits a small `KMeans`", f"{later:.1f} s"],
        ["Compiling, on top of that, the first time only", f"{first - later:.1f} s"],
    ]
    publish("docs/performance.md", "startup", ["", "Measured"], table)


if __name__ == "__main__":
    main()
