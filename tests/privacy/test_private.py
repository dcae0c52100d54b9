"""`sketch(..., privacy=)` and the estimators, as a user meets them."""

import json
import pickle
import warnings
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import dask_sketch as dsk
from dask_sketch.privacy import noise
from tests.privacy.clustered import gaussians, kmeans_loss

KINDS = ["fourier", "quantized", "quadratic", "covariance"]
FAINT = 1e9  # an ε at which the noise is too small to see
BOX = (-30, 30)


@pytest.fixture(scope="module")
def features():
    return dsk.plan(6000, 5, 4, 1.0, size=128).features(bounds=BOX, random_state=0)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        *[({"epsilon": bad}, "epsilon") for bad in (0, -1, np.nan, np.inf, "1", True, None)],
        *[({"delta": bad}, "delta") for bad in (-1e-9, 1, np.nan)],
        *[({"bounds": bad}, "bounds") for bad in ((1, 0), (1, 1), ([0, 2], [1, 1]), 3, "01")],
        *[({"bounds": bad}, "bounds") for bad in ((0, np.inf), (np.nan, 1), ([0, 0], [1, 1, 1]))],
        *[({"norm": bad}, "norm") for bad in (0, -1, np.nan, np.inf)],
        ({"bounds": (0, 1), "norm": 1}, "not both"),
        ({"neighbors": "swap"}, "neighbors"),
        ({"ledger": "budget.json"}, "Ledger"),
        ({"max_weight": 0}, "max_weight"),
        *[({"groups": bad}, "groups") for bad in ("ab", [], [1, 1])],
        *[({"row_share": bad}, "row_share") for bad in (0, 1.5)],
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsk.Privacy(**{"epsilon": 1.0, **terms})


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({}, {}, r"bounds=\(0, 255\)"),
        ({"bounds": ([0, 0], [1, 1])}, {}, "5 columns"),
        ({"norm": 1}, {"missing": "raise"}, "gap"),
        ({"norm": 1}, {"weights": np.ones(10)}, "max_weight"),
        ({"norm": 1}, {"by": np.ones(10)}, "public list"),
        ({"norm": 1, "groups": [1]}, {}, "no `by`"),
        ({"norm": 1}, {"kind": "covariance", "size": 2}, "too small"),
    ],
)
def test_a_refusal_reads_and_charges_nothing(tmp_path, terms, options, message):
    ledger = dsk.Ledger(tmp_path / "budget.json", 1.0)
    data = da.zeros((10, 5)).map_blocks(lambda block: 1 / 0, meta=np.zeros((0, 0)))
    with pytest.raises(ValueError, match=message):
        dsk.sketch(data, privacy=dsk.Privacy(1.0, ledger=ledger, **terms), **options)
    assert ledger.spent == (0.0, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "cells"])
@pytest.mark.parametrize("neighbors", ["add-remove", "replace"])
def test_the_result_depends_on_the_rows_through_the_sampler_alone(
    monkeypatch, rng, kind, neighbors
):
    """Replay one run's noisy outputs on other data: every byte of the result must be the same."""
    tape, perturb = [], noise.perturb
    privacy = dsk.Privacy(5.0, 1e-6, bounds=BOX, neighbors=neighbors, max_weight=2)

    def run(n, gaps):
        rows = rng.normal(gaps, 1 + gaps, size=(n, 3))
        rows[:gaps, 0] = np.nan
        data = xr.DataArray(rows, {"time": rng.permutation(n)}, ("time", "x")).chunk(time=n // 3)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = dsk.sketch(
                data, 2, kind=kind, weights=rng.random(n), privacy=privacy, random_state=0
            )
        name = found.privacy.release
        return pickle.dumps(found).replace(name.encode(), b""), repr(found)

    monkeypatch.setattr(noise, "perturb", lambda *a: tape.append(perturb(*a)) or tape[-1])
    first = run(900, 0)
    monkeypatch.setattr(noise, "perturb", lambda *a: tape.pop(0))
    assert run(900 if neighbors == "replace" else 417, 7) == first
    assert not tape


@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
@pytest.mark.parametrize("name", ["KMeans", "GaussianMixture", "PCA"])
@pytest.mark.usefixtures("seeded_noise")
def test_a_fitted_model_is_a_function_of_its_sketch(blobs, name):
    estimator = getattr(dsk, name)
    model = estimator(2, privacy=dsk.Privacy(1.0, 1e-6, bounds=BOX), random_state=0).fit(blobs[0])
    fitted, expected = (
        {key: value for key, value in vars(one).items() if key not in ("privacy", "n_passes_")}
        for one in (model, estimator(2, random_state=0).fit(model.sketch_))
    )
    np.testing.assert_equal(fitted, expected)


def test_refine_is_refused(blobs):
    with pytest.raises(ValueError, match="refine"):
        dsk.KMeans(2, refine=1, privacy=dsk.Privacy(1.0, norm=1)).fit(blobs[0])


