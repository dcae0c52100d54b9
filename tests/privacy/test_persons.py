"""A person as the unit: the cap, the noise that goes with it, and the receipt."""

import json
from dataclasses import replace

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.estimators.clusters import of_unit_length
from dask_sketch.io.inputs import open_rows
from dask_sketch.privacy import noise
from dask_sketch.sketching import private
from dask_sketch.sketching.persons import capped
from tests.privacy.checks import STEPS, audit, routed

FEATURES = dsk.plan(100, 2, 1, 1.0, size=16).features(norm=5, random_state=0)
FAINT = 1e9


def kept(data, person, most, groups=None, **options):
    rows = capped(open_rows(data, person=person, **options), most, groups)
    return np.isfinite(rows.weights.compute())


@pytest.fixture
def table(rng):
    """Sixty persons with from 1 to 60 rows each, scattered."""
    person = rng.permutation(np.repeat(np.arange(60), np.arange(1, 61)))
    return rng.normal(size=(len(person), 2)), person


@pytest.mark.parametrize("most", [1, 7])
def test_each_person_keeps_as_many_rows_as_allowed(table, most):
    rows, person = table
    for data in (rows, da.from_array(rows, (97, 1)) + 0):
        found = kept(data, person, most)
        assert np.array_equal(np.bincount(person[found]), np.minimum(np.arange(1, 61), most))


@pytest.mark.parametrize("stored", [True, False])
def test_every_choice_of_a_persons_rows_is_equally_likely(stored):
    """Each has four rows, three of them alike, in two chunks. There are six pairs."""
    person = np.tile(np.arange(6000), 4)
    rows = np.repeat([0.0, 1, 1, 1], 6000)[:, None]
    data = rows if stored else da.from_array(rows, (18_000, 1)) + 0
    first, second = (kept(data, person, 2).reshape(4, -1) for _ in range(2))
    _, counts = np.unique(first, axis=1, return_counts=True)
    assert len(counts) == 6 and np.abs(counts - 1000).max() < 180  # six deviations
    assert not np.array_equal(first, second)


def test_every_pass_keeps_the_same_rows_in_whatever_order_they_come(table):
    rows, person = table
    frame = dd.from_pandas(pd.DataFrame({"x": rows[:, 0], "who": person}), 3)
    frame = frame.map_partitions(lambda part: part.sample(frac=1))
    found = capped(open_rows(frame[["x", "who"]], person=frame.who), 3, None)
    passes = [dask.compute(found.parts[0], found.weights) for _ in range(2)]
    first, second = (values[np.isfinite(weights)] for values, weights in passes)
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(np.sort(first[:, 0]), np.sort(second[:, 0]))
    assert np.array_equal(np.bincount(first[:, 1].astype(int)), np.minimum(np.arange(1, 61), 3))


def test_sparse_chunks_are_capped(table):
    rows, person = table
    data = da.from_array(np.maximum(rows, 0), (600, 2)).map_blocks(scipy.sparse.csr_array)
    assert np.array_equal(np.bincount(person[kept(data, person, 1)]), np.ones(60))


def test_a_cosine_model_takes_persons(rng):
    rows, who = rng.normal(size=(20_000, 128)).astype(np.float32), np.arange(20_000) // 4
    found = capped(of_unit_length(open_rows(rows, person=who)), 3, None)
    assert np.isfinite(found.weights.compute()).sum() == 15_000


def test_the_cap_favours_neither_early_nor_late_rows():
    person = np.tile(np.arange(2000), 10)
    counts = kept(np.zeros((len(person), 1)), person, 2).reshape(10, -1).sum(axis=1)
    assert np.abs(counts - 400).max() < 80


def test_rows_that_would_be_left_out_use_up_no_place():
    rows = np.array([[np.nan], [1], [1], [1], [np.inf], [1], [1]])
    options = {"weights": [1, -1, 1, 1, 1, 2, 1], "by": list("aabaaaa")}
    found = kept(scipy.sparse.csr_array(rows), ["p"] * 6 + [None], 2, ["a"], **options)
    assert np.flatnonzero(found).tolist() == [3, 5]


def test_ids_are_compared_whole_and_as_written():
    ids = [2**63 + 1, 2**63 + 2, "007", "07", 7, "7", 7.0, "a\0b", "a\0c", "\ud800", "", np.nan]
    found = kept(da.zeros((12, 1), chunks=(5, 1)), np.array(ids, object), 1)
    assert found[[0, 1, 2, 3, 7, 8, 9]].all() and found[4:7].sum() == 1 and not found[10:].any()


