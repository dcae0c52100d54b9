"""`scan`: its time and memory, and how right its models, quantiles, drift tests and errors are.

Name some of the parts, as in `python -m benchmarks.scan speed drift`, or none for all.
"""

import sys
import warnings
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import WORK, in_process, publish, race, timed, workers_peak

PAGE = "docs/scan-methods.md"
GROUP_COUNTS = 10, 1000, 10_000
LEVELS = [0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999]


def with_dask(x):
    return dask.compute(x.mean(0), x.std(0), x.min(0), x.max(0), da.isnan(x).sum(0))


def with_xarray(x):
    by_column = xr.DataArray(x, dims=("row", "column")).chunk(row=-1, column=2)
    return by_column.quantile(LEVELS, "row", skipna=False).compute()


def with_datasketches(x):
    import datasketches

    def sketched(block):
        sketch = datasketches.vector_of_kll_floats_sketches(200, block.shape[1])
        sketch.update(block)
        return sketch

    parts = dask.compute(*map(dask.delayed(sketched, pure=False), x.to_delayed().ravel()))
    for part in parts[1:]:
        parts[0].merge(part)
    return parts[0].get_quantiles(LEVELS)


def speed():
    path = datasets.archive()
    x = da.from_zarr(path)
    seconds = race(
        {
            "`x.sum().compute()`": lambda: x.sum().compute(),
            "`scan(path)`": lambda: dsk.scan(path),
        }
    )
    peers = {
        "dask's mean, deviation, extremes and NaN count": with_dask,
        "xarray's `quantile`, rechunked by column": with_xarray,
        "DataSketches' KLL quantiles, by chunk": with_datasketches,
    }
    seconds |= {name: timed(lambda peer=peer: peer(x))[0] for name, peer in peers.items()}
    read = seconds["`x.sum().compute()`"]
    table = [[name, f"{time:.2f}", f"{time / read:.2f}"] for name, time in seconds.items()]
    publish(PAGE, "scan-speed", ["", "Seconds", "Reads"], table)


