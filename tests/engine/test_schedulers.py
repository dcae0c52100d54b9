"""A pass runs where and how dask would run the caller's graph."""

import gc
import multiprocessing
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, get_worker

import dask_sketch as dsk
from dask_sketch import engine, progress
from dask_sketch.engine import run
from dask_sketch.io.inputs import open_rows

VALUES = np.arange(400.0).reshape(100, 4)


@pytest.fixture(scope="module")
def threaded_cluster():
    """A client that is not the default, of two workers. Only the first has a "GPU"."""
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(
        processes=False, set_as_default=False, host="127.0.0.1", protocol="tcp", **options
    ) as client:
        client.sync(client.cluster.workers[0].set_resources, GPU=1)
        yield client


def total(data, **options):
    rows = open_rows(data, **options)

    def add(block):
        return np.sum(block.values.T * (1 if block.weights is None else block.weights))

    return engine.Reduction(rows, add, name="test").compute("")


def marked(mark):
    """Ones, in chunks that are multiplied by what `mark` gives where they are computed."""
    return da.ones((100, 4), chunks=(10, 4)).map_blocks(lambda c: c * mark(), meta=VALUES)


def labels_of(model, data):
    return np.asarray(model.predict(data))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_predict_after_a_fork(blobs, tmp_path):
    array = zarr.create_array(tmp_path, data=blobs[0], chunks=(1000, 5), shards=(2000, 5))
    model = dsk.KMeans(4, random_state=0).fit(array)
    expected = model.predict(blobs[0])
    with dask.config.set(scheduler="threads"), multiprocessing.get_context("fork").Pool(1) as pool:
        for data in (blobs[0], array):
            found = pool.apply_async(labels_of, (model, data)).get(60)
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("way", ["config", "method", "as_current"])
def test_every_way_to_choose_a_client(way, threaded_cluster):
    client = threaded_cluster
    chosen = {"config": client, "method": client.get}
    with client.as_current() if way == "as_current" else dask.config.set(scheduler=chosen[way]):
        assert run.cluster_client() is client
        assert total(marked(lambda: get_worker() is not None)) == 400
        futures = client.persist(da.from_array(VALUES, (30, 4)) + 0)
        np.testing.assert_allclose(dsk.PCA(1).fit(futures).mean_, VALUES.mean(0))


def test_a_named_scheduler_overrides_the_client(threaded_cluster):
    main = threading.get_ident()
    with threaded_cluster.as_current(), dask.config.set(scheduler="Synchronous"):
        assert engine.count_threads() == 1
        assert total(marked(lambda: threading.get_ident() == main)) == 400


def test_an_executor_or_a_function_as_the_scheduler():
    with ThreadPoolExecutor(3, "mine") as pool, dask.config.set(scheduler=pool):
        assert engine.count_threads() == 3
        assert total(marked(lambda: threading.current_thread().name.startswith("mine"))) == 400
    graphs = []
    with dask.config.set(scheduler=lambda *a, **k: graphs.append(a) or dask.get(*a, **k)):
        assert total(da.from_array(VALUES, (30, 4))) == VALUES.sum()
    assert len(graphs) == 1


@pytest.mark.filterwarnings("ignore:.*fork")
def test_processes_as_the_scheduler(tmp_path):
    main, array = os.getpid(), zarr.create_array(tmp_path, data=VALUES, chunks=(30, 4))
    with dask.config.set({"scheduler": "processes", "multiprocessing.context": "fork"}):
        assert total(marked(lambda: os.getpid() != main)) == 400
        assert total(array) == total(VALUES) == VALUES.sum()


def test_the_synchronous_scheduler_calls_a_function_on_its_own_thread():
    threads = set()
    x = da.from_zarr(zarr.create_array({}, data=np.tile(VALUES, (4, 1)), chunks=(2, 4)))
    x = x.map_blocks(lambda chunk: threads.add(threading.get_ident()) or chunk, meta=x)
    with dask.config.set(scheduler="sync"):
        assert total(x) == 4 * VALUES.sum()
    assert threads == {threading.get_ident()}


@pytest.mark.slow
@pytest.mark.parametrize("fuse", [None, False])
@pytest.mark.parametrize("annotation", [{"workers": [0]}, {"resources": {"GPU": 1}}])
def test_annotations_are_obeyed(annotation, fuse, threaded_cluster):
    with dask.annotate(**annotation):
        x = marked(lambda: get_worker().name == 0)
    with threaded_cluster.as_current(), dask.config.set({"optimization.fuse.active": fuse}):
        assert total(x) == 400
        assert dsk.PCA(1).fit(x + VALUES).mean_ == pytest.approx(VALUES.mean(axis=0) + 1)


def test_futures_as_arguments_and_as_the_weights_of_rows_in_memory(threaded_cluster):
    with threaded_cluster.as_current():
        two = threaded_cluster.scatter(2.0)
        x = da.from_array(VALUES, (30, 4)).map_blocks(np.multiply, two, meta=VALUES)
        assert total(x) == 2 * VALUES.sum()
        weights = threaded_cluster.persist(da.full(100, 3.0, chunks=50))
        assert total(VALUES, weights=weights) == 3 * VALUES.sum()


def test_passes_inside_tasks_that_fill_every_thread(threaded_cluster, tmp_path):
    array = zarr.create_array(tmp_path, data=VALUES, chunks=(30, 4))

    def fit(_):
        return dsk.PCA(1).fit(array).mean_

    for future in threaded_cluster.map(fit, range(3)):
        np.testing.assert_allclose(future.result(timeout=120), VALUES.mean(axis=0))


def test_a_fit_with_a_progress_bar_leaves_nothing_on_the_workers(threaded_cluster, monkeypatch):
    monkeypatch.setattr(progress, "is_visible", lambda: True)
    monkeypatch.setattr(run, "_POLL_SECONDS", 0.001)
    tasks, deadline = threaded_cluster.cluster.scheduler.tasks, time.monotonic() + 30
    before = set(tasks)
    gc.disable()
    try:
        with threaded_cluster.as_current():
            dsk.PCA(1).fit(da.from_array(VALUES, (10, 4)) + 1)
        while set(tasks) - before and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        gc.enable()
    assert not set(tasks) - before
