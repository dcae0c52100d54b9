"""A sketch, and a sample of the rows from the same pass."""

from functools import partial
from typing import Any

import numpy as np

from dask_sketch.engine.pilot import Sample
from dask_sketch.features.projected import LARGEST_VALUE
from dask_sketch.options import Options
from dask_sketch.result import Sketch
from dask_sketch.sketching.plain import sketch_along
from dask_sketch.sources.rows import Block, Rows, kept

_ROWS, _MOST_VALUES = 40_000, 2**25
_SLACK = 8  # times its fair share that a chunk may give, where the total weight was guessed


def _draw(rate: float, most: float, seed: int, block: Block) -> Sample:
    """Rows with chances of `rate` × their weight."""
    if not len(block):
        return Sample()
    weights = np.ones(len(block)) if block.weights is None else block.weights.astype(float)
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    chances = np.minimum(rate * weights, 1.0)
    chances *= min(most / (chances.sum() or 1.0), 1.0)
    rng = np.random.default_rng([seed, *(int(offset[0]) for offset in block.offsets)])
    chosen = np.flatnonzero(rng.random(len(block)) < chances)
    return Sample([block.values[chosen]], [weights[chosen] / chances[chosen]], len(block))


def sketch_and_draw(rows: Rows, options: Options) -> tuple[Sketch, np.ndarray, np.ndarray]:
    """The sketch, and up to about 40,000 finite rows that stand for all, with their weights."""
    count, seed = min(_ROWS, _MOST_VALUES // rows.n_columns), int(options.rng.integers(2**63))

    def companion(features: Any, pilot: Any, n_rows: float, weight: float) -> Any:
        if rows.n_rows is not None and rows.n_rows <= count:
            return partial(_draw, 1e200 / weight, count, seed)
        most = _SLACK * count / rows.n_chunks if rows.n_rows is None else count
        return partial(_draw, count / weight, most, seed)

    result, sample, used = sketch_along(rows, options, companion, rescale=False)
    width = next(part.shape[1] for part in sample.rows)
    values, weights = sample.stacked(width)
    values = values.toarray() if hasattr(values, "toarray") else values
    values = values if width == used.n_columns else kept(values, used.keep)  # type: ignore[arg-type]
    finite = (np.abs(values) < LARGEST_VALUE).all(axis=1)
    return result, values[finite], weights[finite]
