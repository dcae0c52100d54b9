import warnings

import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk

N = 400
RANDOM = np.random.default_rng(0)
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(RANDOM.integers(900, size=N), "D")
SERIAL = {
    "id": RANDOM.integers(10**6, size=N),
    "rising": np.arange(N) * 3 + 1000,
    "shuffled": RANDOM.permutation(N),
    "visit": (DAYS - pd.Timestamp("1899-12-30")).days,
    "packed": DAYS.strftime("%Y%m%d").astype(int),
    "seen": (DAYS - pd.Timestamp("1970-01-01")).total_seconds(),
}
AMOUNTS = {
    "income": RANDOM.lognormal(10, 0.5, N).round(),
    "sorted_age": np.sort(RANDOM.integers(18, 90, N)),
    "sorted_price": np.sort(RANDOM.lognormal(12, 0.5, N).round()),
    "paid": RANDOM.normal(500, 100, N),
}


def said(name, values, **options):
    table = pd.DataFrame(RANDOM.normal(size=(N, 2)), columns=["a", "b"]).assign(**{name: values})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dsk.sketch(table, 2, kind="covariance", **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", SERIAL)
def test_a_column_that_numbers_the_rows_is_named(name):
    assert f"'{name}' look like row numbers" in said(name, SERIAL[name])
    assert said(name, SERIAL[name], standardize=True) == ""


@pytest.mark.parametrize("name", AMOUNTS)
def test_an_amount_is_not(name):
    assert said(name, AMOUNTS[name]) == ""
