import zlib

import dask.array as da
import numcodecs
import numpy as np
import pytest
import zarr
from zarr import codecs

import dask_sketch as dsk
from dask_sketch.sources.zarr.reader import ZarrReader

WHOLE, EDGE, INSIDE = np.s_[8:16, 0:4], np.s_[48:50, 4:6], np.s_[9:12, 1:3]
OTHERS = [np.s_[4:20, :], np.s_[8:16:2, 0:4], np.s_[8:8, 0:4], np.s_[:, :]]
PLAIN = [
    {},
    {"compressors": None},
    {"compressors": codecs.BloscCodec()},
    {"compressors": [codecs.GzipCodec(), codecs.ZstdCodec(checksum=True)]},
    {"serializer": codecs.BytesCodec(endian="big")},
    {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"name": "group/array"},
    {"zarr_format": 2},
    {"zarr_format": 2, "compressors": None},
    {"zarr_format": 2, "compressors": numcodecs.LZ4()},
    {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
]
LEFT_TO_ZARR = [
    {"shards": (16, 4)},
    {"filters": codecs.TransposeCodec(order=(1, 0))},
    {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]},
    {"zarr_format": 2, "order": "F"},
]


def stored(path, values, **options):
    array = zarr.create_array(
        path, shape=values.shape, dtype=values.dtype, chunks=(8, 4), **options
    )
    array[:] = values
    return array


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", ">f8", "i2", "u1", "?"])
@pytest.mark.parametrize("options", PLAIN + LEFT_TO_ZARR)
def test_every_encoding_gives_the_values_that_were_stored(options, dtype, tmp_path, rng):
    values = (rng.integers(0, 3, (50, 6)) * rng.uniform(1, 100, (50, 6))).astype(dtype)
    array = stored(tmp_path, values, **options)
    for region in [WHOLE, EDGE, INSIDE, *OTHERS]:
        found = ZarrReader(array)[region]
        assert found.dtype == array.dtype
        np.testing.assert_array_equal(found, values[region])


@pytest.mark.parametrize("options", PLAIN)
def test_a_plain_local_chunk_needs_no_event_loop(options, tmp_path, rng, monkeypatch):
    values = rng.random((50, 6))
    array = stored(tmp_path, values, **options)
    through_fsspec = zarr.storage.FsspecStore.from_url(str(tmp_path), read_only=True)
    arrays = [array, zarr.open_array(through_fsspec, path=array.path, mode="r")]
    monkeypatch.delattr(zarr.storage.StorePath, "get")
    for each in arrays:
        for region in (WHOLE, EDGE, INSIDE):
            np.testing.assert_array_equal(ZarrReader(each)[region], values[region])


def test_an_absent_chunk_holds_the_fill_value(tmp_path):
    array = zarr.create_array(tmp_path, shape=(50, 6), chunks=(8, 4), dtype="f4", fill_value=7)
    np.testing.assert_array_equal(ZarrReader(array)[WHOLE], np.full((8, 4), 7))


def test_any_last_byte_is_data(tmp_path):
    values = np.arange(256, dtype="u1").repeat(32).reshape(-1, 4)
    array = stored(tmp_path, values)
    for start in range(0, len(values), 8):
        region = np.s_[start : start + 8, :]
        np.testing.assert_array_equal(ZarrReader(array)[region], values[region])


@pytest.mark.parametrize("damage", ["cut", "empty", "short", "long", "flipped"])
@pytest.mark.parametrize(
    "codec", [numcodecs.Zstd(checksum=True), numcodecs.GZip(), numcodecs.Zlib()], ids=str
)
def test_a_damaged_chunk_fails_as_it_does_in_zarr(damage, codec, tmp_path, rng):
    array = stored(tmp_path, rng.random((50, 6)), compressors=codec, zarr_format=2)
    file = tmp_path / "1.0"
    good = file.read_bytes()
    file.write_bytes(
        {
            "cut": good[:-9],
            "empty": b"",
            "short": codec.encode(bytes(8 * 32 - 1)),
            "long": codec.encode(bytes(8 * 33)),
            "flipped": good[:99] + bytes([good[99] ^ 1]) + good[100:],
        }[damage]
    )
    with pytest.raises((EOFError, OSError, RuntimeError, ValueError, zlib.error)) as expected:
        array[WHOLE]
    with pytest.raises(expected.type):
        ZarrReader(array)[WHOLE]


@pytest.mark.parametrize("length", [8 * 32 - 1, 8 * 33])
@pytest.mark.parametrize("codec", [numcodecs.Blosc(), numcodecs.LZ4()], ids=str)
def test_a_chunk_of_the_wrong_length_is_refused(codec, length, tmp_path, rng):
    array = stored(tmp_path, rng.random((50, 6)), compressors=codec, zarr_format=2)
    (tmp_path / "1.0").write_bytes(codec.encode(bytes(length)))
    with pytest.raises(ValueError):
        ZarrReader(array)[WHOLE]


def test_a_computed_array_can_be_written_to(tmp_path, rng):
    stored(tmp_path, rng.random((8, 4)))
    lazy = dsk.open_data(tmp_path)
    assert isinstance(lazy, da.Array)
    assert lazy.compute().flags.writeable


