"""`.sketch` on xarray objects."""

from typing import Any

import xarray as xr


@xr.register_dataarray_accessor("sketch")
@xr.register_dataset_accessor("sketch")
class SketchAccessor:
    """`cube.sketch(k=...)` sketches; `cube.sketch.kmeans(k)`, `.gmm(k)` and `.pca(k)` also fit."""

    def __init__(self, cube: xr.DataArray | xr.Dataset) -> None:
        self._cube = cube

    def __call__(self, k: int = 10, **options: Any) -> Any:
        """`dask_sketch.sketch` of this object."""
        from dask_sketch.pipeline import sketch

        return sketch(self._cube, k, **options)

    def kmeans(self, n_clusters: int = 8, *, weights: Any = None, **options: Any) -> Any:
        """A fitted `KMeans`."""
        from dask_sketch.estimators.kmeans import KMeans

        return KMeans(n_clusters, **options).fit(self._cube, weights=weights)

    def gmm(self, n_components: int = 1, *, weights: Any = None, **options: Any) -> Any:
        """A fitted `GaussianMixture`."""
        from dask_sketch.estimators.mixture import GaussianMixture

        return GaussianMixture(n_components, **options).fit(self._cube, weights=weights)

    def pca(self, n_components: int = 2, *, weights: Any = None, **options: Any) -> Any:
        """A fitted `PCA`."""
        from dask_sketch.estimators.pca import PCA

        return PCA(n_components, **options).fit(self._cube, weights=weights)
