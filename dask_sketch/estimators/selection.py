"""Help in choosing the number of clusters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from dask_sketch import limits
from dask_sketch.clustering.kmeans import Effort
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.clustering.points import Points
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_count, warn_unused
from dask_sketch.estimators import clusters
from dask_sketch.estimators.base import gather
from dask_sketch.estimators.clusters import Clusters, GappedTask, Task, check_unit_rows
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.progress import progress
from dask_sketch.scanning import picking
from dask_sketch.scanning.private_result import PrivateScan
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import Missing, generator
from dask_sketch.sketching.plain import Gathered
from dask_sketch.solvers.cells import cell_losses
from dask_sketch.solvers.fourier.kmeans import decode_losses
from dask_sketch.typing import Data, Seed

_DEFAULT_MOST = 16  # clusters, for data that comes with no k of its own
_QUICK_STEPS = 10  # of Lloyd's algorithm, which leave the loss within a fraction of a percent
_SPLITS = 5
_HALF_ROWS, _HALF_PER_CLUSTER = 4096, 100  # in each half of a split


def _orders(ks: Iterable[int], highest: int) -> list[int]:
    if not isinstance(ks, Iterable):
        raise TypeError(f"ks must list numbers of clusters, as in range(1, 11), not {ks!r}.")
    orders = [check_count("Each of ks", k, high=highest) for k in ks]
    if not orders:
        raise ValueError("ks is empty. List the numbers of clusters, as in range(1, 11).")
    return orders


def _opened(data: Any, standardize: bool) -> Scan | Sketch | Data:
    """What a path holds, or `data` itself. A private scan stands for one of its sketches."""
    source = opened(data, allow_saved=True)
    if isinstance(source, PrivateScan):
        return source._sketch_for_model(clusters.private_kind(standardize))
    return source


def _task(objective: Objective, missing: Missing, random_state: Seed) -> Task:
    """What the fits have in common. Each is given its own `k` and `effort` later."""
    kind = GappedTask if clusters.takes_gaps(missing, objective) else Task
    return kind(1, objective, Effort(), "k-means++", generator(random_state))


def _gathered(
    source: Scan | Data, task: Task, most: int, standardize: bool, missing: Missing
) -> Gathered:
    """One sample for up to `most` clusters, from a scan or from one pass over the data."""
    rows = source if isinstance(source, Scan) else open_rows(source)
    found = gather(
        rows,
        most,
        "n_clusters",
        task.objective,
        task.rng,
        clusters.check_width,
        standardize=standardize,
        missing=missing,
    )
    return replace(found, rows=None)  # so that no fit reads the data again


def _fitted(task: Task, k: int, found: Gathered, n_fits: int) -> Clusters:
    """One of `n_fits` quick fits, which together get a few times the work of one."""
    effort = Effort(max_steps=_QUICK_STEPS, budget=Effort().budget / np.sqrt(n_fits))
    return replace(task, k=k, effort=effort).from_sample(found)


def loss_curve(
    sketch: Scan | Sketch | Data,
    ks: Iterable[int] | None = None,
    *,
    objective: Literal["means", "medians"] = "means",
    metric: Literal["euclidean", "cosine"] = "euclidean",
    standardize: bool = False,
    missing: Missing = "skip",
    random_state: Seed = None,
) -> pd.Series:
    """Estimate the k-means loss for each number of clusters.

    Parameters
    ----------
    sketch : Scan, Sketch or data
        A scan; a Fourier, quantized or cell sketch; or the data, which is read once.
    ks : iterable of int, optional
        The numbers of clusters. The default is 1 up to the k that the scan or the sketch was made
        for, or for data up to 16.
    objective : {"means", "medians"}, default "means"
        The mean squared distance to a centre, or the mean distance.
    metric : {"euclidean", "cosine"}, default "euclidean"
        As for `KMeans`.
    standardize : bool, default False
        As for `KMeans`.
    missing : {"skip", "raise", "available"}, default "skip"
        As for `KMeans`.
    random_state : int, Generator or RandomState, optional
        Seeds the random draws.

    Returns
    -------
    pandas.Series
        The mean loss of a row, indexed by k. Look for the k past which it stops falling steeply.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.repeat([[0.0], [10.0]], 50, axis=0)
    >>> dsk.loss_curve(dsk.scan(rows, k=2)).round().tolist()
    [25.0, 0.0]
    """
    task = _task(clusters.checked_objective(objective, metric, standardize), missing, random_state)
    source = _opened(sketch, standardize)
    if isinstance(source, Sketch):
        return _curve_of_sketch(source, ks, task, standardize, missing)
    if ks is None:
        ks = range(1, 1 + _most_by_default(source))
    orders = _orders(ks, limits.MAX_CLUSTERS)
    found = _gathered(source, task, max(orders), standardize, missing)
    rising, losses = sorted(set(orders)), []
    with progress("clustering") as report:
        for k in rising:
            losses.append(_fitted(task, k, found, len(rising)).loss / found.sample.weight)
            report(len(losses) / len(rising))
    # More centres never cost more, though a search that missed may say so.
    curve = np.minimum.accumulate(losses)[np.searchsorted(rising, orders)]
    return pd.Series(curve, pd.Index(orders, name="k"), name="loss")


def _most_by_default(source: Scan | Data) -> int:
    """The largest k of a curve: a scan's own, and no more than the rows, if they are counted."""
    if isinstance(source, Scan):
        most, n_rows = max(source.k, 1), source.n_samples
    else:
        most, n_rows = _DEFAULT_MOST, getattr(source, "shape", [0])[0]
    return min(most, n_rows) if isinstance(n_rows, int) and n_rows else most


