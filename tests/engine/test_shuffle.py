import dask
import pytest

from dask_sketch.engine import shared
from dask_sketch.engine.shuffle import shuffle


@pytest.mark.parametrize(("n_parts", "n_targets"), [(1, 1), (1, 20), (30, 2), (70, 67)])
def test_every_piece_arrives_once_and_in_order(n_parts, n_targets):
    def sends(part, target):
        return (part + target) % 3

    parts = [
        shared({t: [f"{p}>{t}"] for t in range(n_targets) if sends(p, t)}, name="mail")
        for p in range(n_parts)
    ]
    targets = shuffle(parts, n_targets, name="test")
    assert list(dask.compute(*targets, scheduler="sync")) == [
        [f"{p}>{t}" for p in range(n_parts) if sends(p, t)] for t in range(n_targets)
    ]
    assert len(targets[0].dask) < 10 * (n_parts + n_targets)
