"""A request that fails is reported as such, and is never taken for a file that is not there."""

import http.server
import pickle
import threading
from functools import partial

import fsspec
import numpy as np
import pytest
import xarray as xr

import dask_sketch as dsk

pytest.importorskip("aiohttp")
CACHES = ["", "simplecache::", "filecache::"]


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    """The address of a server, and a dict of the statuses that it gives by a path's content."""
    folder, failing = tmp_path_factory.mktemp("web"), {}
    kelvin = xr.Dataset({"t": (("time", "x"), np.full((8, 2), 281.0))})
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -9999}
    kelvin.to_zarr(folder / "cube.zarr", zarr_format=2, encoding={"t": packing})
    dsk.write(np.ones((4, 2)), folder / "x.npy")
    dsk.BloomFilter(10).save(folder / "saved.zarr")

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            for part, status in failing.items():
                if part in self.path:
                    return self.send_error(status)
            return super().send_head()

        def log_message(self, *arguments):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder))
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    yield f"http://127.0.0.1:{server.server_port}", failing
    server.shutdown()
    server.server_close()


@pytest.fixture
def failing(web):
    yield web[1]
    web[1].clear()


def options(cache, folder):
    return {cache[:-2]: {"cache_storage": str(folder)}} if cache else None


def mean(url, storage_options):
    data = dsk.open_data(url, storage_options=storage_options)
    return float(pickle.loads(pickle.dumps(data)).mean())


@pytest.mark.slow
@pytest.mark.parametrize("cache", CACHES)
@pytest.mark.parametrize(
    ("part", "status"), [("t/.zattrs", 503), ("t/.zarray", 500), ("t/0.0", 403), ("/", 500)]
)
def test_zarr(web, failing, cache, part, status, tmp_path):
    url, failing[part] = f"{cache}{web[0]}/cube.zarr/t", status
    with pytest.raises(Exception, match=rf"\b{status}\b") as caught:
        mean(url, options(cache, tmp_path))
    assert not isinstance(caught.value, FileNotFoundError)
    failing.clear()
    assert mean(url, options(cache, tmp_path)) == pytest.approx(281)


def test_a_users_own_mapper(web, failing, tmp_path):
    failing["t/.zattrs"] = 503
    url = f"simplecache::{web[0]}/cube.zarr/t"
    with pytest.raises(OSError, match="HTTP 503"):
        dsk.open_data(fsspec.get_mapper(url, **options("simplecache::", tmp_path)))


@pytest.mark.parametrize("cache", CACHES)
@pytest.mark.parametrize("status", [403, 500])
def test_files_and_saved_objects(web, failing, cache, status, tmp_path):
    given = {"storage_options": options(cache, tmp_path)}
    failing.update({"x.npy": status, "saved.zarr/bits/0": status})
    for call, name in ((dsk.open_data, "x.npy"), (dsk.load, "saved.zarr")):
        with pytest.raises(OSError, match=f"HTTP {status}"):
            call(f"{cache}{web[0]}/{name}", **given)
        with pytest.raises(FileNotFoundError, match="does not exist"):
            call(f"{cache}{web[0]}/absent", **given)
    failing.clear()
    assert dsk.load(f"{cache}{web[0]}/saved.zarr", **given).capacity == 10


def test_a_server_may_refuse_paths_under_a_file(web, failing):
    failing["x.npy/"] = 403  # as S3 does for those who may not list a bucket
    assert mean(f"{web[0]}/x.npy", None) == 1
