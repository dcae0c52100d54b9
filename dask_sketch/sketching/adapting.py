"""Fitting a new feature map to the data: from a pilot, and again if the pilot misled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.engine.reducers import NEGATIVE_WEIGHTS, WeightRange
from dask_sketch.errors import warn
from dask_sketch.features import suitability
from dask_sketch.features.base import FeatureMap, Request, class_of
from dask_sketch.features.space import Pilot
from dask_sketch.features.totals import Totals
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.rows.blocks import Rows, kept
from dask_sketch.sampling import pilot
from dask_sketch.sketching.evidence import blurred_columns, count_values
from dask_sketch.sketching.passes import GAPS_ADVICE, Tally
from dask_sketch.sources.frames import listed
from dask_sketch.threads import one_blas_thread

_LENIENCE = 100  # rounding that would earn a second pass must be this much worse to earn a warning


def _usable(
    values: Matrix, weights: np.ndarray, keep: np.ndarray | None, missing: str
) -> Pilot | None:
    """The rows that a pass would use, in the columns that `keep` marks."""
    if keep is not None and not keep.all():
        if not keep.any():
            return None
        values = kept(values, keep)
    weighty, whole = (weights > 0) & np.isfinite(weights), csr.largest(values) < LARGEST_VALUE
    if missing == "available" and not whole.all():
        return _filled(values[weighty], weights[weighty])
    good = whole & weighty
    if not good.any():
        return None
    return Pilot.of(values if good.all() else values[good], weights[good])


def _filled(values: Any, weights: np.ndarray) -> Pilot | None:
    """The rows that have values, with each column's mean in its gaps, and its own variance."""
    values = values.toarray() if scipy.sparse.issparse(values) else values
    present = np.abs(values) < LARGEST_VALUE
    if not (some := present.any(axis=1)).any():
        return None
    values, present, weights = values[some], present[some], weights[some] / weights[some].max()
    mass = np.maximum(weights @ present, 1e-300)
    # From a value of each column, so that a constant one has exactly no variance.
    origin = np.where(present.any(axis=0), values[present.argmax(axis=0), range(len(mass))], 0.0)
    mean = origin + weights @ np.where(present, values - origin, 0.0) / mass
    found = Pilot.of(np.where(present, values, mean), weights)
    return replace(found, variance=found.variance * weights.sum() / mass)


def _masked(rows: Rows, keep: np.ndarray | None) -> Rows:
    return rows.unmasked if keep is None or keep.all() else rows.masked(keep)


def _no_rows() -> ValueError:
    return ValueError(
        "There are no rows to sketch: the data is empty, or its rows hold NaN or infinity, or have "
        f"a weight of zero. Check the selection, or leave out columns with gaps. {GAPS_ADVICE}"
    )


def first_pilot(rows: Rows, sample: pilot.Sample, missing: str, mask: bool) -> tuple[Rows, Pilot]:
    """The pilot; and with `mask`, `rows` less the labelled columns in which it found no value.

    `sample` has all the columns, masked or not.
    """
    mask = mask and rows.layout is not None and missing != "raise"

    def read(sample: pilot.Sample) -> tuple[Pilot | None, np.ndarray | None]:
        values, weights = sample.stacked(rows.unmasked.n_columns)
        keep = count_values(values) > 0 if mask else rows.keep
        return _usable(values, weights, keep, missing), keep

    # The pass has the last word on negative weights. A gross one need not wait for it.
    weights = WeightRange.of(np.concatenate([np.empty(0), *sample.weights]))
    if 0 < weights.greatest < -100 * weights.least:
        raise ValueError(NEGATIVE_WEIGHTS)
    found, keep = read(sample)
    if found is None and (missing != "raise" or not sample.n_seen):
        found, keep = read(pilot.search(rows.unmasked, gaps=missing == "available"))
    if found is None:
        raise ValueError(NEGATIVE_WEIGHTS) if weights.least < 0 else _no_rows()
    return _masked(rows, keep), found


