"""What fitted k-means centres say of rows: labels, distances and losses."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch.clustering.centers import Centers
from dask_sketch.clustering.gaps import AvailableCenters
from dask_sketch.estimators.applying import split_columns
from dask_sketch.estimators.arguments import one_weight
from dask_sketch.estimators.clusters import checked_objective, factors_of, takes_gaps
from dask_sketch.estimators.fields import FieldEstimator
from dask_sketch.sketching.options import Missing
from dask_sketch.typing import Data, PerRow


class KMeansModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, FieldEstimator):
    """The methods of a fitted `KMeans`."""

    metric: str
    objective: str
    missing: Missing
    cluster_centers_: np.ndarray
    weights_: np.ndarray
    cluster_center_errors_: np.ndarray
    weight_errors_: np.ndarray
    inertia_: float
    n_iter_: int

    def __getstate__(self) -> dict[str, Any]:
        # Lazy labels hold the source, with any credentials, and a saved model should not.
        state = dict(super().__getstate__())
        if getattr(state.get("labels_"), "__dask_graph__", lambda: None)() is not None:
            del state["labels_"]
        return state

    @property
    def _centers(self) -> Centers:
        check_is_fitted(self)
        factors = 1 / self.scale_ if hasattr(self, "scale_") else factors_of(self.sketch_)
        objective = checked_objective(self.objective, self.metric)
        if takes_gaps(self.missing, objective) or self.sketch_.features._takes_gaps:
            return AvailableCenters(self.cluster_centers_, factors, objective)
        return Centers(self.cluster_centers_, factors, objective)

    def predict(self, X: Data) -> Any:
        """Label each row with its nearest centre.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array
            In the container of `X`, and lazy if that is. A row with NaN or infinity gets -1, as
            does a row of zeros for a cosine. With missing="available", only one with no value does.
        """
        return self._map(X, self._centers.labels, "label", dtype=np.int32, as_stored=True)

    def transform(self, X: Data) -> Any:
        """Measure the distance from each row to each centre.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n, n_clusters)
            Euclidean distances; for a cosine, between vectors of unit length.
        """
        distances = self._centers.distances
        return self._map(
            X, distances, "distance", columns=self.get_feature_names_out(), as_stored=True
        )

    def nearest(self, X: Data) -> tuple[Any, Any]:
        """Find each row's nearest centre, and its distance from that one alone.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        labels : array
            As from `predict`.
        distances : array
            The least of each row's distances in `transform`. If the two are lazy, compute them
            together, as in `dask.compute(labels, distances)`, and the rows are read once.
        """
        names = ["label", "distance"]
        found = self._map(X, self._centers.assigned, "nearest", columns=names, as_stored=True)
        labels, distances = split_columns(found, names)
        return labels.astype(np.int32), distances

    def score(
        self, X: Data, y: Any = None, sample_weight: PerRow = None, *, weights: PerRow = None
    ) -> float:
        """Sum the loss of some rows.

        Parameters
        ----------
        X : data
            The rows.
        y : None
            Ignored.
        sample_weight : array or str, optional
            A weight for each row, or the name of the column that has them.
        weights : array or str, optional
            Another name for `sample_weight`.

        Returns
        -------
        float
            Minus the summed loss, as in scikit-learn.
        """
        return -self._sum(
            X, self._centers.losses, one_weight(sample_weight, weights), as_stored=True
        )[0]

    def to_xarray(self) -> xr.Dataset:
        """Put the centres on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `cluster_centers` and `weights`, along `cluster`; any `group_means`; and if the model is
            private, `cluster_center_errors` and `weight_errors`.
        """
        check_is_fitted(self)
        centers, weights = {"cluster_centers": self.cluster_centers_}, {"weights": self.weights_}
        if hasattr(self, "weight_errors_"):
            centers["cluster_center_errors"] = self.cluster_center_errors_
            weights["weight_errors"] = self.weight_errors_
        return self._with_group_means(self._labelled(centers, weights, "cluster"))
