"""A seeded search for the rows that move the released sums most, through the real kernels."""

import math
from dataclasses import replace

import numpy as np
import pytest

import dask_sketch as dsk
from dask_sketch.features.base import Request
from dask_sketch.features.sampling import Sampling
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy import columns, statistics
from dask_sketch.privacy.design import public_map
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.noise import Budget, on_grid
from dask_sketch.privacy.sensitivity import Mask, wave_bound
from dask_sketch.privacy.statistics import Count, Distances, Features, Offsets
from dask_sketch.sketching.gathering import Gather

MASKS = [None, "block", "uniform", "bernoulli"]
WILD = [np.nan, np.inf, -np.inf, 1e308, -1e308, 1e149, 1e38, -1e20, 1e7, 5e-324, 0.0]


@pytest.fixture(autouse=True)
def key(monkeypatch):
    """The proofs give a replaced row the mask of the row that it replaces, here `key[0]`."""
    held = [0]
    monkeypatch.setattr(statistics, "secret_integers", lambda n: np.full(n, held[0], np.uint64))
    return held


def setup(kind, d, size, mask=None, per_row=16, operator="auto", center=0.0, **limits):
    request = Request(kind, 1, size, operator)
    features = public_map(request, np.full(d, center), np.ones(d), np.random.default_rng(0))
    domain = Domain.of(dsk.Privacy(1.0, **limits), d)
    if limits:
        domain = domain.about(features.center, features._working_unit)
    return domain, Features(features, Sampling(mask and per_row, mask or "block"), domain)


def terms(domain, statistic, rows, weight=None):
    """What each row adds to the sums that get the noise, in the presence of other rows."""
    gather, grid = Gather(domain, [statistic]), statistic.bound.grid
    others = domain.center + np.random.default_rng(1).normal(size=(3, rows.shape[1]))

    def released(block, weights):
        return on_grid(gather.sums(block, None if weight is None else weights)[0], grid)

    without = released(others, np.ones(3))
    each = [released(np.vstack([row, others]), np.r_[weight or 1, 1, 1, 1]) for row in rows]
    return np.ldexp((np.array(each) - without).astype(float), grid)


def shares_of_bound(statistic, found):
    """The largest change over the stated sensitivity: ℓ1 and ℓ2, add-remove and then replace."""
    pairs = (found[:, None] - found).reshape(-1, found.shape[1])
    return np.array(
        [
            np.linalg.norm(change, 2 if euclidean else 1, axis=1).max()
            / statistic.bound.sensitivity(euclidean, replaced)
            for replaced, change in ((False, found), (True, pairs))
            for euclidean in (False, True)
        ]
    )


def hostile_rows(d, rng, center=0.0):
    scales = 10.0 ** rng.uniform(-1, 6, (10, 1))
    mixed = np.where(
        rng.random((8, d)) < 0.2, rng.choice(WILD[3:], (8, d)), rng.normal(size=(8, d))
    )
    corners, axes = rng.choice([-1e9, 1e9], (4, d)), 1e9 * np.eye(2, d)
    plain = [scales * rng.normal(size=(10, d)), corners, -corners[:1], axes]
    return np.vstack([center + np.vstack(plain), mixed, np.outer(np.ones(d), WILD).T])


@pytest.mark.slow
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(
    ("kind", "d", "operator", "limits"),
    [
        ("fourier", 3, "dense", {}),
        ("fourier", 20, "r3", {"bounds": (-4, 9)}),
        ("quantized", 3, "dense", {}),
        ("quadratic", 3, "dense", {"bounds": (-4, 9)}),
        ("quadratic", 20, "r3", {"norm": 3e5}),
        ("quadratic", 16, "gr2", {"norm": 0.02}),
        ("quadratic", 16, "fastfood", {"norm": 7}),
    ],
)
def test_no_row_exceeds_the_sensitivity(kind, d, operator, limits, mask, key, rng):
    domain, statistic = setup(kind, d, 70, mask, 20, operator, **limits)
    for key[0], weight in enumerate([None, 0.07]):
        found = terms(domain, statistic, hostile_rows(d, rng), weight)
        assert found.any()
        assert shares_of_bound(statistic, found).max() <= 1


@pytest.mark.parametrize("size", [None, 36])
@pytest.mark.parametrize("norm", [1e-5, 3.0, 1e9])
def test_no_row_exceeds_the_covariance_sensitivity(size, norm, rng):
    domain, statistic = setup("covariance", 12, size, norm=norm)
    for weight in (None, 0.07):
        found = terms(domain, statistic, hostile_rows(12, rng), weight)
        assert 0 < shares_of_bound(statistic, found).max() <= 1


