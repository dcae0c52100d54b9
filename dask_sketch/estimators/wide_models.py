"""Exact principal components and k-means centres of few, wide rows, from their Gram matrix."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from dask_sketch import limits
from dask_sketch.clustering.centers import Centers
from dask_sketch.clustering.kmeans import kmeans
from dask_sketch.clustering.points import Points
from dask_sketch.core.sketch import Sketch
from dask_sketch.estimators.arguments import check_order
from dask_sketch.estimators.clusters import Clusters, Task
from dask_sketch.estimators.pca_anomalies import centred_sketch, exact
from dask_sketch.estimators.wide import Wide
from dask_sketch.features.covariance import CovarianceFeatures
from dask_sketch.features.nystrom import Probes
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.weights import weighted_factors
from dask_sketch.kernels.exact import Exact
from dask_sketch.solvers.pca.components import (
    Components,
    Order,
    check_components,
    choose_order,
    signs_of,
    unbiasing,
)
from dask_sketch.solvers.pca.spectrum import largest_eigenpairs, leading
from dask_sketch.threads import one_blas_thread

_SPARE = 10  # further components, among which float64 sorts out what float32 confused
_SINGLE_RESOLVES = 1e-4  # of the largest eigenvalue, or of the total loss
_AMPLE_PROBES, _AMPLE_VALUES = 64, 2**22  # of the model's sketch, beyond a probe for each component


def _factors(wide: Wide, weights: np.ndarray | None, standardize: bool) -> np.ndarray | None:
    standard = 1 / wide.deviations if standardize else None
    return weighted_factors(standard, weights, wide.moments.variance)


def _normalized(wide: Wide, factors: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Factors that leave a total variance of one, so that no product overflows; and the total."""
    factors = np.ones(wide.shape[1]) if factors is None else factors
    total = float(wide.moments.variance @ factors**2)
    return factors / (np.sqrt(total) or 1.0), total


def exact_components(
    wide: Wide,
    order: Order,
    weights: np.ndarray | None,
    standardize: bool,
    rng: np.random.Generator,
) -> tuple[Components, Sketch, np.ndarray]:
    """The components, a covariance sketch along them, and each row's scores in any units."""
    n_rows, n_columns = wide.shape
    if isinstance(order, int):
        check_order(order, "n_components", n_rows)
        check_components(order, n_columns)
    factors = _factors(wide, weights, standardize)
    normalized, total = _normalized(wide, factors)
    shares = wide.weights / wide.weights.sum()
    roots, effective_rows = np.sqrt(shares), 1 / float(shares @ shares)

    for dtype in [np.float32, np.float64] if wide.prefers_single and order else [np.float64]:
        gram = wide.gram(normalized, dtype)
        gram *= roots.astype(dtype)
        gram *= roots.astype(dtype)[:, None]
        count = min(n_rows, n_columns)
        if isinstance(order, int):
            count = min(count, max(order + _SPARE, _ample(n_columns)))
        n_exact = order if isinstance(order, int) else count
        values, vectors = largest_eigenpairs(gram, count, n_exact, rng)
        del gram
        values = np.maximum(values, 0.0).astype(np.float64)
        k = order if isinstance(order, int) else choose_order(order, values, 1.0, n_rows)[0]
        if values[k - 1] > _SINGLE_RESOLVES * values[0]:
            break

    remedy = "Ask for fewer, or coarsen the data."
    limits.check_product(limits.MAX_CENTER_VALUES, remedy, components=k, columns=n_columns)
    count = min(count, max(k + _SPARE, _ample(n_columns)))
    # The rows that the eigenvectors combine span the components, which are then found in float64.
    span = wide.combined(vectors[:, :count].T * roots, normalized)
    directions, variances = leading(span.T, count, rng)
    directions = np.ascontiguousarray(directions)
    directions *= signs_of(directions)[:, None]
    scores = vectors[:, :count] @ (span @ directions[:k].T) / roots[:, None]
    del span

    units = np.ones(n_columns) if factors is None else 1 / factors
    n_probes = max(k, min(count, _ample(n_columns)))
    if n_probes * n_columns > limits.MAX_SIZE:
        n_probes = _ample(n_columns)
    deviations = np.sqrt(variances[:n_probes] * total)
    sketch = _sketch_along(wide, directions[:n_probes], deviations, units, standardize)
    factor = total * unbiasing(effective_rows)
    found = Components(
        directions[:k],
        variances[:k] * factor,
        factor,
        wide.center,
        wide.deviations if standardize else None,
        "exact",
        np.nan,
        np.nan,
        0.0,
        None,
        units,
    )
    return found, sketch, scores


