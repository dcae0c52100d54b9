import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import xarray as xr
from scipy.spatial.distance import pdist
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk
from dask_sketch.embed.distortion import components_for
from dask_sketch.embed.maps import HadamardMap

SAFE = ["gaussian", "sign", "orthogonal", "sparse", "hadamard"]
METHODS = [*SAFE, "hashing"]
quiet = pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


def fitted(method, rows, size=37):
    return dsk.RandomProjection(size, method=method, random_state=0).fit(rows)


@pytest.mark.parametrize("method", SAFE)
def test_automatic_size_keeps_every_distance(method, rng):
    dense = rng.normal(size=(100, 1100)) + 1e6
    sparse = scipy.sparse.random_array((100, 1100), density=0.01, rng=rng)
    for rows in (dense, sparse, np.eye(100, 1100)):
        model = dsk.RandomProjection(eps=0.3, method=method, random_state=0)
        after = pdist(model.fit_transform(rows), "sqeuclidean")
        before = pdist(rows.toarray() if rows is sparse else rows, "sqeuclidean")
        assert model.n_components_ < 600
        assert np.abs(after / before - 1).max() < 0.3


def test_automatic_size_is_the_least_that_is_safe():
    size = components_for(1000, 0.1)
    law = scipy.stats.chi2(np.array([size - 1, size]), scale=1 / np.array([size - 1, size]))
    short, enough = 499_500 * (law.cdf(0.9) + law.sf(1.1))
    assert enough <= 0.01 < short


def test_no_reduction_is_said_and_changes_nothing(rng):
    rows = rng.normal(size=(50, 20))
    with pytest.warns(dsk.SketchWarning, match="no reduction from 20 columns"):
        model = dsk.RandomProjection().fit(rows)
    assert (model.method_, model.n_components_) == ("identity", 20)
    np.testing.assert_array_equal(model.transform(rows), rows)


@quiet
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("method", METHODS)
def test_a_row_has_the_same_bits_in_any_company(method, dtype, rng):
    rows = (rng.normal(size=(270, 301)) * (rng.random((270, 301)) < 0.5)).astype(dtype)
    model = fitted(method, rows)
    whole = model.transform(rows)
    assert whole.dtype == dtype
    np.testing.assert_allclose(whole, rows @ model.transform(np.eye(301)), atol=1e-4)
    for other in (
        model.transform(da.from_array(rows, (101, 100))).compute(),
        model.transform(scipy.sparse.coo_matrix(rows)),
        model.transform(da.from_array(rows, (99, -1)).map_blocks(scipy.sparse.csr_array)).compute(),
        pickle.loads(pickle.dumps(model)).transform(np.asfortranarray(rows[::-1]))[::-1],
    ):
        np.testing.assert_array_equal(other, whole)
    np.testing.assert_array_equal(model.transform(rows[7:8]), whole[7:8])


def test_workers_give_the_same_rows(client, rng):
    rows = rng.normal(size=(40, 100))
    model = fitted("hadamard", rows)
    lazy = model.transform(da.from_array(rows, (7, -1)))
    np.testing.assert_array_equal(lazy.compute(), model.transform(rows))


@quiet
def test_each_matrix_is_what_its_name_says():
    eye = np.eye(400)
    matrix = {method: fitted(method, eye, 100).transform(eye) for method in METHODS}
    assert scipy.stats.kstest(10 * matrix["gaussian"].ravel(), "norm").pvalue > 0.01
    assert set(matrix["sign"].ravel()) == {-0.1, 0.1}
    orthogonal = matrix["orthogonal"]
    np.testing.assert_allclose(orthogonal.T @ orthogonal, 4 * np.eye(100), atol=1e-12)
    assert set(np.count_nonzero(matrix["sparse"], axis=1)) == {16}
    assert set(matrix["sparse"].ravel()) == {-0.25, 0, 0.25}
    assert set(np.abs(matrix["hashing"]).sum(axis=1)) == {1}


def test_hadamard_against_the_full_matrices():
    mapping = HadamardMap(3, 50, 90)
    (first, second), picks = mapping._parts
    h = scipy.linalg.hadamard(64) / 8
    full = np.hstack([(a[:, None] * h * b) @ h for a, b in zip(first, second, strict=True)])
    np.testing.assert_allclose(mapping(np.eye(50)), full[:50, picks] * (64 / 90) ** 0.5, atol=1e-12)