def random_layout(rng):
    """Arguments of `zarr.create_array`."""

    def pick(*options):
        return options[rng.integers(len(options))]

    ndim, dtype = rng.integers(1, 4), pick("f4", "f8", "i2", "u1", "i8", "f2")
    chunks = rng.integers(2, 6, ndim)
    layout = {"shape": rng.integers(4, 14, ndim).tolist(), "chunks": tuple(chunks.tolist())}
    layout |= {"dtype": dtype, "fill_value": pick(0, 7, np.nan if dtype[0] == "f" else 1)}
    if rng.random() < 0.35:
        names = ("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma")
        return layout | {
            "zarr_format": 2,
            "dtype": pick("<", ">") + dtype,
            "order": pick("C", "C", "F"),
            "filters": pick(None, None, [numcodecs.Shuffle(np.dtype(dtype).itemsize)]),
            "compressors": pick(None, *(numcodecs.get_codec({"id": name}) for name in names)),
        }
    every = codecs.BloscCodec(), codecs.GzipCodec(), codecs.ZstdCodec(), codecs.Crc32cCodec()
    shape = tuple((chunks * rng.integers(1, 4, ndim)).tolist())
    return layout | {
        "shards": pick(None, shape, {"shape": shape, "index_location": "start"}),
        "filters": pick(None, None, codecs.TransposeCodec(order=rng.permutation(ndim).tolist())),
        "serializer": codecs.BytesCodec(endian=pick("little", "big")),
        "compressors": [pick(*every) for _ in range(rng.integers(3))],
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_random_layouts_read_as_in_zarr(seed, tmp_path):
    rng = np.random.default_rng(seed)
    array = zarr.create_array(tmp_path if seed % 3 else {}, **random_layout(rng))
    written = tuple(slice(rng.integers(n // 2), None) for n in array.shape)
    array[written] = rng.integers(100, size=array.shape)[written]
    reader, expected = ZarrReader(array), array[...]
    boxes = [tuple(map(range, array.shape))]
    for _ in range(3):
        boxes.append(tuple(range(*np.sort(rng.choice(n + 1, 2, False))) for n in array.shape))
    for box, (found, _) in zip(boxes, reader.stream(boxes), strict=True):
        np.testing.assert_array_equal(found, expected[np.ix_(*box)], strict=True)
    np.testing.assert_array_equal(reader[::2], expected[::2])


@pytest.mark.parametrize("kept", [0, 10, 16, 100, -1])
@pytest.mark.parametrize(
    "options",
    [
        {"compressors": codecs.BloscCodec()},
        {"compressors": codecs.BloscCodec(), "filters": codecs.TransposeCodec(order=(1, 0))},
        {"compressors": numcodecs.Blosc(), "zarr_format": 2},
        {"compressors": numcodecs.Blosc(), "zarr_format": 2, "order": "F"},
        {"compressors": numcodecs.LZ4(), "zarr_format": 2},
        {"compressors": None},
        {},
        {"compressors": codecs.BloscCodec(), "shards": (8, 8)},
        {
            "compressors": codecs.BloscCodec(),
            "shards": {"shape": (8, 8), "index_location": "start"},
        },
    ],
)
def test_a_chunk_that_is_cut_short_is_never_read(options, kept, tmp_path, rng):
    array = stored(tmp_path, rng.random((16, 6)), **options)
    file = tmp_path / array.metadata.encode_chunk_key((1, 0))
    file.write_bytes(file.read_bytes()[:kept])
    reader = ZarrReader(array)
    reader[0:8, 0:4]  # which leaves a whole chunk in the buffers
    for region in [np.s_[8:16, :]] + ([] if array.shards else [np.s_[9:16:2, :]]):
        with pytest.raises((RuntimeError, ValueError)):
            reader[region]


class RecordingStore(zarr.storage.MemoryStore):
    sizes = None
    ignores_ranges = False

    async def get(self, key, prototype=None, byte_range=None):
        found = await super().get(key, prototype, None if self.ignores_ranges else byte_range)
        if self.sizes is not None:
            self.sizes.append(len(found))
        return found


def test_part_of_a_shard_takes_its_index_and_one_request_for_neighbours(rng):
    values, store = rng.random((128, 4)), RecordingStore()
    array = zarr.create_array(store, data=values, chunks=(8, 4), shards=(128, 4), compressors=None)
    store.sizes = []
    np.testing.assert_array_equal(ZarrReader(array)[16:48, :], values[16:48])
    assert store.sizes == [16 * 16 + 4, values[16:48].nbytes]
    store.ignores_ranges = True
    np.testing.assert_array_equal(ZarrReader(array)[16:48, :], values[16:48])


def test_large_shards_are_opened_in_chunks_of_a_few_inner_ones(tmp_path):
    options = {"chunks": (64, 64, 64), "shards": (64, 4096, 4096), "dtype": "i1"}
    zarr.create_array(tmp_path, shape=(64, 8192, 8192), **options)
    assert dsk.open_data(tmp_path).chunksize == (64, 64, 512)
