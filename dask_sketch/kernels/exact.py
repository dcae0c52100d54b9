"""Arrays of fixed-point numbers that never round and never overflow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

_BITS = 32
_LOW = (1 << _BITS) - 1
_RUN = 2**15  # entries whose carries stay in cache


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

        def add(carry: np.ndarray, place: int, run: slice) -> None:
            carry += (integers[run] >> _BITS if place else integers[run] & _LOW) << shift

        return _carried(add, 2, len(integers), lowest)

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

    @classmethod
    def joined(cls, pieces: Sequence[Exact]) -> Exact:
        """These vectors end to end."""
        if len(pieces) == 1:
            return pieces[0]
        nonzero = [piece for piece in pieces if len(piece.digits)]
        lowest = min((piece.lowest for piece in nonzero), default=0)
        end = max((piece.lowest + len(piece.digits) for piece in nonzero), default=0)
        digits, start = np.zeros((end - lowest, sum(map(len, pieces))), np.int32), 0
        for piece in pieces:
            first, (places, length) = max(piece.lowest - lowest, 0), piece.digits.shape
            digits[first : first + places, start : start + length] = piece.digits
            start += length
        return cls(digits, lowest)

    def _pieces(self, count: int) -> np.ndarray:
        """The digits cut into `count` equal pieces: shape (places, count, length of a piece)."""
        return self.digits.reshape(len(self.digits), count, len(self) // count)

    def split(self, count: int) -> list[Exact]:
        """This vector as `count` equal pieces, each with memory of its own."""
        if count == 1:
            return [self]
        pieces, found = self._pieces(count), []
        for index, is_used in enumerate(np.any(pieces, axis=2).T.tolist()):
            if True in is_used:
                first, end = is_used.index(True), len(is_used) - is_used[::-1].index(True)
                found.append(Exact(pieces[first:end, index].copy(), self.lowest + first))
            else:
                found.append(Exact.zeros(pieces.shape[2]))
        return found

    def placed(self, indices: np.ndarray, count: int) -> Exact:
        """A vector of `count` pieces, with this one's at `indices` and zeros in the others."""
        pieces = self._pieces(len(indices))
        places, _, length = pieces.shape
        digits = np.zeros((places, count, length), np.int32)
        digits[:, indices] = pieces
        return Exact(digits.reshape(places, count * length), self.lowest)

    def sum_of_pieces(self, count: int) -> Exact:
        """The sum of `count` equal pieces of this vector."""
        if count == 1:
            return self
        sums = self._pieces(count).sum(axis=1, dtype=np.int64)

        def add(carry: np.ndarray, place: int, run: slice) -> None:
            carry += sums[place, run]

        return _carried(add, len(sums), sums.shape[1], self.lowest)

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
        if len(self) != len(other):
            raise ValueError(f"Cannot add vectors of lengths {len(self)} and {len(other)}.")
        lowest = min(self.lowest, other.lowest)
        mine, theirs = self.lowest - lowest, other.lowest - lowest
        places = max(mine + len(self.digits), theirs + len(other.digits))

        def add(carry: np.ndarray, place: int, run: slice) -> None:
            if 0 <= place - mine < len(self.digits):
                carry += self.digits[place - mine, run]
            if 0 <= place - theirs < len(other.digits):
                operation(carry, other.digits[place - theirs, run], out=carry)

        return _carried(add, places, len(self), lowest)


def _carried(
    add: Callable[[np.ndarray, int, slice], None], places: int, length: int, lowest: int
) -> Exact:
    """The vector whose terms `add` adds to an int64 carry, for each of `places` from `lowest`."""
    digits, first, last = np.zeros((places + 2, length), np.int32), places + 2, -1
    for start in range(0, length, _RUN):
        run, carry = slice(start, start + _RUN), np.zeros(min(_RUN, length - start), np.int64)
        for place in range(places + 2):
            if place < places:
                add(carry, place, run)
            elif not np.count_nonzero(carry):
                break
            digit = carry.astype(np.int32)  # wraps, which is what leaves the balanced digit
            carry >>= _BITS
            if np.count_nonzero(digit):  # pages of zeros are never touched, and so take no memory
                digits[place, run], first, last = digit, min(first, place), max(last, place)
                carry += digit < 0
    return Exact(digits[first : last + 1], lowest + first) if last >= 0 else Exact.zeros(length)
