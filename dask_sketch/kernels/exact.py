"""Arrays of fixed-point numbers that never round and never overflow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketch.kernels.jit import as_int, kernel, pointers, read_only, routine

_BITS = 32
_LOW = (1 << _BITS) - 1
_RUN = 1024  # entries whose carries stay in cache


@dataclass(frozen=True, eq=False)
class Exact:
    """The vector Σ digits[i] × 2^(32 (i + lowest)).

    Digits are balanced, in [-2^31, 2^31), and zero rows are trimmed from both ends, so equal
    vectors have equal representations. Build one with `from_integers` or `from_floats`.
    """

    digits: np.ndarray  # int32 (places, length)
    lowest: int = 0

    @classmethod
    def from_integers(cls, integers: np.ndarray, exponent: int = 0) -> Exact:
        """The vector `integers` × 2^`exponent`, for int64 `integers`."""
        integers = np.asarray(integers, np.int64).ravel()
        lowest, shift = divmod(int(exponent), _BITS)
        digits = np.zeros((4, len(integers)), np.int32)
        used, carry = np.zeros(4, np.int64), np.empty(_RUN, np.int64)
        _spread(read_only(integers), shift, digits, used, carry)
        return _trimmed(digits, used, lowest)

    @classmethod
    def from_floats(cls, floats: np.ndarray, exponent: int) -> Exact:
        """Finite `floats`, each rounded to a multiple of 2^`exponent`."""
        rest = np.rint(np.ldexp(np.asarray(floats, np.float64).ravel(), -exponent))
        result = cls.zeros(rest.size)
        while rest.any():
            top = max(int(np.frexp(np.abs(rest).max())[1]) - 60, 0)
            part = np.rint(np.ldexp(rest, -top))
            result += cls.from_integers(part.astype(np.int64), exponent + top)
            rest -= np.ldexp(part, top)
        return result

    @classmethod
    def zeros(cls, length: int) -> Exact:
        """A vector of zeros."""
        return cls(np.zeros((0, length), np.int32))

    def __len__(self) -> int:
        return self.digits.shape[1]

    def __add__(self, other: Exact) -> Exact:
        return self._combine(other, 1)

    def __sub__(self, other: Exact) -> Exact:
        return self._combine(other, -1)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Exact)
            and self.lowest == other.lowest
            and np.array_equal(self.digits, other.digits)
        )

    def times(self, factors: np.ndarray | int, exponent: int = 0) -> Exact:
        """This vector × `factors` × 2^`exponent`, for whole factors below 2^31."""
        products = self.digits.astype(np.int64) * factors
        result = Exact.zeros(len(self))
        for place, product in enumerate(products, self.lowest):
            result += Exact.from_integers(product, _BITS * place + exponent)
        return result

    def to_floats(self) -> np.ndarray:
        """The nearest float64 values, to an ulp or two."""
        result = np.zeros(len(self))
        for place, digit in enumerate(self.digits, self.lowest):
            result += np.ldexp(digit.astype(np.float64), _BITS * place)
        return result

    def _combine(self, other: Exact, sign: int) -> Exact:
        if len(self) != len(other):
            raise ValueError(f"Cannot add vectors of lengths {len(self)} and {len(other)}.")
        lowest = min(self.lowest, other.lowest)
        mine, theirs = self.lowest - lowest, other.lowest - lowest
        places = max(mine + len(self.digits), theirs + len(other.digits))
        digits = np.zeros((places + 1, len(self)), np.int32)
        used, carry = np.zeros(places + 1, np.int64), np.empty(_RUN, np.int64)
        _add(
            read_only(self.digits), mine, read_only(other.digits), theirs, sign, digits, used, carry
        )
        return _trimmed(digits, used, lowest)


def _trimmed(digits: np.ndarray, used: np.ndarray, lowest: int) -> Exact:
    places = np.flatnonzero(used)
    if not places.size:
        return Exact.zeros(digits.shape[1])
    return Exact(digits[places[0] : places[-1] + 1], lowest + int(places[0]))


@routine
def _emit(carry: Any, count: int, out: Any, at: int) -> int:
    """Move the lowest balanced digits of `carry` to `out[at:]`, unless all are zero: then 0."""
    found = 0
    for i in range(count):
        found |= carry[i] & _LOW
    if found:  # pages of zeros are never touched, and so take no memory
        for i in range(count):
            out[at + i] = carry[i]  # wraps, which is what leaves the balanced digit
    for i in range(count):
        carry[i] = (carry[i] >> _BITS) + ((carry[i] >> (_BITS - 1)) & 1)
    return found


@kernel
def _spread(
    integers: np.ndarray, shift: int, out: np.ndarray, used: np.ndarray, work: np.ndarray
) -> None:
    length, values, carry = integers.size, pointers(integers), pointers(work)
    for start in range(0, length, _RUN):
        count = length - start if length - start < _RUN else as_int(_RUN)
        for place in range(used.size):
            if place == 0:
                for i in range(count):
                    carry[i] = (values[start + i] & _LOW) << shift
            elif place == 1:
                for i in range(count):
                    carry[i] += (values[start + i] >> _BITS) << shift
            used[place] |= _emit(carry, count, pointers(out), place * length + start)


@kernel
def _add(
    first: np.ndarray,
    at: int,
    second: np.ndarray,
    second_at: int,
    sign: int,
    out: np.ndarray,
    used: np.ndarray,
    work: np.ndarray,
) -> None:
    length, a, b, carry = out.shape[1], pointers(first), pointers(second), pointers(work)
    for start in range(0, length, _RUN):
        count = length - start if length - start < _RUN else as_int(_RUN)
        for i in range(count):
            carry[i] = 0
        for place in range(used.size):
            if at <= place < at + first.shape[0]:
                for i in range(count):
                    carry[i] += a[(place - at) * length + start + i]
            if second_at <= place < second_at + second.shape[0]:
                for i in range(count):
                    carry[i] += sign * b[(place - second_at) * length + start + i]
            used[place] |= _emit(carry, count, pointers(out), place * length + start)
