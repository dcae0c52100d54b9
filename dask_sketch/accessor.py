"""`.sketch` on xarray objects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from dask_sketch.typing import PerRow

if TYPE_CHECKING:
    from dask_sketch.estimators.kmeans import KMeans
    from dask_sketch.estimators.mixture import GaussianMixture
    from dask_sketch.estimators.pca import PCA


@xr.register_dataarray_accessor("sketch")
@xr.register_dataset_accessor("sketch")
class SketchAccessor:
    """`cube.sketch(k=...)` sketches; `cube.sketch.kmeans(k)`, `.gmm(k)` and `.pca(k)` also fit."""

    def __init__(self, cube: xr.DataArray | xr.Dataset) -> None:
        self._cube = cube

    def __call__(self, k: int = 10, **options: Any) -> Any:
        """`dask_sketch.sketch` of this object."""
        from dask_sketch.sketching.pipeline import sketch

        return sketch(self._cube, k, **options)

    def kmeans(self, n_clusters: int = 8, *, weights: PerRow = None, **options: Any) -> KMeans:
        """Fit k-means to this object.

        Parameters
        ----------
        n_clusters : int, default 8
            The number of centres.
        weights : array or str, optional
            A weight for each row, such as its area.
        **options : dict
            For `KMeans`.

        Returns
        -------
        KMeans
            The fitted model.
        """
        from dask_sketch.estimators.kmeans import KMeans

        return KMeans(n_clusters, **options).fit(self._cube, weights=weights)

    def gmm(
        self, n_components: int = 1, *, weights: PerRow = None, **options: Any
    ) -> GaussianMixture:
        """Fit a Gaussian mixture to this object.

        Parameters
        ----------
        n_components : int, default 1
            The number of Gaussians.
        weights : array or str, optional
            A weight for each row, such as its area.
        **options : dict
            For `GaussianMixture`.

        Returns
        -------
        GaussianMixture
            The fitted model.
        """
        from dask_sketch.estimators.mixture import GaussianMixture

        return GaussianMixture(n_components, **options).fit(self._cube, weights=weights)

    def pca(self, n_components: int = 2, *, weights: PerRow = None, **options: Any) -> PCA:
        """Fit principal components (EOFs) to this object.

        Parameters
        ----------
        n_components : int, default 2
            The number of components.
        weights : array or str, optional
            A weight for each row.
        **options : dict
            For `PCA`.

        Returns
        -------
        PCA
            The fitted model.
        """
        from dask_sketch.estimators.pca import PCA

        return PCA(n_components, **options).fit(self._cube, weights=weights)
