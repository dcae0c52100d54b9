"""No chunk reaches a kernel unless it is well formed and is what was declared."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse

from dask_sketch import engine
from dask_sketch.io.inputs import open_rows

VALUES = np.arange(1.0, 25).reshape(6, 4)


def blocks(data, **options):
    rows = open_rows(data, **options)
    return engine.Reduction(rows, lambda block: [block.values], name="test").compute("")


def lazy(chunk, count=1, shape=(6, 4), meta=VALUES):
    one = da.from_delayed(dask.delayed(lambda: chunk)(), shape, meta=meta[:0, :0])
    return da.concatenate([one] * count, allow_unknown_chunksizes=True)


@pytest.mark.parametrize("count", [1, 130])  # alone, or joined into blocks
@pytest.mark.parametrize("shape", [(6, 3), (6, 400), (5, 4), (7, 4), (24,), (4, 6)])
def test_a_chunk_of_another_shape_is_refused(shape, count):
    x = lazy(np.ones(shape), count)
    with pytest.raises(ValueError, match=r"where \(6, 4\) was declared"):
        blocks(x)
    with pytest.raises(ValueError, match="was declared"):
        engine.map_rows(open_rows(x), len, name="test", dtype=int).compute()


def test_only_the_number_of_rows_may_be_unknown():
    assert blocks(lazy(np.ones((9, 4)), shape=(np.nan, 4)))[0].shape == (9, 4)
    with pytest.raises(ValueError, match="was declared"):
        blocks(lazy(np.ones((9, 5)), shape=(np.nan, 4)))


@pytest.mark.parametrize("dtype", ["i1", "f4", object])
def test_real_numbers_of_another_dtype_keep_their_values(dtype):
    np.testing.assert_array_equal(blocks(lazy(VALUES.astype(dtype)))[0], VALUES)
    np.testing.assert_array_equal(blocks(lazy(VALUES / 7, meta=VALUES.astype(int)))[0], VALUES / 7)


@pytest.mark.parametrize("dtype", [complex, str, "M8[s]"])
def test_what_is_not_real_numbers_is_refused(dtype):
    with pytest.raises(ValueError, match="where float64 was declared"):
        blocks(lazy(VALUES.astype(int).astype(dtype)))


DAMAGE = {
    "index too large": lambda m: np.put(m.indices, 3, 10**6),
    "negative index": lambda m: np.put(m.indices, 3, -1),
    "indptr falls": lambda m: np.put(m.indptr, 1, 23),
    "indptr ends in zero": lambda m: np.put(m.indptr, -1, 0),
    "indptr runs on": lambda m: np.put(m.indptr, -1, 10**6),
    "indptr starts late": lambda m: np.put(m.indptr, 0, 1),
    "indptr too short": lambda m: setattr(m, "indptr", m.indptr[:-1]),
    "values too few": lambda m: setattr(m, "data", m.data[:-1]),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
def test_a_damaged_sparse_matrix_is_refused(layout, damage):
    matrix = scipy.sparse.csr_array(VALUES)
    matrix = matrix.tobsr((1, 1)) if layout == "bsr" else matrix.asformat(layout)
    DAMAGE[damage](matrix)
    for data in (matrix, lazy(matrix, meta=scipy.sparse.csr_array(VALUES))):
        with pytest.raises(ValueError, match="sparse matrix is damaged"):
            blocks(data)


def test_coordinates_out_of_range_are_refused():
    sparse = pytest.importorskip("sparse")
    for matrix in (scipy.sparse.coo_array(VALUES), sparse.COO.from_numpy(VALUES)):
        matrix.coords[1][0] = 4
        for data in (matrix, lazy(matrix)):
            with pytest.raises(ValueError, match="out of range"):
                blocks(data)


def test_unsorted_and_repeated_columns_are_put_in_order_in_a_copy():
    matrix = scipy.sparse.csr_array(VALUES)
    assert matrix.has_canonical_format  # which SciPy now remembers
    matrix.indices[:4] = [3, 0, 3, 1]
    for data in (matrix, lazy(matrix, meta=scipy.sparse.csr_array(VALUES))):
        found = blocks(data)
        assert found[0].indices[:3].tolist() == [0, 1, 3]
        np.testing.assert_array_equal(scipy.sparse.vstack(found).toarray(), matrix.toarray())
    assert matrix.indices[:4].tolist() == [3, 0, 3, 1]
