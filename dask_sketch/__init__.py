"""Read a large array once, and learn from a small, mergeable sketch of it."""

from importlib import import_module
from typing import Any

from dask_sketch._on_import import register_accessor as _register_accessor

__version__ = "0.1.0"

# Each name is imported on first use, so that the command line and dask workers start quickly.
_PUBLIC = {
    "sketch": "pipeline",
    "Sketch": "result",
    "merge": "result",
    "load": "loading",
    "update": "sketching.growing",
    "open_data": "formats.opening",
    "write": "formats.writing",
    "SketchWarning": "errors",
    "plot": "display",
    "KMeans": "estimators.kmeans",
    "GaussianMixture": "estimators.mixture",
    "PCA": "estimators.pca",
    "ICA": "estimators.ica",
    "KernelPCA": "estimators.kernel_pca",
    "StableMixture": "estimators.stable",
    "MixtureRegressor": "estimators.regressor",
    "SubspaceClustering": "estimators.subspaces",
    "SketchClassifier": "estimators.classifier",
    "loss_curve": "estimators.selection",
    "Privacy": "privacy.terms",
    "Ledger": "privacy.ledger",
    "BudgetExceeded": "privacy.ledger",
    "plan": "privacy.planning",
    "RandomProjection": "embed.projection",
    "TokenHasher": "embed.tokens",
    "RandomFourier": "embed.fourier",
    "TensorSketch": "embed.tensor",
    "MinHash": "similarity.minhash",
    "SimHash": "similarity.simhash",
    "SimilarityIndex": "similarity.index",
    "near_duplicates": "similarity.duplicates",
    "BloomFilter": "summaries.bloom",
    "CuckooFilter": "summaries.cuckoo",
    "HammingFilter": "summaries.hamming",
    "DistinctCount": "summaries.distinct",
    "CountMin": "summaries.countmin",
    "SecondMoment": "summaries.moment",
    "lstsq": "summaries.lstsq",
}
__all__ = sorted(_PUBLIC)

_register_accessor()


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
