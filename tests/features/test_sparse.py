"""Sparse rows give the sketch of their dense form, and are never made dense on the way."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import dask_sketch as dsk
from dask_sketch.features.space import Pilot
from dask_sketch.kernels.csr import Entries
from dask_sketch.kernels.sparse import Products, add_probed

KINDS = [{"kind": "fourier"}, {"kind": "covariance"}, {"kind": "covariance", "size": 300 * 20}]


@pytest.fixture
def rows(rng):
    dense = rng.normal(2, 1, (900, 300)) * (rng.random((900, 300)) < 0.02)
    dense[:, 7], dense[:, 9], dense[:, 11] = rng.normal(101_325, 5, 900), 0.1, 0
    return dense


def test_the_moments_of_a_sparse_pilot(rows, rng):
    weights = rng.random(len(rows))
    found = Pilot.of(scipy.sparse.csr_array(rows), weights)
    mean = np.average(rows, 0, weights)
    np.testing.assert_allclose(found.mean, mean)
    variance = np.average((rows - mean) ** 2, 0, weights)
    np.testing.assert_allclose(found.variance, variance, atol=1e-20)
    assert found.variance[9] == 0


@pytest.mark.filterwarnings("ignore:.*rounded too coarsely")
@pytest.mark.parametrize("options", KINDS)
def test_sparse_and_dense_rows_add_the_same_bits(options, rows, rng):
    features = dsk.sketch(scipy.sparse.csr_array(rows), 3, random_state=0, **options).features
    assert np.flatnonzero(features.center).tolist() == [7, 9]
    rows[5, 20], rows[6, 21], rows[7, 22], rows[8] = np.nan, 1e6, -1e30, 0
    sparse = scipy.sparse.csr_array(rows)
    lazy = da.from_array(rows, ((100, 0, 800), -1)).map_blocks(scipy.sparse.csr_array)
    for weights in (None, 10 ** rng.uniform(-2, 1, len(rows))):
        with pytest.warns(dsk.SketchWarning, match="Skipped 1 of 900"):
            found = [
                dsk.sketch(x, features=features, weights=weights) for x in (rows, sparse, lazy)
            ]
        assert found[0]._totals == found[1]._totals == found[2]._totals


def test_repeated_and_unsorted_entries_are_summed_in_a_copy(rows):
    sparse = scipy.sparse.csr_array(rows)
    expected = dsk.sketch(sparse, 3, kind="covariance")
    parts = np.repeat(sparse.data / 2, 2), np.repeat(sparse.indices, 2), 2 * sparse.indptr
    doubled = scipy.sparse.csr_array(parts, shape=rows.shape)
    assert dsk.sketch(doubled, features=expected.features)._totals == expected._totals
    assert doubled.nnz == 2 * sparse.nnz


def test_a_column_out_of_range_is_refused():
    damaged = scipy.sparse.csr_array((np.ones(3), [0, 1, 900], np.arange(4)), shape=(3, 200))
    with pytest.raises(ValueError, match="damaged"):
        dsk.sketch(damaged, 2, kind="covariance")


@pytest.mark.parametrize("options", KINDS)
def test_no_rows_are_made_dense(options, rows, monkeypatch, tmp_path):
    toarray = scipy.sparse.csr_array.toarray

    def one_row_only(self):
        assert self.shape[0] <= 1
        return toarray(self)

    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", one_row_only)
    lazy = da.from_array(rows, (300, -1)).map_blocks(scipy.sparse.csr_array)
    found = dsk.sketch(lazy, 3, checkpoint=tmp_path / "pass", **options)
    np.testing.assert_allclose(found._moments.mean, rows.mean(axis=0), atol=1e-3)


@pytest.mark.parametrize("n_probes", [15, 16, 17])
def test_long_products_of_sparse_rows_are_exact(n_probes, rng):
    rows = rng.integers(-(2**30), 2**30, (200, 6)) >> rng.integers(0, 31, (200, 6))
    probes = rng.integers(-(2**20), 2**20, (6, n_probes), np.int32)
    roots, gains = np.full(200, 2.0**19), np.full(n_probes, 2.0**-13)
    stored, sums = scipy.sparse.csr_array(rows.astype(float)), Products(6, n_probes + 1)
    add_probed(Entries.of(stored), roots, probes, gains, sums)

    right = np.column_stack([np.rint(rows @ probes * gains), roots]).astype(np.int64)
    expected = rows.T.astype(object) @ right.astype(object)  # in Python's integers
    found = sums.exact(np.s_[:], 31)
    places = enumerate(found.digits.astype(object), found.lowest)
    assert abs(expected).max() > 2**64
    assert (sum(digits << 32 * place for place, digits in places) == expected.ravel() << 31).all()