def test_clipping_about_a_centre_that_float64_barely_resolves(rng):
    domain, statistic = setup("quadratic", 16, 32, center=1e15, bounds=(1e15 - 2, 1e15 + 2))
    domain = domain.about(domain.center, domain.unit, 1.3)
    statistic = Features(statistic.features, Sampling(), domain)
    found = terms(domain, statistic, hostile_rows(16, rng, 1e15))
    assert 0 < shares_of_bound(statistic, found).max() <= 1


@pytest.mark.parametrize("limits", [{"bounds": (-3, 5)}, {"norm": 2.0}])
def test_the_survey_and_the_moments_are_bounded_and_sharp(limits, rng):
    domain = Domain.of(dsk.Privacy(1.0, **limits), 4)
    rows = np.vstack([hostile_rows(4, rng), domain.center])
    for statistic in (Count("", weighted=True), Offsets("", domain), Distances(domain, 2)):
        shares = shares_of_bound(statistic, terms(domain, statistic, rows))
        assert shares.min() > 0.99 and shares.max() <= 1
    squares = Offsets("", domain, squared=True)
    assert 0.99 < shares_of_bound(squares, terms(domain, squares, rows)).max() <= 1


@pytest.mark.parametrize("kind", ["fourier", "quantized"])
@pytest.mark.parametrize("mask", MASKS)
def test_the_wave_bounds_are_sharp(kind, mask, key):
    size = {"block": 32, "bernoulli": 3}.get(mask, 4)
    domain, statistic = setup(kind, 48, size, mask, 2, "dense")
    features = statistic.features
    # With more columns than features, a row can give every feature any phase.
    dither = 0 if features.dither is None else features.dither
    phases = np.array([[np.pi / 4], [5 * np.pi / 4]]) * np.ones(size) - dither
    rows, best = phases @ np.linalg.pinv(features.matrix()), np.zeros(4)
    for key[0] in range(12):
        best = np.maximum(best, shares_of_bound(statistic, terms(domain, statistic, rows)))
    assert best.min() > 0.999 and best.max() <= 1


@pytest.mark.parametrize(("size", "mask"), [(16, None), (48, "block"), (16, "uniform")])
def test_the_quadratic_bounds_are_sharp_for_an_orthonormal_block(size, mask, key):
    domain, statistic = setup("quadratic", 16, size, mask, 2, "r3", norm=5.0)
    found = terms(domain, statistic, 1e3 * statistic.features.matrix().T)
    shares = shares_of_bound(statistic, found)
    assert shares.min() > 0.99 and shares.max() <= 1


def test_replacing_a_row_moves_quadratic_sums_more_than_adding_one():
    domain, statistic = setup("quadratic", 16, 320, operator="r3", norm=1.0)
    first, second = terms(domain, statistic, np.eye(2, 16))
    moved, bound = np.abs(first - second).sum(), statistic.bound
    assert bound.sensitivity(False, False) < moved <= bound.sensitivity(False, True)


def test_the_covariance_bounds_are_sharp():
    domain, statistic = setup("covariance", 16, None, norm=5.0)
    rows = 9 * np.array([np.ones(16), np.resize([1, -1], 16)])
    add_l1, add_l2, _, replace_l2 = shares_of_bound(statistic, terms(domain, statistic, rows))
    assert 0.95 < min(add_l1, add_l2, replace_l2) <= 1


@pytest.mark.parametrize("replaced", [False, True])
@pytest.mark.parametrize("epsilon", [0.1, 8.0])
def test_bernoulli_noise_meets_epsilon_over_all_masks(epsilon, replaced):
    size, chance = 40, 0.2
    scale = Budget(epsilon, 0.0, replaced).scale(
        wave_bound(Mask(chance, size, independent=True)), 1.0
    )
    drawn = np.arange(size + 1)
    odds = np.array([math.comb(size, r) for r in drawn]) * chance**drawn * 0.8 ** (size - drawn)
    up, down = (np.log(odds @ np.exp(sign * drawn * np.sqrt(2) / scale)) for sign in (1, -1))
    assert 0.999 * epsilon < up - replaced * down <= epsilon


def test_the_columns_of_a_scan_are_bounded_and_sharp(rng):
    domain, places = Domain.of(dsk.Privacy(1.0, bounds=(-3, 5)), 4), np.arange(4)
    ranges, ones = np.array([[-3.0, 5.0]] * 4), np.ones(4)
    rows = np.vstack([hostile_rows(4, rng), ones, ones / 2, [0, 1, 0, 1], [np.nan, 9, 1, 0]])
    for statistic in (
        columns.Presence(places),
        columns.Wholeness(places),
        columns.Histograms("", places, [np.array([-3.0, 0, 1, 5])] * 4),
        columns.CategoryCounts([slice(0, 2), slice(2, 4)]),
        columns.Sides("", places, ones),
        columns.Moments("", places, ranges, False),
        columns.Moments("", places, ranges, True),
    ):
        shares = shares_of_bound(statistic, terms(domain, statistic, rows))
        assert shares.min() > 0.99 and shares.max() <= 1
        assert shares_of_bound(statistic, terms(domain, statistic, rows, 0.07)).max() <= 0.0701