def test_no_seed_repeats_the_noise_or_the_masks(blobs, features, monkeypatch):
    def twice(privacy, subsample):
        options = {"features": features, "subsample": subsample, "random_state": 0}
        return [dsk.sketch(blobs[0], privacy=privacy, **options).values for _ in range(2)]

    assert not np.array_equal(*twice(dsk.Privacy(1.0), None))
    monkeypatch.setattr(noise, "perturb", lambda integers, *rest: integers)
    assert np.array_equal(*twice(dsk.Privacy(1.0), None))
    assert not np.array_equal(*twice(dsk.Privacy(1.0), 16))
    assert not np.array_equal(*twice(dsk.Privacy(1.0, row_share=0.5), None))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limits", [{"bounds": (-1, [2, 3, 4, 5, 6])}, {"norm": 9}])
@pytest.mark.usefixtures("seeded_noise")
def test_values_are_the_mean_over_clipped_finite_rows(blobs, kind, limits):
    rows = np.vstack([blobs[0][:500], np.full(5, 1e300), np.full(5, np.nan), np.full(5, np.inf)])
    found = dsk.sketch(rows, 2, kind=kind, privacy=dsk.Privacy(FAINT, **limits), random_state=0)
    rows = np.minimum(rows[:501], 1e100)
    if "norm" in limits:
        rows = rows * np.minimum(1, 9 / np.linalg.norm(rows, axis=1, keepdims=True))
    else:
        rows = np.clip(rows, *limits["bounds"])
    np.testing.assert_allclose(found.values, found.features.transform(rows).mean(0), atol=5e-3)
    assert (found.n_samples, found.n_skipped) == (501, None)
    if kind in ("quadratic", "covariance"):
        np.testing.assert_allclose(found._moments.mean, rows.mean(axis=0), atol=1e-4)
        np.testing.assert_allclose(found._moments.variance, rows.var(axis=0), rtol=1e-3)


@pytest.mark.parametrize(
    "wrap",
    [
        scipy.sparse.csr_array,
        lambda rows: da.from_array(rows.astype("f4"), ((0, 100, 0, 200), 5)),
        lambda rows: dd.from_pandas(pd.DataFrame(rows), npartitions=3),
    ],
)
def test_any_container_and_a_public_count(blobs, features, wrap):
    rows = blobs[0][:300]
    found = dsk.sketch(wrap(rows), features=features, privacy=dsk.Privacy(FAINT))
    np.testing.assert_allclose(found.values, features.transform(rows).mean(axis=0), atol=1e-4)
    replaced = dsk.Privacy(0.01, neighbors="replace")
    assert dsk.sketch(wrap(rows), features=features, privacy=replaced).n_samples == 300


@pytest.mark.parametrize("kind", [*KINDS, "cells"])
@pytest.mark.parametrize("rows", [np.zeros((0, 3)), np.full((9, 3), np.nan), np.ones((1, 3))])
def test_no_rows_look_like_a_few(kind, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = dsk.sketch(rows, 2, kind=kind, privacy=dsk.Privacy(1.0, bounds=BOX))
    assert np.isfinite(found.values).all() and found.n_samples >= 1


def test_weights_are_clipped_and_bad_ones_dropped(blobs, features, rng):
    rows, weights = blobs[0][:300], rng.uniform(0, 8, 300)
    weights[:4] = np.nan, np.inf, -3, 1e300
    privacy = dsk.Privacy(FAINT, max_weight=5)
    found = dsk.sketch(rows, features=features, weights=weights, privacy=privacy)
    expected = np.average(features.transform(rows[3:]), 0, np.minimum(weights[3:], 5))
    np.testing.assert_allclose(found.values, expected, atol=1e-4)
    assert found.n_samples == 297


@pytest.mark.parametrize("labels", [np.array(list("abc")), np.arange(3).astype("M8[D]")])
def test_exactly_the_listed_groups_are_released_for_one_charge(blobs, features, tmp_path, labels):
    rows, ledger = blobs[0][:300], dsk.Ledger(tmp_path / "budget.json", FAINT)
    privacy = dsk.Privacy(FAINT, groups=labels[1:], ledger=ledger)
    found = dsk.sketch(rows, features=features, by=np.tile(labels[:2], 150), privacy=privacy)
    present, absent = found.values()
    assert list(found) == pd.Index(labels[1:]).tolist()
    np.testing.assert_allclose(present.values, features.transform(rows[1::2]).mean(0), atol=1e-4)
    assert (present + absent).privacy.epsilon == ledger.spent[0] == FAINT


@pytest.mark.parametrize("odd", ["a\0b", "\ud800", ["a"], None, pd.NA, np.nan, 1])
def test_one_odd_label_leaves_out_its_own_row_alone(blobs, features, odd):
    labels = np.full(300, "a", object)
    labels[0] = odd
    privacy = dsk.Privacy(FAINT, groups=["a"])
    found = dsk.sketch(blobs[0][:300], features=features, by=labels, privacy=privacy)
    assert found["a"].n_samples == 299


@pytest.mark.parametrize("width", [30, 1e3, 1e6])
@pytest.mark.usefixtures("seeded_noise")
def test_the_survey_finds_the_rows_in_loose_bounds(width):
    rows = gaussians(50_000, 4, 5, seed=0) + width / 3
    space = dsk.sketch(
        rows, 4, privacy=dsk.Privacy(1.0, 1e-6, bounds=(-width, width))
    ).features.space
    deviation = np.sqrt(rows.var(axis=0).mean())
    assert np.abs(space.center - rows.mean(axis=0)).max() < deviation
    assert space.scale[0] == pytest.approx(deviation, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-6), (1.0, 0.0)])
