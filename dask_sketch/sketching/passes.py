"""One pass over the rows with a fixed feature map."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dask_sketch import engine, limits
from dask_sketch.engine.pilot import Sample, sample_share
from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.totals import Totals
from dask_sketch.sources.rows import Block, Rows, kept


@dataclass(frozen=True)
class Tally:
    """Totals by group label (None without groups), and rows kept in case the pilot misled."""

    groups: dict[Any, Totals] = field(default_factory=dict)
    sample: Sample = field(default_factory=Sample)
    n_unlabelled: int = 0

    def __add__(self, other: Tally) -> Tally:
        groups = dict(self.groups)
        for label, totals in other.groups.items():
            groups[label] = groups[label] + totals if label in groups else totals
        _check_groups(len(groups))
        return Tally(groups, self.sample + other.sample, self.n_unlabelled + other.n_unlabelled)

    @property
    def overall(self) -> Totals:
        return reduce(add, self.groups.values())


def _check_groups(count: int) -> None:
    if count > limits.MAX_GROUPS:
        raise ValueError(
            f"by has more than {limits.MAX_GROUPS:,} distinct labels, which is the limit. Pass "
            "group labels, not measurements or row numbers."
        )


@dataclass(frozen=True)
class Summarise:
    """What a worker does with each chunk."""

    features: FeatureMap
    sampling: Sampling
    missing: str = "skip"
    sample_share: float = 0.0

    def __call__(self, block: Block) -> Tally:
        keep = self.features.layout.keep if self.features.layout else None
        if keep is not None and block.values.shape[1] != self.features.n_columns:
            # The block was read before the mask was known.
            block = replace(block, values=kept(block.values, keep))
        if (
            block.weights is not None
            and not (np.isfinite(block.weights) & (block.weights >= 0)).all()
        ):
            block = self._without_bad_weights(block)
        sample = sample_share(block, self.sample_share) if self.sample_share else Sample()
        if block.groups is None:
            return Tally({None: self._totals(block)}, sample)
        codes, labels = pd.factorize(block.groups)
        _check_groups(len(labels))
        order = np.argsort(codes, kind="stable")
        unlabelled, *members = np.split(order, np.searchsorted(codes[order], range(len(labels))))
        self._check_missing(len(unlabelled))
        plain = pd.Index(labels).tolist()
        groups = {a: self._totals(block.take(b)) for a, b in zip(plain, members, strict=True)}
        return Tally(groups, sample, len(unlabelled))

    def _without_bad_weights(self, block: Block) -> Block:
        """Rows whose weight is NaN or infinite become missing rows."""
        assert block.weights is not None
        bad = ~np.isfinite(block.weights)
        if (block.weights[~bad] < 0).any():
            raise ValueError("Some weights are negative. Weights must be zero or more.")
        values = block.values.astype(np.result_type(block.values.dtype, np.float32))
        values[np.flatnonzero(bad), 0] = np.nan
        return replace(block, values=values, weights=np.where(bad, 1.0, block.weights))

    def _totals(self, block: Block) -> Totals:
        keys = block.positions().view(np.uint64)
        totals = self.features._accumulate(block.values, block.weights, keys, self.sampling)
        self._check_missing(totals.n_skipped)
        return totals

    def finished(self, tally: Tally) -> Tally:
        """The tally of a whole pass, with each feature standing for all the rows."""
        factor = 1 / self.features._share_computed(self.sampling)
        return replace(tally, groups={key: t.inflated(factor) for key, t in tally.groups.items()})

    def _check_missing(self, count: int) -> None:
        if count and self.missing == "raise":
            raise ValueError(
                "The data has rows with missing values (NaN or infinity). Clean them, or pass "
                'missing="skip" to leave those rows out.'
            )


def tallies(
    rows: Rows, summarise: Summarise, *, held: dict[int, Delayed] | None = None, fuse: bool = True
) -> list[Delayed]:
    """The lazy `Tally` of each chunk. `held` has chunks that are already in memory."""
    parts = engine.per_chunk(rows, summarise, name="sketch", fuse=fuse)
    if held:
        shared = engine.shared(summarise, name="sketch-plan")
        for index, block in held.items():
            parts[index] = engine.call(shared, block, name="sketch")
    return parts


def report(result: Tally) -> None:
    """Refuse a pass that found no rows, and warn once of any that it skipped."""
    used = sum(totals.n_rows for totals in result.groups.values())
    skipped = sum(totals.n_skipped for totals in result.groups.values()) + result.n_unlabelled
    if not used and skipped:
        raise ValueError(
            f"There are no rows to sketch: all {skipped:,} hold NaN or infinity. Fill the gaps, "
            "or leave out the columns that have them."
        )
    if not used:
        raise ValueError("There are no rows to sketch. Check the selection, and any weights.")
    warn_skipped(skipped, used)


def warn_skipped(skipped: int, used: int) -> None:
    """The one warning about missing values."""
    if skipped:
        warn(f"Skipped {skipped} of {used + skipped} rows, which hold NaN or infinity.")
