"""Rows add the same bits whatever their type, their order in memory and their neighbours."""

import ctypes
import mmap
import sys
import tracemalloc
from functools import reduce
from operator import add

import numpy as np
import pytest

from dask_sketch.features.base import Request, class_of
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot

KINDS = ["fourier", "covariance"]


def designed(kind, rows):
    pilot = Pilot.of(rows.astype(float))
    return class_of(kind)._design(Request(kind, 2), pilot, np.random.default_rng(0))


def totals(features, rows, weights=None, keys=None, per_row=32):
    keys = np.arange(len(rows)) if keys is None else keys
    return features._accumulate(rows, weights, keys.astype(np.uint64), Sampling(per_row))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [1, 3, 8, 10, 15, 16, 21, 48, 70])
def test_types_and_orders(kind, d, rng):
    rows = rng.integers(0, 128, (333, d))
    features = designed(kind, rows)
    expected = totals(features, rows.astype(float))
    for dtype in ["u1", "i1", "u2", "i2", "i4", "u4", "i8", "f2", "f4", ">f4"]:
        typed = rows.astype(dtype)
        inner = np.asfortranarray(np.pad(typed, ((3, 4), (0, 0))))[3:-4]
        for form in typed, np.asfortranarray(typed), inner, np.repeat(typed, 2, axis=1)[:, ::2]:
            assert totals(features, form) == expected
    moments = expected.moments(features.space)
    np.testing.assert_allclose(moments.mean, rows.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(moments.variance, rows.var(axis=0), rtol=1e-5)


@pytest.mark.parametrize("d", [3, 20, 70])
def test_blanks_depend_on_the_row_alone(d, rng):
    rows, weights, keys = rng.normal(size=(4000, d)), rng.uniform(1, 2, 4000), np.arange(4000)
    features = designed("fourier", rows)
    sampling = Sampling(1, enough=features.operator.width / 4)
    rows[::97, 0] = np.nan

    def of(at, form=np.asarray):
        return features._accumulate(form(rows[at]), weights[at], at.astype("u8"), sampling)

    whole = of(keys)
    assert whole == of(keys, np.asfortranarray)
    assert whole == reduce(add, map(of, np.array_split(rng.permutation(keys), 23)))
    drawn = whole.mass.to_floats()[:: features.operator.width].sum()
    assert drawn == pytest.approx(whole.weight.to_floats()[0] / 4, rel=0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "i4"])
def test_the_whole_range_of_an_integer(kind, dtype, rng):
    rows = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (200, 5), dtype, endpoint=True)
    features = designed(kind, rows)
    assert totals(features, rows) == totals(features, rows.astype(float))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "per_row"), [("fourier", None), ("fourier", 16), ("covariance", 1)]
)
@pytest.mark.parametrize("d", [3, 10, 20, 70])
@pytest.mark.parametrize("weighted", [False, True])
def test_gaps_and_far_rows_leave_their_neighbours_alone(kind, per_row, d, weighted, rng):
    rows = rng.normal(size=(300, d))
    features, weights = designed(kind, rows), rng.uniform(0.3, 2, 300) if weighted else None
    rows[[0, 17, 18, 150, 299], [0, d - 1, 1, 0, d - 1]] = np.nan, np.inf, np.nan, -np.inf, np.nan
    rows[[5, 131, 298], 1] = 40, -5000, 1e7
    found = totals(features, rows, weights, per_row=per_row)
    assert totals(features, np.asfortranarray(rows), weights, per_row=per_row) == found
    pieces = np.array_split(rng.permutation(300), 23)
    parts = (
        totals(features, rows[at], None if weights is None else weights[at], at, per_row)
        for at in pieces
    )
    assert reduce(add, parts) == found
    good = np.isfinite(rows).all(axis=1)
    shares = None if weights is None else weights[good]
    assert (found.n_rows, found.n_skipped) == (295, 5)
    mean = np.average(rows[good], 0, shares)
    np.testing.assert_allclose(found.moments(features.space).mean, mean, rtol=1e-4, atol=0.05)
    if per_row != 16:
        near = good & (np.abs(rows[:, 1]) < 100)
        shares = None if weights is None else weights[near]
        rows[~near] = np.nan
        values = features._values(totals(features, rows, weights, per_row=per_row))
        expected = np.average(features.transform(rows[near]), 0, shares)
        np.testing.assert_allclose(values, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="it calls mprotect")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 3), (32, 3), (37, 10), (128, 17), (131, 40), (20, 70)])
def test_nothing_is_read_past_the_rows(kind, shape, rng):
    """The page that follows the rows cannot be read, so a vector too many would crash."""
    rows, size = rng.integers(0, 256, shape, np.uint8), 4 * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, size + mmap.PAGESIZE), np.uint8)
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + size), 1, 0) == 0
    features = designed(kind, rng.integers(0, 256, (50, shape[1])))
    for order in "CF":
        last = memory[size - rows.size : size].reshape(shape, order=order)
        last[:] = rows
        assert totals(features, last) == totals(features, rows)


@pytest.mark.parametrize("kind", KINDS)
def test_bands_of_integers_are_not_copied(kind, rng):
    rows = rng.integers(0, 4000, (40, 50_000), np.uint16).T
    features = designed(kind, rows[:500])
    totals(features, rows[:200])
    tracemalloc.start()
    totals(features, rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 2


@pytest.mark.parametrize("kind", ["fourier", "quadratic", "covariance"])
def test_many_far_rows_overflow_nothing(kind, rng):
    features, n = designed(kind, rng.normal(size=(500, 1))), 2**21
    far = np.full((1, 1), 2800.0 if kind != "covariance" else 15.0)  # just inside the fast path
    found = totals(features, np.repeat(far, n, axis=0), per_row=1)
    assert found.columns == totals(features, far).columns.times(n)
