"""Two promises: what a release stored still opens, and programs written for it still run.

Nothing here is ever made again from newer code. tests/saved/first-release.zip came from
objects.py, programs/ holds the Python of that release's manual, and public_api.txt is its list.
"""

import inspect
import pickle
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone

import dask_sketch as dsk
from tests.released import objects
from tests.test_public_api import surface

HERE = Path(__file__).parent
ARCHIVE = HERE.parent / "saved" / "first-release.zip"
STORED = {name.split("/")[0] for name in zipfile.ZipFile(ARCHIVE).namelist()}
OBJECTS = sorted(
    name for name in STORED - {"unfitted.pickle"} if name.endswith((".pickle", ".zarr"))
)

pytestmark = [
    pytest.mark.filterwarnings("error::dask_sketch.SketchWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder)
    return folder


def opened(path):
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else dsk.load(path)


def assert_answers_as_released(path, item):
    found = objects.answers(path.stem, item)
    with np.load(path.with_suffix(".npz")) as released:
        assert released.files
        for key, expected in released.items():
            assert (key, found[key].shape) == (key, expected.shape)
            if expected.dtype.kind in "fc":
                np.testing.assert_allclose(found[key], expected, 1e-5, 1e-5, err_msg=key)
            else:
                np.testing.assert_array_equal(found[key], expected, err_msg=key)


@pytest.mark.parametrize("name", OBJECTS)
def test_a_stored_object_answers_as_it_did(folder, name):
    item = opened(folder / name)
    assert_answers_as_released(folder / name, item)
    assert_answers_as_released(folder / name, pickle.loads(pickle.dumps(item)))
    assert repr(item)
    if isinstance(item, BaseEstimator):
        assert type(clone(item)) is type(item)
    if hasattr(item, "to_xarray"):
        assert item.to_xarray().data_vars


@pytest.mark.parametrize(
    "name", ["kmeans-standardized-frame", "mixture-private", "pca-cube", "sketch-private-merged"]
)
def test_an_old_pickle_can_be_saved_as_a_file(folder, name, tmp_path):
    opened(folder / f"{name}.pickle").save(tmp_path / "again.zarr")
    assert_answers_as_released(folder / f"{name}.pickle", dsk.load(tmp_path / "again.zarr"))


@pytest.mark.parametrize("suffix", [".pickle", ".zarr"])
@pytest.mark.parametrize("kind", ["fourier", "quantized", "covariance", "quadratic"])
def test_an_old_sketch_adds_to_a_new_one(folder, kind, suffix):
    old = opened(folder / f"sketch-{kind}{suffix}")
    both = old + dsk.sketch(objects.ROWS, features=old.features)
    assert both.n_samples == 2 * len(objects.ROWS)
    np.testing.assert_allclose(both.values, old.values, rtol=1e-4, atol=1e-4)


def test_old_estimators_can_still_be_fitted(folder):
    kmeans, mixture, pca = opened(folder / "unfitted.pickle")
    for model in (kmeans, mixture):
        labels = model.set_params(random_state=0).fit(objects.ROWS).predict(objects.ROWS)
        assert len(set(zip(labels, objects.GROUP, strict=True))) == 3
    released = opened(folder / "pca.pickle").components_
    np.testing.assert_allclose(pca.fit(objects.ROWS).components_, released, atol=1e-4)


def test_an_old_ledger_remembers_and_still_charges(folder):
    ledger = dsk.Ledger(folder / "ledger.json")
    assert (ledger.epsilon, ledger.delta) == (2.0, 1e-5)
    assert ledger.spent == pytest.approx((0.5, 1e-6))
    dsk.sketch(objects.ROWS, 3, privacy=dsk.Privacy(0.25, bounds=(-15, 40), ledger=ledger))
    assert ledger.spent == pytest.approx((0.75, 1e-6))


@pytest.mark.parametrize("program", sorted(HERE.glob("programs/*.txt")), ids=lambda p: p.stem)
def test_a_program_of_the_released_manual_runs_unchanged(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    exec(compile(program.read_text("utf-8"), program.name, "exec"), {"__name__": "__main__"})
    plt.close("all")


def signatures(lines):
    """Each name of a pinned list, with its signature if it has one."""
    found = {}
    for line in lines:
        owner = "plan()" if line.startswith("plan().") else ""
        name, bracket, rest = line.removeprefix(owner).partition("(")
        function = bracket and eval(f"lambda {rest[:-1]}: None", {"__builtins__": {}})
        found[owner + name] = inspect.signature(function) if function else None
    return found


def test_every_released_name_flag_and_call_is_still_accepted():
    released = signatures((HERE / "public_api.txt").read_text("utf-8").splitlines())
    current = signatures(surface())
    assert [name for name in released if name not in current] == []
    for name, old in released.items():
        if old is None:
            continue
        new, parameters = current[name], old.parameters.values()
        by_position = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        by_name = {p.name: p.name for p in parameters if p.kind != p.VAR_POSITIONAL}
        assert list(new.parameters)[: len(by_position)] == by_position, name
        new.bind(*by_position, **{key: key for key in by_name if key not in by_position})
        new.bind(**by_name)
        for p in parameters:
            assert new.parameters[p.name].default == p.default, (name, p.name)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("pipeline", "sketch"),
        ("result", "merge"),
        ("loading", "load"),
        ("sources.paths", "open_data"),
        ("sources.writing", "write"),
    ],
)
def test_a_pickled_function_is_found_where_it_was(module, name):
    assert pickle.loads(f"cdask_sketch.{module}\n{name}\n.".encode()) is getattr(dsk, name)
