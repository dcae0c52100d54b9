"""However a pass is cut into blocks and tasks, each row arrives once, whole and in its place."""

import re
import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dask_sketch as dsk
from dask_sketch import engine
from dask_sketch.engine import tiling
from dask_sketch.io.inputs import open_rows
from dask_sketch.rows.grid import Grid


def listed(block):
    return [(block.positions(), np.array(block.values), block.weights)]


def gathered(rows, **options):
    """The values and the weights that a pass meets, put in order by their positions."""
    found = engine.reduce(rows, listed, name="test", **options).compute()
    positions, values, weights = zip(*found, strict=True)
    order = np.argsort(np.concatenate(positions))
    np.testing.assert_array_equal(np.concatenate(positions)[order], np.arange(len(order)))
    weights = None if weights[0] is None else np.concatenate(weights)[order]
    return np.concatenate(values)[order], weights


def sums(block):
    return block.values.sum(axis=1)


def n_tasks(lazy):
    return len(dask.optimize(lazy)[0].dask)


@st.composite
def chunkings(draw, shape):
    cuts = [sorted(draw(st.sets(st.integers(1, n - 1), max_size=n))) for n in shape]
    return tuple(tuple(np.diff([0, *c, n]).tolist()) for c, n in zip(cuts, shape, strict=True))


@given(chunkings((12, 9)), st.integers(1, 120))
def test_joined_and_split_boxes_cover_every_index_once(chunks, most):
    grid = Grid.of(chunks)
    assert tuple(axis.lengths for axis in grid.axes) == chunks
    assert grid.split(most).largest <= most
    assert grid.joined(most).largest <= max(most, grid.largest)
    for other in (grid.split(most), grid.joined(most)):
        seen = np.zeros((12, 9), int)
        for number in range(len(other)):
            assert other.number(other[number]) == number
            for overlap in grid.overlaps(other[number]):
                spans = (s[p] for s, p in zip(overlap.chunk, overlap.in_chunk, strict=True))
                seen[np.ix_(*spans)] += 1
        assert (seen == 1).all()


