"""The arguments of `sketch`, checked before anything is read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketch import limits
from dask_sketch.errors import check_choice, check_count, check_number
from dask_sketch.features.base import FeatureMap, Request
from dask_sketch.features.operators import OPERATORS
from dask_sketch.features.radii import RADII
from dask_sketch.features.sampling import SCHEMES, Sampling
from dask_sketch.sources.rows import Rows
from dask_sketch.store import kinds


def generator(random_state: Any) -> np.random.Generator:
    """A generator from None, a seed, or a NumPy `Generator` or `RandomState`."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, dtype=np.uint64))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be None, a whole number from 0, or a generator: {random_state!r}."
        ) from None


@dataclass(frozen=True)
class Options:
    """How to sketch. `request` is used only when there are no `features` to reuse."""

    request: Request
    features: FeatureMap | None
    subsample: Any
    scheme: str
    missing: str
    rng: np.random.Generator
    lazy: bool

    def __post_init__(self) -> None:
        request, features = self.request, self.features
        check_choice("kind", request.kind, kinds.members("features"))
        check_choice("operator", request.operator, OPERATORS)
        check_choice("radii", request.radii, RADII)
        check_choice("sampling", self.scheme, SCHEMES)
        check_choice("missing", self.missing, ("skip", "raise"))
        if self.subsample is not None and self.subsample != "auto":
            check_count('subsample, unless "auto" or None,', self.subsample)
        if features is None:
            return
        if not isinstance(features, FeatureMap):
            raise TypeError(
                f"features must be a feature map, not {type(features).__name__}. Pass the "
                "`.features` of a sketch."
            )
        if request.kind not in ("fourier", features.kind) or request.size not in (
            None,
            features.size,
        ):
            raise ValueError(f"features is {features}, which fixes kind and size. Leave them out.")

    def check(self, rows: Rows) -> None:
        """Refuse rows that cannot be sketched this way."""
        check_count("The number of columns", rows.n_columns, high=limits.MAX_COLUMNS)
        if self.features is not None and rows.n_columns != self.features.n_columns:
            raise ValueError(
                f"The data has {rows.n_columns} columns, but the feature map was made for "
                f"{self.features.n_columns}. Pass the same columns."
            )

    def sampling(self, features: FeatureMap, n_rows: float) -> Sampling:
        """The subsampling for about `n_rows` rows."""
        auto = self.subsample == "auto"
        return Sampling(features._auto_subsample(n_rows) if auto else self.subsample, self.scheme)


def request(
    kind: str, k: Any, size: Any, operator: str, radii: str, standardize: Any, gamma: Any = "auto"
) -> Request:
    """A `Request`, with its numbers checked."""
    k = check_count("k", k, high=limits.MAX_ORDER)
    size = None if size is None else check_count("size", size, high=limits.MAX_SIZE)
    gamma = checked_gamma(gamma)
    if gamma is not None and kind != "kernel":
        raise ValueError('gamma is the width of a new kernel sketch. Pass kind="kernel" with it.')
    return Request(kind, k, size, operator, radii, bool(standardize), gamma)


def checked_gamma(gamma: Any) -> float | None:
    """A Gaussian kernel's `gamma`, or None for "auto"."""
    if gamma is None or (isinstance(gamma, str) and gamma == "auto"):
        return None
    return check_number('gamma, unless "auto",', gamma, 0, np.inf)
