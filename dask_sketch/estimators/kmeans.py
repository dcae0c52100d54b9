"""k-means from a sketch."""

from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.decoders.kmeans import DECODERS, decode_kmeans
from dask_sketch.errors import check_choice, check_count
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.estimators.nearest import Centers
from dask_sketch.options import generator
from dask_sketch.result import Sketch
from dask_sketch.threads import one_blas_thread


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, SketchEstimator):
    """k-means clustering, learned from a sketch.

    Parameters
    ----------
    n_clusters : the number of centres.
    decoder : "auto", "mixture", "split", "clompr", "clomp" or "amp". See docs/decoders.md.
    refine : further passes over the rows, which bring the loss close to that of Lloyd's algorithm.
    objective : "means" for squared distances, or "medians" for distances (k-medians).
    standardize : measure each column in its own standard deviations.
    sample_dims, privacy, random_state : as for `sketch`.

    Attributes
    ----------
    cluster_centers_ : (n_clusters, d), in the data's units.
    weights_ : (n_clusters,), each cluster's share of the rows.
    labels_ : the label of each row that `fit` was given; lazy if the data is.
    residual_, expected_residual_ : how far the model is from the sketch, and how far noise alone
        would leave it.
    decoder_ : the decoder that ran.
    sketch_ : the sketch.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        decoder: str = "auto",
        refine: int = 0,
        objective: str = "means",
        standardize: bool = False,
        sample_dims: Any = None,
        privacy: Any = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.decoder = decoder
        self.refine = refine
        self.objective = objective
        self.standardize = standardize
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, weights: Any = None) -> Self:
        """Learn the centres from a `Sketch`, or from data, which is sketched first."""
        k = check_count("n_clusters", self.n_clusters, high=limits.MAX_ORDER)
        check_choice("decoder", self.decoder, ("auto", *DECODERS))
        check_choice("objective", self.objective, ("means", "medians"))
        if check_count("refine", self.refine, low=0):
            self._check_refinable(X)
        X = self._opened(X)
        result = self._get_sketch(X, k, "n_clusters", weights=weights, standardize=self.standardize)
        rng = generator(self.random_state)
        with one_blas_thread():
            found = decode_kmeans(
                result, k, decoder=self.decoder, objective=self.objective, rng=rng
            )
        self._keep(result)
        self.cluster_centers_, self.weights_ = found.centers, found.weights
        self.residual_, self.expected_residual_ = found.residual, found.expected_residual
        self.decoder_ = found.decoder
        self._n_features_out = k
        if self.refine:
            from dask_sketch.estimators.refine import refine

            self.cluster_centers_, self.weights_ = refine(
                self._rows(X, weights), self._centers, self.refine, self.objective, rng
            )
        self.__dict__.pop("labels_", None)
        # Labels are exact facts about rows, which a private model must not hold.
        if not isinstance(X, Sketch) and result.privacy is None:
            self.labels_ = self.predict(X)
        return self

    def _check_refinable(self, X: Any) -> None:
        if self.privacy is not None:
            raise ValueError(
                "refine reads the rows again without noise, which privacy forbids. Use refine=0."
            )
        if isinstance(X, Sketch):
            raise ValueError("refine reads the rows again. Pass the data to fit, or use refine=0.")

    def __getstate__(self) -> dict[str, Any]:
        # Lazy labels hold the source, with any credentials, and a saved model should not.
        state = dict(super().__getstate__())
        if getattr(state.get("labels_"), "__dask_graph__", lambda: None)() is not None:
            del state["labels_"]
        return state

    @property
    def _centers(self) -> Centers:
        check_is_fitted(self)
        space = self.sketch_.features.space
        return Centers(self.cluster_centers_, space.scale if space.standardized else None)

    def predict(self, X: Any) -> Any:
        """The nearest centre to each row; -1 for a row with NaN or infinity."""
        return self._map(X, self._centers.nearest, "label", dtype=np.int32)

    def fit_predict(self, X: Any, y: Any = None, *, weights: Any = None) -> Any:
        """`fit`, then the label of each row."""
        self.fit(X, weights=weights)
        return self.labels_ if hasattr(self, "labels_") else self.predict(X)

    def transform(self, X: Any) -> Any:
        """The distance from each row to each centre."""
        distances = self._centers.distances
        return self._map(X, distances, "distance", columns=self.get_feature_names_out())

    def score(self, X: Any, y: Any = None, *, weights: Any = None) -> float:
        """Minus the summed loss of the rows, as in scikit-learn."""
        power = 2 if self.objective == "means" else 1
        return -self._sum(X, partial(self._centers.losses, power=power), weights)[0]

    def to_xarray(self) -> xr.Dataset:
        """`cluster_centers` on the data's coordinates, and `weights`, along `cluster`."""
        check_is_fitted(self)
        centers = {"cluster_centers": self.cluster_centers_}
        return self._labelled(centers, {"weights": self.weights_}, "cluster")
