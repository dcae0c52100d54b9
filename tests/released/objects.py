"""One of each kind of object that users store, and the questions that it must go on answering.

Run as a script, with a release's code on the path, this writes that release's archive: a pickle
of each object, a saved file of each that has `save`, and the answers. An archive is written once:

    python tests/released/objects.py second tests/saved/second-release
"""

import contextlib
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr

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

# The second release's inputs. New draws go at the end, so that the older inputs stay the same.
GAPS = np.where(_rng.random_sample((600, 4)) < 0.1, np.nan, ROWS[:600])
SOURCES = _rng.laplace(size=(3000, 2)) @ [[1, 0.5, 0], [0.3, 1, 2]]
COUNTS = _rng.poisson(0.1 + 9 * np.eye(3, 30)[GROUP[:300]]).astype("float32")
SPARSE = scipy.sparse.csr_matrix(COUNTS)
CELLS = anndata.AnnData(
    SPARSE,
    obs=pd.DataFrame({"donor": ["a", "b"] * 150}, [f"cell{i}" for i in range(300)]),
    var=pd.DataFrame(index=[f"gene{i}" for i in range(30)]),
)
DATASET = xr.Dataset(
    {
        "sst": CUBE.assign_attrs(units="K", long_name="Sea surface temperature"),
        "wind": ("time", ROWS[:300, 3], {"units": "m s-1"}),
    },
    {"lon": np.float32([0.1, 0.2, 0.3])},
)
MONTHS = pd.date_range("2001", periods=4, freq="MS")
SERIES = xr.DataArray(ROWS, {"time": MONTHS}, ("station", "time"))
STACKED = CUBE.assign_coords(lon=[1, 2, 3]).stack(cell=["lat", "lon"])
INPUTS |= {"gaps": GAPS, "sources": SOURCES, "sparse": SPARSE, "anndata": CELLS}
INPUTS |= {"dataset": DATASET, "series": SERIES, "stacked": STACKED, "predictors": ROWS[:, :3]}

ATTRIBUTES = """cluster_centers_ weights_ means_ covariances_ components_ explained_variance_
    explained_variance_ratio_ mean_ classes_ class_prior_ n_components_ n_features_in_ n_samples
    values estimate_ bounds_ false_positive_rate_ error_bound_ epsilon delta size fingerprint
    spent rows_needed mixing_ axes_ offsets_ alphas_ dispersions_ target_ singular_values_
    noise_variance_ var_ n_samples_seen_ precisions_ n_skipped n_items_ feature_names_in_
    """.split()  # noqa: SIM905
METHODS = ["predict", "predict_proba", "score_samples", "transform", "contains", "count", "query"]
COLLECTIONS = ("unfitted", "functions", "results")  # pickles of several things, with no answers
FIRST_KINDS = ("fourier", "quantized", "covariance", "quadratic")
SECOND_KINDS = ("cells", "quartic", "kernel", "robust")


def data_of(name):
    """The data that the object was made from, which the last word of its name says."""
    return INPUTS.get(name.rpartition("-")[2], ROWS)


def answers(name, item):
    """Its public numbers, and what its methods say of a few rows, as plain arrays."""
    found = {key: getattr(item, key, None) for key in ATTRIBUTES}
    data = data_of(name)
    asked = data.head(time=12) if isinstance(data, xr.Dataset) else data[:12]
    found |= {key: getattr(item, key)(asked) for key in METHODS if hasattr(item, key)}
    if hasattr(item, "inverse_transform"):
        found["inverse_transform"] = item.inverse_transform(found["transform"])
    if isinstance(item, dsk.Sketch) and item.privacy:
        found["guarantee"] = item.privacy.epsilon, item.privacy.delta
    return {key: plain(value) for key, value in found.items() if value is not None}


def plain(value):
    """An array that `np.load` reads without unpickling."""
    if isinstance(value, xr.Dataset):
        return np.concatenate([variable.values.ravel() for variable in value.values()])
    array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    return array.astype(str) if array.dtype == object else array


def first_objects():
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
    for kind in FIRST_KINDS:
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


