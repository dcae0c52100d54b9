"""Help in choosing the number of clusters."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Literal

import pandas as pd

from dask_sketch import limits
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.core.loading import load
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_choice, check_count
from dask_sketch.sketching.options import generator
from dask_sketch.solvers.cells import cell_losses
from dask_sketch.solvers.fourier.kmeans import OBJECTIVES, decode_losses
from dask_sketch.typing import Seed


def loss_curve(
    sketch: Sketch | str | os.PathLike[str],
    ks: Iterable[int] | None = None,
    *,
    objective: Literal["means", "medians"] = "means",
    random_state: Seed = None,
) -> pd.Series:
    """The k-means loss for each number of clusters, estimated from a sketch alone.

    Parameters
    ----------
    sketch : Sketch or path
        A Fourier, quantized or cell sketch.
    ks : iterable of int, optional
        The numbers of clusters. The default is 1 up to the k that the sketch was made for.
    objective : {"means", "medians"}, default "means"
        The mean squared distance to a centre, or the mean distance.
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
    >>> dsk.loss_curve(dsk.sketch(rows, k=2, kind="cells")).round().tolist()
    [25.0, 0.0]
    """
    if isinstance(sketch, str | os.PathLike):
        sketch = load(sketch)
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"loss_curve needs a Sketch, not {type(sketch).__name__}. Make one with "
            "sketch(data, k=the_largest_k)."
        )
    if ks is None:
        most = sketch.features.k
        ks = range(1, 1 + (most if sketch.privacy else max(1, min(most, sketch.n_samples))))
    if not isinstance(ks, Iterable):
        raise TypeError(f"ks must list numbers of clusters, as in range(1, 11), not {ks!r}.")
    cells = sketch.features.kind == "cells"
    highest = limits.MAX_CLUSTERS if cells else limits.MAX_ORDER
    orders = [check_count("Each of ks", k, high=highest) for k in ks]
    if not orders:
        raise ValueError("ks is empty. List the numbers of clusters, as in range(1, 11).")
    if cells:
        medians = check_choice("objective", objective, OBJECTIVES) == "medians"
        losses = cell_losses(sketch, orders, Objective(medians), generator(random_state))
    else:
        losses = decode_losses(sketch, orders, objective=objective, rng=generator(random_state))
    return pd.Series(losses, pd.Index(orders, name="k"), name="loss")
