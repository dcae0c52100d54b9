"""Rows of dask frames keep their labels and results, through joins, sorts and shuffles."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk
from dask_sketch.io.inputs import open_rows
from dask_sketch.rows import partitions

N = 600
FEATURES = ["x", "z"]
DRUGS = pd.DataFrame({"drug": np.arange(12), "dose": np.arange(12.0)})


def visits():
    """Every column but `drug` and `site` is a function of `x`, which no two rows share."""
    rng = np.random.default_rng(0)
    x = rng.permutation(N).astype(float)
    table = pd.DataFrame({"x": x, "z": 1000 * (x % 2), "arm": (x % 2).astype(int), "w": x + 1})
    return table.assign(y=3 * x, drug=rng.integers(12, size=N), site=rng.integers(5, size=N))


def jumbled(part):
    """Another order at every call."""
    return part.sample(frac=1, random_state=np.random.default_rng())


def joined(frame=None):
    frame = dd.from_pandas(visits(), 4) if frame is None else frame
    return frame.merge(dd.from_pandas(DRUGS, 3), on="drug").drop(columns="dose")


STEPS = {
    "merge": joined,
    "shuffle": lambda frame: frame.shuffle("site"),
    "sort": lambda frame: frame.sort_values("drug"),
    "index": lambda frame: frame.assign(key=frame.site).set_index("key").reset_index(drop=True),
    "filter": lambda frame: frame[frame.x % 7 > 0],
    "assign": lambda frame: frame.assign(y=frame.x * 3),
    "split": lambda frame: frame.repartition(npartitions=frame.npartitions + 2),
    "fewer": lambda frame: frame.repartition(npartitions=2),
    "jumble": lambda frame: frame.map_partitions(jumbled),
    "distinct": lambda frame: frame.drop_duplicates("x"),
}


def random_frame(seed, steps=tuple(STEPS)):
    rng = np.random.default_rng(seed)
    frame = dd.from_pandas(visits(), int(rng.integers(2, 5)))
    for step in [rng.choice(steps[:4]), *rng.choice(steps, rng.integers(3))]:
        frame = STEPS[step](frame)
    return frame


def assert_rows_are_whole(rows, expected):
    (values, weights, groups) = dask.compute(*rows.arrays)
    np.testing.assert_array_equal(np.sort(values[:, 0]), np.sort(expected.x))
    np.testing.assert_array_equal(weights, values[:, 0] + 1)
    np.testing.assert_array_equal(groups, values[:, 0] % 2)


def assert_group_means(data, expected, **labels):
    found = dsk.sketch(data, 1, kind="covariance", **labels)
    for arm, rows in expected.groupby("arm"):
        mean = np.average(rows[FEATURES], axis=0, weights=rows.w)
        assert found[arm].n_samples == len(rows)
        np.testing.assert_allclose(dsk.PCA(1).fit(found[arm]).mean_, mean, atol=1e-2)


@pytest.fixture(scope="module")
def model():
    return dsk.KMeans(2, init=np.array([[300.0, 0], [300, 1000]])).fit(visits()[FEATURES])


def assert_results_line_up(model, frame, expected):
    labelled = frame.assign(label=model.predict(frame))
    for found in (labelled, labelled[["x", "label"]], labelled[labelled.x >= 0][["label", "x"]]):
        found = found.compute().sort_values("x")
        wanted = model.predict(expected.sort_values("x")[FEATURES])
        np.testing.assert_array_equal(found.label, wanted)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_graphs_give_the_rows_that_dask_does(seed, model):
    method, scheduler = ["disk", "disk", "tasks"][seed % 3], ["sync", "threads"][seed % 2]
    with dask.config.set({"dataframe.shuffle.method": method, "scheduler": scheduler}):
        frame = random_frame(seed)
        expected = frame.compute()
        assert_group_means(frame[[*FEATURES, "w", "arm"]], expected, weights="w", by="arm")
        derived = open_rows(frame[FEATURES], weights=frame.x + 1, by=frame.arm)
        assert_rows_are_whole(derived, expected)
        assert_results_line_up(model, frame, expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_arrays_that_the_user_made_from_one_frame_line_up(seed):
    frame = random_frame(seed, tuple(step for step in STEPS if step != "jumble"))
    lengths = True if seed % 2 else None
    values, weights = (each.to_dask_array(lengths) for each in (frame[FEATURES], frame.w))
    by = frame.arm.to_dask_array(lengths) if lengths else frame.arm
    assert_rows_are_whole(open_rows(values, weights=weights, by=by), frame.compute())


@pytest.mark.parametrize("method", ["p2p", "disk", "tasks"])
def test_each_shuffle_of_a_cluster(client, model, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = joined().sort_values("site")
        assert_group_means(frame[FEATURES], visits(), weights=frame.w, by=frame.arm)
        assert_group_means(frame[FEATURES].values, visits(), weights=frame.w.values, by=frame.arm)
        # On Python 3.11, dask deadlocks when a scheduler in this process meets `assign` on a sort.
        frame = joined().shuffle("site")
        labelled = frame.assign(label=model.predict(frame))[["arm", "label"]].compute()
    assert len(labelled) == N and (labelled.arm == labelled.label).all()


@pytest.mark.slow
def test_the_scheduler_of_processes():
    frame = joined()
    rows = open_rows(frame[FEATURES], weights=frame.w, by=frame.arm)
    with dask.config.set(scheduler="processes", num_workers=1):
        assert_rows_are_whole(rows, visits())


@pytest.mark.slow
def test_targets_and_both_sides_of_least_squares():
    frame = joined().map_partitions(jumbled)
    for b in ("y", frame.y, frame[["y"]]):
        A = frame[[*FEATURES, "y"]] if isinstance(b, str) else frame[FEATURES]
        np.testing.assert_allclose(np.ravel(dsk.lstsq(A, b)), [3, 0], atol=1e-6)
    classifier = dsk.SketchClassifier(1).fit(frame[FEATURES], frame.arm)
    assert classifier.score(frame[FEATURES], frame.arm, weights=frame.w) == 1
    regressor = dsk.MixtureRegressor(1).fit(frame[FEATURES], frame.y)
    assert regressor.score(frame[FEATURES], frame.y) > 0.99


def test_each_partition_is_computed_once_for_all_that_belongs_to_it():
    calls = []

    def counted(part, note=lambda: calls.append(1)):
        note()
        return part

    frame = joined().map_partitions(counted, meta=joined()._meta)
    dask.compute(*open_rows(frame[FEATURES], weights=frame.w, by=frame.arm).arrays)
    assert len(calls) == frame.npartitions


def test_columns_that_are_not_needed_are_not_shuffled():
    frame = joined()
    recipes = [partitions.recipe_of(open_rows(each).parts[0]) for each in (frame[["x"]], frame.w)]
    first, second = partitions._optimised_together(recipes)
    assert len(partitions._moves(first)) == 2  # fails too if dask renames its shuffles
    assert partitions._moves(first) == partitions._moves(second)
    assert all("y" not in step.columns for step in first.walk())


def test_the_disk_shuffle_gets_the_order_of_the_others():
    frame = dd.from_pandas(visits(), 8)
    on_disk, in_tasks = (frame.shuffle("site", shuffle_method=m).values for m in ("disk", "tasks"))
    assert partitions._order_array(on_disk) and partitions._order_array(on_disk)
    assert not partitions._order_array(in_tasks)
    np.testing.assert_array_equal(on_disk.compute(), in_tasks.compute())


def test_a_shuffled_frame_that_is_split_again_gives_every_row_once():
    """The pilot keeps some partitions, and the pass shuffles again for the others."""
    frame = joined().repartition(npartitions=16)[FEATURES]
    found = dsk.PCA(1).fit(dsk.sketch(frame, 1, kind="covariance"))
    np.testing.assert_allclose(found.mean_, visits()[FEATURES].mean(), atol=1e-2)


def test_labels_in_memory_for_rows_sorted_by_a_unique_key_are_used_with_a_warning():
    frame = pd.DataFrame({"key": np.random.default_rng(0).permutation(400)})
    frame = frame.assign(x=10.0 * (frame.key % 2))
    values = dd.from_pandas(frame, 4).set_index("key").to_dask_array(lengths=True)
    with pytest.warns(dsk.SketchWarning, match="same sort key"):
        found = dsk.scan(values, 2, by=np.arange(400) % 2)
    assert found.describe()["mean"].values.ravel().tolist() == [0, 10]


def test_labels_in_memory_for_shuffled_rows_are_refused():
    values = joined()[FEATURES].to_dask_array(lengths=True)
    with pytest.raises(ValueError, match="cannot be lined up.*persist"):
        dsk.sketch(values, by=visits().arm.to_numpy())


def test_written_results_keep_their_ids(model, tmp_path):
    frame = joined().map_partitions(jumbled)
    frame = frame.assign(id=frame.x).set_index("id", sort=False)
    dsk.write(model.predict(frame), tmp_path / "labels.parquet")
    found = pd.read_parquet(tmp_path / "labels.parquet")
    assert len(found) == N and (found.label == found.id % 2).all()


def test_a_result_that_is_wrapped_keeps_its_index():
    frame = dd.from_pandas(visits().set_index("y"), 3).map_partitions(jumbled)
    rows = open_rows(frame[FEATURES])
    found = rows.wrap(rows.parts[0][:, 0], None, "x").compute()
    np.testing.assert_array_equal(3 * found, found.index)
