from collections import Counter

import numpy as np
import pytest
import zarr
from dask.callbacks import Callback

import dask_sketch as dsk

READS = Counter()


@pytest.fixture(autouse=True)
def count_reads(monkeypatch):
    """Counts the chunk files that are opened, whether by our reader or by zarr's store."""

    def counting_open(path, *arguments, **options):
        READS[path[path.rindex("/c/") + 1 :]] += 1
        return open(path, *arguments, **options)

    async def counting_get(store, key, *arguments, get=zarr.storage.LocalStore.get, **options):
        if key.startswith("c/"):
            READS[f"{key} through zarr"] += 1
        return await get(store, key, *arguments, **options)

    monkeypatch.setattr("dask_sketch.sources.zarr.reader.open", counting_open, raising=False)
    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting_get)


def counted(path, rows, chunks):
    READS.clear()
    array = zarr.create_array(path, shape=rows.shape, chunks=chunks, dtype="f8")
    array[:] = rows
    READS.clear()
    return array


@pytest.mark.parametrize("chunks", [(6000, 5), (1000, 2), (40, 5)])
def test_each_chunk_is_read_once_beyond_a_small_pilot(blobs, tmp_path, chunks):
    array = counted(tmp_path, blobs[0], chunks)
    model = dsk.KMeans(4, random_state=0).fit(array)
    assert len(READS) == array.nchunks
    assert not any("through zarr" in key for key in READS)
    assert READS.total() <= 1.05 * array.nchunks
    READS.clear()
    labels = model.predict(array)
    assert not READS
    np.testing.assert_array_equal(labels, model.predict(blobs[0]))


def test_update_reads_the_new_rows_and_checks_three_old_chunks(blobs, tmp_path):
    array = counted(tmp_path, blobs[0][:4500], (1000, 5))
    sketch = dsk.sketch(array, 4, subsample=16)
    array.append(blobs[0][4500:])
    READS.clear()
    updated = dsk.update(sketch, array)
    assert dict(READS) == {"c/0/0": 1, "c/2/0": 1, "c/4/0": 2, "c/5/0": 1}
    assert updated == dsk.sketch(blobs[0], features=sketch.features, subsample=16)


def test_an_unreadable_chunk_stops_the_run_with_its_cause(blobs, tmp_path):
    array = counted(tmp_path, blobs[0], (500, 5))
    (tmp_path / "c/3/0").write_bytes(b"not zstd")
    with pytest.raises(Exception, match="(?i)zstd"):
        dsk.sketch(array, 4)


@pytest.mark.parametrize("shape", [(600, 5), (600, 5, 2)])
def test_a_chunk_is_read_in_the_task_that_uses_it(shape, rng):
    array = zarr.create_array({}, data=rng.normal(size=shape), chunks=(10, *shape[1:]))
    model, results = dsk.KMeans(2).fit(array), []
    with Callback(posttask=lambda key, result, *_: results.append(result)):
        dsk.sketch(array, features=model.sketch_.features)
        model.predict(array).compute()
    assert (10, *shape[1:]) not in [getattr(result, "shape", None) for result in results]
    assert sum(getattr(result, "dtype", None) == np.int32 for result in results) >= 60
