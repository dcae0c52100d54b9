import warnings
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dask_sketch as dsk


def reference(features, rows, weights=None):
    angles = (rows.astype(float) - features.center) @ features.matrix()
    return np.average(np.exp(1j * angles), axis=0, weights=weights)


@pytest.mark.parametrize("operator", ["dense", "r3", "gr2", "fastfood"])
@pytest.mark.parametrize("d", [1, 3, 16, 40, 784])
def test_values_are_the_mean_feature(operator, d, rng):
    rows = 101325 + 5 * rng.normal(size=(300, d))
    sketch = dsk.sketch(rows, 3, operator=operator, size=203, subsample=None, random_state=0)
    assert sketch.values.shape == (203,)
    assert sketch.n_samples == 300
    np.testing.assert_allclose(sketch.values, reference(sketch.features, rows), atol=1e-5)
    np.testing.assert_allclose(sketch.values, sketch.features.transform(rows).mean(0), atol=1e-5)


@pytest.mark.parametrize("radii", ["multiscale", "gaussian", "adapted"])
def test_quantized_values_are_mean_signs(radii, blobs):
    rows = blobs[0]
    sketch = dsk.sketch(rows, 4, kind="quantized", radii=radii, size=100, random_state=0)
    features = sketch.features
    angles = (rows - features.center) @ features.matrix() + features.dither
    expected = (np.sign(np.cos(angles)) + 1j * np.sign(np.sin(angles))).mean(0) / np.sqrt(2)
    np.testing.assert_allclose(sketch.values, expected, atol=5 / len(rows))


DTYPES = ["f2", "f4", "f8", ">f4", "g", "i1", "u2", ">i4", "i8", "?"]


def cuts(draw, length):
    points = sorted(draw(st.lists(st.integers(0, length), max_size=4)))
    return tuple(np.diff([0, *points, length]).tolist())


