import numpy as np
import pytest

from dask_sketch.features.base import Request
from dask_sketch.features.design import choose, features_per_row
from dask_sketch.features.space import Pilot


def lengths(rows, k=4, **options):
    """The lengths of the frequencies, in the data's units."""
    space, radii = choose(Request(k=k, **options), Pilot.of(rows), np.random.default_rng(0))
    return radii / space.scale[0]


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_radii_follow_the_spread_of_a_cluster(blobs, unit):
    found = lengths(blobs[0] * unit) * unit
    assert 0.5 < np.median(found) < 1.5
    assert found.max() < 4


def test_heavy_tails_get_more_low_frequencies(rng):
    def low_share(rows):
        return np.mean(lengths(rows) * rows.std() < 0.25)

    assert low_share(rng.standard_t(1.5, (3000, 3))) > 2 * low_share(rng.normal(size=(3000, 3)))


@pytest.mark.parametrize("size", [1, 7, 100])
@pytest.mark.parametrize("rows", [np.ones((1, 3)), np.eye(2), np.zeros((9, 70))])
def test_any_pilot_gives_usable_radii(rows, size):
    found = lengths(rows, size=size)
    assert found.shape == (size,) and np.isfinite(found).all() and (found > 0).all()


def test_the_basis_holds_the_clusters(rng):
    centers = 3 * rng.normal(size=(5, 300))
    rows = centers[rng.integers(5, size=1000)] + rng.normal(size=(1000, 300))
    space, _ = choose(Request(k=5), Pilot.of(rows), rng)
    assert space.rank == 32
    assert np.abs(space.to_data(space.to_working(centers)) - centers).max() < 0.5


def test_subsampling_starts_when_rows_are_plenty():
    assert features_per_row(1024, 100_000) is None
    assert features_per_row(4096, 4e6) == 41
