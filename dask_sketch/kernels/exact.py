"""Arrays of fixed-point numbers that never round and never overflow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_sketch.kernels.jit import kernel, read_only

_BITS = 32
_HALF = 1 << (_BITS - 1)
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
        return _trimmed(digits, _spread(read_only(integers), shift, digits), lowest)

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
        used = _add(read_only(self.digits), mine, read_only(other.digits), theirs, sign, digits)
        return _trimmed(digits, used, lowest)


def _trimmed(digits: np.ndarray, used: np.ndarray, lowest: int) -> Exact:
    places = np.flatnonzero(used)
    if not places.size:
        return Exact.zeros(digits.shape[1])
    return Exact(digits[places[0] : places[-1] + 1], lowest + int(places[0]))


@kernel
def _emit(carry: np.ndarray, out: np.ndarray, used: np.ndarray, place: int, start: int) -> None:
    """Move the lowest balanced digit of `carry` to `out`, whose zeros are left untouched."""
    found = 0
    for i in range(len(carry)):
        found |= carry[i] & _LOW
    if found:
        used[place] = True
        target = out[place, start:]
        for i in range(len(carry)):
            target[i] = carry[i]  # wraps, which is what leaves the balanced digit
    for i in range(len(carry)):
        carry[i] = (carry[i] >> _BITS) + ((carry[i] & _HALF) != 0)


@kernel
def _spread(integers: np.ndarray, shift: int, out: np.ndarray) -> np.ndarray:
    used, work = np.zeros(len(out), np.bool_), np.empty(_RUN, np.int64)
    for start in range(0, len(integers), _RUN):
        part = integers[start : start + _RUN]
        carry = work[: len(part)]
        for i in range(len(part)):
            carry[i] = (part[i] & _LOW) << shift
        _emit(carry, out, used, np.int64(0), start)
        for i in range(len(part)):
            carry[i] += (part[i] >> _BITS) << shift
        for place in range(1, len(out)):
            _emit(carry, out, used, place, start)
    return used


@kernel
def _add(
    first: np.ndarray, at: int, second: np.ndarray, second_at: int, sign: int, out: np.ndarray
) -> np.ndarray:
    used, work = np.zeros(len(out), np.bool_), np.empty(_RUN, np.int64)
    for start in range(0, out.shape[1], _RUN):
        carry = work[: min(_RUN, out.shape[1] - start)]
        carry[:] = 0
        for place in range(len(out)):
            for digits, row, factor in ((first, place - at, 1), (second, place - second_at, sign)):
                if 0 <= row < len(digits):
                    part = digits[row, start:]
                    for i in range(len(carry)):
                        carry[i] += factor * np.int64(part[i])
            _emit(carry, out, used, place, start)
    return used
