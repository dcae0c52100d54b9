"""One pass over the rows with a fixed feature map."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch import engine, limits
from dask_sketch.engine.pilot import Sample
from dask_sketch.engine.tiling import tile
from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.totals import Totals
from dask_sketch.sketching import evidence
from dask_sketch.sources import spot_checks
from dask_sketch.sources.grid import Box, Grid
from dask_sketch.sources.rows import Block, ChunkCounts, Rows, kept

GAPS_ADVICE = (
    'For scattered gaps, pass missing="available" (--missing available) to PCA or KMeans, which '
    "then use the values that each row has."
)
NEGATIVE_WEIGHTS = "Some weights are negative. Weights must be zero or more."
# A weight this small a share of the largest, below zero, is zero but for rounding. The cosine of
# 90° in float32 is -4e-8.
_WEIGHT_ROUNDING = 1e-6


def weight_range(weights: np.ndarray | None) -> tuple[float, float]:
    """The least and the greatest of zero and the finite weights."""
    finite = np.empty(0) if weights is None else weights[np.isfinite(weights)]
    return float(finite.min(initial=0)), float(finite.max(initial=0))


@dataclass(frozen=True)
class Tally:
    """Totals by group label (None without groups), and the evidence to check the pilot by.

    `sample` has rows with all their columns. `unmasked` has the columns that the feature map leaves
    out as empty, and in which the pass found values. `extra` is what a companion gathered.
    `rounded_off` is what rounding took from the columns' sums: see `evidence.rounded_off`.
    """

    groups: dict[Any, Totals] = field(default_factory=dict)
    sample: Sample = field(default_factory=Sample)
    n_unlabelled: int = 0
    unmasked: frozenset[int] = frozenset()
    extra: Any = None
    chunks: ChunkCounts = field(default_factory=ChunkCounts)
    hashes: spot_checks.Hashes = field(default_factory=spot_checks.Hashes)
    least_weight: float = 0.0
    greatest_weight: float = 0.0
    rounded_off: np.ndarray | float = 0.0

    def __add__(self, other: Tally) -> Tally:
        groups = dict(self.groups)
        for label, totals in other.groups.items():
            groups[label] = groups[label] + totals if label in groups else totals
        _check_groups(len(groups))
        extras = [tally.extra for tally in (self, other) if tally.extra is not None]
        return Tally(
            groups,
            self.sample + other.sample,
            self.n_unlabelled + other.n_unlabelled,
            self.unmasked | other.unmasked,
            reduce(add, extras) if extras else None,
            self.chunks + other.chunks,
            self.hashes + other.hashes,
            min(self.least_weight, other.least_weight),
            max(self.greatest_weight, other.greatest_weight),
            self.rounded_off + other.rounded_off,
        )

    def __sizeof__(self) -> int:
        """For dask: only a companion's sample can be large enough to spill."""
        return self.extra.__sizeof__()

    @property
    def overall(self) -> Totals:
        return reduce(add, self.groups.values())

    @property
    def n_rows(self) -> int:
        """The rows that were read, used or not."""
        return sum(t.n_rows + t.n_skipped for t in self.groups.values()) + self.n_unlabelled


def _check_groups(count: int) -> None:
    if count > limits.MAX_GROUPS:
        raise ValueError(
            f"by has more than {limits.MAX_GROUPS:,} distinct labels, which is the limit. Pass "
            "group labels, not measurements or row numbers."
        )


class Sampler(Protocol):
    """A function of each chunk, whose results add up to a sample of about `n_bytes`."""

    @property
    def n_bytes(self) -> float: ...

    def __call__(self, block: Block) -> Any: ...


