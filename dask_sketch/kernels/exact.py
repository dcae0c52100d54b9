"""Arrays of fixed-point numbers that never round and never overflow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_BITS = 32
_HALF = 1 << (_BITS - 1)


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
        low = (integers & 0xFFFFFFFF) << shift
        high = (integers >> _BITS) << shift
        return _carry(np.stack([low & 0xFFFFFFFF, (low >> _BITS) + high]), lowest)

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
        return self._combine(other, np.add)

    def __sub__(self, other: Exact) -> Exact:
        return self._combine(other, np.subtract)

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

    def _combine(self, other: Exact, operation: np.ufunc) -> Exact:
        lowest = min(self.lowest, other.lowest)
        mine, theirs = self.lowest - lowest, other.lowest - lowest
        places = max(mine + len(self.digits), theirs + len(other.digits))
        wide = np.zeros((places, len(self)), np.int64)
        wide[mine : mine + len(self.digits)] = self.digits
        target = wide[theirs : theirs + len(other.digits)]
        operation(target, other.digits, out=target)
        return _carry(wide, lowest)


def _carry(wide: np.ndarray, lowest: int) -> Exact:
    digits = np.zeros((len(wide) + 2, wide.shape[1]), np.int32)
    carry = np.zeros(wide.shape[1], np.int64)
    for place in range(len(digits)):
        if place < len(wide):
            carry += wide[place]
        elif not carry.any():
            break
        digits[place] = carry  # wraps, which is what leaves the balanced digit
        carry = (carry >> _BITS) + ((carry & _HALF) != 0)
    used = np.flatnonzero(digits.any(axis=1))
    if not used.size:
        return Exact.zeros(wide.shape[1])
    return Exact(digits[used[0] : used[-1] + 1].copy(), lowest + int(used[0]))
