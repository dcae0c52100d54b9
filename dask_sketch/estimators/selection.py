"""Help in choosing the number of clusters."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from dask_sketch import limits
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.decoders.cells import cell_losses
from dask_sketch.decoders.kmeans import OBJECTIVES, decode_losses
from dask_sketch.errors import check_choice, check_count
from dask_sketch.loading import load
from dask_sketch.options import generator
from dask_sketch.result import Sketch


def loss_curve(
    sketch: Sketch | str | os.PathLike[str],
    ks: Iterable[int] | None = None,
    *,
    objective: str = "means",
    random_state: Any = None,
) -> pd.Series:
    """The k-means loss for each number of clusters, estimated from a sketch alone.

    Parameters
    ----------
    sketch : a Fourier, quantized or cell `Sketch`, or the path of a saved one.
    ks : the numbers of clusters. The default is 1 up to the k that the sketch was made for.
    objective : "means" for the mean squared distance to a centre, or "medians" for the distance.

    Returns
    -------
    The mean loss of a row, indexed by k. Look for the k past which it stops falling steeply.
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
