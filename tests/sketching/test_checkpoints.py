import signal
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest

import dask_sketch as dsk
from dask_sketch.features import design

DRIVER = """
import os, signal, sys
import dask.array as da, numpy as np, dask_sketch as dsk
from distributed import Client

def kill_the_driver(chunk, driver=os.getpid(), block_id=None):
    if block_id[0] == 25:
        os.kill(driver, signal.SIGKILL)
    return chunk

rows = da.from_array(np.load(sys.argv[1]), (150, 5))
with Client(sys.argv[3]):
    fatal = rows.map_blocks(kill_the_driver, meta=np.empty((0, 0)))
    dsk.sketch(fatal, 4, subsample=16, random_state=0, checkpoint=sys.argv[2])
"""


def watched(rows, seen, fail_at=None):
    def read(chunk, block_id=None):
        seen.append(block_id[0])
        if block_id[0] == fail_at and seen.count(fail_at) == 2:
            raise OSError("the store went away")
        return chunk

    return da.from_array(rows, (150, rows.shape[1])).map_blocks(read, meta=np.empty((0, 0)))


def test_a_killed_driver_resumes_to_the_same_sketch(blobs, cluster, tmp_path):
    np.save(tmp_path / "rows.npy", blobs[0])
    checkpoint = tmp_path / "progress.zarr"
    arguments = [tmp_path / "rows.npy", checkpoint, cluster.scheduler_address]
    assert subprocess.run([sys.executable, "-c", DRIVER, *arguments]).returncode == -signal.SIGKILL

    with pytest.raises(ValueError, match="other data, chunks or settings"):
        dsk.sketch(watched(blobs[0] + 1, []), 4, subsample=16, checkpoint=checkpoint)
    seen = []
    resumed = dsk.sketch(watched(blobs[0], seen), 4, subsample=16, checkpoint=checkpoint)
    assert resumed == dsk.sketch(watched(blobs[0], []), 4, subsample=16, random_state=0)
    assert not set(seen) & set(range(1, 19))
    assert not checkpoint.exists()


@pytest.mark.slow
def test_groups_resume_inside_the_pass_that_corrects_a_pilot(blobs, tmp_path):
    rows, seen = blobs[0].copy(), []
    rows[600:900] += 1e4
    options = {"k": 4, "by": np.arange(6000) % 2, "random_state": 0}
    data = watched(rows, seen, fail_at=30)
    with pytest.raises(OSError, match="went away"):
        dsk.sketch(data, checkpoint=tmp_path / "c", **options)
    resumed = dsk.sketch(data, checkpoint=tmp_path / "c", **options)
    assert seen.count(10) == 2
    assert resumed == dsk.sketch(watched(rows, []), **options)


@pytest.mark.slow
def test_a_run_that_gave_every_row_a_block_goes_on_that_way(blobs, tmp_path, monkeypatch):
    monkeypatch.setattr(design, "features_per_row", lambda size, n_rows: 4)
    options = {"features": dsk.sketch(blobs[0], 4).features, "checkpoint": tmp_path / "c"}
    data = watched(blobs[0], [30], fail_at=30)
    with pytest.raises(OSError, match="went away"):
        dsk.sketch(data, subsample=4, **options)  # as "auto" was in earlier releases
    resumed = dsk.sketch(data, **options)
    assert resumed == dsk.sketch(data, subsample=4, **options) != dsk.sketch(data, **options)


def test_a_checkpoint_never_replaces_another_file(blobs, tmp_path):
    dsk.sketch(blobs[0], 2).save(tmp_path / "s.zarr")
    with pytest.raises(FileExistsError):
        dsk.sketch(blobs[0], 2, checkpoint=tmp_path / "s.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("container", ["array", "frame"])
@pytest.mark.parametrize("changed", [np.s_[:], np.s_[:150], np.s_[1500:]])
def test_a_checkpoint_refuses_other_rows_of_the_same_shape(container, changed, blobs, tmp_path):
    def held(rows, fail_at=None):
        lazy = watched(rows, [fail_at], fail_at)
        return lazy if container == "array" else dd.from_dask_array(lazy, list("abcde"))

    features = dsk.sketch(blobs[0], 4).features
    options = {"features": features, "subsample": None, "checkpoint": tmp_path / "c"}
    with pytest.raises(OSError, match="went away"):
        dsk.sketch(held(blobs[0], fail_at=30), **options)
    other = blobs[0].copy()
    other[changed] += 1
    with pytest.raises(ValueError, match="other data"):
        dsk.sketch(held(other), **options)
    resumed = dsk.sketch(held(blobs[0]), **options)
    assert resumed == dsk.sketch(blobs[0], features=features, subsample=None)
