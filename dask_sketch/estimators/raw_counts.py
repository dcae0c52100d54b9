"""Telling raw counts from their moments alone, so that it costs no read."""

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout
from dask_sketch.sources.annotated import OBS, VAR, matrix_of

_FEWEST_COLUMNS = 3
_WHOLE_WITHIN = 1e-3
_LARGEST_SUM = 1e11  # past this, float64's rounding could pass for a fraction


def look_raw(mean: np.ndarray, variance: np.ndarray, count: np.ndarray | int) -> bool:
    """Whether each column's sum and sum of squares are whole numbers, and not of just 0 and 1."""
    sums, squares = mean * count, (variance + mean**2) * count
    telling = (variance > 0) & (squares < _LARGEST_SUM)
    both = np.stack([sums[telling], squares[telling]])
    return bool(
        telling.sum() >= _FEWEST_COLUMNS
        and (both > 0).all()
        and (abs(both - np.rint(both)) < _WHOLE_WITHIN).all()
        and (both[1] > both[0] + 1).any()
    )


def warn_if_raw(
    layout: Layout | None, mean: np.ndarray, variance: np.ndarray, count: np.ndarray | int
) -> None:
    """Warn of a PCA of AnnData's genes, if their values look like raw counts."""
    if layout is None or (layout.sample_dims, layout.variables[0].dims) != ((OBS,), (VAR,)):
        return
    if not matrix_of(layout).startswith("obsm") and look_raw(mean, variance, count):
        warn(
            "These values look like raw counts, so the first component will mostly be sequencing "
            "depth. Put LogNormalizer before PCA (--log-normalize), or choose a normalised layer."
        )
