"""The arguments of `sketch`, checked before anything is read."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from dask_sketch import limits
from dask_sketch.errors import check_choice, check_count, check_number, warn_unused
from dask_sketch.features.base import FeatureMap, Request, class_of
from dask_sketch.features.design import RADII, ROWS_PER_FEATURE
from dask_sketch.features.operators import OPERATORS
from dask_sketch.features.sampling import SCHEMES, Sampling
from dask_sketch.rows.blocks import Rows
from dask_sketch.store import kinds
from dask_sketch.typing import Seed

Missing = Literal["skip", "raise", "available"]
MISSING = get_args(Missing)
# A light sketch only serves whoever asks for it later, so it gets about 0.1 s of a core.
_LIGHT_WORK, _FEWEST_FEATURES = 1.2e8, 64
# The sums of more features than this leave the cache, and each then costs this many times as much.
_CACHED_FEATURES, _UNCACHED_COST = 2**15, 8
LARGEST_LIGHT_ORDER = 512  # the k of a light sketch. Fourier decoders do not reach further


def generator(random_state: Seed) -> np.random.Generator:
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
    light: bool = False  # "auto" computes few features, as the sketch is not what is fitted

    def __post_init__(self) -> None:
        request, features = self.request, self.features
        check_choice("operator", request.operator, OPERATORS)
        check_choice("radii", request.radii, RADII)
        check_choice("sampling", self.scheme, SCHEMES)
        check_choice("missing", self.missing, MISSING)
        if self.subsample is not None and self.subsample != "auto":
            check_count('subsample, unless "auto" or None,', self.subsample)
        if features is not None:
            self._check_features()
        if self.missing == "available" and features is None and self.maker._kind_for_gaps:
            vars(self)["request"] = replace(request, kind=self.maker._kind_for_gaps)
        if self.maker._takes_gaps:
            if self.missing == "raise":
                raise ValueError(
                    'A pairwise sketch is for rows with gaps. Leave missing="raise" out.'
                )
            vars(self)["missing"] = "available"
        elif self.missing == "available":
            raise ValueError(
                f'A {self.kind} sketch needs whole rows, so it cannot take missing="available". '
                'For PCA, make a new sketch with kind="covariance". For k-means, fit the data.'
            )

    @property
    def kind(self) -> str:
        return self.request.kind if self.features is None else self.features.kind

    @property
    def maker(self) -> type[FeatureMap]:
        """The class of feature map that declares the traits of this kind."""
        return class_of(self.kind)

    def warn_unused(self) -> None:
        """Name the options that were given, and that this sketch has no use for."""
        request, features, default = self.request, self.features, Request()
        given = {
            "operator": request.operator != default.operator,
            "radii": request.radii != default.radii,
            "subsample": self.subsample not in ("auto", None),
            "sampling": self.scheme != "block",
        }
        used = {name: name in self.maker._options for name in given}
        unused = [name for name in given if given[name] and not used[name]]
        warn_unused(unused, f"on a {self.kind} sketch")
        if used["sampling"] and given["sampling"] and self.subsample is None:
            warn_unused(["sampling"], "with subsample=None")
        if features is not None:
            drawn = getattr(getattr(features, "operator", None), "name", None)
            fixed = {
                "k": request.k > features.k and request.k != default.k,
                "standardize": request.standardize and not features.space.standardized,
                "operator": given["operator"] and used["operator"] and request.operator != drawn,
                "radii": given["radii"] and used["radii"],
            }
            warn_unused([name for name in fixed if fixed[name]], "on an existing feature map")

    def _check_features(self) -> None:
        request, features = self.request, self.features
        if not isinstance(features, FeatureMap):
            raise TypeError(
                f"features must be a feature map, not {type(features).__name__}. Pass the "
                "`.features` of a sketch."
            )
        asked = request.kind, class_of(request.kind)._kind_for_gaps
        # The default kind is taken as no request.
        same_kind = request.kind == Request.kind or features.kind in asked
        if not same_kind or request.size not in (None, features.size):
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
        if self.light:
            is_slow = features.size > _CACHED_FEATURES and features.size * n_rows > _LIGHT_WORK
            work = _LIGHT_WORK / _UNCACHED_COST if is_slow else _LIGHT_WORK
            return light_sampling(features, n_rows, work)
        if self.subsample != "auto":
            return Sampling(self.subsample, self.scheme)
        per_row = features._auto_subsample(n_rows)
        if per_row is None or features.kind != "fourier":
            return Sampling(per_row, self.scheme)
        return Sampling(per_row, self.scheme, enough=per_row)


def light_sampling(features: FeatureMap, n_rows: float, work: float) -> Sampling:
    """Subsampling that computes about `work` features of `n_rows` rows in all, or fewer."""
    most = max(int(work / max(n_rows, 1)), _FEWEST_FEATURES)
    light = Sampling(min(features._auto_subsample(n_rows) or most, most))
    enough = features.size * ROWS_PER_FEATURE / max(n_rows, 1)
    return replace(light, enough=enough) if features.kind == "fourier" else light


def request(
    kind: str, k: Any, size: Any, operator: str, radii: str, standardize: Any, gamma: Any = "auto"
) -> Request:
    """A `Request`, with its numbers checked."""
    check_choice("kind", kind, kinds.members("features"))
    maker = class_of(kind)
    k = check_count("k", k, high=maker._max_k)
    size = None if size is None else check_count("size", size, high=maker._max_size)
    gamma = checked_gamma(gamma)
    if gamma is not None and "gamma" not in maker._options:
        raise ValueError('gamma is the width of a new kernel sketch. Pass kind="kernel" with it.')
    return Request(kind, k, size, operator, radii, bool(standardize), gamma)


def checked_gamma(gamma: Any) -> float | None:
    """A Gaussian kernel's `gamma`, or None for "auto"."""
    if gamma is None or (isinstance(gamma, str) and gamma == "auto"):
        return None
    return check_number('gamma, unless "auto",', gamma, 0, np.inf)
