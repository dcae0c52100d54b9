import dask
import dask.array as da
import numpy as np
import pytest
import zarr

from dask_sketch import engine
from dask_sketch.engine import dask_internals
from dask_sketch.sources.arrays import open_array


@pytest.fixture
def stored(tmp_path, rng):
    return zarr.create_array(tmp_path / "x.zarr", data=rng.random((50, 4)), chunks=(8, 4))


def is_direct(array):
    return dask_internals.stored(array) is not None


def read(array):
    rows = open_array(array, numeric=True)
    return np.concatenate(engine.reduce(rows, lambda block: [block.values], name="test").compute())


@pytest.mark.parametrize("chunks", [None, (5, 4), (16, 4), (50, 4)])
def test_a_plain_view_of_zarr_is_read_directly(chunks, stored):
    lazy = da.from_zarr(stored, chunks=chunks)
    for view, expected in [(lazy, stored[:]), (lazy.T, stored[:].T)]:
        assert is_direct(view)
        np.testing.assert_array_equal(read(view), expected)


def test_a_view_that_was_changed_is_read_as_given(stored):
    def transpose(chunk):
        return -chunk.T

    edited = da.from_zarr(stored)
    edited[3] = 0
    with dask.annotate(retries=2):
        annotated = da.from_zarr(stored)
    stale = da.from_zarr(stored)
    others = [
        stale + np.arange(4),
        stale[::2],
        stale.persist(),
        da.blockwise(transpose, "ji", stale, "ij", dtype=float),
        da.from_array(stored, (8, 4), getitem=lambda array, key: -array[key]),
    ]
    for lazy in [edited, annotated, *others]:
        assert not is_direct(lazy)
        np.testing.assert_array_equal(read(lazy), lazy)
    stored.append(np.ones((5, 4)))
    np.testing.assert_array_equal(read(stale), stored[:50])
