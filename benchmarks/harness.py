"""Timing, and writing results into the docs."""

import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
WORK = Path(os.environ.get("DASK_SKETCH_BENCH_WORK", ROOT / "benchmarks" / ".work"))
# Holds numba, OpenBLAS and NumPy alike to AVX2. NumPy's names for the features changed in 2.4.
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"
    if np.lib.NumpyVersion(np.__version__) >= "2.4.0"
    else "AVX512F AVX512CD AVX512_SKX AVX512_CLX AVX512_CNL AVX512_ICL AVX512_SPR",
}
_REPORT_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print("\\n", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, end="")
"""


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def race(entries: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each entry's median seconds. They take turns, after one call each to warm up."""
    times: dict[str, list[float]] = {name: [] for name in entries}
    for _ in range(rounds + 1):
        for name, function in entries.items():
            times[name].append(timed(function)[0])
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def remembered(name: str, compute: Callable[[], float]) -> float:
    """A peer's figure that is slow to get and is not a timing. It is kept for the next run."""
    path = WORK / f"{name}.txt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(repr(compute()))
    return float(path.read_text())


def in_process(module: str, *arguments: object) -> tuple[str, int]:
    """Run `python -m module` afresh: its output, and its peak resident memory in bytes."""
    # A process starts with its parent's peak, so a small one stands between this one and it.
    command = [sys.executable, "-c", _REPORT_PEAK, sys.executable, "-m", module]
    done = subprocess.run(
        [*command, *map(str, arguments)], stdout=subprocess.PIPE, text=True, cwd=ROOT, check=True
    )
    output, _, peak = done.stdout.rpartition("\n")
    return output, int(peak) * (1 if sys.platform == "darwin" else 1024)


def workers_peak(client: Any) -> int:
    """The most resident memory that any living worker has held, in bytes. It needs Linux."""

    # `getrusage` would include the peak of the process that started the worker.
    def peak() -> int:
        status = Path("/proc/self/status").read_text()
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])

    return max(client.run(peak).values())


def show(name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Print a table, and give its Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    return table


def machine() -> str:
    """The cores that this process runs on, and the widest vectors that our kernels use there."""
    from dask_sketch.kernels.jit import has_feature

    details = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    name = re.sub(r"\((R|TM)\)| Processor| CPU", "", names[0]) if names else platform.machine()
    for feature, vectors in (("avx512f", "AVX-512"), ("avx2", "AVX2")):
        if has_feature(feature):
            return f"{os.cpu_count()} cores of {name}, using {vectors}"
    return f"{os.cpu_count()} cores of {name}"


def publish(page: str, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table, and put it between `<!-- name -->` and `<!-- /name -->` in `page`."""
    table = f"{show(name, header, rows)}\n*Measured on {machine()}.*\n"
    path = ROOT / page
    pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- /{re.escape(name)} -->)", re.S)
    text, count = pattern.subn(lambda found: found[1] + table + found[2], path.read_text())
    if count != 1:
        raise LookupError(f"{page} needs one pair of <!-- {name} --> markers.")
    path.write_text(text)


def run_parts(parts: Sequence[Callable[[], None]], names: Sequence[str]) -> None:
    """Run the parts that are named, or all if none is. One whose data is absent is skipped."""
    for part in parts:
        if not names or part.__name__ in names:
            try:
                part()
            except FileNotFoundError as error:
                print(f"Skipping {part.__name__}: {error}")
