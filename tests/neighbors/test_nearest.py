import gc
import os
import pickle
import signal

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.neighbors
import xarray as xr
from distributed import Client
from scipy.spatial.distance import cdist
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk
from dask_sketch.neighbors import routing, search, shards


def sheet(n, d=24, seed=0, dims=6):
    """Rows near a subspace, so that cells help."""
    basis = np.random.default_rng(99).normal(size=(dims, d))
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(n, dims)) @ basis + 0.05 * rng.normal(size=(n, d))).astype("f4")


def recall_of(found, rows, queries=None, metric="euclidean"):
    """The share of true neighbours, of every few queries, after checking what must be exact."""
    distances, indices = map(np.asarray, found)
    chosen = np.arange(0, len(indices), len(indices) // 600 + 1)
    every = cdist((rows if queries is None else queries)[chosen], rows, metric)
    if queries is None:
        every[np.arange(len(chosen)), chosen] = np.inf
    true = np.take_along_axis(every, indices[chosen], axis=1)
    np.testing.assert_allclose(distances[chosen], true, rtol=1e-5, atol=1e-6 * (metric == "cosine"))
    assert (indices >= 0).all() and (np.diff(np.sort(indices), axis=1) > 0).all()
    assert (np.diff(distances, axis=1) >= 0).all()
    k = indices.shape[1]
    return (true <= np.partition(every, k - 1, axis=1)[:, k - 1 : k] * (1 + 1e-6)).mean()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("n", "d", "k"), [(7, 2, 6), (300, 17, 40), (2500, 70, 5)])
def test_small_data_is_searched_exactly(metric, n, d, k):
    rng = np.random.default_rng(d)
    rows, queries = (rng.standard_t(3, size=(count, d)).astype("f4") for count in (n, 30))
    model = dsk.NearestNeighbors(k, metric=metric).fit(rows)
    assert recall_of(model.kneighbors(), rows, metric=metric) == model.recall_ == 1
    assert recall_of(model.kneighbors(queries), rows, queries, metric) == 1


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1e-3, 1e9), (1e100, 0)])
def test_units_and_far_rows_change_nothing(scale, offset):
    rows = sheet(400).astype(float) * scale + offset
    rows = rows.astype("f4") if scale in (1e-30, 1e30) else rows
    rows[::97] *= 1e6
    rows[5] = 3e38
    assert recall_of(dsk.NearestNeighbors(4).fit(rows).kneighbors(), rows.astype(float)) == 1


def test_very_wide_rows():
    rows = sheet(60, 17_000)
    assert recall_of(dsk.NearestNeighbors(3).fit(rows).kneighbors(), rows) == 1


@pytest.mark.parametrize("target", [0.7, 0.95])
def test_the_recall_is_met_and_is_reported_truly(small_cells, target):
    rows, queries = sheet(8000), 1.3 * sheet(1500, seed=1)
    model = dsk.NearestNeighbors(10, recall=target).fit(rows)
    forecast = model.recall_
    graph = recall_of(model.kneighbors(), rows)
    assert target <= graph < 0.995
    assert abs(model.recall_ - graph) < 0.03 and abs(forecast - model.recall_) < 0.01
    other = recall_of(model.kneighbors(queries, 25), rows, queries)
    assert target <= other < 0.995 and abs(model.recall_ - other) < 0.03


def test_a_forecast_that_proves_wrong_leads_to_a_wider_search(small_cells, monkeypatch):
    monkeypatch.setattr(search.planning, "cheapest", lambda *_: search.Plan(1, 1, 1.0))
    rows = sheet(5000)
    assert 0.95 <= recall_of(dsk.NearestNeighbors(10).fit(rows).kneighbors(), rows) < 1


def test_queries_whose_cells_hold_too_few_rows_still_get_k(small_cells, monkeypatch):
    monkeypatch.setattr(search.planning, "cheapest", lambda *_: search.Plan(1, 1, 1.0))
    rows = sheet(2000)
    assert recall_of(dsk.NearestNeighbors(50, recall=0.1).fit(rows).kneighbors(), rows) < 1


