"""One chunk of texts, token collections or array rows, as sets of 64-bit members."""

from __future__ import annotations

import itertools
import numbers
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, cast, get_args
from unicodedata import category, normalize

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.errors import check_choice, warn
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.hashing import hash_strings, seed_key
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.sets import LETTER, MARK, shingle_texts
from dask_sketch.kernels.tokens import hash_tokens

_BATCH_TOKENS = 2**18  # hashed in one call, which holds the GIL for about ten milliseconds
_MARKS_END = 0x20000  # past the first two planes, the only marks are variation selectors
_JOINERS = [0x200C, 0x200D]  # they come within words of Persian and the Indic scripts
_VARIATION_SELECTORS = slice(0xFE00, 0xFE10)  # marks that only choose a glyph
# Thai, Lao, Myanmar, Khmer, kana and Han, in runs too long to be words.
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]{8,}")

# What a shingle is a run of. "alphanumeric" is a word with its marks taken for spaces.
Unit = Literal["word", "character", "alphanumeric"]
UNSTATED_UNIT: Unit = "alphanumeric"  # that of a saved index or a pickle which names none


def check_unit(unit: Any) -> Unit:
    """`unit`, if it is one."""
    return cast(Unit, check_choice("shingle_unit", unit, get_args(Unit)))


def _starts(lengths: Any) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


@dataclass(frozen=True)
class Sets:
    """Set i is `members[starts[i]:starts[i + 1]]`, where a member may come more than once."""

    starts: np.ndarray  # int64
    members: np.ndarray  # uint64: a column, a whole number, or the hash of anything else
    weights: np.ndarray | None = None  # float64, not zero; None for ones

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """The set that each member is in."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def values(self) -> np.ndarray:
        """The weights, as an array even if they are all 1."""
        return np.ones(len(self.members)) if self.weights is None else self.weights

    def __getitem__(self, rows: np.ndarray | slice) -> Sets:
        first = self.starts[:-1][rows]
        lengths = self.starts[1:][rows] - first
        starts = _starts(lengths)
        entries = np.repeat(first - starts[:-1], lengths) + np.arange(starts[-1])
        weights = None if self.weights is None else self.weights[entries]
        return Sets(starts, self.members[entries], weights)

    @staticmethod
    def join(parts: Sequence[Sets]) -> Sets:
        """The sets of all `parts`, in order."""
        weighted = any(part.weights is not None for part in parts)
        return Sets(
            _starts(np.concatenate([part.lengths for part in parts])),
            np.concatenate([part.members for part in parts]),
            np.concatenate([part.values for part in parts]) if weighted else None,
        )

    def distinct(self, *, weighted: bool) -> Sets:
        """Each set sorted, with each member once. `weighted` adds up the weights of repeats."""
        members, weights = self.members.copy(), self.values.copy() if weighted else None
        for start, stop in itertools.pairwise(self.starts.tolist()):
            if weights is None or self.weights is None:
                members[start:stop].sort()
            else:
                order = start + members[start:stop].argsort(kind="stable")
                members[start:stop], weights[start:stop] = members[order], weights[order]
        new = np.ones(len(members) + 1, bool)
        new[1:-1] = members[1:] != members[:-1]
        new[self.starts] = True
        firsts = np.flatnonzero(new[:-1])
        sums = None if weights is None else np.add.reduceat(weights, firsts)
        return Sets(np.searchsorted(firsts, self.starts), members[firsts], sums)


@cache
def _roles(with_marks: bool) -> np.ndarray:
    r"""The role of each code point in a word. The letters are what `\w` matches."""
    characters = np.arange(sys.maxunicode + 1, dtype=np.uint32).view("U1")
    roles = (np.strings.isalnum(characters) | (characters == "_")).astype(np.uint8) * LETTER
    if with_marks:
        roles[[code for code in range(_MARKS_END) if category(chr(code))[0] == "M"]] = MARK
        roles[_JOINERS], roles[_VARIATION_SELECTORS] = MARK, 0
    return roles


def _warn_if_unspaced(texts: Sequence[str]) -> None:
    some = [text[:1000] for text in texts[:: max(1, len(texts) // 16)]]
    runs = [run for text in some if not text.isascii() for run in _UNSPACED.findall(text)]
    if 2 * sum(map(len, runs)) > sum(map(len, some)):
        warn(
            "Most of some texts is in a script without spaces, such as Chinese, Japanese or Thai, "
            "where a whole phrase counts as one word and similar texts are missed. Pass "
            'shingle_unit="character" (--shingle-unit character).'
        )


def _of_texts(texts: Sequence[str | bytes], shingle: int, unit: Unit) -> Sets:
    decoded = [text if isinstance(text, str) else text.decode(errors="replace") for text in texts]
    if unit == "word":
        _warn_if_unspaced(decoded)
    encoded = [normalize("NFC", text).lower().encode(errors="surrogatepass") for text in decoded]
    buffer = read_only(np.frombuffer(b"".join(encoded), np.uint8))
    offsets = _starts(list(map(len, encoded)))
    roles = _roles(unit != "alphanumeric")
    return Sets(*shingle_texts(buffer, offsets, roles, seed_key(0), shingle, unit == "character"))


def _plain(token: Any) -> Any:
    """`token` in Python's own types, so that equal tokens are spelled alike."""
    if isinstance(token, str | bytes):
        return token.item() if isinstance(token, np.generic) else token
    if isinstance(token, tuple):
        return tuple(map(_plain, token))
    if isinstance(token, numbers.Real | np.bool_):
        number: Any = token
        return int(number) if number % 1 == 0 else float(number)
    raise TypeError(
        f"A token must be text, bytes, a number or a tuple of those, not {type(token).__name__}. "
        "Convert the tokens, or leave these out."
    )


