"""Varimax rotation of principal components."""

from dataclasses import dataclass

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.solvers.pca.components import signs_of

_MOST_STEPS = 1000
_SETTLED = 1e-10  # a step that adds less than this share to the criterion is the last
_NO_VARIANCE = 1e-12  # of the largest: such a component or column holds only rounding


@dataclass(frozen=True)
class Rotated:
    """Components that are no longer orthogonal. Their scores are still uncorrelated."""

    directions: np.ndarray  # (k, d), of unit length
    variances: np.ndarray  # (k,), largest first
    matrix: np.ndarray  # (k, k), orthogonal: from whitened scores to whitened rotated scores


def varimax(directions: np.ndarray, variances: np.ndarray) -> Rotated:
    """Rotate the loadings so that each has a few large entries and many small ones.

    Loadings are the directions times their deviations. As in Kaiser (1958), each column of the
    data counts equally in the choice of the rotation.
    """
    k = int(np.sum(variances > _NO_VARIANCE * variances[0]))
    directions, variances, matrix = directions.copy(), variances.copy(), np.eye(len(variances))
    if k > 1:
        loadings = directions[:k].T * np.sqrt(variances[:k])
        turn = _best_turn(loadings)
        turn = turn[:, np.argsort(-np.square(loadings @ turn).sum(axis=0), kind="stable")]
        turn *= signs_of((loadings @ turn).T)
        rotated = (loadings @ turn).T
        variances[:k] = np.square(rotated).sum(axis=1)
        directions[:k], matrix[:k, :k] = rotated / np.sqrt(variances[:k, None]), turn
    return Rotated(directions, variances, matrix)


def _best_turn(loadings: np.ndarray) -> np.ndarray:
    shares = np.square(loadings).sum(axis=1)
    counted = shares > _NO_VARIANCE * shares.max()
    unit = loadings[counted] / np.sqrt(shares[counted, None])
    turn, criterion = np.eye(loadings.shape[1]), 0.0
    for _ in range(_MOST_STEPS):
        turned = unit @ turn
        squares = np.square(turned)
        squares -= squares.mean(axis=0)
        left, values, right = np.linalg.svd(unit.T @ (turned * squares))
        turn, before, criterion = left @ right, criterion, values.sum()
        if abs(criterion - before) <= _SETTLED * criterion:
            return turn
    warn(
        f"The varimax rotation had not settled after {_MOST_STEPS} steps. Rotate fewer components."
    )
    return turn
