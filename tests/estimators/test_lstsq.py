import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import dask_sketch as dsk
from dask_sketch.estimators import lstsq as module

N = 20_000


def best(A, b):
    return np.linalg.lstsq(A, b, rcond=1e-14)[0]


def excess(A, b, x):
    return np.linalg.norm(A @ x - b, axis=0) / np.linalg.norm(A @ best(A, b) - b, axis=0) - 1


@pytest.fixture(params=["second pass", "iteration"])
def either_method(request, monkeypatch):
    monkeypatch.setattr(module, "_DENSE_WORK", 0 if request.param == "iteration" else 10**9)


def test_ill_conditioned_columns(rng, either_method):
    left, right = (np.linalg.qr(rng.normal(size=(n, 30)))[0] for n in (N, 30))
    A = left * np.logspace(0, -8, 30) @ right
    b = A @ rng.normal(size=(30, 2)) + 1e-3 * rng.normal(size=(N, 2))
    lazy = da.from_array(A, ((0, 5000, 15_000), (10, 20)))
    assert (excess(A, b, dsk.lstsq(lazy, b, random_state=0)) < 0.05).all()
    x = dsk.lstsq(lazy, b, precondition=True, random_state=0)
    assert (abs(excess(A, b, x)) < 1e-10).all()
    assert np.linalg.norm(x - best(A, b)) < 1e-6 * np.linalg.norm(x)


@pytest.mark.parametrize("error", [0.05, 0.01])
def test_rows_that_alone_fix_a_coefficient(rng, error):
    A, b = scipy.sparse.eye_array(N, 100, format="csr"), rng.normal(size=N)
    b[:100] = 1e6
    for seed in range(10):
        x = dsk.lstsq(A, b, error=error, random_state=seed)
        assert np.linalg.norm(A @ x - b) < (1 + error) * np.linalg.norm(b[100:])


def test_one_pass_then_two_whatever_the_chunks(rng):
    A, b, reads = rng.normal(size=(N, 5)), rng.normal(size=N), []
    lazy = da.from_array(A, (N // 4, 5)).map_blocks(lambda x: reads.append(1) or x, meta=A[:0])
    np.testing.assert_allclose(dsk.lstsq(lazy, b, random_state=1), dsk.lstsq(A, b, random_state=1))
    assert len(reads) == 4
    dsk.lstsq(lazy, b, precondition=True)
    assert len(reads) == 12


def test_dependent_zero_and_badly_scaled_columns(rng, either_method):
    A, b = rng.normal(size=(N, 3)), rng.normal(size=N)
    wide = np.c_[A, 3 * A[:, 0], np.zeros(N)]
    solved = dsk.lstsq(wide, b, precondition=True, random_state=0)
    np.testing.assert_allclose(solved, best(wide, b), atol=1e-12)
    units = np.array([1e-20, 1, 1e20])
    np.testing.assert_allclose(dsk.lstsq(A * units, b, precondition=True) * units, best(A, b))
    assert not dsk.lstsq(0 * A, b, precondition=True).any()
    assert not dsk.lstsq(A, 0 * b, precondition=True).any()


@pytest.mark.parametrize("n_rows", [2, 50])
def test_short_data_is_solved_exactly(rng, n_rows):
    A, b = rng.integers(9, size=(n_rows, 4)), rng.normal(size=n_rows)
    np.testing.assert_allclose(dsk.lstsq(da.from_array(A, 20), b.tolist()), best(A, b))


def test_every_container(rng, tmp_path):
    A, b = rng.normal(size=(3000, 3)), rng.normal(size=(3000, 2))
    frame = pd.DataFrame(A).assign(y=b[:, 0])
    dd.from_pandas(frame.rename(columns=str), 6).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    cube = xr.DataArray(A.reshape(30, 100, 3), dims=("t", "x", "band"))
    target = xr.DataArray(b.reshape(30, 100, 2), dims=("t", "x", "kind")).T
    for data, right, dims, expected in [
        (frame, "y", None, b[:, 0]),
        (lazy, "y", None, b[:, 0]),
        (lazy[["0", "1", "2"]], lazy[["y"]], None, b[:, :1]),
        (scipy.sparse.csr_array(A), b, None, b),
        (cube.chunk(t=7), target, ("t", "x"), b),
        (cube, target[0], ("t", "x"), b[:, 0]),
    ]:
        x = dsk.lstsq(data, right, precondition=True, sample_dims=dims)
        np.testing.assert_allclose(x, best(A, expected), strict=True)


def test_bad_input_is_refused():
    A, b = np.ones((N, 2)), np.ones(N)
    gap = np.r_[np.nan, b[1:]]
    for data, right, message in [
        (A * gap[:, None], b, "A holds NaN"),
        (A, gap, "b holds NaN"),
        (A, np.ma.masked_array(b, np.isnan(gap)), "masked"),
        (A, b[1:], "one value for each row"),
        (A, A[1:], "b has 19,999 rows"),
        (A, b * 1j, "Complex"),
        (A[:0], b[:0], "no rows"),
        (pd.DataFrame({"x": b}), "y", "Name one of 'x'"),
        (da.ones((10**7, 10**4), chunks=(10**6, -1)), da.ones(10**7), "larger error"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsk.lstsq(data, right)
