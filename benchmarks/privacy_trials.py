"""What the benchmarks that make hundreds of private fits have in common."""

import warnings
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np
from sklearn.cluster import KMeans

import dask_sketch as dsk
from benchmarks.datasets import kmeans_loss
from dask_sketch.privacy import noise
from dask_sketch.typing import Kind
from tests.privacy.clustered import loose_bounds

PAGE = "docs/privacy-results.md"
SUCCESS = 1.2  # the most relative loss at which a fit counts as a success
_JUDGED_ROWS = 10_000


def quick_noise() -> AbstractContextManager[Any]:
    """Noise of the same law from NumPy, which is quick and is not secure. Never time with it."""
    rng = np.random.default_rng()

    def perturb(integers: np.ndarray, scale: float, gaussian: bool) -> np.ndarray:
        draw = rng.normal if gaussian else rng.laplace
        return integers + np.rint(draw(0, scale, len(integers))).astype(np.int64)

    return mock.patch.object(noise, "perturb", perturb)


class Problem:
    """Rows in random order, to be put into `k` clusters. Fits are judged on the first of them."""

    def __init__(self, rows: np.ndarray, k: int) -> None:
        self.rows, self.k, self.bounds = rows, k, loose_bounds(rows)
        self._judged = rows[:_JUDGED_ROWS]
        best = KMeans(k, n_init=5, random_state=0).fit(self._judged).cluster_centers_
        self._least = kmeans_loss(self._judged, best)

    def relative_loss(self, sketch: dsk.Sketch) -> float:
        """The loss of the centres that `sketch` gives, over that of scikit-learn's."""
        with warnings.catch_warnings(action="ignore", category=dsk.SketchWarning):
            centers = dsk.KMeans(self.k).fit(sketch).cluster_centers_
        return kmeans_loss(self._judged, centers) / self._least

    def private_loss(
        self, kind: Kind, epsilon: float, delta: float, size: int | None = None, **terms: Any
    ) -> float:
        """That of one private release, which knows only bounds of twice each column's range."""
        privacy = dsk.Privacy(epsilon, delta, bounds=self.bounds, **terms)
        sketch = dsk.sketch(self.rows, self.k, kind=kind, size=size, privacy=privacy)
        return self.relative_loss(sketch)