def test_one_hot_columns_need_a_smaller_ball_than_their_box(rng):
    box = Domain.of(dsk.Privacy(1.0, bounds=(0, 1)), 40)
    domain = Domain.of(dsk.Privacy(1.0, bounds=(0, 1)), 40, blocks=(slice(0, 40),))
    assert domain.radius < 1 < 3 < box.radius
    moved = domain.about(rng.random(40), rng.uniform(0.5, 2, 40))
    distances = np.linalg.norm((np.eye(40) - moved.center) / moved.unit, axis=1)
    assert moved.radius == pytest.approx(distances.max())
    sums, rows = Offsets("", domain), np.vstack([np.eye(3, 40), hostile_rows(40, rng)])
    assert 0.99 < shares_of_bound(sums, terms(domain, sums, rows))[1] <= 1


def test_a_row_that_changes_group_moves_two_counts():
    assert Count.bound.across(1).sensitivity(False, True) == pytest.approx(1, rel=1e-5)
    assert Count.bound.across(3).sensitivity(False, True) == pytest.approx(2, rel=1e-5)
    assert Count.bound.across(3).sensitivity(True, True) == pytest.approx(2**0.5, rel=1e-5)


def test_the_grid_is_exact_and_never_wraps():
    sums = Exact.from_integers(np.array([5, -5, 2**62, -(2**62)]), 3)
    assert on_grid(sums, 4).tolist() == [2, -3, 2**61, -(2**61)]
    assert on_grid(sums, -40).tolist() == [5 * 2**43, -5 * 2**43, 2**63 - 1, 1 - 2**63]


@pytest.mark.usefixtures("seeded_noise")  # a survey of five rows may pick a ball that is safe
@pytest.mark.parametrize(("kind", "gain"), [("fourier", 1e30), ("quadratic", 1e5)])
def test_a_map_that_would_overflow_the_kernel_is_refused(kind, gain):
    features = setup(kind, 3, 16, norm=1.0)[1].features
    operator = replace(features.operator, gains=np.full(16, gain, np.float32))
    with pytest.raises(ValueError, match=r"too large|overflow"):
        dsk.sketch(
            np.ones((5, 3)),
            features=replace(features, operator=operator),
            privacy=dsk.Privacy(1.0, norm=1.0),
        )


@pytest.mark.parametrize("fitted", [False, True])
def test_no_row_exceeds_the_sensitivity_of_a_kernel_sketch(fitted, rng):
    domain, statistic = setup("kernel", 3, 600, norm=1e9)
    if fitted:  # such a map combines its waves, and so has a looser bound
        features = dsk.sketch(rng.normal(size=(200, 3)), 2, kind="kernel", size=45).features
        statistic = Features(features, Sampling(None, "block"), domain)
    for weight in (None, 0.07):
        shares = shares_of_bound(statistic, terms(domain, statistic, hostile_rows(3, rng), weight))
        assert shares.max() <= 1
        assert fitted or weight or shares[1] > 0.95


@pytest.mark.parametrize(
    ("kind", "d", "size", "mask"),
    [
        ("fourier", 3, 70, "uniform"),
        ("quantized", 40, 128, "block"),
        ("quadratic", 20, 64, None),
        ("covariance", 5, None, None),
        ("covariance", 40, 120, None),
        ("covariance", 140, None, None),
        ("kernel", 3, 600, None),
    ],
)
def test_a_row_adds_the_same_bits_alone_as_among_others(kind, d, size, mask, rng):
    domain, statistic = setup(kind, d, size, mask, norm=30.0)
    gather, rows = Gather(domain, [statistic]), hostile_rows(d, rng)
    for weights in (None, rng.random(len(rows))):
        each = [
            gather.sums(rows[[at]], None if weights is None else weights[[at]])[0]
            for at in range(len(rows))
        ]
        assert gather.sums(rows, weights)[0] == sum(each[1:], each[0])


def test_a_fraction_among_wide_whole_rows_changes_none_of_their_terms(rng):
    """Whole numbers take a quicker kernel, which one fraction in the batch turns off for all."""
    domain, statistic = setup("covariance", 140, None, norm=60.0)
    gather, rows = Gather(domain, [statistic]), rng.integers(-2, 3, (40, 140)) / 1.0
    rows[-1] += 0.3
    assert statistic.features._small_units is not None
    assert gather.sums(rows)[0] == gather.sums(rows[:-1])[0] + gather.sums(rows[-1:])[0]