def test_many_cells_are_found_through_cells_of_their_own(small_cells, monkeypatch):
    monkeypatch.setattr(routing, "_MOST_FLAT", 100)
    monkeypatch.setattr(routing, "_PARENT_CELLS", 10)
    rows = sheet(12_000)
    model = dsk.NearestNeighbors(10).fit(rows)
    router = model._index.cells.router
    assert len(router.parent) > 12
    # The plan is made from the routes that the rows really get, and from further cells after those.
    further = router.route_further(rows[:300], 10, 60)
    np.testing.assert_array_equal(further[:, :10], router.route(rows[:300], 10))
    assert (np.diff(np.sort(further), axis=1) > 0).all()
    assert 0.95 <= recall_of(model.kneighbors(), rows) < 1


@pytest.mark.slow
def test_lazy_rows_are_read_once_and_searched_on_disk(small_cells, on_disk, tmp_path):
    rows, queries, reads = sheet(6000), sheet(1000, seed=1), []

    def noted(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(rows, (1100, -1)).map_blocks(noted, meta=rows[:0])
    model = dsk.NearestNeighbors(10, metric="cosine").fit(lazy)
    distances, indices = model.kneighbors()
    assert isinstance(indices, da.Array) and indices.npartitions > 1
    assert 0.95 <= recall_of((distances, indices), rows, metric="cosine") < 1
    assert 0.95 <= recall_of(model.kneighbors(queries), rows, queries, "cosine") < 1
    graph = model.kneighbors_graph(mode="distance").compute()
    np.testing.assert_array_equal(graph.indices.reshape(-1, 10), indices)
    assert sum(reads) == len(rows)

    copy = pickle.loads(pickle.dumps(model))
    del model, distances
    gc.collect()
    dsk.write(indices, tmp_path / "indices.npy")  # the result alone keeps its folder
    np.testing.assert_array_equal(np.load(tmp_path / "indices.npy").ravel(), graph.indices)
    del indices
    gc.collect()
    assert not list(on_disk.iterdir())
    assert recall_of(copy.kneighbors(queries[:20]), rows, queries[:20], "cosine") == 1


def test_a_cluster_searches_in_a_shared_folder(small_cells, on_disk, client):
    rows = sheet(4000)
    found = dsk.NearestNeighbors(5).fit(da.from_array(rows, (1500, -1))).kneighbors()
    assert 0.95 <= recall_of(found, rows) < 1
    assert client.run_on_scheduler(
        lambda dask_scheduler: "comparing" in dask_scheduler.task_prefixes
    )


@pytest.mark.slow
def test_a_search_survives_a_killed_worker(small_cells, on_disk, tmp_path, monkeypatch):
    rows, run_task, mark = sheet(4000), search._run_task, tmp_path / "killed"

    def dies_once(*arguments):
        lists = run_task(*arguments)  # it leaves files behind, and hands nothing back
        try:
            mark.touch(exist_ok=False)
        except FileExistsError:
            return lists
        os.kill(os.getpid(), signal.SIGKILL)

    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        model = dsk.NearestNeighbors(5).fit(da.from_array(rows, (1500, -1)))
        monkeypatch.setattr(search, "_run_task", dies_once)
        assert recall_of(model.kneighbors(), rows) >= 0.95 and mark.exists()


def test_the_driver_searches_where_workers_cannot_see_the_folder(on_disk, client):
    rows = sheet(900)
    with dask.config.set({"sketch.scratch": "memory://scratch"}):  # each process has its own
        with pytest.warns(dsk.SketchWarning, match="The workers cannot see.*sketch.scratch"):
            model = dsk.NearestNeighbors(5).fit(da.from_array(rows, (400, -1)))
        assert recall_of(model.kneighbors(), rows) == 1
        assert len(model.kneighbors_frame().compute()) == 4500


def test_lazy_queries_of_a_small_index(small_cells, on_disk):
    rows, queries = sheet(3000), sheet(2000, seed=1)
    found = dsk.NearestNeighbors(5).fit(rows).kneighbors(da.from_array(queries, (900, -1)))
    assert isinstance(found[0], da.Array) and recall_of(found, rows, queries) >= 0.95


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_sparse_rows(small_cells, metric):
    rng = np.random.default_rng(0)
    columns = 20 * rng.integers(30, size=(2000, 1)) + rng.integers(20, size=(2000, 12))
    places = np.repeat(np.arange(2000), 12), columns.ravel()
    rows = scipy.sparse.csr_array((1 + rng.random(columns.size), places), (2000, 600))
    model, dense = dsk.NearestNeighbors(8, metric=metric).fit(rows), rows.toarray()
    assert recall_of(model.kneighbors(), dense, metric=metric) >= 0.95
    distances, indices = model.kneighbors(dense[:40], 1)
    assert (distances < 1e-12).all() and indices.ravel().tolist() == list(range(40))


@pytest.mark.parametrize("lazy", [False, True])
def test_rows_can_be_added(small_cells, on_disk, lazy):
    rows, model = sheet(5000), dsk.NearestNeighbors(6)
    for start, stop in [(0, 50), (50, 4000), (4000, 5000)]:
        part = rows[start:stop]
        model.partial_fit(da.from_array(part, (600, -1)) if lazy and start else part)
        assert recall_of(model.kneighbors(), rows[:stop]) >= 0.95
    assert model.n_samples_fit_ == 5000


@pytest.mark.parametrize("lazy", [False, True])
def test_copies_are_not_compared_with_each_other_without_end(
    small_cells, on_disk, monkeypatch, lazy
):
    rows, pairs = np.concatenate([sheet(3000), np.zeros((12_000, 24), "f4")]), []

    def counted(found, queries, members, cells=range(1), **options):
        sizes = [np.bincount(p.routes.ravel() + 1, minlength=999)[1:] for p in (queries, members)]
        pairs.append((sizes[0] * sizes[1])[cells.start : cells.stop].sum())
        compare(found, queries, members, cells, **options)

    compare = shards.compare
    monkeypatch.setattr(shards, "compare", counted)
    monkeypatch.setattr(search, "compare", counted)
    found = (
        dsk.NearestNeighbors(5).fit(da.from_array(rows, (4000, -1)) if lazy else rows).kneighbors()
    )
    assert recall_of(found, rows) >= 0.95 and not np.asarray(found[0])[3000:].any()
    assert 0 < sum(pairs) < len(rows) ** 2 / 20


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_a_saved_index_gives_the_same_answers_and_grows(small_cells, request, tmp_path, lazy):
    if lazy:
        request.getfixturevalue("on_disk")
    rows, path = sheet(3000), tmp_path / "index.zarr"
    table = pd.DataFrame(rows, [f"é{i}" for i in range(3000)]).add_prefix("x")
    model = dsk.NearestNeighbors(4, metric="cosine").fit(table[:2500])
    model.save(path)
    loaded = dsk.load(path)
    assert loaded.get_params() == model.get_params()
    pd.testing.assert_frame_equal(
        loaded.kneighbors_frame(table[:9]), model.kneighbors_frame(table[:9])
    )
    loaded.partial_fit(table.iloc[2500:, ::-1]).save(path, overwrite=True)
    for grown in (loaded, dsk.load(path)):
        assert 0.95 <= recall_of(grown.kneighbors(), rows, metric="cosine") < 1
        assert list(grown.kneighbors_frame(table[-1:], 1)["neighbor"]) == ["é2999"]


def test_sparse_rows_are_saved_and_damage_is_refused(tmp_path):
    rows, path = scipy.sparse.random_array((40, 900), density=0.05, rng=0), tmp_path / "index.zarr"
    model = dsk.KNeighborsTransformer(3).fit(rows)
    model.save(path)
    assert (dsk.load(path).transform(rows) != model.transform(rows)).nnz == 0
    (chunk,) = path.glob("parts/*/values/0")
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(ValueError, match="damaged"):
        dsk.load(path)


def test_ties_count_as_found(small_cells):
    rows = np.random.default_rng(0).integers(2, size=(6000, 14)).astype("f4")
    model = dsk.NearestNeighbors(10).fit(rows)
    found = recall_of(model.kneighbors(), rows)
    assert found >= 0.95 and abs(model.recall_ - found) < 0.03


def test_unusable_rows_are_marked(small_cells, on_disk):
    rows = sheet(3000)
    rows[3, 2], rows[1000:2100], rows[2999] = np.nan, np.inf, 0
    usable = np.isfinite(rows).all(axis=1) & rows.any(axis=1)
    for data in (rows, da.from_array(rows, (500, -1))):
        with pytest.warns(dsk.SketchWarning, match="1,102 of 3,000 rows have a missing"):
            model = dsk.NearestNeighbors(4, metric="cosine").fit(data)
        distances, indices = map(np.asarray, model.kneighbors())
        assert (indices[~usable] == -1).all() and np.isnan(distances[~usable]).all()
        assert usable[indices[usable]].all()
        found = distances[usable], (np.cumsum(usable) - 1)[indices[usable]]
        assert recall_of(found, rows[usable], metric="cosine") >= 0.95
    with pytest.warns(dsk.SketchWarning, match="2 of 2 rows"):
        assert model.kneighbors_graph(np.zeros((2, 24))).nnz == 0
    assert model.kneighbors(rows[:0])[1].shape == (0, 4)


def test_sparse_rows_with_no_direction_are_marked():
    rows = scipy.sparse.random_array((30, 900), density=0.05, rng=0).tolil()
    rows[28, 3], rows[29] = np.nan, 0
    with pytest.warns(dsk.SketchWarning, match="2 of 30 rows"):
        indices = dsk.NearestNeighbors(2, metric="cosine").fit(rows.tocsr()).kneighbors()[1]
    assert (indices[28:] == -1).all() and np.isin(indices[:28], range(28)).all()


def test_bad_requests_name_the_remedy():
    model = dsk.NearestNeighbors(5).fit(sheet(5))
    with pytest.raises(ValueError, match="each row has only 4 usable rows.*Ask for fewer"):
        model.kneighbors()
    with pytest.raises(ValueError, match="there are only 5"):
        model.kneighbors(sheet(2), 6)
    for call in (model.kneighbors, model.partial_fit):
        with pytest.raises(ValueError, match="X has 3 features.*expecting 24"):
            call(np.ones((2, 3)))
    with pytest.raises(ValueError, match="metric must be one of"):
        dsk.NearestNeighbors(metric="manhattan").fit(sheet(5))
    with pytest.raises(ValueError, match="recall must lie"):
        dsk.NearestNeighbors(recall=95).fit(sheet(5))
    with pytest.raises(ValueError, match="no usable row"), pytest.warns(dsk.SketchWarning):
        dsk.NearestNeighbors().fit(np.full((9, 2), np.nan))


@pytest.mark.parametrize("form", ["file", "frame", "cube"])
def test_neighbours_come_with_their_ids(tmp_path, form):
    rows, ids = sheet(50), np.array([f"doc-{i**2}" for i in range(50)])
    if form == "file":
        data = tmp_path / "docs.parquet"
        pd.DataFrame({"id": ids, "embedding": list(rows)}).to_parquet(data, row_group_size=20)
    elif form == "frame":
        data = pd.DataFrame(rows, ids)
    else:
        data = xr.DataArray(rows, {"doc": ids}, ("doc", "feature"))
    dsk.write(dsk.NearestNeighbors(2).fit(data).kneighbors_frame(), tmp_path / "edges.csv")
    edges, nearest = pd.read_csv(tmp_path / "edges.csv"), np.argsort(cdist(rows, rows))[:, 1:3]
    assert list(edges.columns) == ["id", "neighbor", "rank", "distance"]
    assert list(edges["id"]) == list(np.repeat(ids, 2)) and list(edges["rank"]) == [1, 2] * 50
    assert list(edges["neighbor"]) == list(ids[nearest.ravel()])


def test_pixels_are_numbered_in_c_order():
    rows = sheet(12 * 10)
    cube = xr.DataArray(rows.reshape(12, 10, -1), dims=("y", "x", "band")).chunk(y=5, x=4)
    assert (
        recall_of(dsk.NearestNeighbors(3, sample_dims=("y", "x")).fit(cube).kneighbors(), rows) == 1
    )


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_transformer_gives_scikit_learns_graph(mode):
    rows, queries = sheet(200).astype(float), sheet(30, seed=1)
    ours = dsk.KNeighborsTransformer(4, mode=mode)
    theirs = sklearn.neighbors.KNeighborsTransformer(n_neighbors=4, mode=mode, algorithm="kd_tree")
    for method, data in (("fit_transform", rows), ("transform", queries)):
        found, wanted = getattr(ours, method)(data), getattr(theirs, method)(data)
        np.testing.assert_array_equal(found.indices, wanted.indices)
        np.testing.assert_allclose(found.data, wanted.data)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [dsk.NearestNeighbors(), dsk.KNeighborsTransformer()], ids=repr)
def test_scikit_learns_checks(model):
    check_estimator(model)
