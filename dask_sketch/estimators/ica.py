"""Independent component analysis from a sketch."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import xarray as xr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch import limits
from dask_sketch.errors import check_count
from dask_sketch.estimators.arguments import PerRow, per_row_options, sketch_options
from dask_sketch.estimators.base import SketchEstimator
from dask_sketch.privacy.sensitivity import check_provable
from dask_sketch.solvers.pca.ica import decode_ica
from dask_sketch.sources.restore import restore
from dask_sketch.typing import Data, Dims, Seed

if TYPE_CHECKING:
    from dask_sketch.core.sketch import Sketch


class ICA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, SketchEstimator):
    """Independent components, learned from a sketch of moments up to the fourth.

    Parameters
    ----------
    n_components : int, default 2
        The number of sources. They are sought in as many principal directions.
    size : int, optional
        The most fourth moments to keep. If they do not all fit, random combinations are kept.
    standardize : bool, default False
        Whether the principal directions count each column in its own standard deviations.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    privacy : None
        Refused, because a sketch of fourth moments has no proven sensitivity.
    random_state : int or Generator, optional
        Seeds the feature map.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, d)
        The unmixing matrix, for sources of unit variance. Those that explain most come first.
    mixing_ : ndarray of shape (d, n_components)
        Each source's pattern in the data's units, with its largest entry positive.
    mean_ : ndarray of shape (d,)
        The mean row.
    sketch_ : Sketch
        The sketch, of kind "quartic".

    References
    ----------
    Cardoso and Souloumiac, "Blind beamforming for non-Gaussian signals", 1993.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> sources = np.random.default_rng(0).uniform(-1, 1, (5000, 2))
    >>> found = dsk.ICA(2).fit_transform(sources @ [[2.0, 2.0], [1.0, -0.5]])
    >>> bool(np.corrcoef(found[:, 0], sources[:, 0])[0, 1] > 0.99)
    True
    """

    components_: np.ndarray
    mixing_: np.ndarray
    mean_: np.ndarray

    def __init__(
        self,
        n_components: int = 2,
        *,
        size: int | None = None,
        standardize: bool = False,
        sample_dims: Dims = None,
        privacy: None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.size = size
        self.standardize = standardize
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(self, X: Data | Sketch, y: Any = None, **per_row: Unpack[PerRow]) -> Self:
        """Learn the components.

        Parameters
        ----------
        X : data or Sketch
            The rows, or a sketch of kind "quartic".
        y : None
            Ignored.
        **per_row : array or str
            `sample_weight` or `weights`: a weight for each row, or the column that has them.

        Returns
        -------
        ICA
            This model.
        """
        k = check_count("n_components", self.n_components, high=limits.MAX_ORDER)
        if self.privacy is not None:
            check_provable("quartic")
        source, options = self._opened(X), per_row_options(per_row)
        options |= sketch_options(source, size=self.size, standardize=self.standardize)
        result = self._get_sketch(source, k, "n_components", kind="quartic", **options)
        found = decode_ica(result, k)
        self._keep(result)
        self.components_, self.mixing_, self.mean_ = found.unmixing, found.mixing, found.mean
        self._n_features_out = k
        return self

    def transform(self, X: Data) -> Any:
        """Unmix each row.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        array of shape (n, n_components)
            The sources, lazy if `X` is. A row with NaN or infinity gets NaN.
        """
        check_is_fitted(self)
        unmix = partial(_unmix, self.mean_, self.components_.T)
        return self._map(X, unmix, "source", columns=self.get_feature_names_out())

    def inverse_transform(self, X: Data) -> Any:
        """Mix sources back into rows.

        Parameters
        ----------
        X : data
            Sources, as `transform` gives them.

        Returns
        -------
        data
            Rows in the data's units, labelled or lazy if the sources are.
        """
        check_is_fitted(self)
        mix = partial(_mix, self.mean_, self.mixing_.T)
        return restore(X, mix, self.components_.shape, self._layout)

    def to_xarray(self) -> xr.Dataset:
        """Put the components on the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `components`, `mixing` and `mean`.
        """
        check_is_fitted(self)
        found = self._labelled({"components": self.components_}, {}, "component", units=False)
        maps = {"mixing": self.mixing_.T, "mean": self.mean_}
        return found.merge(self._labelled(maps, {}, "component"), compat="equals", join="exact")


def _unmix(mean: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (rows - mean) @ matrix


def _mix(mean: np.ndarray, matrix: np.ndarray, sources: np.ndarray) -> np.ndarray:
    return sources @ matrix + mean
