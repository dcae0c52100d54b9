"""Slices of a large run of rows that can only be decoded from its start, such as a row group.

The first task to need one decodes the whole run into a temporary file, a batch at a time. So
memory holds a slice, and the work is done once, in whatever order the tasks come.
"""

import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable

import pyarrow as pa

_MOST_BYTES = 2**33  # on disk: two default row groups of 1,024 float32 columns
_MOST_FILES = 64


class _Spill:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file = tempfile.TemporaryFile()  # noqa: SIM115 (it has no name, and goes with self)
        self.batches: list[tuple[int, int, int, int]] = []  # rows from and to, bytes from and to
        weakref.finalize(self, self.file.close)

    @property
    def size(self) -> int:
        return self.batches[-1][3] if self.batches else 0

    def _fill(self, batches: Iterable[pa.RecordBatch]) -> None:
        written, row = [], 0
        for batch in batches:
            sink, start = pa.BufferOutputStream(), self.file.tell()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            self.file.write(sink.getvalue())
            written.append((row, row := row + len(batch), start, self.file.tell()))
        self.batches = written

    def rows(self, decode: Callable[[], Iterable[pa.RecordBatch]], rows: range) -> pa.Table:
        tables = []
        with self.lock:
            if not self.batches:
                self._fill(decode())
            for first, last, start, stop in self.batches:
                if first < rows.stop and rows.start < last:
                    self.file.seek(start)
                    table = pa.ipc.open_stream(self.file.read(stop - start)).read_all()
                    tables.append(table[max(rows.start - first, 0) : rows.stop - first])
        return pa.concat_tables(tables)


_spills: OrderedDict[Hashable, _Spill] = OrderedDict()
_lock = threading.Lock()


def slice_of(
    key: Hashable, decode: Callable[[], Iterable[pa.RecordBatch]], rows: range
) -> pa.Table:
    """Some `rows` of the batches that `decode` gives, which are always the same for one `key`."""
    with _lock:
        spill = _spills[key] = _spills.pop(key) if key in _spills else _Spill()
        while len(_spills) > _MOST_FILES or (
            len(_spills) > 1 and sum(each.size for each in _spills.values()) > _MOST_BYTES
        ):
            _spills.popitem(last=False)
    return spill.rows(decode, rows)
