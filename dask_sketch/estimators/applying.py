"""Applying a function of rows to blocks, for a result for each row or for their weighted sum."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dask_sketch import engine
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sources.frames import is_frame

RowFunction = Callable[[Any], np.ndarray]  # of dense or CSR rows
BlockFunction = Callable[[Block], np.ndarray]

_SLICE_VALUES = 2**17  # rows are converted to float64 this much at a time


def apply_to_finite(
    function: Callable[[np.ndarray], np.ndarray], width: int | None, dtype: DTypeLike, block: Block
) -> np.ndarray:
    """`function` of the finite rows of `block`, as float64. The others get -1 or NaN."""
    fill = -1 if np.dtype(dtype).kind == "i" else np.nan
    result = np.full((len(block),) if width is None else (len(block), width), fill, dtype)
    step = max(64, _SLICE_VALUES // max(block.values.shape[1], width or 1))
    for part, rows in block.dense():
        for start in range(0, len(rows), step):
            values = rows[start : start + step].astype(np.float64)
            target = result[part][start : start + step]
            if np.isfinite(values).all():
                target[:] = function(values)
            elif (finite := np.isfinite(values).all(axis=1)).any():
                target[finite] = function(values[finite])
    return result


def apply_as_stored(function: RowFunction, block: Block) -> np.ndarray:
    """`function` of the rows of `block` as they are: dense or sparse, and perhaps with NaN."""
    return function(block.values)


def _sum_block(function: BlockFunction, block: Block) -> np.ndarray:
    values = function(block)
    weights = np.ones(len(block)) if block.weights is None else block.weights
    used = ~np.isnan(values) & np.isfinite(weights)
    return np.array([values[used] @ weights[used], weights[used].sum()])


def weighted_sum(rows: Rows, function: BlockFunction) -> tuple[float, float]:
    """The weighted sum of `function` over the rows where it is not NaN, and those rows' weight."""
    summing = engine.Reduction(rows, partial(_sum_block, function), name="score")
    total, weight = summing.compute("scoring")
    return float(total), float(weight)


def split_columns(result: Any, names: Sequence[str]) -> list[Any]:
    """Each column of a result on its own, in the same kind of container and under its name."""
    if isinstance(result, xr.DataArray):
        dim = result.dims[-1]
        return [result.isel({dim: at}, drop=True).rename(name) for at, name in enumerate(names)]
    if is_frame(result):
        return [result[name] for name in names]
    return [result[..., at] for at in range(len(names))]
