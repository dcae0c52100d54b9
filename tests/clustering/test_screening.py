"""The screen that spares most rows the search for their anchors, and the distances that it uses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dask_sketch as dsk
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.engine.reducers import SharedBlock
from dask_sketch.features.space import Pilot, Space
from dask_sketch.kernels.lengths import squared_lengths
from dask_sketch.rows.blocks import Block
from dask_sketch.sampling import drawing
from dask_sketch.sampling.screening import Screen

N = 200_000


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["u2", "i1", "f4", "f8", "i8"])
@pytest.mark.parametrize(("n", "d"), [(0, 3), (5, 1), (1, 20), (2100, 3), (70, 16), (1030, 37)])
def test_squared_lengths_are_numpys(n, d, dtype, order, rng):
    rows = np.array(rng.uniform(0, 100, (n, d)), dtype, order=order)
    if rows.dtype.kind == "f":
        rows[::7, 0] = np.nan  # which must not reach the row before
    center, factors = rng.normal(size=(2, d))
    expected = np.square((rows - center) * factors).sum(axis=1)
    np.testing.assert_allclose(squared_lengths(rows, center, factors), expected)
    np.testing.assert_allclose(squared_lengths(rows[::2], center, factors), expected[::2])


@pytest.fixture
def rows(rng, monkeypatch):
    """Four clusters in turn, and three far rows. The sample is small, so that a screen pays."""
    monkeypatch.setattr(drawing, "sample_size", lambda k, width: 1500)
    rows = rng.normal(size=(N, 5)) + 8 * np.eye(5)[np.arange(N) % 4]
    rows[[1001, 77_777, 150_002]] += 3000
    return rows


def reducer(rows, weights, objective, rng):
    pilot = Pilot.of(rows[2000:6000], None if weights is None else weights[2000:6000])
    request = drawing.SampleRequest(4, objective, False, 5, rng)
    return request.reducer(pilot, Space.of(pilot), N, N if weights is None else weights.sum())


def drawn(reducer, rows, weights, n_blocks=1):
    def summarise(at):
        block = Block(rows[at], at.shape, (at,), None if weights is None else weights[at])
        return reducer.summarise(SharedBlock(block, None))

    first, *others = map(summarise, np.array_split(np.arange(N), n_blocks))
    return sum(others, first)


@pytest.mark.parametrize("medians", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_screened_coreset_is_like_a_plain_one(rows, weighted, medians, rng):
    weights = rng.exponential(size=N) * 1e-3 if weighted else None
    rows[5::10_000, 1], rows[7::10_000, 2] = np.nan, np.inf
    screened = reducer(rows, weights, Objective(medians), rng)
    whole = Block(rows, (N,), (range(N),), weights)
    assert len(screened.screen.passed(whole)) < N / 5

    ours, plain = (drawn(r, rows, weights) for r in (screened, replace(screened, screen=None)))
    np.testing.assert_allclose(ours.mass, plain.mass, rtol=0.06)
    assert ours.loss == pytest.approx(plain.loss, rel=0.03)
    positions = ours.candidates().positions
    assert len(positions) == pytest.approx(len(plain.candidates().positions), rel=0.15)
    assert {1001, 77_777, 150_002} <= set(positions) and np.isfinite(rows[positions]).all()
    cut = drawn(screened, rows, weights, n_blocks=23)
    np.testing.assert_array_equal(cut.candidates().positions, positions)


def test_no_row_is_less_likely_to_pass_the_screen_than_to_be_drawn(rows, rng):
    sampling = reducer(rows, None, Objective(), rng)
    squares = cdist(rows, sampling.anchors.points, "sqeuclidean")
    plan, screen = sampling.plan, sampling.screen
    by_cell = plan.size / 3 * (1 / N + 1 / (4 * plan.mass))
    chances = plan.size / 3 * squares.min(axis=1) / plan.loss + by_cell[squares.argmin(axis=1)]
    assert (screen._chances(screen._bounds(rows), 1.0) >= np.minimum(chances, 1)).all()


def test_a_screened_fit_finds_three_far_rows_and_counts_all(rows, monkeypatch):
    sizes, passed = [], Screen.passed
    monkeypatch.setattr(Screen, "passed", lambda *both: sizes.append(1) or passed(*both))
    model = dsk.KMeans(5, random_state=0).fit(rows)
    assert sizes
    squares = cdist(rows, model.cluster_centers_, "sqeuclidean")
    assert squares.min(axis=1).mean() < 5.05
    assert model.inertia_ == pytest.approx(squares.min(axis=1).sum(), rel=0.04)
    np.testing.assert_allclose(model.weights_ * N, np.bincount(squares.argmin(axis=1)), rtol=0.06)
