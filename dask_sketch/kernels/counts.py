"""The loop that log-normalises sparse counts."""

import numpy as np

from dask_sketch.kernels.jit import kernel

_SMALL_COUNTS = 32


@kernel
def log_normalize(starts: np.ndarray, values: np.ndarray, target: float) -> None:
    """Replace each stored value by log(1 + value × `target` / its row's sum).

    Row i has `values[starts[i]:starts[i + 1]]`. None may be negative.
    """
    # Most counts are small whole numbers, so a row takes the logarithm of each of those only once.
    logarithms = np.empty(_SMALL_COUNTS)
    for row in range(len(starts) - 1):
        own = values[starts[row] : starts[row + 1]]
        total = 0.0
        for at in range(len(own)):
            total += own[at]
        if total == 0:
            continue
        factor = target / total if total < np.inf else np.nan
        for count in range(_SMALL_COUNTS):
            logarithms[count] = -1.0
        for at in range(len(own)):
            value = np.float64(own[at])
            count = int(value) if value < _SMALL_COUNTS else 0
            if count != value:
                own[at] = np.log1p(value * factor)
                continue
            if logarithms[count] < 0:
                logarithms[count] = np.log1p(value * factor)
            own[at] = logarithms[count]
