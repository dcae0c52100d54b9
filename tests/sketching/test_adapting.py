"""What a pilot decides is checked against the whole pass."""

import logging
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dask_sketch as dsk


@pytest.fixture
def rereads(caplog):
    """Gives the number of further reads so far."""
    caplog.set_level(logging.INFO, "dask_sketch")
    return lambda: sum("Sketching again" in record.message for record in caplog.records)


def seasonal(rng):
    """The strongest mode lies in cells that are hidden in the first, middle and last chunks."""
    values = rng.normal(size=(600, 4, 5))
    values[:, 3] += 10 * rng.normal(size=(600, 1))
    values[np.r_[:30, 270:330, 570:600], 3] = np.nan
    values[:, 0, 0] = np.nan
    return xr.DataArray(values, dims=("time", "y", "x")).chunk(time=30)


def test_cells_that_are_empty_only_in_the_pilot_are_used(rng, rereads):
    cube = seasonal(rng)
    with pytest.warns(dsk.SketchWarning, match="Skipped 120 of 600"):
        model = dsk.PCA(1).fit(cube)
    flat = cube.values.reshape(600, -1)[:, 1:]
    expected = np.linalg.eigvalsh(np.cov(flat[np.isfinite(flat).all(axis=1)].T))[-1]
    assert model.explained_variance_[0] == pytest.approx(expected, rel=1e-4)
    assert model.n_features_in_ == 19 and rereads() == 1


def test_a_mask_that_cannot_be_corrected_is_reported(rng):
    cube = seasonal(rng)
    with pytest.warns(dsk.SketchWarning, match="Left out 5 column"):
        dsk.sketch(cube, 2, compute=False).compute()
    winter = dsk.sketch(cube[:30], 2)
    with pytest.warns(dsk.SketchWarning, match="Left out 5 column"):
        dsk.sketch(cube, features=winter.features)


def test_a_checkpoint_remembers_that_the_mask_was_wrong(rng, tmp_path):
    cube, broken = seasonal(rng), [True]
    cube[330:, 3] = np.nan

    def read(block, block_id=None):
        if block_id[0] == 15 and broken:
            raise OSError("went away")
        return block

    cube = cube.copy(data=cube.data.map_blocks(read, meta=cube.data._meta))
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="went away"):
        dsk.sketch(cube, 2, checkpoint=tmp_path / "c")
    broken.clear()
    with pytest.warns(dsk.SketchWarning, match="Skipped"):
        assert dsk.sketch(cube, 2, checkpoint=tmp_path / "c").features.n_columns == 19


def test_only_columns_that_are_empty_throughout_are_named(rng):
    import dask.dataframe as dd

    table = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "late", "empty"])
    table["empty"] = np.nan
    table.loc[~table.index.isin(range(20, 60)), "late"] = np.nan
    with pytest.warns(dsk.SketchWarning) as said:
        assert dsk.sketch(dd.from_pandas(table, 20), 2).n_samples == 40
    assert [str(w.message) for w in said if "Left out" in str(w.message)] == [
        "Left out columns that hold no values: 'empty'."
    ]


@pytest.mark.slow
@given(st.integers(0, 2**32), st.integers(1, 40), st.sampled_from(["stored", "sorted", "shuffled"]))
def test_chunks_and_order_never_change_the_rows_and_columns_used(seed, chunk, order):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(120, 6))
    for column in values.T[1:]:  # land, a season, a single value, or scattered gaps
        start, stop = np.sort(rng.integers(120, size=2))
        gaps = [slice(0), slice(None), slice(start, stop), np.arange(120) != start]
        column[[*gaps, rng.random(120) < 0.1][rng.choice(5, p=[0.3, 0.2, 0.3, 0.1, 0.1])]] = np.nan
    keep = np.isfinite(values).any(axis=0)
    used = values[np.isfinite(values[:, keep]).all(axis=1)][:, keep]
    if order != "stored":
        keys = rng.random(120) if order == "shuffled" else np.isnan(values) @ 2 ** np.arange(6)
        values = values[np.argsort(keys)]
    cube = xr.DataArray(values, dims=("time", "cell")).chunk(time=chunk + 3)
    with warnings.catch_warnings(action="ignore", category=dsk.SketchWarning):
        if not len(used):
            with pytest.raises(ValueError, match='no rows.*missing="available"'):
                dsk.sketch(cube, 1, kind="covariance")
            return
        sketch = dsk.sketch(cube, 1, kind="covariance")
    found = sketch.features.layout.keep
    np.testing.assert_array_equal(np.ones(6, bool) if found is None else found, keep)
    assert sketch.n_samples == len(used)
    np.testing.assert_allclose(sketch._moments.mean, used.mean(axis=0), atol=1e-4)


def frequency(sketch):
    """The median length of a frequency, in the data's units."""
    return np.median(np.linalg.norm(sketch.features.matrix(), axis=0))


