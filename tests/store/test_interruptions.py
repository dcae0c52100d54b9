"""Writes that fail or are killed at each step, on a disk and on an S3 server on loopback."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
import warnings
from itertools import count

import dask.array as da
import numpy as np
import pytest
import zarr

import dask_sketch as dsk
from dask_sketch import store
from dask_sketch.store import staging
from dask_sketch.store.locations import Location

OLD, NEW = np.arange(1.0, 5.0), np.arange(11.0, 17.0)


class Faults:
    """The S3 server, which can refuse requests: the `first` one, and with `lasting` all later."""

    def __init__(self, app):
        self.app, self.lock = app, threading.Lock()
        self.arm(None)

    def arm(self, first, *, lasting=False, methods=None):
        self.first, self.lasting, self.methods, self.seen = first, lasting, methods, 0

    @property
    def struck(self):
        return self.seen > self.first

    def __call__(self, environ, respond):
        with self.lock:
            counted = self.methods is None or environ["REQUEST_METHOD"] in self.methods
            due = self.first is not None and counted and self.seen == self.first
            dead = self.first is not None and self.lasting and self.struck
            self.seen += counted
        if not (due or dead):
            return self.app(environ, respond)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond("409 Conflict", [("Content-Type", "application/xml")])  # which is not retried
        if environ["REQUEST_METHOD"] == "HEAD":
            return []
        return [b"<Error><Code>OperationAborted</Code><Message>Fault</Message></Error>"]


@pytest.fixture(scope="module")
def server():
    moto = pytest.importorskip("moto.server")
    s3fs = pytest.importorskip("s3fs")
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        faults = Faults(moto.create_backend_app("s3"))
        running = make_server("127.0.0.1", 0, faults, threaded=True)
        threading.Thread(target=running.serve_forever, args=[0.01]).start()
        options = {"key": "made-up", "secret": "also-made-up"}
        options["endpoint_url"] = f"http://127.0.0.1:{running.server_port}"
        yield faults, options, s3fs.S3FileSystem(use_listings_cache=False, **options)
        running.shutdown()


def write(values, url, options, overwrite):
    dsk.write(da.from_array(values, 3), url, overwrite=overwrite, storage_options=options)


def read_written(url, options):
    with warnings.catch_warnings(action="ignore"):
        found = np.asarray(dsk.open_data(url, storage_options=options))
    try:  # zarr knows nothing of the kept copy, but must never see a mixture
        direct = zarr.open_array(url, mode="r", storage_options=options)[:]
    except FileNotFoundError:
        return found
    np.testing.assert_array_equal(direct, found)
    return found


def save(values, url, options, overwrite):
    record = store.Record("sketch", {}, {"values": values})
    store.write(record, url, overwrite=overwrite, storage_options=options)


def read_saved(url, options):
    return store.read(url, storage_options=options).arrays["values"]


EVERY_REQUEST = bool(os.environ.get("DASK_SKETCH_EVERY_REQUEST"))
# To die before a look leaves what dying before the next change does, so only those are tried.
CHANGES = ("PUT", "POST", "DELETE")
WAYS = {"write": (write, read_written), "save": (save, read_saved)}


def fail_in_turn(put, get, url, options, *, replace, reset, arm, disarm, is_untouched=bool):
    """Fail at each step until none is left, and check the target and a retry after each."""
    for step in count():
        reset()
        arm(step)
        try:
            put(NEW, url, options, replace)
            failed = False
        except OSError:
            failed = True
        if not disarm():
            assert not failed
            return step
        if failed and step and is_untouched():
            continue  # the first step has shown that this state can be read and written
        try:
            found = get(url, options).tolist()
        except FileNotFoundError:
            found = None
        before = OLD.tolist() if replace else None
        assert found == (before if failed else NEW.tolist()), step
        if failed:
            put(NEW, url, options, replace)
            assert get(url, options).tolist() == NEW.tolist(), step


@pytest.mark.skipif(not EVERY_REQUEST, reason="takes minutes; set DASK_SKETCH_EVERY_REQUEST=1")
@pytest.mark.parametrize("lasting", [True, False], ids=["killed", "once"])
@pytest.mark.parametrize("replace", [True, False], ids=["replace", "new"])
@pytest.mark.parametrize("way", WAYS)
def test_s3_fails_at_every_request(server, way, replace, lasting):
    assert fail_on_s3(server, way, replace, lasting, CHANGES if lasting else None) > 5


@pytest.mark.slow
def test_a_save_to_s3_is_killed_before_every_change(server):
    assert fail_on_s3(server, "save", False, True, CHANGES) > 5


def fail_on_s3(server, way, replace, lasting, methods):
    (faults, options, s3), (put, get) = server, WAYS[way]
    faults.arm(None)
    s3.mkdir(bucket := f"test-{uuid.uuid4().hex}")
    url = f"s3://{bucket}/x.zarr"
    if replace:
        put(OLD, url, options, False)
    before = {path: s3.cat_file(path) for path in s3.find(bucket)}

    def listing():
        return {path: info["ETag"] for path, info in s3.find(bucket, detail=True).items()}

    tags = listing()

    def is_untouched():
        return listing() == tags

    def reset():
        if is_untouched():
            return
        if left := s3.find(bucket):
            s3.rm(left)
        if before:
            s3.pipe(before)

    def disarm():
        struck = faults.struck
        faults.arm(None)
        return struck

    def arm(step):
        faults.arm(step, lasting=lasting, methods=methods)

    plan = {"reset": reset, "arm": arm, "disarm": disarm, "is_untouched": is_untouched}
    steps = fail_in_turn(put, get, url, options, replace=replace, **plan)
    print(f"{steps} requests")
    return steps


@pytest.mark.slow
@pytest.mark.parametrize("lasting", [True, False], ids=["killed", "once"])
@pytest.mark.parametrize("replace", [True, False], ids=["replace", "new"])
@pytest.mark.parametrize("way", WAYS)
def test_a_store_in_memory_fails_at_every_change(way, replace, lasting, monkeypatch):
    from fsspec.implementations.memory import MemoryFileSystem

    (put, get), fs, folder = WAYS[way], MemoryFileSystem(), f"/{uuid.uuid4().hex}"
    url, faults = f"memory://{folder}/x.zarr", Faults(None)

    def failing(method):
        def call(*arguments, **options):
            with faults.lock:
                due = faults.seen == faults.first
                faults.seen += 1
            if due or (faults.first is not None and lasting and faults.struck):
                raise OSError("connection lost")
            return method(*arguments, **options)

        return call

    for name in ("pipe_file", "cp_file", "rm_file"):
        monkeypatch.setattr(MemoryFileSystem, name, failing(getattr(MemoryFileSystem, name)))

    def reset():
        Location.of(f"memory://{folder}").remove()
        if replace:
            put(OLD, url, None, False)

    def disarm():
        struck = faults.struck
        faults.arm(None)
        return struck

    plan = {"replace": replace, "reset": reset, "arm": faults.arm, "disarm": disarm}
    assert fail_in_turn(put, get, url, None, **plan) > 5
    assert fs.ls(folder, detail=False) == [f"{folder}/x.zarr"]


@pytest.mark.slow
def test_ctrl_c_leaves_no_request_to_spoil_the_old_content(server, monkeypatch):
    faults, options, s3 = server
    faults.arm(None)
    s3.mkdir(bucket := f"test-{uuid.uuid4().hex}")
    write(OLD, url := f"s3://{bucket}/x.zarr", options, False)
    before, app, landed = s3.cat(s3.find(bucket)), faults.app, threading.Event()

    def slow(environ, respond):
        is_new = "partial" in environ.get("HTTP_X_AMZ_COPY_SOURCE", "")
        if not (is_new and environ["PATH_INFO"].endswith("/x.zarr/c/0")):
            return app(environ, respond)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.5)
        try:
            return app(environ, respond)
        finally:
            landed.set()

    monkeypatch.setattr(faults, "app", slow)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write(NEW, url, options, True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert landed.is_set() and s3.cat(s3.find(bucket)) == before


WRITER = """
import sys
from dask_sketch.store.locations import Location
from dask_sketch.store.staging import staging

