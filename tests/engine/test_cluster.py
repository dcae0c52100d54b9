import os
import signal
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import dask_sketch as dsk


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

    def n_tasks():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def interrupt():
        while not n_tasks():
            time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, interrupt).start()
    with pytest.raises(KeyboardInterrupt) as traceback:  # kept alive, as a notebook keeps it
        dsk.sketch(slow, features=features)
    signal.signal(signal.SIGINT, previous)
    deadline = time.monotonic() + 20
    while n_tasks() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert traceback.tb is not None
    assert n_tasks() == 0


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
