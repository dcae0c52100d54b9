"""What `PCA`, `KMeans` and `GaussianMixture` share: `feature_weights` and `center_by`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from dask_sketch.clustering.lloyd import Objective
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine import dask_internals
from dask_sketch.errors import silenced
from dask_sketch.estimators.anomalies import (
    GroupedRunner,
    GroupMeans,
    GroupMoments,
    moments_of_scan,
)
from dask_sketch.estimators.arguments import holds_sketches
from dask_sketch.estimators.base import SketchEstimator, light_options
from dask_sketch.estimators.weighting import column_weights, weights_before_masking
from dask_sketch.features.layout import Layout
from dask_sketch.features.space import standard_units
from dask_sketch.features.weights import weighted_factors
from dask_sketch.io.inputs import open_rows
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sampling.drawing import GROUP
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import Missing, Options
from dask_sketch.sketching.plain import Gathered, sketch_plainly
from dask_sketch.sources.coordinates import variables_of
from dask_sketch.store import Record
from dask_sketch.typing import PerRow


class FieldEstimator(SketchEstimator):
    """A model of weighted anomalies. Subclasses store `feature_weights` and `center_by`."""

    feature_weights: Any
    center_by: str | None
    feature_weights_: np.ndarray
    groups_: np.ndarray
    group_means_: np.ndarray

    def _check_center_by(self, X: Any, *, growing: bool = False) -> None:
        """Refuse `center_by` where the groups' means cannot be had."""
        if self.center_by is None and not (growing and hasattr(self, "groups_")):
            return
        if growing:
            raise ValueError(
                "partial_fit cannot take center_by, since new rows would change the anomalies of "
                "the old ones. Fit all the rows, or a sum of scans that were made with by=."
            )
        if not isinstance(self.center_by, str):
            raise TypeError(
                'center_by must be a name, such as "time.month" or a column\'s, so that new rows '
                "can be given their groups too. Put the labels in the data, and name them."
            )
        if self.privacy is not None:
            raise ValueError(
                "center_by has no private form, as each row would sway the anomalies of all its "
                "group. Subtract public means from the data, and leave center_by out."
            )
        if self.categories:
            raise ValueError("center_by would turn the categories' shares into anomalies. Use one.")
        if holds_sketches(X):
            raise ValueError(
                "A sketch has no groups left, so it cannot take center_by. Fit the data, or a scan "
                f"that was made with by={self.center_by!r}."
            )

    def _weights_before_masking(self, rows: Rows) -> np.ndarray | None:
        return weights_before_masking(self.feature_weights, rows.layout, rows.unmasked.n_columns)

    def _weights_for(self, result: Sketch) -> np.ndarray | None:
        features = result.features
        return column_weights(self.feature_weights, features.layout, features.n_columns)

    def _keep_fields(self, means: GroupMeans | None) -> None:
        """Set the weights and the groups' means, once `sketch_` is set."""
        for name in "feature_weights_", "groups_", "group_means_":
            self.__dict__.pop(name, None)
        if (weights := self._weights_for(self.sketch_)) is not None:
            self.feature_weights_ = weights
        if means is not None:
            self.groups_, self.group_means_ = means.labels, means.means

    def _restore(self, record: Record) -> None:
        # A file holds no array or dict among its parameters, so the fitted weights stand for them.
        if self.feature_weights is None and hasattr(self, "feature_weights_"):
            self.feature_weights, layout = self.feature_weights_, self._layout
            if layout is not None and layout.keep is not None:
                self.feature_weights = np.full(layout.size, np.nan)
                self.feature_weights[layout.keep] = self.feature_weights_

    def _open_grouped(self, X: Any, weights: Any) -> Rows:
        return open_rows(
            X,
            sample_dims=self.sample_dims,
            weights=weights,
            by=self.center_by,
            categories=self.categories,
        )

    def _read_fields(
        self,
        X: Any,
        k: int,
        name: str,
        objective: Objective,
        rng: np.random.Generator,
        *,
        weights: Any,
        standardize: bool,
        missing: Missing = "skip",
        **sketching: Any,
    ) -> tuple[Gathered, GroupMeans | None]:
        """`_read`, of the anomalies if there are groups, and with the weights in its factors."""
        moments, runner = None, GroupedRunner()
        options: dict[str, Any] = {"standardize": standardize, "missing": missing, **sketching}
        if not isinstance(X, Scan):
            X, weights = X if isinstance(X, Rows) else self._open_grouped(X, weights), None
            options |= {"column_weights": self._weights_before_masking(X), "run": runner}
        elif self.center_by is not None:
            moments = moments_of_scan(X, self.center_by)
            sample = moments.means.removed_from_sample(X._contents.sample)
            X = replace(X, _contents=replace(X._contents, sample=sample))
        found = self._read(X, k, name, objective, rng, weights=weights, **options)
        moments = runner.found.get("groups", moments)
        if moments is not None:
            found = _of_anomalies(found, moments, k, rng, missing)
        if self.feature_weights is None:
            return found, moments and moments.means
        spread = found.sketch._moments if moments is None else moments
        assert spread is not None
        factors = weighted_factors(found.factors, self._weights_for(found.sketch), spread.variance)
        return replace(found, factors=factors), moments and moments.means

    @property
    def _group_means(self) -> GroupMeans | None:
        return GroupMeans(self.groups_, self.group_means_) if hasattr(self, "groups_") else None

    def _rows(self, X: Any, weights: PerRow = None) -> Rows:
        means = self._group_means
        if means is None or isinstance(X, Sketch | Rows):
            return super()._rows(X, weights)
        if isinstance(X, Scan):
            raise TypeError("A model with center_by cannot be applied to a scan. Pass the data.")
        rows = open_rows(X, weights=weights, by=self.center_by, like=self._layout)
        if rows.groups is None:
            raise ValueError("This model was fitted with center_by. Set it back, or fit again.")
        held = dask_internals.stored(rows.groups)
        if held and held.is_in_memory:  # so an unseen group is refused now, and not in a task
            means.places(np.ravel(rows.groups.compute(scheduler="synchronous")))
        return self._check_columns(rows)

    def _prepared(self, task: Callable[[Block], np.ndarray]) -> Callable[[Block], np.ndarray]:
        means = self._group_means
        return task if means is None else means.before(task)

    def _with_group_means(self, dataset: xr.Dataset) -> xr.Dataset:
        """`dataset`, with any `group_means` along `group`."""
        check_is_fitted(self)
        if not hasattr(self, "groups_"):
            return dataset
        means = variables_of(self.group_means_, self._layout, (GROUP,), "group_means")
        return dataset.assign(means).assign_coords({GROUP: self.groups_})


def _of_anomalies(
    found: Gathered, moments: GroupMoments, k: int, rng: np.random.Generator, missing: Missing
) -> Gathered:
    """What was gathered, of which only the sample is yet of the anomalies."""
    points, layout = found.sample.points, found.sketch.features.layout
    sampled = open_rows(points.values, weights=points.weights)
    options = light_options(sampled, k, rng, found.factors is not None, missing)
    result, counts = light_sketch(sampled, options, layout), found.sketch._totals.counts
    mean = np.where(np.isnan(found.mean), np.nan, 0.0)
    factors = None
    if found.factors is not None:
        factors = 1 / standard_units(found.mean, moments.variance, found.sketch.n_samples)
    return Gathered(
        Sketch(result.features, replace(result._totals, counts=counts)),
        found.sample,
        mean,
        factors,
        found.rows and moments.means.removed(found.rows),
    )


def light_sketch(rows: Rows, options: Options, layout: Layout | None) -> Sketch:
    """A sketch of plain `rows`, which are the columns in use of `layout`."""
    with silenced():  # the pass over the data gave them
        result = sketch_plainly(rows, options)
    return Sketch(replace(result.features, layout=layout), result._totals)
