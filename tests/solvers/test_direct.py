"""CL-OMP, CL-OMPR and CL-AMP, which place one atom on each cluster."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import dask_sketch as dsk
from dask_sketch.errors import SketchWarning
from dask_sketch.solvers.fourier.amp import Messages, _repaired, amp
from dask_sketch.solvers.fourier.clompr import Pursuit, clompr
from dask_sketch.solvers.fourier.isotropic import PackedFeatures, RoundGaussians
from dask_sketch.solvers.fourier.measurements import Measurements

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.errors.SketchWarning")
both = pytest.mark.parametrize("decoder", ["clompr", "amp"])


def mixture(k, d, n=5000, seed=0):
    # With the decoder's own stream, it would start on the true centres.
    rng = np.random.default_rng([seed, 1])
    centers = 2.5 * k ** (1 / d) * rng.standard_normal((k, d))
    return centers[rng.integers(k, size=n)] + rng.standard_normal((n, d)), centers


def excess(rows, centers, sketch, decoder):
    """The decoded centres' loss over that of the true ones."""
    found = dsk.KMeans(len(centers), decoder=decoder, random_state=0).fit(sketch).cluster_centers_
    ours, true = (cdist(rows, part, "sqeuclidean").min(axis=1).mean() for part in (found, centers))
    return ours / true


def exact(truth, rng, size=500):
    """The characteristic function of `truth`, with no moments."""
    frequencies = rng.standard_normal((truth.centers.shape[1], size))
    frequencies *= rng.uniform(0.3, 4, size) / np.linalg.norm(frequencies, axis=0)
    decay = np.outer(truth.variances, (frequencies**2).sum(axis=0)) / 2
    values = truth.weights @ np.exp(1j * truth.centers @ frequencies - decay)
    return Measurements(frequencies, values, np.full(size, 1e-8))


@pytest.fixture
def truth(rng):
    return RoundGaussians(
        rng.standard_normal((4, 6)), np.array([0.1, 0.2, 0.3, 0.4]), np.full(4, 0.08)
    )


def differences(function, point, step=1e-3):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / 2 / step


@pytest.mark.parametrize(("decode", "spread"), [(clompr, 1), (amp, [0.5, 1.5, 1, 0.7])])
def test_an_exact_sketch_gives_back_every_parameter(rng, truth, decode, spread):
    truth = truth._replace(centers=truth.centers + 2, variances=truth.variances * spread)
    found = decode(exact(truth, rng), 4, rng)
    order = linear_sum_assignment(cdist(truth.centers, found.centers))[1]
    for ours, true in zip(found, truth, strict=True):
        np.testing.assert_allclose(ours[order], true, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("decoder", "ratio"), [("amp", 2), ("clompr", 10), ("clomp", 10)])
def test_a_few_features_for_each_unknown_suffice(decoder, ratio):
    losses = []
    for seed in range(5):
        rows, centers = mixture(10, 10, seed=seed)
        sketch = dsk.sketch(rows, 10, size=ratio * 100, random_state=seed)
        losses.append(excess(rows, centers, sketch, decoder))
    # CL-OMP keeps an early mistake, so it may fail now and then.
    assert (np.median(losses) if decoder == "clomp" else max(losses)) < 1.05


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    ("d", "options"),
    [
        (12, {"operator": "dense"}),
        (12, {"kind": "quantized"}),
        (12, {"subsample": 32}),
        (50, {"operator": "fastfood", "size": 2999}),
        (200, {}),
    ],
)
def test_every_kind_of_fourier_sketch_decodes(decoder, d, options):
    rows, centers = mixture(5, d)
    assert excess(rows, centers, dsk.sketch(rows, 5, random_state=0, **options), decoder) < 1.05


@pytest.mark.parametrize("decode", [clompr, amp])
def test_noisy_features_count_for_less(rng, truth, decode):
    clean = exact(truth, rng, 1000)
    noise = np.where(np.arange(1000) % 2, 1e-3, 10.0)
    errors = np.sqrt(noise / 2) * (rng.standard_normal(1000) + 1j * rng.standard_normal(1000))
    found = decode(replace(clean, values=clean.values + errors, noise=noise), 4, rng)
    assert cdist(truth.centers, found.centers).min(axis=1).max() < 0.08


@both
@pytest.mark.parametrize("points", [[[3.0, 4.0]], [[0.0, 1.0], [5.0, 5.0], [-4.0, 2.0]]])
def test_repeated_rows_are_their_own_centres(decoder, points):
    model = dsk.KMeans(len(points), decoder=decoder, random_state=0)
    centers = model.fit(np.repeat(points, 200, axis=0)).cluster_centers_
    assert cdist(points, centers).min(axis=1).max() < 0.02


