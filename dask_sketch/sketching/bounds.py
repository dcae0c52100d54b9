"""Public bounds that carry labels, in the order of the data's columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dask_sketch.features.layout import Layout
from dask_sketch.inputs.points import matched_points
from dask_sketch.privacy.terms import LabelledSide, Privacy


def _ordered(side: Any, layout: Layout) -> Any:
    if not isinstance(side, LabelledSide):
        return side
    labelled = side.labelled
    row = labelled.to_frame().T if isinstance(labelled, pd.Series) else labelled.expand_dims("_row")
    return np.ravel(matched_points(row, layout, "bounds"))


def matched_bounds(privacy: Privacy, layout: Layout | None) -> Privacy:
    """`privacy`, with any series or `DataArray` among its bounds matched to `layout` by name."""
    if layout is None or not any(isinstance(side, LabelledSide) for side in privacy.bounds or ()):
        return privacy
    return replace(privacy, bounds=[_ordered(side, layout) for side in privacy.bounds])
