"""k-means and k-medians from a Fourier sketch alone."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_sketch.errors import check_choice, check_count, silenced
from dask_sketch.features.base import Sketched
from dask_sketch.solvers.fourier import diagnostics
from dask_sketch.solvers.fourier.amp import amp
from dask_sketch.solvers.fourier.clompr import clompr
from dask_sketch.solvers.fourier.density import Density, fit_density
from dask_sketch.solvers.fourier.isotropic import RoundGaussians
from dask_sketch.solvers.fourier.measurements import Measurements, left_out_variance, to_data
from dask_sketch.solvers.fourier.misfit import Misfit
from dask_sketch.solvers.fourier.partition import Cloud, Partition, best_partition
from dask_sketch.solvers.fourier.resolution import resolved_centers
from dask_sketch.solvers.mixture.gaussians import Mixture, Spherical
from dask_sketch.threads import one_blas_thread

OBJECTIVES = ("means", "medians")


@dataclass(frozen=True)
class Clustering:
    """Decoded centres, heaviest first.

    `residual` is the root mean square of what the decoder's model leaves of the sketch, and
    `expected_residual` that of the sketch's noise. `loss` estimates the mean squared distance from
    a row to its centre (the mean distance, for medians).
    """

    centers: np.ndarray  # (k, d), in the data's units
    weights: np.ndarray  # (k,)
    residual: float
    expected_residual: float
    decoder: str
    loss: float
    spreads: np.ndarray  # (k,), the mean squared radius of each cluster, in working units


def _direct(
    decode: Callable[..., RoundGaussians],
    measurements: Measurements,
    k: int,
    rng: np.random.Generator,
    **options: Any,
) -> Density:
    """Run a decoder that gives one spherical atom for each cluster."""
    centers, weights, variances = decode(measurements, k, rng, **options)
    weights = np.maximum(weights, 1e-12)
    roots = np.sqrt(np.maximum(variances, 0)).reshape(k, 1)
    mixture = Mixture(weights / weights.sum(), centers, roots, Spherical())
    misfit = Misfit(measurements, mixture.form)
    misfit.reweigh(mixture)  # which accounts for a quantizer's overtones
    return Density(mixture, np.eye(measurements.rank), misfit.residual(mixture))


# These fit a density with more atoms than clusters, and then cluster the density.
_MIXTURES: dict[str, Callable[..., Density]] = {
    "mixture": fit_density,
    "split": partial(fit_density, thorough=False),
}
_DECODERS: dict[str, Callable[..., Density]] = {
    **_MIXTURES,
    "clompr": partial(_direct, clompr, replacement=True),
    "clomp": partial(_direct, clompr, replacement=False),
    "amp": partial(_direct, amp),
}
DECODERS = tuple(_DECODERS)


def decode_kmeans(
    sketch: Sketched,
    k: int,
    *,
    decoder: str = "auto",
    objective: str = "means",
    rng: np.random.Generator,
) -> Clustering:
    """The `k` centres that best serve the rows behind `sketch`."""
    check_choice("decoder", decoder, ("auto", *DECODERS))
    medians = check_choice("objective", objective, OBJECTIVES) == "medians"
    measurements = measurements_for(sketch, k, "k-means")
    with one_blas_thread():
        if decoder != "auto":
            name, density = decoder, _DECODERS[decoder](measurements, k, rng)
        else:
            name, density = _choose(measurements, k, rng)
        rest = _rest(sketch)
        if name in _MIXTURES:
            partition = best_partition(
                density.mixture, k, rng, medians=medians, rest=rest, n_rows=measurements.n_rows
            )
        else:
            partition = _as_decoded(measurements, density.mixture, rng, medians, rest)
        centers = resolved_centers(
            measurements,
            density,
            partition.centers @ density.frame.T,
            partition.weights,
            float(partition.weights @ partition.spreads),
        )
    _check(sketch, measurements, density, partition)
    if k == 1 and not medians and measurements.mean is not None:
        centers = measurements.mean[None]
    order = np.argsort(-partition.weights, kind="stable")
    return Clustering(
        to_data(sketch, centers[order]),
        partition.weights[order] / partition.weights.sum(),
        diagnostics.root_mean_square(density.residual),
        diagnostics.expected_residual(measurements),
        name,
        partition.loss * _unit(sketch) ** (1 if medians else 2),
        partition.spreads[order],
    )


def _choose(measurements: Measurements, k: int, rng: np.random.Generator) -> tuple[str, Density]:
    """The mixture, unless the sketch is too small for it and message passing does far better."""
    mixture = fit_density(measurements, k, rng)
    left = diagnostics.root_mean_square(mixture.residual)
    noise = np.sqrt(2 * np.mean(measurements.noise - measurements.overtones))
    if k > 1 and left > noise and measurements.size < 4 * k * measurements.rank:
        # If it diverges the mixture stands, and the user need not hear of it.
        with suppress(ValueError), silenced():
            other = _DECODERS["amp"](measurements, k, rng)
            # Where both fit poorly, the mixture is the one that finds far rows.
            if diagnostics.root_mean_square(other.residual) < max(noise, left / 2):
                return "amp", other
    return "mixture", mixture


def decode_losses(
    sketch: Sketched, ks: list[int], *, objective: str = "means", rng: np.random.Generator
) -> np.ndarray:
    """The estimated loss for each number of clusters in `ks`, from one fitted density."""
    medians = check_choice("objective", objective, OBJECTIVES) == "medians"
    measurements = measurements_for(sketch, max(ks), "A loss curve")
    options: dict[str, Any] = {
        "medians": medians,
        "rest": _rest(sketch),
        "n_rows": measurements.n_rows,
    }
    with one_blas_thread():
        density = fit_density(measurements, max(ks), rng)
        found = {k: best_partition(density.mixture, k, rng, **options) for k in sorted(set(ks))}
    _check(sketch, measurements, density, found[max(ks)])
    # More centres never cost more, though a search that missed may say so.
    losses = np.minimum.accumulate([partition.loss for partition in found.values()])
    return losses[np.searchsorted(list(found), ks)] * _unit(sketch) ** (1 if medians else 2)


def measurements_for(sketch: Sketched, k: int, task: str) -> Measurements:
    """The measurements of `sketch`, if it has the rows for `k` clusters."""
    check_count("The number of clusters", k)
    measurements = Measurements.of(sketch, task)
    if sketch.privacy is None and k > sketch.n_samples:
        raise ValueError(
            f"Cannot find {k:,} clusters in n_samples={sketch.n_samples:,} rows. Ask for fewer."
        )
    return measurements


def _check(
    sketch: Sketched, measurements: Measurements, density: Density, partition: Partition
) -> None:
    diagnostics.check_fit(
        measurements,
        partition.weights,
        partition.centers,
        partition.spreads,
        unknowns=len(partition.weights) * (measurements.rank + 1),
        private=sketch.privacy is not None,
        outgrown=diagnostics.cells_do_better(
            measurements, partition, density.residual, _rest(sketch)
        ),
    )


def _unit(sketch: Sketched) -> float:
    """The length, in the data's units, of a unit step in working coordinates."""
    space = sketch.features.space
    return 1.0 if space.standardized else float(space.scale[0])


def _rest(sketch: Sketched) -> float:
    """The mean squared distance of a row from the span of the basis, in working units."""
    return float(np.sum(left_out_variance(sketch) / sketch.features.space.scale**2))


def _as_decoded(
    measurements: Measurements,
    mixture: Mixture,
    rng: np.random.Generator,
    medians: bool,
    rest: float,
) -> Partition:
    """The atoms' own means as centres, with the loss that their spread implies."""
    if not mixture.roots.any():
        # Points say nothing of the spread: it is whatever variance they leave unexplained.
        whole = measurements.rank if measurements.variance is None else measurements.variance.sum()
        left = max(whole - mixture.moments()[1].sum(), 0.0) / measurements.rank
        mixture = Mixture(
            mixture.weights, mixture.means, mixture.roots + np.sqrt(left), mixture.form
        )
    found = Cloud(mixture, 2000 + 40 * len(mixture), rng).settle(mixture.means, 0, medians, rest)
    return Partition(mixture.means, mixture.weights, found.spreads, found.loss)
