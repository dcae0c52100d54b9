"""The sketching kernels on one core, beside NumPy and pycle: as compiled here, and for AVX2."""

import json
import os
import sys
from functools import partial

import numpy as np
from pycle.sketching import SimpleFeatureMap, computeSketch
from threadpoolctl import threadpool_limits

from benchmarks.harness import AVX2, in_process, publish, race
from dask_sketch.features.base import Request
from dask_sketch.features.covariance import CovarianceFeatures
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.operators import Operator
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.kernels.jit import has_feature

SIZE = 4096
BATCHES = (4, 16, 64, 256, 1024)


def with_numpy(rows, frequencies, batch):
    real, imaginary = np.zeros(SIZE), np.zeros(SIZE)
    angles, waves = np.empty((2, batch, SIZE), np.float32)
    for start in range(0, len(rows), batch):
        np.matmul(rows[start : start + batch], frequencies, out=angles)
        real += np.cos(angles, out=waves).sum(axis=0)
        imaginary += np.sin(angles, out=waves).sum(axis=0)
    return (real + 1j * imaginary) / len(rows)


def at_best_batch(function):
    times = race({batch: partial(function, batch) for batch in BATCHES}, rounds=1)
    return partial(function, min(times, key=times.get))


def measure(d):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((8192, d), np.float32)
    operator = Operator.draw("auto", d, np.ones(SIZE), rng)
    features = FourierFeatures(Space.of(Pilot.of(rows.astype(float))), None, 10, operator)
    centred, frequencies = rows[:1024] - features.center, features.matrix()
    pycle_map = SimpleFeatureMap("ComplexExponential", frequencies)
    keys = np.arange(len(rows), dtype=np.uint64)
    numpy = partial(with_numpy, centred.astype("f4"), frequencies.astype("f4"))
    ours = features._values(features._accumulate(rows[:1024], None, keys, Sampling()))
    np.testing.assert_allclose(ours, numpy(64), atol=1e-4)
    seconds = race(
        {
            "ours": lambda: features._accumulate(rows, None, keys, Sampling()),
            "numpy": at_best_batch(numpy),
            "pycle": at_best_batch(lambda b: computeSketch(centred[:256], pycle_map, batch_size=b)),
        },
        rounds=7,
    )
    counts = {"ours": len(rows), "numpy": len(centred), "pycle": 256}
    return {name: seconds[name] / counts[name] / SIZE * 1e9 for name in seconds}


def narrow(d, dtype, order):
    """Nanoseconds for each row: one block of Fourier features, second moments, and NumPy's."""
    rng = np.random.default_rng(0)
    rows = np.asarray(rng.integers(0, 256, (2**19, d)), dtype, order=order)
    pilot, keys = Pilot.of(rows[:2048].astype(float)), np.arange(len(rows), dtype=np.uint64)
    fourier = FourierFeatures._design(Request(), pilot, rng)
    moments = CovarianceFeatures._design(Request("covariance", 2), pilot, rng)

    def with_blas():
        for start in range(0, len(rows), 4096):
            offsets = rows[start : start + 4096] - moments.center
            offsets.T @ offsets

    entries = {
        "fourier": lambda: fourier._accumulate(rows, None, keys, Sampling(1)),
        "moments": lambda: moments._accumulate(rows, None, keys, Sampling()),
        "numpy": with_blas,
    }
    return [f"{seconds / len(rows) * 1e9:.1f}" for seconds in race(entries, rounds=9).values()]


def tables():
    wide, short = [], []
    with threadpool_limits(1):
        for d in (3, 16, 128, 1024):
            ns = measure(d)
            ratios = (f"{ns[peer] / ns['ours']:.1f}×" for peer in ("numpy", "pycle"))
            wide.append([d, f"{ns['ours']:.2f}", *ratios])
        for d, dtype, order in (
            (3, "uint8", "C"),
            (10, "uint16", "C"),
            (10, "uint16", "F"),
            (12, "float32", "C"),
        ):
            short.append([f"{d} {dtype}" + ", by band" * (order == "F"), *narrow(d, dtype, order)])
    return wide, short


def main():
    own = "AVX2" if has_feature("avx2") else "native"
    found = {"AVX-512" if has_feature("avx512f") else own: tables()}
    if has_feature("avx512f"):
        os.environ.update(AVX2)
        found["AVX2"] = json.loads(in_process("benchmarks.kernel", "--json")[0])
    headers = {
        "kernel": ["d", "ns per feature", "Faster than NumPy float32", "Faster than pycle"],
        "narrow": ["Columns", "Fourier", "Second moments", "Second moments in NumPy"],
    }
    for index, (name, header) in enumerate(headers.items()):
        rows = [[code, *row] for code, both in found.items() for row in both[index]]
        publish("docs/performance.md", name, ["Code", *header], rows)


if __name__ == "__main__":
    print(json.dumps(tables())) if "--json" in sys.argv else main()
