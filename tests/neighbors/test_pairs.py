import dask
import numpy as np
import pytest

from dask_sketch.neighbors.pairs import close_pairs


def search(rows, threshold, windows, most, local=True):
    tables = np.array_split(rows, 3)
    lazy, lengths = list(map(dask.delayed, tables)), list(map(len, tables))
    return close_pairs(lazy, lengths, threshold, windows, most, recall=0.99, local=local)


def cosines(rows):
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return unit @ unit.T


def test_each_row_lists_the_lowest_ranks_in_its_window():
    rng = np.random.default_rng(0)
    rows, ranks = rng.normal(size=(500, 4)), rng.permutation(500)
    found = search(rows, 0.8, np.stack([ranks, ranks // 3, ranks], axis=1).astype("i4"), 3)
    is_close = cosines(rows[np.argsort(ranks)]) >= 0.8
    wanted = {
        (rank, partner)
        for rank in range(500)
        for partner in (rank // 3 + np.flatnonzero(is_close[rank, rank // 3 : rank]))[:3]
    }
    assert set(zip(found.lookers, found.partners, strict=True)) == wanted and found.recall == 1


@pytest.mark.slow
@pytest.mark.parametrize("local", [True, False])
def test_cells_find_the_pairs_of_rows_that_share_a_direction(small_cells, on_disk, local):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5000, 8)) @ rng.normal(size=(8, 48)) + 5
    ranks = rng.permutation(5000)
    found = search(rows, 0.985, np.stack([ranks, 0 * ranks, ranks], axis=1), 200, local)
    similar = np.tril(cosines(rows[np.argsort(ranks)]), -1)
    assert (similar[found.lookers, found.partners] > 0.985 - 1e-5).all()
    is_found = np.zeros(similar.shape, bool)
    is_found[found.lookers, found.partners] = True
    assert np.count_nonzero(similar >= 0.985) > 1000
    assert 0.99 <= found.recall < 1 and is_found[similar >= 0.985].mean() >= 0.99


def test_a_crowd_gives_few_pairs_for_each_row(small_cells):
    rng = np.random.default_rng(0)
    rows = np.concatenate([rng.normal(size=(2000, 16)), 1 + 1e-3 * rng.normal(size=(8000, 16))])
    ranks = np.arange(len(rows))
    found = search(rows, 0.99, np.stack([ranks, 0 * ranks, ranks], axis=1), 2)
    assert set(found.lookers) == set(range(2001, 10_000)) and set(found.partners) == {2000, 2001}
