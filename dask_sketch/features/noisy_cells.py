"""Cells whose sums carry privacy noise, and the best guess at what each of them holds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

WIDE = 128  # columns, beyond which a table is treated as embeddings are
_COUNT_DOUBT = 0.55  # how far a cell's count may be from the expected one, as a share of it
_FALSE_CELL = 0.004  # the chance that noise alone fills some cell in which no rows were expected
_USUAL_SQUARE, _SQUARE_VARIANCE = 0.68, 0.04  # of clipped offsets, in a cell of the right radius
_FEWEST_POOLED = 4  # fewer noisy cells are remote ones, which have nothing in common
_UNKNOWN_SHIFT = 0.5  # the squared way, in radii, to the mean of a cell that was never measured
LAST_SHIFT = 0.14  # and to that of a cell at the end of a noisy survey


class NoisySums(NamedTuple):
    """Each cell's Σw, Σwu and Σw‖u‖², for offsets u in its radii, and the noise on them."""

    counts: np.ndarray  # (m,)
    offsets: np.ndarray  # (m, d)
    squares: np.ndarray  # (m,)
    deviations: np.ndarray  # (m, 3): of a count, of each offset, and of a sum of squares
    gaussian: bool


@dataclass(frozen=True)
class Estimate:
    """The cells that hold rows."""

    places: np.ndarray  # among all the cells
    weights: np.ndarray
    means: np.ndarray
    spreads: np.ndarray  # the root mean square distance of a cell's rows from their mean
    weight_errors: np.ndarray  # standard errors, from the noise
    mean_errors: np.ndarray  # likewise, of each coordinate


def sigmas(chance: float, gaussian: bool) -> float:
    """The standard deviations that Gaussian or Laplace noise exceeds with this chance."""
    return -float(special.ndtri(chance)) if gaussian else -math.log(2 * chance) / math.sqrt(2)


def _weights(shares: np.ndarray, sums: NoisySums) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's weight, between the expected and the counted; and whether it holds rows."""
    counts, noise, known = sums.counts, sums.deviations[:, 0], shares > 0
    total = max(counts[known].sum(), 0.0)
    expected = shares * total
    variance = (_COUNT_DOUBT * expected) ** 2
    trust = np.where(known & (abs(counts - expected) < 3 * noise), variance, np.inf)
    weights = counts + (expected - counts) * noise**2 / (trust + noise**2)
    # A cell of pure noise far from the data would take a centre from a real cluster.
    strict = sigmas(_FALSE_CELL / max((~known).sum(), 1), sums.gaussian) * noise
    lenient = np.minimum(total / max(known.sum(), 1) / 4, 1.5 * noise)
    live = weights > np.where(known, lenient, strict)
    if not live.any():
        live[np.argmax(shares if known.any() else counts)] = True
        weights = np.maximum(weights, noise)
    return weights, live


def estimate(
    anchors: np.ndarray, radii: np.ndarray, shares: np.ndarray, sums: NoisySums, shift: float
) -> Estimate:
    """What cells hold, given each one's expected share of the rows, or 0 if none is expected.

    A mean is pulled toward its anchor as far as its noise outweighs `shift`, the squared distance
    in radii that is expected between the two.
    """
    weights, live = _weights(shares, sums)
    weights, radii, known = weights[live], radii[live], shares[live] > 0
    of_count, of_offset, of_square = (sums.deviations[live] / weights[:, None]).T
    steps = sums.offsets[live] / weights[:, None]
    d = anchors.shape[1]
    moved, error = np.sum(steps**2, axis=1), d * of_offset**2
    signal = np.where(known, shift, _UNKNOWN_SHIFT)
    if d > WIDE:
        # With many columns the noise's length hardly varies, so the true squared step can be
        # measured. No more is expected than that, and one standard deviation of it.
        measured = np.maximum(moved - error, 0)
        signal = np.minimum(signal, measured + np.sqrt((2 * error + 4 * measured) * error / d))
    signal = np.maximum(signal, moved - 3 * error)
    gains = signal / (signal + error)
    steps *= (gains / np.maximum(gains * np.sqrt(moved), 1))[:, None]

    squares = _mean_squares(sums.squares[live] / weights, of_square**2 + of_count**2 / 2)
    moved = np.clip(moved - (1 + 3 * math.sqrt(2 / d)) * error, 0, 1)  # what noise cannot explain
    # Clipping hides how far rows lie. Where most are clipped, and to one side, they may lie well
    # past the new mean, so the cell must not shrink.
    left = np.maximum(squares * (1 + 0.6 * squares**4) - moved, 2 * moved * squares**4)
    left = np.maximum(left, np.maximum(squares / 20, np.minimum((1 + 8 / d) * gains * error, 1)))
    means = anchors[live] + radii[:, None] * steps
    errors = of_count * weights, radii * np.sqrt(gains) * of_offset
    return Estimate(np.flatnonzero(live), weights, means, radii * np.sqrt(left), *errors)


def _mean_squares(found: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Noisy mean squares, each pulled toward that of all the noisy ones, and that toward the usual.

    Precise cells are left out of it, as they are given wider radii.
    """

    def pulled(value: np.ndarray, variance: np.ndarray, to: float) -> np.ndarray:
        return to + (value - to) * _SQUARE_VARIANCE / (_SQUARE_VARIANCE + variance)

    noisy, overall = variances > _SQUARE_VARIANCE, _USUAL_SQUARE
    if noisy.sum() >= _FEWEST_POOLED:
        precision = 1 / variances[noisy]
        mean = np.average(found[noisy], weights=precision)
        overall = float(pulled(mean, 1 / precision.sum(), _USUAL_SQUARE))
    return np.clip(pulled(found, variances, overall), 0.01, 1.0)


def divided(
    means: np.ndarray, spreads: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`counts[i]` points about each mean, whose nearest rows are about equal parts of its cell."""
    d, parents = means.shape[1], np.repeat(np.arange(len(means)), counts)
    steps = rng.standard_normal((len(parents), d))
    steps -= (np.add.reduceat(steps, np.cumsum(counts) - counts) / counts[:, None])[parents]
    # In many dimensions, a point a little farther out than the others would get no rows at all.
    lengths = np.linalg.norm(steps, axis=1) if d > 3 else np.full(len(parents), math.sqrt(d))
    reach = spreads[parents] * min(0.7, 1 / math.sqrt(d))
    return means[parents] + steps * (reach / np.maximum(lengths, 1e-9))[:, None]
