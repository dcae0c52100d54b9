import dask.array as da
import dask.bag as db
import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import dask_sketch as dsk

TEXTS = ["The cat saw the other CAT.", "Ünïcode, 猫 and the cat", "", "other things and things"]


@pytest.mark.parametrize("shingle", [1, 2])
def test_dot_products_are_those_of_the_counts(shingle):
    counter = CountVectorizer(token_pattern=r"\w+", ngram_range=(shingle, shingle))
    counts, hashed = counter.fit_transform(TEXTS), dsk.TokenHasher(shingle=shingle).transform(TEXTS)
    np.testing.assert_array_equal((hashed @ hashed.T).toarray(), (counts @ counts.T).toarray())


def test_text_tokens_and_counts_agree():
    rows = ["b A b", ["a", "b", b"b"], {"a": 1, "b": 2.0, "c": 0}, None]
    hashed = dsk.TokenHasher(64, signed=False).transform(rows).toarray()
    assert (hashed[:3] == hashed[0]).all()
    assert hashed.sum(axis=1).tolist() == [3, 3, 3, 0]


def test_bags_stay_lazy_and_series_work():
    hasher = dsk.TokenHasher(32)
    lazy = hasher.transform(db.from_sequence(TEXTS, npartitions=3))
    assert isinstance(lazy, da.Array)
    for result in (lazy.compute(), hasher.transform(pd.Series(TEXTS))):
        np.testing.assert_array_equal(result.toarray(), hasher.transform(TEXTS).toarray())


def test_in_a_pipeline():
    model = make_pipeline(dsk.TokenHasher(256), LogisticRegression(solver="liblinear"))
    assert model.fit(TEXTS, [1, 1, 0, 0]).predict(["cat cat the", "things"]).tolist() == [1, 0]


def test_numbers_are_sent_elsewhere():
    with pytest.raises(TypeError, match="RandomProjection"):
        dsk.TokenHasher().transform(np.eye(3))
