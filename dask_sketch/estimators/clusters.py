"""The routes to k centres: from a sample, from cells, from a Fourier sketch, and by more passes."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment

from dask_sketch import engine, limits
from dask_sketch.clustering.centers import Centers, LloydSums
from dask_sketch.clustering.gaps import AvailableCenters, descend, kmeans_with_gaps
from dask_sketch.clustering.kmeans import Effort, kmeans
from dask_sketch.clustering.lloyd import Objective, Solution, lloyd
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.clustering.seeding import draw
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_choice, check_count, warn
from dask_sketch.features.space import Space
from dask_sketch.features.weights import weighted_factors
from dask_sketch.io.inputs import matched_points
from dask_sketch.kernels.clip import normalize
from dask_sketch.kernels.csr import dense
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sampling.drawing import WeightedSample, resample, sample_size, without_far_rows
from dask_sketch.sketching.options import MISSING
from dask_sketch.sketching.plain import Gathered
from dask_sketch.solvers.cells import cluster_cells
from dask_sketch.solvers.fourier.diagnostics import residuals
from dask_sketch.solvers.fourier.kmeans import OBJECTIVES, decode_kmeans
from dask_sketch.solvers.noise_errors import NoiseErrors, wave_errors
from dask_sketch.threads import one_blas_thread

_log = logging.getLogger("dask_sketch")

_NOISIEST_SHARE = 0.25  # a standard error. Twice this, on each side, spans all that a share can be
_WORTH_RELABELLING = 0.99  # of the loss; a smaller gain is not worth moving every label
_TOO_FINE = 1e-4  # a mean squared distance between directions, of which float32 keeps few digits
_CHEAP_CYCLES = 3e7  # a hundredth of a second
_UNCHECKED = np.nan, np.nan  # the residuals, where the sketch cannot judge the centres
_MOST_MATCHED = 4096  # past this, matching centres one to one takes longer than finding them


@dataclass(frozen=True)
class Clusters:
    """Centres, with each one's weight and the summed loss."""

    centers: Centers
    mass: np.ndarray
    loss: float
    n_steps: int
    decoder: str = "lloyd"
    residuals: tuple[float, float] = (0.0, 0.0)
    errors: NoiseErrors | None = None  # from the noise of a private sketch

    def matched(self, before: Centers) -> Clusters:
        """The same, with each centre in the place of a near one of `before`."""
        if len(self.mass) > _MOST_MATCHED:
            return self
        order = linear_sum_assignment(self.centers.distances(before.points) ** 2)[1]
        centers = replace(self.centers, points=self.centers.points[order])
        errors = self.errors and self.errors.in_order(order)
        return replace(self, centers=centers, mass=self.mass[order], errors=errors)


