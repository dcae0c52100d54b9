"""Drift is found and placed, and its p-value means what it says."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_sketch as dsk
from dask_sketch.scanning import sample


def topics(rng, n):
    centers = np.random.default_rng(1).normal(size=(40, 12))
    labels = rng.integers(40, size=n)
    return centers[labels] + 0.3 * rng.normal(size=(n, 12)), labels, centers


@pytest.mark.parametrize("alike", [False, True])
def test_a_lost_topic_is_named(rng, alike):
    (before, was, centers), (after, labels, _) = topics(rng, 6000), topics(rng, 6000)
    first = dsk.scan(before, 4)
    drift = first.compare(dsk.scan(after[labels != 7], 4, like=first if alike else None))
    assert drift.p_value < 1e-4
    worst = drift.clusters.iloc[0]
    assert (was[worst.position], worst.other_share, worst.in_other) == (7, 0, False)
    assert np.linalg.norm(drift.centers[worst.name] - centers[7]) < 1


def test_without_drift_small_p_values_are_rare(rng, monkeypatch):
    monkeypatch.setattr(sample, "sample_size", lambda k, width: 600)

    def draw(n):
        return np.c_[rng.lognormal(0, 2, n), rng.poisson(0.02, n), rng.normal(size=n)]

    first, found = dsk.scan(draw(3000), 2, random_state=0), []
    for trial in range(15):
        one = dsk.scan(draw(3000), like=first, random_state=trial)
        found.append(one.compare(dsk.scan(draw(200), 2, random_state=trial)).p_value)
        found.append(dsk.scan(draw(3000), by=np.arange(3000) // 100, like=first).compare().p_value)
    assert np.sum(np.array(found) < 0.05) <= 3


def test_each_kind_of_change_is_placed_in_its_column(rng):
    def table(n):
        frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["same", "moved", "wider", "gaps"])
        return frame.assign(site=rng.choice(["a", "b"], n))

    later = table(4000)
    later = later.assign(moved=later.moved + 0.3, wider=later.wider * 1.5, gaps=later.gaps[400:])
    later.loc[:600, "site"] = "<i>"
    drift = dsk.scan(table(4000)).compare(dsk.scan(later))
    assert drift.columns.index[-1] == "same"
    assert (drift.columns.p_value[:-1] < 1e-6).all()
    assert drift.columns.loc["moved", "shift"] == pytest.approx(0.3, abs=0.07)
    assert "moved" in repr(drift)
    assert "moved" in drift._repr_html_()


def test_the_period_that_changed_comes_first(rng):
    coords = {"time": xr.date_range("2000", "2007-12-31"), "site": list("abc")}
    cube = xr.DataArray(rng.normal(size=(2922, 3)), coords)
    cube.loc["2005", "b"] += 0.6
    drift = dsk.scan(cube, 4, by="time.year").compare()
    assert drift.p_value < 1e-6
    assert drift.groups.index[0] == 2005
    assert (drift.columns.index[0], drift.columns.group.iloc[0]) == ("b", 2005)


def test_what_cannot_be_compared_is_refused(rng):
    scan = dsk.scan(rng.normal(size=(100, 3)), 2)
    with pytest.raises(ValueError, match="nothing to compare.*by="):
        scan.compare()
    with pytest.raises(ValueError, match="different columns"):
        scan.compare(dsk.scan(rng.normal(size=(100, 4)), 2))
