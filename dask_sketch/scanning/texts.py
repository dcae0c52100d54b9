"""The frequent values of text columns, and how many distinct ones they have, in each group."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pandas as pd

from dask_sketch.engine.reducers import Reducer, SharedBlock, Summaries
from dask_sketch.kernels.counters import raise_ranks
from dask_sketch.kernels.hashing import hash_strings
from dask_sketch.kernels.jit import read_only
from dask_sketch.scanning.columns import group_codes
from dask_sketch.sources.frames import TEXT
from dask_sketch.summaries.distinct import estimate_distinct

MOST_KEPT = 2**14  # values of one column, over all the groups. Up to this many, counts are exact
_LONGEST = 120  # characters of a value that are kept
PRECISION = 12  # HyperLogLog then has a standard error of 1.6%


@dataclass(frozen=True)
class TextCounts:
    """One text column of some rows."""

    counts: dict[tuple[Hashable, str], int]  # by group and value
    missing: dict[Hashable, int]  # by group
    ranks: dict[Hashable, np.ndarray]  # each group's HyperLogLog registers
    error: int = 0  # the most that a count may lack, because rare values were dropped

    def __add__(self, other: TextCounts) -> TextCounts:
        counts, missing, ranks = dict(self.counts), dict(self.missing), dict(self.ranks)
        for key, count in other.counts.items():
            counts[key] = counts.get(key, 0) + count
        for group, registers in other.ranks.items():
            missing[group] = missing.get(group, 0) + other.missing[group]
            ranks[group] = np.maximum(ranks.get(group, 0), registers, dtype=np.uint8)
        error = self.error + other.error
        if len(counts) > MOST_KEPT:
            ordered = sorted(counts.items(), key=itemgetter(1), reverse=True)
            counts, error = dict(ordered[:MOST_KEPT]), error + ordered[MOST_KEPT][1]
        return TextCounts(counts, missing, ranks, error)

    def n_distinct(self, groups: Sequence[Hashable]) -> int:
        """How many distinct values these groups have together. It is exact if `error` is zero."""
        if self.error:
            registers = [self.ranks[group] for group in groups if group in self.ranks]
            return round(estimate_distinct(np.max(registers, axis=0))) if registers else 0
        wanted = set(groups)
        return len({value for group, value in self.counts if group in wanted})

    def as_series(self, name: str, groups: Sequence[Hashable] | None) -> pd.Series:
        """The counts in each of `groups` in turn, or in all the rows together, largest first."""
        places = {group: place for place, group in enumerate(groups or self.ranks)}
        lines = [(places[g], value, n) for (g, value), n in self.counts.items() if g in places]
        frame = pd.DataFrame(lines, columns=["place", "value", "count"]).astype({"count": np.int64})
        if groups is None:
            counts = frame.groupby("value")["count"].sum().rename_axis(name)
            counts = counts.sort_values(ascending=False, kind="stable")
            counts.attrs = {"distinct": self.n_distinct(list(self.ranks)), "error": self.error}
            counts.attrs["missing"] = sum(self.missing.values())
            return counts
        frame = frame.sort_values(["place", "count", "value"], ascending=[True, False, True])
        labels = pd.Index(list(groups), tupleize_cols=False)[frame["place"].to_numpy(np.int64)]
        index = pd.MultiIndex.from_arrays([labels, frame["value"]], names=["group", name])
        counts, seen = frame["count"].set_axis(index), frame["place"].value_counts()
        distinct = {
            group: self.n_distinct([group]) if self.error else int(seen.get(place, 0))
            for group, place in places.items()
        }
        missing = {group: self.missing[group] for group in groups}
        counts.attrs = {"distinct": distinct, "error": self.error, "missing": missing}
        return counts


def _count(texts: np.ndarray, codes: np.ndarray, labels: tuple[Hashable, ...]) -> TextCounts:
    if pd.api.types.infer_dtype(texts) != "string":
        texts = pd.Series(texts, dtype=object).map(str, na_action="ignore").to_numpy(object)
    value_codes, values = pd.factorize(texts)
    words, present = hash_strings(values), value_codes >= 0
    pairs, counts = np.unique(
        codes[present] * len(values) + value_codes[present], return_counts=True
    )
    groups, which = np.divmod(pairs, max(len(values), 1))

    ranks = {label: np.zeros(2**PRECISION, np.uint8) for label in labels}
    starts = np.searchsorted(groups, np.arange(len(labels) + 1))
    for label, start, stop in zip(labels, starts, starts[1:], strict=False):
        raise_ranks(read_only(words[which[start:stop]]), np.uint64(0), PRECISION, ranks[label])

    def shown(index: int) -> str:
        """A long value is cut short, and its hash keeps it apart from others that begin alike."""
        value = values[index]
        return value if len(value) <= _LONGEST else f"{value[:_LONGEST]}… #{words[index]:016x}"

    order = np.argsort(-counts, kind="stable")
    kept: dict[tuple[Hashable, str], int] = {}
    for at in order[:MOST_KEPT]:
        key = labels[groups[at]], shown(which[at])
        kept[key] = kept.get(key, 0) + int(counts[at])
    missing = np.bincount(codes[~present], minlength=len(labels)).tolist()
    error = int(counts[order[MOST_KEPT]]) if len(order) > MOST_KEPT else 0
    return TextCounts(kept, dict(zip(labels, missing, strict=True)), ranks, error)


class TextReducer(Reducer):
    """Gives the `TextCounts` of each of a block's text columns, by name."""

    def summarise(self, shared: SharedBlock) -> Summaries:
        block, found = shared.weighty.raw, Summaries()
        if block.annotations is None:
            return found
        codes, labels = group_codes(block.groups, len(block))
        for field in block.annotations.dtype.names or ():
            if field.startswith(TEXT):
                found[field.removeprefix(TEXT)] = _count(block.annotations[field], codes, labels)
        return found