def _curve_of_sketch(
    sketch: Sketch, ks: Iterable[int] | None, task: Task, standardize: bool, missing: Missing
) -> pd.Series:
    if ks is None:
        most = sketch.features.k
        ks = range(1, 1 + (most if sketch.privacy else max(1, min(most, sketch.n_samples))))
    orders, cells = _orders(ks, sketch.features._max_k), sketch.features._has_cells
    is_unused = {
        "missing": missing != "skip",
        "metric": task.objective.cosine and not cells,
        "standardize": standardize and not sketch.features.space.standardized,
    }
    warn_unused([name for name, unused in is_unused.items() if unused], "on this sketch")
    if cells:
        check_unit_rows(sketch, task.objective)
        losses = cell_losses(sketch, orders, task.objective, task.rng)
    else:
        losses = decode_losses(sketch, orders, objective=task.objective.name, rng=task.rng)
    return pd.Series(losses, pd.Index(orders, name="k"), name="loss")


def stability(
    scan: Scan | Data,
    ks: Iterable[int] | None = None,
    *,
    metric: Literal["euclidean", "cosine"] = "euclidean",
    standardize: bool = False,
    missing: Missing = "skip",
    random_state: Seed = None,
) -> pd.Series:
    """Measure how well k-means on two halves of the rows agrees, for each number of clusters.

    Parameters
    ----------
    scan : Scan or data
        A scan, or the data, which is read once.
    ks : iterable of int, optional
        The numbers of clusters. The default is 2 to 10.
    metric : {"euclidean", "cosine"}, default "euclidean"
        As for `KMeans`.
    standardize : bool, default False
        As for `KMeans`.
    missing : {"skip", "raise", "available"}, default "skip"
        As for `KMeans`.
    random_state : int, Generator or RandomState, optional
        Seeds the random draws.

    Returns
    -------
    pandas.Series
        The adjusted Rand index of the two halves' labels, averaged over five splits, and indexed by
        k. Look for the largest k that is near 1: those clusters are in the data, and not in the
        draw.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(np.repeat(20 * np.eye(3), 200, axis=0))
    >>> int(dsk.stability(dsk.scan(rows), [2, 3, 4], random_state=0).idxmax())
    3
    """
    task = _task(clusters.checked_objective("means", metric, standardize), missing, random_state)
    source = _opened(scan, standardize)
    if isinstance(source, Sketch):
        raise TypeError("stability needs rows, and a sketch has none. Pass a scan, or the data.")
    orders = _orders(range(2, 11) if ks is None else ks, limits.MAX_CLUSTERS)
    found = _gathered(source, task, max(orders), standardize, missing)
    points, scores = found.sample.points, np.zeros(len(orders))
    size = min(max(_HALF_ROWS, _HALF_PER_CLUSTER * max(orders)), len(points) // 2)
    if size < max(orders):
        raise ValueError(
            f"Half of the {len(points):,} distinct rows cannot make {max(orders):,} clusters. Ask "
            "for fewer."
        )
    with progress("clustering") as report:
        for split in range(_SPLITS):
            halves = _halves(points, size, task.rng)
            parts = [replace(found, sample=replace(found.sample, points=half)) for half in halves]
            typical = points.values[picking.uniform(points.weights, size, task.rng)[0]]
            for place, k in enumerate(orders):
                fits = (_fitted(task, k, part, 2 * _SPLITS * len(orders)) for part in parts)
                scores[place] += adjusted_rand_score(*(fit.centers.labels(typical) for fit in fits))
            report((split + 1) / _SPLITS)
    return pd.Series(scores / _SPLITS, pd.Index(orders, name="k"), name="stability")


def _halves(points: Points, size: int, rng: np.random.Generator) -> tuple[Points, Points]:
    """Two sets of `size` points with none in common."""
    order = rng.permutation(len(points))
    return points.take(order[:size]), points.take(order[size : 2 * size])
