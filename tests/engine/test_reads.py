from collections import Counter

import numpy as np
import pytest
import zarr
from dask.callbacks import Callback

import dask_sketch as dsk

READS = Counter()


class CountingStore(zarr.storage.LocalStore):
    async def get(self, key, *args, **kwargs):
        if key.startswith("c/"):
            READS[key] += 1
        return await super().get(key, *args, **kwargs)

    def get_sync(self, key, *args, **kwargs):
        if key.startswith("c/"):
            READS[key] += 1
        return super().get_sync(key, *args, **kwargs)


def counted(path, rows, chunks):
    READS.clear()
    array = zarr.create_array(CountingStore(path), shape=rows.shape, chunks=chunks, dtype="f8")
    array[:] = rows
    READS.clear()
    return array


@pytest.mark.parametrize("chunks", [(6000, 5), (1000, 2), (40, 5)])
def test_each_chunk_is_read_once_beyond_a_small_pilot(blobs, tmp_path, chunks):
    array = counted(tmp_path, blobs[0], chunks)
    model = dsk.KMeans(4, random_state=0).fit(array)
    assert len(READS) == array.nchunks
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
