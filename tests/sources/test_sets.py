import re
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dask_sketch as dsk
from dask_sketch.kernels.hashing import hash_strings
from dask_sketch.sources.sets import _roles, of_items


def members(items, shingle=5, unit="word"):
    sets = of_items(items, shingle, unit).distinct(weighted=False)
    return [set(part.tolist()) for part in np.split(sets.members, sets.starts[1:-1])]


def test_word_characters_are_those_of_regular_expressions():
    everything = "".join(map(chr, range(sys.maxunicode + 1)))
    expected = [ord(character) for character in re.findall(r"\w", everything)]
    assert np.flatnonzero(_roles(False)).tolist() == expected


@pytest.mark.parametrize("pair", [("दिन", "दान"), ("கால்", "கோல்"), ("ปู", "ปี"), ("كَتَبَ", "كُتُب")])
def test_vowel_signs_are_part_of_a_word(pair):
    first, second = members(pair, 1)
    assert len(first) == len(second) == 1 and first != second
    assert len(set(map(frozenset, members(pair, 1, "alphanumeric")))) == 1


def test_a_mark_with_no_letter_is_no_word():
    assert members(["a ❤️ \u0301 b"]) == members(["a b"])


@given(
    st.lists(st.lists(st.sampled_from(["猫", "a", "ปู", "ปี", "𝒜", " ", "。"])), min_size=1),
    st.integers(1, 3),
)
def test_character_shingles_are_runs_of_letters_with_their_marks(texts, size):
    letters = [[letter for letter in text if letter not in " 。"] for text in texts]
    naive = [
        {tuple(w[i : i + size]) for i in range(max(len(w) - size + 1, len(w) > 0))} for w in letters
    ]
    ours = members(["".join(text) for text in texts], size, "character")
    assert [len(a & b) for a in ours for b in ours] == [len(a & b) for a in naive for b in naive]


def test_a_script_without_spaces_needs_characters():
    texts = [
        "今天下午我们在图书馆里一起读了很多有趣的书",
        "今天下午我们在图书馆里一起读了很多有趣的报",
    ]
    with pytest.warns(dsk.SketchWarning, match="shingle_unit"):
        assert dsk.near_duplicates(texts, 0.8).empty
    found = dsk.near_duplicates(texts, 0.8, shingle_unit="character")
    assert found.similarity.tolist() == [pytest.approx(16 / 18)]


def test_an_index_keeps_the_rule_that_it_was_built_with(tmp_path):
    released = dsk.load(Path(__file__).parents[1] / "saved" / "index-marks.zarr")  # of दिन and घर
    dsk.SimilarityIndex().fit(["दिन", "घर"]).save(tmp_path / "new.zarr")
    released.save(tmp_path / "old.zarr")
    for name, queries in ("old.zarr", [0, 1]), ("new.zarr", [0]):
        assert dsk.load(tmp_path / name).query(["दिन", "दान"])["query"].tolist() == queries


@given(
    st.lists(st.text(st.sampled_from("aAbé猫𝒜_1 \n,’\0\ud800"), max_size=30), min_size=1),
    st.integers(1, 4),
)
def test_shingles_overlap_as_tuples_of_words_do(texts, size):
    words = [re.findall(r"\w+", text.lower()) for text in texts]
    naive = [
        {tuple(w[i : i + size]) for i in range(max(len(w) - size + 1, len(w) > 0))} for w in words
    ]
    ours = members(texts, size)
    assert [len(a & b) for a in ours for b in ours] == [len(a & b) for a in naive for b in naive]


@given(st.lists(st.lists(st.binary(max_size=20) | st.just(b"\x01\x80" * 4), max_size=5)))
def test_tokens_get_the_hash_of_their_bytes(items):
    expected = hash_strings([token for item in items for token in item])
    np.testing.assert_array_equal(of_items(items, 5).members, expected)


@given(st.lists(st.frozensets(st.text(st.sampled_from("ab\0é猫\ud800")) | st.binary())))
def test_text_tokens_get_the_hash_of_their_utf8(items):
    expected = hash_strings([token for item in items for token in item])
    np.testing.assert_array_equal(of_items(items, 5).members, expected)


def test_composed_and_decomposed_accents_are_the_same():
    composed, decomposed, bare = members(["un \xe9t\xe9", "un e\u0301te\u0301", "un ete"])
    assert composed == decomposed != bare


def test_a_token_is_the_same_in_any_company():
    tokens = ["a", "", "a\0b", b"\0", b"z", "\ud800", "1", 1, -1, 2**70, 0.5, ("a", 1), ("a", "1")]
    alone = [members([[token]])[0] for token in tokens]
    assert members([frozenset(tokens)]) == [set().union(*alone)]
    assert len(set().union(*alone)) == len(tokens)
    assert members([np.array([1, -1]), (1.0, np.int8(-1))]) == [alone[7] | alone[8]] * 2


@pytest.mark.parametrize(
    ("item", "message"),
    [(3, "must be a text"), (["a", None], "A token must be"), ({"text": "a"}, "pluck")],
)
def test_what_is_no_set(item, message):
    with pytest.raises(TypeError, match=message):
        of_items(["fine", item], 5)
