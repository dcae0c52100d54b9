"""Each wide row's nearest among a short list of centres, which an earlier search has drawn up.

Centres move little from one step of Lloyd's algorithm to the next, so a row's nearest is nearly
always one that was near before. The rule is that of `search_int8.search`, whose products these are.
"""

import numpy as np

from dask_sketch.kernels.distances import squared_distance
from dask_sketch.kernels.jit import borrowed, kernel
from dask_sketch.kernels.search_int8 import (
    LISTED,
    TRUSTED,
    Codes,
    Panels,
    add_products,
    lane_products,
)
from dask_sketch.kernels.simd import LANES, load, prefetch, splat, total


@kernel
def search(
    values: np.ndarray,
    factors: np.ndarray,
    centers: np.ndarray,
    codes: Codes,
    panels: Panels,
    center_words: np.ndarray,
    listed: np.ndarray,
    unit: float,
    margin: float,
    weights: np.ndarray,
    mass: np.ndarray,
    lower: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Move each row to the best of its `listed` centres (n, LISTED), or leave it in its own.

    `labels` comes in with each row's cluster, and the other arguments are as for the full search.
    `center_words` (k, depth) has the centres' codes, padded with zeros to whole vectors. `lower` is
    room for LISTED + 1 float64.
    """
    (words, facts), panels = borrowed(codes), borrowed(panels)
    row_depth, depth, inverse = words.shape[1], center_words.shape[1], 1 / unit**2
    zero = splat(np.int32(0))
    for i in range(len(values)):
        own, weight = np.int64(labels[i]), weights[i]
        step, length = np.float64(facts[i, 0]), np.float64(facts[i, 1])
        if not step > 0:
            labels[i] = -1
            continue
        slack = 2 * margin * (facts[i, 2] * panels.length + length * panels.error)
        leaving = mass[own] / max(mass[own] - weight, 1e-30)
        ceiling, following = np.inf, i + 1 if i + 1 < len(values) else i
        for place in range(LISTED + 1):  # the row's own centre comes last
            center = own
            if place < LISTED:
                center = np.int64(listed[i, place])
                for j in range(0, depth, LANES):
                    prefetch(center_words, listed[following, place] * depth + j)
            lower[place] = np.inf
            # A row that is the whole of its cluster stays.
            if place < LISTED and (center == own or leaving > 1e4):
                continue
            sums, at = zero, np.uint64(center)
            for j in range(0, depth, LANES):
                row = load(words, i * row_depth + j)
                sums = add_products(sums, row, load(center_words, center * depth + j))
            product = np.int16(
                np.int32(total(lane_products(sums, zero))) - (panels.offsets[at] >> 16)
            )
            norms = length * length + panels.norms[at]
            guess = norms - 2 * step * panels.steps[at] * product
            error = panels.steps[at] * slack + 1e-6 * norms
            factor = leaving if center == own else mass[at] / (mass[at] + weight)
            lower[place], upper = (guess - error) * factor, (guess + error) * factor
            ceiling = upper if upper < ceiling else ceiling
        n_close = 0
        for place in range(LISTED + 1):
            n_close += lower[place] <= ceiling
        best = np.inf
        for place in range(LISTED + 1):
            if lower[place] <= ceiling:
                center = np.int64(listed[i, place]) if place < LISTED else own
                factor = leaving if center == own else mass[center] / (mass[center] + weight)
                if n_close == 1 and ceiling - lower[place] < 2 * TRUSTED * lower[place]:
                    found = (ceiling + lower[place]) / (2 * factor)
                else:
                    found = squared_distance(values, i, factors, centers, center) * inverse
                if found * factor < best:
                    labels[i], squares[i], best = center, found, found * factor
        if best == np.inf:
            labels[i] = -1
