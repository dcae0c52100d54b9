"""L-BFGS for objectives that take tens of microseconds.

SciPy's L-BFGS-B spends longer than that on each of its own steps, and its line search gives up on
the rounding noise of a float32 objective.
"""

from collections.abc import Callable

import numpy as np

from dask_sketch.kernels.atoms import quasi_newton_step
from dask_sketch.kernels.simd import round_up

_MEMORY = 24  # more than the usual 10, as an evaluation costs more than the update
_WINDOW = 10  # steps over which progress is judged


def descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    scale: np.ndarray,
    evaluations: int,
    *,
    tolerance: float = 0.0,
) -> tuple[np.ndarray, float]:
    """Lower `objective`, which returns a non-negative value and its gradient, from `start`.

    `scale` is about 1/√curvature for each entry. The search ends after `evaluations` calls, or
    when ten steps gain less than the share `tolerance` of the value. Returns the point and value.
    """
    size, scale = start.size, scale.ravel()
    steps = np.zeros((_MEMORY, round_up(size)), np.float32)
    changes, dots = np.zeros_like(steps), np.ones(_MEMORY)
    point = start
    value, slope = objective(point)
    # In these units the value starts at one, which keeps float32 in range.
    unit = np.sqrt(value)
    if not 0 < unit < np.inf:
        return point, value
    to_step, to_gradient = scale * unit, scale / unit
    gradient, trial_gradient = np.zeros((2, steps.shape[1]), np.float32)
    gradient[:size] = slope.ravel() * to_gradient
    history, made, length = [value], 0, 1.0
    direction = -gradient / np.float32(max(1.0, float(gradient @ gradient)))
    for _ in range(evaluations):
        promise = float(direction @ gradient) * unit * unit * length
        if not promise < 0 or length < 1e-5:
            break
        trial = point + (length * to_step * direction[:size]).reshape(point.shape)
        trial_value, slope = objective(trial)
        if not trial_value <= value + 1e-4 * promise:
            # The minimum of the parabola through what is known, kept within bounds.
            shrink = -promise / (2 * (trial_value - value - promise))
            length *= min(0.5, shrink) if shrink > 0.1 else 0.1
            continue
        trial_gradient[:size] = slope.ravel() * to_gradient
        change = trial_gradient - gradient
        dot = length * float(direction @ change)
        gradient, trial_gradient = trial_gradient, gradient
        point, value = trial, trial_value
        history.append(value)
        if len(history) > _WINDOW and history[-_WINDOW - 1] - value < tolerance * value:
            break
        if dot <= -1e-3 * promise / (unit * unit):
            length *= 2  # the slope has not eased: go on the same way, further
            continue
        slot = made % _MEMORY
        steps[slot], changes[slot], dots[slot] = length * direction, change, dot
        made, length = made + 1, 1.0
        direction = quasi_newton_step(gradient, steps, changes, dots, made)
    return point, value
