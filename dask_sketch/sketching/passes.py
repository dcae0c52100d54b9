"""The reducers of a sketching pass: the totals of a feature map, and spot checks of the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_sketch import limits
from dask_sketch.engine.reducers import Pass, Reducer, SharedBlock, Summaries
from dask_sketch.engine.tiling import tile
from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.groups import GroupTotals, numbered
from dask_sketch.features.layout import Layout
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.totals import Totals
from dask_sketch.rows import spot_checks
from dask_sketch.rows.blocks import Block, ChunkCounts, Rows
from dask_sketch.rows.grid import Box, Grid
from dask_sketch.sampling.pilot import Sample, spread_rows
from dask_sketch.sketching import evidence

_LEAST_SHARE = 1e-6  # of the rows. A smaller mean may be only rounding
_SLICE_SUMS = 2**17  # groups are summed together until they have this many, which stay in cache
GAPS_ADVICE = (
    'For scattered gaps, pass missing="available" (--missing available) to PCA or KMeans, which '
    "then use the values that each row has."
)


@dataclass(frozen=True)
class Tally:
    """Totals by group label (None without groups), and the evidence to check the pilot by."""

    groups: GroupTotals = field(default_factory=GroupTotals)
    sample: Sample = field(default_factory=Sample)  # rows from every block, with all their columns
    n_unlabelled: int = 0
    unmasked: frozenset[int] = frozenset()  # columns that are left out as empty, and hold values
    rounded_off: np.ndarray | float = 0.0  # from the columns' sums: see `evidence.rounded_off`

    def __add__(self, other: Tally) -> Tally:
        if self.groups.joined is not None:
            n_sums = len(self.groups.joined.sums) // len(self.groups)
            _check_groups(len({*self.groups, *other.groups}), n_sums)
        return Tally(
            self.groups + other.groups,
            self.sample + other.sample,
            self.n_unlabelled + other.n_unlabelled,
            self.unmasked | other.unmasked,
            self.rounded_off + other.rounded_off,
        )

    def __sizeof__(self) -> int:
        """For dask, which spills and places a result by its size."""
        sampled = sum(rows.size * rows.dtype.itemsize for rows in self.sample.rows)
        return self.groups.nbytes + sampled

    @property
    def overall(self) -> Totals:
        return self.groups.overall

    @property
    def n_rows(self) -> int:
        """The rows that were read, used or not."""
        return self.n_used + self.n_skipped

    @property
    def n_used(self) -> int:
        return self.overall.n_rows if self.groups else 0

    @property
    def n_skipped(self) -> int:
        """The rows that had gaps, or no label."""
        return self.n_unlabelled + (self.overall.n_skipped if self.groups else 0)


def _check_groups(count: int, size: int) -> None:
    """Refuse `count` groups with `size` sums each, if they would take too much memory."""
    if count > limits.MAX_GROUPS:
        raise ValueError(
            f"by has more than {limits.MAX_GROUPS:,} distinct labels, which is the limit. Pass "
            "group labels, not measurements or row numbers."
        )
    if count > 1:
        remedy = "Pass fewer groups in by, or a smaller size."
        limits.check_product(limits.MAX_GROUPED, remedy, groups=count, sums=size)


def _thinned(block: Block, share: float) -> Block:
    """About `share` of the rows, spread over `block`, with weights that stand for all of them."""
    rng = np.random.default_rng(int(block.offsets[0][0]))
    some = block.take(spread_rows(len(block), math.ceil(share * len(block)), rng))
    weights = np.ones(len(some)) if some.weights is None else some.weights
    return replace(some, weights=weights * (len(block) / len(some)))


@dataclass(frozen=True)
class SketchReducer(Reducer):
    """Gives a `Tally`: the totals of `features`, and what is needed to check its pilot."""

    features: FeatureMap
    sampling: Sampling
    missing: str = "skip"
    sample_share: float = 0.0
    most_sampled: float = math.inf  # rows from one chunk
    seeks_far_rows: bool = False  # in every chunk, and not just in those that are wider for them
    checks_rounding: bool = False
    by_group: bool = True  # whether rows with group labels get totals for each
    row_share: float = 1.0  # below 1, only this share of the rows count, weighted to stand for all
    sample_bytes: float = 0.0  # about what the sample of the whole pass takes

    @property
    def n_bytes(self) -> float:
        # An exact sum usually takes three 32-bit digits.
        return 12 * self.features.size + self.sample_bytes

    def summarise(self, shared: SharedBlock) -> Tally:
        raw, used, space = shared.raw, shared.used, self.features.space
        if not self.by_group:
            used = replace(used, groups=None)
        if self.row_share < 1 and len(used):
            used = _thinned(used, self.row_share)
        tally = self._grouped(used)
        if self.missing == "raise":
            refuse_missing(tally.n_skipped)
        if shared.keep is not None:
            tally = replace(tally, unmasked=evidence.unmasked_columns(raw, shared.keep))
        if self.checks_rounding and tally.groups:
            tally = replace(tally, rounded_off=evidence.rounded_off(used, space, tally.overall))
        if self.sample_share and tally.groups:
            share = min(self.sample_share, self.most_sampled / max(len(raw), 1))
            sample = evidence.draw(raw, used, share, space, tally.overall, self.seeks_far_rows)
            tally = replace(tally, sample=sample)
        return tally

    def finished(self, summary: Tally) -> Tally:
        """With each feature standing for all the rows, although it saw only some."""
        factor = 1 / self.features._share_computed(self.sampling)
        return replace(summary, groups=summary.groups.inflated(factor))

    def _grouped(self, block: Block) -> Tally:
        features, sampling = self.features, self.sampling
        if block.groups is None:
            keys = block.positions().view(np.uint64)
            totals = features._accumulate(block.values, block.weights, keys, sampling)
            return Tally(GroupTotals((None,), totals))
        codes, labels = numbered(block.groups)
        _check_groups(len(labels), features.size)
        order = np.argsort(codes, kind="stable")
        # Rows with no label have the code −1, and so lie before the first group's start.
        starts = np.searchsorted(codes[order], np.arange(len(labels) + 1))
        step, parts = max(_SLICE_SUMS // features.size, 1), []
        for first in range(0, len(labels), step):
            edges = starts[first : first + step + 1]
            some = block.take(order[edges[0] : edges[-1]])
            keys, edges = some.positions().view(np.uint64), edges - edges[0]
            parts.append(
                features._accumulate_groups(some.values, some.weights, keys, sampling, edges)
            )
        joined = Totals.joined(parts) if parts else None
        return Tally(GroupTotals(labels, joined), n_unlabelled=int(starts[0]))


def refuse_missing(count: int) -> None:
    """The error for missing="raise", if `count` rows have gaps."""
    if count:
        raise ValueError(
            "The data has rows with missing values (NaN or infinity). Clean them, or pass "
            f'missing="skip" to leave those rows out. {GAPS_ADVICE}'
        )


@dataclass(frozen=True)
class SpotReducer(Reducer):
    """Hashes a few rows, for a later `update` to know them by."""

    spots: tuple[Box, ...]

    @classmethod
    def of(cls, rows: Rows) -> SpotReducer:
        """With spots spread over `rows`, or with none if the rows cannot be found again."""
        if rows.n_rows is None:
            return cls(())
        tiling = tile(rows)
        chunks = tiling.chunks if tiling else Grid.of([tuple(filter(None, c)) for c in rows.chunks])
        if tiling is None and rows.window is not None:
            chunks = chunks.within(rows.window)
        return cls(spot_checks.choose(rows, chunks))

    def summarise(self, shared: SharedBlock) -> spot_checks.Hashes:
        return spot_checks.hash_spots(self.spots, shared.raw)


def sketching_pass(rows: Rows, sketching: SketchReducer, **others: Reducer) -> Pass:
    """The pass whose summaries are "sketch", "spots", and those of the `others`."""
    features = sketching.features
    # Rows with no labels may come without the masked columns already.
    has_masked = rows.unmasked.n_columns > features.n_columns
    keep = features.layout.keep if features.layout is not None and has_masked else None
    spots = SpotReducer.of(rows) if rows.groups is None else SpotReducer(())
    return Pass({"sketch": sketching, "spots": spots, **others}, keep)


def report(found: Summaries, features: FeatureMap) -> None:
    """Refuse a pass that found no rows, and warn once of any that it skipped."""
    result = found["sketch"]
    report_skipped(result.n_skipped, result.n_used, features)
    warn_unwritten(found["chunks"])
    warn_unmasked(result)
    if features._category_blocks and (moments := result.overall.moments(features.space)):
        warn_undeclared(features.layout, moments.mean, result.n_used)


def warn_undeclared(layout: Layout | None, means: np.ndarray, n_rows: int) -> None:
    """Tell of values that `categories` does not list, from the `means` of the columns in use."""
    if layout is None or not layout.categories:
        return
    shares = dict(zip(layout.kept_names, means, strict=True))
    for one in layout.categories:
        share = shares.get(one.features[one.other], 0.0)
        if one.adds_other and share > max(0.5 / n_rows, _LEAST_SHARE):
            warn(
                f"In {100 * share:.3g}% of the rows, {one.name!r} has a value that categories "
                'does not list, which counts as "other". If that is meant, list "other" too.'
            )


def report_skipped(skipped: int, used: int, features: FeatureMap | None = None) -> None:
    """Warn of skipped rows, or refuse if there are no others."""
    if not used and skipped:
        raise ValueError(
            f"There are no rows to sketch: all {skipped:,} hold NaN or infinity. Fill the gaps, "
            f"or leave out the columns that have them. {GAPS_ADVICE}"
        )
    if not used:
        raise ValueError("There are no rows to sketch. Check the selection, and any weights.")
    warn_skipped(skipped, used, features)


def warn_unwritten(chunks: ChunkCounts, advice: str = "") -> None:
    """Tell of chunks that the store does not have."""
    if chunks.absent:
        warn(
            f"{chunks.absent:,} of {chunks.read:,} chunks were never written, and were read as the "
            "fill value. That is right if they hold nothing else, as zarr does not store such "
            f"chunks. {advice or 'If the array is unfinished, sketch it again when it is whole.'}"
        )


def warn_unmasked(result: Tally) -> None:
    """Tell of values in columns that the feature map leaves out."""
    if result.unmasked:
        warn(
            f"Left out {len(result.unmasked):,} column(s) that hold values, because they were "
            "empty in the rows that the feature map was made from. To use them, sketch all the "
            "data anew, with compute=True and without features=."
        )


def warn_skipped(skipped: int, used: int, features: FeatureMap | None) -> None:
    """The one warning about missing values."""
    if skipped and features is not None and features._takes_gaps:
        warn(f"Skipped {skipped} of {used + skipped} rows, which have no value at all.")
    elif skipped:
        advice = f" {GAPS_ADVICE}" if skipped > used / 20 else ""
        warn(f"Skipped {skipped} of {used + skipped} rows, which hold NaN or infinity.{advice}")


def warn_of_zeros(share: float) -> None:
    """Tell of rows that a cosine leaves out, which are this `share` of the weight."""
    if share > 1e-7:
        warn(f"Skipped {100 * share:.3g}% of the rows, which are all zeros and so have no cosine.")
