import json

import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk
from tests.privacy.clustered import gaussians, kmeans_loss, loose_bounds


@pytest.mark.parametrize(("epsilon", "delta"), [(0.3, 1e-6), (1.0, 0.0)])
@pytest.mark.usefixtures("seeded_noise")
def test_the_plan_predicts_the_sketch(epsilon, delta):
    rows, plan = gaussians(50_000, 10, 10, seed=0), dsk.plan(50_000, 10, 10, epsilon, delta)
    privacy = dsk.Privacy(epsilon, delta, bounds=(-25, 25))
    found = dsk.sketch(rows, 10, privacy=privacy, random_state=0)
    exact = dsk.sketch(rows, features=found.features, subsample=None).values
    measured = np.mean(np.abs(found.values - exact) ** 2) / np.mean(np.abs(exact) ** 2)
    assert found.features.size == pytest.approx(plan.size, abs=16)
    assert 0.5 < plan.noise_to_signal / measured < 2


def test_the_verdict_turns_at_the_rows_needed():
    poor = dsk.plan(1e4, 10, 10, 0.1)
    assert not poor.feasible and "delta above zero" in str(poor)
    assert dsk.plan(round(1.1 * poor.rows_needed), 10, 10, 0.1).feasible
    assert not dsk.plan(round(0.9 * poor.rows_needed), 10, 10, 0.1).feasible
    assert dsk.plan(10**4, 10, 10, 0.1, 1e-6).rows_needed < poor.rows_needed
    assert dsk.plan(10**4, 10, 10, 0.1, holders=4).rows_needed > poor.rows_needed
    assert json.loads(json.dumps(poor._describe()))["size"] == poor.size


@pytest.mark.parametrize("kind", ["cells", "fourier"])
@pytest.mark.parametrize("delta", [0.0, 1e-6])
@pytest.mark.parametrize("factor", [1 / 4, 3])
@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
@pytest.mark.usefixtures("seeded_noise")
def test_fits_succeed_above_the_rows_needed_and_fail_below(kind, delta, factor):
    plan = dsk.plan(1000, 6, 5, 0.3, delta)
    n = round(factor * (plan.cells_rows_needed if kind == "cells" else plan.rows_needed))
    rows, plan = gaussians(n, 5, 6, seed=3), dsk.plan(n, 6, 5, 0.3, delta)
    privacy = dsk.Privacy(0.3, delta, bounds=loose_bounds(rows))
    sketch = dsk.sketch(rows, 5, kind=kind, privacy=privacy, random_state=0)
    loss = kmeans_loss(rows, dsk.KMeans(5, random_state=0).fit(sketch).cluster_centers_)
    feasible = plan.cells_feasible if kind == "cells" else plan.feasible
    assert (loss <= 1.2 * 6) == feasible == (factor > 1)  # the true centres have a loss of d


def test_a_size_too_small_never_succeeds():
    plan = dsk.plan(10**9, 10, 10, 1.0, size=64)
    assert not plan.feasible and plan.rows_needed is None and "200 or more" in str(plan)


@pytest.mark.parametrize(
    "bad", [{"n": 0}, {"n": np.nan}, {"d": 1.5}, {"k": -1}, {"epsilon": 0}, {"subsample": "all"}]
)
def test_bad_plans_are_refused(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        dsk.plan(**{"n": 100, "d": 2, "k": 2, "epsilon": 1.0, **bad})


def test_a_shared_map_matches_tables_by_name(rng):
    plan, table = dsk.plan(100, 2, 2, 1.0), pd.DataFrame(rng.random((50, 2)), columns=["a", "b"])
    features = plan.features(bounds=(0, 1), columns=["b", "a"])
    found = dsk.sketch(table, features=features, privacy=dsk.Privacy(1e9))
    expected = features.transform(table[["b", "a"]].to_numpy()).mean(axis=0)
    np.testing.assert_allclose(found.values, expected, atol=1e-3)
    with pytest.raises(ValueError, match="public limits"):
        plan.features()
