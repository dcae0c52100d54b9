import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import dask_sketch as dsk
from dask_sketch.store import locations, staging


@pytest.fixture(scope="module")
def sketches(blobs):
    first = dsk.sketch(blobs[0], 2, size=32, random_state=0)
    return first, first + first


@pytest.fixture
def saved(sketches, tmp_path):
    sketches[0].save(tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.filterwarnings("error")
def test_round_trip_and_xarray(sketches, saved):
    assert dsk.load(saved) == sketches[0]
    np.testing.assert_array_equal(xr.open_zarr(saved)["values"], sketches[0].values)
    sketches[0].features.save(saved.parent / "map [1]::x.zarr")
    assert dsk.load(saved.parent / "map [1]::x.zarr") == sketches[0].features


def test_nothing_is_overwritten_unless_asked(sketches, saved, tmp_path):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        sketches[1].save(saved)
    assert dsk.load(saved) == sketches[0]
    sketches[1].save(saved, overwrite=True)
    assert dsk.load(saved) == sketches[1]
    assert os.listdir(tmp_path) == ["s.zarr"]
    zarr.save_array(tmp_path / "data.zarr", np.ones(3))
    with pytest.raises(ValueError, match="did not save"):
        sketches[0].save(tmp_path / "data.zarr", overwrite=True)


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_save_leaves_the_old_file(failure, sketches, saved, monkeypatch):
    def fail(descriptor):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(failure):
        sketches[1].save(saved, overwrite=True)
    assert dsk.load(saved) == sketches[0]
    assert os.listdir(saved.parent) == ["s.zarr"]


def test_replacing_without_an_atomic_swap(sketches, saved, monkeypatch):
    monkeypatch.setattr(staging, "_exchange", lambda a, b: False)
    saved.rename(f"{saved}.previous")  # as a kill between the two renames leaves it
    assert dsk.load(saved) == sketches[0]
    for sketch in (sketches[1], sketches[0]):
        sketch.save(saved, overwrite=True)
        assert dsk.load(saved) == sketch
    assert os.listdir(saved.parent) == ["s.zarr"]


def test_an_interrupted_save_on_an_object_store(sketches, monkeypatch):
    from fsspec.implementations.memory import MemoryFileSystem

    url, put = "memory://bucket/s.zarr", MemoryFileSystem.pipe_file
    sketches[0].save(url)

    def fail_at_the_header(self, path, *args, **kwargs):
        if path.endswith("s.zarr/.zattrs"):
            raise OSError("connection lost")
        put(self, path, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(MemoryFileSystem, "pipe_file", fail_at_the_header)
        with pytest.raises(OSError, match="connection lost"):
            sketches[1].save(url, overwrite=True)
    assert dsk.load(url) == sketches[0]
    sketches[1].save(url, overwrite=True)
    assert dsk.load(url) == sketches[1]


@pytest.mark.parametrize("killed", ["backing up", "writing", "clearing up"])
def test_a_killed_save_on_an_object_store(sketches, killed):
    place = locations.Location.of(url := f"memory://bucket/{killed}.zarr")
    backup = staging.backup_of(place)
    sketches[0].save(url)
    sketches[0].save(f"{url}.previous")
    if killed != "clearing up":
        ((backup if killed == "backing up" else place) / ".zattrs").remove()
    assert dsk.load(url) == sketches[0]
    sketches[1].save(url, overwrite=True)
    assert dsk.load(url) == sketches[1] and not backup.exists()


def test_newer_formats_and_huge_arrays_are_refused(saved):
    edit(saved / "values" / ".zarray", shape=[10**12])
    with pytest.raises(ValueError, match="past the limit"):
        dsk.load(saved)
    edit(saved / ".zattrs", format_version=2)
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        dsk.load(saved)
    with pytest.raises(FileNotFoundError, match="absent.zarr"):
        dsk.load(saved.parent / "absent.zarr")


@pytest.mark.slow
def test_a_damaged_file_never_loads_as_another_sketch(sketches, saved, tmp_path, rng):
    names = sorted(p.relative_to(saved) for p in saved.rglob("*") if p.is_file())
    refused = 0
    for trial in range(3 * len(names)):
        copy = shutil.copytree(saved, tmp_path / str(trial))
        target = copy / names[trial // 3]
        content = bytearray(target.read_bytes())
        if trial % 3 == 0:
            target.unlink()
        elif trial % 3 == 1:
            target.write_bytes(content[: rng.integers(len(content))])
        else:
            content[rng.integers(len(content))] ^= 1 << rng.integers(8)
            target.write_bytes(content)
        try:
            loaded = dsk.load(copy)
        except ValueError:
            refused += 1
        else:  # damage to a file that `load` has no use for
            assert loaded == sketches[0]
    assert refused > len(names)


def test_urls_are_shown_without_secrets():
    assert locations.shown("s3://key:se/cr@et@host/a?sig=x") == "s3://host/a"