@pytest.mark.usefixtures("seeded_noise")
def test_kmeans_with_only_loose_bounds(epsilon, delta):
    from sklearn.cluster import KMeans

    rows = gaussians(100_000, 10, 10, seed=3)
    privacy = dsk.Privacy(epsilon, delta, bounds=(2 * rows.min(), 2 * rows.max()))
    fits = (dsk.KMeans(10, privacy=privacy, random_state=seed).fit(rows) for seed in range(3))
    best = KMeans(10, n_init=5, random_state=0).fit(rows[:5000]).cluster_centers_
    losses = [kmeans_loss(rows[:20_000], fit.cluster_centers_) for fit in fits]
    assert np.median(losses) < 1.1 * kmeans_loss(rows[:20_000], best)


@pytest.mark.parametrize("method", ["auto", "quadratic"])
@pytest.mark.usefixtures("seeded_noise")
def test_pca_with_only_loose_bounds(rng, method):
    rows = 7 + rng.normal(size=(50_000, 12)) * np.r_[5, 3, np.ones(10)]
    privacy = dsk.Privacy(1.0, 1e-6, bounds=(-100, 100))
    model = dsk.PCA(2, method=method, privacy=privacy, random_state=0).fit(rows)
    assert np.abs(np.diag(model.components_)).min() > 0.99
    np.testing.assert_allclose(model.explained_variance_, [25, 9], rtol=0.1)


def test_lazy_sketches_share_one_read(blobs, features):
    reads = []
    data = da.from_array(blobs[0], (2000, 5)).map_blocks(
        lambda block: reads.append(1) or block, meta=np.zeros((0, 0))
    )
    options = {"features": features, "privacy": dsk.Privacy(1.0), "compute": False}
    first, second = dask.compute(dsk.sketch(data, **options), dsk.sketch(data, **options))
    assert len(reads) == 3 and first != second


def test_the_receipt_says_when_the_map_was_not_paid_for(blobs, features):
    unpaid = dsk.sketch(blobs[0], 2).features
    found = dsk.sketch(blobs[0], features=unpaid, privacy=dsk.Privacy(1.0))
    assert "NOT COVERED" in str(found.privacy) and "apart from its feature map" in repr(found)
    assert "apart from its feature map" in repr(found.privacy)
    found = dsk.sketch(blobs[0], features=features, privacy=dsk.Privacy(1.0))
    assert "NOT COVERED" not in str(found.privacy) and "apart" not in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "cells"])
def test_a_saved_sketch_keeps_its_receipt(blobs, tmp_path, kind):
    privacy = dsk.Privacy(1.0, 1e-6, bounds=(-30, np.full(5, 30)))
    first = dsk.sketch(blobs[0], 2, kind=kind, privacy=privacy)
    merged = first + dsk.sketch(blobs[0], features=first.features, privacy=privacy)
    for name, found in (("one", first), ("both", merged)):
        found.save(tmp_path / name)
        again = dsk.load(tmp_path / name)
        assert again == found and again.features.space.public
        assert json.dumps(again._describe()) == json.dumps(found._describe())


def test_a_file_from_the_first_release_still_opens():
    found = dsk.load(Path(__file__).parents[1] / "saved" / "private.zarr")
    rows, features = np.minimum(np.arange(2000).reshape(-1, 2) % 7, 5), found.features
    expected = np.exp(1j * (rows - features.center) @ features.matrix()).mean(axis=0)
    np.testing.assert_allclose(found.values, expected, atol=0.02)
    assert (found.privacy.epsilon, found.privacy.delta, found.privacy.bounds) == (8, 1e-6, (0, 5))
    assert found.privacy.sensitivity == pytest.approx(np.sqrt(16), rel=1e-4)


@pytest.mark.usefixtures("seeded_noise")
def test_a_private_classifier_learns_the_listed_classes(blobs):
    rows, centers = blobs
    labels = np.linalg.norm(rows[:, None] - centers, axis=2).argmin(axis=1)
    privacy = dsk.Privacy(5.0, 1e-6, bounds=BOX, groups=[0, 1, 2])
    model = dsk.SketchClassifier(1, privacy=privacy, random_state=0).fit(rows, labels)
    assert model.predict(centers[:3]).tolist() == model.classes_.tolist() == [0, 1, 2]
    assert model.sketch_.privacy.epsilon == 5.0
