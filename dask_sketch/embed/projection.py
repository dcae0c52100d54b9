"""`RandomProjection`: fewer columns, nearly the same distances."""

from __future__ import annotations

from functools import partial
from typing import Any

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
from dask_sketch.embed.samples import early_rows, sample_rows
from dask_sketch.engine.shaping import map_sparse
from dask_sketch.errors import check_choice, check_count, check_number, warn
from dask_sketch.sources.rows import Block, Rows

METHODS = ("auto", "gaussian", "sign", "orthogonal", "sparse", "hadamard", "hashing")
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
    """Map rows to fewer columns, and keep their squared distances within 1 ± `eps`.

    Parameters
    ----------
    n_components : int or "auto"
        "auto" is the least size at which, 99 times in 100, every pair of the fitted rows keeps
        to `eps`. If that is no reduction, `fit` warns and the rows pass through unchanged.
    eps : float in (0, 1)
    method : "auto", "hadamard", "sparse", "gaussian", "sign", "orthogonal" or "hashing"
        "auto" is "sparse" for sparse data, and else "hadamard". "hashing" is the fastest, but
        keeps to `eps` only for rows with no dominant entries.
    dense_output : bool
        False gives CSR rows, and needs `method="hashing"`.
    sample_dims : for xarray data, the dimensions that index rows
    random_state : None, int or generator

    Attributes
    ----------
    n_components_ : int
    method_ : str
        The method in use, or "identity".
    """

    _result_name = "projection"

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        method: str = "auto",
        dense_output: bool = True,
        sample_dims: Any = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.method = method
        self.dense_output = dense_output
        self.sample_dims = sample_dims
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> RandomProjection:
        """Draw the map, from the shape of `X`.

        No row is read, but for one chunk with "hashing", and to count the rows for "auto" when
        their number is not known.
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

    def transform(self, X: Any) -> Any:
        """The projected rows, in the kind of container that `X` is, and lazy if `X` is.

        float32 stays float32, and all else gives float64. A row with a missing value gives NaN.
        """
        if self.dense_output:
            return super().transform(X)
        rows, size = self._rows(X), self.n_components_
        eps = self.eps if isinstance(self._function, partial) else None  # unless `fit` has warned
        task = (
            partial(_hash_block, self._seed, size, eps) if self.method_ == "hashing" else _unchanged
        )
        return map_sparse(rows, task, name="projection", dtype=result_type(rows), width=size)

    def distortion(self, X: Any, n_pairs: int = 2000, *, random_state: Any = 0) -> Distortion:
        """Measure how squared distances change, on up to `n_pairs` sampled pairs. One pass."""
        n_pairs = check_count("n_pairs", n_pairs)
        rows, seed = self._rows(X), maps.draw_seed(random_state)
        count = max(2, min(_SAMPLE_ROWS, 2**24 // self.n_components_))
        return measure(self._function, sample_rows(rows, count, seed), n_pairs, self.eps, seed)


def _unchanged(block: Block) -> scipy.sparse.csr_array:
    return maps.canonical(block.values, maps.float_type(block.values.dtype))
