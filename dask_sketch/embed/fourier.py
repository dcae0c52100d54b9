"""`RandomFourier`: rows whose dot products approximate a Gaussian kernel."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse

from dask_sketch import limits
from dask_sketch.embed.base import NumericTransformer
from dask_sketch.embed.maps import dense_slices, draw_seed, float_type
from dask_sketch.errors import check_choice, check_count, check_number, warn_unused
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.operators import OPERATORS, Operator
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import finite_rows
from dask_sketch.sampling.uniform import early_rows, sample_rows
from dask_sketch.typing import Data, Dims, OperatorName, Seed

_SAMPLE_ROWS = 2000
_CENTER_STEP = 256  # in kernel widths


# Released pickles name this function.
def _waves(
    operator: Operator, center: np.ndarray, scale: float, size: int, rows: Matrix
) -> np.ndarray:
    out = np.empty((rows.shape[0], size), float_type(rows.dtype))
    pairs = size // 2
    for part, values in dense_slices(rows, np.float64):
        angles = operator.apply((values - center) * scale)
        cosines, sines = np.cos(angles), np.sin(angles)
        out[part, :pairs], out[part, pairs : 2 * pairs] = cosines[:, :pairs], sines[:, :pairs]
        if size % 2:  # alone, cos t + sin t has the mean product that a pair has
            out[part, -1] = (cosines[:, -1] + sines[:, -1]) / math.sqrt(2)
    out *= math.sqrt(2 / size)
    return out


def _parts_of(features: FourierFeatures, rows: Any) -> np.ndarray:
    out = np.full((rows.shape[0], 2 * features.size), np.nan, float_type(rows.dtype))
    for part, values in dense_slices(rows, np.float64):
        if (finite := finite_rows(values)).any():
            sinusoids = features.transform(values[finite]) / math.sqrt(features.size)
            out[part][finite] = np.hstack([sinusoids.real, sinusoids.imag])
    return out


def _total_variance(rows: Matrix) -> float:
    if not scipy.sparse.issparse(rows):
        return float(rows.var(axis=0).sum())
    return float((rows * rows).sum() / rows.shape[0] - np.square(rows.mean(axis=0)).sum())


class RandomFourier(NumericTransformer):
    """Random Fourier features: the dot product of two new rows is near exp(−`gamma` ‖x − y‖²).

    Parameters
    ----------
    n_components : int, default 1024
        The error of a dot product is about 1 / √`n_components`.
    gamma : float or "auto", default "auto"
        "auto" is one over the sum of the columns' variances, in a sample that takes one pass.
    operator : {"auto", "dense", "r3", "gr2", "fastfood"}, default "auto"
        How the frequencies are held, as in `sketch`.
    features : FeatureMap, optional
        The `features` of a Fourier or quantized sketch, to use in place of a new map. The result is
        the real and then the imaginary parts of Φ(x) / √m, and the three parameters above have no
        effect.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    random_state : int, Generator or RandomState, optional
        Seeds the frequencies.

    Attributes
    ----------
    n_components_ : int
        The number of new columns.
    gamma_ : float or None
        The gamma in use; None with `features`.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       sections 2.3.2 and 5.2.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> a, b = dsk.RandomFourier(4096, gamma=0.5, random_state=0).fit_transform([[0, 0], [1, 0]])
    >>> round(float(a @ b), 1)  # exp(-0.5)
    0.6
    """

    _result_name = "fourier"

    def __init__(
        self,
        n_components: int = 1024,
        *,
        gamma: float | Literal["auto"] = "auto",
        operator: OperatorName = "auto",
        features: Any = None,
        sample_dims: Dims = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.gamma = gamma
        self.operator = operator
        self.features = features
        self.sample_dims = sample_dims
        self.random_state = random_state

    @property
    def _learns_from_rows(self) -> bool:
        return self.features is None  # whatever gamma is, the centre comes from the first rows

    def fit(self, X: Data, y: Any = None) -> RandomFourier:
        """Draw the frequencies. With a number for `gamma`, only one chunk is read.

        Parameters
        ----------
        X : data
            Rows like those to be transformed.
        y : None
            Ignored.

        Returns
        -------
        RandomFourier
            This transformer.
        """
        if self.features is not None:
            return self._adopt(X)
        size = check_count("n_components", self.n_components, high=limits.MAX_SIZE)
        check_choice("operator", self.operator, OPERATORS)
        gamma = None
        if self.gamma != "auto":
            gamma = check_number('gamma, unless "auto",', self.gamma, 0, math.inf)
        rng = np.random.default_rng(draw_seed(self.random_state))
        rows = self._fit_rows(X)
        check_count("The number of columns", rows.n_columns, high=limits.MAX_COLUMNS)
        sample = (sample_rows if gamma is None else early_rows)(rows, _SAMPLE_ROWS)
        if not sample.shape[0]:
            raise ValueError("Every row has a missing value. Fill them, or drop those columns.")
        if gamma is None:
            variance = _total_variance(sample)
            gamma = 1 / variance if variance > 0 else 1.0
        scale = math.sqrt(2 * gamma)
        # Angles are float32, so far-off data is moved near the origin, which the kernel does not
        # notice. The step is coarse, so that a seed gives one map for all data that needs no move.
        center = np.round(sample.mean(axis=0) * scale / _CENTER_STEP) * _CENTER_STEP / scale
        radii = np.sqrt(rng.chisquare(rows.n_columns, (size + 1) // 2))
        operator = Operator.draw(self.operator, rows.n_columns, radii, rng)
        self._function = partial(_waves, operator, center, scale, size)
        self.gamma_: float | None = gamma
        self.n_components_ = self._n_features_out = size
        return self

    def _adopt(self, X: Any) -> RandomFourier:
        features = self.features
        if not isinstance(features, FourierFeatures):
            raise TypeError(
                f"features must be a Fourier feature map, not {type(features).__name__}. Pass the "
                "`.features` of a Fourier or quantized sketch."
            )
        if (columns := self._fit_rows(X, features.layout).n_columns) != features.n_columns:
            raise ValueError(
                f"The data has {columns} columns, but the feature map was made for "
                f"{features.n_columns}. Pass the same columns."
            )
        given = {
            "n_components": self.n_components
            not in (RandomFourier().n_components, 2 * features.size),
            "gamma": self.gamma != "auto",
            "operator": self.operator not in ("auto", features.operator.name),
        }
        warn_unused([name for name in given if given[name]], "on an existing feature map")
        self._function, self.gamma_ = partial(_parts_of, features), None
        self.n_components_ = self._n_features_out = 2 * features.size
        return self
