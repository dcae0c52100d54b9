"""The worst person that we can think of must cost a whole release no more than its budget.

The second run is given the first one's noisy outputs, so both ask the same questions. The sums
that went to the sampler then give the loss exactly, over all the steps, and without the receipt.
"""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk
from dask_sketch.privacy import noise, statistics
from dask_sketch.privacy.accounting import gaussian_mu

pytestmark = pytest.mark.usefixtures("seeded_noise")

N, EPSILON = 600, 2.0
NAMES = ["x", "y", "site", "group", "weight"]
ODD = [
    (1e300, -1e300, "Mars", "a", 1e300),
    (-1e300, 1e300, "NA", "b", 2.0),
    (np.nan, 0.5, None, "a", 2.0),
]


def table_with(*odd):
    """People who have one row each, and among them anyone `odd`, who has seven that are alike."""
    rng = np.random.default_rng(0)
    numbers = rng.normal(3, 1, N), rng.integers(5, size=N) / 1.0
    labels = rng.choice(["NA", "EU"], N), rng.choice(["a", "b"], N)
    rows = list(zip(*numbers, *labels, 2 * rng.random(N), range(N), strict=True))
    rows[9:9] = [(*row, -1) for row in odd * 7]
    return pd.DataFrame(rows, columns=[*NAMES, "who"])


@pytest.mark.parametrize("kind", ["scan", "cells", "fourier"])
@pytest.mark.parametrize("delta", [0.0, 1e-6])
@pytest.mark.parametrize("neighbors", ["add-remove", "replace"])
def test_all_the_steps_together_stay_within_the_budget(kind, delta, neighbors, monkeypatch):
    monkeypatch.setattr(statistics, "secret_integers", lambda n: np.zeros(n, np.uint64))
    terms = {"neighbors": neighbors, "groups": ["a", "b"], "max_weight": 2, "max_rows": 3}
    options = {"by": "group", "weights": "weight", "person": ["group", "who"], "random_state": 0}
    options["privacy"] = dsk.Privacy(EPSILON, delta, bounds=(-50, 50), **terms)
    options["categories"] = {"site": ["NA", "EU"]}
    outputs, perturb = [], noise.perturb

    def release(table):
        sums = []

        def replayed(integers, scale, gaussian):
            if len(outputs) == len(sums):
                outputs.append(perturb(integers, scale, gaussian))
            sums.append(integers / scale)
            return outputs[len(sums) - 1]

        monkeypatch.setattr(noise, "perturb", replayed)
        if kind == "scan":
            found = dsk.scan(table, 2, **options)
        else:
            found = dsk.sketch(table, 2, kind=kind, **options)
        return re.sub(rb"[0-9a-f]{32}", b"", pickle.dumps(found)), np.concatenate(sums)

    seen, sums = release(table_with(ODD[0]) if neighbors == "replace" else table_with())
    allowed, losses = gaussian_mu(EPSILON, delta) if delta else EPSILON, []
    for odd in ODD:
        seen_too, sums_too = release(table_with(odd))
        assert seen_too == seen
        losses.append(np.linalg.norm(sums_too - sums, 2 if delta else 1) / allowed)
    assert 0.5 < max(losses) <= 1
