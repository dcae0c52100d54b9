"""Memory and time as the data, the graph and the cluster grow."""

import json
import sys
import threading
import time
import warnings
from contextlib import contextmanager

import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import in_process, publish, race, timed

MB = 2**20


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
    runs = [in_process("benchmarks.scaling", datasets.archive(n)) for n in (2_000_000, 20_000_000)]
    (small, low), (large, high) = ((json.loads(output), peak) for output, peak in runs)
    return [
        ["Ten times the rows (2e6 to 2e7 × 32): time", f"{large / small:.1f}×", "≤ 11×"],
        ["The same: peak memory", f"{high / low:.2f}× ({high // MB} MB)", "< 1.2×"],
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
    return [[name, f"{seconds:.1f} s, {max(peaks.values())} MB a worker", "completes"]]


def many_chunks():
    table = []
    with cluster(2) as client, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        me, pids = psutil.Process().pid, worker_pids(client)
        for chunks in (1_000, 10_000):
            x = generated(chunks * 1000, 1000, 32)
            with peak_memory([me, *pids]) as peaks:
                seconds, _ = timed(lambda x=x: dsk.sketch(x, size=100_000, subsample=32))
            found = (
                f"{seconds / chunks * 1e3:.1f} ms a chunk; driver and scheduler {peaks.pop(me)} "
                f"MB, {max(peaks.values())} MB a worker"
            )
            table.append([f"{chunks:,} small chunks, m = 1e5", found, "no large-graph warning"])
    return table


def a_billion_rows():
    x, seconds = generated(10**9, 10**6, 4), {}
    for n_workers in (1, 2):
        with cluster(n_workers):
            seconds[n_workers], sketch = timed(lambda: dsk.sketch(x))
        assert sketch.n_samples == len(x)
    found = f"{seconds[1]:.0f} s to {seconds[2]:.0f} s: {seconds[1] / seconds[2]:.2f}×"
    return [["1e9 generated rows × 4, from one worker to two", found, "1.8×"]]


def extrapolation():
    """What 100 TB would take, from one worker's rate and the scheduler's cost for a chunk."""
    path, chunks = datasets.archive(), 4_000
    with cluster(1):
        rate = 8e6 * 128 / race({"": lambda: dsk.sketch(path, k=16)}, rounds=2)[""]
        me, before = psutil.Process().pid, psutil.Process().memory_info().rss // MB
        with peak_memory([me]) as peaks:
            start = time.process_time()
            dsk.sketch(generated(chunks * 10, 10, 32), k=16)
            per_chunk = (time.process_time() - start) / chunks
    memory = (peaks[me] - before) * MB / chunks
    table = [
        [
            f"{size // 10**6:,} MB",
            f"{(count := 10**14 // size):,}",
            f"{1e14 / rate / 1000 / 60:.1f} min",
            f"{count * per_chunk / 60:.1f} min",
            f"{count * memory / 1e9:.0f} GB",
        ]
        for size in (16 * 10**6, 128 * 10**6, 10**9)
    ]
    costs = [
        ["One worker thread reads and sketches", f"{rate / 1e6:.0f} MB/s"],
        ["Driver and scheduler time for a chunk", f"{per_chunk * 1e3:.2f} ms"],
        ["Driver and scheduler memory for a chunk", f"{memory / 1e3:.0f} kB"],
    ]
    publish("docs/scaling.md", "costs", ["Cost", "Measured"], costs)
    header = ["Chunk", "Chunks", "Workers' time", "Scheduler's time", "Scheduler's memory"]
    publish("docs/scaling.md", "extrapolation", header, table)


def main():
    extrapolation()  # first, while this process's memory has never been larger
    table = ten_times_the_rows() + beyond_memory() + many_chunks() + a_billion_rows()
    publish("docs/scaling.md", "scaling", ["Case", "Measured", "Target"], table)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(race({"": lambda: dsk.sketch(sys.argv[1], k=16)}, rounds=3)[""])
    else:
        main()
