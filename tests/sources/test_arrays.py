import dask
import dask.array as da
import numpy as np
import pytest
import zarr

from dask_sketch.sources.arrays import open_array


@pytest.fixture
def stored(tmp_path, rng):
    return zarr.create_array(tmp_path / "x.zarr", data=rng.random((50, 4)), chunks=(8, 4))


def opened(array):
    return open_array(array, numeric=True).parts[0]


@pytest.mark.parametrize("chunks", [None, (5, 4), (16, 4), (50, 4)])
def test_a_plain_view_of_zarr_takes_the_direct_reader_and_keeps_its_chunks(chunks, stored):
    lazy = da.from_zarr(stored, chunks=chunks)
    assert opened(lazy).name.startswith("read-zarr-")
    assert opened(lazy).chunks == lazy.chunks
    np.testing.assert_array_equal(opened(lazy), stored[:])


def test_a_view_that_was_changed_is_read_as_given(stored):
    edited = da.from_zarr(stored)
    edited[3] = 0
    with dask.annotate(retries=2):
        annotated = da.from_zarr(stored)
    stale = da.from_zarr(stored)
    others = [stale + 1, stale[1:], stale.persist(), da.from_zarr(stored, inline_array=True)]
    for lazy in [edited, annotated, *others]:
        assert opened(lazy).name == lazy.name
    stored.append(np.ones((5, 4)))
    assert opened(stale).shape == (50, 4)