def unmasked_pilot(rows: Rows, result: Tally, missing: str) -> tuple[Rows, Pilot]:
    """`rows` with every column in which the pass found a value, and a pilot of them."""
    assert rows.keep is not None
    keep = rows.keep.copy()
    keep[list(result.unmasked)] = True
    rows = _masked(rows, keep)
    found = _usable(*result.sample.stacked(keep.size), keep, missing)
    if found is None:
        sample = pilot.search(rows, gaps=missing == "available")
        found = _usable(*sample.stacked(rows.n_columns), None, missing)
    if found is None:
        raise _no_rows()
    return rows, found


def warn_empty_columns(features: FeatureMap, result: Tally) -> None:
    """Name the columns of a table that were left out, and in which the pass found nothing."""
    layout = features.layout
    if layout is not None and layout.container == "table" and layout.keep is not None:
        empty = [at for at in np.flatnonzero(~layout.keep).tolist() if at not in result.unmasked]
        if empty:
            warn(
                f"Left out columns that hold no values: {listed([layout.names[i] for i in empty])}."
            )


def warn_blurred_columns(features: FeatureMap, result: Tally) -> None:
    """Tell of columns that were rounded away by a feature map that was made for other rows."""
    space = features.space
    if not result.groups:
        return
    # These rows will be added to the map's own, whose variance is about the spread's square. A
    # standardized column has the unit 1 because it had no variance.
    was_constant = space.standardized & (space.scale == 1)
    floor = np.where(was_constant, 0.0, _LENIENCE * space.spread**2)
    columns = blurred_columns(space, result.overall, result.rounded_off, floor)
    if columns.size:
        warn(
            f"{columns.size:,} column(s), the first at position {columns[0]}, are rounded too "
            "coarsely, because these rows are on another scale than those that the feature map "
            "was made from. Fit or sketch all the rows at once, or start with a typical batch."
        )


def design(request: Request, rows: Rows, found: Pilot, rng: np.random.Generator) -> FeatureMap:
    """A feature map for data like `found`, with the labels of `rows`."""
    if request.column_weights is not None and rows.keep is not None:
        weights = request.column_weights[rows.keep]
        request = replace(request, column_weights=weights if weights.any() else None)
    with one_blas_thread():
        features = class_of(request.kind)._design(request, found, rng)
    return replace(features, layout=rows.layout)


@dataclass(frozen=True)
class Review:
    """What a pass shows of a feature map that was made from the pilot `first`."""

    features: FeatureMap
    first: Pilot
    result: Tally
    missing: str
    in_memory: bool = False  # if so, `first` came from every chunk

    @cached_property
    def _totals(self) -> Totals | None:
        totals = self.result.overall if self.result.groups else None
        return totals if totals and totals.moments(self.features.space) else None

    @cached_property
    def whole(self) -> Pilot:
        """A pilot drawn from every chunk, with exact moments."""
        features = self.features
        moments = self.result.overall.moments(features.space, self.result.rounded_off)
        assert moments is not None
        keep = features.layout.keep if features.layout else None
        width = features.n_columns if keep is None else keep.size
        found = _usable(*self.result.sample.stacked(width), keep, self.missing)
        is_exact = features._needs_every_column
        return replace(
            found or self.first, mean=moments.mean, variance=moments.variance, is_exact=is_exact
        )

    def misled(self, *, closely: bool) -> bool:
        """The moments tell of a gross error. `closely` also compares the two pilots' rows."""
        features, totals = self.features, self._totals
        if totals is None:
            return False
        if features._misled(self.first, totals):
            return True
        if blurred_columns(features.space, totals, self.result.rounded_off).size:
            return True
        if not closely or self.first.rows.shape[0] >= totals.n_rows:
            return False
        with one_blas_thread():
            return features._falls_short(self.first, self.whole, self.in_memory)

    def has_rare_far_rows(self, features: FeatureMap) -> bool:
        """Whether some clusters would be lost if `features` were subsampled."""
        with one_blas_thread():
            return self._totals is not None and suitability.hides_far_rows(
                features.space, features.k, self.whole
            )
