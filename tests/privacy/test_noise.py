"""The noise is what the receipt says, and the receipt's noise is enough."""

import math

import numpy as np
import pytest
from dp_accounting import get_sigma_gaussian
from opendp import mod
from scipy import stats

import dask_sketch as dsk
from dask_sketch.privacy import noise
from dask_sketch.privacy.accounting import before_sampling, gaussian_mu
from tests.privacy.checks import audit, noise_to_signal

TRIALS = 2000


@pytest.mark.parametrize("epsilon", [0.001, 0.1, 1.0, 10.0, 100.0])
@pytest.mark.parametrize("delta", [1e-15, 1e-6, 0.1])
def test_gaussian_calibration_agrees_with_dp_accounting(epsilon, delta):
    assert 1 / gaussian_mu(epsilon, delta) == pytest.approx(
        get_sigma_gaussian(epsilon, delta), rel=1e-6
    )


@pytest.mark.parametrize("kind", ["fourier", "quantized", "quadratic", "covariance", "cells"])
@pytest.mark.parametrize("delta", [0.0, 1e-6])
@pytest.mark.parametrize("standardize", [False, True])
def test_every_draw_is_on_the_receipt_and_they_add_up(blobs, monkeypatch, kind, delta, standardize):
    draws, perturb = [], noise.perturb
    monkeypatch.setattr(noise, "perturb", lambda *a: draws.append(a[2]) or perturb(*a))
    privacy = dsk.Privacy(0.7, delta, bounds=(-1e4, 1e4))
    steps = dsk.sketch(
        blobs[0], 3, kind=kind, privacy=privacy, standardize=standardize
    ).privacy.steps
    assert draws == [delta > 0] * len(steps)
    ratios = [step.sensitivity / step.noise_scale for step in steps]
    used = math.hypot(*ratios) * get_sigma_gaussian(0.7, delta) if delta else sum(ratios) / 0.7
    assert 0.999 < used <= 1
    assert sum(step.share for step in steps) == pytest.approx(1)


@pytest.mark.parametrize("delta", [0.0, 1e-6])
def test_sampled_rows_amplify_the_last_pass_alone(blobs, delta):
    privacy = dsk.Privacy(1.0, delta, bounds=(-30, 30), row_share=0.1)
    *survey, count, sums = dsk.sketch(blobs[0], 4, privacy=privacy).privacy.steps
    amplified = math.log(1 + math.expm1(0.75) / 0.1), 7.5 * delta
    assert before_sampling(0.75, 0.75 * delta, 0.1) == pytest.approx(amplified)
    for steps, allowed in ((survey, (0.25, delta / 4)), ((count, sums), amplified)):
        ratios = [step.sensitivity / step.noise_scale for step in steps]
        used = (
            math.hypot(*ratios) * get_sigma_gaussian(*allowed)
            if delta
            else sum(ratios) / allowed[0]
        )
        assert used <= 1


@pytest.mark.parametrize(("delta", "law"), [(0.0, stats.laplace), (1e-6, stats.norm)])
def test_the_noise_has_the_stated_law(delta, law):
    features = dsk.plan(10, 2, 1, 1.0, size=2048).features(norm=1)
    found = dsk.sketch(np.zeros((0, 2)), features=features, privacy=dsk.Privacy(1.0, delta))
    sums = found._totals.sums.to_floats()
    assert stats.kstest(sums / found.privacy.noise_scale, law.cdf).pvalue > 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epsilon", "delta", "neighbors"), [(1.0, 0.0, "add-remove"), (1.0, 0.05, "replace")]
)
def test_an_audit_passes_and_catches_a_quarter_of_the_noise(monkeypatch, epsilon, delta, neighbors):
    privacy = dsk.Privacy(epsilon, delta, neighbors=neighbors, groups=range(TRIALS))
    assert audit(privacy, TRIALS) <= epsilon
    perturb = noise.perturb
    monkeypatch.setattr(noise, "perturb", lambda x, scale, law: perturb(x, scale / 4, law))
    assert audit(privacy, TRIALS) > epsilon


@pytest.mark.slow
@pytest.mark.parametrize(
    ("privacy", "subsample", "sampling"),
    [
        (dsk.Privacy(2.0), None, "block"),
        (dsk.Privacy(2.0, neighbors="replace"), 32, "bernoulli"),
        (dsk.Privacy(1.0, 1e-6), 64, "uniform"),
        (dsk.Privacy(30.0, 1e-6), 16, "block"),
        (dsk.Privacy(0.3, 1e-6, row_share=0.5), None, "block"),
    ],
)
def test_the_noise_to_signal_ratio_is_that_of_the_lemma(blobs, privacy, subsample, sampling):
    measured, lemma = noise_to_signal(blobs[0], privacy, subsample, sampling, trials=80)
    assert measured == pytest.approx(lemma, rel=0.1)


@pytest.mark.parametrize("kind", ["fourier", "quantized", "quadratic", "covariance"])
@pytest.mark.usefixtures("seeded_noise")
def test_decoders_are_told_the_true_variance(rng, kind):
    rows = rng.normal(size=(3000, 40))
    found = dsk.sketch(rows, 2, kind=kind, privacy=dsk.Privacy(1.0, 1e-6, norm=20), random_state=0)
    exact = found.features.transform(rows).mean(axis=0)
    assert np.mean(np.abs(found.values - exact) ** 2) == pytest.approx(
        found._noise.variance, rel=0.4
    )


@pytest.mark.parametrize("enabled", [False, True])
def test_opendp_is_left_as_it_was(enabled):
    (mod.enable_features if enabled else mod.disable_features)("contrib")
    noise.perturb(np.zeros(1, np.int64), 1.0, True)
    assert ("contrib" in mod.GLOBAL_FEATURES) == enabled
    mod.disable_features("contrib")