def test_a_million_columns_need_no_matrix(rng):
    rows = scipy.sparse.random_array((6, 10**6), density=1e-4, rng=rng, format="csr")
    for method in ("auto", "gaussian", "hadamard"):
        model = fitted(method, rows, 2048)
        assert model.distortion(rows).worst < 0.2
        assert len(pickle.dumps(model)) < 2000
    with pytest.raises(ValueError, match=r"stores its matrix.*hadamard"):
        fitted("orthogonal", rows, 2048)


def test_containers_come_back_and_lazy_ones_stay_lazy(rng):
    values = rng.normal(size=(30, 40))
    frame = pd.DataFrame(values, np.arange(30) * 2, [f"c{i}" for i in range(40)])
    cube = xr.DataArray(values.reshape(30, 5, 8), {"time": frame.index}, ("time", "y", "x"))
    expected = fitted("auto", values, 4).transform(values)
    result = fitted("auto", frame, 4).transform(frame[frame.columns[::-1]])
    assert result.index.equals(frame.index)
    np.testing.assert_array_equal(result, expected)
    inputs = da.from_array(values, 7), dd.from_pandas(frame, 3), cube.chunk(time=4)
    with dask.config.set(scheduler=refuse):
        results = [fitted("auto", data, 4).transform(data) for data in inputs]
    for data, result in zip(inputs, results, strict=True):
        assert type(result) is type(data)
        np.testing.assert_array_equal(result.compute(), expected)


def test_automatic_size_counts_rows_of_unknown_number(rng):
    frame = dd.from_pandas(pd.DataFrame(rng.normal(size=(30, 200))), 3)
    assert dsk.RandomProjection(eps=0.6).fit(frame).n_components_ == components_for(30, 0.6)


@quiet
@pytest.mark.parametrize("method", METHODS)
def test_missing_values_spoil_only_their_row(method, rng):
    rows = rng.normal(size=(5, 60))
    rows[1, 3], rows[3, 59] = np.nan, np.inf
    result = fitted(method, rows).transform(rows)
    assert np.isnan(result[[1, 3]]).all()
    assert np.isfinite(result[[0, 2, 4]]).all()


def test_a_column_that_is_always_missing_is_pointed_out():
    rows = np.ones((5, 60)) * np.r_[np.nan, np.ones(59)]
    with pytest.warns(dsk.SketchWarning, match="fill them with 0"):
        fitted("auto", rows).transform(rows)


def test_distortion_report_holds_the_true_ratios(rng):
    rows = rng.normal(size=(30, 200))
    model = fitted("auto", rows)
    true = pdist(model.transform(rows), "sqeuclidean") / pdist(rows, "sqeuclidean")
    report = model.distortion(da.from_array(rows, 11))
    np.testing.assert_allclose(np.sort(report.ratios), np.sort(true))
    assert report.worst == pytest.approx(np.abs(true - 1).max())
    assert report.within == np.mean(np.abs(true - 1) <= 0.1)
    assert "435 pairs" in repr(report)
    with pytest.raises(ValueError, match="no two different rows"):
        model.distortion(np.ones((4, 200)))


@pytest.mark.filterwarnings("error")
def test_hashing_warns_of_spiky_rows_only(rng):
    fitted("hashing", rng.normal(size=(50, 4000)), 1000)
    for rows in (scipy.sparse.eye_array(50, 4000), np.eye(50, 4000) + 1):
        with pytest.warns(dsk.SketchWarning, match=r'too spiky.*method="sparse"'):
            fitted("hashing", rows, 1000)


@quiet
def test_hashing_can_stay_sparse(rng):
    rows = scipy.sparse.random_array((20, 500), density=0.1, rng=rng, format="csr")
    model = dsk.RandomProjection(37, method="hashing", dense_output=False, random_state=0)
    lazy = model.fit(rows).transform(da.from_array(rows.toarray(), (6, -1)))
    for result in (model.transform(rows), lazy.compute()):
        np.testing.assert_allclose(result.toarray(), fitted("hashing", rows).transform(rows))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": 0}, r"eps must lie in \(0, 1\)"),
        ({"eps": float("nan")}, "eps must lie"),
        ({"n_components": 0}, "at least 1"),
        ({"n_components": "many"}, "whole number"),
        ({"method": "fast"}, "must be one of"),
        ({"dense_output": False}, "needs method"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dsk.RandomProjection(**options).fit(np.eye(3))


@pytest.mark.slow
@quiet
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "model",
    [
        dsk.RandomProjection(),
        dsk.RandomProjection(2),
        dsk.RandomFourier(9),
        dsk.TensorSketch(8),
        dsk.TokenHasher(),
        dsk.MinHash(8),
        dsk.SimHash(40),
    ],
    ids=repr,
)
def test_scikit_learn_checks(model):
    assert all(check["status"] != "failed" for check in check_estimator(model))