def _ample(n_columns: int) -> int:
    return min(_AMPLE_PROBES, _AMPLE_VALUES // n_columns, n_columns // 4) or 1


def _sketch_along(
    wide: Wide, directions: np.ndarray, deviations: np.ndarray, units: np.ndarray, standardize: bool
) -> Sketch:
    """The Nyström sketch of the rows, with a probe along each direction of (x − mean) / units."""
    n_rows, weights, variance = wide.shape[0], wide.weights, wide.moments.variance
    moments = Pilot(np.empty((n_rows, 0)), weights, wide.center, variance, is_exact=True)
    space = Space.of(moments, standardize=standardize)
    probes = Probes.along(directions, space.spread / units, deviations)
    features = CovarianceFeatures(space, wide.layout, probes.count, probes)
    projections = wide.projected(probes.matrix(), 1 / space.spread)
    values = wide.combined(projections.T * (weights / weights.sum()), 1 / space.spread).T.ravel()
    weight = exact(np.array([weights.sum(), 0.0])) + exact(np.array([0.0, weights @ weights]))
    counts = Exact.from_integers(np.array([n_rows, wide.n_skipped]))
    return centred_sketch(features, values, variance, weight, counts)


def exact_clusters(
    wide: Wide, task: Task, weights: np.ndarray | None, standardize: bool
) -> Clusters:
    """k-means of all the rows. Each centre is the mean of its cluster's rows.

    A factor of the Gram matrix gives the rows new coordinates, no more of them than there are
    rows, in which all their distances are the same.
    """
    check_order(task.k, "n_clusters", wide.shape[0])
    factors = _factors(wide, weights, standardize)
    normalized, total = _normalized(wide, factors)
    for dtype in [np.float32, np.float64] if wide.prefers_single else [np.float64]:
        points = Points(_coordinates(wide.gram(normalized, dtype)), wide.weights)
        with one_blas_thread():
            found = kmeans(points, task.k, task.objective, task.rng, task.effort)
            # A search may stop while a few rows still move, and that is cheap to finish here.
            settled = replace(task, effort=replace(task.effort, tolerance=0.0))
            if task.effort.max_steps > found.n_steps:
                found = settled._settled(points, Centers(found.centers))
        if found.loss > _SINGLE_RESOLVES * wide.weights.sum():
            break

    members = np.zeros((task.k, wide.shape[0]))
    members[found.labels, np.arange(wide.shape[0])] = wide.weights
    mass = members.sum(axis=1)
    members[mass == 0, 0] = 1.0  # a cluster with no rows repeats the first one
    offsets = wide.combined(members / members.sum(axis=1)[:, None], np.ones(wide.shape[1]))
    explained = mass @ np.square(offsets * normalized).sum(axis=1)
    loss = max(wide.weights.sum() - explained, 0.0) * total
    centers = Centers(offsets + wide.center, factors, task.objective)
    return Clusters(centers, mass, loss, found.n_steps, residuals=(np.nan, np.nan))


def _coordinates(gram: np.ndarray) -> np.ndarray:
    """Rows whose products are `gram`, of which the lower triangle is given and is overwritten."""
    cholesky = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
    factor, pivots, rank, _ = cholesky(gram, lower=1, overwrite_a=1)
    coordinates = np.zeros((len(gram), max(rank, 1)), gram.dtype)
    coordinates[pivots - 1, :rank] = factor[:, :rank]
    return coordinates
