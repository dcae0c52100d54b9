"""`RandomProjection`: fewer columns, nearly the same distances."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, get_args

import scipy.sparse
from dask.array.utils import meta_from_array

from dask_sketch import engine, limits
from dask_sketch.embed import maps
from dask_sketch.embed.base import NumericTransformer, result_type
from dask_sketch.embed.distortion import (
    Distortion,
    components_for,
    measure,
    warn_if_spiky,
    watch_spikes,
)
from dask_sketch.engine.results import map_sparse
from dask_sketch.errors import check_choice, check_count, check_number, warn
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sampling.uniform import early_rows, sample_rows
from dask_sketch.typing import Data, Dims, Seed

Method = Literal["auto", "gaussian", "sign", "orthogonal", "sparse", "hadamard", "hashing"]
METHODS = get_args(Method)
_SAMPLE_ROWS = 1000


def _is_sparse(X: Any, rows: Rows) -> bool:
    kinds = X, meta_from_array(rows.parts[0])
    return any(scipy.sparse.issparse(kind) or hasattr(kind, "to_scipy_sparse") for kind in kinds)


def _watched(function: Any, eps: float, rows: Any) -> Any:
    watch_spikes(rows, eps)
    return function(rows)


def _hash_block(seed: int, size: int, eps: float | None, block: Block) -> scipy.sparse.csr_array:
    dtype = maps.float_type(block.values.dtype)
    rows = maps.canonical(block.values.astype(dtype, copy=False), dtype)
    if eps is not None:
        watch_spikes(rows, eps)
    return maps.hash_entries(seed, size, rows.indptr, rows.indices, rows.data, signed=True)


class RandomProjection(NumericTransformer):
    """A Johnson–Lindenstrauss map: fewer columns, and squared distances within 1 ± `eps`.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        "auto" is the least size at which, 99 times in 100, every pair of the fitted rows keeps to
        `eps`. If that is no reduction, `fit` warns and the rows pass through unchanged.
    eps : float, default 0.1
        The share by which a squared distance may change, between 0 and 1.
    method : {"auto", "hadamard", "sparse", "gaussian", "sign", "orthogonal", "hashing"}
        "auto", the default, is "sparse" for sparse data, and else "hadamard", a subsampled
        randomised Hadamard transform (SRHT). "hashing", a CountSketch, is the fastest, but keeps
        to `eps` only for rows with no dominant entries.
    dense_output : bool, default True
        False gives CSR rows, and needs `method="hashing"`.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    random_state : int, Generator or RandomState, optional
        Seeds the map.

    Attributes
    ----------
    n_components_ : int
        The number of new columns.
    method_ : str
        The method in use, or "identity".

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 3.2.1.
    .. [2] Freksen, Kamma and Larsen, "Fully understanding the hashing trick", slides of a talk.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(20, 4096))
    >>> projection = dsk.RandomProjection(1024, eps=0.25, random_state=0).fit(rows)
    >>> projection.transform(rows).shape, projection.distortion(rows).within
    ((20, 1024), 1.0)
    """

    _result_name = "projection"

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        eps: float = 0.1,
        method: Method = "auto",
        dense_output: bool = True,
        sample_dims: Dims = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.method = method
        self.dense_output = dense_output
        self.sample_dims = sample_dims
        self.random_state = random_state

    @property
    def _learns_from_rows(self) -> bool:
        return self.n_components == "auto"  # which follows from their number

    def fit(self, X: Data, y: Any = None) -> RandomProjection:
        """Draw the map, from the shape of `X`.

        No row is read, but for one chunk with "hashing", and to count the rows for "auto" when
        their number is not known.

        Parameters
        ----------
        X : data
            Rows like those to be projected.
        y : None
            Ignored.

        Returns
        -------
        RandomProjection
            This transformer.
        """
        eps = check_number("eps", self.eps, 0, 1)
        method = check_choice("method", self.method, METHODS)
        if not self.dense_output and method != "hashing":
            raise ValueError('dense_output=False needs method="hashing": the others fill the row.')
        seed = maps.draw_seed(self.random_state)
        rows = self._fit_rows(X)
        size = self._size(rows, eps)
        if size is None:
            method, size = "identity", rows.n_columns
        elif method == "auto":
            method = "sparse" if _is_sparse(X, rows) else "hadamard"
        self._function = maps.draw_map(method, seed, rows.n_columns, size)
        if method == "hashing" and not warn_if_spiky(early_rows(rows, _SAMPLE_ROWS), eps):
            self._function = partial(_watched, self._function, eps)
        self._seed, self.method_ = seed, method
        self.n_components_ = self._n_features_out = size
        return self

    def _size(self, rows: Rows, eps: float) -> int | None:
        """The number of components, or None if the automatic one is no reduction."""
        columns = rows.n_columns
        if self.n_components != "auto":
            name = 'n_components, unless "auto",'
            size = check_count(name, self.n_components, high=limits.MAX_SIZE)
            if size > columns:
                warn(f"n_components={size:,} is no reduction: the data has {columns:,} columns.")
            return size
        count = rows.n_rows
        if count is None:
            count = engine.compute(engine.reduce(rows, len, name="count"), "counting rows")
        size = components_for(count, eps)
        if size < columns:
            return check_count(f"The size for eps={eps:g}", size, high=limits.MAX_SIZE)
        warn(
            f"Keeping {count:,} rows within eps={eps:g} takes {size:,} components, which is no "
            f"reduction from {columns:,} columns, so the rows pass through unchanged. Raise eps, "
            "or set n_components."
        )
        return None

    def transform(self, X: Data) -> Any:
        """Project each row.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        data
            In the container of `X`, and lazy if that is. float32 stays float32, and all else gives
            float64. A row with a missing value gives NaN.
        """
        if self.dense_output:
            return super().transform(X)
        rows, size = self._rows(X), self.n_components_
        eps = self.eps if isinstance(self._function, partial) else None  # unless `fit` has warned
        task = (
            partial(_hash_block, self._seed, size, eps) if self.method_ == "hashing" else _unchanged
        )
        return map_sparse(rows, task, name="projection", dtype=result_type(rows), width=size)

    def distortion(self, X: Data, n_pairs: int = 2000, *, random_state: Seed = 0) -> Distortion:
        """Measure how squared distances change, in one pass.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.
        n_pairs : int, default 2000
            The most pairs of rows to sample.
        random_state : int, Generator or RandomState, default 0
            Seeds the random draws.

        Returns
        -------
        Distortion
            Its `ratios` are squared distances after over before, `worst` is the furthest that one
            is from 1, and `within` is the share of them in 1 ± `eps`.
        """
        n_pairs = check_count("n_pairs", n_pairs)
        rows, seed = self._rows(X), maps.draw_seed(random_state)
        count = max(2, min(_SAMPLE_ROWS, 2**24 // self.n_components_))
        return measure(self._function, sample_rows(rows, count, seed), n_pairs, self.eps, seed)


def _unchanged(block: Block) -> scipy.sparse.csr_array:
    return maps.canonical(block.values, maps.float_type(block.values.dtype))
