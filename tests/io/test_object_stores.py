"""URLs, against an S3 server and a web server that these tests run on loopback."""

import http.server
import json
import logging
import pickle
import threading
import traceback
import uuid
import warnings
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.io.tables import common as tables

KEY, SECRET = "made-up-key-id", "made-up-secret-word"
VALUES = np.random.default_rng(0).normal(size=(60, 3)).round(3)


@pytest.fixture(scope="module")
def options():
    moto = pytest.importorskip("moto.server")
    pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        port = server.get_host_and_port()[1]
        yield {"key": KEY, "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}
        server.stop()


@pytest.fixture
def s3(options):
    import s3fs

    return s3fs.S3FileSystem(use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := f"test-{uuid.uuid4().hex}")
    return f"s3://{name}"


def has_no_credentials(text):
    return KEY not in text and SECRET not in text


def values_of(data):
    data = data["value"] if isinstance(data, xr.Dataset) else data
    return np.asarray(dask.compute(data)[0])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "nc", "npy", "csv", "csv.gz", "parquet"])
def test_each_format_is_written_and_read(bucket, s3, options, suffix, monkeypatch):
    monkeypatch.setattr(tables, "LOADED_BYTES", 500)
    url = f"{bucket}/deep/x.{suffix}"
    dsk.write(VALUES + 1, url, storage_options=options)
    dsk.write(da.from_array(VALUES, 30), url, overwrite=True, storage_options=options)
    assert s3.ls(f"{bucket}/deep") == [url.removeprefix("s3://")]
    data = dsk.open_data(url, storage_options=options)
    np.testing.assert_array_equal(values_of(data), VALUES)
    assert has_no_credentials(repr(data) + repr(list(data.__dask_graph__())))
    with pytest.raises(ValueError, match="is read from"):
        dsk.write(data, url, overwrite=True, storage_options=options)


@pytest.mark.slow
def test_cubes_and_zipped_shards(bucket, s3, options, tmp_path):
    cube = xr.DataArray(VALUES, {"x": [5, 6, 7]}, ("y", "x"), "v").chunk(y=30)
    dsk.write(cube, f"{bucket}/cube.zarr", storage_options=options)
    found = dsk.open_data(f"{bucket}/cube.zarr", var="v", storage_options=options)
    xr.testing.assert_equal(found, cube)
    with zarr.storage.ZipStore(tmp_path / "x.zip", mode="w") as store:
        zarr.create_array(store, data=VALUES, chunks=(10, 3), shards=(30, 3))
    s3.put_file(tmp_path / "x.zip", f"{bucket}/x.zip")
    np.testing.assert_array_equal(dsk.open_data(f"{bucket}/x.zip", storage_options=options), VALUES)


def test_a_sharded_array_in_a_bucket_is_filled(bucket, options):
    layout = {"shape": VALUES.shape, "chunks": (10, 3), "shards": (30, 3), "dtype": "f8"}
    target = zarr.create_array(f"{bucket}/x.zarr", storage_options=options, **layout)
    dsk.write(da.from_array(VALUES, 7), target)
    np.testing.assert_array_equal(target[:], VALUES)


def test_a_failed_write_leaves_the_bucket_as_it_was(bucket, s3, options):
    dsk.write(VALUES, url := f"{bucket}/x.zarr", storage_options=options)
    before = s3.cat(s3.find(bucket))
    failing = da.from_array(VALUES, 30).map_blocks(lambda chunk: 1 // 0, meta=VALUES[:0])
    with pytest.raises(ZeroDivisionError):
        dsk.write(failing, url, overwrite=True, storage_options=options)
    assert s3.cat(s3.find(bucket)) == before


def test_a_sketch_goes_from_bucket_to_bucket_without_credentials(
    bucket, s3, options, client, caplog
):
    dsk.write(da.from_array(VALUES, 20), f"{bucket}/x.zarr", storage_options=options)
    with caplog.at_level(logging.INFO), caplog.at_level(logging.DEBUG, "dask_sketch"):
        sketch = dsk.sketch(f"{bucket}/x.zarr", 2, storage_options=options, subsample=None)
        sketch.save(f"{bucket}/s.zarr", storage_options=options)
    assert dsk.load(f"{bucket}/s.zarr", storage_options=options) == sketch
    local = dsk.sketch(VALUES, features=sketch.features, subsample=None)
    np.testing.assert_allclose(sketch.values, local.values, atol=1e-6)
    assert has_no_credentials(repr(sketch) + caplog.text + repr(s3.cat(s3.find(bucket))))


@pytest.mark.slow
def test_the_command_line_takes_storage_options(bucket, options):
    table = pd.DataFrame(VALUES, columns=list("abc")).assign(group=["u", "v"] * 30)
    dsk.write(table, f"{bucket}/t.csv", storage_options=options)
    flags = [f"--storage-option={key}={value}" for key, value in options.items()]

    def run(*arguments):
        result = CliRunner().invoke(main, [*arguments, *flags, "--json"])
        assert result.exit_code == 0 and has_no_credentials(result.output), result.output
        return json.loads(result.stdout)

    run("sketch", f"{bucket}/t.csv", "-k2", "--kind=covariance", "--by=group", "-o", f"{bucket}/g")
    assert run("fit", "pca", f"{bucket}/g/u.zarr", "-k2", "-o", f"{bucket}/m")["n_samples"] == 30
    run("predict", f"{bucket}/m", f"{bucket}/t.csv", "-o", f"{bucket}/scores.zarr")
    assert run("info", f"{bucket}/scores.zarr")["shape"] == [60, 2]


@pytest.mark.parametrize("action", ["open", "write", "save", "load"])
@pytest.mark.parametrize("place", ["s3://no-such-bucket", f"s3://{KEY}:{SECRET}@bucket"])
def test_errors_quote_no_credentials(options, action, place):
    call = {
        "open": dsk.open_data,
        "write": partial(dsk.write, VALUES),
        "save": dsk.sketch(VALUES, 1).save,
        "load": dsk.load,
    }[action]
    with pytest.raises(Exception) as caught:
        call(f"{place}/x.zarr", storage_options=options)
    assert has_no_credentials("".join(traceback.format_exception(caught.value)))


@pytest.fixture
def web(tmp_path):
    pytest.importorskip("aiohttp")

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_error(500) if self.path.endswith("broken.zarr/c/1/0") else super().do_GET()

        def log_message(self, *arguments):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}).start()
    yield f"127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