@dataclass(frozen=True)
class Summarise:
    """What a worker does with each chunk."""

    features: FeatureMap
    sampling: Sampling
    missing: str = "skip"
    sample_share: float = 0.0
    most_sampled: float = math.inf  # rows from one chunk
    companion: Sampler | None = None  # gathers more from the same rows
    spot_checks: tuple[Box, ...] = ()
    seeks_far_rows: bool = False  # in every chunk, and not just in those that are wider for them
    checks_rounding: bool = False

    def __call__(self, block: Block) -> Tally:
        narrow = self._without_bad_weights(self.narrowed(block))
        # Positions are listed once, for the features and the companion alike.
        narrow = replace(narrow, shape=(len(narrow),), offsets=(narrow.positions(),))
        hashes = spot_checks.hash_spots(self.spot_checks, block)
        tally = replace(self._grouped(narrow), chunks=block.chunks, hashes=hashes)
        least, greatest = weight_range(block.weights)
        tally = replace(tally, least_weight=least, greatest_weight=greatest)
        space = self.features.space
        if self.checks_rounding and tally.groups:
            tally = replace(tally, rounded_off=evidence.rounded_off(narrow, space, tally.overall))
        if self.companion is not None:
            if tally.groups and tally.overall.n_skipped and self.missing != "available":
                narrow = evidence.without_far_rows(narrow, space)
            tally = replace(tally, extra=self.companion(narrow))
        if narrow.values.shape != block.values.shape:
            tally = replace(tally, unmasked=evidence.unmasked_columns(block, self._keep))
        if self.sample_share and tally.groups:
            share = min(self.sample_share, self.most_sampled / max(len(block), 1))
            sample = evidence.draw(block, narrow, share, space, tally.overall, self.seeks_far_rows)
            tally = replace(tally, sample=sample)
        return tally

    @property
    def _keep(self) -> Any:
        return self.features.layout.keep if self.features.layout else None

    def narrowed(self, block: Block) -> Block:
        """`block` without any columns that the feature map leaves out."""
        if self._keep is None or block.values.shape[1] == self.features.n_columns:
            return block
        return replace(block, values=kept(block.values, self._keep))

    def _grouped(self, block: Block) -> Tally:
        if block.groups is None:
            return Tally({None: self._totals(block)})
        codes, labels = pd.factorize(block.groups)
        _check_groups(len(labels))
        order = np.argsort(codes, kind="stable")
        unlabelled, *members = np.split(order, np.searchsorted(codes[order], range(len(labels))))
        self._check_missing(len(unlabelled))
        plain = pd.Index(labels).tolist()
        groups = {a: self._totals(block.take(b)) for a, b in zip(plain, members, strict=True)}
        return Tally(groups, n_unlabelled=len(unlabelled))

    def _without_bad_weights(self, block: Block) -> Block:
        """Rows whose weight is NaN or infinite become missing rows, and negative weights zero.

        Whether those were only rounding is for `finished` to say, which knows every weight.
        """
        if block.weights is None or (np.isfinite(block.weights) & (block.weights >= 0)).all():
            return block
        bad = ~np.isfinite(block.weights)
        weights = np.where(bad, 1.0, np.maximum(block.weights, 0.0))
        if not bad.any():
            return replace(block, weights=weights)
        values = block.values.astype(np.result_type(block.values.dtype, np.float32))
        values[np.flatnonzero(bad), 0 if scipy.sparse.issparse(values) else slice(None)] = np.nan
        return replace(block, values=values, weights=weights)

    def _totals(self, block: Block) -> Totals:
        keys = block.positions().view(np.uint64)
        totals = self.features._accumulate(block.values, block.weights, keys, self.sampling)
        self._check_missing(totals.n_skipped)
        return totals

    def finished(self, tally: Tally) -> Tally:
        """The tally of a whole pass, with each feature standing for all the rows."""
        if tally.least_weight < -_WEIGHT_ROUNDING * tally.greatest_weight:
            raise ValueError(NEGATIVE_WEIGHTS)
        factor = 1 / self.features._share_computed(self.sampling)
        return replace(tally, groups={key: t.inflated(factor) for key, t in tally.groups.items()})

    def _check_missing(self, count: int) -> None:
        if count and self.missing == "raise":
            raise ValueError(
                "The data has rows with missing values (NaN or infinity). Clean them, or pass "
                f'missing="skip" to leave those rows out. {GAPS_ADVICE}'
            )


def spot_checked(rows: Rows, summarise: Summarise) -> Summarise:
    """`summarise`, which now also hashes a few of `rows` for a later `update` to know them by."""
    if rows.n_rows is None or rows.groups is not None:
        return summarise
    tiling = tile(rows)
    chunks = tiling.chunks if tiling else Grid.of([tuple(filter(None, c)) for c in rows.chunks])
    if tiling is None and rows.window is not None:
        chunks = chunks.within(rows.window)
    return replace(summarise, spot_checks=spot_checks.choose(rows, chunks))


def tallies(
    rows: Rows, summarise: Summarise, *, held: Any = None, fuse: bool = True
) -> engine.Reduction:
    """The pass that gives a `Tally`. `held` has blocks that the pilot has already read."""
    summarise = spot_checked(rows, summarise)
    size = summarise.companion.n_bytes if summarise.companion else 0
    return engine.Reduction(
        rows.unmasked, summarise, name="sketch", fuse=fuse, held=held, sample_bytes=size
    )


def report(result: Tally, features: FeatureMap) -> None:
    """Refuse a pass that found no rows, and warn once of any that it skipped."""
    used = sum(totals.n_rows for totals in result.groups.values())
    skipped = sum(totals.n_skipped for totals in result.groups.values()) + result.n_unlabelled
    if not used and skipped:
        raise ValueError(
            f"There are no rows to sketch: all {skipped:,} hold NaN or infinity. Fill the gaps, "
            f"or leave out the columns that have them. {GAPS_ADVICE}"
        )
    if not used:
        raise ValueError("There are no rows to sketch. Check the selection, and any weights.")
    warn_unwritten(result.chunks)
    warn_skipped(skipped, used, features)
    warn_unmasked(result)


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


def warn_skipped(skipped: int, used: int, features: FeatureMap) -> None:
    """The one warning about missing values."""
    if skipped and features.kind == "pairwise":
        warn(f"Skipped {skipped} of {used + skipped} rows, which have no value at all.")
    elif skipped:
        advice = f" {GAPS_ADVICE}" if skipped > used / 20 else ""
        warn(f"Skipped {skipped} of {used + skipped} rows, which hold NaN or infinity.{advice}")
