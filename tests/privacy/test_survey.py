"""The rows that a survey holds: how often they are read, and that they are a Poisson sample."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import dask_sketch as dsk
from dask_sketch.io.inputs import open_rows
from dask_sketch.privacy import survey
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.statistics import Count
from dask_sketch.sketching.gathering import Selection
from dask_sketch.sketching.surveying import SurveyedRows
from tests.privacy.clustered import gaussians

pytestmark = pytest.mark.usefixtures("seeded_noise")


@pytest.mark.parametrize("kind", ["fourier", "cells", "covariance"])
@pytest.mark.parametrize("quick_rows", [10**6, 1000])
def test_the_rows_are_read_twice_however_long_the_survey(monkeypatch, kind, quick_rows):
    monkeypatch.setattr(survey, "_QUICK_ROWS", quick_rows)
    rows, reads = gaussians(40_000, 3, 4, seed=0) + 300, []
    data = da.from_array(rows, (10_000, 4)).map_blocks(
        lambda block: reads.append(1) or block, meta=np.zeros((0, 0))
    )
    found = dsk.sketch(data, 3, kind=kind, privacy=dsk.Privacy(20.0, 1e-6, bounds=(-1e6, 1e6)))
    assert len(reads) == 8 and [step.name for step in found.privacy.steps].count("centre") > 1
    assert found.n_samples == pytest.approx(40_000, abs=20)
    assert np.abs(found.features.center - rows.mean(axis=0)).max() < rows.std(axis=0).mean()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda rows: da.from_array(rows, ((100, 0, 19_900), 2)),
        lambda rows: dd.from_pandas(pd.DataFrame(rows), npartitions=3),
        scipy.sparse.csr_array,
    ],
)
@pytest.mark.parametrize(("capacity", "share"), [(10**5, 0.3), (100, 0.3), (100, 1.0)])
def test_each_row_has_the_stated_chance_whatever_was_held(wrap, capacity, share):
    rows = open_rows(wrap(np.ones((20_000, 2))))
    source = SurveyedRows(rows, Selection(), lambda compute: compute())
    assert source.count(capacity).to_floats() == 20_000
    source.thin(share)
    domain, asked = Domain.of(dsk.Privacy(1.0, norm=9), 2), [Count("", weighted=False)]
    first, second = (source.sums(domain, asked)[0].to_floats().item() for _ in range(2))
    assert first == second and abs(first - 20_000 * share) <= 4 * np.sqrt(
        20_000 * share * (1 - share)
    )
