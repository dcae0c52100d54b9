"""The routes to k centres for rows with gaps, under `missing="available"`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_sketch.clustering.centers import Centers
from dask_sketch.clustering.gaps import AvailableCenters, descend, kmeans_with_gaps
from dask_sketch.core.sketch import Sketch
from dask_sketch.estimators.clusters import Clusters, Task
from dask_sketch.features.space import Space
from dask_sketch.kernels.csr import dense
from dask_sketch.rows.blocks import Rows
from dask_sketch.sampling.drawing import WeightedSample, resample
from dask_sketch.sketching.plain import Gathered
from dask_sketch.threads import one_blas_thread

_UNCHECKED = np.nan, np.nan  # a pairwise sketch has no residual to measure centres by


def _available(centers: Centers) -> AvailableCenters:
    return AvailableCenters(centers.points, centers.factors, centers.objective)


@dataclass(frozen=True)
class GappedTask(Task):
    """What is asked for, of rows that count by the values that they have."""

    def from_sample(self, gathered: Gathered) -> Clusters:
        sample, rows = gathered.sample, gathered.rows
        mean = AvailableCenters(gathered.mean[None], gathered.factors, self.objective)
        found = self._around(sample, mean)
        if rows is not None and sample.could_miss(found.loss):
            sample = resample(rows, found.centers, found.mass, sample.plan.size, self.rng)
            found = self._around(sample, mean)
        return found

    def _around(self, sample: WeightedSample, mean: AvailableCenters) -> Clusters:
        points, effort = sample.points, self._effort(mean.factors)
        with one_blas_thread():
            found = kmeans_with_gaps(points.values, points.weights, mean, self.k, self.rng, effort)
        return Clusters(found.centers, found.mass, found.loss, found.n_steps, residuals=_UNCHECKED)

    def extended(
        self, before: Centers, mass: np.ndarray, loss: float, sketch: Sketch, sample: WeightedSample
    ) -> Clusters:
        rows = np.vstack([before.points, dense(sample.points.values)])
        with one_blas_thread():
            found = descend(
                rows, np.r_[mass, sample.points.weights], _available(before), self.effort
            )
        total = loss + found.loss
        return Clusters(found.centers, found.mass, total, found.n_steps, residuals=_UNCHECKED)

    def refined(self, found: Clusters, rows: Rows, space: Space | None, passes: int) -> Clusters:
        # A space would have every row with a gap left out.
        return super().refined(
            replace(found, centers=_available(found.centers)), rows, None, passes
        )