with staging(Location.of(sys.argv[1]), overwrite=True):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_killed_writers_folder_is_removed_and_a_live_ones_is_not(tmp_path):
    command = [sys.executable, "-c", WRITER, str(tmp_path / "x.npy")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        (folder,) = tmp_path.iterdir()
        for path in (folder, *folder.iterdir()):
            os.utime(path, (0, 0))  # however long it has been quiet
        dsk.write(OLD, tmp_path / "x.npy")
        assert (folder / "wanted").exists()
        os.utime(folder)
        writer.kill()
    dsk.write(OLD, tmp_path / "y.npy")
    assert sorted(os.listdir(tmp_path)) == ["x.npy", "y.npy"]


def test_another_hosts_folder_is_given_a_week(tmp_path):
    (folder := tmp_path / ".x.npy.0123abcd.partial").mkdir()
    (folder / "wanted").write_text("another host")
    with staging.staging(Location.of(tmp_path / "z"), overwrite=False) as stage:
        dsk.write(OLD, tmp_path / "x.npy")
        assert folder.exists() and stage.folder.exists()
        os.mkdir(stage.output.path)
    for path in (folder / "wanted", folder):
        os.utime(path, (0, 0))
    dsk.write(OLD, tmp_path / "y.npy")
    assert sorted(os.listdir(tmp_path)) == ["x.npy", "y.npy", "z"]


def test_a_disk_that_cannot_swap_is_killed_between_its_renames(tmp_path, monkeypatch):
    write(OLD, path := tmp_path / "x.zarr", None, False)
    monkeypatch.setattr(staging, "_exchange", lambda first, second: False)
    rename = os.rename

    def dying(source, target):
        if os.fspath(target) == str(path):
            raise OSError("killed")
        rename(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="killed"):
        patch.setattr(os, "rename", dying)
        write(NEW, path, None, True)
    with pytest.warns(dsk.SketchWarning, match="has not finished"):
        kept = dsk.open_data(path)
    np.testing.assert_array_equal(kept, OLD)
    with pytest.raises(ValueError, match="is read from"):
        dsk.write(kept + 1, path, overwrite=True)
    with pytest.raises(FileExistsError):
        write(NEW, path, None, False)
    write(NEW, path, None, True)
    np.testing.assert_array_equal(dsk.open_data(path), NEW)
    assert os.listdir(tmp_path) == ["x.zarr"]
