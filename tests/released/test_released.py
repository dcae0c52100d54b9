"""Two promises: what a release stored still opens, and programs written for it still run.

Nothing here is ever made again from newer code. Each release has an archive in tests/saved/, which
came from objects.py, and a folder here with the Python of its manual and its list of signatures.
A checkpoint is not pinned, because only the release that wrote one promises to resume it.
"""

import inspect
import operator
import pickle
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zarr
from sklearn.base import BaseEstimator, clone

import dask_sketch as dsk
from tests import test_docs
from tests.released import objects
from tests.test_public_api import surface

HERE = Path(__file__).parent
ARCHIVES = {name: HERE.parent / "saved" / f"{name}-release.zip" for name in objects.RELEASES}


def stored_objects():
    """The pickles and saved files that have answers, each as "release/name"."""
    for release, path in ARCHIVES.items():
        with zipfile.ZipFile(path) as archive:
            names = {Path(name.split("/")[0]) for name in archive.namelist()}
        for name in sorted(names):
            if name.suffix in (".pickle", ".zarr") and name.stem not in objects.COLLECTIONS:
                yield f"{release}/{name}"


def programs():
    """The released manuals' programs, but for those that test_docs.py runs word for word."""
    current = {"\n".join(test_docs.blocks(page)) for page in test_docs.PAGES}
    for path in sorted(HERE.glob("*/programs/*.txt")):
        if path.read_text("utf-8") not in current:
            yield pytest.param(path, id=f"{path.parents[1].name}/{path.stem}")


pytestmark = [
    pytest.mark.filterwarnings("error::dask_sketch.SketchWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """A folder with a folder for each release."""
    root = tmp_path_factory.mktemp("released")
    for release, path in ARCHIVES.items():
        with zipfile.ZipFile(path) as archive:
            archive.extractall(root / release)
    return root


@pytest.fixture(params=ARCHIVES)
def folder(request, unpacked):
    return unpacked / request.param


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


@pytest.mark.slow
@pytest.mark.parametrize("name", list(stored_objects()))
def test_a_stored_object_answers_as_it_did(unpacked, name):
    item = opened(unpacked / name)
    assert_answers_as_released(unpacked / name, item)
    assert_answers_as_released(unpacked / name, pickle.loads(pickle.dumps(item)))
    assert repr(item)
    if isinstance(item, BaseEstimator):
        assert type(clone(item)) is type(item)
    if hasattr(item, "to_xarray"):
        assert item.to_xarray().data_vars


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["kmeans-standardized-frame", "mixture-private", "pca-cube", "sketch-private-merged"]
)
def test_an_old_pickle_can_be_saved_as_a_file(folder, name, tmp_path):
    opened(folder / f"{name}.pickle").save(tmp_path / "again.zarr")
    assert_answers_as_released(folder / f"{name}.pickle", dsk.load(tmp_path / "again.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pickle", ".zarr"])
@pytest.mark.parametrize(
    "name",
    [f"{release}/sketch-{kind}" for release in ARCHIVES for kind in objects.FIRST_KINDS]
    + [f"second/sketch-{kind}" for kind in objects.SECOND_KINDS]
    + [f"second/sketch-{data}" for data in ("sparse", "anndata", "dataset", "stacked")],
)
def test_an_old_sketch_adds_to_a_new_one(unpacked, name, suffix):
    old = opened(unpacked / f"{name}{suffix}")
    both = old + dsk.sketch(objects.data_of(name), features=old.features)
    assert both.n_samples == 2 * old.n_samples
    np.testing.assert_allclose(both.values, old.values, rtol=1e-4, atol=1e-4)


def test_an_old_sketch_is_updated_from_its_store(unpacked):
    old = dsk.load(unpacked / "second/sketch-of-a-store.zarr")
    store = zarr.open_array(unpacked / "second/rows.store")
    store.append(objects.ROWS[600:])
    whole = dsk.sketch(objects.ROWS, features=old.features, subsample=None)
    updated = dsk.update(old, store)
    assert updated.n_samples == whole.n_samples
    np.testing.assert_allclose(updated.values, whole.values, atol=1e-4)


def test_an_old_model_goes_on_learning(unpacked):
    pca = opened(unpacked / "second/pca-in-batches.pickle").partial_fit(objects.ROWS + 2)
    assert pca.n_samples_seen_ == 2 * len(objects.ROWS)
    np.testing.assert_allclose(pca.mean_, objects.ROWS.mean(0) + 1, atol=1e-4)
    kmeans = opened(unpacked / "second/kmeans-in-batches.pickle").partial_fit(objects.ROWS)
    assert len(set(zip(kmeans.predict(objects.ROWS), objects.GROUP, strict=True))) == 3


def test_old_estimators_can_still_be_fitted(folder):
    kmeans, mixture, pca = opened(folder / "unfitted.pickle")
    for model in (kmeans, mixture):
        labels = model.set_params(random_state=0).fit(objects.ROWS).predict(objects.ROWS)
        assert len(set(zip(labels, objects.GROUP, strict=True))) == 3
    released = opened(folder / "pca.pickle").components_
    np.testing.assert_allclose(pca.fit(objects.ROWS).components_, released, atol=1e-4)


@pytest.mark.parametrize("name", ["first/ledger", "second/ledger", "second/ledger-sum"])
def test_an_old_ledger_remembers_and_still_charges(unpacked, name):
    ledger = dsk.Ledger(unpacked / f"{name}.json")
    assert (ledger.epsilon, ledger.delta) == (2.0, 1e-5)
    assert ledger.spent == pytest.approx((0.5, 1e-6))
    dsk.sketch(objects.ROWS, 3, privacy=dsk.Privacy(0.25, bounds=(-15, 40), ledger=ledger))
    assert ledger.spent == pytest.approx((0.75, 1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("program", list(programs()))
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


@pytest.mark.parametrize("release", ARCHIVES)
def test_every_released_name_flag_and_call_is_still_accepted(release):
    released = signatures((HERE / release / "public_api.txt").read_text("utf-8").splitlines())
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


def test_every_pickled_public_name_is_the_same_object(unpacked):
    for name, item in opened(unpacked / "second/functions.pickle").items():
        assert item is operator.attrgetter(name)(dsk), name


def test_pickled_results_open(unpacked):
    distance, distortion = opened(unpacked / "second/results.pickle")
    assert distance == pytest.approx(0) and distance.noise_floor > 0
    projection = opened(unpacked / "second/projection-sign-wide.pickle")
    assert repr(distortion) == repr(projection.distortion(objects.WIDE))
