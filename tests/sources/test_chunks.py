import zlib

import dask.array as da
import numcodecs
import numpy as np
import pytest
import zarr
from zarr import codecs

import dask_sketch as dsk
from dask_sketch.sources.chunks import ZarrReader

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
