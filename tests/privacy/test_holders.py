"""Holders whose rows differ: the union of their own cells, and maps that do not suit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk
from tests.privacy.clustered import loose_bounds, unequal_clusters

pytestmark = pytest.mark.usefixtures("seeded_noise")

ROWS, LABELS = unequal_clusters(20_000, 4, 3, seed=1)
NORTH, SOUTH = ROWS[LABELS < 2], ROWS[LABELS >= 2]
MEANS = np.array([ROWS[label == LABELS].mean(axis=0) for label in (3, 2, 1, 0)])  # largest first


def cells(rows, epsilon=1.0, delta=1e-6, bounds=None, **options):
    privacy = dsk.Privacy(epsilon, delta, bounds=bounds or loose_bounds(ROWS))
    if "features" not in options:
        options |= {"k": 4, "kind": "cells"}
    return dsk.sketch(rows, privacy=privacy, random_state=0, **options)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("terms", [(1.0, 1e-6), (8.0, 0.0)])
def test_the_union_of_own_cells_finds_every_holders_clusters(standardize, terms, tmp_path):
    parts = cells(NORTH, standardize=standardize), cells(SOUTH, *terms, standardize=standardize)
    total = dsk.merge(parts, disjoint=True)
    assert total.privacy.epsilon == terms[0] and "apart" not in repr(total)
    assert (parts[0] + parts[1]).privacy.epsilon == 1 + terms[0]
    total.save(tmp_path / "total.zarr")
    assert dsk.load(tmp_path / "total.zarr") == total == pickle.loads(pickle.dumps(total))
    with warnings.catch_warnings(action="error", category=dsk.SketchWarning):
        model = dsk.KMeans(4, random_state=0).fit(total)
    np.testing.assert_allclose(model.cluster_centers_, MEANS, atol=0.3)
    np.testing.assert_allclose(model.weights_, np.bincount(LABELS)[::-1] / len(ROWS), atol=0.02)
    if standardize:
        np.testing.assert_allclose(model.scale_, ROWS.std(axis=0), rtol=0.3)
    else:  # standardized alone, a holder's rows have other distances, and so other clusters
        alone = [dsk.KMeans(2, random_state=0).fit(part).cluster_centers_ for part in parts]
        np.testing.assert_allclose(model.cluster_centers_, np.vstack(alone[::-1]), atol=0.05)


def test_each_holders_cells_keep_their_own_noise():
    parts = cells(NORTH, 0.5), cells(SOUTH, 5.0)
    alone = [dsk.KMeans(2, random_state=0).fit(part).cluster_center_errors_ for part in parts]
    together = dsk.KMeans(4, random_state=0).fit(parts[0] + parts[1]).cluster_center_errors_
    np.testing.assert_allclose(together, np.vstack(alone[::-1]), rtol=0.2)


def test_every_map_in_a_union_is_paid_for_once():
    first, other = cells(NORTH), cells(SOUTH)
    second, third = (cells(half, features=first.features) for half in np.array_split(NORTH, 2))
    assert dsk.merge(first, second, other, disjoint=True).privacy.epsilon == 1
    union = dsk.merge(second, third, other, disjoint=True)
    assert union.privacy.epsilon == second.privacy.epsilon > 1
    assert dsk.merge(union, cells(ROWS), disjoint=True).privacy.epsilon == union.privacy.epsilon
    assert cells(ROWS, features=union.features).privacy.epsilon == 1 + union.privacy.epsilon
    with pytest.raises(ValueError, match="twice"):
        union + other
    unpaid = dsk.sketch(NORTH[:2000], 2, kind="cells").features
    assert "apart from its feature map" in repr(cells(NORTH, features=unpaid) + other)


def test_a_unions_map_is_not_covered_if_one_holders_was_not(tmp_path):
    unpaid = dsk.sketch(NORTH[:2000], 2, kind="cells").features
    (cells(NORTH, features=unpaid) + cells(SOUTH)).features.save(tmp_path / "map.zarr")
    receipt = cells(ROWS, features=dsk.load(tmp_path / "map.zarr")).privacy
    assert "NOT COVERED" in str(receipt) and "apart from its feature map" in repr(receipt)
    assert receipt.epsilon == 3


def test_unlike_columns_do_not_unite():
    named = [pd.DataFrame(NORTH[:999], columns=list(names)) for names in ("abc", "acb")]
    first = cells(named[0])
    for other, words in [
        (cells(named[1]), "same columns"),
        (cells(NORTH[:999, :2], bounds=(-50, 50)), "same columns"),
        (cells(named[0], standardize=True), "only some are standardized"),
        (dsk.sketch(named[0], 2, kind="cells"), "different feature maps"),
    ]:
        with pytest.raises(ValueError, match=words):
            first + other


def test_a_shared_map_that_does_not_suit_warns():
    coarse = dsk.plan(len(ROWS), 3, 4, 1.0, 1e-6).features(bounds=(-1e3, 1e3), kind="cells")
    for features in (cells(NORTH).features, coarse):
        with pytest.warns(dsk.SketchWarning, match="does not suit"):
            dsk.KMeans(4).fit(cells(ROWS, features=features))
    with warnings.catch_warnings(action="error", category=dsk.SketchWarning):
        dsk.KMeans(4).fit(cells(ROWS[::2], features=cells(ROWS[1::2]).features))
