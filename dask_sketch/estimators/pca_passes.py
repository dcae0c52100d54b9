"""What PCA reads: the size of its sketch, and further passes along the directions found so far."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dask_sketch import limits
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import silenced, warn
from dask_sketch.features.covariance import (
    PROBES_PER_COMPONENT,
    WHOLE_UP_TO,
    CovarianceFeatures,
    whole_size,
)
from dask_sketch.features.nystrom import Probes
from dask_sketch.rows.blocks import Rows
from dask_sketch.sketching.options import Options
from dask_sketch.sketching.plain import sketch_plainly
from dask_sketch.solvers.pca.components import Components, Order, check_components

_log = logging.getLogger("dask_sketch")

MOST_PASSES = 8  # further ones that are taken unasked; scikit-learn's randomized solver takes 7
SETTLED = 1e-3  # a pass that adds less than this share to the components' variance is the last
_NEARLY_SETTLED = 1e-2  # after such a gain, well under a tenth of the variance is still to find
_FEWEST_PROBES = 32  # for few components, where the tail of the spectrum sets the error
_SPARE_PROBES = 8  # the usual oversampling of a randomised range finder
_EXTRA_AIMED = 54  # so that up to ten components keep all the 64 probes that they start with
_FINEST_SPREAD = 2.0**-9  # of the first batch's: rounding then costs a millionth of the variance
_PROBES_FOR_A_SHARE = 1024  # past this, decoding costs more than the pass


def needs_gram(order: Order, method: str, d: int, n_rows: int) -> bool:
    """Whether no sketch within the limits could give what is asked."""
    if method == "exact" or not isinstance(order, int):
        return min(whole_size(d), (n_rows + _SPARE_PROBES) * d) > limits.MAX_SIZE
    return min(whole_size(d), 2 * order * d) > limits.MAX_SIZE


def sketch_size(
    order: Order, method: str, size: int | None, d: int, n_rows: int | None, oversamples: int
) -> int | None:
    """The size that makes `sketch` use `method`. `n_rows` is None if it may not be relied on."""
    if isinstance(order, int):
        check_components(order, d)
    lossless = whole_size(d)
    if d > WHOLE_UP_TO and n_rows is not None:
        lossless = min(lossless, (n_rows + _SPARE_PROBES) * d)  # more probes than the rank
    fits = lossless <= (size or limits.MAX_SIZE)
    if method == "exact" or order is None or order == "mle":
        if not fits:
            asked = "An exact solver" if method == "exact" else f"n_components={order!r}"
            bound = f"size={size:,}" if size else f"the limit of {limits.MAX_SIZE:,}"
            raise ValueError(
                f"{asked} needs {lossless:,} values for {d:,} columns, which is past {bound}. "
                'Use method="nystrom", with a number of components.'
            )
        return lossless
    if isinstance(order, float):
        if fits and (method == "auto" or size is None):
            return lossless
        return size or min(_PROBES_FOR_A_SHARE * d, limits.MAX_SIZE)
    if size is not None or method == "quadratic" or (method == "auto" and d <= WHOLE_UP_TO):
        return size
    fewest = min(_FEWEST_PROBES, d // 4) if d <= WHOLE_UP_TO else 2 * _FEWEST_PROBES
    probes = max(PROBES_PER_COMPONENT * order, fewest, order + oversamples)
    return min(probes * d, whole_size(d), limits.MAX_SIZE)


def check_width(rows: Rows, n_columns: int) -> None:
    """Refuse a further batch with other columns than the first."""
    if rows.n_columns != n_columns:
        raise ValueError(
            f"X has {rows.n_columns} features, but PCA is expecting {n_columns} features as "
            "input. Pass the columns that it was fitted on."
        )


def check_scale(result: Sketch) -> None:
    """Warn if the first batch set a grid too coarse for the rows that followed."""
    moments, spread = result._moments, result.features.space.spread
    if moments is None or result.privacy is not None or not moments.variance.any():
        return
    if (np.sqrt(moments.variance) / spread).max() < _FINEST_SPREAD:
        warn(
            "The first batch was on a far larger scale than the others, so they are rounded "
            "coarsely. Start again with a typical batch."
        )


def sketch_again(rows: Rows, options: Options) -> Sketch:
    """A new sketch of the anomalies of rows that have been read, in the same columns."""
    _log.info("PCA is reading the rows again, to sketch their anomalies.")
    with silenced():  # the first pass gave them
        return sketch_plainly(replace(rows, tall=options.maker._wants_tall_blocks), options)


def iterate(
    result: Sketch,
    found: Components,
    order: Order,
    decode: Callable[[Sketch, Order], Components],
    read: Callable[..., Sketch],
    most: int,
    tol: float,
) -> tuple[Sketch, Components, int]:
    """Subspace iteration on a Nyström sketch: the last sketch, its components, and the passes.

    Each pass sketches the rows again, with probes along the directions that the last one found.
    """
    for count in range(1, most + 1):
        _log.info("PCA is reading the rows again, to sharpen its components: pass %d.", count + 1)
        with silenced():  # the first pass gave them
            result = read(features=_aimed(result, order, decode))
        before, found = found, decode(result, order)
        shared = min(len(before.variances), len(found.variances))
        now, then = found.variances[:shared].sum(), before.variances[:shared].sum()
        if now <= (1 + tol) * then:
            break
    short = isinstance(order, float) and found.variances.sum() < order * found.total_variance
    # How little the last pass gained is better evidence than the decoder's own doubts.
    trusted = now <= (1 + max(tol, _NEARLY_SETTLED)) * then and not short
    return result, replace(found, warning=None) if trusted else found, count


def _aimed(
    result: Sketch, order: Order, decode: Callable[[Sketch, Order], Components]
) -> CovarianceFeatures:
    features: Any = result.features
    count = features.probes.count
    if isinstance(order, int):  # aimed probes are worth more than a first sketch's, so fewer do
        count = min(count, max(2 * order, order + _EXTRA_AIMED))
    span, spread = decode(result, count), features.space.spread
    common = (spread / span.units).max() if span.scale is None else 1.0
    units, deviations = span.units * common, np.sqrt(span.variances) / common
    return replace(features, probes=Probes.along(span.directions, spread / units, deviations))