@dataclass(frozen=True)
class Task:
    """What is asked for. `init` is the estimator's parameter."""

    k: int
    objective: Objective
    effort: Effort
    init: Any
    rng: np.random.Generator

    def for_columns_of(self, sketch: Sketch) -> Self:
        """With any labelled starting centres in the order of the sketch's columns."""
        return replace(self, init=matched_points(self.init, sketch.features.layout, "init"))

    def from_sample(self, gathered: Gathered) -> Clusters:
        """From the sample of one pass, or of a second if that one was poor."""
        sketch, sample, rows = gathered.sketch, gathered.sample, gathered.rows
        found = self._clustered(sample, gathered.factors, recount=rows is None or rows.in_memory)
        too_fine = self.objective.cosine and self._outruns_float32(sample, found.loss)
        if rows is not None and (too_fine or sample.could_miss(found.loss)):
            reason = "The pilot was unlike the rest of the data"
            _log.info("%s. Sampling again.", "The rows are nearly parallel" if too_fine else reason)
            anchors, space = replace(found.centers, widens=too_fine), sketch.features.space
            sample = resample(rows, anchors, found.mass, sample.plan.size, self.rng, space)
            found = self._clustered(sample, gathered.factors, found.centers, recount=rows.in_memory)
        if self.k == 1 and self.objective == Objective() and not sample.is_complete:
            found = replace(found, centers=replace(found.centers, points=gathered.mean[None]))
        if self.objective.cosine:
            return replace(found, residuals=_UNCHECKED)  # the sketch is of unscaled rows
        return replace(found, residuals=residuals(sketch, sample.points, self.rng))

    def _outruns_float32(self, sample: WeightedSample, loss: float) -> bool:
        """Whether the sample's directions were rounded to float32, and are too close for that."""
        some = sample.points.rows(np.arange(min(len(sample.points), 8)))
        least = self.objective.losses(np.array(_TOO_FINE)) * sample.weight
        return bool(loss < least) and np.array_equal(some, some.astype(np.float32))

    def _clustered(
        self,
        sample: WeightedSample,
        factors: np.ndarray | None,
        known: Centers | None = None,
        *,
        recount: bool = False,
    ) -> Clusters:
        """The best centres for `sample`, whose columns are first multiplied by any `factors`.

        `known` centres, once settled, compete with those of the search. If the sample is all the
        rows, `recount` has the loss measured exactly even where that is slow.
        """
        points = sample.points
        if factors is not None:
            points = Points(scaled(points.values, factors), points.weights)
        with one_blas_thread():
            found = kmeans(points, self.k, self.objective, self.rng, self._effort(factors))
            if known is not None and isinstance(self.init, str):
                found = min(found, self._settled(points, known), key=lambda one: one.loss)
            units = 1.0 if factors is None else factors
            centers = Centers(found.centers / units, factors, self.objective)
            mass, loss = found.mass, found.loss
            if not sample.is_complete:
                # Centres fit the sample that placed them better than they fit the other rows, by
                # about two rows' loss for each centre.
                loss *= 1 + 2 * self.k / len(points)
            elif recount or points.cycles(self.k) < _CHEAP_CYCLES:
                mass, loss = _exact_totals(sample.points, centers)
        return Clusters(centers, mass, loss, found.n_steps)

    def _settled(self, points: Points, start: Centers) -> Solution:
        steps, tolerance = self.effort.max_steps, self.effort.tolerance
        return lloyd(points, scaled(start.points, start.factors), self.objective, steps, tolerance)

    def _effort(self, factors: np.ndarray | None) -> Effort:
        """With a function that gives the user's starting centres, if there are any."""
        init, k = self.init, self.k
        if isinstance(init, str) and init == "k-means++":
            return self.effort

        def start(points: Points, rng: np.random.Generator) -> np.ndarray:
            if isinstance(init, str):
                return points.rows(np.resize(draw(points.weights, k, rng), k))
            given = init
            if callable(init):
                rows = scaled(points.values, None if factors is None else 1 / factors)
                given = init(rows, k, random_state=np.random.RandomState(rng.integers(2**32)))
            given = np.array(given.toarray() if scipy.sparse.issparse(given) else given, np.float64)
            if given.shape != (k, points.n_columns) or not np.isfinite(given).all():
                raise ValueError(
                    f"init must give {k} finite centres of {points.n_columns} columns, and has the "
                    f"shape {given.shape}. Pass one row for each cluster."
                )
            return scaled(given, factors)

        starts = self.effort.starts if isinstance(init, str) or callable(init) else 1
        return replace(
            self.effort, init=start, starts=starts, plain_steps=not isinstance(init, str)
        )

    def extended(
        self, before: Centers, mass: np.ndarray, loss: float, sketch: Sketch, sample: WeightedSample
    ) -> Clusters:
        """For the rows behind `before`, with this `mass` and `loss`, and a `sample` of more."""
        old, new = np.flatnonzero(mass), sample.points
        stack = scipy.sparse.vstack if new.is_sparse else np.vstack
        known = scipy.sparse.csr_array(before.points[old]) if new.is_sparse else before.points[old]
        points = Points(
            scaled(stack([known, new.values]), before.factors), np.r_[mass[old], new.weights]
        )
        with one_blas_thread():
            found = self._settled(points, before)
            if self.k <= _MOST_MATCHED:
                fresh = kmeans(points, self.k, self.objective, self.rng, self.effort)
                found = (
                    fresh if loss + fresh.loss < (loss + found.loss) * _WORTH_RELABELLING else found
                )
        centers = replace(
            before, points=found.centers / (1.0 if before.factors is None else before.factors)
        )
        checked = _UNCHECKED if self.objective.cosine else residuals(sketch, new, self.rng)
        return Clusters(centers, found.mass, loss + found.loss, found.n_steps, residuals=checked)

    def from_cells(self, sketch: Sketch, column_weights: np.ndarray | None = None) -> Clusters:
        factors = weighted_factors(
            factors_of(sketch), column_weights, sketch.features.space.spread**2
        )
        weight = _total_weight(sketch)
        with one_blas_thread():
            found = cluster_cells(
                sketch, self.k, self.objective, self.rng, self._effort(factors), factors
            )
        centers = Centers(found.centers, factors, self.objective)
        return Clusters(centers, found.mass * weight, found.loss * weight, found.n_steps)

    def from_fourier(self, sketch: Sketch, decoder: str) -> Clusters:
        check_count("n_clusters, for a Fourier sketch,", self.k, high=limits.MAX_ORDER)
        objective, weight = self.objective.name, _total_weight(sketch)
        with one_blas_thread():
            found = decode_kmeans(
                sketch, self.k, decoder=decoder, objective=objective, rng=self.rng
            )
        centers = Centers(self.objective.placed(found.centers), factors_of(sketch), self.objective)
        loss = found.loss + found.weights @ np.square(centers.points - found.centers).sum(axis=1)
        checked = found.residual, found.expected_residual
        errors = None
        if sketch.privacy is not None:
            errors = wave_errors(sketch, found.centers, found.weights, found.spreads)
        mass = found.weights * weight
        return Clusters(centers, mass, loss * weight, 0, found.decoder, checked, errors)

    def refined(self, found: Clusters, rows: Rows, space: Space | None, passes: int) -> Clusters:
        """After exactly `passes` reads. Decoded centres spend the first on a sample to search.

        Rows that a sketch in this `space` skips are left out.
        """
        for number in range(1, passes + 1):
            if number == 1 and found.decoder != "lloyd":
                size = sample_size(self.k, rows.n_columns)
                sample = resample(rows, found.centers, found.mass, size, self.rng, space)
                best = self._clustered(sample, found.centers.factors, found.centers)
                centers, mass, loss, steps = best.centers, best.mass, best.loss, best.n_steps
            else:
                of_block = partial(_lloyd_sums, found.centers, space)
                reduction = engine.Reduction(rows, of_block, name="refine")
                sums = reduction.compute(f"refining {number}/{passes}")
                centers, loss = found.centers.moved(sums)
                mass, steps = sums.mass, found.n_steps + 1
            found = replace(found, centers=centers, mass=mass, loss=loss, n_steps=steps)
        return found


