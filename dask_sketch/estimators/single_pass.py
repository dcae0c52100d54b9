"""How the estimators that only ever need one sketch take their input."""

from typing import Any, TypedDict

import numpy as np

from dask_sketch.clustering.lloyd import Objective
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import warn, warn_unused
from dask_sketch.estimators.sampled import SampledEstimator, one_weight
from dask_sketch.inputs.data import open_rows
from dask_sketch.sketching.options import generator
from dask_sketch.sketching.private import check_affordable
from dask_sketch.sources.rows import Rows

_MOST_ROWS, _MOST_VALUES = 40_000, 2**25  # of a sample, that EM runs on
_ROWS_PER_CLUSTER = 10  # of a sample, below which its fit is the sample's accident


class MorePerRow(TypedDict, total=False):
    """`PerRow`, for a signature that names `weights` itself."""

    sample_weight: Any  # scikit-learn's name for `weights`
    person: Any


class PerRow(MorePerRow, total=False):
    """Keywords that hold a value for each row, or name the column that does."""

    weights: Any


class SinglePassEstimator(SampledEstimator):
    """An estimator whose `fit` takes the keywords of `PerRow`.

    `sample_weight` is not named in the signatures. To scikit-learn that would promise the very
    same model from weights as from repeated rows, and a random map gives that only on average.
    """

    @staticmethod
    def _per_row(given: PerRow) -> dict[str, Any]:
        """The keywords as `sketch` takes them."""
        for name in given.keys() - PerRow.__annotations__.keys():
            raise TypeError(f"Got an unexpected keyword argument {name!r}.")
        person = {} if given.get("person") is None else {"person": given["person"]}
        return {"weights": one_weight(given.get("sample_weight"), given.get("weights")), **person}

    @staticmethod
    def _sketch_options(source: Any, size: int | None, standardize: bool) -> dict[str, Any]:
        """The options of a new sketch. One that exists has settled them, so a clash is told."""
        if isinstance(source, Sketch):
            features = source.features
            clashes = {
                "size": size not in (None, features.size),
                "standardize": standardize and not features.space.standardized,
            }
            warn_unused([name for name in clashes if clashes[name]], "on an existing sketch")
        return {"size": size, "standardize": standardize}

    def _source(self, X: Any, k: int, name: str, options: dict[str, Any]) -> Sketch | Rows:
        """A sketch, once it is checked, or else the data as rows, of which none is read yet."""
        X = self._opened(X)
        if isinstance(X, Sketch) or (type(X) is dict and Sketch in map(type, X.values())):
            return self._get_sketch(X, k, name, **options)
        if self.privacy is not None:
            check_affordable(self.privacy)
        elif "person" in options:
            raise ValueError(
                "person= says whom privacy should hide, and there is no privacy. Pass "
                "privacy=Privacy(..., max_rows=...), or leave person out."
            )
        return open_rows(
            X, sample_dims=self.sample_dims, private=self.privacy is not None, **options
        )

    def _summarise(
        self,
        source: Sketch | Rows,
        k: int,
        name: str,
        order: int,
        size: int | None,
        standardize: bool,
    ) -> tuple[Sketch, tuple[np.ndarray, np.ndarray] | None]:
        """A Fourier sketch for `order` clusters; and if rows may be kept, a weighted sample.

        The sample is what is fitted then, so the sketch is only made for `k`.
        """
        if isinstance(source, Sketch):
            return source, None
        if self.privacy is not None:
            return self._get_sketch(source, order, name, size=size, standardize=standardize), None
        rng = generator(self.random_state)
        options: dict[str, Any] = {"weights": None, "standardize": standardize}
        options["size"] = size and (lambda n_columns: size)
        result, sample, _ = self._read(source, k, name, Objective(), rng, **options)
        points = sample.points
        chosen = rng.permutation(len(points))[: min(_MOST_ROWS, _MOST_VALUES // points.n_columns)]
        if len(chosen) < _ROWS_PER_CLUSTER * order and (
            len(chosen) < len(points) or not sample.is_complete
        ):
            warn(
                f"The sample has only {len(chosen):,} distinct rows, too few for {name}={k}. Ask "
                "for fewer, or fit fewer columns."
            )
        return result, (points.rows(chosen), points.weights[chosen])


def layout_and_width(source: Sketch | Rows) -> tuple[Any, int]:
    """The labels of the columns, and how many are in use."""
    holder = source.features if isinstance(source, Sketch) else source
    return holder.layout, holder.n_columns
