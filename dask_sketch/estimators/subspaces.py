"""Clusters that are low-dimensional subspaces."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import xarray as xr
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.errors import check_count
from dask_sketch.estimators.arguments import PerRow, per_row_options, sketch_options
from dask_sketch.estimators.base import SketchEstimator, layout_and_width
from dask_sketch.rows.blocks import Rows
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import generator
from dask_sketch.solvers.mixture.subspaces import Subspaces, decode_subspaces, fit_subspaces
from dask_sketch.threads import one_blas_thread
from dask_sketch.typing import Data, Dims, Seed

if TYPE_CHECKING:
    from dask_sketch.core.sketch import Sketch
    from dask_sketch.privacy.terms import Privacy


class SubspaceClustering(ClusterMixin, SketchEstimator):
    """A union of affine subspaces, which may cross, as a mixture of probabilistic PCAs.

    Parameters
    ----------
    n_clusters : int, default 2
        The number of subspaces.
    dimension : int, default 1
        That of each subspace: 1 for lines, 2 for planes.
    standardize : bool, default False
        Whether to measure each column in its own standard deviations.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    privacy : Privacy, optional
        Makes the sketch, and so the model, differentially private.
    random_state : int or Generator, optional
        Seeds the feature map and the search.

    Attributes
    ----------
    components_ : ndarray of shape (n_clusters, dimension, d)
        An orthonormal basis of each subspace, with the direction of most variance first.
    means_ : ndarray of shape (n_clusters, d)
        The mean row of each, in the data's units.
    weights_ : ndarray of shape (n_clusters,)
        Each one's share of the rows, heaviest first.
    explained_variance_ : ndarray of shape (n_clusters, dimension)
        The variance along each of `components_`.
    noise_variance_ : ndarray of shape (n_clusters,)
        The variance along each other direction.
    scale_ : ndarray of shape (d,), or None
        If standardized, the unit of each column in `components_` and the variances.
    labels_ : array of shape (n,)
        Each row's subspace, after a fit to rows in memory without privacy.
    sketch_ : Sketch
        A Fourier sketch.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 2.5.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> along = np.random.default_rng(0).normal(size=(2, 500, 1))
    >>> lines = np.vstack([along[0] * [1, 0, 0], along[1] * [0, 0, 1]])
    >>> dsk.SubspaceClustering(2, dimension=1, random_state=0).fit(lines).weights_.round(2)
    array([0.5, 0.5])
    """

    components_: np.ndarray
    means_: np.ndarray
    weights_: np.ndarray

    def __init__(
        self,
        n_clusters: int = 2,
        *,
        dimension: int = 1,
        standardize: bool = False,
        sample_dims: Dims = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.dimension = dimension
        self.standardize = standardize
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(self, X: Data | Sketch, y: Any = None, **per_row: Unpack[PerRow]) -> Self:
        """Learn the subspaces.

        Parameters
        ----------
        X : data or Sketch
            The rows, or a Fourier sketch.
        y : None
            Ignored.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        SubspaceClustering
            This model.
        """
        k = check_count("n_clusters", self.n_clusters, high=limits.MAX_ORDER)
        q = check_count("dimension", self.dimension, high=limits.MAX_ORDER)
        X = self._opened(X)
        source = self._source(X, k, "n_clusters", per_row_options(per_row))
        if q >= (d := layout_and_width(source)[1]):
            raise ValueError(
                f"dimension={q} must be less than the number of columns, n_features={d}."
            )
        remedy = "Ask for fewer clusters, or a lower dimension."
        limits.check_product(limits.MAX_CENTER_VALUES, remedy, clusters=k, vectors=q + 1, columns=d)
        options = sketch_options(source, None, self.standardize)
        # A subspace takes as many numbers as q + 1 centres, and spans as many directions.
        result, sample = self._summarise(source, k, "n_clusters", k * (q + 1), **options)
        space, rng = result.features.space, generator(self.random_state)
        with one_blas_thread():
            if sample is None:
                found = decode_subspaces(result, k, q, rng)
            else:
                found = fit_subspaces(sample[0] / space.scale, sample[1], k, q, rng)
        self._keep(result)
        unit = 1.0 if space.standardized else space.scale[0] ** 2
        self.scale_ = space.scale.copy() if space.standardized else None
        self.weights_, self.means_ = found.weights, found.means * space.scale
        self.components_ = found.bases
        self.explained_variance_, self.noise_variance_ = found.variances * unit, found.noise * unit
        self.__dict__.pop("labels_", None)
        is_whole = sample is not None and not isinstance(X, Scan)
        if is_whole and isinstance(source, Rows) and source.in_memory:
            self.labels_ = self.predict(replace(source, layout=self._layout))
        return self

    def predict(self, X: Data | Rows) -> Any:
        """Label each row with its most probable subspace.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n,)
            Lazy if `X` is. A row with NaN or infinity gets -1.
        """
        check_is_fitted(self)
        units = 1.0 if self.scale_ is None else self.scale_
        spreads = self.explained_variance_, self.noise_variance_
        model = Subspaces(self.weights_, self.means_ / units, self.components_, *spreads)
        return self._map(X, partial(_labels, model, units), "label", dtype=np.int32)

    def fit_predict(self, X: Data, y: Any = None, **per_row: Unpack[PerRow]) -> Any:
        """Learn the subspaces, and label each row.

        Parameters
        ----------
        X : data
            The rows.
        y : None
            Ignored.
        **per_row : array or str
            `sample_weight` (or `weights`), and for `Privacy(max_rows=)` `person`. Each holds a
            value for each row, or names the column that does.

        Returns
        -------
        array of shape (n,)
            As from `predict`.
        """
        self.fit(X, **per_row)
        return self.labels_ if hasattr(self, "labels_") else self.predict(X)

    def to_xarray(self) -> xr.Dataset:
        """Put the subspaces on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `means`, `components`, `weights` and `noise_variance`.
        """
        check_is_fitted(self)
        values = {"weights": self.weights_, "noise_variance": self.noise_variance_}
        bases = [
            self._labelled({"components": basis}, {"explained_variance": v}, "cluster", units=False)
            for basis, v in zip(
                self.components_.swapaxes(0, 1), self.explained_variance_.T, strict=True
            )
        ]
        directions = xr.concat(bases, "component").transpose("cluster", "component", ...)
        found = self._labelled({"means": self.means_}, values, "cluster")
        return found.merge(directions, compat="equals", join="exact")


def _labels(model: Subspaces, units: Any, rows: np.ndarray) -> np.ndarray:
    return model.joint(rows / units).argmax(axis=0)
