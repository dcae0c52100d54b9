import threading
import time

from dask_sketch.sources.zarr.fetching import from_disk


def test_slow_files_are_read_ahead_and_still_come_in_order():
    together = threading.Barrier(4, timeout=30)

    def read(number, keep=False):
        assert keep == (number >= 4)
        together.wait() if keep else time.sleep(0.002)
        return number

    assert list(from_disk(read, range(20), 1000)) == list(range(20))
