"""Private cell sketches: their bound, their values, and what k-means finds in them."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.cluster import KMeans

import dask_sketch as dsk
from dask_sketch.privacy import noise
from dask_sketch.privacy.cells import Anchors, CellSums
from dask_sketch.privacy.design import public_space
from dask_sketch.privacy.domain import Domain
from dask_sketch.sketching.gathering import Gather
from tests.privacy.checks import audit
from tests.privacy.clustered import gaussians, kmeans_loss, loose_bounds

WILD = [np.nan, np.inf, -np.inf, 1e308, -1e308, 1e149, 1e38, -1e20, 1e7, 5e-324, 0.0]


def some_cells(d, rng, gaussian=True, overflow=False, count=37):
    radii = 10.0 ** rng.uniform(-12, 3, count)
    cells = Anchors(rng.normal(size=(count, d)), radii, np.arange(count) % 2 / count)
    space = public_space(np.full(d, 3.0), np.full(d, 4.0), False)
    return cells.map(space, 2, gaussian, overflow=overflow)


def naive(features, rows):
    offsets = features.space.to_working(rows)[:, None] - features.anchors
    cells = np.linalg.norm(offsets, axis=2).argmin(axis=1)
    u = offsets[np.arange(len(rows)), cells] / features.radii[cells, None]
    u /= np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1)
    count, offset, square = features.factors[cells].T / 4096
    table = np.zeros((features.n_cells, rows.shape[1] + 2))
    np.add.at(table, cells, np.c_[count, offset[:, None] * u, square * (u**2).sum(axis=1)])
    return table.ravel() / len(rows)


@pytest.mark.parametrize("d", [1, 3, 40, 200])
@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("limits", [{}, {"bounds": (-1e9, 1e9)}, {"norm": 1e4}])
def test_no_row_exceeds_the_sensitivity_or_changes_another(d, gaussian, limits, rng):
    statistic = CellSums(some_cells(d, rng, gaussian, overflow=d == 3))
    gather = Gather(Domain.of(dsk.Privacy(1.0, **limits), d), [statistic])
    others = 3 + 2 * rng.normal(size=(9, d))
    rows = np.vstack(
        [
            10.0 ** rng.uniform(-1, 6, (20, 1)) * rng.normal(size=(20, d)),
            np.where(rng.random((20, d)) < 0.3, rng.choice(WILD, (20, d)), 1.0),
            rng.choice([-1e8, 1e8], (20, d)),
        ]
    )
    without, alone = gather.sums(others)[0], [gather.sums(row[None])[0] for row in rows]
    for at, (row, term) in enumerate(zip(rows, alone, strict=True)):
        assert gather.sums(np.insert(others, at % 10, row, axis=0))[0] == without + term
    terms = np.array([term.to_floats() for term in alone])
    for order in (1, 2):
        added = np.linalg.norm(terms, order, axis=1).max()
        replaced = np.linalg.norm(terms[:, None] - terms, order, axis=2).max()
        assert added <= statistic.bound.sensitivity(order == 2, False)
        assert replaced <= statistic.bound.sensitivity(order == 2, True)
        if (order == 2) == gaussian:
            assert added > 0.99 * statistic.bound.sensitivity(gaussian, False)


@pytest.mark.parametrize("d", [2, 19])
def test_values_are_those_of_naive_numpy(d, rng):
    features = some_cells(d, rng)
    features = replace(features, radii=np.full(37, np.sqrt(d), np.float32))
    rows = 3 + 2 * rng.normal(size=(501, d))
    found = dsk.sketch(rows, features=features, privacy=dsk.Privacy(1e9, bounds=(0, 5)))
    np.testing.assert_allclose(found.values, naive(features, np.clip(rows, 0, 5)), atol=1e-5)
    np.testing.assert_allclose(features.transform(rows).mean(0), naive(features, rows), atol=1e-6)
    weights = rng.integers(4, size=len(rows))
    exact = dsk.sketch(rows, features=features, weights=weights)
    np.testing.assert_allclose(exact.values, naive(features, rows.repeat(weights, 0)), atol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_rows_past_the_norm_are_shortened_as_numpy_does(dtype, rng):
    features = replace(some_cells(19, rng), radii=np.full(37, 4, np.float32))
    rows = (rng.normal(size=(300, 19)) * np.geomspace(0.1, 1e30, 300)[:, None]).astype(dtype)
    lengths = np.linalg.norm(rows.astype(float), axis=1, keepdims=True)
    found = dsk.sketch(rows, features=features, privacy=dsk.Privacy(1e9, norm=20))
    expected = naive(features, rows * np.minimum(20 / lengths, 1))
    np.testing.assert_allclose(found.values, expected, atol=1e-5)


@pytest.mark.usefixtures("seeded_noise")
def test_wide_rows_give_up_their_small_clusters(rng):
    centers, shares = rng.normal(size=(10, 160)), 1 / np.arange(1, 11)
    labels = rng.choice(10, 8000, p=shares / shares.sum())
    rows = (centers[labels] + 1.5 * rng.normal(size=(8000, 160))) / 24
    model = dsk.KMeans(10, privacy=dsk.Privacy(5.0, 1e-6, norm=1), random_state=0).fit(rows)
    assert kmeans_loss(rows, model.cluster_centers_) < 1.03 * kmeans_loss(rows, centers / 24)


@pytest.mark.parametrize("field", ["anchors", "radii", "factors"])
def test_a_map_outside_the_proofs_ranges_is_refused(field, rng):
    features = some_cells(2, rng)
    bad = {"anchors": 1e30, "radii": 0, "factors": 10**6}[field]
    with pytest.raises(ValueError, match="do not describe"):
        replace(features, **{field: np.full_like(getattr(features, field), bad)})


@pytest.mark.slow
def test_an_audit_passes_and_catches_a_quarter_of_the_noise(monkeypatch):
    privacy, perturb = dsk.Privacy(1.0, groups=range(1500)), noise.perturb
    assert audit(privacy, 1500, "cells") <= 1
    monkeypatch.setattr(noise, "perturb", lambda x, scale, law: perturb(x, scale / 4, law))
    assert audit(privacy, 1500, "cells") > 1


def relative_loss(rows, k, fit):
    best = KMeans(k, n_init=5, random_state=0).fit(rows).cluster_centers_
    return np.median([kmeans_loss(rows, fit(seed)) for seed in range(3)]) / kmeans_loss(rows, best)


@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize(("d", "distance"), [(2, 20), (8, 12), (32, 5)])
def test_a_small_remote_cluster_is_found(d, distance, rng):
    rows = gaussians(30_000, 4, d, seed=2)
    remote = rows.mean(axis=0) + distance * rows.std(axis=0).mean() * rng.choice([-1, 1], d)
    rows = np.vstack([rows, remote + rng.normal(size=(400, d))])
    privacy = dsk.Privacy(1.0, 1e-6, bounds=loose_bounds(rows))

    def fit(seed):
        return dsk.KMeans(5, privacy=privacy, random_state=seed).fit(rows).cluster_centers_

    assert relative_loss(rows, 5, fit) < 1.05


@pytest.mark.slow
@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize("source", ["bounds", "public rows", "first holder"])
def test_holders_share_public_or_paid_anchors(source, tmp_path):
    rows, public = np.split(gaussians(31_000, 5, 2, seed=4), [30_000])
    privacy = dsk.Privacy(1.0, 1e-6, bounds=(-40, 40))
    made = {
        "bounds": lambda: dsk.plan(30_000, 2, 5, 1.0, 1e-6, holders=2).features(
            bounds=(-40, 40), kind="cells"
        ),
        "public rows": lambda: dsk.sketch(public, 5, kind="cells", random_state=0).features,
        "first holder": lambda: dsk.sketch(rows[::2], 5, kind="cells", privacy=privacy).features,
    }
    made[source]().save(tmp_path / "map.zarr")
    features = dsk.load(tmp_path / "map.zarr")
    parts = np.split(rows[np.argsort(rows[:, 0])], 2)
    total = dsk.merge(
        [dsk.sketch(p, features=features, privacy=privacy) for p in parts], disjoint=True
    )
    total.save(tmp_path / "total.zarr")
    assert dsk.load(tmp_path / "total.zarr") == total == pickle.loads(pickle.dumps(total))
    assert (total.privacy.epsilon > 1) == (source == "first holder")
    assert relative_loss(rows, 5, lambda _: dsk.KMeans(5).fit(total).cluster_centers_) < 1.1
    assert np.abs(total.sample(5000, random_state=0).mean(axis=0) - rows.mean(axis=0)).max() < 0.5


@pytest.mark.parametrize("rows", [np.zeros((0, 5)), np.full((9, 5), np.nan), np.ones((3000, 5))])
@pytest.mark.parametrize("terms", [{"norm": 9}, {"bounds": (0, 2), "row_share": 0.5}])
@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
def test_a_fit_with_nothing_to_see_still_gives_centres(rows, terms):
    centers = dsk.KMeans(4, privacy=dsk.Privacy(1.0, **terms)).fit(rows).cluster_centers_
    assert centers.shape == (4, 5) and np.isfinite(centers).all()


@pytest.mark.usefixtures("seeded_noise")
def test_a_private_models_cells_serve_where_a_fourier_sketch_did(blobs):
    rows, centers = blobs
    privacy = dsk.Privacy(3.0, 1e-6, bounds=(-30, 30))
    found = dsk.KMeans(4, privacy=privacy, random_state=0).fit(rows).sketch_
    assert found.features.kind == "cells"
    with pytest.warns(dsk.SketchWarning, match="rough"):
        mixtures = [dsk.GaussianMixture(4, covariance_type=t).fit(found) for t in ("diag", "full")]
    assert np.trace(mixtures[1].covariances_.mean(axis=0)) == pytest.approx(5, rel=0.4)
    others = [
        dsk.KMeans(4, **o).fit(found) for o in ({"decoder": "clompr"}, {"objective": "medians"})
    ]
    for points in [m.means_ for m in mixtures] + [m.cluster_centers_ for m in others]:
        assert np.linalg.norm(centers[:, None] - points, axis=2).min(axis=1).max() < 0.5
    assert all(model.sketch_ is found for model in mixtures + others)
    losses = dsk.loss_curve(found)
    assert losses[4] < losses[3] / 3
    assert dsk.plot.spectrum(found, ax=Figure().subplots()).lines
    same, moved = (
        found.distance(dsk.sketch(data, features=found.features, privacy=privacy))
        for data in (rows, rows + 1)
    )
    assert same < 2 * same.noise_floor < moved


@pytest.mark.usefixtures("seeded_noise")
def test_a_private_cosine_fit_finds_directions(blobs, rng):
    rows = np.vstack([blobs[0] * 10.0 ** rng.uniform(-3, 3, (6000, 1)), np.zeros(5)])
    model = dsk.KMeans(4, metric="cosine", privacy=dsk.Privacy(3.0, 1e-6, norm=1)).fit(rows)
    directions = blobs[1] / np.linalg.norm(blobs[1], axis=1, keepdims=True)
    assert (directions @ model.cluster_centers_.T).max(axis=1).min() > 0.995


def test_a_saved_private_cell_sketch_still_opens():
    found = dsk.load(Path(__file__).parents[1] / "saved" / "private-cells.zarr")
    rows = np.arange(4000).reshape(-1, 2) % 7
    np.testing.assert_allclose(found.values, naive(found.features, rows), atol=0.01)
