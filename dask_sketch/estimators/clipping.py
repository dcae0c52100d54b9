"""For `PCA(clip=)`: holding each column within some standard deviations of its mean."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from dask_sketch.engine.columnwise import map_part
from dask_sketch.errors import check_number
from dask_sketch.estimators.raw_counts import warn_if_raw
from dask_sketch.features.covariance import WHOLE_UP_TO, CovarianceFeatures, whole_size
from dask_sketch.features.space import CENTRED_SHARE, Space, standard_units
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.scanning.columns import MISSING, NONZERO, ColumnStats
from dask_sketch.scanning.moments import column_moments


def check_clipping(parameters: dict[str, Any], *, is_summary: bool) -> None:
    """Refuse whatever a PCA with these `parameters` cannot do together with `clip`."""
    check_number("clip", parameters["clip"], 0, np.inf)
    if not parameters["standardize"]:
        raise ValueError("clip bounds standardized values. Pass standardize=True (--standardize).")
    if parameters["privacy"] is not None:
        raise ValueError(
            "clip takes its bounds from the rows, so it cannot go with privacy. Leave it out: the "
            "bounds of a Privacy clip the rows already."
        )
    if is_summary:
        raise ValueError("clip changes rows, and a scan or a sketch has summed them. Fit the data.")
    if parameters["center_by"] is not None:
        raise ValueError(
            "clip bounds values about one mean, and center_by gives each group its own. Leave one "
            "of them out."
        )


def clipped(bounds: np.ndarray, rows: Matrix) -> Matrix:
    """`rows` within `bounds`, which has the lower ones and then the upper. Gaps stay gaps."""
    low, high = bounds
    if isinstance(rows, np.ndarray):
        rows = rows.astype(np.float64, copy=False)
        return np.where(abs(rows) < LARGEST_VALUE, np.clip(rows, low, high), rows)
    values = clipped(bounds[:, rows.indices], rows.data)
    # Zero is out of bounds only in a column that is nearly always stored, so few are filled in.
    zeros = np.clip(0.0, low, high)
    if zeros.any():
        values -= zeros[rows.indices]
    result = scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
    return csr.centred(result, -zeros) if zeros.any() else result


def after_clipping(
    bounds: np.ndarray, function: Callable[[Block], np.ndarray], block: Block
) -> np.ndarray:
    """`function` of the clipped block."""
    return function(replace(block, values=clipped(bounds, block.values)))


@dataclass(frozen=True)
class Clipping:
    """Rows that are clipped as they are read. The arrays are for the columns that hold values."""

    rows: Rows
    bounds: np.ndarray  # (2, d)
    scale: np.ndarray  # each column's deviation before clipping
    stats: ColumnStats

    @classmethod
    def of(cls, rows: Rows, clip: float, missing: str) -> Clipping:
        """From the columns' moments, which cost a read unless `VariableFeatures` gave the rows."""
        stats = column_moments(rows)
        has_values = stats.count[0] > 0
        if not has_values.any():
            raise ValueError(
                "The data holds no values to fit. Check the selection and any weights."
            )
        mean, variance = np.nan_to_num(stats.mean[0]), np.nan_to_num(stats.variance[0])
        warn_if_raw(rows.layout, mean, variance, stats.count[0])
        scale = standard_units(mean, variance, int(stats.group_sizes[0]))
        bounds = mean + np.outer([-clip, clip], scale)

        parts, start = [], 0
        for part in rows.parts:
            width = math.prod(part.shape[rows.n_sample_dims :])
            function = partial(clipped, bounds[:, start : start + width])
            dtype = np.dtype(np.float64)
            parts.append(
                map_part(part, rows.n_sample_dims, function, width=width, name="clip", dtype=dtype)
            )
            start += width
        rows = replace(rows, parts=tuple(parts))
        if scipy.sparse.issparse(da.utils.meta_from_array(parts[0])):
            n_stored = stats.counts[..., NONZERO].sum() + stats.counts[..., MISSING].sum()
            rows = replace(rows, stored_per_row=n_stored / stats.group_sizes.sum())
        if rows.layout is None or missing == "raise" or has_values.all():
            return cls(rows, bounds, scale, stats)
        kept = bounds[:, has_values], scale[has_values], stats.selected(has_values)
        return cls(rows.masked(has_values), *kept)

    def exact_features(
        self, k: int, kind: str, size: int | None, missing: str
    ) -> CovarianceFeatures | None:
        """The map of the whole covariance, if that is what is asked for.

        It is made from the exact moments, so it needs no pilot, which rare columns would mislead.
        """
        d = len(self.scale)
        is_whole = d <= WHOLE_UP_TO if size is None else size >= whole_size(d)
        if kind != "covariance" or missing == "available" or not is_whole:
            return None
        is_filled = self.stats.counts[0, :, NONZERO] > CENTRED_SHARE * self.stats.count[0]
        center = np.where(is_filled, self.stats.mean[0], 0.0)
        space = Space(center, self.scale, self.scale, standardized=True)
        return CovarianceFeatures(space, self.rows.layout, k)