@dataclass(frozen=True)
class GappedTask(Task):
    """The routes under `missing="available"`, where a row counts by the values that it has."""

    def from_sample(self, gathered: Gathered) -> Clusters:
        sample, rows = gathered.sample, gathered.rows
        mean = AvailableCenters(gathered.mean[None], gathered.factors, self.objective)
        found = self._clustered_with_gaps(sample, mean)
        if rows is not None and sample.could_miss(found.loss):
            sample = resample(rows, found.centers, found.mass, sample.plan.size, self.rng)
            found = self._clustered_with_gaps(sample, mean)
        return found

    def _clustered_with_gaps(self, sample: WeightedSample, mean: AvailableCenters) -> Clusters:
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


def _exact_totals(points: Points, centers: Centers) -> tuple[np.ndarray, float]:
    """Each cluster's weight, and the loss in float64, for `points` in the data's units."""
    if centers.factors is None:
        return points.tally(centers.points, centers.objective.losses)
    labels, losses = centers.exactly(points.values)  # scaling the points would round them
    return np.bincount(labels, points.weights, len(centers.points)), float(points.weights @ losses)


def _available(centers: Centers) -> AvailableCenters:
    return AvailableCenters(centers.points, centers.factors, centers.objective)


def checked_objective(objective: str, metric: str, standardize: bool = False) -> Objective:
    """The loss that these parameters ask for."""
    medians = check_choice("objective", objective, OBJECTIVES) == "medians"
    cosine = check_choice("metric", metric, ("euclidean", "cosine")) == "cosine"
    if cosine and standardize:
        raise ValueError(
            'metric="cosine" compares directions, which standardize bends. Use one of them.'
        )
    return Objective(medians, cosine)


