"""`TensorSketch`: rows whose dot products approximate a polynomial kernel."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from dask_sketch import limits
from dask_sketch.embed.base import NumericTransformer
from dask_sketch.embed.maps import HashedMap, draw_seed, float_type, random_words
from dask_sketch.errors import check_count, check_number
from dask_sketch.kernels.csr import Matrix
from dask_sketch.typing import Data, Dims, Seed

_BATCH_VALUES = 2**16
_MAX_DEGREE = 64


def _convolved(maps: list[HashedMap], gamma: float, coef0: float, rows: Matrix) -> np.ndarray:
    """The circular convolution of the hashed copies of (√gamma x, √coef0)."""
    (count, columns), size, dtype = rows.shape, maps[0].size, float_type(rows.dtype)
    constant = scipy.sparse.csr_array(([math.sqrt(coef0)], [columns], [0, 1]), (1, columns + 1))
    offsets = [hashed(constant).astype(dtype) for hashed in maps]
    out = np.empty((count, size), dtype)
    step = max(1, _BATCH_VALUES // size)
    for start in range(0, count, step):
        some = rows[start : start + step]
        spectra = (
            scipy.fft.rfft(hashed(some) * math.sqrt(gamma) + offset)
            for hashed, offset in zip(maps, offsets, strict=True)
        )
        out[start : start + step] = scipy.fft.irfft(math.prod(spectra), size)
    return out


class TensorSketch(NumericTransformer):
    """Features whose dot product is an unbiased estimate of (`gamma` x·y + `coef0`) ^ `degree`.

    Parameters
    ----------
    n_components : int, default 1024
        The error falls as 1 / √`n_components`, and grows quickly with `degree`.
    degree : int, default 2
        The degree of the polynomial kernel.
    gamma : float, default 1.0
        The factor on the dot product, above 0.
    coef0 : float, default 0.0
        The constant term, from 0.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    random_state : int, Generator or RandomState, optional
        Picks the hash functions.

    References
    ----------
    .. [1] The scikit-learn manual, `sklearn.kernel_approximation.PolynomialCountSketch`.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> a, b = dsk.TensorSketch(degree=2, random_state=0).fit_transform([[1, 2], [3, 1]])
    >>> round(float(a @ b))  # (1 × 3 + 2 × 1)²
    25
    """

    _result_name = "tensor"

    _learns_from_rows = False

    def __init__(
        self,
        n_components: int = 1024,
        *,
        degree: int = 2,
        gamma: float = 1.0,
        coef0: float = 0.0,
        sample_dims: Dims = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.degree = degree
        self.gamma = gamma
        self.coef0 = coef0
        self.sample_dims = sample_dims
        self.random_state = random_state

    def fit(self, X: Data, y: Any = None) -> TensorSketch:
        """Draw the hash functions. No row is read.

        Parameters
        ----------
        X : data
            Rows like those to be transformed.
        y : None
            Ignored.

        Returns
        -------
        TensorSketch
            This transformer.
        """
        size = check_count("n_components", self.n_components, high=limits.MAX_SIZE)
        degree = check_count("degree", self.degree, high=_MAX_DEGREE)
        gamma = check_number("gamma", self.gamma, 0, math.inf)
        coef0 = check_number("coef0", self.coef0, 0, math.inf, "[)")
        seeds = random_words(draw_seed(self.random_state), degree)
        self._fit_rows(X)
        maps = [HashedMap(int(seed), size) for seed in seeds]
        self._function = partial(_convolved, maps, gamma, coef0)
        self.n_components_ = self._n_features_out = size
        return self