def second_objects():
    """The first release's kinds as the second makes them, and the kinds that it added."""
    private = dsk.Privacy(8.0, 1e-6, bounds=(-15, 40))
    seed = {"random_state": 0}
    to_fit = {
        "kmeans-cosine": dsk.KMeans(3, metric="cosine", **seed),
        "kmeans-cosine-sparse": dsk.KMeans(3, metric="cosine", **seed),
        "kmeans-started": dsk.KMeans(3, init=ROWS[:3], **seed),
        "kmeans-gaps": dsk.KMeans(3, missing="available", **seed),
        "kmeans-amp": dsk.KMeans(3, decoder="amp", **seed),
        "mixture-tied": dsk.GaussianMixture(3, covariance_type="tied", **seed),
        "mixture-cube": dsk.GaussianMixture(2, sample_dims="time", **seed),
        "pca-whitened": dsk.PCA(0.9, whiten=True, **seed),
        "pca-gaps": dsk.PCA(2, missing="available", **seed),
        "ica-sources": dsk.ICA(2, **seed),
        "kernel-pca": dsk.KernelPCA(2, size=32, **seed),
        "stable": dsk.StableMixture(3, **seed),
        "subspaces": dsk.SubspaceClustering(2, **seed),
        "projection-sparse": dsk.RandomProjection(8, **seed),
        "projection-frame": dsk.RandomProjection(2, **seed),
        "index-characters-texts": dsk.SimilarityIndex(0.7, shingle_unit="character"),
        "minhash-short-texts": dsk.MinHash(16, bits=2),
        "simhash-texts": dsk.SimHash(64),
    }
    for data in ("sparse", "anndata", "dataset", "series", "stacked"):
        to_fit[f"kmeans-{data}"] = dsk.KMeans(3, **seed)
        to_fit[f"pca-{data}"] = dsk.PCA(2, **seed)
    made = first_objects() | {name: item.fit(data_of(name)) for name, item in to_fit.items()}
    made["regressor-predictors"] = dsk.MixtureRegressor(3, **seed).fit(ROWS[:, :3], ROWS[:, 3])
    made["kmeans-in-batches"] = dsk.KMeans(3, **seed).partial_fit(ROWS[::2]).partial_fit(ROWS[1::2])
    made["pca-in-batches"] = dsk.PCA(2, **seed).partial_fit(ROWS[::2]).partial_fit(ROWS[1::2])
    made["kmeans-weighted"] = dsk.KMeans(3, **seed).fit(ROWS, weights=1.0 + GROUP)

    small = {"size": 64, **seed}  # the default size would only make the archive larger
    for kind in (*FIRST_KINDS, *SECOND_KINDS):
        options = seed if kind in ("covariance", "quartic") else small
        sketch = dsk.sketch(ROWS, 3, kind=kind, **options)
        made.setdefault(f"sketch-{kind}", sketch)
        made[f"features-{kind}"] = sketch.features
    made["sketch-pairwise-gaps"] = dsk.sketch(GAPS, 2, kind="covariance", missing="available")
    made["features-pairwise"] = made["sketch-pairwise-gaps"].features
    for operator in ("dense", "r3", "gr2", "fastfood"):
        made[f"sketch-{operator}-wide"] = dsk.sketch(WIDE, 3, size=128, operator=operator, **seed)
    for sampling in ("block", "uniform", "bernoulli"):
        made[f"sketch-{sampling}"] = dsk.sketch(ROWS, 3, subsample=16, sampling=sampling, **small)
    for data in ("sparse", "anndata", "dataset", "stacked"):
        made[f"sketch-{data}"] = dsk.sketch(data_of(data), 2, **small)
    made["sketch-weighted"] = dsk.sketch(ROWS, 3, weights=1.0 + GROUP, **small)
    made["sketch-of-a-group"] = dsk.sketch(ROWS, 3, by=GROUP, **small)[1]
    zarr.create_array("rows.store", data=ROWS[:600], chunks=(200, 4))
    made["sketch-of-a-store"] = dsk.sketch("rows.store", 3, subsample=None, **small)

    for kind in ("quantized", "quadratic", "cells"):
        made[f"sketch-private-{kind}"] = dsk.sketch(ROWS, 3, kind=kind, privacy=private, **seed)
    bounds = {"bounds": (-15, 40)}
    for name, terms, per_row in [
        ("laplace", dsk.Privacy(8.0, neighbors="replace", **bounds), {}),
        ("norm", dsk.Privacy(8.0, 1e-6, norm=40.0), {}),
        ("sampled", dsk.Privacy(4.0, 1e-6, row_share=0.5, **bounds), {}),
        ("weighted", dsk.Privacy(8.0, 1e-6, max_weight=3, **bounds), {"weights": 1.0 + GROUP}),
        ("persons", dsk.Privacy(8.0, 1e-6, max_rows=2, **bounds), {"person": np.arange(3000) // 2}),
    ]:
        made[f"sketch-private-{name}"] = dsk.sketch(ROWS, 3, privacy=terms, **per_row, **seed)
        made[f"privacy-{name}"] = terms
    grouped = dsk.Privacy(8.0, 1e-6, groups=[0, 1, 2], **bounds)
    made["sketch-private-of-a-group"] = dsk.sketch(ROWS, 3, by=GROUP, privacy=grouped, **seed)[1]
    made["classifier-private"] = dsk.SketchClassifier(1, privacy=grouped, **seed).fit(ROWS, GROUP)

    made["functions"] = {name: getattr(dsk, name) for name in dsk.__all__ if name != "plot"}
    made["functions"] |= {f"plot.{name}": getattr(dsk.plot, name) for name in dsk.plot.__all__}
    made["results"] = [
        made["sketch-fourier"].distance(made["sketch-fourier"]),
        made["projection-sign-wide"].distortion(WIDE),
    ]
    return made


RELEASES = {"first": first_objects, "second": second_objects}


def write(release, archive):
    archive = Path(archive).resolve()
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        for name, item in RELEASES[release]().items():
            Path(f"{name}.pickle").write_bytes(pickle.dumps(item))
            np.savez(f"{name}.npz", **({} if name in COLLECTIONS else answers(name, item)))
            # The first release could not save a classifier.
            if hasattr(item, "save") and (release, name) != ("first", "classifier"):
                item.save(f"{name}.zarr")
        ledger = dsk.Ledger("ledger.json", 2.0, 1e-5)
        dsk.sketch(ROWS, 3, privacy=dsk.Privacy(0.5, 1e-6, bounds=(-15, 40), ledger=ledger))
        if release != "first":
            ledger = dsk.Ledger("ledger-sum.json", 2.0, 1e-5, rule="sum")
            dsk.sketch(ROWS, 3, privacy=dsk.Privacy(0.5, 1e-6, bounds=(-15, 40), ledger=ledger))
        shutil.make_archive(archive, "zip", temporary)


if __name__ == "__main__":
    write(*sys.argv[1:])
