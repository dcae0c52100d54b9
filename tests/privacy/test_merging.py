"""Private sketches from several holders."""

import subprocess
import sys

import numpy as np
import pytest

import dask_sketch as dsk
from dask_sketch.privacy import noise

FEATURES = dsk.plan(6000, 5, 4, 1.0, size=512).features(bounds=(-20, 20), random_state=0)

# Its noise is seeded, for the reason that `seeded_noise` gives.
HOLDER = """
import sys
import numpy as np
import dask_sketch as dsk
from dask_sketch.privacy import noise
rng = np.random.default_rng(list(sys.argv[1].encode()))
noise.perturb = lambda sums, scale, _: sums + rng.normal(0, scale, len(sums)).round().astype(int)
ledger = dsk.Ledger("budget.json", 1.0, 1e-6)
privacy = dsk.Privacy(1.0, 1e-6, bounds=(-25, 25), ledger=ledger)
dsk.sketch(np.load("rows.npy"), features=dsk.load("../map.zarr"), privacy=privacy).save(sys.argv[1])
"""


def private(rows, epsilon, delta=1e-6, subsample=None, **terms):
    privacy = dsk.Privacy(epsilon, delta, **terms)
    return dsk.sketch(rows, features=FEATURES, subsample=subsample, privacy=privacy)


def error(found, rows):
    return np.mean(np.abs(found.values - FEATURES.transform(rows).mean(axis=0)) ** 2)


def test_guarantees_add_unless_the_holders_are_declared_disjoint(blobs):
    a, b, c = (private(blobs[0][:50], *cost) for cost in ((1.0, 1e-6), (0.5, 0.0), (1.25, 1e-7)))

    def guarantee(found):
        return found.privacy.epsilon, found.privacy.delta, found.privacy.composition

    assert guarantee(a + b + c) == (2.75, pytest.approx(1.1e-6), "sequential")
    assert guarantee(dsk.merge(a, b, c, disjoint=True)) == (1.25, 1e-6, "parallel")
    assert guarantee(dsk.merge(a + b, c, disjoint=True)) == (1.5, 1e-6, "parallel")
    assert guarantee(dsk.merge(a, b, disjoint=True) + c)[0] == 2.25
    assert (a + b).privacy.mechanism == "mixed" and dsk.merge([a]) == a


def test_what_cannot_be_merged_or_subtracted(blobs):
    a, b = private(blobs[0][:50], 1.0), private(blobs[0][50:99], 1.0)
    for twice in (lambda: a + a, lambda: dsk.merge(a + b, a, disjoint=True)):
        with pytest.raises(ValueError, match="twice"):
            twice()
    with pytest.raises(ValueError, match="different things"):
        a + private(blobs[0][:50], 1.0, neighbors="replace")
    with pytest.raises(ValueError, match="subtracted"):
        (a + b) - b
    with pytest.raises(TypeError, match="disjoint"):
        dsk.merge(a, b, disjoint="no")


def test_the_merged_box_holds_every_holder_s(blobs):
    a = private(blobs[0][:50], 1.0, bounds=(-1, 2))
    b = private(blobs[0][:50], 1.0, bounds=(0, [1, 2, 3, 4, 5]))
    assert (a + b).privacy.bounds == (-1, (2, 2, 3, 4, 5))
    assert (a + private(blobs[0][:50], 1.0)).privacy.bounds is None


@pytest.mark.slow
@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize("miscount", [-3, 0, 3])
def test_a_very_noisy_holder_does_not_spoil_a_precise_one(blobs, monkeypatch, miscount):
    rows, perturb = blobs[0], noise.perturb
    precise = private(rows[:3000], 5.0)

    def unlucky(integers, scale, gaussian):
        """A count that is `miscount` deviations out rescales every value, as a real gap might."""
        if len(integers) == 1:
            return integers + round(miscount * scale)
        return perturb(integers, scale, gaussian)

    monkeypatch.setattr(noise, "perturb", unlucky)
    noisy = private(rows[3000:], 0.05)
    assert error(precise + noisy, rows) < 1.5 * error(precise, rows) < error(noisy, rows) / 100


@pytest.mark.usefixtures("seeded_noise")
def test_holders_that_differ_count_by_their_rows(blobs):
    rows = blobs[0][np.argsort(blobs[0][:, 0])]
    merged = private(rows[:5000], 30.0) + private(rows[5000:], 10.0, 0.0, subsample=256)
    assert error(merged, rows) == pytest.approx(merged._noise.variance, rel=0.5)
    assert merged.n_samples == pytest.approx(6000, rel=0.05)


@pytest.mark.parametrize("kind", ["fourier", "quadratic", "covariance"])
def test_a_merge_with_a_plain_sketch_is_not_private(blobs, tmp_path, kind):
    rows = blobs[0][np.argsort(blobs[0][:, 0])]
    noisy = dsk.sketch(rows[::-1][:4000], 2, kind=kind, privacy=dsk.Privacy(1e4, norm=30))
    with pytest.warns(dsk.SketchWarning, match="not private"):
        merged = noisy + dsk.sketch(rows[:2000], features=noisy.features)
    assert merged.privacy is None and "not private" in repr(merged)
    expected = noisy.features.transform(rows).mean(axis=0)
    np.testing.assert_allclose(merged.values, expected, atol=0.02)
    merged.save(tmp_path / "merged")
    assert dsk.load(tmp_path / "merged") == merged


@pytest.mark.slow
def test_three_processes_exchange_only_files(tmp_path, rng):
    centers = 12.0 * np.vstack([np.eye(3, 5), -np.eye(3, 5)])
    plan = dsk.plan(36_000, 5, 6, 1.0, 1e-6, holders=3)
    assert plan.feasible
    plan.features(bounds=(-25, 25), random_state=0).save(tmp_path / "map.zarr")
    for holder, n in enumerate((6000, 12_000, 18_000)):
        folder = tmp_path / f"holder{holder}"
        folder.mkdir()
        own = centers[2 * holder + rng.integers(2, size=n)]
        np.save(folder / "rows.npy", own + rng.normal(size=(n, 5)))
        subprocess.run([sys.executable, "-c", HOLDER, f"../{holder}.zarr"], cwd=folder, check=True)
    merged = dsk.merge([dsk.load(tmp_path / f"{i}.zarr") for i in range(3)], disjoint=True)
    assert (merged.privacy.epsilon, merged.privacy.delta) == (1.0, 1e-6)
    model = dsk.KMeans(6, random_state=0).fit(merged)
    gaps = np.linalg.norm(centers[:, None] - model.cluster_centers_, axis=2)
    assert gaps.min(axis=1).max() < 0.7
    shares = np.repeat([1, 2, 3], 2) / 12
    np.testing.assert_allclose(model.weights_[gaps.argmin(axis=1)], shares, atol=0.03)
