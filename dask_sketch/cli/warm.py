"""`dask-sketch warm`: small jobs whose only purpose is to compile the kernels that they use."""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report, say

# Kernels differ for rows that are narrow, middling and wide, and some for each type of float.
_WIDTHS, _FLOATS = (3, 20, 130), ("f4", "f8")


def _rows(d: int, dtype: str = "f8", n: int = 1000) -> Any:
    import numpy as np

    rng = np.random.default_rng(0)
    return (rng.integers(3, size=(n, 1)) * 8 + rng.normal(size=(n, d))).astype(dtype)


def _tables() -> list[Any]:
    import scipy.sparse

    tables = [_rows(d, dtype) for d, dtype in itertools.product(_WIDTHS, _FLOATS)]
    for table in tables:
        table[7, 0] = float("nan")  # such rows take a slower path, which has its own kernels
    return [*tables, scipy.sparse.random_array((1000, 300), density=0.02, format="csr", rng=0)]


def _fourier(dsk: Any) -> None:
    for d, subsample in itertools.product(_WIDTHS[:2], (None, 1)):
        dsk.sketch(_rows(d), 3, subsample=subsample)


def _kmeans(dsk: Any) -> None:
    _fourier(dsk)
    for rows, metric in itertools.product(_tables(), ("euclidean", "cosine")):
        dsk.KMeans(3, metric=metric).fit(rows).transform(rows)
    for dtype in _FLOATS:  # too many rows to keep them all
        dsk.KMeans(3).fit(_rows(3, dtype, 2**18))
        many = dsk.KMeans(512, init="random", n_init=1, max_iter=2)  # these have shortlists
        many.fit(_rows(_WIDTHS[-1], dtype))


def _gmm(dsk: Any) -> None:
    _fourier(dsk)
    for rows in _tables():
        dsk.GaussianMixture(3).fit(rows).predict(rows)


def _pca(dsk: Any) -> None:
    whole = [_rows(_WIDTHS[-1], dtype).round() for dtype in _FLOATS]
    for rows, method in itertools.product(_tables() + whole, ("exact", "nystrom")):
        dsk.PCA(2, method=method).fit(rows)


def _sketch(dsk: Any) -> None:
    _fourier(dsk)
    for rows in _tables():
        dsk.KMeans(3).fit(dsk.sketch(rows, 3, kind="cells"))
    for d in _WIDTHS[:2]:
        dsk.GaussianMixture(3).fit(dsk.sketch(_rows(d), 3))
        for kind in "fourier", "quantized":
            dsk.KMeans(3).fit(dsk.sketch(_rows(d), 3, kind=kind))
        dsk.PCA(2, method="quadratic").fit(_rows(d))


def _privacy(dsk: Any) -> None:
    limits: list[dict[str, Any]] = [{"norm": 40}, {"bounds": (-5, 25)}]
    for dtype, bound in itertools.product(_FLOATS, limits):
        for model in dsk.KMeans, dsk.PCA:
            model(2, privacy=dsk.Privacy(20.0, **bound)).fit(_rows(3, dtype))


def _project(dsk: Any) -> None:
    for rows in _tables()[-3:]:
        for model in dsk.RandomProjection(8), dsk.RandomFourier(16), dsk.TensorSketch(16):
            model.fit_transform(rows)
    dsk.TokenHasher(64).transform(["one two"])


def _duplicates(dsk: Any) -> None:
    texts = [f"{'one two three four five six ' * 9}{number}" for number in range(40)]
    dsk.deduplicate(texts, 0.5)
    dsk.SimilarityIndex().fit(texts).query(texts)
    for dtype in _FLOATS:
        dsk.near_duplicates(_rows(20, dtype, 100), 0.1, metric="cosine")


def _neighbors(dsk: Any) -> None:
    for dtype in _FLOATS:  # enough rows to be sorted into cells
        dsk.NearestNeighbors().fit(_rows(20, dtype, 12_000)).kneighbors()
    for k in 3, 30:
        dsk.SpectralClustering(k).fit(_rows(3, n=2000) % 8)


def _summaries(dsk: Any) -> None:
    for items in ["one", "two"], _rows(1, n=9).ravel(), _rows(1, "i8", 9).ravel():
        dsk.BloomFilter(100).fit(items).contains(items)
        dsk.CuckooFilter(100).fit(items).contains(items)
        for summary in dsk.DistinctCount, dsk.CountMin, dsk.SecondMoment:
            summary().fit(items)


_JOBS: dict[str, Callable[[Any], None]] = {
    job.__name__[1:]: job
    for job in (
        _kmeans,
        _gmm,
        _pca,
        _sketch,
        _privacy,
        _project,
        _duplicates,
        _neighbors,
        _summaries,
    )
}


@click.command("warm")
@click.argument("jobs", nargs=-1, type=click.Choice(list(_JOBS)))
@common.json_option
def command(jobs: tuple[str, ...], as_json: bool) -> None:
    """Compile and cache the kernels that these jobs use, or those of them all.

    Run it while building a container image, so that workers start without compiling. The cache is
    for one kind of processor: see "Compiling" in the manual's page on dask.
    """
    import dask

    import dask_sketch
    from dask_sketch.kernels.accumulate import accumulate
    from dask_sketch.kernels.jit import processor

    folder = accumulate.stats.cache_path  # type: ignore[attr-defined]
    if folder is None:
        raise ValueError(
            "There is nowhere to keep compiled kernels. Set NUMBA_CACHE_DIR to a folder that can "
            "be written, here and wherever the jobs will run."
        )
    seconds = {}
    for name in dict.fromkeys(jobs) or _JOBS:
        if not as_json:
            say(f"Compiling for {name}.", err=True)
        start = time.perf_counter()
        with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
            warnings.simplefilter("ignore", dask_sketch.SketchWarning)
            _JOBS[name](dask_sketch)
        seconds[name] = round(time.perf_counter() - start, 1)
    report({"cache": folder, "processor": processor(), "seconds": seconds}, as_json)
