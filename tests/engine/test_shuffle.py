import gc
import pickle
import tracemalloc

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.sizeof import sizeof

from dask_sketch.engine import shared, spill
from dask_sketch.engine.shuffle import Outbox, shuffle


@pytest.mark.parametrize(("n_parts", "n_targets"), [(1, 1), (1, 20), (30, 2), (70, 67), (3, 300)])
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
    assert len(targets[0].dask) < 12 * (n_parts + n_targets)


def exchange(count, length):
    """Each of `count` parts sends `length` copies of its number to each of as many targets."""

    def mail(part):
        outbox = Outbox()
        for target in range(count):
            outbox.send(target, np.full(length, part))
        return outbox

    def total(target, pieces):
        return target, sum(int(piece.sum()) for piece in pieces)

    parts = [dask.delayed(mail)(part) for part in range(count)]
    expected = tuple((target, length * sum(range(count))) for target in range(count))
    return shuffle(parts, count, name="test", receive=total), expected


def test_no_task_holds_much_more_than_one_part_and_dask_knows_its_size():
    targets, expected = exchange(36, 1000)
    sizes = []
    with Callback(posttask=lambda key, result, *_: sizes.append(sizeof(result))):
        assert dask.compute(*targets, scheduler="sync") == expected
    assert 36 * 8000 < max(sizes) < 1.2 * 36 * 8000


def test_threads_spill_and_leave_no_file(monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "MEMORY_BYTES", 2**20)
    targets, expected = exchange(20, 20_000)  # 64 MB
    tracemalloc.start()
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        assert dask.compute(*targets, scheduler="threads", num_workers=2) == expected
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gc.collect()
    assert peak < 8e6
    assert not list(tmp_path.iterdir())


def test_a_spilled_parcel_takes_its_bytes_along(monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "MEMORY_BYTES", 0)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        parcel = spill.Parcel.of("text")
    assert len(list(tmp_path.iterdir())) == 1
    sent = pickle.dumps(parcel)
    del parcel
    assert not list(tmp_path.iterdir())
    assert pickle.loads(sent).open() == "text"


def test_on_a_cluster(client):
    targets, expected = exchange(18, 10)
    assert dask.compute(*targets) == expected
