from fractions import Fraction
from functools import reduce
from operator import add

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_sketch as dsk
from dask_sketch.features.nystrom import Probes
from dask_sketch.kernels import int16, products

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")
MAPS = {
    "whole": {"kind": "covariance"},
    "nystrom": {"kind": "covariance", "size": 4 * 12},
    "quadratic": {"kind": "quadratic"},
}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    return rng.normal(size=(500, 12)) @ rng.normal(size=(12, 12)) * np.geomspace(1, 30, 12) + 1e3


@pytest.fixture(scope="module", params=MAPS)
def features(request, rows):
    return dsk.sketch(rows, 2, random_state=0, **MAPS[request.param]).features


def test_products_are_exact_past_float64(rng):
    matrix = np.rint(rng.normal(size=(300, 4)) * [2.0**10, 2.0**37, 2.0**22, 2.0**30])
    whole = matrix.astype(np.int64).astype(object)
    squares = np.sum(matrix**2, axis=0)
    limbs = products.Limbs.split(matrix, squares)
    outer, diagonal = products.Accumulator(4, 4), products.Accumulator(4)
    outer.add_product(limbs, limbs)
    diagonal.add_squares(limbs, squares)
    for found, expected in (outer, whole.T @ whole), (diagonal, np.sum(whole**2, axis=0)):
        exact = found.exact(..., 0)
        places = enumerate(exact.digits.astype(object), exact.lowest)
        total = sum(digits * Fraction(2) ** (32 * place) for place, digits in places)
        assert total.tolist() == expected.ravel().tolist()


@pytest.mark.parametrize("weighted", [False, True])
def test_values_are_the_mean_feature(features, rows, weighted, rng):
    weights = np.exp(3 * rng.normal(size=len(rows))) if weighted else None
    found = dsk.sketch(rows, features=features, weights=weights)
    expected = np.average(features.transform(rows), axis=0, weights=weights)
    np.testing.assert_allclose(found.values, expected, atol=1e-4)
    mean = np.average(rows, axis=0, weights=weights)
    np.testing.assert_allclose(found._moments.mean, mean, rtol=1e-6)
    variance = np.average((rows - mean) ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(found._moments.variance, variance, rtol=1e-4)


def test_matrix_gives_the_features(features, rows):
    offsets = rows[:5] - features.center
    projected, found = offsets @ features.matrix(), features.transform(rows[:5])
    if features.kind == "quadratic":
        np.testing.assert_allclose(found, projected**2, atol=1e-4)
        return
    outer = np.einsum("ni,nj->nij", offsets / features.space.spread, projected)
    expected = outer[:, *np.triu_indices(12)] if features.probes is None else outer.reshape(5, -1)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rounded too coarsely")
@settings(max_examples=8)
@given(seed=st.integers(0, 2**20), chunk=st.integers(20, 120), far=st.integers(0, 100))
def test_no_chunking_or_subtraction_leaves_a_trace(features, rows, seed, chunk, far):
    rng = np.random.default_rng(seed)
    data = rows[:120].copy()
    data[rng.integers(120, size=4), rng.integers(12, size=4)] = [10.0**far, 3e5, np.nan, -np.inf]
    weights = 10 ** rng.uniform(-3, 3, 120) * (rng.random(120) < 0.9)
    whole = dsk.sketch(data, features=features, weights=weights)
    assert dsk.sketch(da.from_array(data, (chunk, 5)), features=features, weights=weights) == whole
    first, last = (
        dsk.sketch(data[part], features=features, weights=weights[part])
        for part in (slice(50), slice(50, None))
    )
    assert whole - first == last


@pytest.mark.filterwarnings("ignore:.*rounded too coarsely")
@pytest.mark.parametrize("far", [1e4, 1e9, 1e40])
def test_far_rows_count_in_full(features, rows, far):
    data = rows.copy()
    data[3] += far * np.arange(12)
    expected = features.transform(data).mean(axis=0) if far < 1e30 else None
    found = dsk.sketch(data, features=features)
    assert (found.n_samples, found.n_skipped) == (500, 0)
    np.testing.assert_allclose(found._moments.variance[1:], data.var(axis=0)[1:], rtol=1e-4)
    if expected is not None:
        np.testing.assert_allclose(found.values, expected, atol=1e-5 * np.abs(expected).max())


def test_long_chunks_are_summed_in_runs(rows, monkeypatch):
    expected = dsk.sketch(rows, kind="covariance")
    monkeypatch.setattr(products, "MAX_ROWS", 16)
    monkeypatch.setattr(products, "MAX_PRODUCTS", 3)
    assert dsk.sketch(rows, features=expected.features) == expected


def test_whole_numbers_are_not_rounded(rng):
    counts = rng.poisson(0.3, (400, 6)).astype(np.uint8)
    found = dsk.sketch(counts, kind="covariance")
    expected = found.features.transform(counts).mean(axis=0)
    np.testing.assert_allclose(found.values, expected, atol=1e-14)


@pytest.mark.parametrize("stray", [255, 4000, 10**6, 0.5, np.nan])
def test_the_short_cut_for_small_numbers_changes_nothing(stray, rng, monkeypatch):
    pixels = rng.integers(256, size=(5200, 130)) * (rng.random((5200, 130)) < 0.5)
    pixels[:, 0] = np.arange(5200) % 100 == 0
    features = dsk.sketch(pixels, kind="covariance").features
    assert features._small_units is not None
    assert int16.Gram(features.center).add(pixels.astype(float))
    pixels = pixels.astype(float)
    pixels[5100, 0] = stray
    monkeypatch.setattr(int16, "are_quick", lambda: True)
    quick = dsk.sketch(pixels, features=features)
    monkeypatch.setattr(int16, "are_quick", lambda: False)
    assert dsk.sketch(pixels, features=features) == quick


@pytest.mark.parametrize("size", [None, 2000])
def test_sparse_rows_groups_and_empty_chunks(size, rng):
    dense = rng.poisson(0.1, (300, 200)).astype(np.float32)
    whole = dsk.sketch(dense, 3, kind="covariance", size=size, random_state=0)
    lazy = da.from_array(dense, ((100, 0, 200), -1)).map_blocks(scipy.sparse.csr_array)
    groups = dsk.sketch(lazy, features=whole.features, by=np.arange(300) % 3)
    assert reduce(add, groups.values()) == whole


def test_saving_keeps_everything(features, rows, tmp_path):
    found = dsk.sketch(rows, features=features)
    found.save(tmp_path / "s.zarr")
    assert dsk.load(tmp_path / "s.zarr") == found


def test_sizes():
    def size(d, k=10, **options):
        return dsk.sketch(np.eye(3, d), k, **options).features.size

    assert size(30, kind="covariance") == size(30, kind="covariance", size=10**6) == 30 * 31 // 2
    assert size(100, kind="covariance", size=2050) == 2000
    assert size(2049, kind="covariance") == 64 * 2049
    assert 0.95 * 5000 < size(100, kind="quadratic") <= 5000
    with pytest.raises(ValueError, match="at least 1,000"):
        size(100, kind="covariance", size=999)
    for kind in "covariance", "quadratic":
        with pytest.raises(ValueError, match="limit of 16,777,216"):
            size(20_000, 5000, kind=kind)


def test_probes_too_long_to_be_exact_are_refused():
    with pytest.raises(ValueError, match="do not describe"):
        Probes(np.full((4, 2), 2**22, np.int32), np.full(2, 2.0**-23))
