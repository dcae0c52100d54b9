"""Edited files and models are refused before they reach a kernel."""

import copy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import dask_sketch as dsk
from dask_sketch import limits, store
from dask_sketch.store import kinds, schemas

ROOT = Path(__file__).parents[2]
SAVED = ROOT / "tests" / "saved"


def test_every_kind_has_a_schema():
    assert set(schemas.SCHEMAS) == set(kinds.KINDS)


def array(name, change):
    return lambda record: record.arrays.update({name: change(record.arrays[name])})


def attribute(path, value):
    def edit(record):
        *holders, key = path.split(".")
        attrs = record.attrs
        for holder in holders:
            attrs = attrs[holder]
        attrs[key] = value

    return edit


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("dense", attribute("totals.attrs.lowest.columns", -(2**31)), "lowest.columns"),
        ("dense", attribute("totals.attrs.lowest.counts", 100), "more rows"),
        ("dense", array("totals.columns", lambda a: a[:, :5]), r"columns .* \(2, 5\), as d = 3"),
        ("dense", array("features.operator.entries", np.float64), "cannot hold float64"),
        ("fastfood", attribute("features.attrs.operator.attrs.inputs", 2**33), "inputs"),
        ("cells", array("features.starts", np.float64), "starts cannot hold"),
        ("cells", attribute("features.attrs.k", 2**40), "k is not a number"),
        ("model", array("components_", lambda a: a[:, :1]), "components_"),
        ("model-classifier", array("rule.starts", lambda a: a[::-1]), "share out"),
        ("model-regressor", attribute("fitted.target_", 2), "targets are not among"),
        ("summary-cuckoo", array("repeats", lambda a: a[:1]), "repeats"),
    ],
)
def test_an_edited_file_with_a_valid_checksum_is_refused(name, edit, message, tmp_path):
    edit(record := store.read(SAVED / f"{name}.zarr"))
    store.write(record, tmp_path / "edited.zarr")
    with pytest.raises(ValueError, match=f"is damaged.*{message}"):
        dsk.load(tmp_path / "edited.zarr")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_no_edited_file_crashes_hangs_or_takes_the_memory(tmp_path):
    with zipfile.ZipFile(SAVED / "second-release.zip") as archive:
        archive.extractall(tmp_path)
    shutil.copytree(SAVED / "scan.zarr", tmp_path / "scan.zarr")
    command = [sys.executable, "-m", "tests.store.fuzz", str(tmp_path), "6"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-300:] + done.stderr
    tried, loaded = map(int, done.stdout.splitlines()[-1].split())
    assert tried > 500 and 0.1 < loaded / tried < 0.6


@pytest.fixture(scope="module")
def models(blobs):
    rows = blobs[0][:600]
    kinds = (dsk.KMeans, dsk.GaussianMixture, dsk.PCA)
    return {kind.__name__: kind(3, random_state=0).fit(rows) for kind in kinds}


@pytest.mark.parametrize(
    ("kind", "name", "change"),
    [
        ("KMeans", "cluster_centers_", lambda a: a[:, :2]),
        ("KMeans", "cluster_centers_", lambda a: np.hstack([a, a])),
        ("KMeans", "cluster_centers_", lambda a: a[:0]),
        ("KMeans", "scale_", lambda _: np.ones(2)),
        ("GaussianMixture", "means_", lambda a: a[:, :1]),
        ("PCA", "components_", lambda a: a[:, :2]),
        ("PCA", "mean_", lambda a: a[:1]),
    ],
)
def test_an_edited_model_is_refused(models, blobs, kind, name, change, tmp_path):
    model = copy.copy(models[kind])
    setattr(model, name, change(getattr(model, name, None)))
    for method in ("predict", "transform", "score"):
        if hasattr(model, method):
            with pytest.raises(ValueError):
                getattr(model, method)(blobs[0])
    with pytest.raises(ValueError, match=f"has been edited, and {name}"):
        model.save(tmp_path / "model.zarr")


def test_an_edited_width_is_refused(models, blobs):
    model = copy.copy(models["KMeans"])
    model.n_features_in_ = 2
    with pytest.raises(ValueError, match="has been edited"):
        model.predict(blobs[0][:, :2])


def test_the_search_for_centres_checks_widths_itself():
    from dask_sketch.clustering.search import Index

    with pytest.raises(ValueError, match="do not fit"):
        Index(np.eye(3), factors=np.ones(2))
    with pytest.raises(ValueError, match="do not fit"):
        Index(np.eye(3)).nearest(np.ones((20, 40)))


def test_an_edited_filter_is_refused():
    near = dsk.load(SAVED / "summary-hamming.zarr")
    near.far = 3
    with pytest.raises(ValueError, match="parameters were changed"):
        near.contains(np.zeros((2, 700), bool))


def test_centres_that_fit_the_columns_may_be_put_in(models, blobs):
    model, (rows, centers) = copy.copy(models["KMeans"]), blobs
    model.cluster_centers_ = centers
    nearest = np.square(rows[:, None] - centers).sum(axis=2).argmin(axis=1)
    np.testing.assert_array_equal(model.predict(rows), nearest)


def test_products_of_sizes_are_limited():
    limits.check_product(12, "Ask for less.", groups=3, values_each=4)
    with pytest.raises(ValueError, match="3 groups × 5 values each is past the limit of 12.*less"):
        limits.check_product(12, "Ask for less.", groups=3, values_each=5)
    with pytest.raises(ValueError, match="past the limit"):  # NumPy's own product would wrap to 0
        limits.check_product(12, "", rows=np.int32(2**16), columns=np.int32(2**16))
    with pytest.raises(ValueError, match="100 clusters × 1,001 vectors × 2,000 columns"):
        dsk.SubspaceClustering(100, dimension=1000).fit(np.zeros((101, 2000)))


def test_cells_have_their_own_limit_on_size():
    from dask_sketch.sketching.options import request

    assert request("cells", 3, 2**25, "auto", "auto", False).size == 2**25
    for kind, size in (("cells", 2**27 + 1), ("fourier", 2**25)):
        with pytest.raises(ValueError, match="past the limit"):
            dsk.sketch(np.eye(4), 3, kind=kind, size=size)
