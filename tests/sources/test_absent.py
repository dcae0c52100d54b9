"""Chunks that are not there: never written, out of a worker's sight, or failing to arrive."""

import os
import shutil
import threading
import time
import warnings
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import dask_sketch as dsk
from dask_sketch.io.inputs import open_rows

OPENERS = {
    "path": lambda path: dsk.open_data(path),
    "zarr": lambda path: zarr.open_array(f"{path}/v", mode="r"),
    "dask": lambda path: da.from_zarr(f"{path}/v")[1:] * 1,
    "xarray": lambda path: xr.open_zarr(path, consolidated=False),
}


def written(path, rng, **options):
    values = rng.normal(size=(400, 3)) + 10
    array = zarr.create_group(path).create_array(
        "v", data=values, chunks=(10, 3), dimension_names=("row", "column"), **options
    )
    return array, values


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"shards": (10, 3)}])
@pytest.mark.parametrize("opener", OPENERS)
def test_unwritten_chunks_are_fill_values_and_are_counted(opener, options, tmp_path, rng):
    array, _ = written(tmp_path, rng, **options)
    array[100:130] = 0
    data = OPENERS[opener](tmp_path)
    with pytest.warns(dsk.SketchWarning, match="^3 of 40 chunks were never written"):
        found = dsk.PCA(1).fit(data).mean_
    np.testing.assert_allclose(found, array[int(opener == "dask") :].mean(axis=0), rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_private_sketch_does_not_tell_of_unwritten_chunks(tmp_path, rng):
    array, _ = written(tmp_path, rng)
    array[100:130] = 0
    privacy = dsk.Privacy(20.0, 1e-6, bounds=(0, 20))
    assert dsk.sketch(array, 2, kind="covariance", privacy=privacy)._origin is None


@pytest.mark.parametrize("opener", [*OPENERS, "shared work"])
def test_a_store_that_cannot_be_seen_is_an_error(opener, tmp_path, rng):
    array, values = written(tmp_path / "a", rng)
    model = dsk.PCA(1).fit(values)
    x = da.from_zarr(array)
    data = x - x.mean(axis=0) if opener == "shared work" else OPENERS[opener](tmp_path / "a")
    shutil.move(tmp_path / "a", tmp_path / "b")
    with pytest.raises(FileNotFoundError, match="cannot see the zarr array"):
        dsk.sketch(data, 2)
    with pytest.raises(FileNotFoundError, match="cannot see the zarr array"):
        model.transform(data).compute()


def test_a_relative_path_serves_workers_that_are_elsewhere(client, tmp_path, rng, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array, values = written("a.zarr", rng)
    assert str(tmp_path) not in client.run(os.getcwd).values()
    for data in (array, xr.open_zarr("a.zarr", consolidated=False)):
        np.testing.assert_allclose(dsk.PCA(1).fit(data).mean_, values.mean(axis=0), rtol=1e-4)


class Handler(SimpleHTTPRequestHandler):
    """Slow enough for requests to overlap, and fails for the server's `broken` path."""

    def do_GET(self):
        self.server.active.add(self)
        time.sleep(0.02 * ("/c/" in self.path))
        self.server.most_active = max(self.server.most_active, len(self.server.active))
        self.server.active.discard(self)
        if self.path == self.server.broken:
            self.send_error(self.server.status)
        else:
            super().do_GET()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path):
    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as running:
        running.active, running.most_active, running.broken = set(), 0, None
        running.url = f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.mark.parametrize("scale", [1, 2])
def test_requests_run_ahead_up_to_zarrs_limit(scale, server, tmp_path, rng):
    _, values = written(tmp_path, rng)
    features = dsk.sketch(values, 2).features
    data = da.from_zarr(f"{server.url}/v")
    with zarr.config.set({"async.concurrency": 4}), dask.config.set(scheduler="sync"):
        found = dsk.sketch(data if scale == 1 else data * scale, features=features)
    assert found == dsk.sketch(values * scale, features=features)
    assert 2 <= server.most_active <= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "cache", "options"),
    [
        (403, "", {}),
        (500, "", {"shards": (10, 3)}),
        (500, "simplecache::", {}),
        (503, "simplecache::", {"shards": (10, 3)}),
    ],
)
def test_a_failed_request_is_never_a_fill_value(status, cache, options, server, tmp_path, rng):
    written(tmp_path, rng, **options)
    server.broken, server.status = "/v/c/7/0", status
    with pytest.raises(Exception, match=f"{status}, message"):
        dsk.sketch(f"{cache}{server.url}/v", 2)
    server.status = 404
    with pytest.warns(dsk.SketchWarning, match="1 of 40 chunks"):
        dsk.sketch(f"{cache}{server.url}/v", 2)


@pytest.mark.parametrize("form", ["path", "dataset", "opened dataset"])
def test_what_an_hdf5_file_lacks_is_reported(form, tmp_path, rng):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["whole"] = values = rng.normal(size=(24, 3))
        file.create_dataset("short", (30, 3), "f8", chunks=(6, 3))[:24] = values
        file.create_dataset("gaps", (30, 3), "f8", chunks=(6, 3), fillvalue=np.nan)[:24] = values
        file.create_dataset("blank", (30, 3), "f8")
        layout = h5py.VirtualLayout((48, 3), "f8")
        layout[:24] = h5py.VirtualSource("a.h5", "whole", (24, 3))
        layout[24:] = h5py.VirtualSource("lost.h5", "whole", (24, 3))
        file.create_virtual_dataset("joined", layout)

    def said(name, private=False):
        with h5py.File(path) as file, warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", dsk.SketchWarning)
            if form == "path":
                dsk.open_data(path, var=name, private=private)
            else:
                (open_rows if form == "dataset" else dsk.open_data)(file[name], private=private)
        return " ".join(str(w.message) for w in seen if w.category is dsk.SketchWarning)

    assert "1 of 5 chunks were never written" in said("short")
    assert "values were never written" in said("blank")
    assert "1 of its 2 source files, such as 'lost.h5'" in said("joined")
    assert said("whole") == said("gaps") == said("short", private=True) == ""


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"shards": (100, 3)}])
@pytest.mark.parametrize("cache", ["filecache", "simplecache"])
def test_many_requests_at_once_through_a_cache(cache, options, server, tmp_path, rng):
    _, values = written(tmp_path, rng, **options)
    local = {cache: {"cache_storage": str(tmp_path / "cache")}}
    data = dsk.open_data(f"{cache}::{server.url}/v", storage_options=local)
    np.testing.assert_allclose(dsk.PCA(1).fit(data).mean_, values.mean(axis=0), rtol=1e-4)
    assert cache == "simplecache" or server.most_active == 1
