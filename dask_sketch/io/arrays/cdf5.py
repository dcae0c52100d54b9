"""How long a CDF-5 file must be. The NetCDF library reads zeros past the end of one that was cut.

The header is laid out as in the PnetCDF file format specification.
"""

import math
from typing import IO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_STREAMING = 2**64 - 1  # in place of the number of records, which the length then gives


def _padded(n_bytes: int) -> int:
    return n_bytes + -n_bytes % 4


class _Header:
    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def number(self, n_bytes: int = 8) -> int:
        content = self.file.read(n_bytes)
        if len(content) < n_bytes:
            raise ValueError("it is cut short within its header")
        return int.from_bytes(content, "big")

    def items(self) -> range:
        """Starts a list of dimensions, attributes or variables."""
        self.number(4)  # says which of those it is
        return range(self.number())

    def skip_values(self, item_bytes: int = 1) -> None:
        """Skips a name, or an attribute's values."""
        n_bytes = _padded(self.number() * item_bytes)
        self.file.seek(n_bytes, 1)

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip_values()
            self.skip_values(_TYPE_BYTES[self.number(4)])


def bytes_needed(file: IO[bytes]) -> int:
    """Where the last value ends, going by the header."""
    file.seek(4)
    header = _Header(file)
    n_records = header.number()
    lengths = []  # of the dimensions, with 0 for that of the records
    for _ in header.items():
        header.skip_values()
        lengths.append(header.number())
    header.skip_attributes()
    ends, record_ends, record_sizes = [0], [], []
    for _ in header.items():
        header.skip_values()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        n_bytes = _TYPE_BYTES[header.number(4)] * math.prod(filter(None, shape))
        header.number()  # the same size, padded
        end = header.number() + n_bytes
        if 0 in shape:
            record_ends.append(end)
            record_sizes.append(n_bytes)
        else:
            ends.append(end)
    if record_ends and 0 < n_records < _STREAMING:
        # A record that holds only one variable is not padded.
        step = record_sizes[0] if len(record_sizes) == 1 else sum(map(_padded, record_sizes))
        ends.append(max(record_ends) + (n_records - 1) * step)
    return max(ends)
