"""What outlives a release: its feature map's cost, and a model's need for privacy."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from dp_accounting import get_epsilon_gaussian, get_sigma_gaussian
from sklearn.base import clone

import dask_sketch as dsk

ROWS = np.random.default_rng(0).normal(size=(3000, 2))


def reusing(features, epsilon=0.5, **terms):
    return dsk.sketch(ROWS, features=features, privacy=dsk.Privacy(epsilon, **terms))


@pytest.fixture(scope="module")
def first():
    return dsk.sketch(ROWS, 2, size=32, privacy=dsk.Privacy(8.0, norm=9))


def test_a_reused_map_brings_its_cost_even_through_a_file(first, tmp_path):
    first.features.save(tmp_path / "map.zarr")
    for features in (dsk.load(tmp_path / "map.zarr"), pickle.loads(pickle.dumps(first.features))):
        second = reusing(features)
        assert (second.privacy.epsilon, second.privacy.map_cost) == (2.5, (2.0, 0.0))
        assert "ε = 2.5" in repr(second) and features == first.features
    second.save(tmp_path / "second.zarr")
    assert dsk.load(tmp_path / "second.zarr") == second


def test_merges_count_the_map_once(first):
    second, third = reusing(first.features), reusing(first.features)
    assert (second + third).privacy.epsilon == 3.0
    assert dsk.merge(second, third, disjoint=True).privacy.epsilon == 2.5
    assert (second + third + first).privacy.epsilon == 9.0
    assert dsk.merge(first, second, third, disjoint=True).privacy.epsilon == 8.0


def test_a_gaussian_maps_cost_is_a_quarter_of_the_squared_ratio():
    features = dsk.sketch(ROWS, 2, size=32, privacy=dsk.Privacy(1.0, 1e-6, norm=9)).features
    expected = get_epsilon_gaussian(2 * get_sigma_gaussian(1.0, 1e-6), 1e-6)
    assert reusing(features).privacy.map_cost == pytest.approx((expected, 1e-6))


def test_a_map_that_hides_a_row_does_not_hide_a_person(first):
    privacy = dsk.Privacy(1.0, max_rows=2)
    found = dsk.sketch(ROWS, features=first.features, person=np.arange(3000), privacy=privacy)
    assert "NOT COVERED" in str(found.privacy) and "apart from its feature map" in repr(found)
    assert reusing(first.features, neighbors="replace").privacy.map_cost == (4.0, 0.0)


def test_the_map_in_a_file_from_the_first_release_has_a_cost():
    features = dsk.load(Path(__file__).parents[1] / "saved" / "private-surveyed.zarr").features
    assert reusing(features).privacy.map_cost == (8.0, 1e-6)


def test_a_loaded_private_model_is_not_refitted_in_the_clear(tmp_path):
    privacy = dsk.Privacy(1.0, norm=9)
    dsk.PCA(1, privacy=privacy).fit(ROWS).save(tmp_path / "model.zarr")
    loaded = dsk.load(tmp_path / "model.zarr")
    unpickled = pickle.loads(pickle.dumps(dsk.PCA(1).fit(loaded.sketch_)))
    for model in (loaded, clone(loaded), unpickled):
        for data in (ROWS, dsk.sketch(ROWS, 1, kind="covariance")):
            with pytest.raises(ValueError, match=r"set_params\(privacy=None\)"):
                model.fit(data)
    assert loaded.fit(loaded.sketch_).transform(ROWS).shape == (3000, 1)
    assert loaded.set_params(privacy=privacy).fit(ROWS).sketch_.privacy.epsilon == 1
    assert unpickled.set_params(privacy=None).fit(ROWS).sketch_.privacy is None
