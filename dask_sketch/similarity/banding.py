"""The s-curve of banded hashes, and the bands that reach a recall."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from dask_sketch.errors import check_count, check_number
from dask_sketch.kernels import buckets
from dask_sketch.similarity.metrics import Metric, Table, metric_named

_MOST_BANDS = 80  # unless even bands of one hash need more
BAND_LIMIT = 4096
_FILTER_SHARE = 0.1  # of the misses that the recall allows; the bands have the rest
_BATCH_HASHES = 2**22


def s_curve(similarity: Any, bands: int, rows: int, *, metric: str = "jaccard") -> Any:
    """The chance that two rows of this `similarity`, a number or an array, share a bucket.

    It is 1 − (1 − p^`rows`)^`bands`, where p is the chance that one hash agrees.
    """
    agreement = metric_named(metric).agreement(np.asarray(similarity, float))
    return 1 - (1 - agreement ** check_count("rows", rows)) ** check_count("bands", bands)


def choose_bands(
    threshold: float, recall: float = 0.999, *, metric: str = "jaccard"
) -> tuple[int, int]:
    """`(bands, rows)`: the steepest affordable s-curve that passes `recall` at `threshold`."""
    kind = metric_named(metric)
    agreement = float(kind.agreement(check_number("threshold", threshold, 0, 1, "(]")))
    missed = (1 - check_number("recall", recall, 0, 1)) * (1 - _FILTER_SHARE)
    if agreement == 1:
        return 1, buckets.MARK_BITS

    def bands_for(rows: int) -> int:
        return math.ceil(math.log(missed) / math.log1p(-max(agreement**rows, 1e-300)))

    rows = 1
    while bands_for(rows + 1) <= min(_MOST_BANDS, kind.hash_budget // (rows + 1)):
        rows += 1
    if bands_for(rows) > BAND_LIMIT:
        raise ValueError(
            f"A recall of {recall:g} at threshold={threshold:g} takes more than {BAND_LIMIT:,} "
            "bands. Raise the threshold."
        )
    return bands_for(rows), rows


@dataclass(frozen=True)
class Banding:
    """How rows are put in buckets, and which of a bucket's pairs deserve an exact comparison."""

    metric: Metric
    threshold: float
    bands: int
    rows: int
    plausible: int  # marks that differ in more bits are almost never of a true pair

    @classmethod
    def plan(cls, metric: Metric, threshold: float, recall: float) -> Banding:
        bands, rows = choose_bands(threshold, recall, metric=metric.name)
        differ = 1 - metric.bit_agreement(float(threshold))
        within = scipy.special.bdtr(np.arange(buckets.MARK_BITS + 1), buckets.MARK_BITS, differ)
        plausible = np.searchsorted(within, 1 - (1 - recall) * _FILTER_SHARE)
        return cls(metric, float(threshold), bands, rows, int(plausible))

    def sign(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's key in each band, and its mark."""
        keys = np.empty((len(table), self.bands), np.uint64)
        marks = np.empty((len(table), buckets.MARK_WORDS), np.uint64)
        count = max(self.bands * self.rows, buckets.MARK_BITS)
        step = _BATCH_HASHES // count
        for start in range(0, len(table), step):
            part = slice(start, start + step)
            hashes = self.metric.hashes(table if len(table) <= step else table[part], count)
            buckets.band(np.ascontiguousarray(hashes), self.rows, keys[part], marks[part])
        return keys, marks