SOURCES = {
    "zarr": lambda z: da.from_zarr(z),
    "inlined": lambda z: da.from_zarr(z, inline_array=True),
    "elementwise": lambda z: da.from_zarr(z) * 2 + 1,
    "sliced": lambda z: da.from_zarr(z)[3:, 1:],
    "joined": lambda z: da.concatenate([da.from_zarr(z), da.from_zarr(z) + 1], axis=1),
    "broadcast": lambda z: da.from_zarr(z) * np.arange(5),
    "shared work": lambda z: da.from_zarr(z) - da.from_zarr(z).max(axis=0),
    "rechunked": lambda z: da.from_zarr(z).rechunk((7, 2)),
    "numpy": lambda z: da.from_array(z[:], (4, 3)),
    "masked": lambda z: da.ma.masked_greater(da.from_zarr(z), 90),
    "with empty chunks": lambda z: da.from_array(z[:], ((0, 300, 0, 301), 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_every_kind_of_graph_gives_its_rows(source, tmp_path, rng):
    values = rng.integers(1, 100, (601, 5)).astype("f4")
    x = SOURCES[source](zarr.create_array(tmp_path, data=values, chunks=(4, 3)))
    expected, weights = np.ma.filled(x.compute(), np.nan), rng.random(len(x))
    rows = open_rows(x, weights=weights)
    for fuse in (True, False):
        found = gathered(rows, fuse=fuse)
        np.testing.assert_array_equal(found[0], expected)
        np.testing.assert_array_equal(found[1], weights)
    mapped = engine.map_rows(rows, sums, name="test", dtype="f4")
    np.testing.assert_array_equal(mapped, expected.sum(axis=1))
    assert mapped.chunks == x.chunks[:1]


@pytest.mark.slow
@given(chunkings((4, 14, 9)), st.permutations(["band", "y", "x"]), st.sampled_from([64, 2**28]))
def test_a_cube_in_any_chunks_gives_its_pixels(chunks, dims, limit):
    values = np.arange(4 * 14 * 9, dtype="u2").reshape(4, 14, 9)
    cube = xr.DataArray(da.from_array(values, chunks), dims=("band", "y", "x"))
    expected = cube.transpose(*dims).values.reshape(-1, cube.sizes[dims[2]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "LARGEST_CHUNK_BYTES", limit)
        patch.setattr(tiling, "_QUIET_REREADS", 1000)
        rows = open_rows(cube, sample_dims=dims[:2])
        np.testing.assert_array_equal(gathered(rows)[0], expected)
        mapped = engine.map_rows(rows, sums, name="test", dtype="u8").compute()
    np.testing.assert_array_equal(mapped.ravel(), expected.sum(axis=1))


@pytest.mark.parametrize("opener", [dsk.open_data, lambda path: xr.open_zarr(path, chunks={})])
def test_the_graph_does_not_grow_with_the_chunks(opener, tmp_path):
    group = zarr.create_group(tmp_path, zarr_format=2)
    attributes = {"_ARRAY_DIMENSIONS": ["row", "column"], "scale_factor": 0.5}
    group.create_array("v", shape=(2 * 10**6, 8), chunks=(10, 8), dtype="i2", fill_value=-1)
    group["v"].attrs.update(attributes)
    zarr.consolidate_metadata(tmp_path)
    assert n_tasks(engine.reduce(open_rows(opener(tmp_path)), len, name="test")) < 300


def test_sums_of_floats_do_not_depend_on_the_number_of_threads(rng, monkeypatch):
    monkeypatch.setattr(tiling, "_FEWEST_BLOCKS", 300)
    rows = open_rows(zarr.create_array({}, data=rng.normal(size=(2990, 2)), chunks=(10, 2)))
    found = {}
    for threads in (1, 3, 100):
        with dask.config.set(num_workers=threads):
            lazy = engine.reduce(rows, lambda block: block.values.sum(), name="test")
        found[n_tasks(lazy)] = lazy.compute()
    assert len(found) == 3
    assert len(set(found.values())) == 1


def test_a_long_pass_runs_in_waves_of_bounded_graphs(rng, monkeypatch):
    monkeypatch.setattr(tiling, "MOST_TASKS", 4)
    monkeypatch.setattr(tiling, "_LARGEST_TASK_BYTES", 400)
    values, sizes = rng.normal(size=(320, 2)), []
    compute = engine.run.compute
    monkeypatch.setattr(
        engine.run,
        "compute",
        lambda lazy, *a, **k: sizes.append(n_tasks(lazy)) or compute(lazy, ""),
    )
    rows = open_rows(zarr.create_array({}, data=values, chunks=(10, 2)))
    found = engine.Reduction(rows, lambda block: [block.values], name="test").compute("")
    np.testing.assert_array_equal(np.concatenate(found), values)
    assert len(sizes) == 4
    assert max(sizes) <= 6


def test_a_task_holds_one_block_at_a_time(rng):
    rows = open_rows(zarr.create_array({}, data=rng.normal(size=(640, 2)), chunks=(10, 2)))
    earlier = []

    def count_alive(block):
        earlier.append(weakref.ref(block.values.base))
        return sum(reference() is not None for reference in earlier)

    with dask.config.set(scheduler="sync"):
        assert engine.reduce(rows, count_alive, name="test", merge=max).compute() == 1


READS = Counter()


class CountingStore(zarr.storage.MemoryStore):
    async def get(self, key, *args, **kwargs):
        READS[key] += key.startswith("c/")
        return await super().get(key, *args, **kwargs)


def bands(rng, n_bands=6):
    values = rng.integers(1, 1000, (n_bands, 60, 50)).astype("u2")
    array = zarr.create_array(CountingStore(), data=values, chunks=(1, 60, 50))
    READS.clear()
    dims = ("band", "y", "x")
    return xr.DataArray(da.from_zarr(array), dims=dims), xr.DataArray(values, dims=dims)


def test_one_large_block_is_read_once_and_shared_out(rng, monkeypatch):
    monkeypatch.setattr(tiling, "_SMALLEST_PART", 4000)
    lazy, loaded = bands(rng)
    assert len(engine.Reduction(open_rows(lazy, sample_dims=("y", "x")), len, name="test")) >= 8
    sketch = dsk.sketch(lazy, 3, sample_dims=("y", "x"))
    assert max(READS.values()) == 1
    assert sketch == dsk.sketch(loaded, features=sketch.features)
    model = dsk.KMeans(3).fit(sketch)
    xr.testing.assert_equal(model.predict(lazy), model.predict(loaded))


def test_chunks_across_the_features_are_read_in_bounded_blocks_or_refused(
    rng, monkeypatch, tmp_path
):
    monkeypatch.setattr(tiling, "LARGEST_CHUNK_BYTES", 6000)
    lazy, loaded = bands(rng)
    rows = open_rows(lazy, sample_dims=("y", "x"))
    with pytest.warns(dsk.SketchWarning, match="read several times"):
        largest = engine.reduce(rows, lambda block: block.values.nbytes, name="test", merge=max)
        sketch = dsk.sketch(lazy, 3, sample_dims=("y", "x"))
    assert largest.compute() <= 6000
    assert sketch == dsk.sketch(loaded, features=sketch.features)

    lazy, loaded = bands(rng, 80)
    with pytest.raises(ValueError, match="over 64 times") as refusal:
        dsk.sketch(lazy, 3, sample_dims=("y", "x"))
    assert not READS.total()
    monkeypatch.chdir(tmp_path)
    with dask.config.set({"array.chunk-size": 100_000}):
        eval(re.search("`(data.*?)`", str(refusal.value))[1], {"data": lazy})
    copied = dsk.sketch("rows.zarr", 3, sample_dims=("y", "x"))
    assert copied == dsk.sketch(loaded, features=copied.features)


def test_band_major_integers_reach_the_kernel_as_they_were_decoded(rng):
    rows = open_rows(bands(rng)[0], sample_dims=("y", "x"))
    (values,) = engine.reduce(rows, lambda block: [block.values], name="test").compute()
    assert values.dtype == np.uint16
    assert values.T.flags.c_contiguous
    assert values.base.shape == (6, 60, 50)


@pytest.mark.filterwarnings("ignore:The pilot was unlike")
@pytest.mark.parametrize("width", [5, 200])
def test_lazy_sketches_share_their_reads(width, rng):
    array = zarr.create_array(
        CountingStore(), data=rng.normal(size=(900, width)), chunks=(5, width)
    )
    weights = rng.random(900)
    first = dsk.sketch(array, 2, compute=False)
    second = dsk.sketch(array, 2, kind="covariance", weights=weights, compute=False)
    READS.clear()
    dask.compute(first, second)
    assert READS.total() == array.nchunks


def test_chunks_unlike_what_was_declared_are_refused():
    x = da.ones((1000, 2), chunks=(4, 2)).map_blocks(lambda chunk: chunk[:3], dtype=float)
    with pytest.raises(ValueError, match="was declared"):
        gathered(open_rows(x))
