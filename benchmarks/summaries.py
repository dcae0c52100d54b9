"""The summaries' errors and speed, and `lstsq`, beside other libraries."""

import multiprocessing
import sys
import tempfile
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import zarr
from threadpoolctl import threadpool_limits

import dask_sketch as dsk
from benchmarks.harness import WORK, publish, race, timed

PAGE = "docs/hashing-methods.md"
N = 10**6


def through_a_file(make, items):
    with tempfile.TemporaryDirectory() as folder:
        half = len(items) // 2
        (make().fit(items[:half]) + make().fit(items[half:])).save(f"{folder}/summary.zarr")
        return dsk.load(f"{folder}/summary.zarr")


def bit_vectors(flips):
    """The same million vectors each time, with `flips` random bits of each turned over."""

    def chunk(block_id):
        rng = np.random.default_rng(block_id[0])
        bits = np.unpackbits(rng.integers(256, size=(N // 20, 128), dtype="u1"), axis=1)
        for band in range(flips):
            bits[np.arange(len(bits)), 60 * band + rng.integers(60, size=len(bits))] ^= 1
        return bits.view(bool)

    return da.map_blocks(chunk, chunks=((N // 20,) * 20, (1024,)), meta=np.empty((0, 0), bool))


def errors():
    rows = []

    def add_filter(name, seen, present, absent):
        missed, rate = dask.compute((~seen.contains(present)).sum(), seen.contains(absent).mean())
        measured = f"{rate:.3%} false positives, {missed} false negatives"
        rows.append([name, f"{seen.nbytes:,}", "1% false positives", measured])

    for kind in (dsk.BloomFilter, dsk.CuckooFilter):
        seen = through_a_file(partial(kind, N), np.arange(N))
        add_filter(kind.__name__, seen, np.arange(N), np.arange(N, 2 * N))
    seen = through_a_file(partial(dsk.HammingFilter, N, radius=8), bit_vectors(0))
    add_filter("HammingFilter", seen, bit_vectors(8), bit_vectors(17))

    items = np.random.default_rng(0).zipf(1.1, N)
    values, truth = np.unique(items, return_counts=True)
    counts = through_a_file(dsk.CountMin, items)
    excess = counts.count(values) - truth
    missed = len(set(values[truth >= N * counts.error]) - set(counts.heavy_hitters()["value"]))
    measured = f"{excess.min()} to {excess.max()} too high, {missed} heavy hitters missed"
    rows.append(["CountMin", f"{counts.nbytes:,}", f"{counts.error_bound_:,} too high", measured])
    for kind, true in ((dsk.DistinctCount, len(values)), (dsk.SecondMoment, truth @ truth)):
        found = [through_a_file(partial(kind, random_state=seed), items) for seed in range(50)]
        worst = max(abs(summary.estimate_ / true - 1) for summary in found)
        size, bound = f"{found[0].nbytes:,}", f"{found[0].error:.0%} off"
        rows.append([kind.__name__, size, bound, f"{worst:.2%} off, the worst of 50 seeds"])
    publish(PAGE, "summary-errors", ["Summary", "Bytes", "Bound", "Measured"], rows)


def integers():
    """A zarr array of 10⁸ integers below 5 × 10⁷, written once, and how many are distinct."""
    path = WORK / "integers.zarr"
    if not path.exists():
        draft, rng, seen = (
            path.with_suffix(".draft"),
            np.random.default_rng(0),
            np.zeros(50 * N, bool),
        )
        array = zarr.create_array(draft, shape=100 * N, chunks=(N,), dtype="i8", overwrite=True)
        for start in range(0, 100 * N, 10 * N):
            array[start : start + 10 * N] = values = rng.integers(len(seen), size=10 * N)
            seen[values] = True
        array.attrs["distinct"] = int(seen.sum())
        draft.rename(path)
    return path, zarr.open_array(path, mode="r").attrs["distinct"]


def one_by_one(update, items):
    deque(map(update, items), maxlen=0)


def apache_part(path, starts):
    import datasketches

    array, part = zarr.open_array(path, mode="r"), datasketches.hll_sketch(17, datasketches.HLL_8)
    for start in starts:
        one_by_one(part.update, array[start : start + N].tolist())
    return part.serialize_compact()


def apache_count(pool, path, n_items):
    import datasketches

    union, starts = datasketches.hll_union(17), range(0, n_items, N)
    for part in pool.map(partial(apache_part, path), [starts[::2], starts[1::2]]):
        union.update(datasketches.hll_sketch.deserialize(part))
    return union.get_estimate()


def distinct():
    path, truth = integers()
    x = da.from_zarr(path)
    entries = {
        "`x.sum()`": lambda: x.sum().compute(),
        "`DistinctCount`": lambda: dsk.DistinctCount().fit(x).estimate_,
    }
    results = {name: (took, entries[name]()) for name, took in race(entries).items()}
    results["dask `nunique_approx`"] = timed(dd.from_dask_array(x).nunique_approx().compute)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        apache_count(pool, path, 2 * N)
        results["Apache DataSketches"] = timed(partial(apache_count, pool, path, len(x)))
    floor = results["`x.sum()`"][0]
    rows = [
        [name, f"{took:.2f}", f"{took / floor:.2f}", f"{found / truth - 1:+.2%}" if i else ""]
        for i, (name, (took, found)) in enumerate(results.items())
    ]
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        raw = zarr.create_array(folder, shape=x.shape, chunks=(N,), dtype="i8", compressors=None)
        x.store(raw, lock=False)
        x = da.from_zarr(raw)
        floor, took = race(entries).values()
    rows.append(["`DistinctCount`, uncompressed store", f"{took:.2f}", f"{took / floor:.2f}", ""])
    publish(PAGE, "summary-distinct", ["Method", "Seconds", "× `x.sum()`", "Error"], rows)


def least_squares():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(100, 100)))[0]
    A = rng.standard_normal((N, 100)) @ (np.logspace(0, -8, 100)[:, np.newaxis] * turn)
    b = A @ rng.normal(size=100) + 1e-3 * rng.normal(size=N)
    lapack_seconds, (best, *_) = timed(lambda: np.linalg.lstsq(A, b, rcond=1e-15))
    least = np.linalg.norm(A @ best - b)
    lazy, target = dask.persist(
        da.from_array(A, (N // 40, 100), name=False), da.from_array(b, N // 40)
    )

    def with_dask(seed):
        with threadpool_limits(1):  # dask supplies the threads
            return da.linalg.lstsq(lazy, target)[0].compute()

    rows = []
    for name, solve, runs in [
        ("`lstsq`", lambda seed: dsk.lstsq(lazy, target, random_state=seed), 5),
        (
            "`lstsq(precondition=True)`",
            lambda seed: dsk.lstsq(lazy, target, precondition=True, random_state=seed),
            5,
        ),
        ("`dask.array.linalg.lstsq`", with_dask, 3),
    ]:
        seconds, solutions = zip(
            *(timed(partial(solve, seed)) for seed in range(runs)), strict=True
        )
        worst = max((np.linalg.norm(A @ x - b) / least - 1 for x in solutions), key=abs)
        rows.append([name, f"{np.median(seconds):.2f}", f"{worst:.1e}"])
    rows.append(["`numpy.linalg.lstsq` (LAPACK)", f"{lapack_seconds:.2f}", "0"])
    publish(PAGE, "summary-lstsq", ["Method", "Seconds", "Residual / LAPACK's − 1"], rows)


def peers():
    import abloom
    import datasketches
    import probables

    numbers = np.random.default_rng(0).integers(2**62, size=N)
    text = pd.Series(numbers).astype("string[pyarrow]")
    makers = [
        (partial(dsk.BloomFilter, N), "abloom"),
        (partial(dsk.CuckooFilter, N), "pyprobables"),
        (dsk.DistinctCount, "Apache DataSketches"),
        (dsk.CountMin, "Apache DataSketches"),
    ]
    others = [
        lambda items: abloom.BloomFilter(N, 0.01, serializable=True).update(items),
        lambda items: one_by_one(probables.CuckooFilter(len(items) // 3).add, items),
        lambda items: one_by_one(datasketches.hll_sketch(17, datasketches.HLL_8).update, items),
        lambda items: one_by_one(datasketches.count_min_sketch(5, 2719).update, items),
    ]
    rows = []
    for (make, peer), other in zip(makers, others, strict=True):
        for label, items in (("integers", numbers), ("text", text)):
            # pyprobables is pure Python, and takes only text.
            listed = text[: N // 50].tolist() if peer == "pyprobables" else items.tolist()
            if peer == "pyprobables" and label != "text":
                continue
            entries = {"ours": partial(make().fit, items), "theirs": partial(other, listed)}
            with dask.config.set(scheduler="synchronous"):
                took = race(entries, rounds=3)
            ours, theirs = took["ours"] * 1e9 / N, took["theirs"] * 1e9 / len(listed)
            rows.append([type(make()).__name__, label, f"{ours:.1f}", peer, f"{theirs:,.1f}"])
    publish(PAGE, "summary-peers", ["Summary", "Items", "ns", "Library", "ns"], rows)


def main(names=()):
    for part in (errors, distinct, least_squares, peers):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
