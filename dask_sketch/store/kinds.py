"""The registry of saved kinds: the class behind each name that a file may hold.

Classes are named and not imported, so opening a file imports only what it needs, and a file can
name nothing else. A kind that has been released keeps its name. Each has a schema in schemas.py.
"""

from importlib import import_module
from typing import Any

from dask_sketch.store.record import Record

KINDS = {
    "sketch": "core.sketch.Sketch",
    "scan": "scanning.result.Scan",
    "private-scan": "scanning.private_result.PrivateScan",
    "index": "similarity.index.SimilarityIndex",
    "neighbors": "neighbors.nearest.NearestNeighbors",
    # What follows "features:" is the `kind` that `sketch` takes.
    "features:fourier": "features.fourier.FourierFeatures",
    "features:quantized": "features.fourier.FourierFeatures",
    "features:cells": "features.cells.CellFeatures",
    "features:quadratic": "features.quadratic.QuadraticFeatures",
    "features:covariance": "features.covariance.CovarianceFeatures",
    "features:pairwise": "features.pairwise.PairwiseFeatures",
    "features:quartic": "features.quartic.QuarticFeatures",
    "features:kernel": "features.kernel.KernelFeatures",
    "features:robust": "features.robust.RobustFeatures",
    "summary:bloom": "summaries.bloom.BloomFilter",
    "summary:cuckoo": "summaries.cuckoo.CuckooFilter",
    "summary:hamming": "summaries.hamming.HammingFilter",
    "summary:distinct": "summaries.distinct.DistinctCount",
    "summary:countmin": "summaries.countmin.CountMin",
    "summary:moment": "summaries.moment.SecondMoment",
    "transformer:log-normalize": "estimators.counts.LogNormalizer",
    "transformer:variable-features": "estimators.counts.VariableFeatures",
    "pipeline": "estimators.pipeline.SavedPipeline",
    "cca": "estimators.cca.CCA",
    "model:KMeans": "estimators.kmeans.KMeans",
    "model:GaussianMixture": "estimators.mixture.GaussianMixture",
    "model:PCA": "estimators.pca.PCA",
    "model:SketchClassifier": "estimators.classifier.SketchClassifier",
    "model:ICA": "estimators.ica.ICA",
    "model:KernelPCA": "estimators.kernel_pca.KernelPCA",
    "model:StableMixture": "estimators.stable.StableMixture",
    "model:MixtureRegressor": "estimators.regressor.MixtureRegressor",
    "model:SubspaceClustering": "estimators.subspaces.SubspaceClustering",
}


class UnknownKindError(ValueError):
    """A kind that is not in the registry."""


def kind_of(record: Record) -> str:
    """The record's name in the registry. A model's file names its class in an attribute."""
    return f"model:{record.attrs['estimator']}" if record.kind == "model" else record.kind


def class_of(kind: str) -> Any:
    """The class whose `_from_record` reads a record of this kind."""
    if kind not in KINDS:
        raise UnknownKindError(kind)
    module, _, name = KINDS[kind].rpartition(".")
    return getattr(import_module(f"dask_sketch.{module}"), name)


def members(family: str) -> list[str]:
    """The names in a family: "features", "summary" or "model"."""
    return [kind.partition(":")[2] for kind in KINDS if kind.startswith(f"{family}:")]
