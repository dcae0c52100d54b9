"""A private model may depend on the rows through its noisy sums alone."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dask_sketch as dsk
from dask_sketch.privacy import noise

FAINT = 1e9  # an ε at which the noise is too small to see
MODELS = {
    "KMeans": {},
    "KMeans cosine": {"metric": "cosine"},
    "KMeans init": {"init": np.eye(2, 3), "standardize": True},
    "KMeans medians": {"objective": "medians"},
    "GaussianMixture": {"warm_start": True},
    "PCA": {"standardize": True},
    "SketchClassifier": {"covariance_type": "diag"},
    "MixtureRegressor": {},
    "KernelPCA": {"size": 600},
    "SubspaceClustering": {"dimension": 1},
    "StableMixture": {},
}


def fit(model, n, gaps, private=True):
    rng = np.random.default_rng(n)
    rows = rng.normal(5 * rng.integers(2, size=(n, 1)), 1 + gaps, (n, 3))
    rows[:gaps, 0] = np.nan
    options = {"sample_weight": rng.random(n)}
    if private:
        options["person"] = rng.integers(n, size=n)
    y = None
    if isinstance(model, dsk.SketchClassifier | dsk.MixtureRegressor):
        y = (rows[:, 1] > 2).astype(int)
    model.fit(rows, y, **options)
    return model.partial_fit(rows, **options) if hasattr(model, "partial_fit") else model


def without_names(content):
    """Each release has a random name."""
    return re.sub(rb"[0-9a-f]{32}", b"", content)


@pytest.mark.slow
@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize("name", MODELS)
def test_a_model_shows_nothing_of_its_rows_or_of_an_earlier_exact_fit(name, monkeypatch, tmp_path):
    """Replay one fit's noisy outputs on other rows: all that a user sees must be the same."""
    groups = [0, 1] if name == "SketchClassifier" else None
    privacy = dsk.Privacy(300.0, 1e-6, bounds=(-9, 19), max_weight=1, max_rows=2, groups=groups)
    tape, perturb = [], noise.perturb

    def run(n, gaps):
        model = getattr(dsk, name.split()[0])(2, random_state=0, **MODELS[name])
        with warnings.catch_warnings(action="ignore"):
            fit(model, n + 1, gaps, private=False)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit(model.set_params(privacy=privacy), n, gaps)
        model.save(folder := tmp_path / str(n))
        files = {p.relative_to(folder): p for p in folder.rglob("*") if p.is_file()}
        saved = {path: without_names(file.read_bytes()) for path, file in files.items()}
        said = [str(warning.message) for warning in caught]
        return without_names(pickle.dumps(model)), saved, repr(model.sketch_), said

    monkeypatch.setattr(noise, "perturb", lambda *a: tape.append(perturb(*a)) or tape[-1])
    first = run(600, 0)
    monkeypatch.setattr(noise, "perturb", lambda *a: tape.pop(0))
    assert run(317, 3) == first
    assert not tape

    loaded = dsk.load(tmp_path / "600")
    assert "private with" in repr(loaded.sketch_)
    with pytest.raises(ValueError, match="not saved"):
        fit(loaded, 50, 0, private=False)


@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
@pytest.mark.usefixtures("seeded_noise")
def test_a_private_mixture_starts_warm_only_from_its_own_sketch(blobs):
    cells = dsk.sketch(blobs[0], 4, kind="cells", privacy=dsk.Privacy(1.0, 1e-6, norm=30))
    options = {"covariance_type": "diag", "max_iter": 1, "random_state": 0}
    cold = dsk.GaussianMixture(7, **options).fit(cells)
    warm = dsk.GaussianMixture(7, warm_start=True, **options).fit(blobs[0]).fit(cells)
    np.testing.assert_array_equal(warm.means_, cold.means_)
    assert not np.array_equal(warm.fit(cells).means_, cold.means_)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_person_without_privacy_is_refused(metric):
    with pytest.raises(ValueError, match="there is no privacy"):
        dsk.KMeans(2, metric=metric).fit(np.eye(4), person=[0, 0, 1, 1])


@pytest.mark.parametrize("hold", [pl.DataFrame, lambda y: pd.DataFrame(y, dtype="Int64")])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
def test_a_missing_class_in_a_table_of_one_column_costs_its_own_row(hold, rng):
    classes = [2**62 + 1, 2**62 + 2]
    privacy = dsk.Privacy(FAINT, bounds=(-5, 5), groups=classes)
    model = dsk.SketchClassifier(1, covariance_type="diag", privacy=privacy)
    model.fit(rng.normal(size=(61, 2)), hold({"y": [*classes * 30, None]}))
    assert [each.n_samples for each in model.sketches_.values()] == [30, 30]


def test_several_targets_may_be_a_list_of_rows(rng):
    x = rng.normal(size=(300, 1))
    model = dsk.MixtureRegressor(1, privacy=dsk.Privacy(FAINT, bounds=(-9, 9)))
    with pytest.warns(dsk.SketchWarning, match="guessed"):
        model.fit(np.r_[x, [[0]]], [*(x * [1, -1]).tolist(), ["text", 1]])
    assert model.sketch_.n_samples == 300
    assert model.coef_.shape == (1, 2, 1)
