"""Read a large array once, and learn from a small, mergeable sketch of it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_sketch._aliases import register_aliases as _register_aliases
from dask_sketch._on_import import register_accessor as _register_accessor

__version__ = "0.3.0"

# Each name is imported on first use, so that the command line and dask workers start quickly.
_PUBLIC = {
    "sketch": "sketching.pipeline",
    "Sketch": "core.sketch",
    "scan": "scanning.pipeline",
    "Scan": "scanning.result",
    "merge": "core.sketch",
    "load": "core.loading",
    "update": "updating",
    "open_data": "io.opening",
    "write": "io.write.writing",
    "SketchWarning": "errors",
    "plot": "display",
    "KMeans": "estimators.kmeans",
    "GaussianMixture": "estimators.mixture",
    "PCA": "estimators.pca",
    "CCA": "estimators.cca",
    "LogNormalizer": "estimators.counts",
    "VariableFeatures": "estimators.counts",
    "ICA": "estimators.ica",
    "KernelPCA": "estimators.kernel_pca",
    "StableMixture": "estimators.stable",
    "MixtureRegressor": "estimators.regressor",
    "SubspaceClustering": "estimators.subspaces",
    "SketchClassifier": "estimators.classifier",
    "loss_curve": "estimators.selection",
    "stability": "estimators.selection",
    "Privacy": "privacy.terms",
    "Ledger": "privacy.ledger",
    "BudgetExceeded": "privacy.ledger",
    "plan": "privacy.planning",
    "RandomProjection": "embed.projection",
    "TokenHasher": "embed.tokens",
    "RandomFourier": "embed.fourier",
    "TensorSketch": "embed.tensor",
    "NearestNeighbors": "neighbors.nearest",
    "KNeighborsTransformer": "neighbors.nearest",
    "SpectralClustering": "neighbors.spectral",
    "MinHash": "similarity.minhash",
    "SimHash": "similarity.simhash",
    "SimilarityIndex": "similarity.index",
    "deduplicate": "similarity.duplicates",
    "near_duplicates": "similarity.duplicates",
    "BloomFilter": "summaries.bloom",
    "CuckooFilter": "summaries.cuckoo",
    "HammingFilter": "summaries.hamming",
    "DistinctCount": "summaries.distinct",
    "CountMin": "summaries.countmin",
    "SecondMoment": "summaries.moment",
    "lstsq": "estimators.lstsq",
}

# Editors and type checkers see the imports and no `__getattr__`, so a misspelt name is an error.
if TYPE_CHECKING:
    from dask_sketch.core.loading import load as load
    from dask_sketch.core.sketch import Sketch as Sketch
    from dask_sketch.core.sketch import merge as merge
    from dask_sketch.display import plot as plot
    from dask_sketch.embed.fourier import RandomFourier as RandomFourier
    from dask_sketch.embed.projection import RandomProjection as RandomProjection
    from dask_sketch.embed.tensor import TensorSketch as TensorSketch
    from dask_sketch.embed.tokens import TokenHasher as TokenHasher
    from dask_sketch.errors import SketchWarning as SketchWarning
    from dask_sketch.estimators.cca import CCA as CCA
    from dask_sketch.estimators.classifier import SketchClassifier as SketchClassifier
    from dask_sketch.estimators.counts import LogNormalizer as LogNormalizer
    from dask_sketch.estimators.counts import VariableFeatures as VariableFeatures
    from dask_sketch.estimators.ica import ICA as ICA
    from dask_sketch.estimators.kernel_pca import KernelPCA as KernelPCA
    from dask_sketch.estimators.kmeans import KMeans as KMeans
    from dask_sketch.estimators.lstsq import lstsq as lstsq
    from dask_sketch.estimators.mixture import GaussianMixture as GaussianMixture
    from dask_sketch.estimators.pca import PCA as PCA
    from dask_sketch.estimators.regressor import MixtureRegressor as MixtureRegressor
    from dask_sketch.estimators.selection import loss_curve as loss_curve
    from dask_sketch.estimators.selection import stability as stability
    from dask_sketch.estimators.stable import StableMixture as StableMixture
    from dask_sketch.estimators.subspaces import SubspaceClustering as SubspaceClustering
    from dask_sketch.io.opening import open_data as open_data
    from dask_sketch.io.write.writing import write as write
    from dask_sketch.neighbors.nearest import KNeighborsTransformer as KNeighborsTransformer
    from dask_sketch.neighbors.nearest import NearestNeighbors as NearestNeighbors
    from dask_sketch.neighbors.spectral import SpectralClustering as SpectralClustering
    from dask_sketch.privacy.ledger import BudgetExceeded as BudgetExceeded
    from dask_sketch.privacy.ledger import Ledger as Ledger
    from dask_sketch.privacy.planning import plan as plan
    from dask_sketch.privacy.terms import Privacy as Privacy
    from dask_sketch.scanning.pipeline import scan as scan
    from dask_sketch.scanning.result import Scan as Scan
    from dask_sketch.similarity.duplicates import deduplicate as deduplicate
    from dask_sketch.similarity.duplicates import near_duplicates as near_duplicates
    from dask_sketch.similarity.index import SimilarityIndex as SimilarityIndex
    from dask_sketch.similarity.minhash import MinHash as MinHash
    from dask_sketch.similarity.simhash import SimHash as SimHash
    from dask_sketch.sketching.pipeline import sketch as sketch
    from dask_sketch.summaries.bloom import BloomFilter as BloomFilter
    from dask_sketch.summaries.countmin import CountMin as CountMin
    from dask_sketch.summaries.cuckoo import CuckooFilter as CuckooFilter
    from dask_sketch.summaries.distinct import DistinctCount as DistinctCount
    from dask_sketch.summaries.hamming import HammingFilter as HammingFilter
    from dask_sketch.summaries.moment import SecondMoment as SecondMoment
    from dask_sketch.updating import update as update
else:
    __all__ = sorted(_PUBLIC)

    def __getattr__(name: str) -> Any:
        if name not in _PUBLIC:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


_register_aliases()
_register_accessor()
