"""The sketching kernel on one core, with every feature computed, beside NumPy and pycle."""

from functools import partial

import numpy as np
from pycle.sketching import SimpleFeatureMap, computeSketch
from threadpoolctl import threadpool_limits

from benchmarks.harness import publish, race
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.operators import Operator
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space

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
    rows = rng.standard_normal((16_384, d), np.float32)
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
            "pycle": at_best_batch(lambda b: computeSketch(centred, pycle_map, batch_size=b)),
        },
        rounds=7,
    )
    counts = {"ours": len(rows), "numpy": len(centred), "pycle": len(centred)}
    return {name: seconds[name] / counts[name] / SIZE * 1e9 for name in seconds}


def main():
    table = []
    with threadpool_limits(1):
        for d in (16, 128, 1024):
            ns = measure(d)
            ratios = (f"{ns[peer] / ns['ours']:.1f}×" for peer in ("numpy", "pycle"))
            table.append([d, f"{ns['ours']:.2f}", *ratios])
    header = ["d", "ns per feature", "Faster than NumPy float32", "Faster than pycle"]
    publish("docs/performance.md", "kernel", header, table)


if __name__ == "__main__":
    main()
