"""One of each kind of object that users store, and the questions that it must go on answering.

Run as a script, with a release's code on the path, this writes that release's archive: a pickle
of each object, a saved file of each that has `save`, and the answers. An archive is written once.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

import dask_sketch as dsk

_rng = np.random.RandomState(0)  # whose stream NumPy never changes
GROUP = _rng.randint(3, size=3000)
ROWS = (8 * np.eye(3, 4)[GROUP] + _rng.normal(size=(3000, 4))) * [1, 2, 3, 0.5]
WIDE = np.hstack([ROWS[:300], _rng.normal(size=(300, 76))])
FRAME = pd.DataFrame(ROWS, columns=list("abcd"))
CUBE = xr.DataArray(WIDE[:, :6].reshape(300, 2, 3), {"lat": [10, 20]}, ("time", "lat", "lon"))
CUBE = CUBE.where(np.arange(6).reshape(2, 3) != 5)
BITS = _rng.random_sample((20, 256)) < 0.5
ITEMS = ["pear", "pear", "plum", 7, 0.5]
TEXTS = [
    "Permission is granted to copy, change and share this work, with or without a fee.",
    "The quick brown fox jumps over the lazy dog.",
    "PERMISSION is granted to copy, change and share this work with or without a fee. Enjoy!",
]
INPUTS = {"wide": WIDE, "frame": FRAME, "cube": CUBE, "bits": BITS, "texts": TEXTS, "items": ITEMS}

ATTRIBUTES = """cluster_centers_ weights_ means_ covariances_ components_ explained_variance_
    explained_variance_ratio_ mean_ classes_ class_prior_ n_components_ n_features_in_ n_samples
    values estimate_ bounds_ false_positive_rate_ error_bound_ epsilon delta size fingerprint
    spent rows_needed""".split()  # noqa: SIM905
METHODS = ["predict", "predict_proba", "score_samples", "transform", "contains", "count", "query"]


def data_of(name):
    """The data that the object was made from, which the last word of its name says."""
    return INPUTS.get(name.rpartition("-")[2], ROWS)


def answers(name, item):
    """Its public numbers, and what its methods say of a few rows, as plain arrays."""
    found = {key: getattr(item, key, None) for key in ATTRIBUTES}
    asked = data_of(name)[:12]
    found |= {key: getattr(item, key)(asked) for key in METHODS if hasattr(item, key)}
    if hasattr(item, "inverse_transform"):
        found["inverse_transform"] = item.inverse_transform(found["transform"])
    if isinstance(item, dsk.Sketch) and item.privacy:
        found["guarantee"] = item.privacy.epsilon, item.privacy.delta
    return {
        key: np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
        for key, value in found.items()
        if value is not None
    }


def objects():
    private = dsk.Privacy(8.0, 1e-6, bounds=(-15, 40))
    seed = {"random_state": 0}
    to_fit = {
        "kmeans": dsk.KMeans(3, **seed),
        "kmeans-wide": dsk.KMeans(3, **seed),
        "kmeans-standardized-frame": dsk.KMeans(3, standardize=True, **seed),
        "kmeans-refined": dsk.KMeans(3, refine=2, **seed),
        "kmeans-medians": dsk.KMeans(3, objective="medians", **seed),
        "kmeans-private": dsk.KMeans(3, privacy=private, **seed),
        "kmeans-cube": dsk.KMeans(2, sample_dims="time", **seed),
        "mixture": dsk.GaussianMixture(3, **seed),
        "mixture-full-frame": dsk.GaussianMixture(3, covariance_type="full", **seed),
        "mixture-spherical": dsk.GaussianMixture(3, covariance_type="spherical", **seed),
        "mixture-private": dsk.GaussianMixture(3, privacy=private, **seed),
        "pca": dsk.PCA(2, **seed),
        "pca-standardized-frame": dsk.PCA(2, standardize=True, **seed),
        "pca-quadratic": dsk.PCA(2, method="quadratic", **seed),
        "pca-nystrom-wide": dsk.PCA(2, method="nystrom", **seed),
        "pca-private": dsk.PCA(2, privacy=private, **seed),
        "pca-cube": dsk.PCA(2, sample_dims="time", **seed),
        "fourier-features": dsk.RandomFourier(16, **seed),
        "tensor-sketch": dsk.TensorSketch(16, **seed),
        "token-hasher-texts": dsk.TokenHasher(64),
        "minhash-texts": dsk.MinHash(16),
        "simhash": dsk.SimHash(64),
        "index-texts": dsk.SimilarityIndex(0.7),
        "index-cosine-bits": dsk.SimilarityIndex(0.9, metric="cosine"),
        "bloom-items": dsk.BloomFilter(50),
        "cuckoo-items": dsk.CuckooFilter(50),
        "hamming-bits": dsk.HammingFilter(20, radius=2),
        "distinct-items": dsk.DistinctCount(0.2),
        "countmin-items": dsk.CountMin(0.1),
        "moment-items": dsk.SecondMoment(0.5),
    }
    for method in ("hadamard", "sparse", "gaussian", "sign", "orthogonal", "hashing"):
        to_fit[f"projection-{method}-wide"] = dsk.RandomProjection(8, method=method, **seed)
    made = {name: item.fit(data_of(name)) for name, item in to_fit.items()}
    made["classifier"] = dsk.SketchClassifier(1, **seed).fit(ROWS, np.array(list("xyz"))[GROUP])
    for kind in ("fourier", "quantized", "covariance", "quadratic"):
        made[f"sketch-{kind}"] = dsk.sketch(ROWS, 3, kind=kind, **seed)
    made["sketch-standardized-frame"] = dsk.sketch(FRAME, 3, standardize=True, **seed)
    made["sketch-wide"] = dsk.sketch(WIDE, 3, size=256, **seed)
    made["sketch-private"] = dsk.sketch(ROWS, 3, privacy=private, **seed)
    made["sketch-private-covariance"] = dsk.sketch(ROWS, 2, kind="covariance", privacy=private)
    made["plan"] = dsk.plan(100_000, 4, 3, 1.0, 1e-6, holders=2)
    made["features"] = made["plan"].features(bounds=(-15, 40), **seed)
    parts = [dsk.sketch(ROWS[i::2], features=made["features"], privacy=private) for i in (0, 1)]
    made["sketch-private-merged"] = dsk.merge(parts, disjoint=True)
    made["kmeans-of-a-sketch"] = dsk.KMeans(3, **seed).fit(made["sketch-fourier"])
    made["privacy"], made["unfitted"] = private, [dsk.KMeans(3), dsk.GaussianMixture(3), dsk.PCA(2)]
    return made


def write(archive):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, item in objects().items():
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))
            np.savez(folder / f"{name}.npz", **({} if name == "unfitted" else answers(name, item)))
            if hasattr(item, "save") and name != "classifier":  # which could not be saved
                item.save(folder / f"{name}.zarr")
        ledger = dsk.Ledger(folder / "ledger.json", 2.0, 1e-5)
        dsk.sketch(ROWS, 3, privacy=dsk.Privacy(0.5, 1e-6, bounds=(-15, 40), ledger=ledger))
        shutil.make_archive(archive, "zip", folder)


if __name__ == "__main__":
    write(sys.argv[1])
