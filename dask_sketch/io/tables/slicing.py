"""Slices of a large run of rows that can only be decoded from its start, such as a row group.

The first task to need one decodes the whole run into a temporary file, a batch at a time. So
memory holds a slice, and the work is done once, in whatever order the tasks come.
"""

import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import pyarrow as pa

_MOST_BYTES = 2**33  # on disk: two default row groups of 1,024 float32 columns
_MOST_FILES = 64


class _Batch(NamedTuple):
    rows: range
    in_file: range  # of bytes


class _Spill:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file = tempfile.TemporaryFile()  # noqa: SIM115 (it has no name, and goes with self)
        self.batches: list[_Batch] = []
        weakref.finalize(self, self.file.close)

    @property
    def size(self) -> int:
        return self.batches[-1].in_file.stop if self.batches else 0

    def _fill(self, batches: Iterable[pa.RecordBatch]) -> None:
        written, row = [], 0
        for batch in batches:
            sink, start = pa.BufferOutputStream(), self.file.tell()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            self.file.write(sink.getvalue())
            written.append(_Batch(range(row, row + len(batch)), range(start, self.file.tell())))
            row += len(batch)
        self.batches = written

    def rows(self, decode: Callable[[], Iterable[pa.RecordBatch]], rows: range) -> pa.Table:
        tables = []
        with self.lock:
            if not self.batches:
                self._fill(decode())
            for held, in_file in self.batches:
                if held.start < rows.stop and rows.start < held.stop:
                    self.file.seek(in_file.start)
                    table = pa.ipc.open_stream(self.file.read(len(in_file))).read_all()
                    tables.append(table[max(rows.start - held.start, 0) : rows.stop - held.start])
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
