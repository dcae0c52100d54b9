import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.stats import multivariate_normal
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk
from dask_sketch.cli import main


@pytest.fixture(scope="module")
def crossed():
    """Two classes with one mean, in opposite corners of a square: no line parts them."""
    rng = np.random.default_rng(0)
    corners = rng.choice([-3.0, 3.0], (3000, 2))
    rows = (corners + rng.normal(size=(3000, 2))) * [1e-3, 1e3]
    return rows, np.where(corners.prod(axis=1) > 0, "same", "other")


@pytest.fixture(scope="module")
def fitted(crossed):
    return dsk.SketchClassifier(2, covariance_type="diag", random_state=0).fit(*crossed)


def never(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    assert len(check_estimator(dsk.SketchClassifier(1, covariance_type="diag"))) > 40


def test_probabilities_follow_bayes_rule(rng):
    laws = [
        multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]),
        multivariate_normal([1, 0], [[2, -1], [-1, 1]]),
    ]
    labels = np.repeat([3, 7], 8000)
    rows = np.vstack([law.rvs(8000, rng) for law in laws])
    model = dsk.SketchClassifier(1, smoothing=0, random_state=0)
    model.fit(da.from_array(rows, (3000, -1)), da.from_array(labels, 5000), weights=labels)
    joint = np.column_stack([0.3 * laws[0].pdf(rows), 0.7 * laws[1].pdf(rows)])
    np.testing.assert_allclose(model.class_prior_, [0.3, 0.7], rtol=1e-6)
    assert np.abs(model.predict_proba(rows) - joint / joint.sum(1, keepdims=True)).mean() < 0.005
    assert model.predict([[np.nan, 0], [-2, -2], [4, -2]]).tolist() == [-1, 3, 7]


def test_classes_of_several_clusters(fitted, crossed):
    rows, labels = crossed
    assert fitted.classes_.tolist() == ["other", "same"]
    assert fitted.score(rows, labels) == np.mean(fitted.predict(rows) == labels) > 0.99
    assert fitted.predict([[np.inf, 0]]).tolist() == [""]
    again = pickle.loads(pickle.dumps(make_pipeline(fitted)))
    np.testing.assert_array_equal(again.predict_proba(rows), fitted.predict_proba(rows))


def test_sketches_from_two_sites(crossed):
    rows, labels = crossed
    here = dsk.sketch(rows[:1000], by=labels[:1000], standardize=True, random_state=0)
    there = dsk.sketch(rows[1000:], by=labels[1000:], features=here["same"].features)
    model = dsk.SketchClassifier(random_state=0).fit({c: here[c] + there[c] for c in here})
    assert model.sketch_.n_samples == 3000
    assert model.score(rows, labels) > 0.99


def test_a_lazy_table_with_a_label_column(crossed):
    frame = pd.DataFrame(crossed[0], columns=["a", "b"]).assign(kind=crossed[1])
    lazy = dd.from_pandas(frame, npartitions=3)
    model = dsk.SketchClassifier(1, random_state=0).fit(lazy, "kind")
    with dask.config.set(scheduler=never):
        labels, chances = model.predict(lazy), model.predict_proba(lazy)
    assert labels.compute().tolist() == chances.compute().idxmax(axis=1).tolist()
    assert model.score(lazy, "kind") == np.mean(labels.compute() == frame.kind) > 0.95


def test_a_cube_gives_maps(crossed):
    cube = xr.DataArray(crossed[0].reshape(50, 60, 2), dims=("y", "x", "band")).chunk(y=20)
    truth = xr.DataArray(crossed[1].reshape(50, 60), dims=("y", "x"))
    model = dsk.SketchClassifier(1, sample_dims=("y", "x"), random_state=0).fit(cube, truth.T)
    with dask.config.set(scheduler=never):
        labels, chances = model.predict(cube), model.predict_proba(cube)
    assert (labels.values == chances.compute().idxmax("class").values).all()
    assert model.score(cube, truth) > 0.95
    assert model.to_xarray()["means"].sizes == {"class": 2, "band": 2}


@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
@pytest.mark.usefixtures("seeded_noise")
def test_privacy(rng):
    labels = rng.integers(2, size=30_000)
    rows = rng.normal(size=(30_000, 3)) + 4 * labels[:, None]
    privacy = dsk.Privacy(2.0, 1e-6, bounds=(-10, 10), groups=[0, 1])
    model = dsk.SketchClassifier(privacy=privacy, random_state=0).fit(rows, labels)
    assert model.sketch_.privacy.epsilon == 2.0
    assert model.score(rows, labels) > 0.97


def test_refusals(fitted, crossed):
    rows, labels = crossed
    model = dsk.SketchClassifier()
    with pytest.raises(TypeError, match="by=y"):
        model.fit(fitted.sketch_)
    for arguments, message in [
        ((rows,), "requires y"),
        ((rows, rows[:, 0]), "continuous"),
        ((rows, labels[1:]), "one value for each row"),
        ((fitted.sketches_, labels), "already sketches"),
        (({1: fitted.sketch_, "a": fitted.sketch_},), "all whole numbers or all text"),
        (({1: fitted.sketch_, 2: dsk.sketch(rows)},), "different feature maps"),
        ((dsk.sketch(rows, by=labels, kind="covariance"),), 'kind="fourier"'),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)


def test_a_loaded_classifier_is_the_saved_one(crossed, tmp_path):
    rows, labels = crossed
    table = pd.DataFrame(rows, columns=["a", "b"])
    shuffled = pd.Series(labels, table.index + 1).sample(frac=1, random_state=0)
    model = dsk.SketchClassifier(2, random_state=0).fit(table.set_axis(table.index + 1), shuffled)
    model.save(tmp_path / "m.zarr")
    loaded = dsk.load(tmp_path / "m.zarr")
    assert set(vars(loaded)) == set(vars(model)) and loaded.sketches_ == model.sketches_
    assert loaded.predict_proba(table[["b", "a"]]).equals(model.predict_proba(table))
    assert loaded.score(table, labels, sample_weight=np.ones(3000)) > 0.98


def test_the_commands(crossed, tmp_path, monkeypatch, seeded_noise):
    monkeypatch.chdir(tmp_path)
    rows, labels = crossed
    pd.DataFrame(rows * [1e3, 1e-3], columns=["a", "b"]).assign(c=labels).to_parquet("t.parquet")
    private = "--epsilon 3 --delta 1e-6 --bounds -8 8 --groups same,other"
    for line in (
        f"fit classify t.parquet --target c -k 2 --seed 0 -o m.zarr {private}",
        "predict m.zarr t.parquet -o labels.csv",
    ):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 0, result.output
    assert np.mean(pd.read_csv("labels.csv")["label"] == labels) > 0.95
    assert dsk.load("m.zarr").sketches_["same"].privacy.epsilon == 3