def test_web_addresses_with_logins_and_signatures(web, tmp_path):
    dsk.write(VALUES, tmp_path / "x.csv")
    np.testing.assert_array_equal(dsk.open_data(f"http://{web}/x.csv?sig={SECRET}"), VALUES)
    for name in ("whole", "broken"):
        dsk.write(da.from_array(VALUES, 30), tmp_path / f"{name}.zarr")
    np.testing.assert_array_equal(dsk.open_data(f"http://{KEY}:{SECRET}@{web}/whole.zarr"), VALUES)
    broken = dsk.open_data(f"http://{KEY}:{SECRET}@{web}/broken.zarr")
    assert has_no_credentials(repr(dict(broken.dask)))
    for failing in (broken.compute, partial(dsk.open_data, f"http://{web}/no.csv?sig={SECRET}")):
        with pytest.raises(Exception, match=r"500|does not exist") as caught:
            failing()
        assert has_no_credentials("".join(traceback.format_exception(caught.value)))


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_zarr_through_a_cache(web, tmp_path, bucket, options, cache):
    cube = xr.Dataset({"v": (("t", "c"), da.from_array(VALUES, 30))})
    dsk.write(cube, tmp_path / "x.zarr")
    dsk.write(cube, f"{bucket}/x.zarr", storage_options=options)
    local = {cache: {"cache_storage": str(tmp_path / "cache")}}
    for url, given in ((f"http://{web}", local), (bucket, local | {"s3": options})):
        found = dsk.open_data(f"{cache}::{url}/x.zarr", var="v", storage_options=given)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)), VALUES)
    assert len(list((tmp_path / "cache").iterdir())) >= 4


@pytest.mark.slow
def test_each_opening_sees_the_store_as_it_is(bucket, s3, options, tmp_path):
    def publish(name, n_rows):
        xr.Dataset({name: (("t", "c"), VALUES)}).to_zarr(tmp_path / "g", mode="a", zarr_format=2)
        s3.put(f"{tmp_path}/g/", f"{bucket}/g", recursive=True)
        np.save(tmp_path / "x.npy", VALUES[:n_rows])
        for key in (name, "z"):
            s3.put_file(tmp_path / "x.npy", f"{bucket}/{key}.npy")

    publish("v", 10)
    group = zarr.open_group(f"{bucket}/g", mode="r", storage_options=options)
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"):
            found = [dsk.open_data(f"{bucket}/g", storage_options=options), dsk.open_data(group)]
        rows = dsk.open_data(f"{bucket}/*.npy", storage_options=options).compute()
        publish("w", 20)
    assert [list(dataset) for dataset in found] == [["v", "w"]] * 2
    np.testing.assert_array_equal(rows, np.vstack([VALUES[:10], VALUES[:20], VALUES[:20]]))


@pytest.mark.slow
def test_images_cells_and_references_on_an_object_store(bucket, s3, options, tmp_path):
    pytest.importorskip("rasterio")
    hdf = pytest.importorskip("kerchunk.hdf")
    image = xr.DataArray(VALUES, {"lat": np.arange(60.0), "lon": [0.0, 1, 2]}, name="v")
    for name in ("x.tif", "x.h5ad", "x.nc"):
        dsk.write(image, f"{bucket}/{name}", storage_options=options)
    with s3.open(f"{bucket}/x.nc") as file:
        references = hdf.SingleHdf5ToZarr(file, f"{bucket}/x.nc").translate()
    for source in (f"{bucket}/x.tif", f"{bucket}/x.h5ad", references):
        found = dsk.open_data(source, storage_options=options)
        found = found["v"] if isinstance(found, xr.Dataset) else found
        np.testing.assert_array_equal(np.squeeze(pickle.loads(pickle.dumps(found))), VALUES)
        assert has_no_credentials(repr(dict(found.__dask_graph__())))
