"""Sketching without privacy: pilot, pass, and a second pass if the pilot misled."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dask_sketch import engine
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.reducers import Pass, Reducer, Summaries
from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap, class_of
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, varies
from dask_sketch.features.totals import Moments
from dask_sketch.rows.blocks import Rows
from dask_sketch.sampling import pilot
from dask_sketch.sampling.drawing import SampleRequest, WeightedSample
from dask_sketch.sketching import adapting, passes
from dask_sketch.sketching.options import Options
from dask_sketch.sketching.passes import SketchReducer, Tally
from dask_sketch.sketching.row_numbers import warn_of_row_numbers
from dask_sketch.sources.origin import describe, with_spots

_log = logging.getLogger("dask_sketch")

# Where chunk lengths are unknown, the pilot's count of the rows is a guess.
_MOST_OVERCOUNT = 4  # past this, subsampling leaves twice the noise that it was chosen for
_MOST_FROM_CHUNK = 8  # times a chunk's fair share of the sample, which an undercount would swell
_MOST_UNASKED = 2**34  # features of rows, to find rare far ones: some 15 seconds on one core
_FAR_ROWS = (
    "A few far rows carry enough of the loss to deserve centres, and subsampling hides them from "
    'this sketch. Sketch with subsample=None, which is slower, or with kind="cells", or fit KMeans '
    "to the data itself."
)

# Runs a pass to its end: (rows, the pass, chunks that are already read).
Runner = Callable[[Rows, Pass, dict[int, Any]], Summaries]


def run_pass(rows: Rows, reading: Pass, held: dict[int, Any]) -> Summaries:
    """The whole pass, with nothing saved on the way."""
    return reading.run(rows, "sketching", held)


def finish(features: FeatureMap, origin: dict[str, Any] | None, found: Summaries) -> Any:
    """The sketch, or a dict of them by group label."""
    passes.report(found, features)
    result, hashes = found["sketch"], found["spots"]
    if None in result.groups:
        origin = origin and with_spots(origin, hashes, list(hashes.of))
        return Sketch(features, result.groups[None], _origin=origin)
    try:
        labels = sorted(result.groups)
    except TypeError:
        labels = list(result.groups)
    return {label: Sketch(features, result.groups[label]) for label in labels}


def _finish_lazily(reading: Pass, origin: Any, first: Pilot | None, found: Summaries) -> Any:
    sketching, found = reading.reducers["sketch"], reading.finished(found)
    assert isinstance(sketching, SketchReducer)
    features, result = sketching.features, found["sketch"]
    if first is not None:
        adapting.warn_empty_columns(features, result)
        warn_of_row_numbers(features, first, result.n_rows)
        review = adapting.Review(features, first, result, sketching.missing)
        if sketching.seeks_far_rows and review.has_rare_far_rows(features):
            warn(_FAR_ROWS)
        if review.misled(closely=True):
            warn(
                "The pilot was unlike the rest of the data, so this sketch is at the wrong scale. "
                "Sketch with compute=True, which corrects that."
            )
    else:
        adapting.warn_blurred_columns(features, result)
    return finish(features, origin, found)


def _wanted(rows: Rows, options: Options) -> int:
    """The fewest rows that a new feature map of this kind is to be made from."""
    is_new = options.features is None
    return class_of(options.kind)._pilot_rows(options.request, rows.n_columns) if is_new else 0


@dataclass(frozen=True)
class _Plan:
    """What is known, or guessed, before a pass."""

    rows: Rows
    options: Options
    features: FeatureMap
    pilot: Pilot | None
    n_rows: float
    weight: float  # of all the rows
    held: dict[int, Any]
    sample: SampleRequest | None = None  # if the pass is also to draw a weighted sample

    @classmethod
    def of(cls, rows: Rows, options: Options, sample: SampleRequest | None = None) -> Self:
        """Read a pilot, if a new feature map or a `sample` needs one."""
        if rows.n_rows == 0:
            raise ValueError("There are no rows to sketch: the data is empty. Check the selection.")
        features, found = options.features, None
        piloted = sample is not None or features is None
        if not (piloted or (rows.n_rows is None and options.subsample == "auto")):
            assert features is not None
            return cls(rows, options, features, None, rows.n_rows or 0, rows.n_rows or 0, {})
        look = pilot.look(rows.unmasked, keep_blocks=not options.lazy, size=_wanted(rows, options))
        rows, look = look.sized(rows)
        if piloted:
            rows, found = adapting.first_pilot(rows, look.sample, options.missing, features is None)
            features = features or adapting.design(options.request, rows, found, options.rng)
        assert features is not None
        return cls(rows, options, features, found, look.n_rows, look.weight, look.blocks, sample)

    @property
    def is_new(self) -> bool:
        """Whether the feature map was made from the pilot, and so may be made again."""
        return self.options.features is None

    @property
    def sampling(self) -> Sampling:
        # Nothing tells how small the smallest group is, so "auto" computes every feature.
        return self.options.sampling(self.features, self.n_rows if self.rows.groups is None else 0)

    @property
    def share_computed(self) -> float:
        return self.features._share_computed(self.sampling)

    @property
    def may_hide_rows(self) -> bool:
        """Whether subsampling was our choice, for a sketch that could show outliers without it."""
        chosen = self.is_new and self.options.subsample == "auto"
        return chosen and self.features._sees_outliers and self.sampling.per_row is not None

    @property
    def origin(self) -> dict[str, Any] | None:
        return describe(self.rows, self.options.subsample, self.options.scheme)

    @property
    def closely(self) -> bool:
        """Whether the sketch must be right in detail. Beside a sample, it need not be."""
        return self.sample is None

    def reading(self, *, checked: bool = True) -> Pass:
        """The pass. If it is to be `checked` against the pilot, it samples every chunk."""
        size = max(
            pilot.sample_size(self.rows.unmasked.n_columns), _wanted(self.rows, self.options)
        )
        size *= checked and self.is_new
        most = math.inf if self.rows.n_rows else _MOST_FROM_CHUNK * size / self.rows.n_chunks
        # A pilot of equal rows tells nothing of the scale, so then every column could be lost.
        is_flat = self.is_new and self.pilot is not None and not self.pilot.variance.any()
        sketching = SketchReducer(
            self.features,
            self.sampling,
            self.options.missing,
            sample_share=size / max(self.n_rows, 1),
            most_sampled=most,
            sample_bytes=4 * min(size, self.n_rows) * self.rows.unmasked.n_columns,
            seeks_far_rows=self.closely and self.may_hide_rows,
            checks_rounding=checked and (is_flat or self.features._needs_every_column),
        )
        others: dict[str, Reducer] = {}
        if self.sample is not None and self.pilot is not None:
            weight, space = self.weight or self.n_rows, self.features.space
            request = self.sample.masked(self.rows.keep)
            others["sample"] = request.reducer(self.pilot, space, self.rows.n_rows, weight)
        return passes.sketching_pass(self.rows, sketching, **others)

    def counted(self, result: Tally) -> Self:
        """With the count and the weight that a pass found."""
        weight = result.overall.weight.to_floats()[0] if result.groups else 0.0
        return replace(self, n_rows=result.n_rows, weight=float(weight))

    def redesigned(self, rows: Rows, found: Pilot) -> Self:
        features = adapting.design(self.options.request, rows, found, self.options.rng)
        return replace(self, rows=rows, features=features, pilot=found)


def _corrected(plan: _Plan, result: Tally) -> _Plan | None:
    """The plan for another pass, if this one shows that the pilot misled."""
    better, closely = plan.counted(result), plan.closely
    overcounted = plan.n_rows > _MOST_OVERCOUNT * better.n_rows
    needed = closely and overcounted and better.share_computed != plan.share_computed
    if plan.is_new and plan.pilot is not None:
        review = adapting.Review(
            plan.features, plan.pilot, result, plan.options.missing, plan.rows.in_memory
        )
        if review.misled(closely=closely):
            better, needed = better.redesigned(plan.rows, review.whole), True
        if closely and plan.may_hide_rows and review.has_rare_far_rows(better.features):
            if better.n_rows * better.features.size > _MOST_UNASKED:
                warn(_FAR_ROWS)
            else:
                better = better.redesigned(plan.rows, review.whole)
                return replace(better, options=replace(plan.options, subsample=None))
    return better if needed else None


def _checked_pass(plan: _Plan, run: Runner) -> tuple[Any, Summaries, Rows]:
    """The sketch, all the summaries, and the rows as masked. A pilot that misled costs a pass."""
    found = run(plan.rows.unmasked, plan.reading(), plan.held)
    if plan.is_new and (result := found["sketch"]).unmasked:
        _log.info("Columns that were empty in the pilot hold values. Sketching again with them.")
        rows, wider = adapting.unmasked_pilot(plan.rows, result, plan.options.missing)
        plan = plan.counted(result).redesigned(rows, wider)
        found = run(plan.rows.unmasked, plan.reading(), plan.held)

    if (better := _corrected(plan, found["sketch"])) is not None:
        _log.info("The pilot was unlike the rest of the data. Sketching again to suit all of it.")
        plan = better
        found = run(plan.rows.unmasked, plan.reading(checked=False), plan.held)
    result = found["sketch"]
    if plan.is_new and plan.pilot is not None:
        adapting.warn_empty_columns(plan.features, result)
        warn_of_row_numbers(plan.features, plan.pilot, result.n_rows)
    else:
        adapting.warn_blurred_columns(plan.features, result)
    return finish(plan.features, plan.origin, found), found, plan.rows


def sketch_plainly(rows: Rows, options: Options, run: Runner = run_pass) -> Any:
    """The sketch of `rows`; lazy if `options` says so, though a pilot is read at once.

    `run` is called again if the pilot misled.
    """
    plan = _Plan.of(rows, options)
    if not options.lazy:
        return _checked_pass(plan, run)[0]
    reading = plan.reading()
    lazy = reading.over(plan.rows, fuse=False).lazy()
    end = partial(_finish_lazily, reading, plan.origin, plan.pilot)
    return engine.then(end, lazy, name="sketch-end")


@dataclass(frozen=True)
class Gathered:
    """What one pass gives a model that is fitted on a sample."""

    sketch: Sketch
    sample: WeightedSample
    mean: np.ndarray  # of all the rows; NaN in a column that has no values
    factors: np.ndarray | None  # what standardizing multiplies each column by
    rows: Rows | None  # as they were masked, if they can be read again


def _exact_factors(sketch: Sketch, moments: Moments) -> np.ndarray | None:
    """The factors that standardize, from the deviations of all the rows and not of the pilot's."""
    space, deviation = sketch.features.space, np.sqrt(moments.variance)
    if not space.standardized:
        return None
    varying = varies(moments.mean, moments.variance, sketch.n_samples)
    return 1 / np.where(varying & (deviation > 1e-4 * space.scale), deviation, space.scale)


def sketch_and_sample(
    rows: Rows, options: Options, request: SampleRequest, run: Runner = run_pass
) -> Gathered:
    """The sketch of `rows`, and a weighted sample from the same pass.

    There is a second pass only for a wrong mask, wrong units of standardized columns, or a feature
    map that is far off.
    """
    sketch, found, masked = _checked_pass(_Plan.of(rows, options, request), run)
    sample, totals, moments = WeightedSample.of(found["sample"]), sketch._totals, sketch._moments
    weight = totals.weight.to_floats()[0]
    if request.objective.cosine:
        passes.warn_of_zeros(1 - sample.weight / weight)
    elif not (sample.is_complete or request.takes_gaps):
        sample = sample.scaled_to(weight)
    mean = np.where(totals.coverage(sketch.features.n_columns) > 0, moments.mean, np.nan)
    return Gathered(sketch, sample, mean, _exact_factors(sketch, moments), masked)
