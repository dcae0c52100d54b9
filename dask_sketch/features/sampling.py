"""Feature subsampling: computing only some features of each row."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dask_sketch.kernels import draws

SCHEMES = {"block": draws.BLOCK, "uniform": draws.UNIFORM, "bernoulli": draws.BERNOULLI}
_LEAST_SHARE = 1 / 16  # of the rows draw a block. With fewer, their moments take all the time


@dataclass(frozen=True)
class Sampling:
    """`per_row` features of each row, or all of them.

    "block" draws whole blocks of the operator, and rounds `per_row` up to them. "uniform" draws
    exactly `per_row` single features, and "bernoulli" that many on average; both pay for every
    block that they touch. Where a single block is more than `enough` features, only some rows
    draw one, which Fourier features alone allow.
    """

    per_row: int | None = None
    scheme: str = "block"
    enough: float = math.inf

    def resolve(self, size: int, width: int) -> tuple[int, int]:
        """The kernel's scheme and its count, for `size` features in blocks of `width`."""
        if self.per_row is None or self.per_row >= size:
            return draws.ALL, 0
        if self.scheme != "block":
            return SCHEMES[self.scheme], self.per_row
        blocks = math.ceil(self.per_row / width)
        return (draws.BLOCK, blocks) if blocks * width < size else (draws.ALL, 0)

    def slots(self, size: int, width: int) -> int:
        """Among how many blocks or features a row draws, counting the blanks."""
        scheme, count = self.resolve(size, width)
        if scheme != draws.BLOCK:
            return size
        share = min(max(self.enough / width, _LEAST_SHARE), 1.0) if count == 1 else 1.0
        return int(math.ceil(size / width) / share)
