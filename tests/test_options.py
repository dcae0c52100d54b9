"""An option either has its effect, or is named in a warning or an error."""

import numpy as np
import pytest
import xarray as xr

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
ROWS = np.random.default_rng(0).normal(size=(200, 3))


def unused(name):
    return pytest.warns(dsk.SketchWarning, match=f"{name} has no effect")


@pytest.fixture(scope="module")
def made():
    return dsk.sketch(xr.DataArray(ROWS, dims=("time", "cell")), 3, operator="dense")


@pytest.mark.parametrize(
    ("name", "value", "others"),
    [
        ("operator", "r3", {"kind": "covariance"}),
        ("radii", "gaussian", {"kind": "quadratic"}),
        ("subsample", 2, {"kind": "covariance"}),
        ("sampling", "uniform", {"kind": "covariance"}),
        ("sampling", "uniform", {"subsample": None}),
        ("storage_options", {"anon": True}, {}),
    ],
)
def test_options_that_a_kind_of_sketch_has_no_use_for(name, value, others):
    with unused(name):
        dsk.sketch(ROWS, 2, **{name: value}, **others)


@pytest.mark.parametrize(
    "option", [{"k": 20}, {"standardize": True}, {"operator": "r3"}, {"radii": "adapted"}]
)
def test_options_that_an_existing_map_has_settled(made, option):
    with unused(*option):
        dsk.sketch(ROWS, features=made.features, **option)


def test_options_that_agree_with_an_existing_map_are_no_surprise(made):
    again = dsk.sketch(ROWS, 3, features=made.features, operator="dense", random_state=1)
    assert again == made


def test_a_checkpoint_gets_the_storage_options(tmp_path, monkeypatch):
    from fsspec.implementations.memory import MemoryFileSystem

    seen, start = [], MemoryFileSystem.__init__

    def watched(self, **options):
        seen.append(options)
        start(self, **options)

    monkeypatch.setattr(MemoryFileSystem, "__init__", watched)
    monkeypatch.setattr(MemoryFileSystem, "cachable", False)
    dsk.sketch(ROWS, 2, checkpoint=f"memory://{tmp_path.name}/c", storage_options={"tag": 1})
    assert seen and all(options.get("tag") == 1 for options in seen)


def test_options_of_transformers_and_searches(made):
    with unused("gamma"):
        dsk.RandomFourier(gamma=2.0, features=made.features).fit(ROWS)
    with unused("shingle"):
        dsk.near_duplicates(ROWS[:20], 0.99, metric="cosine", shingle=3)
    with unused("max_weight"):
        dsk.sketch(ROWS, 2, privacy=dsk.Privacy(1.0, bounds=(-4, 4), max_weight=2))


def test_options_of_an_estimator_that_is_given_a_sketch(made):
    with unused("standardize"):
        dsk.KMeans(2, standardize=True).fit(made)
    with unused("sample_dims"):
        dsk.GaussianMixture(2, sample_dims="cell").fit(made)
    dsk.KMeans(2, sample_dims="time").fit(made)
    with pytest.warns(dsk.SketchWarning, match="Skipped"):
        moments = dsk.sketch(np.vstack([ROWS, [np.nan, 1, 1]]), kind="covariance")
    for option in {"size": 5}, {"missing": "available"}:
        with unused(*option):
            dsk.PCA(2, **option).fit(moments)
    with pytest.raises(ValueError, match="left out 1 rows"):
        dsk.PCA(2, missing="raise").fit(moments)
    assert dsk.PCA(2, standardize=True).fit(moments).scale_ == pytest.approx(ROWS.std(axis=0))


def test_groups_times_size_is_refused_before_memory_is_taken(rng):
    rows = rng.normal(size=(5000, 8))
    with pytest.raises(ValueError, match="5,000 groups.*fewer groups in by, or a smaller size"):
        dsk.sketch(rows, 2, size=2**17, by=np.arange(5000))