def test_sorted_clusters_get_the_frequencies_of_shuffled_ones(rng, rereads):
    along = np.repeat(np.linspace(0, 3, 60), 200)
    rows = 200 * np.column_stack([np.cos(along), np.sin(along)]) + rng.normal(size=(12_000, 2))
    shuffled = dsk.sketch(da.from_array(rng.permutation(rows), (200, 2)), 60, random_state=0)
    assert not rereads()
    ordered = dsk.sketch(da.from_array(rows, (200, 2)), 60, random_state=0)
    assert rereads() == 1
    assert frequency(ordered) == pytest.approx(frequency(shuffled), rel=0.25)


def test_a_batch_outside_the_pilot_s_basis_is_resolved(rng, rereads):
    rows = rng.normal(size=(20_000, 128))
    rows[3000:3500] += (shift := 1.5 * rng.normal(size=128))
    dsk.sketch(da.from_array(rng.permutation(rows), (500, 128)), 2, random_state=0)
    assert not rereads()
    sketch = dsk.sketch(da.from_array(rows, (500, 128)), 2, random_state=0)
    found = dsk.KMeans(2, random_state=0).fit(sketch).cluster_centers_[1]
    assert np.linalg.norm(found - shift) < 0.25 * np.linalg.norm(shift)


def test_standardizing_uses_the_spread_of_all_the_rows(rng):
    rows = rng.normal(size=(20_000, 12))
    rows[3000:6000, 0] *= 5
    sketch = dsk.sketch(da.from_array(rows, (1000, 12)), 2, standardize=True)
    np.testing.assert_allclose(sketch.features.space.scale, rows.std(axis=0), rtol=1e-3)


def test_subsampling_follows_the_true_number_of_rows(rng, monkeypatch):
    monkeypatch.setattr("dask_sketch.features.design.ROWS_PER_FEATURE", 4000)
    monkeypatch.setattr("dask_sketch.features.design._CHEAP", 0)
    rows = da.from_array(rng.normal(size=(60_000, 2)), (1000, 2))
    wanted = np.isin(np.arange(60_000) // 1000, [0, 30, 59]) | (np.arange(60_000) % 100 == 0)
    sketch = dsk.sketch(rows[da.from_array(wanted, 1000)], 2)
    assert sketch._rows_per_feature.min() == pytest.approx(wanted.sum())


@pytest.fixture
def rare(rng, monkeypatch):
    """Rows of which five lie far away, and subsampling as for far more of them."""
    monkeypatch.setattr("dask_sketch.features.design.ROWS_PER_FEATURE", 2000)
    monkeypatch.setattr("dask_sketch.features.design._CHEAP", 0)
    rows = 8 * np.eye(3, 6)[rng.integers(3, size=50_000)] + rng.normal(size=(50_000, 6))
    rows[[7001, 12_002, 18_003, 33_004, 41_005], 5] += 150
    return da.from_array(rows, (2500, 6))


def test_rare_far_rows_are_not_lost_to_subsampling(rare, rereads):
    assert dsk.sketch(rare[:7000], 4)._rows_per_feature.max() < 4000 and not rereads()
    sketch = dsk.sketch(rare, 4, random_state=0)
    assert dsk.KMeans(4, random_state=0).fit(sketch).cluster_centers_[3, 5] == pytest.approx(
        150, abs=5
    )


def test_rare_far_rows_that_cost_too_much_to_find_are_reported(rare, monkeypatch):
    with pytest.warns(dsk.SketchWarning, match="few far rows"):
        dsk.sketch(rare, 4, compute=False).compute()
    monkeypatch.setattr("dask_sketch.sketching.plain._MOST_UNASKED", 1e6)
    with pytest.warns(dsk.SketchWarning, match="few far rows"):
        dsk.sketch(rare, 4)


def test_probes_are_aimed_again_at_a_batch_that_the_pilot_missed(rng, rereads):
    rows = rng.normal(size=(8000, 300))
    rows[2000:2400] += rng.normal(size=(400, 3)) @ rng.normal(size=(3, 300))
    model = dsk.PCA(3, method="nystrom", random_state=0)
    model.fit(da.from_array(rng.permutation(rows), (400, 300)))
    assert not rereads()
    model.fit(da.from_array(rows, (400, 300)))
    expected = np.linalg.eigvalsh(np.cov(rows.T))[:-4:-1]
    np.testing.assert_allclose(model.explained_variance_, expected, rtol=0.02)


@pytest.mark.parametrize("dense", [True, False])
def test_spiky_rows_past_the_first_chunk_are_reported(rng, dense):
    rows = rng.normal(size=(600, 2000))
    rows[400:, 7] = 100
    lazy = da.from_array(rows, (200, 2000))
    model = dsk.RandomProjection(64, eps=0.3, method="hashing", dense_output=dense).fit(lazy)
    with pytest.warns(dsk.SketchWarning, match="too spiky"):
        model.transform(lazy).compute()
