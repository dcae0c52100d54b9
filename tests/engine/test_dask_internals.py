"""Random graphs give what `compute` gives, and stored arrays are still known for what they are."""

import itertools
import operator

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import dask_sketch as dsk
from dask_sketch import engine
from dask_sketch.engine import dask_internals
from dask_sketch.io.inputs import open_rows
from dask_sketch.sampling import pilot
from dask_sketch.sources.zarr.reader import ZarrReader


def listed(block):
    return [(block.positions(), np.array(block.values))]


def in_order(found):
    positions, values = map(np.concatenate, zip(*found, strict=True))
    return values[np.argsort(positions)]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A group of one packed variable with gaps."""
    path = tmp_path_factory.mktemp("archive")
    values = np.random.default_rng(0).integers(-1, 50, (36, 6, 6)).astype("i2")
    attributes = {"_ARRAY_DIMENSIONS": ["t", "y", "x"], "scale_factor": 0.5}
    zarr.create_group(path, zarr_format=2).create_array(
        "v", data=values, chunks=(3, 3, 3), fill_value=-1, attributes=attributes
    )
    zarr.consolidate_metadata(path)
    return path


OPENERS = {
    "ours": lambda path: dsk.open_data(path)["v"].data,
    "from_zarr": lambda path: da.from_zarr(path / "v"),
    "inlined": lambda path: da.from_zarr(path / "v", inline_array=True),
    "from_array": lambda path: da.from_array(zarr.open_array(path / "v"), (5, 6, 2), name=False),
    "xarray": lambda path: xr.open_zarr(path)["v"].data,
    "xarray, sliced first": lambda path: (
        xr.open_zarr(path, chunks=None)["v"]
        .isel(t=slice(None, None, -1), y=[4, 0, 1])
        .chunk(4)
        .data
    ),
}


def box(x, rng):
    return x[tuple(slice(rng.integers(n // 3 + 1), n - rng.integers(n // 3 + 1)) for n in x.shape)]


def one_index(x, rng):
    axis = rng.integers(x.ndim)
    return x[(slice(None),) * axis + (rng.integers(x.shape[axis]),)] if x.ndim > 2 else x


def assigned(x, rng):
    x = x.copy()
    x[0] = 7
    return x


def annotated(x, rng):
    with dask.annotate(retries=1):
        return x + 1


PLAIN = [
    box,
    one_index,
    lambda x, rng: x.transpose(rng.permutation(x.ndim).tolist()),
    lambda x, rng: x.astype("f4"),
    lambda x, rng: 3 - x / 4,
    lambda x, rng: -x * np.float32(2),
]
OTHERS = [
    assigned,
    annotated,
    lambda x, rng: x[::2],
    lambda x, rng: x[::-1],
    lambda x, rng: x[rng.permutation(len(x))],
    lambda x, rng: x[:, None][:, 0],
    lambda x, rng: x + x,
    lambda x, rng: x * np.arange(x.shape[-1]),
    lambda x, rng: x - x.max(axis=0),
    lambda x, rng: x.rechunk(rng.integers(3, 9)),
    lambda x, rng: x.persist(),
    lambda x, rng: da.concatenate([x, x + 1], axis=rng.integers(2)),
    lambda x, rng: x.map_blocks(np.flip, meta=x),
    lambda x, rng: x.map_blocks(operator.add, dask.delayed(len)("abc"), meta=x),
    lambda x, rng: x.map_blocks(lambda c, name: c + len(name), "original-", meta=x),
    lambda x, rng: x.map_blocks(lambda c, block_id=None: c + block_id[0], meta=x),
    lambda x, rng: x.map_overlap(lambda c: np.roll(c, 1, 0), {0: 1}, boundary="nearest", meta=x),
]


def check_like_compute(x):
    expected = x.compute().reshape(len(x), -1)
    rows = open_rows(x)
    held = pilot.look(rows, keep_blocks=True).blocks
    for options in ({"held": held}, {"fuse": False}):
        found = in_order(engine.Reduction(rows, listed, name="test", **options).compute(""))
        np.testing.assert_array_equal(found, expected, strict=True)
    last = engine.map_rows(rows, lambda block: block.values[:, -1], name="test", dtype=x.dtype)
    np.testing.assert_array_equal(last, expected[:, -1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("opener", OPENERS)
def test_a_stored_array_is_read_directly_and_as_dask_reads_it(opener, seed, archive):
    rng = np.random.default_rng([seed, len(opener)])
    x = OPENERS[opener](archive)
    for at in rng.permutation(len(PLAIN))[: 3 * seed]:
        x = PLAIN[at](x, rng)
    assert dask_internals.stored(x) is not None
    check_like_compute(x)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(OTHERS)))
def test_any_other_graph_gives_what_compute_gives(number, archive):
    rng = np.random.default_rng(number)
    x = list(OPENERS.values())[number % len(OPENERS)](archive)[:12, :3]
    steps = [OTHERS[number], rng.choice(OTHERS), rng.choice(PLAIN)]
    for at in rng.permutation(len(steps)):
        x = steps[at](x, rng)
    check_like_compute(x)


def test_functions_of_whole_chunks_are_not_taken_for_views(archive):
    x = da.from_zarr(archive / "v")[:6]
    for other in (
        x.map_blocks(np.transpose),
        x.map_blocks(np.transpose, axes=(0, 2, 1)),
        da.blockwise(np.transpose, "ikj", x, "ijk", dtype=x.dtype),
        da.blockwise(operator.neg, "ikj", x, "ijk", dtype=x.dtype),
    ):
        assert dask_internals.stored(other) is None
        check_like_compute(other)


@pytest.mark.parametrize("opener", OPENERS)
def test_zarr_is_read_by_our_reader_under_any_graph(opener, archive, monkeypatch):
    x = OPENERS[opener](archive)[:3].map_blocks(np.flip)
    expected = x.compute()
    reads, read = [], ZarrReader.__getitem__
    monkeypatch.setattr(ZarrReader, "__getitem__", lambda *a: reads.append(1) or read(*a))
    monkeypatch.setattr(
        ZarrReader, "oindex", property(lambda r: reads.append(1) or r.array.oindex), False
    )
    np.testing.assert_array_equal(dask_internals.guarded(x), expected)
    assert reads


def test_a_zarr_array_in_the_callers_function_is_left_alone(archive):
    array = zarr.open_array(archive / "v")

    def make(block_id=None):
        return np.full((2, 3), array.attrs["scale_factor"])

    check_like_compute(da.map_blocks(make, chunks=((2, 2), (3,)), meta=np.empty((0, 0))))


def shuffled_anew(n_chunks):
    """Rows 0, 1, 2... with equal weights, in another order each time, and a count of the times."""
    runs = itertools.count()
    order = dask.delayed(
        lambda: np.random.default_rng(next(runs)).permutation(np.arange(10.0 * n_chunks))
    )()
    return da.from_delayed(order, (10 * n_chunks,), float).rechunk(10), runs


@pytest.mark.parametrize("known", [True, False])
def test_one_pass_sees_one_run_of_shared_work(known):
    numbers, runs = shuffled_anew(8)
    numbers = numbers if known else numbers[numbers >= 0]
    rows = open_rows(numbers[:, None], weights=numbers)
    held = pilot.look(rows, keep_blocks=True).blocks
    before = next(runs)
    take = lambda block: [np.column_stack([block.values, block.weights])]  # noqa: E731
    found = np.concatenate(engine.Reduction(rows, take, name="test", held=held).compute(""))
    assert next(runs) == before + 2
    np.testing.assert_array_equal(found[:, 0], found[:, 1])
    np.testing.assert_array_equal(np.sort(found[:, 0]), np.arange(80))


def test_chunks_that_share_no_work_are_computed_once(blobs):
    calls = []
    x = da.from_array(blobs[0], (600, 5))
    dsk.sketch(x.map_blocks(lambda chunk: calls.append(1) or chunk, meta=x), 4)
    assert len(calls) == 10