def groups(n_rows=200_000):
    """`by=` with labels in random order, so that every chunk meets most of the groups."""
    rng = datasets.stream(0)
    x = da.from_array(rng.standard_normal((n_rows, 32), "f4"), (n_rows // 10, -1))
    labels = {n: da.from_array(rng.integers(n, size=n_rows), x.chunks[:1]) for n in GROUP_COUNTS}
    table = [[f"{n:,}"] for n in labels]
    for summarise in dsk.sketch, dsk.scan:
        calls = {n: partial(summarise, x, 4, by=by, random_state=0) for n, by in labels.items()}
        seconds = list(race(calls, rounds=3).values())
        for line, time in zip(table, seconds, strict=True):
            line += [f"{time:.2f}", f"{time / seconds[0]:.1f}×"]
    header = ["Groups", "`sketch`, s", "Over 10 groups", "`scan`, s", "Over 10 groups"]
    publish(PAGE, "scan-groups", header, table)


def memory():
    peaks = [
        (n, in_process("benchmarks.scan", "--scan", datasets.archive(n))[1])
        for n in (800_000, 8_000_000)
    ]
    table = [[f"{n:,}", f"{peak / 1e6:.0f} MB"] for n, peak in peaks]
    publish(PAGE, "scan-memory", ["Rows", "Peak memory"], table)


def _captured(rows, components):
    return np.var((rows - rows.mean(axis=0)) @ components.T.astype(rows.dtype), axis=0).sum()


def _fits(name, k):
    """How models from a scan compare with the same models from the data."""
    rows = datasets.real(name)
    data = da.from_array(rows, (len(rows) // 32 + 1, -1))
    scan, n_components = dsk.scan(data, random_state=0), min(20, rows.shape[1] - 1)

    def both(model, measure, seeds=3):
        """The median measure from the scan, and from the data."""
        name = next(key for key in reversed(model.get_params()) if key.endswith("random_state"))
        return [
            np.median([measure(clone(model).set_params(**{name: s}).fit(X)) for s in range(seeds)])
            for X in (scan, data)
        ]

    def loss(model):
        return -model.score(rows)

    pipeline = make_pipeline(dsk.PCA(n_components), dsk.KMeans(k))
    seeds = 3 if rows.shape[1] < 100 else 1
    ratios = [
        np.divide(*both(model, loss, seeds)) for model in (dsk.KMeans(k), dsk.KMeans(40), pipeline)
    ]
    variance = np.divide(*both(dsk.PCA(n_components), lambda m: _captured(rows, m.components_), 1))
    density = np.subtract(*both(dsk.GaussianMixture(k), lambda m: m.score(rows), seeds))
    return [f"{name}, k = {k}", *(f"{r:.3f}" for r in ratios), f"{variance:.4f}", f"{density:+.2f}"]


def models():
    names = "pendigits", "letter", "shuttle", "zipcodes", "housing", "fashion", "pixels"
    table = [_fits(name, datasets.CLUSTERS[name]) for name in names] + [_fits("glosses", 64)]
    header = ["", "k-means", "k-means, k = 40", "PCA, then k-means", "PCA's variance"]
    publish(PAGE, "scan-models", [*header, "Mixture, nats a row"], table)


def quantiles():
    rng, n = datasets.stream(0), 2_000_000
    columns = {
        "normal": rng.normal(size=n),
        "skewed": rng.lognormal(0, 3, n),
        "sorted": np.sort(rng.lognormal(0, 2, n)),
        "offset by 1e12": 1e12 + rng.normal(size=n),
        "discrete": rng.poisson(3, n) * 0.1,
        "5% of −9999": np.where(rng.random(n) < 0.05, -9999, rng.normal(size=n)),
    }
    rows = da.from_array(np.column_stack(list(columns.values())), (n // 64, -1))
    found, table = dsk.scan(rows, random_state=0).quantile(LEVELS).values, []
    for (name, column), values in zip(columns.items(), found.T, strict=True):
        column.sort()
        low, high = (np.searchsorted(column, values, side) / n for side in ("left", "right"))
        error = np.maximum(low - LEVELS, LEVELS - high).clip(0).max()
        table.append([name, f"{error:.5f}"])
    publish(PAGE, "scan-quantiles", ["Column", "Worst error in rank"], table)


def grid_archive(n_steps=10_000, n_cells=100_000, chunk=40):
    """Cells with their own level, scale and season. A third are skewed, as rain is."""
    path = WORK / f"grid-{n_steps}x{n_cells}.zarr"
    if not path.exists():
        draft, rng = path.with_suffix(".draft"), datasets.stream(0)
        shape, chunks = (n_steps, n_cells), (chunk, n_cells)
        array = zarr.create_array(
            draft, shape=shape, chunks=chunks, dtype="f4", compressors=None, overwrite=True
        )
        level, scale, season = rng.uniform([[250], [0.5], [0]], [[300], [5], [2]], (3, n_cells))
        for start in range(0, n_steps, chunk):
            values = rng.standard_normal(chunks, "f4")
            values[:, ::3] = rng.standard_exponential(values[:, ::3].shape, "f4")
            phase = np.sin(np.arange(start, start + chunk) * 2 * np.pi / 365)[:, None]
            values += phase.astype("f4") * season.astype("f4")
            array[start : start + chunk] = values * scale.astype("f4") + level.astype("f4")
        draft.rename(path)
    return path


def grid():
    from distributed import Client

    path = grid_archive()
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", memory_limit=None) as client:
        seconds, found = timed(lambda: dsk.scan(path, random_state=0).quantile(0.9).values)
        peak = workers_peak(client)
    by_cell, errors = np.ascontiguousarray(zarr.open_array(path)[:].T), []
    for start in range(0, len(by_cell), 1000):
        cells = by_cell[start : start + 1000]
        true = np.quantile(cells, 0.9, axis=1)
        errors.append(abs(found[start : start + 1000] - true) / cells.std(axis=1))
    figures = [f"{np.median(errors):.2%}", f"{np.max(errors):.2%}", f"{peak / 1e6:.0f} MB"]
    header = ["Median error", "Worst error", "A worker's peak", "Seconds"]
    publish(PAGE, "scan-grid", header, [[*figures, f"{seconds:.0f}"]])


def drift(trials=100):
    rows, rng = datasets.real("glosses"), datasets.stream(0)
    topics = dsk.KMeans(100, random_state=0).fit_predict(rows)
    lost = np.argsort(np.bincount(topics))[50]  # of the median size
    before, after = rng.permutation(len(rows))[:100_000].reshape(2, -1)
    first = dsk.scan(rows[before], random_state=0)
    found = first.compare(dsk.scan(rows[after[topics[after] != lost]], like=first))
    is_named = topics[before[found.clusters.position.iloc[0]]] == lost

    scores, alarms = dsk.PCA(32).fit_transform(rows).astype("f4"), 0
    for trial in range(trials):
        halves = rng.permutation(len(rows))[:10_000].reshape(2, -1)
        scans = [dsk.scan(scores[half], 2, random_state=trial) for half in halves]
        alarms += scans[0].compare(scans[1]).p_value < 0.05
    share = np.mean(topics == lost)
    table = [
        [f"A topic of {share:.1%} is lost", f"p = {found.p_value:.0e}; named first: {is_named}"],
        ["Nothing changes", f"p < 0.05 in {alarms} of {trials} trials"],
    ]
    publish(PAGE, "scan-drift", ["Case", "Result"], table)


def coverage(trials=40):
    rng, table = datasets.stream(0), []
    rows = rng.lognormal(size=(100_000, 8)) + np.linspace(0, 3, 100_000)[:, None]
    for name, data in {"sorted": np.sort(rows, axis=0), "shuffled": rng.permutation(rows)}.items():
        lazy, covered = da.from_array(data, (100, -1)), []
        for trial in range(trials):
            found = dsk.scan(lazy, 2, fraction=0.02, random_state=trial).describe()
            covered.append(abs(found["mean"] - rows.mean(axis=0)) <= 2 * found["mean_error"])
        table.append([name, f"{np.mean(covered):.0%}"])
    publish(PAGE, "scan-coverage", ["1,000 chunks", "Means within two standard errors"], table)


def fraction():
    path = datasets.archive(chunk=8_000)
    calls = {f"{share}": lambda share=share: dsk.scan(path, fraction=share) for share in (0.02, 1)}
    seconds = race(calls, rounds=2)
    figures = [f"{time:.2f} s" for time in seconds.values()]
    figures.append(f"{seconds['0.02'] / seconds['1']:.3f}")
    publish(PAGE, "scan-fraction", ["`fraction=0.02`", "Whole scan", "Ratio"], [figures])


def main():
    parts = memory, speed, groups, fraction, coverage, quantiles, models, drift, grid
    warnings.simplefilter("once", dsk.SketchWarning)
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--scan"]:
        dsk.scan(sys.argv[2])
    else:
        main()