def _members_of(tokens: list[Any]) -> np.ndarray:
    if set(map(type, tokens)) <= {int, np.int64, np.int32}:
        try:
            return np.array(tokens, np.int64).view(np.uint64)
        except OverflowError:
            pass
    plain = list(map(_plain, tokens))
    # No text starts with the byte 0xFF.
    spelled = [t if isinstance(t, str | bytes) else b"\xff" + ascii(t).encode() for t in plain]
    members = hash_strings(spelled)
    whole = [i for i, t in enumerate(plain) if isinstance(t, int) and -(2**63) <= t < 2**63]
    members[whole] = np.array([plain[i] for i in whole], np.int64).view(np.uint64)
    return members


def _of_collections(items: Sequence[Collection[Any]]) -> Sets:
    starts, key = _starts(list(map(len, items))), seed_key(0)
    members = np.empty(starts[-1], np.uint64)
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], _BATCH_TOKENS)).tolist()
    for first, last in itertools.pairwise([*cuts, len(items)]):
        some, out = items[first:last], members[starts[first] : starts[last]]
        if not hash_tokens(some, starts[first : last + 1], key, out):
            out[:] = _members_of(list(itertools.chain.from_iterable(some)))
    return Sets(starts, members)


def _of_mappings(items: Sequence[Mapping[Any, Any]]) -> Sets:
    values = [value for item in items for value in item.values()]
    if not all(issubclass(kind, numbers.Real | np.bool_) for kind in set(map(type, values))):
        raise TypeError(
            "A dict must give a number for each token. If these are records, pass one field of "
            'them, as in bag.pluck("text").'
        )
    sets = _of_collections([list(item) for item in items])
    return _usable(Sets(sets.starts, sets.members, np.array(values, np.float64)))


def _usable(sets: Sets) -> Sets:
    """`sets` without its zero weights, and with every set that has a missing weight emptied."""
    keep = sets.values != 0
    if not (finite := np.isfinite(sets.values)).all():
        spoiled = np.diff(_starts(~finite)[sets.starts]) > 0
        keep &= ~np.repeat(spoiled, sets.lengths)
    if keep.all():
        return sets
    return Sets(_starts(keep)[sets.starts], sets.members[keep], sets.values[keep])


def of_array(rows: Matrix) -> Sets:
    """The columns where each row of a NumPy or CSR array is not zero, with the values there."""
    table = scipy.sparse.csr_array(rows.astype(np.float64))
    table.sum_duplicates()
    return _usable(Sets(table.indptr.astype(np.int64), table.indices.astype(np.uint64), table.data))


def is_missing(item: Any) -> bool:
    """Whether `item` is None, NaN or one of their kin."""
    return pd.api.types.is_scalar(item) and bool(pd.isna(item))


def _kind(item: Any) -> str:
    if isinstance(item, str | bytes):
        return "text"
    if isinstance(item, Collection):
        return "mapping" if isinstance(item, Mapping) else "collection"
    if is_missing(item):
        return "missing"
    raise TypeError(
        f"Each row must be a text or a collection of tokens, and one is {item!r:.40} "
        f"({type(item).__name__}). Convert it to text, or for rows of numbers pass a 2-D array."
    )


def of_items(items: Sequence[Any], shingle: int, unit: Unit = "word") -> Sets:
    """A text gives its shingles, a collection its tokens, and a dict its keys with weights."""
    readers: dict[str, Any] = {
        "text": lambda texts: _of_texts(texts, shingle, unit),
        "collection": _of_collections,
        "mapping": _of_mappings,
        "missing": lambda some: Sets(np.zeros(len(some) + 1, np.int64), np.zeros(0, np.uint64)),
    }
    examples = dict(zip(map(type, items), items, strict=True)).values()
    if len(kinds := set(map(_kind, examples))) <= 1 and "missing" not in kinds:
        return readers[kinds.pop() if kinds else "missing"](items)
    places: dict[str, list[int]] = {}
    for place, item in enumerate(items):
        places.setdefault(_kind(item), []).append(place)
    parts = [readers[kind]([items[place] for place in some]) for kind, some in places.items()]
    return Sets.join(parts)[np.argsort(np.concatenate(list(places.values())))]
