import os
import signal
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import get_task_stream

import dask_sketch as dsk
from dask_sketch.engine import graph, nodes


def test_a_killed_worker_changes_nothing(blobs, client, tmp_path):
    rows = blobs[0]

    def die_once(chunk, block_id=None):
        if block_id[0] == 17 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    lazy = da.from_array(rows, (200, 5))
    fatal = lazy.map_blocks(die_once, meta=np.empty((0, 0)))
    assert dsk.sketch(fatal, 4, subsample=16, random_state=0) == dsk.sketch(
        lazy, 4, subsample=16, random_state=0
    )
    assert (tmp_path / "died").exists()
    client.wait_for_workers(2)


def test_ctrl_c_cancels_the_work_on_the_cluster(blobs, client):
    features = dsk.sketch(blobs[0], 4).features
    slow = da.from_array(blobs[0], (10, 5)).map_blocks(
        lambda chunk: time.sleep(0.2) or chunk, meta=np.empty((0, 0))
    )

    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: set(map(str, dask_scheduler.tasks)))

    others = tasks()  # the cluster is shared with other tests

    def interrupt():
        while not tasks() - others:
            time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, interrupt).start()
    with pytest.raises(KeyboardInterrupt) as traceback:  # kept alive, as a notebook keeps it
        dsk.sketch(slow, features=features)
    signal.signal(signal.SIGINT, previous)
    deadline = time.monotonic() + 20
    while tasks() - others and time.monotonic() < deadline:
        time.sleep(0.05)
    assert traceback.tb is not None
    assert tasks() - others == set()


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_large_feature_map_is_sent_once(client):
    import pickle

    rows = da.random.default_rng(0).normal(size=(20_000, 32), chunks=(100, 32))
    features = dsk.sketch(rows[:100].compute(), size=100_000, subsample=32).features
    lazy = dsk.sketch(rows, features=features, subsample=32, compute=False)
    assert len(pickle.dumps(lazy.dask)) < 1.5 * len(pickle.dumps(features))
    assert dsk.sketch(rows[:2000], size=100_000, subsample=32).n_samples == 2000


def test_a_worker_killed_in_the_middle_of_a_task_changes_nothing(blobs, client, tmp_path):
    class Fatal(zarr.storage.LocalStore):
        async def get(self, key, *arguments, **options):
            if key == "c/333/0" and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return await super().get(key, *arguments, **options)

    array = zarr.create_array(tmp_path / "a", data=blobs[0], chunks=(10, 5))
    fatal = zarr.open_array(Fatal(tmp_path / "a", read_only=True), mode="r")
    found = dsk.sketch(fatal, 4, subsample=16, random_state=0)
    assert (tmp_path / "died").exists()
    with dask.config.set(scheduler="threads"):
        assert found == dsk.sketch(array, 4, subsample=16, random_state=0)
    client.wait_for_workers(2)


@pytest.mark.parametrize("count", range(1, 20))
def test_parts_pair_up_alike_in_whatever_order_they_come(count, rng):
    def merge(left, right):
        return left, right

    arrivals = ((number, number) for number in rng.permutation(count).tolist())
    assert nodes.as_they_come(merge, count, arrivals) == nodes.pairwise(merge, range(count))


def test_no_worker_holds_the_whole_of_a_large_sample(client, monkeypatch, tmp_path, rng):
    monkeypatch.setattr(graph, "_PIECE_BYTES", 2**20)
    values = rng.normal(size=(400_000, 12)) + 9 * rng.integers(3, size=(400_000, 1))
    array = zarr.create_array(tmp_path / "a", data=values, chunks=(10_000, 12))
    with get_task_stream(client) as stream:
        found = dsk.KMeans(3, random_state=0).fit(array)
    sizes = [task["nbytes"] for task in stream.data if "sketch" in str(task["key"])]
    whole = 2**16 * values[0].nbytes
    assert whole / 50 < max(sizes) < whole / 2
    with dask.config.set(scheduler="threads"):
        expected = dsk.KMeans(3, random_state=0).fit(array)
    assert found.sketch_ == expected.sketch_
    np.testing.assert_array_equal(found.cluster_centers_, expected.cluster_centers_)