@both
def test_the_seed_fixes_the_answer(decoder):
    sketch = dsk.sketch(mixture(3, 4)[0], 3, random_state=0)
    first, second = (dsk.KMeans(3, decoder=decoder, random_state=1).fit(sketch) for _ in range(2))
    np.testing.assert_array_equal(first.cluster_centers_, second.cluster_centers_)


@both
def test_missing_far_rows_is_reported(decoder):
    rows = np.r_[mixture(4, 6)[0], np.full((3, 6), 1e4)]
    with pytest.warns(SketchWarning) as caught:
        dsk.KMeans(4, decoder=decoder, random_state=0).fit(rows)
    assert any("far rows get no centre" in str(warning.message) for warning in caught)


def test_divergence_is_reported(rng, truth, monkeypatch):
    measurements = exact(truth, rng)
    packed = PackedFeatures(measurements)
    with pytest.warns(SketchWarning, match="CL-AMP diverged"):
        packed.checked(truth._replace(centers=truth.centers + 50), packed.outline(4), "CL-AMP")
    monkeypatch.setattr(
        PackedFeatures, "pull_back", lambda self, slopes: np.full((len(slopes), 6), np.nan)
    )
    with pytest.raises(ValueError, match=r"CL-AMP diverged.*decoder="):
        amp(measurements, 4, rng)


@pytest.mark.parametrize("decode", [clompr, amp])
def test_a_sketch_with_nan_is_refused(rng, truth, decode):
    measurements = exact(truth, rng)
    measurements.values[3] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        decode(measurements, 4, rng)


def test_the_structured_operator_agrees_with_its_matrix(rng):
    measurements = Measurements.of(dsk.sketch(mixture(3, 60, 300)[0], 3, size=2501))
    fast, plain = PackedFeatures(measurements), PackedFeatures(replace(measurements, operator=None))
    assert fast._operator is not None
    points, slopes = rng.standard_normal((3, 60)), rng.standard_normal((3, fast.length), np.float32)
    np.testing.assert_allclose(fast.turns(points), plain.turns(points), atol=1e-4)
    np.testing.assert_allclose(fast.pull_back(slopes), plain.pull_back(slopes), atol=1e-3)


def test_the_pursuit_gradient_matches_finite_differences(rng, truth):
    pursuit = Pursuit(PackedFeatures(exact(truth, rng)), 4)
    pursuit.centers = truth.centers[:3]
    point = np.r_[0.4, 0.5, rng.uniform(0.3, 0.7, 3), rng.normal(pursuit.centers.ravel(), 0.2)]
    expected = differences(lambda point: pursuit.objective(point)[0], point)
    np.testing.assert_allclose(pursuit.objective(point)[1], expected, atol=2e-5, rtol=2e-3)


def test_climbing_reaches_the_peak(rng, truth):
    one = RoundGaussians(truth.centers[:1], np.ones(1), np.zeros(1))
    packed = PackedFeatures(exact(one, rng))
    starts = rng.normal(one.centers, 0.2, (3, 6))
    np.testing.assert_allclose(packed.climb(starts, packed.values, 30) - one.centers, 0, atol=0.01)


def test_the_em_jacobian_matches_finite_differences(rng, truth):
    packed = PackedFeatures(exact(truth, rng))

    def terms(logs):
        weights = np.exp(logs[:4])
        centers = truth.centers - weights @ (truth.centers - truth.weights @ truth.centers)
        return weights[:, None, None] * packed.atoms(centers, np.exp(logs[4:]))

    logs = np.log(np.r_[truth.weights, truth.variances])
    messages = Messages(packed, packed.outline(4), truth, np.ones(4), 0.3)
    expected = differences(lambda logs: terms(logs).sum(axis=0), logs, 1e-2)
    np.testing.assert_allclose(messages.jacobian(terms(logs)), expected, atol=5e-4)


def test_a_repair_moves_a_doubled_centre_to_the_widest_cluster(rng):
    centers = np.array([[0.0, 0], [0.01, 0], [10, 0], [0, 10]])
    stuck = RoundGaussians(centers, np.array([0.1, 0.1, 0.5, 0.3]), np.array([0.1, 0.1, 1, 0.1]))
    repaired, _ = _repaired(stuck, rng)
    nearest = cdist(repaired.centers, centers[1:]).argmin(axis=1)
    np.testing.assert_allclose(np.bincount(nearest, repaired.weights), [0.2, 0.5, 0.3])
    assert np.bincount(nearest).tolist() == [1, 2, 1]