def takes_gaps(missing: str, objective: Objective) -> bool:
    """Whether the parameter `missing` asks for rows with gaps to be used."""
    available = check_choice("missing", missing, MISSING) == "available"
    if available and objective.cosine:
        raise ValueError(
            'A cosine needs the length of the whole row, so missing="available" cannot be '
            'used. Fill the gaps, or use metric="euclidean".'
        )
    return available


def private_kind(standardize: bool) -> str:
    """Which of a private scan's sketches to cluster. Only its Fourier sketch is standardized."""
    return "fourier" if standardize else "cells"


def check_width(k: int, n_columns: int) -> None:
    """Refuse centres that would not fit in memory."""
    remedy = "Ask for fewer, or reduce the columns first."
    limits.check_product(limits.MAX_CENTER_VALUES, remedy, centres=k, columns=n_columns)


def _lloyd_sums(centers: Centers, space: Space | None, block: Block) -> LloydSums:
    if space is not None:
        block = without_far_rows(block, space)
    weights = np.ones(len(block)) if block.weights is None else block.weights
    return centers.sums(block.values, np.where(np.isfinite(weights), weights, 0.0))


def _total_weight(sketch: Sketch) -> float:
    return max(float(sketch._totals.weight.to_floats()[0]), np.finfo(float).tiny)


def factors_of(sketch: Sketch) -> np.ndarray | None:
    """What each column is multiplied by in the sketch's own distances, if it is standardized."""
    space = sketch.features.space
    return 1 / space.scale if space.standardized else None


def _unit_block(block: Block) -> np.ndarray:
    values = block.values.toarray() if scipy.sparse.issparse(block.values) else block.values
    with np.errstate(over="ignore"):
        rows = np.array(values, np.float64, order="C")
    normalize(rows)  # privacy needs each row's bits to be its own, which NumPy does not promise
    return rows


def of_unit_length(rows: Rows) -> Rows:
    """The same rows, each scaled to unit length."""
    units = engine.map_rows(rows, _unit_block, name="unit", dtype=np.float64, width=rows.n_columns)
    return replace(rows, parts=(units,))


def check_unit_rows(sketch: Sketch, objective: Objective) -> None:
    """Warn if a cosine is asked of a sketch whose rows were plainly not of one length."""
    moments = sketch._moments
    if objective.cosine and sketch.features.space.standardized:
        raise ValueError('metric="cosine" needs a sketch that was made without standardize.')
    square = 1.0 if moments is None else np.sum(moments.mean**2 + moments.variance)
    if objective.cosine and abs(square - 1) > 0.05:
        warn(
            "The sketched rows are not of unit length, so these clusters follow their lengths "
            "as well as their cosines. Scale the rows before sketching, or fit the data itself."
        )


def warn_of_noisy_shares(errors: np.ndarray, sketch: Sketch) -> None:
    """Tell if the centres' `errors` leave nothing of their shares of the categories."""
    blocks = sketch.features._category_blocks
    if any(np.median(errors[:, block]) > _NOISIEST_SHARE for block in blocks):
        remedy = "Ask for fewer clusters, or use a larger epsilon."
        if not sketch.features.space.standardized:
            remedy = "The noise follows the widest columns, so use standardize=True."
        warn(f"The centres' shares of the categories are mostly noise. {remedy}")
