import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dask_sketch.kernels.hashing import hash_strings, utf8

WORDS = ["", "a", "a\0b", "naïve", "8 bytes.", "日本語のテキスト", "x" * 100, "end"]


def reference(data, seed):
    def scramble(x):
        x %= 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    state = scramble(seed + 0x9E3779B97F4A7C15)
    for at in range(0, len(data) + 1, 8):
        state = scramble(state ^ int.from_bytes(data[at : at + 8], "little"))
    return scramble(state + (len(data) + 1) * 0x9E3779B97F4A7C15)


@pytest.mark.parametrize(
    "container",
    [
        list,
        np.array,
        lambda words: np.array(words, "T"),
        lambda words: np.array(words, object),
        lambda words: [word.encode() for word in words],
        pd.Series,
        lambda words: pd.Series(pd.Categorical.from_codes(range(len(words)), words)),
        lambda words: pa.array(["before", *words])[1:],
        lambda words: pa.chunked_array([words[:3], words[3:]]),
    ],
)
def test_every_container_gives_the_hash_of_the_utf8_bytes(container):
    expected = [reference(word.encode(), 7) for word in WORDS]
    assert hash_strings(container(WORDS), 7).tolist() == expected


def test_missing_empty_and_wrong_values():
    buffer, offsets, present = utf8(["ab", None, np.nan, "\ud800"])
    assert bytes(buffer[: offsets[-1]]) == b"ab\xed\xa0\x80"
    assert (offsets.tolist(), present.tolist()) == ([0, 2, 2, 2, 5], [True, False, False, True])
    assert hash_strings([]).shape == (0,)
    assert not utf8([None])[2].any()
    for wrong in ([1, 2], ["a", 1]):
        with pytest.raises(TypeError, match="text or bytes"):
            utf8(wrong)


def test_similar_strings_spread_evenly():
    hashes = hash_strings([f"user-{i}" for i in range(100_000)])
    assert len(np.unique(hashes)) == len(hashes)
    assert np.abs(np.unpackbits(hashes.view(np.uint8)).reshape(-1, 64).mean(0) - 0.5).max() < 0.01