@pytest.mark.slow
@given(st.data(), st.integers(2, 70), st.integers(1, 70), st.integers(0, 99))
def test_any_shape_chunking_dtype_and_gaps(data, n, d, seed):
    rng = np.random.default_rng(seed)
    dtype = np.dtype(data.draw(st.sampled_from(DTYPES)))
    rows = rng.integers(0, 50, (n, d)).astype(dtype, order=data.draw(st.sampled_from("CF")))
    good = np.ones(n, bool)
    if dtype.kind == "f":
        good[1:] = rng.random(n - 1) < 0.8
        rows[~good, rng.integers(d)] = data.draw(st.sampled_from([np.nan, np.inf, -np.inf]))
    weights = rng.random(n) * 10.0 ** data.draw(st.integers(-30, 30)) if seed % 2 else None
    lazy = da.from_array(rows, (cuts(data.draw, n), data.draw(st.integers(1, d))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sketch = dsk.sketch(lazy, 2, size=40, weights=weights, random_state=seed)
        assert len(caught) == (not good.all())
        assert dsk.sketch(rows, features=sketch.features, weights=weights) == sketch
    assert (sketch.n_samples, sketch.n_skipped) == (good.sum(), n - good.sum())
    used = None if weights is None else weights[good]
    np.testing.assert_allclose(
        sketch.values, reference(sketch.features, rows[good], used), atol=1e-4
    )
    mean = np.average(rows[good].astype(float), axis=0, weights=used)
    np.testing.assert_allclose(sketch._moments.mean, mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["block", "uniform", "bernoulli"])
@pytest.mark.parametrize("subsample", [16, 40])
def test_subsampling_is_unbiased_and_ignores_chunking(sampling, subsample, blobs):
    rows = np.tile(blobs[0], (5, 1))  # repeated rows must not repeat their draws
    full = dsk.sketch(rows, 4, size=250, subsample=None, random_state=0)
    options = {"features": full.features, "subsample": subsample, "sampling": sampling}
    sketch = dsk.sketch(rows, **options)
    assert dsk.sketch(da.from_array(rows, (777, 2)), **options) == sketch
    expected = np.mean(sketch._characteristic()[1] - full._characteristic()[1])
    assert np.mean(np.abs(sketch.values - full.values) ** 2) == pytest.approx(expected, rel=0.4)


def test_parts_subsampled_at_different_rates_merge_by_their_rows(rng):
    many, few = rng.normal(size=(90_000, 2)), rng.normal(size=(10_000, 2)) + 4
    whole = dsk.sketch(np.vstack([many, few]), 2, size=320, subsample=None, random_state=0)
    merged = dsk.sketch(many, features=whole.features, subsample=16) + dsk.sketch(
        few, features=whole.features, subsample=None
    )
    assert np.abs(merged.values - whole.values).max() < 0.06


def test_parts_add_and_subtract_exactly(blobs):
    rows = blobs[0].copy()
    rows[[5, 4000]] *= [[1e6], [1e30]]  # far rows take another path
    features = dsk.sketch(blobs[0], 4).features
    whole, a, b = (dsk.sketch(x, features=features) for x in (rows, rows[:999], rows[999:]))
    assert a + b == whole == dsk.merge([b, a]) == sum([a, b])
    assert (a + b) - b == a
    np.testing.assert_array_equal(((a + b) - b).values, a.values)
    np.testing.assert_allclose(whole._moments.variance, rows.var(axis=0), rtol=1e-5)
    with pytest.raises(ValueError, match="does not hold"):
        a - b
    with pytest.raises(ValueError, match="different feature maps"):
        a + dsk.sketch(rows, 4)
    with pytest.raises(ValueError, match="read-only"):
        a.values[0] = 0
    assert "999 rows × 5 columns" in repr(a)


def test_every_container_and_scheduler_gives_one_sketch(blobs, client, tmp_path):
    rows = blobs[0]
    expected = dsk.sketch(rows, 4, subsample=None)
    stored = zarr.create_array(tmp_path / "x.zarr", data=rows, chunks=(700, 2))
    lazy = da.from_array(rows, (500, 3))
    sparse = da.from_array(rows, (500, 5)).map_blocks(scipy.sparse.csr_array)
    inputs = [stored, tmp_path / "x.zarr", lazy[lazy[:, 0] < 1e9], sparse, rows.tolist()]
    for data in [*inputs, scipy.sparse.csc_matrix(rows), np.ma.masked_invalid(rows)]:
        assert dsk.sketch(data, features=expected.features) == expected
    with dask.config.set(scheduler="sync"):
        assert dsk.sketch(lazy, features=expected.features) == expected
    assert dsk.sketch(stored, 4).n_samples == len(rows)


def test_lazy_sketches_share_one_read(blobs):
    reads = []
    lazy = da.from_array(blobs[0], (600, 5)).map_blocks(
        lambda chunk: reads.append(1) or chunk, meta=np.empty((0, 0))
    )
    eager = [dsk.sketch(blobs[0], 4, kind=kind) for kind in ("fourier", "quantized")]
    both = [dsk.sketch(lazy, features=s.features, compute=False) for s in eager]
    assert not reads
    assert list(dask.compute(*both)) == eager
    assert len(reads) == 10


def test_groups_are_the_sketches_of_their_rows(blobs):
    rows = blobs[0]
    labels = np.array(["b", "a", "c"])[np.arange(len(rows)) % 3]
    groups = dsk.sketch(da.from_array(rows, (700, 5)), 4, by=labels)
    assert list(groups) == ["a", "b", "c"]
    assert groups["b"] == dsk.sketch(rows[::3], features=groups["a"].features)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "d", "options"),
    [
        ("fourier", 3, {}),
        ("fourier", 20, {"subsample": 32}),
        ("fourier", 150, {}),
        ("quadratic", 5, {}),
        ("covariance", 5, {}),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_many_groups_are_summed_together_to_the_bit(kind, d, options, weighted, rng, monkeypatch):
    monkeypatch.setattr("dask_sketch.sketching.passes._SLICE_SUMS", 2**12)
    rows, labels = rng.normal(size=(900, d)), rng.zipf(1.5, 900) % 40
    features = dsk.sketch(rows, 2, kind=kind, random_state=0).features
    rows[::50, 1], rows[3::70, 0], labels[::50] = np.nan, 1e6, 1
    weights = rng.lognormal(0, 3, 900) if weighted else None
    # A computed array keeps its blocks, each of which meets other groups in another order.
    lazy = da.from_array(rows, (300, d)) * 1

    def sketched(data, weights, **more):
        with warnings.catch_warnings(action="ignore", category=dsk.SketchWarning):
            return dsk.sketch(data, features=features, weights=weights, **options, **more)

    groups = sketched(lazy, weights, by=labels)
    assert list(groups) == np.unique(labels).tolist()
    for label in [*list(groups)[::4], 1]:
        own = labels == label
        # Rows keep their positions, which decide the features that they draw.
        alone = sketched(np.where(own[:, None], rows, np.nan), weights)
        assert groups[label].n_samples == alone.n_samples
        assert groups[label].n_skipped == (18 if label == 1 else 0)
        assert replace(groups[label]._totals, counts=0) == replace(alone._totals, counts=0)


def test_a_misleading_pilot_is_corrected(rng):
    rows = rng.normal(size=(20_000, 2))
    rows[3000:6000] += 1000  # in none of the pilot's chunks
    lazy = da.from_array(rows, (1000, 2))
    sketch = dsk.sketch(lazy, 2, random_state=0)
    assert sketch.features.space.scale[0] == pytest.approx(rows.std(), rel=0.5)
    with pytest.warns(dsk.SketchWarning, match="pilot was unlike"):
        dsk.sketch(lazy, 2, compute=False).compute()


def test_a_pilot_that_meets_only_gaps_looks_further(rng):
    rows = np.full((2000, 2), np.nan)
    rows[300:400] = rng.normal(size=(100, 2))
    with pytest.warns(dsk.SketchWarning, match="Skipped 1900 of 2000"):
        assert dsk.sketch(da.from_array(rows, (100, 2)), 2).n_samples == 100


def test_distance_tells_drift_from_noise(rng):
    first = dsk.sketch(rng.normal(size=(5000, 3)), 2, random_state=0)
    same, moved = (
        dsk.sketch(rng.normal(size=(5000, 3)) + shift, features=first.features)
        for shift in (0, 0.3)
    )
    floor = first.distance(same).noise_floor
    assert 0.4 * floor < first.distance(same) < 2 * floor < 0.5 * first.distance(moved)
    assert first.distance(first) == 0


ROWS = np.arange(20.0).reshape(10, 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ROWS[:0], {}, "no rows"),
        (da.ones((9, 2))[da.zeros(9, dtype=bool)], {}, "no rows"),
        (ROWS * np.nan, {}, "NaN"),
        (np.where(ROWS == 3, np.inf, ROWS), {"missing": "raise"}, "NaN or infinity"),
        (ROWS.astype(str), {}, "text"),
        (ROWS + 1j, {}, "Complex"),
        (ROWS[:, 0], {}, "Reshape"),
        ([[1, 2], [3]], {}, "differ in length"),
        (None, {}, "Cannot read rows"),
        ("nowhere.zarr", {}, "nowhere.zarr"),
        (ROWS, {"k": 0}, "k must be"),
        (ROWS, {"k": 10**7}, "limit"),
        (ROWS, {"size": 10**12}, "limit"),
        (ROWS, {"k": 5000, "size": 10**6}, "too much memory"),
        (da.zeros((10, 10**9), chunks=-1), {}, "limit"),
        (ROWS, {"kind": "other"}, "kind must be"),
        (ROWS, {"subsample": 0.5}, "subsample"),
        (ROWS, {"weights": -np.ones(10)}, "negative"),
        (ROWS, {"weights": np.ones(3)}, "one value for each row"),
        (ROWS, {"weights": np.zeros(10)}, "no rows"),
        (ROWS, {"sample_dims": "time"}, "xarray"),
        (ROWS, {"features": "map"}, "feature map"),
        (ROWS, {"random_state": "x"}, "random_state"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dsk.sketch(data, **options)


def test_masked_weights_and_labels_are_missing():
    masked = np.ma.masked_equal([1, 1, 2, 2, 9, 9, 9, 2, 1, 1], 9)
    with pytest.warns(dsk.SketchWarning, match="Skipped 3 of 10"):
        assert dsk.sketch(ROWS, 2, weights=masked).n_samples == 7
    with pytest.warns(dsk.SketchWarning, match="Skipped 3 of 10"):
        assert list(dsk.sketch(ROWS, 2, by=masked)) == [1, 2]
