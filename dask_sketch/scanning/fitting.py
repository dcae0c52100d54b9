"""What models take from a scan, in place of a pass over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from dask_sketch.clustering.lloyd import Objective, unit_rows
from dask_sketch.clustering.points import Points
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.reducers import Summaries
from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout
from dask_sketch.features.space import standard_units
from dask_sketch.io.inputs import open_rows
from dask_sketch.kernels import csr
from dask_sketch.rows.blocks import Rows
from dask_sketch.sampling.drawing import WeightedSample
from dask_sketch.scanning.labelling import column_names
from dask_sketch.scanning.pipeline import scan as scan_rows
from dask_sketch.scanning.result import Scan
from dask_sketch.scanning.sample import FAR_CELLS, GROUP
from dask_sketch.sketching import passes
from dask_sketch.sketching.plain import Gathered

_MOST_UNSEEN = 0.1  # the share of the rows that may lie far from the pilot's, without a warning
_MOST_EXCESS = 0.02  # the share that a small sample may add to the loss, without a warning


def second_moments(scan: Scan, missing: str) -> Sketch:
    """The sketch that PCA needs: of the rows without gaps, or if "available" of all the values."""
    sketches = scan._model_sketches
    if scan.fraction < 1:
        warn(f"This model is of only {scan.fraction:.1%} of the chunks, as the scan is partial.")
    if missing == "available":
        return sketches.get("pairwise", sketches["covariance"])
    found = sketches["covariance"]
    if missing == "raise":
        passes.refuse_missing(found._totals.n_skipped)
    passes.report_skipped(found._totals.n_skipped, found.n_samples, found.features)
    return found


def _usable(scan: Scan, missing: str) -> np.ndarray:
    """The places of the sampled rows that a fit uses, after any warning about the others."""
    space, rows = second_moments(scan, missing).features.space, scan._drawn[0].rows
    if missing == "available":
        return np.arange(rows.shape[0])
    usable = np.flatnonzero(~space.too_far(rows))
    if not len(usable):
        raise ValueError(f"All the rows that the scan holds have gaps. {passes.GAPS_ADVICE}")
    return usable


def gathered(scan: Scan, objective: Objective, standardize: bool, missing: str) -> Gathered:
    """What a pass for k-means or a mixture would have given."""
    (drawn, is_complete), contents = scan._drawn, scan._contents
    usable = _usable(scan, missing)
    drawn = drawn if len(usable) == len(drawn.weights) else drawn.take(usable)
    rows, weights = drawn.rows, drawn.weights
    if objective.cosine:
        pointed = np.flatnonzero(csr.largest(rows) > 0)
        passes.warn_of_zeros(1 - weights[pointed].sum() / weights.sum())
        rows, weights = unit_rows(rows[pointed], widen=False), weights[pointed]
    held = contents.sample
    points = Points(rows, weights).distinct()
    is_complete = is_complete and not scan._extent.is_estimate
    sample = WeightedSample(points, is_complete, weights.sum(), held.loss, held.plan)

    if missing == "available":
        stats = contents.columns.pooled().selected(scan._design.keep)
        sketch, mean, variance = contents.sketches.get("pairwise"), stats.mean[0], stats.variance[0]
    else:
        moments = contents.sketches["covariance"]._moments
        assert moments is not None
        sketch, mean, variance = None, moments.mean, moments.variance
    factors = 1 / standard_units(mean, np.nan_to_num(variance), scan.n_samples)
    return Gathered(sketch or scan.sketch, sample, mean, factors if standardize else None, None)


def check_sample(scan: Scan, found: Gathered, k: int) -> None:
    """Warn if the sample is too small for `k` clusters, or may have missed small ones."""
    sample, mass = found.sample, scan._contents.sample.mass
    if sample.is_complete:
        return
    if (excess := 2 * k / len(sample.points)) > _MOST_EXCESS:
        warn(
            f"The scan holds only {len(sample.points):,} usable rows, so {k:,} clusters may have a "
            f"loss about {excess:.0%} above the best. Scan with a larger k, or fit the data itself."
        )
    elif mass[-len(FAR_CELLS) + 2 :].sum() > _MOST_UNSEEN * mass.sum():
        warn(
            "Much of the data lay far from the rows that the scan looked at first, so its sample "
            "may lack clusters of under a ten-thousandth of the rows. To find those, fit the data."
        )


def sampled_rows(scan: Scan, *, with_groups: bool = False) -> Rows:
    """The sampled rows without gaps, with their weights, for a model that has no other route."""
    usable = _usable(scan, "skip")
    if with_groups:
        usable = usable[scan._groups_of_sample[usable] >= 0]
    drawn = scan._drawn[0].take(usable)
    groups = drawn.labels[GROUP] if with_groups else None
    return _as_rows(scan, drawn.rows, drawn.weights, groups)


def _as_rows(scan: Scan, values: Any, weights: np.ndarray, groups: np.ndarray | None) -> Rows:
    keep = scan._design.keep
    if keep is not None:
        full = np.full((len(weights), len(keep)), np.nan, np.result_type(values.dtype, np.float32))
        full[:, keep] = values.toarray() if scipy.sparse.issparse(values) else values
        values = full
    rows = open_rows(values, weights=None if (weights == 1).all() else weights, by=groups)
    return replace(rows, layout=scan._design.layout)


def counted_as(sketch: Sketch, scan: Scan) -> Sketch:
    """A sketch of `sampled_rows`, with the count of the rows that they stand for."""
    counts = scan._contents.sketches["covariance"]._totals.counts
    return Sketch(sketch.features, replace(sketch._totals, counts=counts))


def _same_columns(first: Layout, second: Layout) -> bool:
    both = first, second
    names = [column_names(layout, layout.size) for layout in both]
    kept = [
        own if one.keep is None else own[one.keep] for own, one in zip(names, both, strict=True)
    ]
    return kept[0].equals(kept[1])


def rows_to_map(scan: Scan, like: Layout | None) -> Rows:
    """The sampled rows, for a fitted model. New columns that it makes of them become a scan."""
    own = scan._design.layout
    if like is not None and own is not None and not _same_columns(like, own):
        raise ValueError(
            "The scan's columns are not those that this model was fitted on. Scan the same ones, "
            "with like= to match them by name."
        )
    drawn = scan._drawn[0]
    return replace(_as_rows(scan, drawn.rows, drawn.weights, None), wrap=partial(_mapped, scan))


def _mapped(scan: Scan, result: da.Array, columns: Sequence[Any] | None, name: str) -> Scan:
    """A scan of `result`, which has new columns for each sampled row of `scan`."""
    if columns is None or name == "nearest":
        raise TypeError(
            "This gives a value for each row, and a scan holds only some. Pass the data, or "
            "scan.rows(n)."
        )
    drawn, is_complete = scan._drawn
    weights = None if (drawn.weights == 1).all() else drawn.weights
    values = result.compute(scheduler="threads")
    new = scan_rows(values, scan.k, by=drawn.labels.get(GROUP), weights=weights, random_state=0)
    contents = new._contents
    found = contents.sample.candidates()
    labels = {key: values[found.positions] for key, values in drawn.labels.items()}
    found = replace(found, positions=drawn.positions[found.positions], labels=labels)
    contents = replace(contents, sample=replace(contents.sample, parts=(found,)), texts=Summaries())
    if not is_complete:
        contents = replace(
            contents,
            columns=contents.columns.standing_for(scan.n_samples),
            sketches={key: counted_as(sketch, scan) for key, sketch in contents.sketches.items()},
        )
    extent = replace(scan._extent, is_estimate=scan._extent.is_estimate or not is_complete)
    return Scan(new._design, contents, extent, scan._by)