def test_a_cube_is_capped_whatever_its_chunks(rng):
    cube = xr.DataArray(rng.normal(size=(12, 9, 2)), dims=("time", "site", "x"))
    cube = cube.assign_coords(home=("site", np.arange(9) // 3))
    first, second = (
        kept(cube.chunk(time=6, site=sites), "home", 5, sample_dims=("time", "site"))
        for sites in (9, 2)
    )
    for found in (first, second):
        assert found.sum(axis=0).reshape(3, 3).sum(axis=1).tolist() == [5, 5, 5]


def test_the_cap_on_a_cluster(table, client):
    rows, person = table
    found = kept(da.from_array(rows, (300, 2)), person, 3)
    assert np.array_equal(np.bincount(person[found]), np.minimum(np.arange(1, 61), 3))


def test_labels_that_move_or_change_between_reads_are_refused():
    ids, privacy = da.arange(40, chunks=20), dsk.Privacy(1.0, max_rows=1)
    moving = ids.map_blocks(lambda part: np.random.default_rng().permutation(part), dtype=int)
    changing = ids.map_blocks(lambda part: np.random.default_rng().random(len(part)), dtype=float)
    for data, person in ((np.ones((40, 2)), moving), (da.ones((40, 2), chunks=20), changing)):
        with pytest.raises(ValueError, match="changed between two reads"):
            dsk.sketch(data, features=FEATURES, person=person, privacy=privacy)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fourier", "cells", "covariance"])
@pytest.mark.parametrize("delta", [0.0, 1e-6])
def test_a_prolific_person_moves_no_sum_past_its_sensitivity(table, monkeypatch, kind, delta):
    """The second run is given the first's noisy results, so both ask the same questions.

    The others' rows are alike within each person, so it does not matter which of them are kept.
    """
    rows, person = table
    rows = rows[person]
    asked, answers, perturb = [], [], noise.perturb

    def run(rows, person, answer):
        monkeypatch.setattr(noise, "perturb", lambda *a: asked.append(a[:2]) or answer(*a))
        privacy = dsk.Privacy(20.0, delta, bounds=(-9, 9), max_rows=3)
        data = da.from_array(rows, (500, 2))
        return dsk.sketch(data, 2, kind=kind, person=person, privacy=privacy, random_state=0)

    steps = run(rows, person, lambda *a: answers.append(perturb(*a)) or answers[-1]).privacy.steps
    at = np.arange(0, len(rows), 4)
    run(np.insert(rows, at, 1e6, axis=0), np.insert(person, at, -1), lambda *a: answers.pop(0))
    moved = [
        np.linalg.norm(second - first, 2 if delta else 1)
        / scale
        / (step.sensitivity / step.noise_scale)
        for step, (first, scale), (second, _) in zip(
            steps, asked, asked[len(steps) :], strict=False
        )
    ]
    assert len(asked) == 2 * len(steps) and 0.99 < max(moved) <= 1


@pytest.mark.slow
def test_an_audit_passes_and_catches_a_cap_that_is_not_enforced(monkeypatch):
    privacy = dsk.Privacy(1.0, max_rows=2, groups=range(1500))
    assert audit(privacy, 1500) <= 1
    monkeypatch.setattr(private, "capped", lambda rows, *_: replace(rows, persons=None))
    assert audit(privacy, 1500) > 1


@pytest.mark.slow
def test_an_audit_passes_through_a_join_a_sort_and_a_shuffle(monkeypatch):
    privacy = dsk.Privacy(1.0, max_rows=2, max_weight=1, groups=range(200))
    assert audit(privacy, 200, route=STEPS, excess=50) <= 1
    monkeypatch.setattr(private, "capped", lambda rows, *_: replace(rows, persons=None))
    assert audit(privacy, 200, route=STEPS, excess=50) > 1


@pytest.mark.parametrize("step", STEPS)
def test_a_person_moves_only_their_own_group_through_a_shuffle(step):
    """Without noise. Person 0 is in group 1, and has 400 heavy rows; the others one light row."""
    who = np.r_[np.arange(1, 801), np.zeros(400, int)]
    table = pd.DataFrame({"x": np.where(who, 1.0, 4.0), "y": 0.0, "person": who})
    table = table.assign(by=(who == 0).astype(int), weights=np.where(who, 0.25, 7.0))
    privacy = dsk.Privacy(FAINT, max_rows=2, max_weight=1, groups=[0, 1])
    names = {name: name for name in ("by", "person", "weights")}
    found = dsk.sketch(routed(table, [step]), features=FEATURES, privacy=privacy, **names)
    assert [found[0].n_samples, found[1].n_samples] == [800, 2]
    for group, x in enumerate([1.0, 4.0]):
        np.testing.assert_allclose(found[group].values, FEATURES.transform([[x, 0]])[0], atol=1e-3)


def test_the_unit_is_on_the_receipt_and_is_not_mixed(table, tmp_path):
    rows, person = table
    ledger = dsk.Ledger(tmp_path / "budget.json", 5.0)
    privacy = dsk.Privacy(1.0, neighbors="replace", max_rows=4, ledger=ledger)
    found = dsk.sketch(rows, features=FEATURES, person=person, privacy=privacy)
    by_row = dsk.sketch(rows, features=FEATURES, privacy=dsk.Privacy(1.0, neighbors="replace"))
    assert found.privacy.unit == "one person replaced" and "for each person" in repr(found)
    assert found.privacy.noise_scale == pytest.approx(4 * by_row.privacy.noise_scale)
    assert "about" in repr(found) and found.n_samples != len(rows)
    found.save(tmp_path / "s.zarr")
    assert dsk.load(tmp_path / "s.zarr").privacy.max_rows == 4
    with pytest.raises(ValueError, match="different things"):
        found + by_row
    with pytest.raises(ValueError, match="do not add up"):
        dsk.sketch(rows, features=FEATURES, privacy=replace(privacy, max_rows=None))


@pytest.mark.parametrize(
    ("terms", "person", "message"),
    [
        (None, "id", "privacy="),
        ({}, "id", "max_rows"),
        ({"max_rows": 2}, None, "person="),
        ({"max_rows": 2}, "name", "names no column"),
        ({"max_rows": 0}, "id", "max_rows"),
        ({"max_rows": 2, "row_share": 0.5}, "id", "row_share"),
    ],
)
def test_half_a_request_is_refused(terms, person, message):
    with pytest.raises(ValueError, match=message):
        privacy = None if terms is None else dsk.Privacy(1.0, norm=1, **terms)
        dsk.sketch(pd.DataFrame({"x": [1.0], "id": [1]}), person=person, privacy=privacy)


@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
@pytest.mark.parametrize("name", ["KMeans", "GaussianMixture", "PCA", "SketchClassifier"])
def test_estimators_take_a_persons_column(table, name):
    rows, person = table
    frame = pd.DataFrame(rows, columns=["x", "y"]).assign(who=person)
    labelled = name == "SketchClassifier"
    privacy = dsk.Privacy(FAINT, norm=9, max_rows=2, groups=[0, 1] if labelled else None)
    data = dd.from_pandas(frame.assign(label=person % 2) if labelled else frame, npartitions=3)
    model = getattr(dsk, name)(1, privacy=privacy)
    model.fit(data, "label" if labelled else None, person="who")
    assert model.sketch_.n_samples == 119 and model.feature_names_in_.tolist() == ["x", "y"]


def test_the_command_line_takes_a_persons_column(table, tmp_path):
    rows, person = table
    pd.DataFrame({"x": rows[:, 0], "y": rows[:, 1], "who": person}).to_parquet(
        tmp_path / "t.parquet"
    )
    flags = [
        str(tmp_path / "t.parquet"),
        *["-k", "1", "--epsilon", "1e9", "--norm", "9", "--columns", "x,y", "--json"],
    ]
    for command in (["sketch", "-o", str(tmp_path / "s.zarr")], ["fit", "pca"]):
        result = CliRunner().invoke(main, [*command, *flags, "--person", "who", "--max-rows", "2"])
        facts = json.loads(result.stdout)
        assert (facts["n_samples"], facts["privacy"]["unit"]) == (
            119,
            "one person added or removed",
        )
    assert "go together" in CliRunner().invoke(main, [*command, *flags, "--person", "who"]).stderr


def two_hospitals():
    """Five persons of eight rows, whose labels would clash if they were run together; and gaps."""
    persons = [("1", "23"), ("12", "3"), ("1", "3"), ("1:1", "3"), ("1", "1:3")]
    labels = [*persons, (None, "3"), ("1", None), ("1", "")] * 8
    return pd.DataFrame(labels, columns=["hospital", "number"]).assign(x=1.0, y=2.0)


@pytest.mark.parametrize(
    "hold",
    [
        lambda table: table,
        lambda table: table.set_index("number"),
        lambda table: routed(table, ["shuffle"]),
        lambda table: table.to_xarray().chunk(index=20),
    ],
)
def test_several_columns_name_a_person(hold):
    privacy = dsk.Privacy(FAINT, max_rows=2)
    options = {"features": FEATURES, "privacy": privacy, "person": ["hospital", "number"]}
    assert dsk.sketch(hold(two_hospitals()), **options).n_samples == 10


def test_a_persons_hospital_may_be_their_group_and_a_category():
    table, names = two_hospitals(), ["hospital", "number"]
    privacy = dsk.Privacy(FAINT, bounds=(0, 9), max_rows=2, groups=["1", "12"])
    found = dsk.sketch(table, 1, kind="covariance", by="hospital", person=names, privacy=privacy)
    assert [sketch.n_samples for sketch in found.values()] == [6, 2]
    privacy = replace(privacy, groups=None)
    found = dsk.scan(table, 1, categories={"hospital": ["1"]}, person=names, privacy=privacy)
    assert found.counts("hospital").tolist() == [6, 4]
    with pytest.raises(ValueError, match="'numbr' names no column"):
        dsk.sketch(table, person=["hospital", "numbr"], privacy=privacy)


@pytest.mark.parametrize(
    ("person", "n_rows"),
    [("hospital,number", 10), ("hospital --person number", 10), ("last,first", 2)],
)
def test_the_command_line_takes_several_columns_for_a_person(person, n_rows, tmp_path):
    two_hospitals().assign(**{"last,first": "one"}).to_parquet(tmp_path / "t.parquet")
    flags = f"-k 1 --epsilon 1e9 --bounds 0 9 --json --max-rows 2 --person {person}".split()
    for command in (["sketch", "-o", str(tmp_path / "s.zarr")], ["fit", "pca"], ["scan"]):
        result = CliRunner().invoke(main, [*command, str(tmp_path / "t.parquet"), *flags])
        assert json.loads(result.stdout)["n_samples"] == n_rows, result.output
