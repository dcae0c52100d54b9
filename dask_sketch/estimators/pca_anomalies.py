"""PCA of anomalies: their sketch, from sums that are already known, and the way back to rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.results import row_results
from dask_sketch.estimators.anomalies import GroupMeans, GroupMoments
from dask_sketch.features.covariance import CovarianceFeatures
from dask_sketch.features.layout import Layout
from dask_sketch.features.totals import Totals
from dask_sketch.io.inputs import open_rows
from dask_sketch.kernels.exact import Exact
from dask_sketch.rows.blocks import Block
from dask_sketch.sources.restore import Expand, in_score_order, restore

# A sketch holds about six digits of each value. If the groups' means account for all but this
# share of the variance, too few of those digits belong to the anomalies.
_LEAST_SHARE = 1e-4
_BITS = 58  # of the largest of some sums, that are kept of each


def centred_sketch(
    features: CovarianceFeatures,
    values: np.ndarray,
    variance: np.ndarray,
    weight: Exact,
    counts: Exact,
) -> Sketch:
    """The sketch with these `values`, of rows whose mean is the centre of `features`.

    `variance` is that of each column, and `weight` and `counts` are as in `Totals`.
    """
    total = weight.to_floats()[:1]
    squares = total * variance / features.space.spread**2
    columns = np.concatenate([np.zeros(len(squares)), squares])
    sums, mass = exact(values * total), exact(total)
    return Sketch(features, Totals(sums, mass, weight, counts, exact(columns), Exact.zeros(0)))


def exact(floats: np.ndarray) -> Exact:
    """`floats` as fixed-point sums, to the precision of the largest."""
    return Exact.from_floats(floats, int(np.frexp(np.abs(floats).max())[1]) - _BITS)


def within_groups(
    result: Sketch, groups: GroupMoments, weights: np.ndarray | None, standardize: bool
) -> Sketch | None:
    """The sketch of the anomalies, which is that of the rows less that of their groups' means.

    None if it cannot be had that way, and the anomalies must be sketched themselves.
    """
    features, moments = result.features, result._moments
    if type(features) is not CovarianceFeatures or moments is None:
        return None
    within, whole = groups.variance, moments.variance
    if not standardize:
        weights = np.ones(len(whole)) if weights is None else weights
        within, whole = within @ weights, whole @ weights
    if np.any(within < _LEAST_SHARE * whole):
        return None

    space, spread = features.space, groups.spread
    shares = spread.weight / spread.weight.sum()
    offsets = np.where(shares > 0, spread.mean - space.center, 0.0) / space.spread
    if features.probes is None:
        between = ((offsets * shares).T @ offsets)[np.triu_indices(features.n_columns)]
    else:
        between = ((offsets * shares).T @ (offsets @ features.probes.matrix())).ravel()
    about_zero = replace(features, space=replace(space, center=np.zeros(features.n_columns)))
    totals = result._totals
    values = result.values - between
    return centred_sketch(about_zero, values, groups.variance, totals.weight, totals.counts)


def restore_grouped(
    scores: Any,
    groups: Any,
    name: Any,
    means: GroupMeans,
    expand: Expand,
    k: int,
    layout: Layout | None,
) -> Any:
    """`restore`, with the groups' means added back. Without `groups`, `name` gives them."""
    scores, dims = in_score_order(scores), None
    if isinstance(scores, xr.DataArray):
        if scores.ndim == 1:
            one = restore_grouped(
                scores.expand_dims("_row"), groups, name, means, expand, k, layout
            )
            return one.squeeze("_row", drop=True)
        dims = scores.dims[:-1]
    try:
        rows = open_rows(scores, sample_dims=dims, by=name if groups is None else groups)
    except ValueError as error:
        if groups is not None or not str(error).startswith("by="):
            raise
        raise ValueError(
            f"These scores do not carry {name!r}, so their groups' means cannot be added back. "
            "Pass each row's group as groups=."
        ) from None
    if rows.n_columns != k:
        raise ValueError(
            f"Expected rows of {k} scores, one for each component, but got {rows.n_columns} "
            "columns. Pass what transform gave."
        )
    # The place of each row's group rides along as one more score.
    columns = [f"score{place}" for place in range(k + 1)]
    task = partial(_with_places, means)
    extended = row_results(rows, task, name="score", dtype=np.float64, columns=columns)
    shape = k + 1, means.means.shape[1]
    return restore(extended, partial(_expand_with_means, expand, means), shape, layout)


def _with_places(means: GroupMeans, block: Block) -> np.ndarray:
    assert block.groups is not None
    return np.column_stack([block.values, means.places(block.groups)])


def _expand_with_means(expand: Expand, means: GroupMeans, extended: np.ndarray) -> np.ndarray:
    return expand(extended[..., :-1]) + means.at(extended[..., -1].astype(np.int64))
