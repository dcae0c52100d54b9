"""Memory and time as the data, the graph and the cluster grow."""

import json
import sys
import threading
import time
import warnings
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from unittest import mock

import cloudpickle
import dask.array as da
import numcodecs
import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import WORK, in_process, publish, race, run_parts, timed
from dask_sketch import engine
from dask_sketch.engine import tiling
from dask_sketch.features.sampling import Sampling
from dask_sketch.io.inputs import open_rows
from dask_sketch.sketching import passes

MB = 2**20
ARCHIVE_BYTES, WORKERS = 10**14, 1000


@contextmanager
def cluster(n_workers, **options):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=n_workers, **settings, **options) as running, Client(running) as c:
        dsk.sketch(generated(8 * 1000, 1000, 32))  # the workers import and load their kernels
        yield c


@contextmanager
def peak_memory(pids):
    """Gives a dict that ends up with each process's peak resident megabytes."""
    peaks, done = dict.fromkeys(pids, 0), threading.Event()

    def watch():
        while not done.wait(0.05):
            for pid in pids:
                peaks[pid] = max(peaks[pid], psutil.Process(pid).memory_info().rss // MB)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def worker_pids(client):
    return list(client.run(lambda: psutil.Process().pid).values())


def generated(n, chunk, d):
    return da.random.default_rng(0).random((n, d), dtype=np.float32, chunks=(chunk, d))


def ten_times_the_rows():
    sizes = 2_000_000, 20_000_000
    for n in sizes:
        datasets.archive(n)
    runs = [in_process("benchmarks.scaling", "--call", "sketch_an_archive", n) for n in sizes]
    (small, low), (large, high) = ((json.loads(output), peak) for output, peak in runs)
    return [
        ["Ten times the rows (2e6 to 2e7 × 32): time", f"{large / small:.1f}×"],
        ["The same: peak memory", f"{high / low:.2f}× ({high // MB} MB)"],
    ]


def beyond_memory():
    n, limit = 40_000_000, 600 * MB
    path = datasets.archive(n)
    with cluster(2, memory_limit=limit) as client:
        pids = worker_pids(client)
        with peak_memory(pids) as peaks:
            seconds, sketch = timed(lambda: dsk.sketch(path, k=16))
        assert sketch.n_samples == n and worker_pids(client) == pids
    name = f"A store {n * 128 / (2 * limit):.1f} times the memory limit of two workers"
    return [[name, f"{seconds:.1f} s, {max(peaks.values())} MB a worker"]]


def tiny_chunks(count):
    """A store of `count` chunks of 100 × 8, written on first use."""
    path = WORK / f"chunks-{count}.zarr"
    if not path.exists():
        draft, rng, codec = path.with_suffix(".draft"), np.random.default_rng(0), numcodecs.Zstd()
        options = {"chunks": (100, 8), "dtype": "f4", "compressors": codec, "zarr_format": 2}
        zarr.create_array(draft, shape=(100 * count, 8), overwrite=True, **options)
        for at in range(count):
            (draft / f"{at}.0").write_bytes(codec.encode(rng.standard_normal((100, 8), "f4")))
        draft.rename(path)
    return path


def sketch_tiny_chunks(count):
    """In a process of its own: the seconds, and the peak memory of driver and scheduler."""
    path, me = tiny_chunks(count), psutil.Process().pid
    with cluster(2), peak_memory([me]) as peaks:
        dsk.sketch(path)  # so that it is in the page cache
        seconds, sketch = timed(lambda: dsk.sketch(path))
    assert sketch.n_samples == 100 * count
    return seconds, peaks[me]


def many_chunks():
    (few, _), (many, peak) = (fresh("sketch_tiny_chunks", n) for n in (20_000, 200_000))
    return [
        ["200,000 chunks of 3 kB, on two workers", f"{many:.1f} s; driver and scheduler {peak} MB"],
        ["The same, against a tenth of the chunks", f"{many / few:.1f}× the time"],
    ]


def large_map():
    x = generated(10**7, 1000, 32)
    with cluster(2) as client, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        me, pids = psutil.Process().pid, worker_pids(client)
        with peak_memory([me, *pids]) as peaks:
            dsk.sketch(x, size=100_000, subsample=32)
    row = [f"{peaks.pop(me)} MB", f"{max(peaks.values())} MB"]
    publish("docs/scaling.md", "large-map", ["Driver and scheduler", "A worker"], [row])


def two_workers():
    x, seconds = generated(3 * 10**8, 10**6, 4), {}
    for n_workers in (1, 2):
        with cluster(n_workers):
            seconds[n_workers], sketch = timed(lambda: dsk.sketch(x))
        assert sketch.n_samples == len(x)
    found = f"{seconds[1]:.1f} s to {seconds[2]:.1f} s: {seconds[1] / seconds[2]:.2f}×"
    return [["3e8 generated rows × 4, from one worker to two", found]]


def as_if_on(n_workers):
    """A context in which graphs are cut for this many workers."""
    return mock.patch("dask_sketch.engine.run.count_threads", return_value=n_workers)


def cost_of_a_task():
    """The time and memory of driver and scheduler for each task, from tasks with little to do."""
    path, me = tiny_chunks(20_000), psutil.Process().pid
    with cluster(2), as_if_on(WORKERS), mock.patch.object(tiling, "_BLOCK_BYTES", 5 * 3200):
        n_tasks = len(engine.Reduction(open_rows(path), len, name="count").parts())
        before, start = psutil.Process().memory_info().rss // MB, time.process_time()
        with peak_memory([me]) as peaks:
            dsk.sketch(path, k=16)
        return (time.process_time() - start) / n_tasks, (peaks[me] - before) * MB / n_tasks


def cost_of_the_graph(chunk_bytes):
    """The tasks, seconds and bytes in the real graph for 100 TB, of a store with no chunk in it."""
    shape, chunks = (ARCHIVE_BYTES // 128, 32), (chunk_bytes // 128, 32)
    features, me = dsk.sketch(generated(1000, 1000, 32), k=16).features, psutil.Process().pid
    before = psutil.Process().memory_info().rss // MB
    with TemporaryDirectory() as path, as_if_on(WORKERS), peak_memory([me]) as peaks:
        zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4")
        start = time.process_time()
        rows, sketching = open_rows(path), passes.SketchReducer(features, Sampling())
        parts = passes.sketching_pass(rows, sketching).over(rows).parts()
        cloudpickle.dumps(engine.tree(parts, name="sketch"))
        seconds = time.process_time() - start
    return len(parts), seconds, max(peaks[me] - before, 0) * MB


def extrapolation():
    """What 100 TB would take, from one worker's rate and the scheduler's costs."""
    path = datasets.archive()
    with cluster(1):
        rate = 8e6 * 128 / race({"": lambda: dsk.sketch(path, k=16)}, rounds=2)[""]
    per_task, memory = fresh("cost_of_a_task")
    table = []
    for size in (16 * 10**6, 128 * 10**6, 10**9):
        n_tasks, seconds, held = fresh("cost_of_the_graph", size)
        table.append(
            [
                f"{size // 10**6:,} MB",
                f"{ARCHIVE_BYTES // size:,}",
                f"{n_tasks:,}",
                f"{ARCHIVE_BYTES / rate / WORKERS / 60:.1f} min",
                f"{(seconds + n_tasks * per_task) / 60:.1f} min",
                f"{(held + n_tasks * memory) / 1e9:.1f} GB",
            ]
        )
    costs = [
        ["One worker thread reads and sketches", f"{rate / 1e6:.0f} MB/s"],
        ["Driver and scheduler time for a task", f"{per_task * 1e3:.2f} ms"],
        ["Driver and scheduler memory for a task", f"{memory / 1e3:.0f} kB"],
    ]
    publish("docs/scaling.md", "costs", ["Cost", "Measured"], costs)
    header = ["Chunk", "Chunks", "Tasks", "Workers' time", "Scheduler's time", "Scheduler's memory"]
    publish("docs/scaling.md", "extrapolation", header, table)


def sketch_an_archive(n):
    path = datasets.archive(n)
    return race({"": lambda: dsk.sketch(path, k=16)}, rounds=3)[""]


def fresh(function, *arguments):
    """One of these functions, in a new process, whose memory has never been larger."""
    return json.loads(in_process("benchmarks.scaling", "--call", function, *arguments)[0])


def growth():
    cases = ten_times_the_rows, beyond_memory, many_chunks, two_workers
    table = [row for case in cases for row in case()]
    publish("docs/scaling.md", "scaling", ["Case", "Measured"], table)


def main():
    match sys.argv[1:]:
        case ["--call", function, *numbers]:
            print(json.dumps(globals()[function](*map(int, numbers))))
        case names:
            run_parts([extrapolation, growth, large_map], names)


if __name__ == "__main__":
    main()
