"""Archives as they really are: shards, small chunks, remote stores, narrow integers and bands.

Each is timed beside dask's `x.sum()` in well-sized tasks. The parts are `archives`, `memory` and
`layouts`.
"""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import dask.array as da
import numcodecs
import numpy as np
import zarr
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import ROOT, WORK, in_process, publish, race, run_parts, timed

K = 16
LATENCY = 0.03
LZ4 = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
BANDS = ("band", "y", "x")
SHARDS = "64 int8 bands, 2 GiB in two shards with 4 MB inner chunks"
NARROW, NARROW_SUMS = "3e7 × 10 uint16, Blosc LZ4", [(500_000, 10), (2_000_000, 10)]


def stored(name, shape, dtype, chunks, *, bands=False, **options):
    """A zarr array of rows from `K` Gaussians, written on first use."""
    path = WORK / f"reads-{name}.zarr"
    if path.exists():
        return path
    rng, d = np.random.default_rng(0), shape[0 if bands else 1]
    centers = datasets.gaussian_centers(K, d, rng).astype("f4")
    values = np.empty((np.prod(shape) // d, d), dtype)
    for part in np.array_split(values, 32):
        rows = centers[rng.integers(K, size=len(part))] + rng.standard_normal(part.shape, "f4")
        part[:] = rows if dtype == "f4" else np.clip(3000 + 100 * rows, 0, 65535)
    draft = path.with_suffix(".part")
    zarr.create_array(
        draft,
        data=values.T.reshape(shape) if bands else values,
        chunks=chunks,
        dimension_names=BANDS if bands else None,
        overwrite=True,
        **options,
    )
    return draft.rename(path)


def embeddings():
    """Two shards of 1 GiB, laid out as public satellite embeddings are. Written on first use."""
    path = WORK / "reads-shards.zarr"
    if path.exists():
        return path
    rng, side = np.random.default_rng(0), 4096
    centers = datasets.gaussian_centers(K, 64, rng).astype("f4")
    pool = centers[rng.integers(K, size=2**20)] + rng.standard_normal((2**20, 64), "f4")
    pool = np.clip(np.rint(10 * pool), -127, 127).astype("i1").T.copy()
    draft = path.with_suffix(".part")
    array = zarr.create_array(
        draft,
        shape=(64, side, 2 * side),
        dtype="i1",
        chunks=(64, 256, 256),
        shards=(64, side, side),
        dimension_names=BANDS,
        overwrite=True,
    )
    shard = np.empty(array.shards, "i1")
    for left in 0, side:
        # Each line of pixels is a stretch of the pool, as drawing 2e9 values would be slow.
        for y, start in enumerate(rng.integers(pool.shape[1] - side, size=side)):
            shard[:, y] = pool[:, start : start + side]
        array[:, :, left : left + side] = shard
    return draft.rename(path)


def decompress(path):
    """The floor: every chunk from the page cache into one buffer for each core."""
    array = zarr.open_array(path, mode="r")
    codec = numcodecs.get_codec({"id": array.compressors[0].to_dict()["name"]})
    files = [file for file in (path / "c").rglob("*") if file.is_file()]

    def work(first):
        out = np.empty(array.chunks, array.dtype)
        for file in files[first::CPU_COUNT]:
            codec.decode(file.read_bytes(), out)

    def run():
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            list(pool.map(work, range(CPU_COUNT)))

    return run


def compare(title, path, calls, sum_chunks, source=None, rounds=3):
    """Rows of the table. `x.sum()` counts at the best of `sum_chunks`."""
    sums = {
        chunks: da.from_zarr(source or str(path), chunks=chunks).sum().compute
        for chunks in sum_chunks
    }
    seconds = race(sums | {"floor": decompress(path)} | calls, rounds)
    read, floor = min(seconds[chunks] for chunks in sums), seconds["floor"]
    return [
        [
            title,
            name,
            *(f"{s:.2f}" for s in (took, read, floor)),
            f"{took / read:.2f}×",
            f"{took / floor:.2f}×",
        ]
        for name, took in ((name, seconds[name]) for name in calls)
    ]


def small_chunks():
    return stored("small", (4_000_000, 32), "f4", (2048, 32))


SMALL_SUMS = [(2**16, 32), (2**18, 32)]  # 8 MB and 32 MB


def on_a_cluster():
    path = small_chunks()
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
        calls = {"sketch": partial(dsk.sketch, path, k=K)}
        return compare("4e6 × 32 in 256 kB chunks, on two workers", path, calls, SMALL_SUMS)


async def serve():
    from aiohttp import web

    async def respond(request):
        await asyncio.sleep(LATENCY)
        file = small_chunks() / request.match_info["key"]
        return web.Response(body=file.read_bytes()) if file.is_file() else web.Response(status=404)

    app = web.Application()
    app.router.add_get("/x.zarr/{key:.*}", respond)
    await (runner := web.AppRunner(app, access_log=None)).setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    print(runner.addresses[0][1], flush=True)
    await asyncio.Event().wait()


@contextmanager
def served():
    """The URL of the small chunks, on a server of its own on loopback."""
    command = [sys.executable, "-m", "benchmarks.reads", "serve"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}/x.zarr"
        finally:
            server.terminate()


def over_http():
    path = small_chunks()
    # zarr's default of ten requests at a time would hold `x.sum()` back.
    with served() as url, zarr.config.set({"async.concurrency": 64}):
        calls = {"sketch": partial(dsk.sketch, url, k=K)}
        return compare("The same on threads, over HTTP with 30 ms", path, calls, SMALL_SUMS, url)


def fit_and_predict(title, path, sum_chunks, **options):
    model = dsk.KMeans(K, random_state=0, **options)
    calls = {"fit": partial(model.fit, path), "predict": lambda: model.predict(path).compute()}
    return compare(title, path, calls, sum_chunks)


def narrow():
    return stored("narrow", (30_000_000, 10), "u2", (500_000, 10), compressors=LZ4)


def narrow_integers():
    return fit_and_predict(NARROW, narrow(), NARROW_SUMS)


def tiled_bands():
    shape, chunks = (10, 5120, 5120), (1, 1024, 1024)
    path = stored("tiles", shape, "u2", chunks, bands=True, compressors=LZ4)
    title = "10 bands of 5,120² uint16, in tiles of one band"
    return fit_and_predict(title, path, [chunks, (10, 1024, 1024)], sample_dims=BANDS[1:])


def whole_bands():
    shape, chunks = (10, 3584, 3584), (1, 3584, 3584)
    path = stored("bands", shape, "u2", chunks, bands=True, compressors=LZ4)
    title = "10 bands of 3,584² uint16, a chunk for each band"
    return fit_and_predict(title, path, [chunks], sample_dims=BANDS[1:])


def layouts():
    cases = on_a_cluster, over_http, narrow_integers, tiled_bands, whole_bands
    table = [row for case in cases for row in case()]
    header = ["Archive", "Call", "Seconds", "`x.sum()`", "Decompression"]
    header += ["Against `x.sum()`", "Against decompression"]
    publish("docs/scaling.md", "reads", header, table)


def in_reads(title, path, sum_chunks, rounds, **options):
    """A row of `archives`. `x.sum()` counts at whichever of `sum_chunks` is quicker in a trial."""
    sums = [da.from_zarr(str(path), chunks=chunks).sum().compute for chunks in sum_chunks]
    calls = {
        "read": min(sums, key=lambda call: timed(call)[0]) if len(sums) > 1 else sums[0],
        "fit": partial(dsk.KMeans(K, random_state=0, **options).fit, path),
        "sketch": partial(dsk.sketch, path, k=K, random_state=0, **options),
    }
    read, *ours = race(calls, rounds).values()
    return [title, f"{read:.2f} s", *(f"{took:.2f} s, {took / read:.2f} reads" for took in ours)]


def archives():
    """A fit and a sketch of three archives."""
    inner_chunks = [(64, 256, 256), (64, 256, 1024)]
    table = [
        in_reads("8e6 × 32 float32, zstd", datasets.archive(), [(125_000, 32)], rounds=3),
        in_reads(NARROW, narrow(), NARROW_SUMS, rounds=3),
        in_reads(SHARDS, embeddings(), inner_chunks, rounds=2, sample_dims=BANDS[1:]),
    ]
    header = ["Archive", "`x.sum()`", "`KMeans(16).fit`", "`sketch(k=16)`"]
    publish("docs/performance.md", "archives", header, table)


def on_shards(call):
    """One call, for a process of its own."""
    if call == "fit":
        dsk.KMeans(K, random_state=0, sample_dims=BANDS[1:]).fit(embeddings())
    else:
        da.from_zarr(str(embeddings()), chunks=(64, 256, 256)).sum().compute()


def memory():
    """The peak memory of a process that fits the shards, and of one that sums them."""
    embeddings()  # so that neither of them writes the shards
    peaks = (in_process("benchmarks.reads", "on_shards", call)[1] for call in ("sum", "fit"))
    table = [[f"{peak / 1e9:.2f} GB" for peak in peaks]]
    publish("docs/performance.md", "shard-memory", ["`x.sum()`", "`KMeans(16).fit`"], table)


def main():
    match sys.argv[1:]:
        case ["serve"]:
            asyncio.run(serve())
        case ["on_shards", call]:
            on_shards(call)
        case names:
            run_parts([memory, archives, layouts], names)


if __name__ == "__main__":
    main()
