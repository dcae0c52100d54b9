from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dask_sketch.kernels.exact import Exact

integers = st.lists(st.integers(-(2**63), 2**63 - 1), min_size=3, max_size=3)
exponents = st.integers(-200, 200)


def fractions(vector):
    places = list(enumerate(vector.digits.tolist(), vector.lowest))
    return [
        sum(row[i] * Fraction(2) ** (32 * place) for place, row in places)
        for i in range(len(vector))
    ]


@given(integers, exponents, integers, exponents, st.integers(0, 2**31 - 1))
def test_arithmetic_agrees_with_fractions(a, p, b, q, factor):
    x, y = Exact.from_integers(np.array(a), p), Exact.from_integers(np.array(b), q)
    left, right = [v * Fraction(2) ** p for v in a], [v * Fraction(2) ** q for v in b]
    assert fractions(x + y) == [u + v for u, v in zip(left, right, strict=True)]
    assert fractions(x.times(factor, q)) == [u * factor * Fraction(2) ** q for u in left]
    assert (x + y) - y == x
    assert x - x == Exact.zeros(3)
    np.testing.assert_allclose(x.to_floats(), [float(u) for u in left], rtol=1e-15)


@given(st.lists(st.floats(-1e200, 1e200), min_size=1, max_size=4), st.integers(-60, 60))
def test_floats_are_rounded_to_the_unit(floats, exponent):
    unit = Fraction(2) ** exponent
    expected = [round(Fraction(value) / unit) * unit for value in floats]
    assert fractions(Exact.from_floats(np.array(floats), exponent)) == expected
