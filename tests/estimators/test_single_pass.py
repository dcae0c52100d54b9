"""What the regressor, ICA, kernel PCA, subspaces and stable mixtures have in common."""

import shlex
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk
from dask_sketch.cli import main

SAVED = Path(__file__).parents[1] / "saved"
# Each model's method for rows, its kind of sketch, and its command.
MODELS = {
    "MixtureRegressor": ("predict", "fourier", "regress --target c"),
    "ICA": ("transform", "quartic", "ica"),
    "KernelPCA": ("transform", "kernel", "kernel-pca"),
    "SubspaceClustering": ("predict", "fourier", "subspaces --dimension 1"),
    "StableMixture": ("predict", "robust", "stable"),
}
every_model = pytest.mark.parametrize("name", MODELS)
pytestmark = pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")


@pytest.fixture
def table(rng):
    rows = rng.uniform(-1, 1, (600, 3)) * [3, 0.1, 0.1]
    rows[300:] = rows[300:, ::-1] + [0, 2, 0]
    return pd.DataFrame(rows, columns=list("abc"))


def fitted(name, data, privacy=None, **per_row):
    model = getattr(dsk, name)(2, privacy=privacy, random_state=0)
    return model.fit(data, **per_row, **({"target": -1} if name == "MixtureRegressor" else {}))


@pytest.mark.slow
@every_model
def test_check_estimator(name):
    check_estimator(getattr(dsk, name)(1 if name in ("MixtureRegressor", "StableMixture") else 2))


@pytest.mark.slow
@every_model
def test_the_commands_save_what_python_fits(name, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    method, kind, command = MODELS[name]
    table.to_parquet("t.parquet")
    table[list("cab")].to_parquet("shuffled.parquet")
    for line in (
        f"fit {command} t.parquet -k 2 --seed 0 -o m.zarr --maps maps.nc",
        "predict m.zarr shuffled.parquet -o out.parquet",
        f"sketch t.parquet -k 2 --kind {kind} --standardize -o s.zarr",
        f"fit {command} s.zarr -k 2 --json",
        "info m.zarr",
    ):
        result = CliRunner().invoke(main, shlex.split(line))
        assert result.exit_code == 0, result.output
    model, loaded = fitted(name, table), dsk.load("m.zarr")
    assert set(vars(loaded)) == set(vars(model)) - {"labels_"}
    assert loaded.n_features_in_ == model.n_features_in_
    expected = getattr(model, method)(table).to_numpy().reshape(600, -1)
    np.testing.assert_allclose(pd.read_parquet("out.parquet"), expected, atol=1e-9)


@pytest.mark.slow
@every_model
def test_sketches_add_exactly_and_results_are_lazy(name, table):
    method, kind, _ = MODELS[name]
    rows = table.to_numpy(copy=True)
    whole = dsk.sketch(rows, 2, kind=kind, standardize=True, random_state=0)
    first, second = (dsk.sketch(part, features=whole.features) for part in (rows[:77], rows[77:]))
    assert first + second == whole
    np.testing.assert_allclose(whole.values, whole.features.transform(rows).mean(0), atol=1e-4)

    model = fitted(name, first + second)
    rows = rows[:, : model.n_features_in_]
    rows[5, 0] = np.nan
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("it computed")):
        lazy = getattr(model, method)(da.from_array(rows, (250, -1)))
    found = lazy.compute()
    np.testing.assert_allclose(found, getattr(model, method)(rows), atol=1e-9)
    assert np.isnan(found[5]).all() or found[5] == -1


@pytest.mark.slow
@every_model
def test_weights_count_as_repeats(name, table, rng):
    """Half the rows count three times, and some far ones not at all."""
    counts = np.r_[np.tile([3, 1], 150), np.ones(300, int), np.zeros(200, int)]
    rows = np.vstack([table, 20 + 5 * rng.normal(size=(200, 3))])
    weighted = fitted(name, rows, sample_weight=counts)
    repeated = fitted(name, np.repeat(rows, counts, axis=0))
    for attribute in {"weights_", "means_", "mixing_", "explained_variance_"} & set(vars(weighted)):
        found, expected = getattr(weighted, attribute), getattr(repeated, attribute)
        np.testing.assert_allclose(found, expected, atol=0.06 * np.abs(expected).max())
    with pytest.raises(ValueError, match="Pass one of them"):
        fitted(name, rows, sample_weight=counts, weights=counts)
    with pytest.raises(TypeError, match="wieghts"):
        fitted(name, rows, wieghts=counts)


@every_model
def test_a_sketch_of_the_wrong_kind_is_refused_with_the_right_one(name, table):
    with pytest.raises(ValueError, match=f'kind="{MODELS[name][1]}"'):
        fitted(name, dsk.sketch(table, 2, kind="covariance"))


@pytest.mark.parametrize("name", ["MixtureRegressor", "SubspaceClustering", "StableMixture"])
def test_a_small_sketch_is_warned_of(name, table):
    with pytest.warns(dsk.SketchWarning, match="too small.*Sketch the data"):
        fitted(name, dsk.sketch(table, 2, size=16, standardize=True, random_state=0))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "ICA"])
def test_a_private_fit_is_charged_once_and_keeps_no_rows(name, table, tmp_path, seeded_noise):
    ledger = dsk.Ledger(tmp_path / "ledger.json", 1.0, 1e-6, rule="sum")
    privacy = dsk.Privacy(0.5, 1e-7, bounds=(-3, 3), max_rows=2, ledger=ledger)
    with pytest.warns(dsk.SketchWarning, match="too noisy"):
        model = fitted(name, table.assign(who=np.arange(600) // 3), privacy, person="who")
    assert ledger.spent == pytest.approx((0.5, 1e-7))
    assert model.sketch_.privacy.epsilon == 0.5 and model.sketch_.features.space.public
    assert model.sketch_.features.n_columns == 3 and not hasattr(model, "labels_")


def test_ica_refuses_privacy(table):
    privacy, features = dsk.Privacy(1.0, bounds=(-3, 3)), dsk.sketch(table, kind="quartic").features
    for attempt in (
        lambda: dsk.ICA(privacy=privacy).fit(table),
        lambda: dsk.sketch(table, kind="quartic", privacy=privacy),
        lambda: dsk.sketch(table, features=features, privacy=privacy),
    ):
        with pytest.raises(ValueError, match="no proven sensitivity"):
            attempt()


def test_the_kept_files_still_open():
    from sklearn.decomposition import KernelPCA

    def kept(name):
        return dsk.load(SAVED / f"model-{name}.zarr")

    sources = np.sin(np.arange(800.0).reshape(400, 2) ** 2)
    rows = sources @ [[2, 1], [1, -1.0]]
    assert np.abs(np.corrcoef(kept("ica").transform(rows).T, sources.T)[:2, 2:]).trace() > 1.98
    exact = KernelPCA(2, kernel="rbf", gamma=0.1).fit_transform(rows)
    np.testing.assert_allclose(abs(kept("kernel-pca").transform(rows)), abs(exact), atol=0.02)
    found = kept("regressor").predict(pd.DataFrame({"x": [-1.5, 1.0]}))
    np.testing.assert_allclose(found, [1.5, 1.0], atol=0.05)
    assert kept("subspaces").predict([[1.0, 0], [0, 1]]).tolist() == [0, 1]
    # Cauchy's law about 3, of scale 2.
    np.testing.assert_allclose(
        np.exp(kept("stable").score_samples([[5.0]])), 0.25 / np.pi, rtol=0.05
    )
    assert kept("classifier").predict([[-1.5], [1.5]]).tolist() == ["low", "high"]
