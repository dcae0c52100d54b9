"""The types that the public signatures share, for annotating code that calls them."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

if TYPE_CHECKING:  # the command line imports this module, and must start quickly
    import numpy as np


class Indexable(Protocol):
    """An array, table or group. It is described and not listed, so that no library is imported."""

    def __getitem__(self, key: Any, /) -> Any: ...


#: Rows: a NumPy, dask, zarr or sparse array, a `DataArray` or `Dataset`, a pandas, dask, Arrow or
#: polars table, an AnnData object, an open file, or paths, URLs or a glob.
Data: TypeAlias = Indexable | Iterable[Any] | str | os.PathLike[str]

#: Something for each row, such as its weight: an array or series, or the name of a column.
PerRow: TypeAlias = Indexable | Iterable[Any] | str | None

#: The dimensions of an xarray object that index its rows. None means the first.
Dims: TypeAlias = str | Sequence[str] | None

#: A source of randomness. None draws a fresh seed.
Seed: TypeAlias = "int | np.integer | np.random.Generator | np.random.RandomState | None"

Kind: TypeAlias = Literal[
    "fourier",
    "quantized",
    "cells",
    "covariance",
    "pairwise",
    "quadratic",
    "quartic",
    "kernel",
    "robust",
]
OperatorName: TypeAlias = Literal["auto", "dense", "r3", "gr2", "fastfood"]
Radii: TypeAlias = Literal["auto", "multiscale", "gaussian", "adapted"]
SamplingScheme: TypeAlias = Literal["block", "uniform", "bernoulli"]
Similarity: TypeAlias = Literal["jaccard", "cosine"]
Measure: TypeAlias = Literal["jaccard", "cosine", "containment"]
